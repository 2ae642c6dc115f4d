"""The one driver: the chains of NUTS within Gibbs for any posterior, with their checkpoints, on any number of devices."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, Protocol

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from pci_jax.errors import InputError
from pci_jax.noise.regression import CovarianceRegression
from pci_jax.noise.subbands import SubbandCovariance
from pci_jax.posterior.movers import named_state
from pci_jax.posterior.posterior import Posterior
from pci_jax.samplers.batching import STRETCH as STRETCH
from pci_jax.samplers.batching import advance_chains, start_chains
from pci_jax.samplers.progress import Draws as Draws
from pci_jax.samplers.progress import Progress, Shapes, joined, resumed, stored, unpadded
from pci_jax.samplers.sharding import automatic, place, shard_posterior
from pci_jax.samplers.stretches import gather, run_stretches
from pci_jax.samplers.sweep import STATISTICS as STATISTICS
from pci_jax.samplers.sweep import Chain
from pci_jax.samplers.targets import Target, target_of

MOST_CHAINS, MOST_SWEEPS = 1024, 1_000_000
"""Every sweep's noise matrices are kept, which takes some kilobytes."""
_FEWEST_ADAPTING = 100
_THINNING = 2
"""Trajectories in a sweep of `run_nuts`. With one, the ratio of an arm's two test masses has too few effective draws."""


class Checkpoint(Protocol):
    """Somewhere to keep a run's progress."""

    def load(self) -> Draws | None: ...
    def save(self, arrays: Draws) -> None: ...


class Stage:
    """The part of a checkpoint whose names start with a prefix, for one of several runs. Without one it keeps nothing."""

    def __init__(self, checkpoint: Checkpoint | None, prefix: str) -> None:
        self._checkpoint, self._prefix = checkpoint, prefix
        self._held = {} if checkpoint is None else checkpoint.load() or {}

    def load(self) -> Draws | None:
        own = {name: value for name, value in self._held.items() if name.startswith(self._prefix)}
        return {name.removeprefix(self._prefix): value for name, value in own.items()} or None

    def save(self, arrays: Draws) -> None:
        if self._checkpoint is not None:
            self._checkpoint.save(self._held | {self._prefix + name: value for name, value in arrays.items()})


@dataclass(frozen=True, kw_only=True)
class Sampler:
    """How to sample."""

    chains: int = 4
    """From 2 to 1,024."""
    draws: int = 1000
    """Per chain, after the warm-up. With it, all chains together may take a million sweeps."""
    warmup: int = 300
    """Sweeps in which NUTS adapts. At least 20."""
    single_precision: bool = False
    """Sample the compressed likelihood in float32. A fit whose blocks take steps of their own stays in float64."""
    mesh: Mesh | None = None
    """Devices to use. Chains are spread along an axis named "chains", and a catalogue or uncompressed bins along "bins"."""
    progress: bool = False
    """Show the sampling's progress."""

    def __post_init__(self) -> None:
        counts = (self.chains, self.draws, self.warmup)
        if not all(isinstance(count, int | np.integer) for count in counts):
            raise InputError(f"chains, draws and warmup are {counts}, but whole numbers of type int are needed")
        if self.chains < 2 or self.draws < 10 or self.warmup < 20:
            raise InputError(
                f"{self.chains} chains of {self.draws} draws after {self.warmup} warm-up steps are too few to judge "
                "convergence; at least 2, 10 and 20 are needed"
            )
        if self.chains > MOST_CHAINS or int(self.chains) * (int(self.draws) + int(self.warmup)) > MOST_SWEEPS:
            raise InputError(
                f"{self.chains:,} chains of {self.draws:,} draws after {self.warmup:,} warm-up steps are too many to hold "
                f"in memory; the limits are {MOST_CHAINS:,} chains, and {MOST_SWEEPS:,} steps of all chains together"
            )
        if self.mesh is None:
            return
        if not set(self.mesh.axis_names) <= {"chains", "bins"}:
            raise InputError(f'the mesh has the axes {self.mesh.axis_names}, but only "chains" and "bins" are used')
        if self.chains % (devices := self.mesh.shape.get("chains", 1)):
            raise InputError(
                f"{self.chains} chains do not divide among {devices} devices; take a multiple of {devices}"
            )


