"""What ranging returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike
from numpy.polynomial import legendre

from pci_jax.instrument.measurement import Measurement
from pci_jax.streams.band import Band
from pci_jax.streams.linearised import DelayFactor, Linearised, projection_at
from pci_jax.streams.timing import Timing
from pci_jax.streams.unmeasured import PRIOR_SD
from pci_jax.terms.glitches import GlitchTerm
from pci_jax.terms.linear import TermFit

LASER_FREE = 10.0
"""Residual power over the nominal floor below which the laser noise counts as gone."""
_MEASURED = 0.005
"""Other pieces measure a delay if they bring its error below this share of the prior's, which their priors cannot."""


class Biases(NamedTuple):
    """The measured pseudoranges less the best delays, s."""

    values: np.ndarray
    sd: np.ndarray
    """The part of their error that is the pseudoranges' own noise."""


class OtherPieces(NamedTuple):
    """What the pieces of a long record that were not kept add to its diagnostics."""

    number: int = 0
    power: float = 0.0
    """Of their whitened streams."""
    bins: float = 0.0
    missing: float = 0.0
    """Samples that do not count, those outside all pieces included."""
    samples: int = 0


@dataclass(frozen=True, eq=False)
class DelayEstimate:
    """The best delays and their Fisher errors."""

    point: Linearised
    leftover: float
    """The share of the laser noise's power that is left."""
    covariance: np.ndarray
    """Of the flattened `coefficients`, s²."""
    converged: bool
    """Whether the fit of the delays and the edge terms settled."""
    record: Measurement
    """What the band was built from: on one clock, free of clock noise, and of a long record one piece."""
    terms: TermFit | None = None
    biases: Biases | None = None
    timing: Timing | None = None
    """The spacecraft's clocks, if they have their own."""
    light_course: np.ndarray | None = None
    """Legendre series of the delays on the common clock over the whole record, if that is more than `record`."""
    clock_step: tuple[Measurement, Measurement] | None = None
    """`record` before and after the clock noise was removed, with any glitches still in."""
    other_pieces: DelayFactor | None = None
    """What the other pieces of a long record say of the delays."""
    others: OtherPieces = OtherPieces()  # noqa: RUF009 (immutable)
    caveats: tuple[str, ...] = ()
    findings: Mapping[str, Any] = field(default_factory=dict)
    """Lists for summary.json, by key."""
    pulses: tuple[tuple[GlitchTerm, ...], ...] = ()
    """For each of the `findings`' glitches, a term for each pulse that was subtracted, the loudest first."""

    @property
    def delays(self) -> np.ndarray:
        """The six delays at the middle of the record, s. With real clocks they are pseudoranges, free of bias."""
        return self.point.delays[0]

    @property
    def errors(self) -> np.ndarray:
        """Standard deviations of `delays`, s."""
        return np.hypot(np.sqrt(np.diag(self.covariance)[:6]), 0.0 if self.timing is None else self.timing.walk_sd)

    @property
    def measured(self) -> np.ndarray:
        """Which of the six `delays` the data measure. With a link missing, the others have the errors of a prior."""
        return np.array([self.measures(row) for row in np.eye(6)])

    def measures(self, weights: np.ndarray) -> bool:
        """Whether the data measure the sum of the six `delays` with these weights."""
        if (unmeasured := self.band.unmeasured) is None:
            return True
        if np.abs(np.asarray(unmeasured.axes)[: unmeasured.count] @ weights).max() < 1e-9:
            return True
        return bool(self.others.number and weights @ self.covariance[:6, :6] @ weights < (_MEASURED * PRIOR_SD) ** 2)

    @property
    def coefficients(self) -> np.ndarray:
        """(order + 1, 6) seconds: `delays`, then the Legendre coefficients of the correction to their trend."""
        return self.point.delays

    @property
    def flexing(self) -> bool:
        """Whether the delays vary in time."""
        return self.point.trend is not None or self.timing is not None

    @property
    def band(self) -> Band:
        """The data as a pytree, whose `streams(coefficients)` is a pure JAX function."""
        return self.point.band

    @property
    def residual_to_floor(self) -> float:
        """Eigenstream power over what the nominal secondary noise predicts."""
        return self.over_floor(self.point.streams)

    @property
    def usable_share(self) -> float:
        """The share of the record that gaps and edges leave."""
        counted = self.point.counted
        return float((counted.sum() + self.others.samples - self.others.missing) / (len(counted) + self.others.samples))

    def over_floor(self, residual: np.ndarray) -> float:
        """`residual_to_floor`, had the band's streams been `residual`."""
        count = self.band.stream_count
        power = np.sum(np.abs(residual[:, :count]) ** 2, 1) @ self.point.excess * 3 / count
        return float((power + self.others.power) / (3 * (np.sum(np.asarray(self.band.counts)) + self.others.bins)))

    def course(self, fractions: np.ndarray) -> np.ndarray:
        """The delays, (times, 6) seconds, at fractions of the record from 0 to 1."""
        fractions = np.asarray(fractions, float)
        series = self.fitted_series() if self.light_course is None else self.light_course
        if self.timing is None:
            return np.asarray(legendre.legval(2 * fractions - 1, series)).T
        return self.timing.pseudoranges(fractions * self.timing.duration, series)

    def whitening(self, frequencies: ArrayLike, fraction: float = 0.5) -> np.ndarray:
        """(bins, 3, 6): the map from link data to the whitened streams of `band`, at a fraction of the record.

        It is that of the band's bins nearest to the `frequencies`, in Hz. A spectral matrix S of the links gives the
        streams the covariance `W @ S @ W.conj().mT`, which is the identity for the nominal noise.
        """
        own, point = np.asarray(self.band.frequencies), self.point
        order = np.argsort(own)
        index = order[np.searchsorted((own[order][1:] + own[order][:-1]) / 2, np.atleast_1d(np.asarray(frequencies)))]
        return projection_at(point, index, np.array([float(fraction)]))[0]

    def fitted_series(self) -> np.ndarray:
        """(terms, 6): the Legendre series of the delays on the common clock over `record`, s."""
        parts = [part for part in (self.coefficients, self.point.trend) if part is not None]
        series = np.zeros((max(map(len, parts)), 6))
        for part in parts:
            series[1 : len(part)] += part[1:]
        offsets = self.band.clock_offsets
        series[0] = self.delays - (0 if offsets is None else np.asarray(offsets)) - legendre.legval(0, series)
        return series

    @property
    def clock_errors(self) -> np.ndarray | None:
        """`Timing.errors`, of this fit's synchronisation or of an earlier one."""
        if self.timing is None:
            return None if self.record.ranged is None else self.record.ranged.clock_errors
        return self.timing.errors

    def timing_errors(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray | None:
        """Draws of TCB less the common clock, (*shape, 3): its offset at the first stamp, its rate and its drift."""
        errors = self.clock_errors
        return None if errors is None else rng.normal(size=(*shape, errors.shape[1])) @ errors.T
