"""Clock-corrected streams against pytdi's clock-corrected X2, Y2 and Z2, on six hours at 4 Hz."""

import time
from collections.abc import Iterator

import jax
import numpy as np

import pci_jax
from benchmarks.cases import flight_file
from benchmarks.measure import Row, best_seconds


def run() -> Iterator[Row]:
    from studies.tdi_residual import pytdi_streams

    measurement = pci_jax.read_measurement(path := flight_file(6))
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
