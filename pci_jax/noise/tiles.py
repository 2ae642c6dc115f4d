"""The noise's covariance in time and frequency, from streams that also hold signals and glitches.

Each narrow channel of bins goes to time by an inverse FFT, which gives tiles. Noise that swells raises all channels for
many cells of time. A binary fills few bins, a chirp few of each cell's tiles, and a glitch few cells, so those are left out.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage
from jaxtyping import ArrayLike, Complex, Float
from scipy.special import gammainccinv, gammaincinv

from pci_jax.streams.band import Band
from pci_jax.streams.edges import TaperedEdges
from pci_jax.streams.linearised import Linearised, counted_share

_FEWEST_BINS, _MOST_CELLS = 128, 1024
_MOST_GROUPS = 16
_SPREAD, _REACH = 0.4, 2
"""A channel's Gaussian window, and where it is cut, in channels. A tile then has the same width in cells."""
_OVERLAP = 1.2
"""By how much that raises the variance of a sum over tiles."""
_LINE = 1e-7
"""The chance that noise passes for a line."""
_OUTLIER = 5.0
"""A tile's power over its cell's mean."""
LASTING = 4
"""Cells. A shorter excess is a transient."""


class Group(NamedTuple):
    """About half an octave, in equal cells of time. The first cell is centred on the record's start, and is empty."""

    frequency: float
    scatter: Complex[np.ndarray, "cells streams streams"]
    """Σ e e† of the tiles that hold noise alone."""
    counts: Float[np.ndarray, " cells"]
    """How many independent tiles that is worth."""


def noise_groups(point: Linearised, levelled: bool) -> list[Group]:
    """Those of a band's streams as they are, or else as they were before their levelling."""
    band = point.band
    if isinstance(band.edges, TaperedEdges):
        # Its window would pass for a change of the noise.
        return []
    bins, frequencies = np.asarray(band.bins), np.asarray(band.frequencies)
    step = float(np.ptp(frequencies) / np.ptp(bins))
    streams = _consecutive(band, point.streams)
    power = np.sum(streams.real**2 + streams.imag**2, 1)
    kept = quiet_bins(streams)
    groups = []
    for first, stop in _group_bounds(frequencies.min() / step, len(streams)):
        part, noise = slice(first, stop), power[first:stop][kept[first:stop]]
        # Each gap scatters a part of a loud line into all channels, and that follows the line's own course.
        if len(noise) < _FEWEST_BINS or (power[part].sum() - noise.sum()) * (1 - point.counted.mean()) > noise.sum():
            continue
        share, found = len(noise) / np.count_nonzero(power[part]), _group(point, streams, kept, part, step, levelled)
        # In the same way, each line that was cut out makes a loud transient ring. The line may be that transient itself.
        if found is not None and found[1] * (1 - share) > 1:
            found = _group(point, streams, power > 0, part, step, levelled)
            if found is not None and np.trace(found[0].scatter.sum(0)).real > 2 * noise.mean() * found[0].counts.sum():
                continue
        groups += [found[0]] if found else []
    return groups


def _consecutive(band: Band, streams: ArrayLike) -> np.ndarray:
    """The streams that hold data, on all bins from the band's lowest to its highest."""
    bins = np.asarray(band.bins)
    spread = np.zeros((np.ptp(bins) + 1, band.stream_count), complex)
    spread[bins - bins.min()] = np.asarray(streams)[:, : band.stream_count]
    return spread


def _group(
    point: Linearised, streams: np.ndarray, kept: np.ndarray, part: slice, step: float, levelled: bool
) -> tuple[Group, float] | None:
    """Of the bins in a part that are `kept`, and the excess power of its loudest cell. None if it has too few tiles."""
    centres, tiles = _tiles(streams, kept, part.start, part.stop)
    cells, middles = tiles.shape[1], np.asarray(point.band.frequencies).min() + step * centres
    fractions, shares = np.arange(cells) / cells, _tile_shares(point.counted, cells)
    if point.course is not None and levelled:
        shares *= ~point.course.in_transit(fractions, 0.5 / cells)
    elif point.course is not None:
        weights = point.course.at(fractions, middles)[..., : streams.shape[1], : streams.shape[1]]
        # The padding was added after the levelling.
        padding = 0 * tiles
        if point.band.padding is not None:
            padding = _tiles(_consecutive(point.band, point.band.padding), kept, part.start, part.stop)[1]
        tiles = np.linalg.solve(weights.swapaxes(0, 1), (tiles - padding)[..., None])[..., 0] + padding
    if np.count_nonzero(shares) < 2 * LASTING or len(tiles) < 4:
        return None
    scatter, counts, transient = _robust_scatter(tiles, shares)
    return Group(
        float(np.exp(np.log(middles).mean())), scatter * kept[part].mean(), counts * kept[part].mean()
    ), transient


