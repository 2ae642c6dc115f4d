"""Signs that a merger's best fit is not the signal."""

from typing import NamedTuple

import numpy as np
import scipy  # Its subpackages load on first use, and a fit without a merger needs few of these.
from jaxtyping import Complex

from pci_jax.glitches.survey import can_locate
from pci_jax.glitches.whitening import whiten
from pci_jax.ranging.result import DelayEstimate
from pci_jax.streams.holes import present_runs

UNLIKELY = 1e-6
NEAR = 1800.0
"""Seconds within which two transients are one event."""
GLITCHES_UNSETTLED: tuple[str, ...] = (
    "The merger's fit and the glitches' did not settle, so each may hold a part of the other.",
)
STUCK = (
    "NOT CONVERGED: a chain has hardly moved, so more draws are unlikely to help. It has found a place that the search "
    "for the modes missed, as happens when the waveform does not match the signal."
)
_PARTS, _SMOOTHING = 16, 65
_CROSSINGS = 0.01
"""The least share of its steps in which a chain must move by a third of the posterior's width."""


class Outage(NamedTuple):
    """A stretch without data, in seconds since the record's first sample."""

    start: float
    stop: float

    def __str__(self) -> str:
        if np.isfinite(self.stop - self.start):
            return f"the gap from {self.start:.0f} to {self.stop:.0f} s"
        return "the record's end" if np.isfinite(self.start) else "the record's start"

    def distance(self, elapsed: float) -> float:
        """0 inside."""
        return max(self.start - elapsed, elapsed - self.stop, 0.0)


def outages(counted: np.ndarray, duration: float) -> list[Outage]:
    """The gaps, and the times before and after the record."""
    edges = present_runs(counted).ravel() * duration / len(counted)
    return [Outage(*pair) for pair in np.concatenate([[-np.inf], edges, [np.inf]]).reshape(-1, 2)]


def misfit(signal: Complex[np.ndarray, "bins 3"], rest: Complex[np.ndarray, "bins 3"]) -> float:
    """The chance that noise differs as much from a signal, part by part of its SNR² (Allen's χ² test).

    The noise's level comes from the nearby bins of the `rest`, so a coloured noise passes.
    """
    power, overlaps = np.sum(np.abs(signal) ** 2, 1), np.sum(signal.conj() * rest, 1)
    level = scipy.ndimage.convolve1d(np.abs(overlaps) ** 2 / (power + 1e-300), np.full(_SMOOTHING, 1 / _SMOOTHING))
    parts = np.minimum(_PARTS * (np.cumsum(power) - power) // power.sum(), _PARTS - 1).astype(int)
    real, imaginary, variances = (np.bincount(parts, each) for each in (overlaps.real, overlaps.imag, power * level))
    some = variances > 0
    return float(scipy.stats.chi2.sf(2 * np.sum((real**2 + imaginary**2)[some] / variances[some]), 2 * some.sum()))


def loudest_near(estimate: DelayEstimate, time: float) -> float:
    """The SNR of the glitch search's best template for what it has left in at about that time, or 0."""
    transients = estimate.findings.get("other_transients", ())
    return max((other["snr"] for other in transients if abs(other["time"] - time) < NEAR), default=0.0)


def outdoes_glitch(estimate: DelayEstimate, time: float, streams: np.ndarray, signal: np.ndarray) -> bool:
    """Whether a signal takes more out of some streams around a time than a glitch would.

    Both are measured under the glitch search's noise, which leaves out the binaries' lines and so is lower than a merger's.
    """
    if not can_locate(estimate.point):
        return False
    record, powers = estimate.record, []
    for own in (streams, streams - signal):
        white = whiten(estimate.point._replace(streams=own), record.detrended)
        times = record.t0 - record.time_lag + white.response.step * np.arange(white.series.shape[1])
        powers.append(np.sum(white.series[:, np.abs(times - time) < 2 * NEAR] ** 2))
    return bool(powers[0] - powers[1] > loudest_near(estimate, time) ** 2)


def left_transient(estimate: DelayEstimate, time: float) -> tuple[str, ...]:
    """A caveat if the glitch search saw something at the time of a merger that was taken out."""
    left = loudest_near(estimate, time)
    return (
        f"The merger leaves a transient of SNR {left:.0f} near it, so its fit may be biased. That is a glitch of "
        "unusual shape, or a part of the wave that the waveform lacks.",
    ) * bool(left)


def is_stuck(draws: np.ndarray) -> bool:
    """Whether one of the chains of a parameter has hardly moved."""
    return bool(np.mean(np.diff(draws) ** 2 > 0.1 * draws.var(), 1).min() < _CROSSINGS)
