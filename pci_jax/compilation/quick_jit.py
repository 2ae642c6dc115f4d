"""XLA's options for programs of many small arrays, whose compilation takes longer than their run."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np

from pci_jax.compilation.effort import is_thorough


def quick_jit(function: Callable[..., Any], static: tuple[int, ...] = ()) -> jax.stages.Wrapped:
    """`jax.jit` with less optimisation. Call it where it is used, since it starts JAX's backend."""
    return _jitted(function, static, is_thorough())


@cache
def _jitted(function: Callable[..., Any], static: tuple[int, ...], thorough: bool) -> jax.stages.Wrapped:
    return jax.jit(function, static_argnums=static, compiler_options={} if thorough else _options())


@cache
def _options() -> dict[str, Any]:
    """Empty on other devices than a CPU, and where XLA no longer knows them."""
    options = {
        "xla_cpu_use_fusion_emitters": False,
        "xla_backend_optimization_level": 1,
        "xla_cpu_parallel_codegen_split_count": 2,
    }
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda x: x, compiler_options=options)(np.zeros(()))
    except jax.errors.JaxRuntimeError:
        return {}
    return options
