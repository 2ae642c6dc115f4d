"""The best delays of a record on one clock, from each of a few starts in turn."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pci_jax.errors import InputError
from pci_jax.instrument.measurement import Measurement
from pci_jax.instrument.orbits import Orbits
from pci_jax.ranging.gauss_newton import converge, fisher_matrix, laser_leftover, newton_moved, settle
from pci_jax.ranging.result import LASER_FREE, DelayEstimate
from pci_jax.ranging.reuse import Reuse
from pci_jax.ranging.start import PLAUSIBLE_DELAYS, blind_delays, orbit_course
from pci_jax.ranging.widening import widened
from pci_jax.streams.layout import FEWEST_BINS, Layout, usable_band
from pci_jax.streams.linearised import Linearised
from pci_jax.streams.padding import repadded
from pci_jax.streams.pseudoranges import Course, highest_order
from pci_jax.terms.linear import LinearTerm, integrate_terms

# Limits on the share of the laser noise's power that is left.
_TOO_FAR = 1e-2
"""Above this a start is dropped."""
_HOPELESS = 1e-6
"""Above this the model is wrong, and the fit is refused."""
_IMPULSIVE = 1e-3
"""Unless the streams' typical power is below this share of their mean."""
_OTHER_NOISE = 1e-11
"""Below this, on the pseudoranges' trend, an excess is other noise, and no other start would do better."""

TermsAt = Callable[[Measurement, np.ndarray, np.ndarray | None], Sequence[LinearTerm]]
"""The linear terms of a record, given its delays at the middle and their trend."""

_log = logging.getLogger(__name__)


class Start(NamedTuple):
    """A first guess of the delays' coefficients, and their fixed trend."""

    delays: np.ndarray
    trend: np.ndarray | None
    measured: bool
    """Whether the trend is that of the pseudoranges."""


def starts(
    measurement: Measurement, orbits: Orbits | None, course: Course | None, order: int | None
) -> Iterator[Start]:
    """Starting delays and their trend, from the simplest account of the data to the most general.

    `course` is that of the pseudoranges, or None to do without them.
    """

    def start(middle: np.ndarray, trend: np.ndarray | None, default_order: int, measured: bool = False) -> Start:
        delays = np.vstack([middle, np.zeros((default_order if order is None else order, 6))])
        return Start(delays, np.zeros((1, 6)) if trend is None and len(delays) > 1 else trend, measured)

    plausible = course is not None and np.all((course[0] > PLAUSIBLE_DELAYS[0]) & (course[0] < PLAUSIBLE_DELAYS[1]))
    if course is not None and plausible and not measurement.pseudorange_period:
        yield start(*course, 0, measured=True)
    middle = blind_delays(measurement, usable_band(measurement, np.zeros((1, 6)), None)[1])
    if course is not None and measurement.pseudorange_period:
        yield start(middle, course[1], 0, measured=True)
    yield start(middle, None, 0)
    if orbits is not None:
        yield start(*orbit_course(measurement, orbits), 1)
    if order is None:
        yield start(middle, None, highest_order(len(measurement.links) * measurement.dt) - 2)


def best_fit(
    measurement: Measurement,
    layout: Layout,
    whole_band: bool,
    starts: Iterable[Start],
    terms_at: TermsAt,
    reuse: Reuse | None = None,
) -> DelayEstimate | None:
    """The estimate from the first start that removes the laser noise, or else the best one, or None if none is near."""
    best, reuse = None, reuse or Reuse()
    for delays, trend, measured in starts:
        if whole_band:
            low, high = usable_band(measurement, delays, trend)
            if (high - low) * len(measurement.links) * measurement.dt < FEWEST_BINS:
                raise InputError(f"the record has only {len(measurement.links)} samples; ranging needs several hundred")
            layout = layout._replace(wide=(low if layout.wide is None else layout.wide[0], high))
        estimate = _fit_from(measurement, widened(measurement, layout, delays, trend), delays, trend, terms_at, reuse)
        if estimate is None:
            continue
        # A more general account of the delays must earn its place.
        if best is None or estimate.residual_to_floor < 0.8 * best.residual_to_floor:
            best = estimate
        if best.residual_to_floor < LASER_FREE or _mostly_quiet(best):
            return best
        # Another start cures neither other noise nor gaps whose fit does not settle.
        if measured and best.leftover < _OTHER_NOISE:
            break
    if best is None or best.leftover < _HOPELESS or best.residual_to_floor < 1e4:
        return best
    # A very loud glitch pulls the delays so far that laser noise stays in, but it still towers over that.
    return best if _typical_power(best) < _IMPULSIVE * best.residual_to_floor else None


def _mostly_quiet(estimate: DelayEstimate) -> bool:
    """Whether the streams are free of laser noise for most of the time, so that their excess is glitches."""
    return estimate.converged and _typical_power(estimate) < LASER_FREE / 3


def _typical_power(estimate: DelayEstimate) -> float:
    """The median in time of the streams' power, which is about 0.7 at the floor."""
    streams = estimate.point.streams[np.argsort(np.asarray(estimate.band.bins))]
    series = np.fft.ifft(streams * np.hanning(len(streams))[:, None] ** 2, axis=0, norm="ortho")
    return float(np.quantile(np.sum(np.abs(series) ** 2, axis=1), 1 - estimate.point.counted.mean() / 2))


def _fit_from(
    measurement: Measurement,
    layout: Layout,
    delays: np.ndarray,
    trend: np.ndarray | None,
    terms_at: TermsAt,
    reuse: Reuse,
) -> DelayEstimate | None:
    """The estimate from one start, or None if the start is too far off to descend from."""
    for _ in range(4):
        band, counted = reuse.lay_out(measurement, layout, delays, trend)
        known = measurement.ranged is not None
        _log.info(
            "%s on %s bins", "taking the record's delays" if known else "fitting the delays", f"{len(band.bins):,}"
        )
        band, streams = settle(band, delays)
        if not laser_leftover(band, streams, delays) < _TOO_FAR:
            return None
        band, delays, streams, slopes, fisher, converged, strayed = converge(band, streams, delays, known)
        if converged or not strayed:
            break
    if not converged:
        _log.info(
            "the fit of the delays stopped, since %s", "they keep moving" if strayed else "its steps no longer shrink"
        )
    if not np.isfinite(fisher).all():
        return None
    arrays = np.asarray(streams), np.moveaxis(np.asarray(slopes), 0, -1)
    point = Linearised(band, delays, trend, counted, *arrays, layout.course)
    fitted, columns = None, None
    if terms := terms_at(measurement, delays[0], trend):
        _log.info("fitting %d coefficients of linear terms", sum(len(term.coefficients.labels) for term in terms))
        columns = reuse.term_streams(point, terms)
    if band.padding is not None:
        point = newton_moved(repadded(point, (integrate_terms(point, terms, columns)[0] if terms else point).streams))
    if terms:
        point, fitted = integrate_terms(point, terms, columns)
    if terms or band.padding is not None:
        fisher = np.asarray(fisher_matrix(band, point.streams, np.moveaxis(point.slopes, -1, 0)))
    if converged:
        reuse.keep(point, terms)
    leftover = laser_leftover(band, point.streams, delays)
    return DelayEstimate(point, leftover, np.linalg.pinv(fisher, hermitian=True), converged, measurement, fitted)
