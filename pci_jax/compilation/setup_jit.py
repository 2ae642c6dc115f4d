"""`jax.jit` for the steps of a fit that run only a few times."""

import logging
from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from pci_jax.compilation.effort import is_thorough
from pci_jax.compilation.program import Program, Unsuited, program_of

_Result = TypeVar("_Result")
_log = logging.getLogger(__name__)
_MOST_PROGRAMS = 150
"""A plain fit of a new length traces about 15."""
_FEWEST_FITS = 8
"""A large fit traces many programs, and must keep them if it is only repeated."""
_counts: set[int] = set()
"""The number of programs traced by the start of each fit. It stays the same through a fit of known shapes."""


def setup_jit(function: Callable[..., _Result], static: tuple[int, ...] = ()) -> Callable[..., _Result]:
    """Like `jax.jit`, but on a CPU a small program runs in NumPy, in a tenth of the time that XLA takes to compile it.

    The choice rests on the shapes alone, so a fit gives the same numbers whatever ran before it. Under a JAX
    transformation this is `jax.jit`. Arguments go by position, and `static` numbers those that are not arrays.
    """
    jitted = jax.jit(function, static_argnums=static)

    @wraps(function)
    def run(*arguments: Any) -> Any:
        leaves = jax.tree.leaves([argument for k, argument in enumerate(arguments) if k not in static])
        if is_thorough() or jax.default_backend() != "cpu" or not all(map(_on_host, leaves)):
            return jitted(*arguments)
        traced = jitted.trace(*arguments)
        if (program := _program(traced.jaxpr)) is None or len(traced.jaxpr.in_avals) != len(leaves):
            return jitted(*arguments)
        with np.errstate(all="ignore"):
            results = program(
                *(np.asarray(x, like.dtype) for x, like in zip(leaves, traced.jaxpr.in_avals, strict=True))
            )
        return jax.tree.unflatten(traced.out_tree, jax.device_put(results))

    return run


def forget_old_programs() -> None:
    """Call at the start of a fit. After many fits of new shapes it clears JAX's caches in memory.

    JAX never drops a trace, and each new length of a record leaves about 17 MB of them.
    """
    _counts.add(traced := _program.cache_info().misses)
    if len(_counts) > _FEWEST_FITS and traced > _MOST_PROGRAMS:
        _program.cache_clear()
        program_of.cache_clear()
        jax.clear_caches()
        _counts.clear()


def _on_host(leaf: Any) -> bool:
    if isinstance(leaf, jax.core.Tracer):
        return False
    return not isinstance(leaf, jax.Array) or len(leaf.sharding.device_set) == 1


@lru_cache(256)
def _program(jaxpr: ClosedJaxpr) -> Program | None:
    try:
        return Program(jaxpr)
    except Unsuited as reason:
        _log.debug("compiling %s, which has %s", jaxpr.jaxpr.debug_info.func_name, reason)
        return None
