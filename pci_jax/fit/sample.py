"""Sample a prepared problem, check the result, and put it in physical terms."""

import warnings
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pci_jax.blocks.noise.findings import misfit_p
from pci_jax.blocks.parts import Findings, Stepped
from pci_jax.compilation.quick_jit import quick_jit, setup_jit
from pci_jax.errors import FitWarning, InputError
from pci_jax.fit.earlier import resumed_chains
from pci_jax.fit.instrument import instrument_draws
from pci_jax.fit.noise import component_draws, with_states
from pci_jax.fit.problem import Problem
from pci_jax.fit.residuals import residual_tests
from pci_jax.fit.result import Fit, summarise, taken_names
from pci_jax.fit.spectra import Spectra
from pci_jax.fit.verdict import COMPRESSION_TOLERANCE, judge
from pci_jax.linalg.small import matvec
from pci_jax.noise.model import State
from pci_jax.posterior.movers import own_state
from pci_jax.posterior.names import distinct_names
from pci_jax.posterior.posterior import Posterior
from pci_jax.ranging.result import DelayEstimate
from pci_jax.samplers.chains import STATISTICS, Checkpoint, Draws, Sampler, Stage, run_chains
from pci_jax.sources.amplitudes import log_evidence
from pci_jax.sources.source import Source
from pci_jax.streams.links import PlainLinks

_NOISE_WARMUP = 200
_CHECKED_DRAWS = {True: 32, False: 4}
"""Draws on which the compression is verified, by whether the exact likelihood is cheap."""


def sample(
    problem: Problem, *, seed: int = 0, sampler: Sampler = Sampler(), checkpoint: Checkpoint | None = None
) -> Fit:
    """NUTS within Gibbs on a problem. Whatever is wrong with the result is in its `warnings`, and warned of.

    A compressed likelihood is compared with the exact one on posterior draws. If it is off by more than 0.01 nat, the
    exact one is sampled instead where that is affordable.

    Args:
        problem: From one of the `prepare_*` functions.
        seed: Seed of every random draw, from 0 up.
        sampler: How many chains and draws, and on which devices.
        checkpoint: A `CheckpointFile` to save to, and to resume from if it exists.
    """
    if np.ndim(seed) or np.asarray(seed).dtype.kind not in "biu" or seed < 0:
        raise InputError(f"seed is {seed!r}, but a whole number from 0 to 2^64 - 1 is needed")
    seed = int(seed)
    for message in problem.warnings:
        warnings.warn(message, FitWarning, stacklevel=2)

    def stage(prefix: str) -> Stage | None:
        return None if checkpoint is None else Stage(checkpoint, prefix)

    key = np.random.default_rng([seed, 4]).integers(2**32, size=2, dtype=np.uint32)
    _prepare_programs(problem.sampled, sampler, key)
    given, noise_found, diverged = problem, Findings(), 0
    if problem.components is not None and not problem.parts:
        chains, noise_found = component_draws(problem, seed, sampler, stage(""))
        chains = with_states(problem.posterior, chains, seed)
    else:
        problem, chains = resumed_chains(problem, seed, sampler, stage(""))
        if problem.components is not None:
            own, noise_found = component_draws(problem, seed, replace(sampler, warmup=_NOISE_WARMUP), stage("noise/"))
            diverged = int(own["diverging"].sum())
    error, cheap = None, isinstance(problem.estimate.band.links, PlainLinks)
    if not problem.posterior.residual.exact:
        error = compression_error(problem, chains, _CHECKED_DRAWS[cheap])
        if not error <= COMPRESSION_TOLERANCE and cheap and problem.exact_is_affordable:
            problem = replace(problem, posterior=problem.exact_posterior)
            chains = run_chains(problem.posterior, seed, replace(sampler, single_precision=False), stage("exact/"))
            given = replace(given, posterior=given.exact_posterior)

    posterior, band = problem.posterior, problem.estimate.band
    position, state = _sites(chains)
    shown, own_sites = _reported(posterior, state)
    draws, own, moved, noise, relative, terms = jax.device_get(
        quick_jit(_physical)(shown, band.counts, key, position, own_sites)
    )
    moved = {name: own_state(state, name) for name in posterior.movers} | moved
    draws, derived = instrument_draws(problem.estimate, draws, seed)
    last = {name: value[0, -1] for name, value in state.items()}
    at_best = problem.held([part.streams for part in problem.stepped.values()])
    _, residual, signal, whitened = jax.device_get(_exactly(at_best, 0 * position[0, 0], last))
    subbands, counts = np.asarray(band.subbands), np.asarray(band.counts)
    stored = posterior.noise.stored_bins(subbands)
    spectra = Spectra.of(problem.estimate.point, residual, signal, stored)
    covariance = spectra.covariance(relative)
    draws |= noise | {"psi_real": covariance.real, "psi_imag": covariance.imag}
    findings = _findings(problem, own, moved, seed) + noise_found
    names = distinct_names(findings.source, taken_names(draws | findings.draws, derived, findings.dimensions))
    source = {names[name]: value for name, value in findings.source.items()}
    noise_power = np.trace(relative, axis1=-2, axis2=-1).real
    judged = slice(band.narrow or None)
    diagnostics: dict[str, Any] = {
        "divergences": int(chains["diverging"].sum()) + diverged,
        **_floors(problem.estimate, residual),
        "median_block_to_floor": float(
            np.median(noise_power.mean(axis=(0, 1)) * problem.estimate.point.excess[stored]) / 3
        ),
        **residual_tests(whitened[judged], subbands[judged], counts[: subbands[judged].max() + 1])._asdict(),
        "likelihood": "exact" if posterior.residual.exact else "compressed",
        "compression_error": error,
    }
    if problem.components is not None:
        diagnostics["whiteness_p"] = misfit_p(problem.components.found)
    summary = summarise(problem, draws, source, derived, findings, noise_power, diagnostics)
    summary |= judge(problem, summary, findings)
    for message in summary["warnings"]:
        if message not in given.warnings:
            warnings.warn(message, FitWarning, stacklevel=2)
    draws |= source | findings.draws | {vector.name: vector.draws for vector in derived}
    statistics = {name: chains[name] for name in STATISTICS if name in chains}
    return Fit(
        given,
        draws,
        statistics,
        summary,
        spectra,
        derived,
        names,
        findings,
        terms if problem.components is None and shown.movers.keys() == posterior.movers.keys() else None,
    )


