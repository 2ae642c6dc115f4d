"""Markov chains that choose among many tries at once, and so pass freely between a posterior's modes.

Each sweep draws the noise by its Gibbs step. The position then moves twice: among itself and fresh draws of a mixture,
by their importance weights, and among itself and points near it. Both moves leave the posterior invariant, however poor
the mixture is. It is fitted beforehand, so nothing adapts.
"""

import logging
from functools import partial

import jax
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from pci_jax.compilation.quick_jit import quick_jit
from pci_jax.errors import InputError
from pci_jax.noise.model import State
from pci_jax.posterior.posterior import Posterior
from pci_jax.samplers.chains import STRETCH, Checkpoint, Draws, Sampler
from pci_jax.samplers.mixture import Mixture, Points
from pci_jax.samplers.progress import Progress
from pci_jax.samplers.stretches import run_stretches

TRIES = 64
_SCALE = "frame/scale"
"""The earliest checkpoints lack it."""
_ROUNDING, _MOST_MISMATCH = 1e-6, 2.0
"""Nats between a checkpoint's log-densities and this posterior's. The second is a tenth of the scale, as for NUTS."""
_MOST_NOISE_SHIFT = 0.5
"""σ, rms."""
_Chains = tuple[int, Points, Draws]
"""The number of sweeps made, the positions and the states."""

_log = logging.getLogger(__name__)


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
    progress = _resumed(checkpoint, posterior, mixture, sampler)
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
            draws = {f"draws/{name}": value for name, value in progress.draws.items()}
            checkpoint.save(draws | {_SCALE: np.asarray(posterior.scale)})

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


def _resumed(
    checkpoint: Checkpoint | None, posterior: Posterior, mixture: Mixture, sampler: Sampler
) -> Progress | None:
    """The stored chains, if they are this posterior's.

    Positions count in the scale of the exploration's particles, which rounding errors on another machine reshuffle.
    """
    if checkpoint is None or (saved := checkpoint.load()) is None:
        return None
    draws = {name.removeprefix("draws/"): value for name, value in saved.items() if name != _SCALE}
    like, scale = posterior.initial_state(), np.asarray(posterior.scale)
    for name, value in ({"position": posterior.mode, "energy": posterior.mode[0]} | like).items():
        if name not in draws or draws[name][:, -1].shape != (sampler.chains, *np.shape(value)):
            raise InputError("the checkpoint comes from another fit; start afresh with --overwrite")
    if not np.array_equal(saved.get(_SCALE, scale), scale):
        draws["position"] = draws["position"] @ scipy.linalg.solve_triangular(scale, saved[_SCALE], lower=True).T
    positions, states = draws["position"][:, -1], {name: draws[name][:, -1] for name in like}
    found = [
        log_densities(posterior, {name: states[name][k] for name in like}, positions[k, None])[0]
        for k in range(sampler.chains)
    ]
    mismatch = np.abs(found + draws["energy"][:, -1]).max()
    if mismatch < _ROUNDING or _same_noise(posterior, mixture, {name: draws[name] for name in like}):
        if mismatch < _MOST_MISMATCH:
            return Progress((draws["position"].shape[1], positions, states), (draws,))
        if _SCALE not in saved:
            _log.info("the checkpoint is of this record, but lacks the scale of its draws, so those are made again")
            return None
    raise InputError(
        "the checkpoint comes from other data or priors, or from a version of pci-jax whose set-up of this fit differs; "
        "resume it with those, or start afresh with --overwrite"
    )


def _same_noise(posterior: Posterior, mixture: Mixture, stored: Draws) -> bool:
    """Whether stored states are distributed like this posterior's. Those of another record lie 1.4σ away."""
    rng, last = np.random.default_rng(0), {name: value[:, -1] for name, value in stored.items()}
    tries = _fresh(rng, mixture, posterior.delays.size, 4 * TRIES)
    best = tries[log_densities(posterior, posterior.initial_state(), tries).argmax()]
    positions = np.tile(best, (len(next(iter(last.values()))), 1))
    fresh = [quick_jit(_gibbs_steps)(posterior, seed, positions, last) for seed in rng.integers(2**63, size=200)]
    squares = []
    for name, value in stored.items():
        own = np.array([state[name] for state in fresh])
        shift, spread = np.median(value, (0, 1)) - np.median(own, (0, 1)), own.std((0, 1))
        varied = spread > 1e-9 * spread.max()
        squares.append((shift[varied] / spread[varied]) ** 2)
    return bool(np.concatenate(squares).mean() < _MOST_NOISE_SHIFT**2)


def _log_densities(posterior: Posterior, positions: Array, state: State) -> Array:
    return jax.vmap(partial(posterior.log_density, state=state))(positions)


def _gibbs_steps(posterior: Posterior, seed: Array, positions: Array, states: State) -> State:
    return jax.vmap(posterior.gibbs_step)(jax.random.split(jax.random.key(seed), len(positions)), positions, states)
