"""Run the NumPyro kernel in short compiled stretches, on any number of devices, so that it can stop and resume."""

import math
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array
from scipy.linalg import solve_triangular
from tqdm import tqdm

from pci_jax.errors import InputError
from pci_jax.posterior.posterior import Posterior
from pci_jax.samplers.numpyro_kernel import pci_kernel, pci_model
from pci_jax.samplers.sharding import automatic, place, shard_posterior

STRETCH = 50
"""Steps per compiled call."""
STATISTICS = {
    "diverging": "diverging",
    "n_steps": "num_steps",
    "acceptance_rate": "accept_prob",
    "energy": "energy",
    "step_size": "adapt_state.step_size",
}
"""ArviZ's names for the sampler's statistics, and NumPyro's."""
_SAVE_INTERVAL = 5.0
_MOST_SHIFT, _MOST_STRETCHING = 0.25, 0.1
"""How far a checkpoint's whitened coordinates may be from this fit's: in σ of the delays, and as a share of the scale."""

Draws = dict[str, np.ndarray]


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
    frame = {"frame/delays": posterior.delays, "frame/mode": posterior.mode, "frame/scale": posterior.scale}
    frame = jax.device_get(frame)
    if sampler.single_precision:
        posterior = posterior.single_precision()
    mesh = None if sampler.mesh is None else automatic(sampler.mesh)
    if mesh is not None and "bins" in mesh.shape and posterior.residual.on_bins:
        posterior = shard_posterior(posterior, mesh)
    elif mesh is not None:
        posterior = jax.tree.map(lambda leaf: place(leaf, mesh, PartitionSpec()), posterior)
    keys = np.asarray(jax.random.key_data(jax.random.split(jax.random.key(seed), sampler.chains)))
    with _precision_of(posterior):
        states = start_chains(posterior, keys, sampler.warmup, mesh)
    names = [f"state/{jax.tree_util.keystr(path)}" for path, _ in jax.tree.flatten_with_path(states)[0]]
    stretches: list[Draws] = []
    done, total = 0, STRETCH * math.ceil((sampler.warmup + sampler.draws) / STRETCH)

    saved = None if checkpoint is None else checkpoint.load()
    if saved is not None:
        shapes = {name: leaf.shape for name, leaf in zip(names, jax.tree.leaves(states), strict=True)}
        shapes |= {name: value.shape for name, value in frame.items()}
        complete = all(name in saved and saved[name].shape == shape for name, shape in shapes.items())
        if not (complete and _near(saved, frame)):
            raise InputError(
                "the checkpoint comes from other data, or from versions of pci-jax or NumPyro whose set-up of this fit "
                "differs; resume it with those, or start afresh with --overwrite"
            )
        states = jax.tree.unflatten(jax.tree.structure(states), [saved[name] for name in names])
        stretches = [{name[6:]: value for name, value in saved.items() if name.startswith("draws/")}]
        done = stretches[0]["position"].shape[1]

    def save(states: Any, stretches: list[Draws]) -> None:
        if checkpoint is not None and stretches:
            draws = {f"draws/{name}": value for name, value in _joined(stretches).items()}
            checkpoint.save(frame | draws | dict(zip(names, jax.tree.leaves(_gather(states)), strict=True)))

    # One tuple, replaced at once, so that an interrupt never finds the state and the draws out of step.
    progress, last_save = (states, stretches), -math.inf
    with tqdm(total=total, initial=done, desc="sampling", unit="step", disable=not sampler.progress) as bar:
        try:
            for _ in range(done, total, STRETCH):
                with _precision_of(posterior):
                    states, draws = advance_chains(posterior, progress[0], sampler.warmup, mesh)
                progress = states, [*progress[1], _gather(draws)]
                bar.update(STRETCH)
                if jax.process_count() == 1 and time.monotonic() - last_save > _SAVE_INTERVAL:
                    save(*progress)
                    last_save = time.monotonic()
        except KeyboardInterrupt:
            save(*progress)
            raise
    save(*progress)
    return {name: value[:, sampler.warmup :][:, : sampler.draws] for name, value in _joined(progress[1]).items()}


