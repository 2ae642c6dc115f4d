"""`jax.jit` with less optimisation, for programs whose compilation takes longer than all their runs."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import cache, update_wrapper
from threading import Thread
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from pci_jax.compilation.cores import usable_cores

_Result = TypeVar("_Result")
_SMALL = 2**19
"""Bytes in the largest argument. On more, a few runs repay the optimiser."""
_MOST_PROGRAMS = 150
"""A plain fit of a new length traces about 15."""
_FEWEST_FITS = 8
"""A large fit traces many programs, and must keep them if it is only repeated."""
_traced: list[None] = []
"""An entry for each program."""
_counts: set[int] = set()
"""The number of programs traced by the start of each fit. It stays the same through a fit of known shapes."""


class QuickProgram(Generic[_Result]):
    """A function of arrays that go by position. XLA takes options only for a whole program, so inside another one it has none."""

    def __init__(self, function: Callable[..., _Result], static: tuple[int, ...], small: int) -> None:
        def counted(*arguments: Any) -> _Result:
            _traced.append(None)
            return function(*arguments)

        self._counted, self._static, self._small = update_wrapper(counted, function), static, small
        self._inner = jax.jit(function, static_argnums=static)
        self._pending: list[Thread] = []
        update_wrapper(self, function)

    def __call__(self, *arguments: Any) -> _Result:
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments))
        # Constants are worked out at once, even while another function is traced.
        with nullcontext() if traced else jax.core.eval_context():
            result: _Result = (self._inner if traced else self._whole(arguments))(*arguments)
        return result

    def prepare(self, *arguments: Any) -> None:
        """Begin to compile on another core, for a later call with like arguments. The compiler frees Python's lock."""
        if usable_cores() > 1 and jax.process_count() == 1:
            lowered = self._whole(arguments).lower(*arguments)
            self._pending.append(Thread(target=lowered.compile))
            self._pending[-1].start()

    def each(self, calls: Sequence[tuple[Any, ...]]) -> list[_Result]:
        """The results in NumPy for several tuples of like arguments, from all cores. XLA would use one for small arrays."""
        if len(calls) == 1 or jax.default_backend() != "cpu":
            return jax.device_get([self(*arguments) for arguments in calls])  # type: ignore[no-any-return]
        # Compiled here, since JAX's settings do not reach other threads.
        program = self._whole(calls[0]).lower(*calls[0]).compile()

        def run(arguments: tuple[Any, ...]) -> Any:
            return jax.device_get(program(*(value for k, value in enumerate(arguments) if k not in self._static)))

        with ThreadPoolExecutor(usable_cores()) as pool:
            return list(pool.map(run, calls))

    def _whole(self, arguments: tuple[Any, ...]) -> jax.stages.Wrapped:
        """The level rests on the shapes alone, so a fit gives the same numbers whatever ran before it."""
        while self._pending:
            self._pending.pop().join()
        small = self._small and all(getattr(leaf, "nbytes", 0) < self._small for leaf in jax.tree.leaves(arguments))
        return _jitted(self._counted, self._static, 0 if small else 1)


@cache
def quick_jit(function: Callable[..., _Result], static: tuple[int, ...] = ()) -> QuickProgram[_Result]:
    """For a function that runs often. `static` numbers the arguments that are not arrays."""
    return QuickProgram(function, static, 0)


@cache
def setup_jit(function: Callable[..., _Result], static: tuple[int, ...] = ()) -> QuickProgram[_Result]:
    """For one that runs a few times in a fit. On small arrays it is not optimised at all, which halves its compilation."""
    return QuickProgram(function, static, _SMALL)


def forget_old_programs() -> None:
    """Call at the start of a fit. After many fits of new shapes it clears JAX's caches in memory.

    JAX never drops a program, and each new length of a record leaves tens of megabytes of them.
    """
    _counts.add(len(_traced))
    if len(_counts) > _FEWEST_FITS and len(_traced) > _MOST_PROGRAMS:
        jax.clear_caches()
        _traced.clear()
        _counts.clear()


@cache
def _jitted(function: Callable[..., Any], static: tuple[int, ...], level: int) -> jax.stages.Wrapped:
    """Made at the first call, since the options start JAX's backend."""
    return jax.jit(function, static_argnums=static, compiler_options=_options(level))


@cache
def _options(level: int) -> dict[str, Any]:
    """Empty on other devices than a CPU, and where XLA no longer knows them."""
    options = {
        "xla_cpu_use_fusion_emitters": False,
        "xla_backend_optimization_level": level,
        "xla_llvm_disable_expensive_passes": True,
        "xla_cpu_parallel_codegen_split_count": 2,
    }
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda x: x, compiler_options=options)(np.zeros(()))
    except jax.errors.JaxRuntimeError:
        return {}
    return options
