"""Streaming decimation that keeps aliases of the laser noise under the secondary noise."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

# Kaiser's formulas are optimistic at this depth, and all the aliases add up: this setting leaves under 1e-11.
_ATTENUATION_DB = 250.0


def lowpass_taps(factor: int, pass_band: float) -> np.ndarray:
    """A symmetric filter for decimation by `factor`, flat and free of aliases up to `pass_band` cycles per sample."""
    transition = 2 * np.pi * (1 / factor - 2 * pass_band)
    half = factor * math.ceil((_ATTENUATION_DB - 7.95) / (2.285 * transition) / (2 * factor))
    taps = np.sinc(np.arange(-half, half + 1) / factor) * np.kaiser(2 * half + 1, 0.1102 * (_ATTENUATION_DB - 8.7))
    return taps / taps.sum()


def decimate(chunks: Iterable[np.ndarray], taps: np.ndarray, factor: int) -> Iterator[np.ndarray]:
    """Filter (samples, series) chunks with `lowpass_taps`, and keep samples 0, factor, 2 × factor and so on.

    Every chunk but the last holds a multiple of `factor` samples. The record counts as zero before its start and as
    NaN after its end, and a NaN spoils every output whose filter reaches it.
    """
    phases = np.append(taps, np.zeros(factor - 1)).reshape(-1, factor)
    reach = len(phases) // 2

    def products(chunk: np.ndarray) -> np.ndarray:
        blocks = math.ceil(len(chunk) / factor)
        padded = np.full((chunk.shape[1], blocks * factor), np.nan)
        padded[:, : len(chunk)] = chunk.T
        return (phases @ padded.reshape(-1, factor).T).reshape(len(phases), -1, blocks)

    pending = None
    skip = reach
    for chunk in chunks:
        parts = products(chunk)
        blocks = parts.shape[-1]
        sums = np.zeros((chunk.shape[1], blocks + 2 * reach))
        if pending is not None:
            sums[:, : 2 * reach] = pending
        for offset, part in enumerate(parts[::-1]):
            sums[:, offset : offset + blocks] += part
        pending = sums[:, blocks:]
        yield sums[:, min(skip, blocks) : blocks].T
        skip = max(skip - blocks, 0)
    if pending is not None:
        yield np.full((reach - skip, len(pending)), np.nan)