def _prepare_programs(problem: Problem, sampler: Sampler, key: np.ndarray) -> None:
    """Those that follow the sampling compile while the sampler is traced."""
    posterior = problem.posterior
    like = jax.eval_shape(Posterior.initial_state, posterior)
    one = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), (posterior.mode, like))
    _exactly.prepare(problem.held([part.streams for part in problem.stepped.values()]), *one)
    shown, sites = _reported(posterior, one[1])
    every = jax.tree.map(
        lambda leaf: np.broadcast_to(leaf, (sampler.chains, sampler.draws, *leaf.shape)), (one[0], sites)
    )
    quick_jit(_physical).prepare(shown, problem.estimate.band.counts, key, *every)


def _reported(posterior: Posterior, state: Draws) -> tuple[Posterior, Draws]:
    """Both without the movers whose findings come from their states. Their rows would take minutes to compute again."""
    movers = {name: mover for name, mover in posterior.movers.items() if mover.reported}
    others = tuple(f"{name}/" for name in posterior.movers.keys() - movers.keys())
    return replace(posterior, movers=movers), {
        name: value for name, value in state.items() if not name.startswith(others)
    }


def _floors(estimate: DelayEstimate, residual: np.ndarray) -> dict[str, float]:
    """The residual over the nominal floor. With a source that is its band's, and the bins that serve the delays come apart."""
    counts, inside = np.asarray(estimate.band.counts), np.arange(len(residual))[:, None] < estimate.band.narrow
    if not inside.any() or inside.all():
        return {"residual_to_floor": estimate.over_floor(residual)}
    share = float(counts[0] / counts.sum())
    return {
        "residual_to_floor": estimate.over_floor(residual * inside) / share,
        "outside_band_to_floor": estimate.over_floor(residual * ~inside) / (1 - share),
    }


