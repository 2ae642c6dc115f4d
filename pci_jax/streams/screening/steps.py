"""Outliers and steps in one link's pseudoranges, which should follow a smooth course."""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
from numpy.polynomial import Legendre, legendre

from pci_jax.instrument.links import NOMINAL_DELAY
from pci_jax.streams.holes import present_runs
from pci_jax.streams.screening.faults import spread

FEWEST_POINTS = 64
_SIGNIFICANT = 7.0
"""Standard deviations. Noise gets so far in one of 4e11 points."""
_SHORTEST = 16
"""Fewer points between two steps are outliers."""
_LEAST_NOISE = 5e-11
"""Seconds. It stands for the noise of pseudoranges that have none, so that steps under 0.1 m are let be."""
_LEAST_RATE = 3e-11
"""A change of rate below this may be the clocks' random walk."""
_MOST_STEPS, _MOST_TRIMS = 40, 8


class Step(NamedTuple):
    """Between two time stamps, a pseudorange gains `size` + `rate` × (t − `after`) seconds."""

    before: float
    after: float
    size: float
    rate: float


class Track(NamedTuple):
    """What became of one link's points. Each array has one entry for each of them."""

    stray: np.ndarray
    steps: list[Step]
    course: Legendre | None
    """Without the steps. None if there is no telling."""
    misfit: np.ndarray
    """What the course and the steps leave, s, or NaN."""
    noise: float

    def continued(self, stamps: np.ndarray, side: float) -> tuple[np.ndarray, np.ndarray]:
        """The pseudoranges and their rates at some stamps, had the steps before the time `side` been the only ones."""
        if self.course is None:
            return np.full(len(stamps), NOMINAL_DELAY), np.zeros(len(stamps))
        steps = [step for step in self.steps if step.before + step.after < 2 * side]
        values = self.course(stamps) + sum(step.size + step.rate * (stamps - step.after) for step in steps)
        return values, self.course.deriv()(stamps) + sum(step.rate for step in steps)


def stuck_points(ranges: np.ndarray) -> np.ndarray:
    """Where a value is repeated more often than rounding would repeat it."""
    stuck = np.zeros(len(ranges), bool)
    for start, stop in present_runs(np.diff(ranges) == 0):
        stuck[start : stop + 1] = stop - start >= _SHORTEST // 2
    return stuck


