"""Many chains at once: under one `vmap`, across devices, or side by side on a CPU's cores."""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array

from pci_jax.compilation.quick_jit import quick_jit, setup_jit
from pci_jax.noise.model import State
from pci_jax.samplers.sweep import Chain, start, sweep
from pci_jax.samplers.targets import Target

STRETCH = 50
"""Sweeps per compiled call."""
Swept = tuple[Chain, dict[str, Array]]


@partial(setup_jit, static=(4, 5))
def start_chains(target: Target, positions: Array, keys: Array, states: State, warmup: int, mesh: Mesh | None) -> Chain:
    """The first state of every chain."""
    return _over_chains(lambda target, each: start(target, *each, warmup), mesh)(target, (positions, keys, states))  # type: ignore[call-arg]


def advance_chains(target: Target, chains: Chain, warmup: int, mesh: Mesh | None, small: bool) -> Swept:
    """`STRETCH` sweeps of every chain. A `small` target has only short arrays, on which XLA would use one core."""
    if not small or mesh is not None or jax.default_backend() != "cpu":
        return sweep_chains(target, chains, warmup, mesh)
    # One chain's program also compiles in half the time, and waits for no other chain's longer trajectory.
    chains = jax.device_get(chains)
    each = jax.device_put([jax.tree.map(itemgetter(k), chains) for k in range(len(chains.nuts.i))])
    results = quick_jit(_sweep_chain, (2,)).each([(target, chain, warmup) for chain in each])
    swept: Swept = jax.tree.map(lambda *parts: np.stack(parts), *results)
    return swept


@partial(jax.jit, static_argnums=(2, 3))
def sweep_chains(target: Target, chains: Chain, warmup: int, mesh: Mesh | None) -> Swept:
    """`STRETCH` sweeps of all chains under one `vmap`, with no return to the host."""
    swept: Swept = _over_chains(partial(_sweep_chain, warmup=warmup), mesh)(target, chains)
    return swept


def _sweep_chain(target: Target, chain: Chain, warmup: int) -> Swept:
    # NumPyro broadcasts across ranks, which users may have told JAX to refuse.
    with jax.numpy_rank_promotion("allow"):
        return jax.lax.scan(lambda chain, _: sweep(target, chain, warmup), chain, length=STRETCH)


def _over_chains(function: Callable[..., Any], mesh: Mesh | None) -> Callable[..., Any]:
    """Vectorise over chains. With a mesh each device runs its own, and none waits for another's trajectories."""
    batched = jax.vmap(function, (None, 0))
    if mesh is None or "chains" not in mesh.shape:
        return batched
    each = PartitionSpec("chains")
    return jax.shard_map(
        batched, mesh=mesh, in_specs=(PartitionSpec(), each), out_specs=each, axis_names={"chains"}, check_vma=False
    )
