"""`pci-jax clean` on a day at 4 Hz, beside a process in which pytdi forms the clock-corrected X2, Y2 and Z2 of that day."""

from collections.abc import Iterator
from tempfile import TemporaryDirectory

from benchmarks.cases import flight_file
from benchmarks.measure import Row
from studies.runner import process_cost

_PYTDI = """
import sys
from pathlib import Path

import h5py
import numpy as np

from pci_jax import LINKS
from studies.tdi_residual import pytdi_streams

with h5py.File(sys.argv[1]) as file:
    ranges = np.stack([file[f"mprs/{link}"][()] for link in LINKS], 1)
pytdi_streams(Path(sys.argv[1]), ranges, clocks=True)()
"""


def run() -> Iterator[Row]:
    path = flight_file(24)
    with TemporaryDirectory() as folder:
        pytdi, _, theirs = process_cost("-c", _PYTDI, path, cache=f"{folder}/cache")
        for work in ("clean, empty cache", "clean, cache from the same file"):
            words = "clean", path, "--out", f"{folder}/l1.h5", "--overwrite", "--quiet"
            seconds, _, peak = process_cost("-m", "pci_jax", *words, cache=f"{folder}/cache")
            note = f"pytdi peaked at {theirs / 1e9:.1f} GB"
            yield Row(work, seconds, "pytdi, clock-corrected", pytdi, 3, peak_bytes=peak, note=note)
