"""The map that flattens the prior of a merger's circular amplitudes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pci_jax.sources.mergers.flattening import flattened, unflattened

MIXING = np.array([[1, 0.95j], [0.95, 1j]])
"""From the amplitudes to what is measured, in units of its noise, for a source near the constellation's plane."""
COVARIANCE = np.linalg.inv(MIXING.conj().T @ MIXING)
NOISE = COVARIANCE[0, 0].real ** 0.5
forward = jax.jit(jax.vmap(lambda plain: flattened(plain, jnp.asarray(COVARIANCE))))


def pairs(first, second):
    """Around moduli that count in units of the noise."""
    rng = np.random.default_rng(0)
    return NOISE * np.array([first, second]) * np.exp(rng.uniform(-1, 1, (200, 2)) + 7j * rng.random((200, 2)))


@pytest.mark.parametrize("moduli", [(1, 1), (30, 0.2), (0.2, 30)])
def test_it_has_an_inverse_and_the_jacobian_of_finite_differences(moduli):
    plain = pairs(*moduli)
    amplitudes, log_jacobian = forward(plain)
    np.testing.assert_allclose(
        jax.vmap(lambda each: unflattened(each, jnp.asarray(COVARIANCE)))(amplitudes), plain, rtol=1e-7
    )
    steps = 1e-5 * np.concatenate([np.eye(2), 1j * np.eye(2)])
    slopes = np.stack([(forward(plain + step)[0] - forward(plain - step)[0]) / 2e-5 for step in steps], 1)
    matrices = np.concatenate([slopes.real, slopes.imag], 2)
    np.testing.assert_allclose(log_jacobian, np.linalg.slogdet(matrices)[1], atol=1e-4)


@pytest.mark.parametrize("moduli", [(30, 1e-3), (1e-3, 30)])
def test_the_isotropic_prior_is_flat_where_the_source_is_face_on(moduli):
    amplitudes, log_jacobian = forward(pairs(*moduli))
    assert np.ptp(log_jacobian - 1.5 * np.log(np.abs(amplitudes).min(1))) < 1e-3


def test_the_signal_moves_by_less_than_its_noise():
    plain = pairs(30, 0.5)
    change = np.asarray(forward(plain)[0]) - plain
    assert np.abs(change).max() > 5
    assert np.linalg.norm(change @ MIXING.T, axis=1).max() < 1
