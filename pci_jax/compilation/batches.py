"""One program of fixed shape for any number of items."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from pci_jax.compilation.quick_jit import quick_jit

_AT_ONCE = 64
"""Batches that are in memory together."""


class Repeated:
    """`array[index]`, for items that share their large arrays. Only a batch of it is ever in memory."""

    def __init__(self, array: np.ndarray, index: np.ndarray) -> None:
        self._array, self._index = array, index

    def __len__(self) -> int:
        return len(self._index)

    def __getitem__(self, some: np.ndarray) -> np.ndarray:
        return np.asarray(self._array[self._index[some]])


def repeated(tree: Any, index: np.ndarray) -> Any:
    """Each array in a pytree, as `Repeated`."""
    return jax.tree.map(lambda array: Repeated(array, index), tree)


def over_batches(function: Callable[..., Any], shared: tuple[Any, ...], items: tuple[Any, ...], size: int) -> Any:
    """`function(*shared, *batch)` for batches of `size` along the items' leading axis, joined in NumPy.

    The last batch is filled up with copies of the last item. On a CPU, all cores take part.
    """
    count, results = len(jax.tree.leaves(items)[0]), []
    index = np.minimum(np.arange(-(-count // size) * size), count - 1).reshape(-1, size)
    for first in range(0, len(index), _AT_ONCE):
        batches = [jax.tree.map(lambda leaf, own=own: leaf[own], items) for own in index[first : first + _AT_ONCE]]
        results += quick_jit(function).each([(*shared, *batch) for batch in batches])
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)
