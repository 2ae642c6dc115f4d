"""From a record as it comes to its best delays: resolve the ranging code, synchronise, remove clock noise, and fit."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from numpy.polynomial import legendre
from threadpoolctl import threadpool_limits

from pci_jax.compilation.quick_jit import forget_old_programs
from pci_jax.errors import InputError
from pci_jax.instrument.course import record_position
from pci_jax.instrument.links import NOMINAL_DELAY
from pci_jax.instrument.measurement import Measurement, check_orbits_cover, trend_degree
from pci_jax.instrument.orbits import Orbits
from pci_jax.linalg.precision import require_float64
from pci_jax.ranging.allowances import Fitter
from pci_jax.ranging.ambiguity import resolve_ambiguity
from pci_jax.ranging.descent import Start, starts
from pci_jax.ranging.diagnosis import diagnose, windowed
from pci_jax.ranging.gauss_newton import fisher_matrix
from pci_jax.ranging.pieces import PieceSummary, combine, plan_pieces
from pci_jax.ranging.result import LASER_FREE as LASER_FREE
from pci_jax.ranging.result import Biases
from pci_jax.ranging.result import DelayEstimate as DelayEstimate
from pci_jax.ranging.unsteady import with_noise_changes
from pci_jax.streams.breaks import split_trends
from pci_jax.streams.clock_noise import without_clock_noise
from pci_jax.streams.coverage import usual_link_sets
from pci_jax.streams.layout import Layout, check_band
from pci_jax.streams.linearised import DelayFactor
from pci_jax.streams.pseudoranges import complete_pseudoranges, fit_course, pseudorange_course
from pci_jax.streams.screening.faults import sentences
from pci_jax.streams.screening.record import screen
from pci_jax.streams.synchronisation import CommonClock
from pci_jax.terms.glitches import READOUT
from pci_jax.terms.linear import LinearTerm

Refit = Callable[[Measurement, Sequence[LinearTerm]], DelayEstimate]
"""Fits a changed record with further terms, from the last estimate's delays."""
Refine = Callable[[DelayEstimate, Refit], DelayEstimate]

_UNEXPLAINED = (
    "the laser noise does not cancel for any delays from 7 to 10 s, and no other order or sign of the links helps."
)
_USUAL = (
    "Usual causes are aliased laser noise from decimating without an anti-aliasing filter, series that are shifted against "
    "each other or filtered differently, and clocks that differ by seconds without pseudoranges to say so."
)

_log = logging.getLogger(__name__)


def estimate_delays(
    measurement: Measurement,
    band: tuple[float, float] | None = None,
    *,
    orbits: Orbits | None = None,
    blind: bool = False,
    order: int | None = None,
) -> DelayEstimate:
    """The maximum-likelihood delays, with a noise covariance that is estimated subband by subband.

    Clocks and tilts are dealt with if the record has them. Glitches are not looked for.

    Args:
        measurement: The record.
        band: The lowest and highest frequency, Hz. By default all that are usable.
        orbits: They give the delays a trend if pseudoranges do not, and tell the two directions of an arm apart.
        blind: Take neither a start nor a trend from the pseudoranges.
        order: Of the polynomial correction to the delays' trend. By default the lowest that the trend's origin calls
            for.
    """
    return fit_delays(measurement, Layout(wide=band), band is None, orbits=orbits, blind=blind, order=order)


