"""Find the delays, whether or not the arms flex, from pseudoranges, orbits or nothing at all."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from threadpoolctl import threadpool_limits

from pci_jax.errors import InputError
from pci_jax.instrument.course import excursion
from pci_jax.instrument.links import LINKS
from pci_jax.instrument.measurement import Measurement, check_orbits_cover
from pci_jax.instrument.orbits import Orbits
from pci_jax.linalg.precision import require_float64
from pci_jax.ranging.gauss_newton import converge, fisher_matrix, laser_leftover, settle
from pci_jax.ranging.start import PLAUSIBLE_DELAYS, blind_delays, highest_order, orbit_course, pseudorange_course
from pci_jax.streams.band import Band
from pci_jax.streams.layout import FEWEST_BINS, Layout, check_band, lay_out, usable_band
from pci_jax.streams.linearised import DelayFactor, Linearised
from pci_jax.terms.linear import LinearTerm, TermFit, integrate_terms

LASER_FREE = 10.0
"""Residual power over the nominal floor below which the laser noise counts as gone."""
# Limits on the share of the laser noise's power that is left.
_TOO_FAR = 1e-2
"""Above this a start is dropped."""
_HOPELESS = 1e-6
"""Above this the model is wrong, and the fit is refused."""
_OTHER_NOISE = 1e-11
"""Below this, on the pseudoranges' trend, an excess is other noise, and no other start would do better."""


@dataclass(frozen=True, eq=False)
class DelayEstimate:
    """The best delays and their Fisher errors."""

    point: Linearised
    leftover: float
    covariance: np.ndarray
    """Of the flattened `coefficients`, s²."""
    residual_to_floor: float
    """Eigenstream power over what the nominal secondary noise predicts."""
    converged: bool
    record: Measurement
    """What the band was built from."""
    terms: TermFit | None = None
    elsewhere: DelayFactor | None = None
    """What the other pieces of a long record say of the delays."""
    caveats: tuple[str, ...] = ()
    findings: Mapping[str, Any] = field(default_factory=dict)
    """Lists for summary.json, by key."""

    @property
    def delays(self) -> np.ndarray:
        """The six delays at the middle of the record, s."""
        return self.point.delays[0]

    @property
    def errors(self) -> np.ndarray:
        """Standard deviations of `delays`, s."""
        return np.sqrt(np.diag(self.covariance)[:6])

    @property
    def coefficients(self) -> np.ndarray:
        """(order + 1, 6) seconds: `delays`, then the Legendre coefficients of the correction to their trend."""
        return self.point.delays

    @property
    def flexing(self) -> bool:
        """Whether the delays vary in time."""
        return self.point.trend is not None

    @property
    def band(self) -> Band:
        """The data as a pytree, whose `streams(coefficients)` is a pure JAX function."""
        return self.point.band

    @property
    def usable_share(self) -> float:
        """The share of the record that gaps and edges leave."""
        return float(self.point.counted.mean())

    def over_floor(self, residual: np.ndarray) -> float:
        """`residual_to_floor`, had the band's streams been `residual`."""
        return float(np.sum(np.abs(residual) ** 2) / (3 * np.sum(np.asarray(self.band.counts))))

    def course(self, fractions: np.ndarray) -> np.ndarray:
        """The delays, (times, 6) seconds, at fractions of the record from 0 to 1."""
        x, trend = jnp.asarray(2 * np.asarray(fractions, float) - 1), self.point.trend
        varying = sum(excursion(jnp.asarray(part), x) for part in (self.coefficients, trend) if part is not None)
        return self.delays + np.asarray(varying)


Refit = Callable[[Measurement, Sequence[LinearTerm]], DelayEstimate]
"""Fits a changed record with further terms, from the last estimate's delays."""
Refine = Callable[[DelayEstimate, Refit], DelayEstimate]


