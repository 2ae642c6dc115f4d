"""The smooth course of a record's pseudoranges."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from pci_jax.instrument.course import highest_order as highest_order
from pci_jax.instrument.course import record_position
from pci_jax.instrument.measurement import Measurement
from pci_jax.streams.triangle import fill_pseudoranges

Course = tuple[np.ndarray, np.ndarray | None]
_MOST_POINTS = 100_000


class Ranges(NamedTuple):
    """A record's pseudoranges, with what some links lack filled in from the others. There may be no points."""

    samples: np.ndarray
    """(points,): where they lie in the record."""
    values: np.ndarray
    """(points, 6) seconds."""
    measured: np.ndarray
    """(points, 6): False for what was filled in."""
    doubts: np.ndarray
    """(6,): the order of the polynomial by which the filling may have spoiled each link's course."""


def given_pseudoranges(measurement: Measurement) -> tuple[np.ndarray, np.ndarray]:
    """The sample numbers at which any pseudorange is known, and those (points, 6) seconds. Both may be empty."""
    if measurement.pseudoranges is None:
        return np.empty(0), np.empty((0, 6))
    times = measurement.pseudorange_times
    samples = np.arange(len(measurement.links)) if times is None else (times - measurement.t0) / measurement.dt
    some = np.flatnonzero(np.isfinite(measurement.pseudoranges).any(axis=1) & (samples >= measurement.warm_up))
    some = some[:: 1 + len(some) // _MOST_POINTS]
    return samples[some], measurement.pseudoranges[some]


def complete_pseudoranges(measurement: Measurement) -> Ranges:
    """The points at which all six pseudoranges are known or can be filled in."""
    (samples, given), size = given_pseudoranges(measurement), len(measurement.links)
    if (measured := np.isfinite(given)).all():
        return Ranges(samples, given, measured, np.zeros(6, int))
    values, doubts = fill_pseudoranges(record_position(samples, size), given, size * measurement.dt)
    good = np.isfinite(values).all(axis=1)
    return Ranges(samples[good], values[good], measured[good], doubts)


def pseudorange_course(measurement: Measurement) -> Course | None:
    """Mid-record delays and Legendre trend from the pseudoranges. The trend is None if they show no flexing."""
    ranges, size = complete_pseudoranges(measurement), len(measurement.links)
    if not len(ranges.samples):
        return None
    series = fit_course(record_position(ranges.samples, size), ranges.values, size * measurement.dt)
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