def follow(stamps: np.ndarray, ranges: np.ndarray, order: int) -> Track:
    """Screen one link's pseudoranges, whose course is a polynomial of up to that order. NaN is skipped."""
    given, misfit = np.isfinite(ranges), np.full(len(ranges), np.nan)
    if given.sum() < FEWEST_POINTS:
        return Track(np.zeros_like(given), [], None, misfit, 0.0)
    kept, order = np.flatnonzero(given), min(order, given.sum() // _SHORTEST)
    while len(kept) >= FEWEST_POINTS:
        breaks, noise = _breaks(stamps[kept], ranges[kept], order)
        lengths = np.diff([0, *breaks, len(kept)])
        if lengths.min() < _SHORTEST:
            kept = kept[np.repeat(lengths >= _SHORTEST, lengths)]
        elif (found := _steps(stamps[kept], ranges[kept], order, breaks, noise)) is None:
            break
        else:
            steps, course, misfit[kept] = found
            return Track(given & np.isnan(misfit), steps, course, misfit, noise)
    return Track(given, [], None, misfit, 0.0)


def _breaks(stamps: np.ndarray, ranges: np.ndarray, order: int) -> tuple[list[int], float]:
    """The points that lie far from where their predecessors and the usual rate put them, and a point's noise."""
    spans = np.diff(stamps)
    rates = np.diff(ranges) / spans
    design = np.diff(legendre.legvander(_positions(stamps), order)[:, 1:], axis=0) / spans[:, None]
    spacing, usual = np.minimum(spans, np.median(spans)), np.ones(len(rates), bool)
    for _ in range(_MOST_TRIMS):
        rates = rates - design @ np.linalg.lstsq(design[usual], rates[usual])[0]
        last, usual = usual, np.abs(rates) * spacing <= _SIGNIFICANT * max(spread(rates * spacing), _LEAST_NOISE)
        if np.array_equal(last, usual):
            break
    # A running median follows a change of rate, which no polynomial does.
    misses = (rates - scipy.ndimage.median_filter(rates, _SHORTEST + 1, mode="mirror")) * spacing
    noise = max(spread(np.diff(rates) * spacing[1:]) / np.sqrt(6), _LEAST_NOISE)
    limit = _SIGNIFICANT * max(np.sqrt(2) * noise, 1.2 * spread(misses))
    return (1 + np.flatnonzero(np.abs(misses) > limit)).tolist(), noise


def _steps(
    stamps: np.ndarray, ranges: np.ndarray, order: int, places: list[int], noise: float
) -> tuple[list[Step], Legendre, np.ndarray] | None:
    """The steps at some places and those that only longer means show, the course and the misfit. None if too many."""
    basis, duration = legendre.legvander(_positions(stamps), order), stamps[-1] - stamps[0]
    bends, centre = list(places), np.median(ranges)
    while len(places) <= _MOST_STEPS:
        shapes = [stamps >= stamps[k] for k in places] + [(stamps - stamps[k]).clip(0) / duration for k in bends]
        design = np.column_stack([basis, *shapes])
        fit = np.linalg.lstsq(design, ranges - centre)[0]
        series, sizes, rates = np.split(fit, [order + 1, order + 1 + len(places)])
        if (slight := np.abs(rates) < _LEAST_RATE * duration).any():
            bends = np.compress(~slight, bends).tolist()
            continue
        misfit = ranges - centre - design @ fit
        changes, errors, lengths = _local_changes(stamps, misfit, noise)
        # A polynomial that is fitted to the clocks' random walk gets steep at its ends.
        scores = np.abs(changes) / errors / np.sqrt(1 + 0.1 / (1 + 1e-9 - _positions(stamps) ** 2))[None]
        for own, length in zip(scores, lengths, strict=True):
            for k in places:
                own[max(k - length, 0) : k + length] = 0
        if scores.max() > _SIGNIFICANT:
            places = [*places, int(scores.max(axis=0).argmax())]
            continue
        # The clocks' random walk spoils a step's size from the whole record more than that from its neighbourhood.
        best, steps = errors.argmin(axis=0), []
        for k, size in sorted(zip(places, sizes, strict=True)):
            size += changes[best[k], k]
            if abs(size) > _SIGNIFICANT / 2 * errors[best[k], k]:
                rate = rates[bends.index(k)] / duration if k in bends else 0.0
                steps.append(Step(stamps[k - 1], stamps[k], size, rate))
        return steps, Legendre(series, stamps[[0, -1]]) + centre, misfit
    return None


def _local_changes(stamps: np.ndarray, misfit: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """The mean from each point on less that before it, and its error, as (lengths, points). Then those lengths."""
    size = len(stamps)
    lengths = [4**k for k in range(9) if 4**k <= size // 32]
    changes, errors = np.zeros((len(lengths), size)), np.full((len(lengths), size), np.inf)
    sums = np.cumsum(np.pad([misfit, stamps - stamps[0]], ((0, 0), (1, 0))), axis=1)
    for row, n in enumerate(lengths):
        change, span = (sums[:, 2 * n :] - 2 * sums[:, n:-n] + sums[:, : -2 * n]) / n
        # The random walk grows with the time between the two means, which a gap makes longer.
        error = max(spread(change), noise * np.sqrt(2 / n), _LEAST_NOISE) * np.maximum(span / np.median(span), 1)
        changes[row, n : size - n + 1], errors[row, n : size - n + 1] = change, error
    return changes, errors, lengths


def _positions(stamps: np.ndarray) -> np.ndarray:
    return 2 * (stamps - stamps[0]) / (stamps[-1] - stamps[0]) - 1
