"""Pseudoranges reduced to the few thousand points that a smooth delay needs."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pci_jax.instrument.links import NOMINAL_DELAY

_POINTS, _LONGEST_BLOCK = 4096, 2048
# A block's mean is off by τ″ × span² / 24. With τ″ up to 1e-14 /s on LISA's orbits, that is 4e-12 s.
SPAN = 100.0


def thin_pseudoranges(
    read: Callable[[int, int], np.ndarray], size: int, dt: float, t0: float, warm_up: int = 0, period: float = 0.0
) -> dict[str, Any]:
    """Means of short, evenly spaced blocks and their mean time stamps, as keyword arguments of Measurement.

    `read` gives the (samples, 6) pseudoranges from start to stop. If they are known only modulo `period` seconds,
    they are unwrapped and put as close as they go to the nominal delay.
    """
    if size <= warm_up:
        return {}
    stride = math.ceil((size - warm_up) / _POINTS)
    length = min(stride, max(int(SPAN / dt), 2 if period else 1), _LONGEST_BLOCK)
    starts = np.arange(warm_up, size - length + 1, stride)
    # Many small reads cost more than one large one, unless they skip most of the record.
    group = max(1, 2**16 // stride) if stride < 4096 else 1
    blocks = np.empty((len(starts), length, 6))
    for first in range(0, len(starts), group):
        own = starts[first : first + group]
        rows = (own - own[0])[:, None] + np.arange(length)
        blocks[first : first + group] = read(int(own[0]), int(own[-1]) + length)[rows]

    # Zeros stand for missing values.
    finite = np.isfinite(blocks) & (blocks != 0)
    present = np.asarray(finite.any(axis=1))
    # The links of a block share one time stamp, so they must share their samples too.
    used = np.asarray((finite | ~present[:, None]).all(axis=2) & finite.any(axis=2))
    kept = used.any(axis=1)
    if not kept.any():
        return {}
    blocks, used, starts = blocks[kept], used[kept], starts[kept]
    blocks[~(finite[kept] & used[:, :, None])] = np.nan
    counts = used.sum(axis=1)
    times = t0 + dt * (starts + used @ np.arange(length) / counts)
    origins = blocks[np.arange(len(blocks)), used.argmax(axis=1)]
    offsets = blocks - origins[:, None]
    if period:
        offsets -= period * np.round(offsets / period)
    means = origins + np.nansum(offsets, axis=1) / counts[:, None]
    if period:
        last = length - 1 - used[:, ::-1].argmax(axis=1)
        rates = offsets[np.arange(len(blocks)), last] / (dt * np.maximum(last - used.argmax(axis=1), 1))[:, None]
        for link, rate in zip(means.T, rates.T, strict=True):
            if (known := ~np.isnan(link)).any():
                link[known] = _unwrap(times[known], link[known], rate[known], period)
    return {"pseudoranges": means, "pseudorange_times": times} | ({"pseudorange_period": period} if period else {})


def _unwrap(times: np.ndarray, values: np.ndarray, rates: np.ndarray, period: float) -> np.ndarray:
    # Drifting clocks move a pseudorange by several periods from one block to the next, so follow its rate.
    expected = np.diff(times) * (rates[1:] + rates[:-1]) / 2
    values = values + period * np.append(0, np.cumsum(np.round((expected - np.diff(values)) / period)))
    return values + period * np.round((NOMINAL_DELAY - values.mean()) / period)
