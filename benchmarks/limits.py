"""How near the likelihood comes to this machine's arithmetic rate and memory bandwidth.

The first is that of a large matrix product in NumPy's BLAS, the second that of a sum over 0.5 GB in XLA.
A row's baseline is the time that the limit alone would need, so its ratio is the fraction of the limit attained.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from benchmarks.log_likelihood import problem
from benchmarks.measure import Row, best_seconds, compile_for
from pci_jax.projection.kernel import log_likelihood

BINS = 250_000


def _operations(function: Callable[..., Any], *arguments: Any) -> int:
    """Floating-point sums and products in the compiled program that are done once for each bin."""
    lines = (jax.jit(function).lower(*arguments).compile().as_text() or "").splitlines()
    kinds = [f"= f64[{BINS}]{{0}} {kind}(" for kind in ("add", "subtract", "multiply")]
    return BINS * sum(any(kind in line for kind in kinds) for line in lines)


def run() -> Iterator[Row]:
    square = np.ones((2048, 2048))
    rate = 2 * len(square) ** 3 / best_seconds(lambda: square @ square)
    large = np.ones((1 << 13, 1 << 13))
    bandwidth = large.nbytes / best_seconds(compile_for(lambda x: x.sum(1), large).call)
    arguments = problem(BINS)
    read = sum(array.nbytes for array in arguments)
    for work, function in (("value", log_likelihood), ("value and delay gradient", jax.value_and_grad(log_likelihood))):
        seconds, count = best_seconds(compile_for(function, *arguments).call), _operations(function, *arguments)
        name = f"limits, {work}, {BINS:,} bins"
        yield Row(name, seconds, f"{rate / 1e9:.0f} GFLOP/s", count / rate, note=f"{count // BINS} operations a bin")
        yield Row(name, seconds, f"{bandwidth / 1e9:.0f} GB/s", read / bandwidth, note=f"{read // BINS} B read a bin")
