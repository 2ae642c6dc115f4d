"""Less tracing, for formulas that a program uses many times."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

_Function = TypeVar("_Function", bound=Callable[..., Any])


def traced_once(function: _Function) -> _Function:
    """The function of arrays, traced once for each shape. The programs that use it are the same as without this."""
    return cast(_Function, jax.jit(function, inline=True))
