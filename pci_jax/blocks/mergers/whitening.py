"""The noise as the search for mergers meets it. Its estimates are robust in time, so they include binaries but no merger."""

import numpy as np
import scipy  # Its subpackages load on first use.
from jaxtyping import Complex, Float

from pci_jax.blocks.mergers.band import ChirpBand
from pci_jax.noise.colour import frequency_groups
from pci_jax.streams.linearised import counted_share

_FEWEST_BINS = 400
FINE = 64
"""Bins in a group that follow the foreground even in one day, where a slow inspiral may lie wholly under it."""
_LOUD = 6.0
"""Times the median power, above which a sample holds a transient."""
_SLIGHT, _MOST = 0.2, 0.96
"""The degree of polarisation that is left alone, and the largest that is taken out."""
Hands = Complex[np.ndarray, "2 bins"]


def noise_levels(band: ChirpBand, data: Hands, fewest: int = _FEWEST_BINS) -> Float[np.ndarray, " bins"]:
    """The power of two streams at each bin, over the nominal, from groups of at least so many bins."""
    knots, groups = _groups(band, data, fewest)
    medians = [np.median(np.sum(np.abs(own) ** 2, 0)) for own in groups]
    return np.exp(np.interp(band.frequencies, knots, np.log(medians / scipy.special.gammaincinv(2, 0.5) + 1e-300)))


def whitened(band: ChirpBand, streams: np.ndarray) -> tuple[Hands, np.ndarray]:
    """The data and the gain that a `scan` takes, under the streams' own noise."""
    data, gain = _unpolarised(band, band.hands(streams))
    roots = np.sqrt(noise_levels(band, data))
    return data / roots[None], gain / roots


def levelled(band: ChirpBand, streams: np.ndarray, levels: np.ndarray) -> tuple[Hands, np.ndarray]:
    """The same under some `noise_levels`, which both hands share."""
    return band.hands(streams) / np.sqrt(levels)[None], band.gain / np.sqrt(levels)


def _unpolarised(band: ChirpBand, data: Hands) -> tuple[Hands, np.ndarray]:
    """Mixed so that both hands have equal and independent noise.

    Unequal links make one polarisation far louder than the other. A filter's power would then have the tails of one stream,
    and noise would pass the threshold.
    """
    (knots, groups), stokes = _groups(band, data, _FEWEST_BINS), []
    for own in groups:
        power = np.sum(np.abs(own) ** 2, 0)
        own = own[:, power <= _LOUD * np.median(power)]
        (first, cross), (_, second) = own @ own.conj().T
        found = np.array([first - second, 2 * cross]) / (first + second + 1e-300)
        degree = np.linalg.norm(found) + 1e-300
        stokes.append(found / degree * np.clip((degree - _SLIGHT) / (1 - _SLIGHT), 0, _MOST))
    excess, cross = (np.interp(band.frequencies, knots, each) for each in np.transpose(stokes))
    # For P = [[excess, cross], [cross*, −excess]], the inverse root of 1 + P is in proportion to 1 − P / scale.
    squared = np.abs(excess) ** 2 + np.abs(cross) ** 2
    scale = 1 + np.sqrt(1 - squared)
    mixed = np.stack([excess * data[0] + cross * data[1], cross.conj() * data[0] - excess * data[1]])
    return data - mixed / scale[None], band.gain * np.sqrt(1 + squared / scale**2)


def _groups(band: ChirpBand, data: Hands, fewest: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """The mean frequency of each group of bins, and its series at the times that mostly have data."""
    edges, groups = frequency_groups(band.frequencies, fewest), []
    for group in np.split(data, edges[1:-1], 1):
        shares = counted_share(band.point.counted, group.shape[1])
        groups.append(scipy.fft.ifft(group, norm="ortho")[:, shares > shares.max() / 2])
    return np.add.reduceat(band.frequencies, edges[:-1]) / np.diff(edges), groups
