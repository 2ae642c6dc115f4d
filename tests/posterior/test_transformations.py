"""vmap over data sets, and derivatives of the ranging optimum."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import pci_jax
from tests import fits
from tests.fit import burst


def stack(trees):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


@pytest.mark.slow
def test_vmap_over_posteriors_and_bands():
    problems = [fits.ranging_problem(), pci_jax.prepare_ranging(fits.ranging_record(2))]

    @jax.jit
    def values(posterior, band):
        density = pci_jax.marginalise(posterior).log_density(jnp.ones(6))
        return jnp.stack([density, pci_jax.profile_log_likelihood(band, posterior.delays)])

    pairs = [(problem.posterior, problem.estimate.band) for problem in problems]
    separate = np.stack([values(*pair) for pair in pairs])
    assert np.abs(separate[0] - separate[1]).min() > 1e-3
    np.testing.assert_allclose(jax.vmap(values)(*stack(pairs)), separate, rtol=0, atol=1e-4)


@pytest.mark.long
@pytest.mark.slow
def test_vmap_over_optima():
    estimates = [burst.estimate(1), burst.estimate(2)]
    start = np.round(estimates[0].coefficients, 5)
    found = jax.jit(jax.vmap(pci_jax.optimal_delays, (0, None)))(stack([e.band for e in estimates]), start)
    for delays, estimate in zip(np.asarray(found), estimates, strict=True):
        assert np.abs((delays[0] - estimate.delays) / estimate.errors).max() < 0.02


@pytest.mark.long
@pytest.mark.slow
def test_derivative_of_the_optimum_matches_finite_differences():
    estimate = fits.ranging_problem().estimate
    band, rng = estimate.band, np.random.default_rng(0)
    frequencies = np.asarray(band.frequencies)
    psd = jax.jit(pci_jax.link_psd)(frequencies, estimate.delays, pci_jax.NoiseLevels())
    change = np.sqrt(np.diagonal(psd, 0, 1, 2).real) * (rng.normal(size=(len(frequencies), 6, 2)) @ [1, 1j])
    weights = rng.normal(size=6) / estimate.errors

    @jax.jit
    @jax.value_and_grad
    def optimum(amount, band):
        moved = band.added(amount * change)
        return weights @ (pci_jax.optimal_delays(moved, estimate.coefficients, 4)[0] - estimate.delays)

    (low, _), (_, derivative), (high, _) = (map(float, optimum(amount, band)) for amount in (-0.02, 0.0, 0.02))
    print(f"implicit {derivative:.5f}, finite differences {(high - low) / 0.04:.5f}")
    assert abs(derivative) > 0.01
    assert derivative == pytest.approx((high - low) / 0.04, rel=0.01)


@pytest.mark.slow
def test_a_binarys_physical_density_has_the_jacobian_of_its_parameters():
    marginal = pci_jax.marginalise(fits.flat_posterior())

    @jax.jit
    def at(position):
        values = marginal.parameters(position)
        return values, marginal.position(values), marginal.log_density(position) - marginal.physical_log_density(values)

    def flat(position):
        return np.hstack(list(at(position)[0].values()))

    positions, expected = np.random.default_rng(0).normal(size=(3, 14)), []
    for position in positions:
        np.testing.assert_allclose(at(position)[1], position, atol=1e-4)
        expected.append(
            np.linalg.slogdet([flat(position + step) - flat(position - step) for step in 1e-3 * np.eye(14)])[1]
        )
    assert np.abs(np.diff(expected)).min() > 0.01
    np.testing.assert_allclose(np.diff([at(position)[2] for position in positions]), np.diff(expected), atol=1e-3)


@pytest.mark.slow
def test_the_exact_residual_is_the_bands_and_has_its_derivative():
    """The tuned streams and their stored slopes, against `Band.streams` and its finite differences."""
    exact, band = replace(burst.problem().exact, signal=None), burst.problem().estimate.band
    offset, step = 1e-6 * np.random.default_rng(0).normal(size=(2, 1, 6))
    rows, change = jax.jit(lambda x: jax.jvp(lambda x: exact(x, jnp.zeros(0)).rows, (x,), (step,)))(offset)
    low, middle, high = (jax.jit(type(band).streams)(band, exact.delays + offset + k * step) for k in (-1, 0, 1))
    np.testing.assert_allclose(rows, middle, atol=1e-5)
    np.testing.assert_allclose(change, (high - low) / 2, atol=1e-5 * np.abs(change).max())


@pytest.mark.slow
@pytest.mark.long
def test_optax_finds_the_best_delays_by_gradient():
    estimate = pci_jax.estimate_delays(pci_jax.simulate(2000.0, 2.0, seed=1))
    start = estimate.coefficients + 8 * estimate.errors * np.array([[1, -1, 1, 1, -1, -1]])
    with jax.numpy_rank_promotion("allow"):
        found = jax.jit(lambda band: pci_jax.optimal_delays(band, start, 20, optimiser=optax.lbfgs()))(estimate.band)
    assert np.abs((found[0] - estimate.delays) / estimate.errors).max() < 0.02
