"""`infer --covariance regression` against the default, as whole processes with an empty cache."""

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import pci_jax
from benchmarks.commands import command_row
from benchmarks.measure import Row
from pci_jax.simulation.paper import PAPER_BAND, paper_case


def run() -> Iterator[Row]:
    with TemporaryDirectory() as folder:
        pci_jax.write_measurement(path := Path(folder, "year.h5"), paper_case(0))
        default, regression = (
            command_row(
                f"infer, {kind}", Path(folder, kind), "infer", path, "--band", *PAPER_BAND, "--covariance", kind
            )
            for kind in ("full", "regression")
        )
    yield default
    yield regression._replace(baseline="infer, full", baseline_seconds=default.seconds, target=1 / 3)
