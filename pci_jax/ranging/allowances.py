"""Fits of one record that allow for what their residuals show: a wrong course, drifts, a loud link or unsteady noise."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.fft
import scipy.special
from numpy.polynomial import legendre

from pci_jax.instrument.course import highest_order, record_position
from pci_jax.instrument.links import LINKS, SPEED_OF_LIGHT
from pci_jax.instrument.measurement import Measurement
from pci_jax.noise.changes import is_steady, revised_course
from pci_jax.ranging.descent import Start, best_fit
from pci_jax.ranging.drifts import HIGHEST, Drift, find_drifts
from pci_jax.ranging.loudness import Loudness, find_loud_links
from pci_jax.ranging.result import DelayEstimate
from pci_jax.ranging.reuse import Reuse
from pci_jax.ranging.unsteady import NOT_FOLLOWED
from pci_jax.streams.layout import Layout
from pci_jax.streams.pseudoranges import Course, complete_pseudoranges
from pci_jax.streams.triangle import loop_bend
from pci_jax.terms.linear import LinearTerm
from pci_jax.terms.tilts import KINDS, KeptTilts, Tilts, unreported

_MOST_ROUNDS = 3
"""A strong fault raises the estimate of the noise, and so hides weaker ones until it is allowed for."""
_UNLIKELY = 1e-6
_X = np.linspace(-1, 1, 201)

_log = logging.getLogger(__name__)


@dataclass(eq=False)
class Fitter:
    """Fits a record and changed copies of it. What one fit had to allow for, all later ones do."""

    record: Measurement
    layout: Layout
    whole_band: bool
    terms: Sequence[LinearTerm]
    course: Course | None
    """That of the pseudoranges, if it is to be tested."""
    _tilts: KeptTilts = field(default_factory=KeptTilts)
    _reuse: Reuse = field(default_factory=Reuse)
    _drifts: list[Drift] = field(default_factory=list)
    _loudness: Loudness | None = None

    def __post_init__(self) -> None:
        self._ranges = samples, values, measured, _ = complete_pseudoranges(self.record)
        rows = measured.all(axis=1) & (self.course is not None)
        self._bend = loop_bend(record_position(samples[rows], len(self.record.links)), values[rows], self._duration)

    def fit(
        self, record: Measurement, starts: Iterable[Start], more: Sequence[LinearTerm] = ()
    ) -> DelayEstimate | None:
        """`best_fit` with further terms, repeated while its residual shows something new."""
        estimate = self._with_faults(record, self._fit(record, starts, more), more)
        # Laser noise that a drift leaves changes in time too, so the noise is followed only after the faults are known.
        for _ in range(_MOST_ROUNDS - 1 if self.layout.follow else 0):
            if estimate is None or not estimate.converged:
                break
            # A loud glitch feigns a course, which must go once the glitch has.
            feigned = estimate.point.course is not None and is_steady(estimate.point)
            if (course := None if feigned else revised_course(estimate.point)) is estimate.point.course:
                break
            _log.info("fitting again, for noise that changes in time")
            before, self.layout = self.layout, self.layout._replace(course=course)
            again = self._fit(record, [Start(estimate.coefficients, estimate.point.trend, True)], more)
            if again is None or not again.converged:
                self.layout = before
                return replace(estimate, caveats=(*estimate.caveats, NOT_FOLLOWED))
            estimate = again
        return estimate

    def _with_faults(
        self, record: Measurement, estimate: DelayEstimate | None, more: Sequence[LinearTerm]
    ) -> DelayEstimate | None:
        """The estimate once its drifts and loud links are allowed for."""
        for _ in range(_MOST_ROUNDS):
            if estimate is None or not estimate.converged:
                break
            before = self._drifts, self._loudness
            if drifts := find_drifts(estimate, self.course is not None):
                self._drifts = list(dict.fromkeys(self._drifts + drifts))
            elif self._loudness is None:
                self._loudness = find_loud_links(estimate)
            if self._drifts == before[0] and self._loudness is before[1]:
                break
            _log.info("fitting again, for %s", "what drifts" if drifts else "a loud link")
            if (again := self._fit(record, [Start(estimate.coefficients, estimate.point.trend, True)], more)) is None:
                self._drifts, self._loudness = before
                break
            estimate = again
        return estimate

    def warnings(self, estimate: DelayEstimate) -> tuple[str, ...]:
        """What the last fit allowed for."""
        return (*self._course_warnings(estimate), *self._coupling_warnings(estimate), *self._noise_warnings())

    def _fit(self, record: Measurement, starts: Iterable[Start], more: Sequence[LinearTerm]) -> DelayEstimate | None:
        def terms_at(record: Measurement, delays: np.ndarray, trend: np.ndarray | None) -> list[LinearTerm]:
            tilts = self._tilts(record, delays, trend)
            return [*tilts[:4], *self._varying(tilts), *tilts[4:], *self.terms, *more]

        if self._loudness is not None:
            factors = tuple((self._loudness.factors * self.record.noise.factors).tolist())
            record = replace(record, noise=record.noise._replace(factors=factors))
        return best_fit(record, self.layout, self.whole_band, map(self._freed, starts), terms_at, self._reuse)

    def _freed(self, start: Start) -> Start:
        """The start with as many corrections to its course as the delays' drifts call for."""
        order = min(self._bend[0], HIGHEST)
        if seen := [drift.order for drift in self._drifts if drift.parameter < 6]:
            # A curvature too slight to be seen would still move the delays at the middle.
            simple = len(seen) == 1 and seen[0]
            order = max(order, 2, seen[0] if simple else min(HIGHEST, highest_order(self._duration)))
        if not order:
            return start
        delays = np.pad(start.delays, ((0, max(order + 1 - len(start.delays), 0)), (0, 0)))
        return Start(delays, np.zeros((1, 6)) if start.trend is None else start.trend, start.measured)

    @property
    def _duration(self) -> float:
        return len(self.record.links) * self.record.dt

    def _coupling_drifts(self) -> list[Drift]:
        """Those that were seen, and beside each the polynomials that might hide under it."""
        drifts = []
        for parameter in sorted({drift.parameter for drift in self._drifts if drift.parameter >= 6}):
            seen = [drift for drift in self._drifts if drift.parameter == parameter]
            drifts += seen + [Drift(parameter, order + 1) for order in range(2 if len(seen) == 1 else HIGHEST)]
        return list(dict.fromkeys(drifts))

    def _varying(self, tilts: Sequence[Tilts]) -> list[Tilts]:
        size, spectra, links = len(self.record.links), [], []
        for drift in self._coupling_drifts():
            kind, bench = divmod(drift.parameter - 6, 6)
            shape = drift.shape(record_position(np.arange(size), size))
            spectra.append(scipy.fft.rfft(shape * scipy.fft.irfft(tilts[kind].spectra[bench], size)))
            links.append(tilts[kind].links[bench])
        return [unreported(spectra, links, self._duration)] if links else []

    def _between(self) -> str:
        return f"between time stamps {self.record.t0:.0f} and {self.record.t0 + self._duration:.0f} s"

    def _course_warnings(self, estimate: DelayEstimate) -> list[str]:
        """Name the links whose fitted course differs from that of their pseudoranges."""
        if self.course is None or (terms := len(estimate.coefficients)) == 1:
            return []
        fitted, given = estimate.fitted_series(), np.zeros((1, 6)) if self.course[1] is None else self.course[1]
        change = np.ptp(legendre.legval(_X, fitted) - legendre.legval(_X, given), axis=1) * SPEED_OF_LIGHT
        offsets = fitted[1:terms] - np.pad(given, ((0, terms), (0, 0)))[1:terms]
        ranges, faults = self._ranges, []
        for link in np.flatnonzero(ranges.measured.any(axis=0) & (ranges.doubts == 0)):
            covariance = estimate.covariance[6 + link :: 6, 6 + link :: 6]
            square = offsets[:, link] @ np.linalg.lstsq(covariance, offsets[:, link])[0]
            if scipy.special.chdtrc(terms - 1, square) < _UNLIKELY:
                faults.append(f"link {LINKS[link]} drift by {change[link]:.3g} m")
        if faults or any(drift.parameter < 6 for drift in self._drifts):
            fault = f"of {' and those of '.join(faults) or 'some links drift'} against the laser noise"
        elif self._bend[0]:
            fault = f"of the two ways around the triangle drift apart by {self._bend[1] * SPEED_OF_LIGHT:.2g} m"
        else:
            return []
        return [
            f"The pseudoranges {fault} {self._between()}. So the delays' course was fitted to the laser noise, and the "
            "ranging biases are reported for the middle of the record."
        ]

    def _coupling_warnings(self, estimate: DelayEstimate) -> list[str]:
        drifts, sentences = self._coupling_drifts(), []
        if not drifts or estimate.terms is None:
            return []
        parts = [amount * drift.shape(_X) for amount, drift in zip(estimate.terms.mean[24:], drifts, strict=False)]
        for parameter in dict.fromkeys(drift.parameter for drift in drifts):
            curve = np.sum([part for part, drift in zip(parts, drifts, strict=True) if drift.parameter == parameter], 0)
            when, (kind, bench) = self._between(), divmod(parameter - 6, 6)
            if (steps := np.abs(np.diff(curve))).max() > np.ptp(curve) / 2:
                when = f"near time stamp {self.record.t0 + (steps.argmax() + 0.5) / len(steps) * self._duration:.0f} s"
            sentences.append(
                f"The tilt-to-length coupling {KINDS[kind]} of bench {LINKS[bench]} changes by {1e3 * np.ptp(curve):.2g} "
                f"mm/rad {when}. It is reported for the middle of the record."
            )
        return sentences

    def _noise_warnings(self) -> list[str]:
        if self._loudness is None:
            return []
        factors, start, stop = self._loudness
        return [
            f"The noise of link {LINKS[link]} has {np.sqrt(factors[link]):.2g} times the amplitude that the record states for "
            f"its readout, and is high between time stamps {start:.0f} and {stop:.0f} s. That link's floor was raised to "
            "match, and the error bars include it."
            for link in np.flatnonzero(factors > 1)
        ]