def quiet_bins(streams: Complex[np.ndarray, "bins streams"]) -> np.ndarray:
    """Which of some consecutive bins hold noise, and no line."""
    present, count = streams.any(1), streams.shape[1]
    power, rows = np.zeros(len(streams)), np.flatnonzero(present)
    for block in np.array_split(rows, max(len(rows) // 4096, 1)):
        own = _white_power(streams[block])
        # A low quantile still finds the noise among many lines.
        parts = np.array_split(own, max(len(own) // 128, 1))
        levels = [np.partition(part, len(part) // 6)[len(part) // 6] for part in parts]
        power[block] = own * gammaincinv(count, 1 / 6) / np.repeat(levels, [len(part) for part in parts])
    return np.asarray(present & ~scipy.ndimage.binary_dilation(power > gammainccinv(count, _LINE), iterations=2))


def _group_bounds(lowest: float, count: int) -> Iterator[tuple[int, int]]:
    """For `count` bins from the bin number `lowest` on."""
    halves = int(np.clip(2 * np.log2(1 + count / lowest), 1, 2 * _MOST_GROUPS))
    bounds = [count]
    for edge in np.geomspace(lowest + count, lowest, halves + 1)[1:-1] - lowest:
        if min(edge, bounds[-1] - edge) >= 4 * _FEWEST_BINS and len(bounds) < _MOST_GROUPS:
            bounds.append(round(edge))
    return pairwise([0, *bounds[::-1]])


def _tiles(streams: np.ndarray, kept: np.ndarray, first: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    """The channels' middle bins, and their (channels, cells, streams) tiles, which have the power of a bin."""
    channels = np.clip((stop - first) ** 0.5 / 2, 8, 32)
    cells = min(scipy.fft.prev_fast_len(int((stop - first) / channels)), _MOST_CELLS)
    centres = first + cells * np.arange((stop - first) // cells) + cells // 2
    offsets = np.arange(-_REACH * cells, _REACH * cells)
    bins = centres[:, None] + offsets
    inside = (bins >= 0) & (bins < len(kept)) & kept.take(bins, mode="clip")
    windows = np.exp(-((offsets / (_SPREAD * cells)) ** 2) / 2) * inside
    norms = np.linalg.norm(windows, axis=1)
    folded = (
        (streams.take(bins, 0, mode="clip") * windows[..., None]).reshape(len(centres), 2 * _REACH, cells, -1).sum(1)
    )
    used = norms**2 > cells * _SPREAD / 2
    return centres[used], scipy.fft.ifft(folded[used], axis=1, norm="forward") / norms[used, None, None]


def _tile_shares(counted: np.ndarray, cells: int) -> np.ndarray:
    """What gaps leave of each cell's power, or 0 if that is little. A loud line's tails meet in the first cell."""
    fine = 8
    smooth = scipy.ndimage.gaussian_filter1d(counted_share(counted, fine * cells), fine * _SPREAD / 2**0.5, mode="wrap")
    shares = (smooth + np.roll(smooth, 1))[::fine] / 2
    shares[0] = 0
    return np.where(shares > 0.6 * shares.max(), shares, 0)


def _robust_scatter(tiles: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """A `Group`'s scatter and counts, and the loudest cell's power over the noise's there."""
    live, count = np.flatnonzero(shares), tiles.shape[-1]
    tiles = tiles[:, live] / np.sqrt(shares[live, None])
    power = _white_power(tiles)
    # A channel that stands out holds a line that was too faint or too wide to be cut out.
    levels = np.median(power, 1)
    quiet = levels < 2 * np.median(levels)
    scales = levels[quiet] / np.median(levels[quiet])
    tiles, power = tiles[quiet] / np.sqrt(scales)[:, None, None], power[quiet] / scales[:, None]

    typical = np.median(power, 0)
    lasting = scipy.ndimage.median_filter(typical, 2 * LASTING - 1, mode="mirror")
    excess = typical / lasting
    transient = (excess > max(1 + 7 / np.sqrt(count * len(power)), 1.5)) | scipy.ndimage.binary_dilation(excess > 5)
    outliers = power > _OUTLIER * 3 / gammaincinv(count, 0.5) * np.maximum(lasting, typical)
    used = ~(outliers | scipy.ndimage.binary_dilation(power > 50 * lasting, np.ones((3, 1))) | transient)

    scatter, counts = np.zeros((len(shares), count, count), complex), np.zeros(len(shares))
    weighted = (tiles * used[..., None]).swapaxes(0, 1)
    scatter[live], counts[live] = weighted.mT @ weighted.conj(), used.sum(0)
    return (
        scatter * shares[:, None, None] / _OVERLAP,
        counts * shares / _OVERLAP,
        float(np.max(power.mean(0) / lasting) - 1),
    )


def _white_power(tiles: np.ndarray) -> np.ndarray:
    """Each tile's power under a covariance in which no tile weighs more than another, after Tyler."""
    flat = tiles.reshape(-1, tiles.shape[-1])
    some, whitener = flat[:: 1 + len(flat) // 1000], np.eye(flat.shape[1], dtype=complex)
    for _ in range(4):
        units = some @ whitener.T
        units /= np.linalg.norm(units, axis=1, keepdims=True)
        whitener = np.linalg.solve(np.linalg.cholesky(units.T @ units.conj() + 1e-6 * np.eye(len(whitener))), whitener)
    white = tiles @ whitener.T
    return np.asarray(np.sum(white.real**2 + white.imag**2, -1))
