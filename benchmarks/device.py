"""Check and time the hot functions on JAX's default device: `python -m benchmarks device` prints the table to send us.

Each runs on a batch under one `vmap`, with transfers to the host forbidden. The baseline is one member at a time on
the CPU, which also gives the numbers that the batch must reproduce.
"""

import os
from collections.abc import Iterator
from itertools import chain
from operator import itemgetter

import jax
import numpy as np

import pci_jax
from benchmarks import hot
from benchmarks.measure import Row, best_seconds, compile_for
from pci_jax.simulation.paper import PAPER_BAND, paper_case
from pci_jax.simulation.small_sky import small_sky
from pci_jax.sources.mergers.phenomd import imr_phenom_d

TOLERANCE = 1e-5
"""Of a result's spread among the members. Subtracting the laser noise leaves about eight digits."""


def difference(found: object, expected: list[object]) -> float:
    """The largest difference between a batch's first results and the `expected` ones, over their spread."""
    errors = jax.tree.map(
        lambda all, *each: np.abs(all[: len(each)] - np.stack(each)).max() / all.std(axis=0).max(),
        *jax.device_get((found, *expected)),
    )
    return float(np.max(jax.tree.leaves(errors)))


def _row(batch: hot.Batch, size: int) -> Row:
    compiled = compile_for(batch.batched, batch.shared, batch.members)
    with jax.transfer_guard("disallow"):
        found, seconds = compiled.call(), best_seconds(compiled.call)
    shared, members = jax.device_get((batch.shared, batch.members))
    with jax.default_device(jax.devices("cpu")[0]):
        single, shared = jax.jit(batch.function), jax.device_put(shared)
        some = [jax.device_put(jax.tree.map(itemgetter(k), members)) for k in range(2)]
        error = difference(found, [single(shared, member) for member in some])
        baseline = best_seconds(lambda: jax.block_until_ready(single(shared, some[0])))
    note = f"batch of {size}; check {'passed' if error < TOLERANCE else 'FAILED'}, off by {error:.0e}"
    usage = {"compile_seconds": compiled.compile_seconds, "peak_bytes": compiled.peak_bytes}
    return Row(batch.work, seconds / size, "one at a time on the CPU", baseline, note=note, **usage)


def run() -> Iterator[Row]:
    """PCI_JAX_BATCH may set the size of the batches."""
    size = int(os.environ.get("PCI_JAX_BATCH") or (8 if jax.default_backend() == "cpu" else 256))
    blocks = [pci_jax.Mergers(imr_phenom_d), pci_jax.Binaries(galactic=False), pci_jax.Glitches()]
    posteriors = {
        "ranging": pci_jax.prepare_ranging(pci_jax.simulate(3000.0, 0.5, seed=0)).posterior,
        "a binary": pci_jax.prepare_binary(paper_case(0), PAPER_BAND).posterior,
        "a catalogue": pci_jax.prepare_binaries(paper_case(0), PAPER_BAND).posterior,
        "everything": pci_jax.prepare_fit(small_sky(0), blocks).posterior,
    }
    for batch in chain(hot.kernels(size), hot.records(size), hot.candidates(size), hot.chains(size, posteriors)):
        yield _row(batch, size)
