"""Each spacecraft's clock against TCB, from the pseudoranges and the ground's time correlations.

If clock i reads t + s_i(t) at the time t, and light takes d on link ij, then that link's pseudorange is

    R(t + s_i(t)) = d(t) + s_i(t) − s_j(t − d).

The two links of an arm have nearly the same d, so the pseudoranges give the clocks' differences. The correlations give
their mean. Any smooth s would cancel the lasers, since d follows from it by this equation.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy
from numpy.polynomial import legendre

from pci_jax.instrument.clocks import Clocks
from pci_jax.instrument.course import highest_order
from pci_jax.instrument.links import EMITTER, NOMINAL_DELAY, PROPER_RATE, RECEIVER, REVERSE, SPEED_OF_LIGHT, YEAR
from pci_jax.instrument.measurement import Measurement
from pci_jax.instrument.orbits import Orbits, proper_rate
from pci_jax.streams.pseudoranges import Ranges, complete_pseudoranges, fit_course
from pci_jax.streams.triangle import DIFFERENCES

_ASYMMETRY = 0.1
"""Seconds by which an arm's two pseudoranges can differ only through the clocks."""
_AT_REST = 1e-4
"""Seconds. The two light times of some arm differ by ten times more in a constellation that orbits the Sun."""
_SMOOTHING = 300.0
"""Seconds. Over shorter times the pseudoranges' noise, 0.9 m/√Hz, exceeds the clocks' random walk."""
_ALLAN = 7e-14
_MOST_KNOTS = 8192
_DRIFTING, _STEADY = (10.0, 1e-6, 2e-14, 2e-22), (10.0, 1e-10, 0.0, 0.0)
"""Prior standard deviations of the mean clock's offset from proper time, s, and of its first three derivatives."""
_WANDER = 1e-4
"""Seconds: that of each further Legendre term, and the least error of a correlation."""
_SAGNAC, _KNOWN_SAGNAC = 6e-4, 0.1 / SPEED_OF_LIGHT
"""`Timing.sagnac_sd` without and with orbits."""


@dataclass(frozen=True, eq=False)
class Timing:
    """The three clocks' offsets from TCB. Times count in seconds from the record's first time stamp."""

    duration: float
    series: np.ndarray
    """(terms, 3): Legendre series of the offsets' smooth part, s."""
    walk: Callable[[np.ndarray], np.ndarray]
    """The rest, which sums to zero."""
    errors: np.ndarray
    """(3, terms): turns unit normals into errors of the offset, rate and drift of all clocks together, at time 0."""
    tied: bool
    """Whether time correlations went in."""
    walk_sd: float
    """Error of a pseudorange at the middle of the record that is due to `walk`, s."""
    orbital: np.ndarray | None
    """The orbits' six light times at the middle of the record, s, if there are orbits."""
    rate: float
    """That of the common clock against TCB, less 1. It is 0 unless the clocks have a `proper_epoch`."""

    @property
    def sagnac_sd(self) -> float:
        """Error of a clock's offset from the others that is due to the links' asymmetry, s."""
        return _SAGNAC if self.orbital is None else _KNOWN_SAGNAC

    def offsets(self, elapsed: np.ndarray) -> np.ndarray:
        """(times, 3): s."""
        return _at(self.series, elapsed, self.duration) + self.walk(elapsed)

    def pseudoranges(self, stamps: np.ndarray, light_times: np.ndarray) -> np.ndarray:
        """(times, 6): R at time stamps of each link's receiver, from the (terms, 6) Legendre series of d."""
        ranges = np.empty((len(stamps), 6))
        for link, (receiver, emitter) in enumerate(zip(RECEIVER, EMITTER, strict=True)):
            arrival = stamps - self.offsets(stamps - self.offsets(stamps)[:, receiver])[:, receiver]
            flight = _at(light_times, arrival, self.duration)[:, link]
            ranges[:, link] = flight + self.offsets(arrival)[:, receiver] - self.offsets(arrival - flight)[:, emitter]
        return ranges