def estimate_delays(
    measurement: Measurement,
    band: tuple[float, float] | None = None,
    *,
    orbits: Orbits | None = None,
    blind: bool = False,
    order: int | None = None,
) -> DelayEstimate:
    """The maximum-likelihood delays, with a noise covariance that is estimated block by block.

    `band` is in Hz, and by default all that is usable. `blind` ignores the pseudoranges. `order` is that of the
    polynomial correction to the delays' trend; by default it is the lowest that the trend's origin calls for.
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
    """`estimate_delays` for any layout. With `whole_band`, its wide band becomes all that is usable."""
    require_float64()
    for band in (layout.narrow, layout.wide):
        if band is not None:
            check_band(measurement, band)
    if order is not None and not 0 <= order <= 60:
        raise InputError(f"the delay order is {order}, but must be from 0 to 60; 0 fits a constant on top of the trend")
    orbits = measurement.orbits if orbits is None else orbits
    if orbits is not None:
        check_orbits_cover(orbits, measurement)

    # NumPy and SciPy each bring a BLAS. On these small matrices, the waiting threads of one stall the other and XLA.
    with threadpool_limits(1, "blas"):
        best = _best_fit(measurement, layout, whole_band, _starts(measurement, orbits, blind, order), terms)
    if best is None or not (best.leftover < _HOPELESS or best.residual_to_floor < 1e4):
        raise InputError(
            "the laser noise does not cancel for any delays from 7 to 10 s. Check that no links are swapped or of "
            f"opposite sign (link ij, of {', '.join(LINKS)}, is received on i from j), that all share one unit, that "
            "the sampling interval is in seconds, and that the band lies below the anti-aliasing filter's edge"
        )
    first = best

    def refit(record: Measurement, more: Sequence[LinearTerm]) -> DelayEstimate:
        start = _Start(first.coefficients, first.point.trend, True)
        return _best_fit(record, layout, whole_band, iter([start]), [*terms, *more]) or first

    with threadpool_limits(1, "blas"):
        return best if refine is None else refine(best, refit)


class _Start(NamedTuple):
    delays: np.ndarray
    trend: np.ndarray | None
    measured: bool
    """Whether the trend is that of the pseudoranges."""


def _starts(measurement: Measurement, orbits: Orbits | None, blind: bool, order: int | None) -> Iterator[_Start]:
    """Starting delays and their trend, from the simplest account of the data to the most general."""

    def start(middle: np.ndarray, trend: np.ndarray | None, default_order: int, measured: bool = False) -> _Start:
        delays = np.vstack([middle, np.zeros((default_order if order is None else order, 6))])
        return _Start(delays, np.zeros((1, 6)) if trend is None and len(delays) > 1 else trend, measured)

    course = None if blind else pseudorange_course(measurement)
    if course is not None and np.all((course[0] > PLAUSIBLE_DELAYS[0]) & (course[0] < PLAUSIBLE_DELAYS[1])):
        yield start(*course, 0, measured=True)
    middle = blind_delays(measurement, usable_band(measurement, np.zeros((1, 6)), None)[1])
    yield start(middle, None, 0)
    if orbits is not None:
        yield start(*orbit_course(measurement, orbits), 1)
    if order is None:
        yield start(middle, None, highest_order(len(measurement.links) * measurement.dt) - 2)


def _best_fit(
    measurement: Measurement, layout: Layout, whole_band: bool, starts: Iterator[_Start], terms: Sequence[LinearTerm]
) -> DelayEstimate | None:
    """The estimate from the first start that removes the laser noise, or else the best one."""
    best = None
    for delays, trend, measured in starts:
        if whole_band:
            low, high = usable_band(measurement, delays, trend)
            if (high - low) * len(measurement.links) * measurement.dt < FEWEST_BINS:
                raise InputError(f"the record has only {len(measurement.links)} samples; ranging needs several hundred")
            layout = layout._replace(wide=(low, high))
        estimate = _fit_from(measurement, layout, delays, trend, terms)
        if estimate is None:
            continue
        # A more general account of the delays must earn its place.
        if best is None or estimate.residual_to_floor < 0.8 * best.residual_to_floor:
            best = estimate
        if best.residual_to_floor < LASER_FREE or (measured and best.converged and best.leftover < _OTHER_NOISE):
            break
    return best


def _fit_from(
    measurement: Measurement, layout: Layout, delays: np.ndarray, trend: np.ndarray | None, terms: Sequence[LinearTerm]
) -> DelayEstimate | None:
    """The estimate from one start, or None if the start is too far off to descend from."""
    for _ in range(4):
        band, counted = lay_out(measurement, layout, delays, trend)
        band, streams = settle(band, delays)
        if not laser_leftover(band, streams, delays) < _TOO_FAR:
            return None
        band, delays, streams, slopes, fisher, converged = converge(band, streams, delays)
        if converged:
            break
    if not np.isfinite(fisher).all():
        return None
    point = Linearised(band, delays, trend, counted, np.asarray(streams), np.moveaxis(np.asarray(slopes), 0, -1))
    fitted = None
    if terms:
        point, fitted = integrate_terms(point, terms)
        fisher = np.asarray(fisher_matrix(band, point.streams, np.moveaxis(point.slopes, -1, 0)))
    power = float(np.sum(np.abs(point.streams) ** 2) / (3 * np.sum(np.asarray(band.counts))))
    return DelayEstimate(
        point,
        float(laser_leftover(band, point.streams, delays)),
        np.linalg.pinv(fisher, hermitian=True),
        power,
        converged,
        measurement,
        fitted,
    )
