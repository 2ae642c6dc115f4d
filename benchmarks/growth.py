"""Time and memory of the likelihood's value and delay gradient, from a thousand to ten million bins."""

from collections.abc import Iterator

import jax

from benchmarks.log_likelihood import problem
from benchmarks.measure import Row, compile_for, timed_row
from pci_jax.projection.kernel import log_likelihood


def run() -> Iterator[Row]:
    for bins in (10**power for power in range(3, 8)):
        compiled = compile_for(jax.value_and_grad(log_likelihood), *problem(bins))
        row = timed_row(f"growth, value and delay gradient, {bins:,} bins", compiled)
        yield row._replace(note=f"{row.seconds / bins * 1e9:.0f} ns and {compiled.peak_bytes / bins:.0f} B a bin")