def own_clocks(measurement: Measurement) -> Clocks | None:
    """The record's clocks, or plain ones if only its pseudoranges show that it has any."""
    if measurement.clocks is not None:
        return measurement.clocks
    ranges = complete_pseudoranges(measurement).values
    opposed, mean = np.abs(ranges - ranges[:, REVERSE]), (ranges + ranges[:, REVERSE]) / 2
    # Arms that are far from the nominal ones are those of a made-up constellation, whose links may differ at will.
    real = len(ranges) and np.abs(mean / NOMINAL_DELAY - 1).max() < 0.03 and not measurement.pseudorange_period
    return Clocks() if real and opposed.max() > 2 * _ASYMMETRY else None


def solve_timing(measurement: Measurement, clocks: Clocks, orbits: Orbits | None) -> tuple[Timing, Ranges]:
    """The clocks, and the pseudoranges on TCB."""
    duration = len(measurement.links) * measurement.dt
    samples, ranges, measured, doubts = complete_pseudoranges(measurement)
    rate = _proper_rate(measurement, ranges, orbits)
    common_rate = 0.0 if clocks.proper_epoch is None else rate
    if len(samples) < 6:
        mean, errors, tied = _tie(measurement, clocks, np.zeros((1, 3)), rate)
        timing = Timing(duration, mean[:, None] * np.ones(3), _no_walk, errors, tied, 0.0, None, common_rate)
        return timing, Ranges(samples[:0], ranges[:0], measured[:0], 0 * doubts)

    elapsed = samples * measurement.dt
    x = 2 * elapsed / duration - 1
    course = fit_course(x, ranges, duration)
    rough = ranges - _at(course, elapsed, duration)
    order = min(highest_order(duration), (len(x) - 1) // 3)
    fit = np.linalg.pinv(legendre.legvander(x, order))
    start = measurement.t0 - measurement.time_lag
    orbital = None if orbits is None else _light_times(orbits, start + np.append(elapsed, duration / 2))
    known = 0 if orbital is None else orbital[:-1]
    relative, flights = np.zeros((order + 1, 3)), np.full((len(x), 6), NOMINAL_DELAY)
    for _ in range(5):
        relative += fit @ ((flights if relative.any() else ranges) - known) @ DIFFERENCES / 6
        mean, errors, tied = _tie(measurement, clocks, relative, rate)
        series = np.stack([_added(mean, own) for own in relative.T], 1)
        for link, (receiver, emitter) in enumerate(zip(RECEIVER, EMITTER, strict=True)):
            ahead = _at(series[:, receiver], elapsed, duration)
            for _ in range(2):
                behind = _at(series[:, emitter], elapsed - flights[:, link], duration)
                flights[:, link] = _at(course[:, link], elapsed + ahead, duration) - ahead + behind

    walk, walk_sd = _follow(elapsed, rough, duration)
    timing = Timing(
        duration, series, walk, errors, tied, walk_sd, None if orbital is None else orbital[-1], common_rate
    )
    return timing, Ranges(samples, flights + rough - walk(elapsed) @ DIFFERENCES.T, measured, doubts)


def _proper_rate(measurement: Measurement, ranges: np.ndarray, orbits: Orbits | None) -> float:
    """The spacecraft's mean rate of proper time against TCB, less 1."""
    if orbits is not None:
        return proper_rate(orbits, measurement.t0, measurement.t0 + len(measurement.links) * measurement.dt)
    return 0.0 if len(ranges) and np.abs(ranges - ranges[:, REVERSE]).max() < _AT_REST else PROPER_RATE


def _at(series: np.ndarray, elapsed: np.ndarray, duration: float) -> np.ndarray:
    return np.asarray(legendre.legval(2 * elapsed / duration - 1, series)).T


def _added(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    size = max(len(first), len(second))
    return np.pad(first, (0, size - len(first))) + np.pad(second, (0, size - len(second)))


def _no_walk(elapsed: np.ndarray) -> np.ndarray:
    return np.zeros((len(elapsed), 3))


def _splined_walk(
    splines: list["scipy.interpolate.BSpline"], first: float, last: float, elapsed: np.ndarray
) -> np.ndarray:
    return np.stack([spline(np.clip(elapsed, first, last) / _SMOOTHING) for spline in splines], 1)


def _light_times(orbits: Orbits, times: np.ndarray) -> np.ndarray:
    table = np.asarray(orbits.light_times)
    return scipy.interpolate.CubicSpline(float(orbits.t0) + float(orbits.dt) * np.arange(len(table)), table)(times)


def _follow(
    elapsed: np.ndarray, rough: np.ndarray, duration: float
) -> tuple[Callable[[np.ndarray], np.ndarray], float]:
    """The clocks' random walk in what the polynomials leave of the pseudoranges, and its error at the middle."""
    # Points much closer than the smoothing's length would make its equations singular.
    cells = np.floor(elapsed / max(_SMOOTHING / 10, duration / _MOST_KNOTS))
    starts = np.flatnonzero(np.diff(cells, prepend=-np.inf))
    if len(starts) < 6:
        return _no_walk, 0.0
    counts = np.diff(starts, append=len(cells))
    times, means = np.add.reduceat(elapsed, starts) / counts, np.add.reduceat(rough, starts) / counts[:, None]
    spacing = float(np.median(np.diff(times)))
    splines = [
        scipy.interpolate.make_smoothing_spline(times / _SMOOTHING, own, counts / counts.max(), _SMOOTHING / spacing)
        for own in (means @ DIFFERENCES / 6).T
    ]

    walk = partial(_splined_walk, splines, 2 * times[0] - times[1], 2 * times[-1] - times[-2])
    # An arm's two links share all but their noise and the clocks, so their sum shows the noise.
    noise = float(np.std(np.diff(means + means[:, REVERSE], axis=0))) / 2
    kept = min(1.0, 0.27 * spacing / _SMOOTHING)
    nearest = float(np.abs(times - duration / 2).min())
    return walk, math.hypot(noise * math.sqrt(kept / 3), _ALLAN * math.sqrt(2) * max(nearest, _SMOOTHING))


def _tie(
    measurement: Measurement, clocks: Clocks, relative: np.ndarray, rate: float
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The Legendre series of the clocks' mean offset, `Timing.errors` and `Timing.tied`."""
    duration = len(measurement.links) * measurement.dt
    times, values = np.empty(0), np.empty((0, 3))
    if clocks.correlations is not None and clocks.correlation_times is not None:
        times = clocks.correlation_times + measurement.time_lag - measurement.t0
        values = clocks.correlations - _at(relative, np.clip(times, 0, duration), duration)
        # Outside the record only the mean of all three is free of their differences.
        values[((times < 0) | (times > duration)) & np.isnan(values).any(axis=1)] = np.nan
    counts = np.isfinite(values).sum(axis=1)
    times, means, counts = times[counts > 0], np.nanmean(values[counts > 0], axis=1), counts[counts > 0]
    if clocks.proper_epoch is not None:
        means, rate = means - rate * (times - measurement.time_lag + measurement.t0 - clocks.proper_epoch), 0.0
        if not clocks.drifting:
            # Such clocks are their own reference, whatever the ground measured.
            times, means, counts = np.array([0.0, duration]), np.zeros(2), np.full(2, 3)

    # Each row of `modes` is a Legendre series with a unit normal coefficient.
    modes = np.eye(4 + int(8 * duration / YEAR)) * _WANDER
    for k, width in enumerate(_DRIFTING if clocks.drifting else _STEADY):
        modes[k] = 0
        modes[k, : k + 1] = legendre.poly2leg(np.eye(k + 1)[k]) * width * (duration / 2) ** k / math.factorial(k)
    prior = _added(np.full(2, rate * duration / 2), 0 * modes[0])
    weights = np.sqrt(counts) / math.hypot(clocks.correlation_sd, _WANDER)
    design = np.vstack([_at(modes.T, times, duration) * weights[:, None], np.eye(len(modes))])
    misses = np.append((means - _at(prior, times, duration)) * weights, np.zeros(len(modes)))
    basis, triangle = np.linalg.qr(design)
    root = modes.T @ np.linalg.inv(triangle)

    # From the first three Legendre terms to the value and two derivatives at the record's start.
    at_start = np.array([[1, -1, 1], [0, 2 / duration, -6 / duration], [0, 0, 12 / duration**2]])
    return prior + root @ (basis.T @ misses), at_start @ root[:3], bool(len(times))
