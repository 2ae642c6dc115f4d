"""Run the chains in short compiled stretches, on any number of devices, so that it can stop and resume."""

import math
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array
from tqdm import tqdm

from pci_jax.compilation.quick_jit import quick_jit
from pci_jax.compilation.setup_jit import setup_jit
from pci_jax.errors import InputError
from pci_jax.posterior.posterior import Posterior
from pci_jax.samplers.progress import Draws as Draws
from pci_jax.samplers.progress import Progress, joined, resumed, stored, unpadded
from pci_jax.samplers.sharding import automatic, place, shard_posterior
from pci_jax.samplers.sweep import STATISTICS as STATISTICS
from pci_jax.samplers.sweep import Chain, start, sweep
from pci_jax.samplers.targets import Target, target_of

_joined = joined
STRETCH = 50
"""Steps per compiled call."""
_SAVE_INTERVAL = 5.0


class Checkpoint(Protocol):
    """Somewhere to keep a run's progress."""

    def load(self) -> Draws | None: ...
    def save(self, arrays: Draws) -> None: ...


class Stage:
    """The part of a checkpoint whose names start with a prefix, for one of several runs of `run_chains`."""

    def __init__(self, checkpoint: Checkpoint, prefix: str) -> None:
        self._checkpoint, self._prefix, self._held = checkpoint, prefix, checkpoint.load() or {}

    def load(self) -> Draws | None:
        own = {name: value for name, value in self._held.items() if name.startswith(self._prefix)}
        return {name.removeprefix(self._prefix): value for name, value in own.items()} or None

    def save(self, arrays: Draws) -> None:
        self._checkpoint.save(self._held | {self._prefix + name: value for name, value in arrays.items()})


@dataclass(frozen=True, kw_only=True)
class Sampler:
    """How to sample."""

    chains: int = 4
    draws: int = 1000
    """Per chain, after the warm-up."""
    warmup: int = 300
    single_precision: bool = False
    """Sample the compressed likelihood in float32."""
    mesh: Mesh | None = None
    """Devices to use. Chains are spread along an axis named "chains", and any uncompressed bins along "bins"."""
    progress: bool = False

    def __post_init__(self) -> None:
        if self.chains < 2 or self.draws < 10 or self.warmup < 20:
            raise InputError(
                f"{self.chains} chains of {self.draws} draws after {self.warmup} warm-up steps are too few to judge "
                "convergence; at least 2, 10 and 20 are needed"
            )
        if self.mesh is None:
            return
        if not set(self.mesh.axis_names) <= {"chains", "bins"}:
            raise InputError(f'the mesh has the axes {self.mesh.axis_names}, but only "chains" and "bins" are used')
        if self.chains % (devices := self.mesh.shape.get("chains", 1)):
            raise InputError(
                f"{self.chains} chains do not divide among {devices} devices; take a multiple of {devices}"
            )


