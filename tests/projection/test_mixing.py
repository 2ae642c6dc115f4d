import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pci_jax.errors import InputError
from pci_jax.projection.mixing import mixing_matrix, null_basis

DELAYS = np.array([8.31, 8.37, 8.34, 8.3404, 8.3693, 8.3106])
EQUAL = np.full(6, 8.0)
FREQUENCIES = np.geomspace(1e-4, 1.0, 12)
HOLES = np.arange(1, 13) / DELAYS[:3].sum()
# Optimising the derivatives would take most of this file's time.
QUICK = {"xla_backend_optimization_level": 0}

basis = jax.jit(null_basis)


def plain_mixing(frequencies, delays):
    matrix = np.zeros((len(frequencies), 6, 3), complex)
    for link, (receiver, emitter) in enumerate([(0, 1), (1, 2), (2, 0), (0, 2), (2, 1), (1, 0)]):
        matrix[:, link, emitter] = np.exp(-2j * np.pi * frequencies * delays[link])
        matrix[:, link, receiver] = -1
    return matrix


def plain_projector(frequencies, delays):
    vectors = np.linalg.svd(plain_mixing(frequencies, delays))[0][:, :, 3:]
    return vectors @ vectors.conj().mT


def assert_orthonormal_and_laser_free(frequencies, delays):
    vectors = np.asarray(basis(frequencies, delays))
    assert np.abs(vectors.conj().mT @ vectors - np.eye(3)).max() < 1e-13
    assert np.abs(plain_mixing(frequencies, delays).conj().mT @ vectors).max() < 1e-13
    return vectors


def test_mixing_matrix_matches_its_definition():
    np.testing.assert_allclose(mixing_matrix(FREQUENCIES, DELAYS), plain_mixing(FREQUENCIES, DELAYS), atol=2e-14)


@pytest.mark.parametrize(
    ("frequencies", "delays"),
    [(FREQUENCIES, DELAYS), (HOLES, DELAYS), (FREQUENCIES / 1.01, EQUAL), (np.arange(1, 25, 2) / 16, EQUAL)],
    ids=["0.1 mHz to 1 Hz", "holes of the analytic basis", "equal arms", "Michelson nulls"],
)
def test_null_basis_spans_the_null_space_of_the_svd(frequencies, delays):
    vectors = assert_orthonormal_and_laser_free(frequencies, delays)
    np.testing.assert_allclose(vectors @ vectors.conj().mT, plain_projector(frequencies, delays), atol=1e-11)


@pytest.mark.parametrize("delay", [8.0, 8.339])
def test_null_basis_survives_where_the_mixing_matrix_loses_rank(delay):
    assert_orthonormal_and_laser_free(np.arange(12) / delay, np.full(6, delay))


@given(st.lists(st.floats(7.0, 10.0), min_size=6, max_size=6))
def test_null_basis_for_any_delays(delays):
    assert_orthonormal_and_laser_free(FREQUENCIES, np.array(delays))


def test_null_basis_has_no_jumps():
    frequencies = np.linspace(1e-4, 1.0, 100_001)
    assert np.abs(np.diff(basis(frequencies, DELAYS), axis=0)).max() < 0.05


@pytest.mark.parametrize("function", [mixing_matrix, null_basis])
def test_vmap_matches_a_loop(function):
    batch = np.stack([DELAYS, DELAYS[::-1]])
    mapped = jax.jit(jax.vmap(function, (None, 0)))(FREQUENCIES, batch)
    np.testing.assert_allclose(mapped, [jax.jit(function)(FREQUENCIES, delays) for delays in batch], atol=1e-13)


def central(function, point, step):
    return np.stack([(function(point + h) - function(point - h)) / (2 * step) for h in step * np.eye(6)], -1)


@pytest.mark.parametrize("function", [mixing_matrix, null_basis])
def test_derivatives_match_finite_differences(function):
    frequencies = np.array([1e-4, 6.22e-3, HOLES[0], 1 / 16, 0.3])
    weights = np.random.default_rng(0).normal(size=(5, 6, 6)).view(complex)

    def scalar(delays):
        return jnp.sum(function(frequencies, delays) * weights).real

    value, gradient, forward, hessian = (
        jax.jit(transform(scalar), compiler_options=QUICK)
        for transform in (lambda f: f, jax.grad, jax.jacfwd, jax.hessian)
    )
    for delays in (DELAYS, EQUAL):
        np.testing.assert_allclose(gradient(delays), central(value, delays, 1e-5), atol=1e-7)
        np.testing.assert_allclose(forward(delays), gradient(delays), atol=1e-11)
        np.testing.assert_allclose(hessian(delays), central(gradient, delays, 1e-5), atol=1e-6)


@pytest.mark.parametrize(
    ("frequencies", "delays", "message"),
    [
        (FREQUENCIES, DELAYS[:3], "link order"),
        (FREQUENCIES[None], DELAYS, "one axis"),
        (FREQUENCIES, DELAYS.astype("f4"), "delays is float32"),
    ],
)
def test_bad_arguments_are_named(frequencies, delays, message):
    for function in (mixing_matrix, null_basis):
        with pytest.raises(InputError, match=message):
            function(frequencies, delays)


def test_single_precision_mode_is_refused():
    with jax.enable_x64(False), pytest.raises(InputError, match="jax_enable_x64"):
        null_basis(FREQUENCIES, DELAYS)
