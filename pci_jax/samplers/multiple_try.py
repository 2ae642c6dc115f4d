"""Markov chains that choose among many tries at once, and so pass freely between a posterior's modes.

Each sweep draws the noise by its Gibbs step. The position then moves twice: among itself and fresh draws of a mixture,
by their importance weights, and among itself and points near it. Both moves leave the posterior invariant, however poor
the mixture is. It is fitted beforehand, so nothing adapts.
"""

from functools import partial

import jax
import numpy as np
from jaxtyping import Array, Float

from pci_jax.compilation.quick_jit import quick_jit
from pci_jax.errors import InputError
from pci_jax.noise.model import State
from pci_jax.posterior.posterior import Posterior
from pci_jax.samplers.chains import STATISTICS, STRETCH, Checkpoint, Draws, Sampler
from pci_jax.samplers.progress import Progress
from pci_jax.samplers.stretches import run_stretches
from pci_jax.search.mixture import Mixture, Points

TRIES = 64
_Chains = tuple[int, Points, Draws]
"""The number of sweeps made, the positions and the states."""


def log_densities(posterior: Posterior, state: State, positions: Points) -> Float[np.ndarray, " points"]:
    """At any number of positions, by one compiled program."""
    padded = np.pad(positions, ((0, -len(positions) % TRIES), (0, 0)), "edge").reshape(-1, TRIES, positions.shape[1])
    return np.concatenate([quick_jit(_log_densities)(posterior, batch, state) for batch in padded])[: len(positions)]


def run_tries(
    posterior: Posterior, mixture: Mixture, seed: int, sampler: Sampler, checkpoint: Checkpoint | None = None
) -> Draws:
    """Like `run_chains`. The `mixture` proposes the source's part of the position, and the delays' is near N(0, 1)."""
    if sampler.single_precision or sampler.mesh is not None:
        raise InputError(
            "a posterior with several modes is sampled in float64 on one device; drop float32 and the mesh"
        )
    progress = _resumed(checkpoint, posterior, sampler)
    if progress is None:
        states = {name: np.stack([value] * sampler.chains) for name, value in posterior.initial_state().items()}
        progress = Progress((0, _starts(np.random.default_rng(seed), posterior, mixture, sampler.chains), states), ())

    def advance(chains: _Chains) -> tuple[_Chains, Draws]:
        (done, positions, states), sweeps = chains, []
        for number in range(done, done + STRETCH):
            # A generator for each sweep, so that a resumed run is the same run.
            rng = np.random.default_rng([seed, 3, number])
            states = jax.device_get(quick_jit(_gibbs_steps)(posterior, rng.integers(2**63), positions, states))
            positions, statistics = _sweep(rng, posterior, mixture, positions, states)
            sweeps.append({"position": positions} | states | statistics)
        return (done + STRETCH, positions, states), jax.tree.map(lambda *each: np.stack(each, 1), *sweeps)

    def save(progress: Progress) -> None:
        if checkpoint is not None:
            checkpoint.save({f"draws/{name}": value for name, value in progress.draws.items()})

    return run_stretches(advance, progress, save, sampler.warmup, sampler.draws, sampler.progress)


def _sweep(
    rng: np.random.Generator, posterior: Posterior, mixture: Mixture, positions: Points, states: Draws
) -> tuple[Points, Draws]:
    chains, delays = len(positions), posterior.delays.size

    def choose(tries: np.ndarray, log_proposal: np.ndarray | float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The chosen tries, their log-densities, and the probability of leaving the first."""
        each = [
            quick_jit(_log_densities)(posterior, tries[k], {name: states[name][k] for name in states})
            for k in range(chains)
        ]
        values = np.array(each)
        weights = values - log_proposal
        chosen = np.argmax(weights + rng.gumbel(size=weights.shape), 1)
        leaving = -np.expm1(weights[:, 0] - np.logaddexp.reduce(weights, 1))
        return tries[np.arange(chains), chosen], values[np.arange(chains), chosen], leaving

    tries = _fresh(rng, mixture, delays, chains * TRIES)
    tries[::TRIES] = positions
    log_proposal = _log_proposal(mixture, delays, tries).reshape(chains, TRIES)
    positions, _, leaving = choose(tries.reshape(chains, TRIES, -1), log_proposal)

    # The tries surround a centre that is one step away, which makes them exchangeable with the position.
    which, lengths = mixture.strides(rng, chains, 0.2)
    centres = mixture.walk(rng, positions[:, delays:], which, lengths)
    tries = np.repeat(positions, TRIES, 0)
    tries[:, delays:] = mixture.walk(rng, *(np.repeat(part, TRIES, 0) for part in (centres, which, lengths)))
    tries[::TRIES] = positions
    positions, values, _ = choose(tries.reshape(chains, TRIES, -1), 0.0)
    statistics = {"acceptance_rate": leaving, "energy": -values, "step_size": lengths[:, -1]}
    return positions, statistics | {"diverging": np.zeros(chains, bool), "n_steps": np.full(chains, 2 * TRIES)}


def _fresh(rng: np.random.Generator, mixture: Mixture, delays: int, count: int) -> Points:
    return np.concatenate([rng.normal(size=(count, delays)), mixture.draw(rng, count)], 1)


def _log_proposal(mixture: Mixture, delays: int, positions: Points) -> np.ndarray:
    return mixture.log_density(positions[:, delays:]) - np.sum(positions[:, :delays] ** 2, 1) / 2


def _starts(rng: np.random.Generator, posterior: Posterior, mixture: Mixture, chains: int) -> Points:
    """Possible points that lie far apart, so that chains which cannot pass between modes disagree."""
    tries = _fresh(rng, mixture, posterior.delays.size, 4 * TRIES * chains)
    tries = tries[np.isfinite(log_densities(posterior, posterior.initial_state(), tries))]
    chosen = [tries[0]]
    while len(chosen) < chains:
        chosen.append(tries[np.min([np.linalg.norm(tries - each[None], axis=1) for each in chosen], 0).argmax()])
    return np.array(chosen)


def _resumed(checkpoint: Checkpoint | None, posterior: Posterior, sampler: Sampler) -> Progress | None:
    if checkpoint is None or (saved := checkpoint.load()) is None:
        return None
    draws = {name.removeprefix("draws/"): value for name, value in saved.items()}
    if np.shape(draws.get("position", ()))[::2] != (sampler.chains, len(posterior.mode)):
        raise InputError("the checkpoint comes from another fit; start afresh with --overwrite")
    states = {name: value[:, -1] for name, value in draws.items() if name not in STATISTICS}
    return Progress((draws["position"].shape[1], states.pop("position"), states), (draws,))


def _log_densities(posterior: Posterior, positions: Array, state: State) -> Array:
    return jax.vmap(partial(posterior.log_density, state=state))(positions)


def _gibbs_steps(posterior: Posterior, seed: Array, positions: Array, states: State) -> State:
    return jax.vmap(posterior.gibbs_step)(jax.random.split(jax.random.key(seed), len(positions)), positions, states)
