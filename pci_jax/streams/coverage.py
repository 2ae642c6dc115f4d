"""Which links a record has, and when."""

import numpy as np
import scipy.ndimage

from pci_jax.instrument.links import ALL_LINKS, LinkSet
from pci_jax.instrument.measurement import Measurement

_MOST_SETS = 7
"""All six links, and each five. Every set costs as much time as a whole record."""
LEAST_SHARE, _LEAST_HOLES = 2e-3, 12
"""A further set must add one stream for this share of the record, or for as long as so many holes last."""
_BITS = 1 << np.arange(6, dtype=np.uint8)
_STREAMS = np.array([max(code.bit_count() - 3, 0) for code in range(64)])
"""How many streams are free of the lasers, by the bits of the links that are there."""


def present_samples(measurement: Measurement, links: LinkSet | None = None) -> np.ndarray:
    """Which samples lie past the warm-up and hold all of `links`, or by default enough links to cancel the lasers."""
    codes = _codes(measurement)
    if links is None:
        return np.asarray((_STREAMS > 0)[codes])
    wanted = _BITS[list(links)].sum(dtype=np.uint8)
    return np.asarray(codes & wanted == wanted)


def longest_stretch(measurement: Measurement, most: int) -> slice:
    """Up to `most` samples from the middle of the run, with one set of links throughout, that has the most streams."""
    codes, starts, lengths = _runs(_codes(measurement))
    worth = _STREAMS[codes] * np.minimum(lengths, most)
    best = np.lexsort((-starts, lengths, worth))[-1]
    start = int(starts[best] + max(lengths[best] - most, 0) // 2)
    return slice(start, start + min(int(lengths[best]), most))


def usual_link_sets(measurement: Measurement) -> list[LinkSet]:
    """The sets of links that the record has for over a twentieth of its usable samples, the most common first."""
    codes, _, lengths = _runs(_codes(measurement))
    totals = np.bincount(codes, lengths, 64) * (_STREAMS > 0)
    order = np.argsort(-totals).tolist()
    return [_links(code) for code in order if totals[code] > 0.05 * totals.sum() or code == order[0]]


def choose_link_sets(measurement: Measurement, hole: int) -> tuple[list[LinkSet], np.ndarray | None]:
    """The sets of links that are worth fitting, and which of them serves each sample if there are several.

    `hole` is the number of samples that an edge spoils. A set serves no sample that is near one of its own gaps, so the
    links that go on through that gap lose nothing to it.
    """
    there = _codes(measurement)
    if not ((there > 0) & (there < _BITS.sum())).any():
        return [ALL_LINKS], None
    sound = [scipy.ndimage.minimum_filter1d(there & bit, 3 * hole | 1, mode="constant") for bit in _BITS]
    codes, starts, lengths = _runs(np.bitwise_or.reduce(sound))
    # Clocks and delays shift the edges of a common gap from link to link, which is no reason for a set.
    totals = np.bincount(codes, lengths * (lengths > hole), 64)
    serves = _STREAMS[:, None] * (np.arange(64)[:, None] & ~np.arange(64) == 0)
    chosen: list[int] = []
    served = np.zeros(64, int)
    while len(chosen) < _MOST_SETS:
        gains = np.maximum(serves - served, 0) @ totals
        if gains.max() < min(LEAST_SHARE * len(there), _LEAST_HOLES * hole):
            break
        chosen.append(int(gains.argmax()))
        served = np.maximum(served, serves[chosen[-1]])
    kept = served[codes] > 0
    if not kept.any():
        return usual_link_sets(measurement)[:1], None
    needed, owners = np.unique(serves[chosen].argmax(axis=0)[codes[kept]], return_inverse=True)
    sets = [_links(chosen[k]) for k in needed]
    if len(sets) == 1:
        return sets, None
    # What lies between two served runs is shared between them, since a gap's edges count too.
    middles = (starts[kept][1:] + (starts + lengths)[kept][:-1]) // 2
    return sets, np.repeat(owners.astype(np.int8), np.diff(middles, prepend=0, append=len(there)))


def _codes(measurement: Measurement) -> np.ndarray:
    """For each sample, the bits of the links that are there."""
    codes = np.full(len(measurement.links), _BITS.sum(), np.uint8)
    for table in (measurement.links, measurement.delayed):
        if table is not None:
            # A product finds the few rows with a NaN several times faster than a test of every value.
            rows = np.flatnonzero(np.isnan(table @ np.ones(6)))
            codes[rows] &= np.isfinite(table[rows]) @ _BITS
    codes[: measurement.warm_up] = 0
    return codes


def _runs(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The code, the first sample and the length of each run of samples that have the same links."""
    starts = np.append(0, np.flatnonzero(codes[1:] != codes[:-1]) + 1)
    return codes[starts], starts, np.diff(starts, append=len(codes))


def _links(code: int) -> LinkSet:
    return tuple(np.flatnonzero(code & _BITS).tolist())