def _near(saved: Draws, frame: Draws) -> bool:
    """Whether a checkpoint's positions can be read in this frame.

    Another machine or release finds the mode only to a small part of σ. Positions count from the mode, so they follow it.
    """
    scale, count = frame["frame/scale"], frame["frame/delays"].size
    # The scale is lower triangular, with the delays first. A source's offsets count from a reference that is not saved.
    moved = (saved["frame/delays"] - frame["frame/delays"]).ravel()
    moved += (saved["frame/mode"] - frame["frame/mode"])[:count]
    shift = solve_triangular(scale[:count, :count], moved, lower=True)
    stretching = solve_triangular(scale, saved["frame/scale"], lower=True) - np.eye(len(scale))
    return bool(np.abs(shift).max() < _MOST_SHIFT and np.abs(stretching).max() < _MOST_STRETCHING)


@partial(jax.jit, static_argnums=(2, 3))
def start_chains(posterior: Posterior, keys: Array, warmup: int, mesh: Mesh | None) -> Any:
    """The kernel's first state for each key, at a point drawn a little wider than the Laplace approximation."""

    def start(posterior: Posterior, key_data: Array) -> Any:
        position_key, key = jax.random.split(jax.random.wrap_key_data(key_data))
        position = 1.5 * jax.random.normal(position_key, posterior.mode.shape, posterior.mode.dtype)
        position = jnp.where(jnp.isfinite(posterior.log_prior(position)), position, 0)
        state = pci_kernel(posterior).init(key, warmup, {"position": position}, (posterior,), {})
        # Each sweep begins with Ψ and then renews these, so dropping them spares the compiler a whole gradient.
        stale = {name: getattr(state.hmc_state, name) for name in ("potential_energy", "z_grad", "energy")}
        nuts = state.hmc_state._replace(**jax.tree.map(jnp.zeros_like, stale))
        return _plain_keys(state._replace(block_states=(*state.block_states[:-1], nuts)))

    return _over_chains(start, mesh)(posterior, keys)


@partial(jax.jit, static_argnums=(2, 3))
def advance_chains(posterior: Posterior, states: Any, warmup: int, mesh: Mesh | None) -> tuple[Any, dict[str, Array]]:
    """`STRETCH` sweeps of every chain."""

    def advance(posterior: Posterior, state: Any) -> tuple[Any, dict[str, Array]]:
        kernel = pci_kernel(posterior, pci_model)
        # A NumPyro kernel builds its transition in `init`. The state that it returns here is never computed.
        typed = kernel.init(jax.random.key(0), warmup, {"position": posterior.initial_position}, (posterior,), {})

        def sweep(state: Any, _: None) -> tuple[Any, dict[str, Array]]:
            state = jax.tree.map(lambda x, like: jax.random.wrap_key_data(x) if _is_key(like) else x, state, typed)
            state = kernel.sample(state, (posterior,), {})
            stats = {name: attrgetter(field)(state.hmc_state) for name, field in STATISTICS.items()}
            return _plain_keys(state), state.z | stats

        return jax.lax.scan(sweep, state, length=STRETCH)

    return _over_chains(advance, mesh)(posterior, states)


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


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(jnp.result_type(leaf), jax.dtypes.prng_key)


def _plain_keys(tree: Any) -> Any:
    """Keys as plain integers, which a checkpoint can hold, and no weak types, which would compile twice."""
    return jax.tree.map(lambda x: jax.random.key_data(x) if _is_key(x) else jnp.asarray(x, jnp.result_type(x)), tree)


def _gather(tree: Any) -> Any:
    def fetch(leaf: Any) -> np.ndarray:
        local = getattr(leaf, "is_fully_addressable", True)
        return np.asarray(leaf if local else multihost_utils.process_allgather(leaf, tiled=True))

    return jax.tree.map(fetch, tree)


def _joined(stretches: list[Draws]) -> Draws:
    return {name: np.concatenate([stretch[name] for stretch in stretches], axis=1) for name in stretches[0]}
