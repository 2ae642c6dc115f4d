"""Pseudoranges that are known only modulo the length of the ranging code."""

from dataclasses import replace

import numpy as np

from pci_jax.errors import InputError
from pci_jax.instrument.links import NOMINAL_DELAY, SPEED_OF_LIGHT
from pci_jax.instrument.measurement import Measurement, trend_degree
from pci_jax.instrument.orbits import Orbits
from pci_jax.linalg.precision import require_float64
from pci_jax.ranging.descent import best_fit, starts
from pci_jax.streams.coverage import longest_stretch
from pci_jax.streams.layout import Layout
from pci_jax.streams.pseudoranges import complete_pseudoranges, pseudorange_course
from pci_jax.streams.synchronisation import CommonClock
from pci_jax.streams.triangle import DIFFERENCES
from pci_jax.terms.tilts import tilt_terms

_MOST_SAMPLES = 2**17


def resolve_ambiguity(measurement: Measurement, *, orbits: Orbits | None = None) -> Measurement:
    """The record with the whole number of periods that its pseudoranges lack, and a `pseudorange_period` of 0.

    The laser noise gives the delays to metres, and so the number. Clocks that are more than about a second apart need
    time correlations for a first guess. Each ranging bias is taken to be under half a period.

    Args:
        measurement: The record.
        orbits: They tell the two directions of an arm apart.
    """
    require_float64()
    if not (period := measurement.pseudorange_period):
        return measurement
    samples, ranges, _, _ = complete_pseudoranges(measurement)
    if not len(samples):
        return measurement
    guess = NOMINAL_DELAY + _clock_differences(measurement, measurement.t0 + measurement.dt * samples)
    rough = _shifted(measurement, np.mean(guess - ranges, axis=0))

    size, stretch = min(len(rough.links), _MOST_SAMPLES), longest_stretch(rough, _MOST_SAMPLES)
    first = min(stretch.start, len(rough.links) - size)
    piece = replace(CommonClock.of(rough, orbits).piece(first, size), angular_rates=None)
    layout = Layout(trend_degree=trend_degree(len(rough.links) * rough.dt))
    course = pseudorange_course(piece)
    estimate = best_fit(piece, layout, True, starts(piece, None, course, 0), tilt_terms)
    if estimate is None or course is None or not estimate.errors[estimate.measured].max(initial=0) < period / 10:
        raise InputError(
            f"the pseudoranges are known only modulo {period * SPEED_OF_LIGHT / 1e3:g} km, and the laser noise does not "
            "tell how many periods they lack. Clocks that are over a second apart need the time correlations for that"
        )
    return replace(_shifted(rough, estimate.delays - course[0]), pseudorange_period=0.0)


def _shifted(measurement: Measurement, wanted: np.ndarray) -> Measurement:
    period = measurement.pseudorange_period
    return replace(measurement, pseudoranges=measurement.pseudoranges + period * np.rint(wanted / period))


def _clock_differences(measurement: Measurement, times: np.ndarray) -> np.ndarray:
    """(times, 6): roughly what the clocks add to the pseudoranges, by the time correlations."""
    clocks, offsets = measurement.clocks, np.zeros((len(times), 3))
    if clocks is not None and clocks.correlations is not None and clocks.correlation_times is not None:
        for own, values in zip(offsets.T, clocks.correlations.T, strict=True):
            if (known := np.isfinite(values)).any():
                own += np.interp(times, clocks.correlation_times[known], values[known])
    return offsets @ DIFFERENCES.T
