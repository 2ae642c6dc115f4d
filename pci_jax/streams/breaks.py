"""Where the trends of total beatnotes break: at the turns of a frequency plan, and where the lasers are locked anew.

One polynomial cannot follow a turn or a jump of megahertz, and what it leaves is far louder than the laser noise. A
sharp turn is not band-limited either, so the samples around it disobey the model. Breaks show best in the links of locked
lasers, which hold the plan and no laser noise.
"""

import logging
import math
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.polynomial.legendre import legvander

from pci_jax.instrument.measurement import Measurement, trend_degree
from pci_jax.instrument.trends import remove_trends
from pci_jax.streams.holes import present_runs

_BLOCK, _FEWEST_SAMPLES = 100.0, 8
"""The search looks at means over so many seconds, and over so many samples at least."""
_ORDER = 8
"""Differences of this order hold nothing of a trend."""
_SPIKE, _BREAK = 10.0, 25.0
"""Thresholds: of a difference over its median, and of what a jump and a turn explain over the rms of what they leave."""
_LEAST = 1e-16
"""A smaller break, in fractional frequency, may be a glitch."""
_SIDE = 16
"""Blocks on each side of a gap that tell whether the trend breaks in it, unless the gap is long."""

_log = logging.getLogger(__name__)


def split_trends(measurement: Measurement) -> Measurement:
    """Total beatnotes with a gap at each break, and with a polynomial taken from each stretch between two breaks.

    A record without a break comes back as it is.
    """
    if not measurement.detrended:
        return measurement
    dt, first, size = measurement.dt, measurement.warm_up, len(measurement.links)
    length = max(math.ceil(_BLOCK / dt), _FEWEST_SAMPLES)
    count = (size - first) // length
    if count < 2 * _ORDER:
        return measurement
    tables = {name: table for name in ("links", "delayed") if (table := getattr(measurement, name)) is not None}
    means = np.hstack([table[first:][: count * length].reshape(count, length, 6).mean(1) for table in tables.values()])
    if not len(cuts := first + length * _broken_runs(means)):
        return measurement

    _log.info("the beatnotes' trends break at %d places", len(cuts))
    cuts[cuts == first + count * length] = size
    tables = {name: table.copy() for name, table in tables.items()}
    for table in tables.values():
        table[:first] = np.nan
        for start, stop in cuts:
            table[start:stop] = np.nan
    inner = cuts[(cuts[:, 0] > first) & (cuts[:, 1] < size)].mean(axis=1)
    measurement = replace(measurement, breaks=(*measurement.breaks, *(measurement.t0 + dt * inner).tolist()))
    for start, stop in pairwise(trend_bounds(measurement)):
        remove_trends([table[start:stop] for table in tables.values()], trend_degree(size * dt), 0)
    return replace(measurement, **tables)


def trend_bounds(measurement: Measurement) -> list[int]:
    """The first sample of each stretch that has polynomials of its own, and then the record's size."""
    size = len(measurement.links)
    samples = {round((time - measurement.t0) / measurement.dt) for time in measurement.breaks}
    return [0, *sorted(sample for sample in samples if 1 < sample < size - 1), size]


def _broken_runs(means: np.ndarray) -> np.ndarray:
    """(runs, 2): the runs of blocks in which the trends break."""
    suspect, known = _spikes(means), np.isfinite(means)
    gaps = 2 * known.sum(axis=1) <= known.any(axis=0).sum()
    runs = present_runs(suspect | gaps)
    spiked = np.array([suspect[start:stop].any() for start, stop in runs], bool)
    # Each test keeps clear of the other spikes, which may be breaks too.
    limits = np.concatenate([[0], runs[spiked].ravel(), [len(means)]])
    broken = []
    for (start, stop), spike in zip(runs.tolist(), spiked, strict=True):
        side = max(_SIDE, 4 * (stop - start))
        low = max(start - side, int(limits[limits < start].max(initial=0)))
        high = min(stop + side, limits[limits > stop].min(initial=len(means)))
        verdict = _breaks(means[low:high], start - low, stop - low)
        broken.append(spike if verdict is None else verdict)
    return runs[np.array(broken, bool)]


def _spikes(means: np.ndarray) -> np.ndarray:
    """Which blocks lie at something that is far sharper than the noise."""
    loud = np.zeros(len(means) - _ORDER, bool)
    for column in np.abs(np.diff(means, _ORDER, axis=0)).T:
        if len(known := column[np.isfinite(column)]):
            # Neighbouring differences are nearly the same, so the median of a few may be far too low.
            loud |= column > max(_SPIKE * (1 + (32 / len(known)) ** 2) * np.median(known), 10 * _LEAST)
    suspect = np.zeros(len(means), bool)
    for start, stop in present_runs(loud):
        # The cause lies in the blocks that all of these differences span.
        low, high = sorted((stop - 1, start + _ORDER))
        suspect[max(low - 1, 0) : high + 2] = True
    return suspect


def _breaks(means: np.ndarray, start: int, stop: int) -> bool | None:
    """Whether any series jumps or turns between two blocks. None if they have too few blocks on a side to tell."""
    blocks, verdict = np.arange(len(means)), None
    x, after = (2 * blocks - start - stop) / len(means), blocks >= stop
    smooth = legvander(np.linspace(-1, 1, len(means)), _ORDER - 1)
    design = np.column_stack([smooth, after, after * x])
    for column in means.T:
        rows = np.isfinite(column) & (after | (blocks < start))
        if min((rows & after).sum(), (rows & ~after).sum()) < 3 or (freedom := rows.sum() - design.shape[1]) < 6:
            continue
        whole, split = (
            column[rows] - part[rows] @ np.linalg.lstsq(part[rows], column[rows])[0] for part in (smooth, design)
        )
        if np.linalg.norm(whole - split) > max(_BREAK * np.linalg.norm(split) / freedom**0.5, _LEAST):
            return True
        verdict = False
    return verdict
