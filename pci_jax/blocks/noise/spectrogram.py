"""The streams' power in time and frequency, over that of the fitted noise. Unlike the fit, it leaves nothing out."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.fft
from jaxtyping import Complex, Float

from pci_jax.blocks.noise.block import NoiseSum
from pci_jax.blocks.noise.laplace import covariance_at
from pci_jax.blocks.noise.likelihood import matrices_of
from pci_jax.blocks.parts import Group
from pci_jax.streams.linearised import counted_share

_TIMES, _BINS_PER_TILE, _CELLS = 96, 12, 4


class Tiles(NamedTuple):
    """Of a record, or of one of its pieces."""

    times: Float[np.ndarray, " times"]
    covariances: Complex[np.ndarray, "times bands 3 3"]
    """NaN in a gap."""

    @classmethod
    def of(
        cls,
        streams: np.ndarray,
        frequencies: np.ndarray,
        counted: np.ndarray,
        span: np.ndarray,
        edges: np.ndarray,
        share: float,
    ) -> "Tiles":
        """From a piece that lasts between two time stamps, and is that `share` of the record."""
        count = max(round(_TIMES * share), 1)
        covariances = np.full((count, len(edges[::_CELLS]), 3, 3), np.nan, complex)
        for band, (first, stop) in enumerate(pairwise(np.searchsorted(frequencies, [*edges[::_CELLS], edges[-1]]))):
            if stop > first:
                cells = int(np.clip((stop - first) // _BINS_PER_TILE, 1, count))
                series = scipy.fft.ifft(streams[first:stop], axis=0, norm="ortho")
                means = np.array([part.T @ part.conj() / len(part) for part in np.array_split(series, cells)])
                shares = counted_share(counted, cells)
                means /= np.where(shares > 0.5, shares, np.inf)[:, None, None]
                covariances[:, band] = np.where(shares[:, None, None] > 0.5, means, np.nan)[
                    np.arange(count) * cells // count
                ]
        return cls(span[0] + (np.arange(count) + 0.5) / count * (span[1] - span[0]), covariances)


def spectrogram(found: NoiseSum, pieces: Sequence[Tiles]) -> Group:
    """The ratio is to the mean noise of the epoch that the summary reports, so other epochs and the seasons stand out."""
    likelihood, pieces = found.likelihood, sorted(pieces, key=lambda piece: piece.times[0])
    weights = np.asarray(likelihood.counts) * (found.seasons.epochs == 0)[:, None] + 1e-9
    starts = np.arange(0, weights.shape[1], _CELLS)
    totals = np.add.reduceat(weights.sum(0), starts)
    model = matrices_of(covariance_at(likelihood, found.best.vector)) * weights[..., None, None]
    precisions = np.linalg.inv(np.add.reduceat(model.sum(0), starts) / totals[:, None, None])
    covariances = np.concatenate([piece.covariances for piece in pieces])[:, : len(starts)]
    streams = max(len(cell.links) for cell in found.cells) - 3
    ratios = np.einsum("fsu,tfus->tf", precisions, covariances).real / streams
    frequencies = np.add.reduceat(weights.sum(0) * np.asarray(likelihood.frequencies), starts) / totals
    coordinates = {"time": np.concatenate([piece.times for piece in pieces]), "frequency": frequencies}
    return Group({"over_fit": (("time", "frequency"), ratios, {})}, coordinates, {})
