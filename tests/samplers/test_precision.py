"""Single precision, and what the sampler's step lowers to for CUDA."""

import re
from dataclasses import replace

import jax
import numpy as np
import pytest
from numpyro.distributions import Normal

import pci_jax
from pci_jax.samplers.batching import start_chains, sweep_chains
from pci_jax.samplers.chains import _precision_of
from pci_jax.samplers.targets import target_of
from tests import fits
from tests.samplers.agreement import assert_agree

pytestmark = pytest.mark.slow


@pytest.mark.long
def test_single_precision_gives_the_same_posterior():
    fit = pci_jax.sample(fits.binary_problem(), seed=2, sampler=replace(fits.SAMPLER, single_precision=True))
    assert fit.statistics["energy"].dtype == np.float32
    draws = {name: value for name, value in fit.draws.items() if not name.startswith("psi")}
    diagonals = [{"psi": np.diagonal(each.draws["psi_real"], 0, -2, -1)} for each in (fit, fits.binary_fit())]
    assert_agree(draws | diagonals[0], fits.binary_fit().draws | diagonals[1])


def test_single_precision_posterior_runs_in_32_bit_mode():
    @jax.jit
    def densities(posterior, positions):
        return jax.vmap(posterior.log_density, (0, None))(positions, posterior.initial_state())

    posterior, positions = fits.binary_problem().posterior, np.random.default_rng(0).normal(size=(64, 10))
    double = np.asarray(densities(posterior, positions))
    with jax.enable_x64(False):
        single = np.asarray(densities(posterior.single_precision(), positions.astype(np.float32)))
    assert single.dtype == np.float32
    error = np.abs(single - double - np.mean(single - double)).max()
    print(f"float32 is off by {error:.1g} nat")
    assert error < 0.01


def test_what_needs_double_precision_refuses():
    problem = fits.binary_problem()
    exact = problem.exact_posterior
    with pytest.raises(pci_jax.InputError, match="exact likelihood needs float64"):
        pci_jax.sample(replace(problem, posterior=exact), sampler=pci_jax.Sampler(single_precision=True))
    position, state = np.zeros(10, np.float32), exact.noise.initial()
    with jax.enable_x64(False), pytest.raises(pci_jax.InputError, match="32-bit mode"):
        jax.jit(pci_jax.Posterior.log_density)(jax.device_get(exact), position, jax.device_get(state))
    for name, prior in (("delays", Normal(8.3, 0.1)), ("f0", Normal(6.22e-3, 1e-9))):
        with pytest.raises(pci_jax.InputError, match="needs float64"):
            replace(problem.posterior, priors={name: prior}).single_precision()


@pytest.mark.parametrize("kind", ["double", "single", pytest.param("exact", marks=pytest.mark.long)])
def test_sampler_step_lowers_for_cuda_and_stays_on_the_device(kind):
    problem = fits.binary_problem()
    posterior = problem.exact_posterior if kind == "exact" else problem.posterior
    posterior = posterior.single_precision() if kind == "single" else posterior
    with _precision_of(posterior):
        target, positions = target_of(posterior), np.zeros((4, 10), posterior.mode.dtype)
        states = start_chains(target, positions, np.zeros((4, 2), np.uint32), {}, fits.SAMPLER.warmup, None)
        step = jax.jit(lambda target, states: sweep_chains(target, states, fits.SAMPLER.warmup, None))
        exported = jax.export.export(step, platforms=["cuda"])(target, states)
    text = exported.mlir_module()
    assert exported.platforms == ("cuda",)
    assert "stablehlo.while" in text
    # Callbacks and moves between memories are custom calls.
    assert set(re.findall(r"custom_call @([\w.]+)", text)) <= {"cu_threefry2x32_ffi"}
    assert not re.search(r"stablehlo\.(send|recv|infeed|outfeed)", text)
    assert bool(re.search(r"[<x]f64>", text)) == (kind != "single")
