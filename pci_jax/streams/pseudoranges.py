"""The smooth course of a record's pseudoranges."""

import math

import numpy as np
from numpy.polynomial import legendre

from pci_jax.instrument.course import record_position
from pci_jax.instrument.links import YEAR
from pci_jax.instrument.measurement import Measurement

Course = tuple[np.ndarray, np.ndarray | None]
_MOST_POINTS = 100_000


def highest_order(duration: float) -> int:
    """A polynomial order that follows real arms to under a millimetre for `duration` seconds."""
    return 4 + math.ceil(40 * duration / YEAR)


def complete_pseudoranges(measurement: Measurement) -> tuple[np.ndarray, np.ndarray]:
    """The sample numbers at which all six pseudoranges are known, and those (points, 6) seconds. Both may be empty."""
    if measurement.pseudoranges is None:
        return np.empty(0), np.empty((0, 6))
    times = measurement.pseudorange_times
    samples = np.arange(len(measurement.links)) if times is None else (times - measurement.t0) / measurement.dt
    good = np.flatnonzero(np.isfinite(measurement.pseudoranges).all(axis=1) & (samples >= measurement.warm_up))
    good = good[:: 1 + len(good) // _MOST_POINTS]
    return samples[good], measurement.pseudoranges[good]


def pseudorange_course(measurement: Measurement) -> Course | None:
    """Mid-record delays and Legendre trend from the pseudoranges. The trend is None if they show no flexing."""
    (samples, ranges), size = complete_pseudoranges(measurement), len(measurement.links)
    if not len(samples):
        return None
    series = fit_course(record_position(samples, size), ranges, size * measurement.dt)
    return legendre.legval(0, series), series if len(series) > 1 else None


def fit_course(x: np.ndarray, ranges: np.ndarray, duration: float) -> np.ndarray:
    """The (terms, 6) Legendre series through ranges at `x` from −1 to 1, of the order that they support."""
    centre = np.median(ranges, axis=0)
    ranges, most = ranges - centre, min(highest_order(duration), (len(x) - 1) // 3)
    basis, triangle = np.linalg.qr(legendre.legvander(x, most))
    projections = basis.T @ ranges
    # The floor stands for rounding, in pseudoranges without noise.
    variance = np.mean((ranges - basis @ projections) ** 2) + 1e-28
    terms = 1 + int(np.flatnonzero(np.append(True, np.sum(projections[1:] ** 2, axis=1) > 40 * variance))[-1])
    series = np.linalg.lstsq(triangle[:terms, :terms], projections[:terms])[0]
    series[0] += centre
    return series