def run_chains(posterior: Posterior, seed: int, sampler: Sampler, checkpoint: Checkpoint | None = None) -> Draws:
    """Sample, and return the sites and the sampler's statistics with axes (chain, draw, ...)."""
    frame = jax.device_get({"delays": posterior.delays, "mode": posterior.mode, "scale": posterior.scale})
    if sampler.single_precision:
        posterior = posterior.single_precision()
    mesh = None if sampler.mesh is None else automatic(sampler.mesh)
    target = _placed_target(posterior, mesh)
    rng = np.random.default_rng([seed % 2**64, 3])
    # The chains start a little wider than the Laplace approximation.
    positions = 1.5 * rng.normal(size=(sampler.chains, len(posterior.mode))).astype(posterior.mode.dtype)
    keys = rng.integers(2**32, size=(sampler.chains, 2), dtype=np.uint32)
    with _precision_of(posterior):
        progress = Progress(start_chains(target, positions, keys, sampler.warmup, mesh), ())
        shapes = {name: like.shape for name, like in jax.eval_shape(posterior.noise.initial).items()}
    if checkpoint is not None and (saved := checkpoint.load()) is not None:
        progress = resumed(saved, progress.chains, frame, shapes)

    def save(progress: Progress) -> None:
        if checkpoint is not None and progress.stretches:
            checkpoint.save(stored(progress._replace(chains=_gather(progress.chains)), frame, shapes))

    total, last_save = STRETCH * math.ceil((sampler.warmup + sampler.draws) / STRETCH), -math.inf
    with tqdm(total=total, initial=progress.sweeps, desc="sampling", unit="step", disable=not sampler.progress) as bar:
        try:
            while progress.sweeps < total:
                with _precision_of(posterior):
                    chains, draws = advance_chains(
                        target, progress.chains, sampler.warmup, mesh, not posterior.residual.on_bins
                    )
                # Replaced at once, so that an interrupt never finds the state and the draws out of step.
                progress = Progress(chains, (*progress.stretches, unpadded(_gather(draws), shapes)))
                bar.update(STRETCH)
                if jax.process_count() == 1 and time.monotonic() - last_save > _SAVE_INTERVAL:
                    save(progress)
                    last_save = time.monotonic()
        except KeyboardInterrupt:
            save(progress)
            raise
    save(progress)
    return {name: value[:, sampler.warmup :][:, : sampler.draws] for name, value in progress.draws.items()}


def _placed_target(posterior: Posterior, mesh: Mesh | None) -> Target:
    if mesh is None:
        return target_of(posterior)
    if "bins" in mesh.shape and posterior.residual.on_bins:
        return target_of(shard_posterior(posterior, mesh))
    return jax.tree.map(lambda leaf: place(leaf, mesh, PartitionSpec()), target_of(posterior))


@partial(setup_jit, static=(3, 4))
def start_chains(target: Target, positions: Array, keys: Array, warmup: int, mesh: Mesh | None) -> Chain:
    """The first state of every chain."""
    return _over_chains(lambda target, each: start(target, each[0], each[1], warmup), mesh)(target, (positions, keys))


def advance_chains(
    target: Target, chains: Chain, warmup: int, mesh: Mesh | None, small: bool
) -> tuple[Chain, dict[str, Array]]:
    """`STRETCH` sweeps of every chain. If the target is `small`, the compiler's optimiser would not repay its time."""
    return (quick_jit(sweep_chains, (2, 3)) if small else _optimised_sweeps)(target, chains, warmup, mesh)


def sweep_chains(target: Target, chains: Chain, warmup: int, mesh: Mesh | None) -> tuple[Chain, dict[str, Array]]:
    """`advance_chains` as a pure function, with all chains under one `vmap`."""

    def advance(target: Target, chain: Chain) -> tuple[Chain, dict[str, Array]]:
        return jax.lax.scan(lambda chain, _: sweep(target, chain, warmup), chain, length=STRETCH)

    return _over_chains(advance, mesh)(target, chains)


_optimised_sweeps = jax.jit(sweep_chains, static_argnums=(2, 3))


def _over_chains(function: Callable[..., Any], mesh: Mesh | None) -> Callable[..., Any]:
    """Vectorise over chains. With a mesh each device runs its own, and none waits for another's trajectories."""
    # NumPyro broadcasts across ranks, which users may have told JAX to refuse.
    batched = jax.numpy_rank_promotion("allow")(jax.vmap(function, (None, 0)))
    if mesh is None or "chains" not in mesh.shape:
        return batched
    each = PartitionSpec("chains")
    return jax.shard_map(
        batched, mesh=mesh, in_specs=(PartitionSpec(), each), out_specs=each, axis_names={"chains"}, check_vma=False
    )


def _precision_of(posterior: Posterior) -> AbstractContextManager[Any]:
    """NumPyro keeps its step size and energies in JAX's widest float, which would promote a float32 position."""
    return jax.enable_x64(False) if posterior.single else nullcontext()


def _gather(tree: Any) -> Any:
    def fetch(leaf: Any) -> np.ndarray:
        local = getattr(leaf, "is_fully_addressable", True)
        return np.asarray(leaf if local else multihost_utils.process_allgather(leaf, tiled=True))

    return jax.tree.map(fetch, tree)
