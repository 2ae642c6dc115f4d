"""Sample a prepared problem, check the result, and put it in physical terms."""

import warnings
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pci_jax.errors import FitWarning
from pci_jax.fit.instrument import instrument_draws
from pci_jax.fit.problem import Problem
from pci_jax.fit.residuals import residual_tests
from pci_jax.fit.result import Fit, Spectra, summarise
from pci_jax.fit.verdict import COMPRESSION_TOLERANCE, judge
from pci_jax.noise.blocks import State
from pci_jax.noise.regression import CovarianceRegression
from pci_jax.posterior.compressed import CompressedResidual
from pci_jax.posterior.exact import ExactResidual
from pci_jax.posterior.posterior import Posterior
from pci_jax.samplers.chains import STATISTICS, Checkpoint, Draws, Sampler, Stage, run_chains
from pci_jax.sources.angles import contiguous_angles
from pci_jax.sources.coordinates import SignalCoordinates
from pci_jax.streams.links import PlainLinks

_CHECKED_DRAWS = {True: 32, False: 4}
"""Draws on which the compression is verified, by whether the exact likelihood is cheap."""


def sample(
    problem: Problem, *, seed: int = 0, sampler: Sampler = Sampler(), checkpoint: Checkpoint | None = None
) -> Fit:
    """NUTS within Gibbs on a problem. Whatever is wrong with the result is in its `warnings`, and warned of.

    A compressed likelihood is compared with the exact one on posterior draws. If it is off by more than 0.01 nat, the
    exact one is sampled instead where that is affordable.
    """

    def stage(prefix: str) -> Stage | None:
        return None if checkpoint is None else Stage(checkpoint, prefix)

    chains = run_chains(problem.posterior, seed, sampler, stage(""))
    error, cheap = None, isinstance(problem.estimate.band.links, PlainLinks)
    if isinstance(problem.posterior.residual, CompressedResidual):
        error = compression_error(problem, chains, _CHECKED_DRAWS[cheap])
        if not error <= COMPRESSION_TOLERANCE and cheap:
            problem = replace(problem, posterior=problem.exact_posterior)
            chains = run_chains(problem.posterior, seed, replace(sampler, single_precision=False), stage("exact/"))

    posterior, band = problem.posterior, problem.estimate.band
    position, state = _sites(chains)
    draws = jax.device_get(_physical(posterior, jax.random.fold_in(jax.random.key(seed), 2**31), position, state))
    relative = draws.pop("psi")
    draws, derived = instrument_draws(problem.estimate, draws, seed)
    draws = contiguous_angles(draws)
    residual, signal = jax.device_get(_best_residual(problem.exact_posterior))
    blocks, counts = np.asarray(band.blocks), np.asarray(band.counts)
    spectra = Spectra.of(band, residual, signal, posterior.noise.stored_bins(blocks))
    covariance = spectra.covariance(relative)
    draws |= {"psi_real": covariance.real, "psi_imag": covariance.imag}

    whitened, noise_power = residual, np.trace(relative, axis1=-2, axis2=-1).real
    if isinstance(posterior.noise, CovarianceRegression):
        last = {name: value[0, -1] for name, value in state.items()}
        whitened = np.einsum("fst,ft->fs", posterior.noise.whiten(last, band.blocks)[0], residual)
    diagnostics: dict[str, Any] = {
        "divergences": int(chains["diverging"].sum()),
        "residual_to_floor": problem.estimate.over_floor(residual),
        "median_block_to_floor": float(np.median(noise_power.mean(axis=(0, 1))) / 3),
        **residual_tests(whitened, blocks, counts)._asdict(),
        "likelihood": "compressed" if isinstance(posterior.residual, CompressedResidual) else "exact",
        "compression_error": error,
    }
    summary = summarise(problem, draws, derived, noise_power, diagnostics)
    summary |= judge(problem, summary)
    for message in summary["warnings"]:
        warnings.warn(message, FitWarning, stacklevel=2)
    draws |= {vector.name: vector.draws for vector in derived}
    return Fit(problem, draws, {name: chains[name] for name in STATISTICS}, summary, spectra, derived)


def compression_error(problem: Problem, chains: Draws, count: int) -> float:
    """The largest error of the compressed log-likelihood on `count` draws, in nats, up to a constant."""
    position, state = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), _sites(chains))
    errors = []
    for index in np.linspace(0, len(position) - 1, count).astype(int):
        drawn = (position[index], {name: value[index] for name, value in state.items()})
        errors.append(
            float(
                _full_log_likelihood(problem.posterior, *drawn) - _full_log_likelihood(problem.exact_posterior, *drawn)
            )
        )
    return float(np.abs(np.array(errors) - np.mean(errors)).max())


@jax.jit
def _full_log_likelihood(posterior: Posterior, position: Array, state: State) -> Array:
    precision = jnp.linalg.inv(posterior.noise.covariances(state))
    return posterior.log_likelihood(position, state) - jnp.sum(precision.conj() * posterior.residual.remainder).real


def _sites(chains: Draws) -> tuple[np.ndarray, Draws]:
    state = {name: value.astype(float) for name, value in chains.items() if name not in STATISTICS}
    return state.pop("position"), state


@jax.jit
def _physical(posterior: Posterior, key: Array, positions: Array, states: State) -> dict[str, Array]:
    """A sweep draws the amplitudes before the position moves, so each recorded position gets amplitudes of its own."""

    def one(draw: tuple[Array, Array, State]) -> dict[str, Array]:
        key, position, state = draw
        return (
            posterior.parameters(position)
            | posterior.amplitudes(key, position, state)
            | {"psi": posterior.noise.covariances(state)}
        )

    shape = positions.shape[:2]
    flat = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), (jax.random.split(key, shape), positions, states))
    return jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), jax.lax.map(one, flat))


@jax.jit
def _best_residual(exact: Posterior) -> tuple[Array, Array]:
    """The whitened streams at the mode without the signal, and the signal's."""
    delay_offsets, offsets = exact.offsets(exact.initial_position)
    residual = exact.residual(delay_offsets, offsets)
    fit = exact.whitened(residual, exact.noise.initial())[1]
    if fit is not None:
        rows = residual.at(fit.best).rows
        return rows, residual.at(jnp.zeros_like(fit.best)).rows - rows
    if not isinstance(exact.coordinates, SignalCoordinates):
        return residual.rows, jnp.zeros_like(residual.rows)
    assert isinstance(exact.residual, ExactResidual)
    band = exact.residual.band
    links = exact.coordinates.function(exact.coordinates.parameters(offsets), band.links.frequencies)
    return residual.rows, band.signal_streams(exact.delays + delay_offsets, links)
