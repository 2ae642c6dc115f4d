"""The Ψ kernel, NUTS within Gibbs and the marginal density, under BlackJAX and Optax."""

from dataclasses import replace

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import pci_jax
from pci_jax.sources.angles import contiguous_angles
from tests import fits
from tests.samplers.agreement import assert_agree

pytestmark = pytest.mark.slow
WARMUP, DRAWS = 100, 4000


def chain(kernel, position, record, seed):
    """One chain, cut in four, of `record(key, state)`."""

    def step(state, key):
        step_key, record_key = jax.random.split(key)
        state, info = kernel.step(step_key, state)
        return state, (record(record_key, state), info.is_divergent)

    keys = jax.random.split(jax.random.key(seed), WARMUP + DRAWS)
    draws, divergent = jax.jit(lambda: jax.lax.scan(step, kernel.init(position), keys)[1])()
    assert not np.any(divergent[WARMUP:])
    return {name: np.asarray(value)[WARMUP:].reshape(4, -1, *value.shape[1:]) for name, value in draws.items()}


def gibbs_draws(posterior, seed):
    def record(key, state):
        return posterior.parameters(state.position) | posterior.amplitudes(key, *state)

    return chain(pci_jax.nuts_within_gibbs(posterior), posterior.initial_position, record, seed)


@pytest.mark.long
def test_blackjax_gives_the_numpyro_posterior():
    draws = gibbs_draws(fits.binary_problem().posterior, 2)
    assert len(draws) == 9
    assert_agree(draws, fits.binary_fit().draws)


@pytest.mark.long
def test_marginal_density_gives_the_gibbs_posterior():
    # What Model(amplitude_prior="flat") sets, without a second search.
    posterior = fits.flat_posterior()
    marginal = pci_jax.marginalise(posterior)
    nuts = blackjax.nuts(marginal.log_density, 0.5, jnp.ones_like(marginal.initial_position))
    draws = chain(nuts, marginal.initial_position, lambda _, state: marginal.parameters(state.position), 3)
    assert len(draws) == 9
    assert_agree(draws, contiguous_angles(gibbs_draws(posterior, 4)))


def scatter_at(problem, position):
    """Σ e e† of each block, from every bin's exact streams."""
    band = problem.estimate.band
    delays = jax.jit(pci_jax.Posterior.parameters)(problem.posterior, position)["delays"]
    streams, blocks = np.asarray(jax.jit(type(band).streams)(band, delays[None])), np.asarray(band.subbands)
    return np.stack([streams[blocks == k].T @ streams[blocks == k].conj() for k in range(blocks.max() + 1)])


@pytest.mark.parametrize("diagonal", [False, True])
def test_marginal_density_obeys_bayes_theorem(diagonal):
    """p(x) = p(x | Ψ) p(Ψ) / p(Ψ | x) for any Ψ, in NumPy on the exact streams."""
    problem = fits.ranging_problem()
    noise = replace(problem.posterior.noise, diagonal=diagonal)
    log_density = jax.jit(pci_jax.marginalise(replace(problem.posterior, noise=noise)).log_density)

    def twin(position):
        scatter, counts = scatter_at(problem, position), np.asarray(noise.counts)
        scale = np.asarray(noise.scale) + scatter
        likelihood = -np.trace(scatter, axis1=1, axis2=2).real
        if diagonal:
            conditional = (3 + counts) * np.log(np.diagonal(scale, axis1=1, axis2=2).real).sum(1)
        else:
            conditional = (5 + counts) * np.linalg.slogdet(scale)[1]
        return np.sum(likelihood - conditional + np.trace(scale, axis1=1, axis2=2).real)

    near, far = np.zeros(6), 10 * np.random.default_rng(0).normal(size=6)
    assert log_density(far) - log_density(near) == pytest.approx(twin(far) - twin(near), abs=0.02)


def test_psi_kernel_is_pure_and_draws_the_conditional():
    problem, position = fits.ranging_problem(), np.full(6, 20.0)
    kernel, noise = pci_jax.psi_kernel(problem.posterior), problem.posterior.noise
    step = jax.jit(jax.vmap(lambda key: kernel.step(key, kernel.init(position))))
    keys = jax.random.split(jax.random.key(0), 2000)
    states, info = jax.device_get(step(keys))
    np.testing.assert_array_equal(step(keys)[1].psi, info.psi)
    assert (states.position == 20).all()
    mean = (np.asarray(noise.scale) + scatter_at(problem, position)) / (np.asarray(noise.counts) + 2)[:, None, None]
    assert np.all(np.abs(info.psi.mean(0) - mean) < 4 * info.psi.std(0) / np.sqrt(len(keys)))


def test_lbfgs_reaches_the_gauss_newton_point():
    problem = fits.ranging_problem()
    marginal, solver = pci_jax.marginalise(problem.posterior), optax.lbfgs()

    def loss(position):
        return -marginal.log_density(position)

    def step(_, carry):
        position, state = carry
        value, gradient = jax.value_and_grad(loss)(position)
        updates, state = solver.update(gradient, state, position, value=value, grad=gradient, value_fn=loss)
        return optax.apply_updates(position, updates), state

    start = 30 * np.random.default_rng(0).normal(size=6)
    found = jax.jit(lambda x: marginal.parameters(jax.lax.fori_loop(0, 20, step, (x, solver.init(x)))[0]))(start)
    miss = np.abs((found["delays"] - problem.estimate.delays) / problem.estimate.errors).max()
    print(f"L-BFGS misses by {miss:.1g} σ")
    assert miss < 0.02


@pytest.mark.long
def test_marginalise_refuses_what_has_no_closed_form():
    posterior = fits.binary_problem().posterior
    with pytest.raises(pci_jax.InputError, match='amplitude_prior="flat"'):
        pci_jax.marginalise(posterior)
    regression = pci_jax.covariance_regression(posterior.noise.scale[0], jnp.ones((40, 1)))
    with pytest.raises(pci_jax.InputError, match="regression"):
        pci_jax.marginalise(replace(posterior, noise=regression))
    with pytest.raises(pci_jax.InputError, match=r"\(14,\) is needed"):
        pci_jax.marginalise(fits.flat_posterior()).log_density(posterior.initial_position)