def run_chains(
    posterior: Posterior, seed: int, sampler: Sampler, checkpoint: Checkpoint | None = None, begun: Draws | None = None
) -> Draws:
    """Sample, and return the sites and the sampler's statistics with axes (chain, draw, ...).

    Without a saved state, the chains go on from the sweeps that are `begun`, if any, and then do not adapt.
    """
    frame = {"delays": posterior.delays, "mode": posterior.mode, "scale": posterior.scale}
    frame = jax.device_get(frame | {f"{name}/": mover.frame for name, mover in posterior.movers.items()})
    if sampler.single_precision and not posterior.movers:
        posterior = posterior.single_precision()
    mesh = None if sampler.mesh is None else automatic(sampler.mesh)
    target = _placed_target(posterior, mesh)
    # Blocks need few sweeps to warm up. In so few, the adaptation would end on a worse step size than it began with.
    adapting = 0 if posterior.movers and sampler.warmup < _FEWEST_ADAPTING else sampler.warmup
    with _precision_of(posterior):
        chains = start_chains(target, *chain_starts(posterior, seed, sampler.chains, begun), adapting, mesh)
        shapes = {name: like.shape for name, like in jax.eval_shape(posterior.noise.initial).items()}
    # A user's code may batch LAPACK calls, and two of those at once can deadlock jaxlib 0.10.
    small = type(posterior.noise) in (SubbandCovariance, CovarianceRegression)
    small &= not any(part.on_bins for part in (posterior.residual, *posterior.movers.values()))  # type: ignore[attr-defined]

    def advance(chains: Chain) -> tuple[Chain, Draws]:
        with _precision_of(posterior):
            chains, draws = advance_chains(target, chains, adapting, mesh, small)
        return chains, unpadded(gather(draws), shapes)

    return _run(advance, chains, frame, shapes, sampler, checkpoint, begun)


def run_nuts(target: Target, frame: Draws, seed: int, sampler: Sampler, checkpoint: Checkpoint | None) -> Draws:
    """`run_chains` for a small target without a Gibbs step, whose position is whitened as the checkpoint's `frame` says."""
    mesh, rng = None if sampler.mesh is None else automatic(sampler.mesh), np.random.default_rng([seed, 3])
    target = target if mesh is None else jax.tree.map(lambda leaf: place(leaf, mesh, PartitionSpec()), target)
    positions, warmup = rng.normal(size=(sampler.chains, len(frame["mode"]))), _THINNING * sampler.warmup
    keys = rng.integers(2**32, size=(sampler.chains, 2), dtype=np.uint32)

    def advance(chains: Chain) -> tuple[Chain, Draws]:
        stretches = []
        for _ in range(_THINNING):
            chains, draws = advance_chains(target, chains, warmup, mesh, True)
            stretches.append(gather(draws))
        each = {
            name: value.reshape(len(value), STRETCH, _THINNING, *value.shape[2:])
            for name, value in joined(stretches).items()
        }
        totals = {"diverging": each["diverging"].any(2), "n_steps": each["n_steps"].sum(2)}
        return chains, {name: value[:, :, -1] for name, value in each.items()} | totals

    return _run(advance, start_chains(target, positions, keys, {}, warmup, mesh), frame, {}, sampler, checkpoint)


def _run(
    advance: Callable[[Chain], tuple[Chain, Draws]],
    chains: Chain,
    frame: Draws,
    shapes: Shapes,
    sampler: Sampler,
    checkpoint: Checkpoint | None,
    begun: Draws | None = None,
) -> Draws:
    if checkpoint is not None and (saved := checkpoint.load()) is not None:
        progress = resumed(saved, chains, frame, shapes)
    elif begun is not None:
        progress = Progress(chains._replace(nuts=chains.nuts._replace(i=chains.nuts.i + sampler.warmup)), (begun,))
    else:
        progress = Progress(chains, ())
    save = None if checkpoint is None else lambda progress: checkpoint.save(stored(progress, frame, shapes))
    return run_stretches(advance, progress, save, sampler.warmup, sampler.draws, sampler.progress)


def chain_starts(
    posterior: Posterior, seed: int, chains: int, begun: Draws | None = None
) -> tuple[np.ndarray, np.ndarray, Draws]:
    """Each chain's position, its key, and the part of its state that is not the initial one."""
    rng, states = np.random.default_rng([seed, 3]), {}
    # The chains start a little wider than the Laplace approximation.
    positions = 1.5 * rng.normal(size=(chains, len(posterior.mode))).astype(posterior.mode.dtype)
    keys = rng.integers(2**32, size=(chains, 2), dtype=np.uint32)
    if begun is not None:
        states = {name: value[:, -1] for name, value in begun.items() if name not in STATISTICS}
        return states.pop("position"), keys, states
    for name, mover in posterior.movers.items():
        states |= named_state(mover.starts(rng, chains), name)
    return positions, keys, states


def _placed_target(posterior: Posterior, mesh: Mesh | None) -> Target:
    if mesh is None:
        return jax.device_put(target_of(posterior))
    if "bins" in mesh.shape and posterior.residual.on_bins:
        return target_of(shard_posterior(posterior, mesh))

    def placed(path: tuple[Any, ...], leaf: Any) -> Any:
        shared = jax.tree_util.GetAttrKey("lanes") in path and not len(leaf) % mesh.shape.get("bins", len(leaf) + 1)
        return place(leaf, mesh, PartitionSpec("bins") if shared else PartitionSpec())

    return jax.tree.map_with_path(placed, target_of(posterior))


def _precision_of(posterior: Posterior) -> AbstractContextManager[Any]:
    """NumPyro keeps its step size and energies in JAX's widest float, which would promote a float32 position."""
    return jax.enable_x64(False) if posterior.single else nullcontext()
