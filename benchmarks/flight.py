"""Clock-corrected streams against pytdi's clock-corrected X2, Y2 and Z2, on six hours at 4 Hz."""

import time
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import pci_jax
from benchmarks.measure import Row, Skipped, best_seconds

_FOLDER = Path(__file__).parent / ".data" / "clocks-6h"


def _file() -> Path:
    try:
        import pytdi  # noqa: F401
    except ImportError as error:
        raise Skipped(f"{error.name} is not installed") from error
    from tests import peers

    if not (_FOLDER / "done").exists():
        noises = (*peers.NOISES, "clock", "modulation", "moc-time-correlation")
        options = {"flexing": True, "proper_time": True, "filtered": True, "complete": True, "lock": "N1-12"}
        peers.simulate(_FOLDER, size=86_400, dt=0.25, noises=noises, seed=1, **options)
        (_FOLDER / "done").touch()
    return _FOLDER / "measurements.h5"


def run() -> Iterator[Row]:
    from studies.tdi_residual import pytdi_streams

    measurement = pci_jax.read_measurement(path := _file())
    start = time.perf_counter()
    estimate = pci_jax.estimate_delays(measurement)
    cold, size = time.perf_counter() - start, len(measurement.links)
    streams = jax.jit(type(estimate.band).streams)

    def corrected() -> None:
        pci_jax.remove_clock_noise(pci_jax.synchronise(measurement))
        streams(estimate.band, estimate.coefficients).block_until_ready()

    theirs = pytdi_streams(path, estimate.course(np.arange(size) / size), clocks=True)
    start = time.perf_counter()
    theirs()
    baseline = "pytdi, given the delays", time.perf_counter() - start
    yield Row("synchronise, remove clock noise and evaluate the streams", best_seconds(corrected, 3), *baseline, 10)
    warm = best_seconds(lambda: pci_jax.estimate_delays(measurement), 5)
    yield Row("the same from nothing, with the fit of the delays", warm, *baseline, 10, cold - warm)