def fit_delays(
    measurement: Measurement,
    layout: Layout,
    whole_band: bool,
    *,
    orbits: Orbits | None,
    blind: bool,
    order: int | None,
    terms: Sequence[LinearTerm] = (),
    refine: Refine | None = None,
) -> DelayEstimate:
    """`estimate_delays` for any layout. With `whole_band`, its wide band reaches as high as is usable.

    `refine` gets the estimate of the record, or of each of its pieces, and may improve it.
    """
    require_float64()
    forget_old_programs()
    for band in (layout.narrow, layout.wide):
        if band is not None:
            check_band(measurement, band)
    if order is not None and not 0 <= order <= 60:
        raise InputError(f"the delay order is {order}, but must be from 0 to 60; 0 fits a constant on top of the trend")
    if cause := windowed(measurement):
        raise InputError(f"the delays cannot be fitted: {cause}")
    orbits = measurement.orbits if orbits is None else orbits
    if orbits is not None:
        check_orbits_cover(orbits, measurement)
    if measurement.ranged is not None and (layout.narrow is None or blind or order is not None):
        measurement = replace(measurement, ranged=None)
    size = len(measurement.links)
    layout = layout._replace(trend_degree=trend_degree(size * measurement.dt))

    def fit_piece(clock: CommonClock, first: int, length: int) -> DelayEstimate:
        synchronised = clock.piece(first, length)
        course = pseudorange_course(synchronised)
        record = without_clock_noise(synchronised, course)
        fitter = Fitter(record, layout, whole_band, terms, None if blind or order is not None else course)
        doubt = 0 if blind else int(complete_pseudoranges(record).doubts[np.concatenate(usual_link_sets(record))].max())
        first_starts = starts(record, orbits, None if blind else course, doubt if order is None and doubt else order)
        if (best := fitter.fit(record, first_starts)) is None:
            found = diagnose(record) or " ".join([_UNEXPLAINED, *record.notes, _USUAL])
            raise InputError(f"the delays cannot be fitted: {found}")
        start = Start(best.coefficients, best.point.trend, True)

        def refit(changed: Measurement, more: Sequence[LinearTerm]) -> DelayEstimate:
            failed = replace(
                best, caveats=("The delays could not be fitted again without the glitches, so those are still in.",)
            )
            return fitter.fit(changed, [start], more) or failed

        estimate = best if refine is None else refine(best, refit)
        estimate = with_noise_changes(replace(estimate, caveats=estimate.caveats + fitter.warnings(estimate)))
        if not estimate.residual_to_floor < LASER_FREE and (cause := diagnose(estimate.record)) is not None:
            estimate = replace(estimate, caveats=(*estimate.caveats, f"The residual is high because {cause}."))
        estimate = estimate if record.ranged is None or course is None else _with_earlier_ranging(estimate, course[0])
        step = None if record is synchronised else (replace(synchronised, sidebands=None), record)
        return replace(estimate, biases=course and _biases(estimate, course[0]), clock_step=step)

    # NumPy and SciPy each bring a BLAS. On these small matrices, the waiting threads of one stall the other and XLA.
    with threadpool_limits(1, "blas"):
        measurement, faults = screen(split_trends(measurement))
        clock = CommonClock.of(resolve_ambiguity(measurement, orbits=orbits), orbits)
        # Pieces are tied together by constant biases, and a source or a user's term needs the whole record's bins.
        divisible = layout.narrow is None and not (blind or order or terms)
        kept, *others = (
            plan_pieces(clock, layout.wide and layout.wide[1], layout.seamless) if divisible else [(0, size)]
        )
        summaries = []
        for number, span in enumerate(others, 1):
            _log.info("piece %d of %d", number, len(others) + 1)
            summaries.append(PieceSummary.of(fit_piece(clock, *span)))
        estimate = fit_piece(clock, *kept)
        estimate = _on_own_clocks(combine(estimate, summaries, size) if summaries else estimate, clock)
        return replace(estimate, caveats=sentences(faults, _readout_glitches(estimate, measurement)) + estimate.caveats)


def _with_earlier_ranging(estimate: DelayEstimate, light_times: np.ndarray) -> DelayEstimate:
    """The estimate of a record that `clean` has ranged, with what that ranging knew beyond this band's own bins."""
    assert estimate.record.ranged is not None
    known, count = estimate.record.ranged.covariance, len(estimate.covariance)
    root = np.linalg.cholesky(np.linalg.inv(known))
    own = np.asarray(fisher_matrix(estimate.band, estimate.point.streams, np.moveaxis(estimate.point.slopes, -1, 0)))
    shares, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, own[:6, :6]).T))
    rest, offsets = np.zeros((count, count)), np.zeros(count)
    rest[:6, :6], offsets[:6] = (root @ axes * np.sqrt(1 - shares.clip(0, 1))).T, light_times - estimate.delays
    return replace(estimate, covariance=np.linalg.inv(own + rest.T @ rest), other_pieces=DelayFactor(offsets, rest))


def _readout_glitches(estimate: DelayEstimate, measurement: Measurement) -> list[tuple[float, float]]:
    """The spans of the record's own time stamps that hold them."""
    times = [each["time"] for each in estimate.findings.get("glitches", ()) if each["kind"] == READOUT]
    elapsed = np.array(times) + measurement.time_lag - measurement.t0
    offsets = np.zeros((len(times), 1)) if estimate.timing is None else estimate.timing.offsets(elapsed)
    stamps = measurement.t0 + elapsed[:, None] + offsets
    return [(own.min() - 2 * NOMINAL_DELAY, own.max() + 2 * NOMINAL_DELAY) for own in stamps]


def _biases(estimate: DelayEstimate, course: np.ndarray) -> Biases:
    """NaN for a link that has no pseudoranges."""
    (samples, ranges, measured, _), size = complete_pseudoranges(estimate.record), len(estimate.record.links)
    x = record_position(samples, size)
    noise = np.std(ranges - legendre.legval(x, fit_course(x, ranges, size * estimate.record.dt)).T, axis=0)
    known = measured.any(axis=0)
    return Biases(np.where(known, course - estimate.delays, np.nan), noise / np.sqrt(measured.sum(axis=0).clip(1)))


def _on_own_clocks(estimate: DelayEstimate, clock: CommonClock) -> DelayEstimate:
    """The estimate of a piece on the common clock, with the delays of the whole record on its own stamps."""
    whole, piece = clock.measurement, estimate.record
    if clock.timing is None and len(piece.links) == len(whole.links):
        return estimate
    series, duration = estimate.fitted_series(), len(whole.links) * whole.dt
    if len(piece.links) < len(whole.links):
        series = fit_course(2 * clock.elapsed / duration - 1, clock.ranges, duration)
        middle = (2 * (piece.t0 - whole.t0) + len(piece.links) * piece.dt) / duration - 1
        series[0] += estimate.delays - legendre.legval(middle, series)
    estimate = replace(estimate, timing=clock.timing, light_course=series, caveats=estimate.caveats + clock.caveats())
    offsets, point = estimate.course(np.array([0.5]))[0] - estimate.delays, estimate.point
    delays = np.vstack([point.delays[:1] + offsets, point.delays[1:]])
    return replace(
        estimate, point=point._replace(band=replace(point.band, clock_offsets=jnp.asarray(offsets)), delays=delays)
    )