def compression_error(problem: Problem, chains: Draws, count: int) -> float:
    """The largest error of the compressed log-likelihood on `count` draws, in nats, up to a constant."""
    position, state = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), _sites(chains))
    errors, movers = [], problem.posterior.movers
    for index in np.linspace(0, len(position) - 1, count).astype(int):
        drawn = position[index], {name: value[index] for name, value in state.items()}
        streams = {
            name: part.exact_streams(movers[name], own_state(drawn[1], name)) for name, part in problem.stepped.items()
        }
        # A block that has a check of its own stays at its best fit.
        fast = replace(problem.posterior, movers={name: movers[name] for name in movers if streams[name] is not None})
        exact = problem.held([problem.stepped[name].streams if own is None else own for name, own in streams.items()])
        errors.append(float(_full_log_likelihood(fast, *drawn)) - float(_exactly(exact, *drawn)[0]))
    return float(np.abs(np.array(errors) - np.mean(errors)).max())


@setup_jit
def _full_log_likelihood(posterior: Posterior, position: Array, state: State) -> Array:
    return posterior.log_likelihood(position, state) - posterior.noise.remainder_misfit(
        state, posterior.residual.remainder
    )


def _sites(chains: Draws) -> tuple[np.ndarray, Draws]:
    state = {
        name: value if "/" in name else value.astype(float) for name, value in chains.items() if name not in STATISTICS
    }
    return state.pop("position"), state


def _findings(problem: Problem, own: Draws, moved: dict[str, Draws], seed: int) -> Findings:
    """Of all parts, from the physical draws of the position's source and of each mover."""

    def retime(source: Source, draws: Draws) -> Draws:
        # All sources share one clock, and so the draws of its error.
        shape = np.shape(next(iter(draws.values()), ()))
        errors = problem.estimate.timing_errors(np.random.default_rng([seed, 2]), shape) if draws else None
        return source.on_branch(draws if errors is None else source.retimed(draws, *np.moveaxis(errors, -1, 0)))

    each = (part.findings(moved[part.name] if isinstance(part, Stepped) else own, retime) for part in problem.parts)
    return sum(each, Findings())


def _physical(posterior: Posterior, counts: Array, key: Array, positions: Array, states: State) -> tuple[Any, ...]:
    """Draws of the delays, the position's source, each mover, the noise model's parameters, its covariances and the likelihood.

    A sweep draws the amplitudes before the position moves, so each recorded position gets amplitudes of its own.
    """

    def one(draw: tuple[Array, Array, State]) -> tuple[Any, ...]:
        key, position, state = draw
        (amplitudes, rows), data = posterior.completed(key, position, state), posterior.residual
        return (
            posterior.delay_parameters(position),
            posterior.source_parameters(position) | amplitudes,
            {name: mover.parameters(own_state(state, name)) for name, mover in posterior.movers.items()},
            posterior.noise.reported(state),
            posterior.noise.stored(state, data.subbands),
            posterior.noise.log_likelihoods(state, rows, data.subbands, data.remainder, counts),
        )

    shape = positions.shape[:2]
    keys = jax.random.split(jax.random.wrap_key_data(key, impl="threefry2x32"), shape)
    flat = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), (keys, positions, states))
    return jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), jax.lax.map(one, flat))


@setup_jit
def _exactly(exact: Posterior, position: Array, state: State) -> tuple[Array, Array, Array, Array]:
    """The log-likelihood, the streams without the signal, the signal's, and the former whitened by the state's noise.

    These come from one program, since the exact streams take seconds to compile.
    """
    residual = exact.rows_at(position)
    white, fit = exact.whitened(residual, state)
    rows = residual.at(None if fit is None else fit.best).rows
    log_likelihood = (0 if fit is None else log_evidence(fit, exact.log_variances(state))) - jnp.vdot(white, white).real
    data = replace(exact.residual, signal=None)(*exact.offsets(position)).rows  # type: ignore[type-var]
    return log_likelihood, rows, data - rows, matvec(exact.noise.whiten(state, exact.residual.subbands)[0], rows)
