"""A few vectors that hold every merger near a reference: for each harmonic, splines times its phase, cut to the record."""

from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg
from jaxtyping import Complex, Float, Int

from pci_jax.blocks.mergers.heterodyne import NODES, b_splines, spread_nodes
from pci_jax.blocks.mergers.signal import HarmonicBand, Tracks, ramp
from pci_jax.errors import InputError
from pci_jax.streams.linearised import counted_share

_WEAKER_NODES = 20
_NEGLIGIBLE = 1e-8
"""The share of a harmonic's SNR² that may lie beyond its nodes, on each side."""
_ZONES = 6
"""A cut in time reaches so many times √(df/dt) in frequency."""
_RANK = 1e-11


class HarmonicBasis(NamedTuple):
    """A `Basis`. Where two harmonics share a phase, or the record lacks a part, some of its vectors are zero."""

    nodes: tuple[Int[np.ndarray, " own"], ...]
    """Bins, for each harmonic."""
    vectors: Complex[np.ndarray, "nodes bins"]
    orthonormaliser: Complex[np.ndarray, "nodes nodes"]
    root: Complex[np.ndarray, "nodes nodes"]
    """From values at the nodes, over the carriers, to coordinates."""

    @classmethod
    def along(cls, band: HarmonicBand, tracks: Tracks) -> "HarmonicBasis":
        """Around the merger that has these tracks."""
        frequencies, bins = band.frequencies, len(band.frequencies)
        if bins < 2 * NODES:
            raise InputError(
                f"the band {frequencies[0]:g}–{frequencies[-1]:g} Hz holds {bins} bins, but a merger needs {2 * NODES}; "
                "widen the band"
            )
        gate, nodes, vectors, inverses = counted_share(band.point.counted, bins).astype(np.float64), [], [], []
        halves = np.exp(-1j * np.pi * np.arange(bins) / bins)
        for k, (carrier, times) in enumerate(zip(tracks.carriers(frequencies), tracks.times, strict=True)):
            own, taper = _placed(band, (tracks.amplitudes[k] * band.gain) ** 2, times, _WEAKER_NODES if k else NODES)
            splines = b_splines(own, bins)
            shapes, weights = splines.T.toarray(), taper * band.fading(times)
            # Bins alone cannot tell a time from one that lies a record's length away. The frequencies between them can.
            phases = tracks.phases[k] - 2 * np.pi * frequencies * tracks.delays[k]
            between = np.exp(
                1j * (phases - np.pi * (0.75 * times + 0.25 * np.append(times[1:], times[-1])) / band.merger.duration)
            )
            shifted = shapes * weights[None]
            shifted[:, :-1] = (shifted[:, :-1] + shifted[:, 1:]) / 2
            series = scipy.fft.ifft(shapes * (weights * carrier)[None], workers=-1)
            series += scipy.fft.ifft(shifted * between[None], workers=-1) * halves.conj()[None]
            vectors.append(scipy.fft.fft(series * gate[None] / 2, workers=-1, overwrite_x=True))
            nodes.append(own)
            inverses.append(np.linalg.inv(splines[own].toarray()))
        stacked = np.concatenate(vectors)
        values, axes = np.linalg.eigh(scipy.linalg.blas.zherk(1, stacked.T, trans=2), "U")
        kept, roots = values > _RANK * values[-1], np.sqrt(np.abs(values)) + 1e-300
        root = (axes * (kept * roots)[None]).conj().T @ scipy.linalg.block_diag(*inverses)
        return cls(tuple(nodes), stacked, axes * (kept / roots)[None], root)

    @property
    def span(self) -> Complex[np.ndarray, "bins nodes"]:
        """The orthonormal vectors on every bin."""
        return self.vectors.T @ self.orthonormaliser

    def coordinates(self, streams: Complex[np.ndarray, "bins columns"]) -> Complex[np.ndarray, "nodes columns"]:
        """Of the nearest signal that the basis holds."""
        return (self.orthonormaliser.T @ (self.vectors @ streams.conj())).conj()

    def streams(self, coordinates: Complex[np.ndarray, "nodes columns"]) -> Complex[np.ndarray, "bins columns"]:
        """That signal on every bin."""
        return self.vectors.T @ (self.orthonormaliser @ coordinates)


def _placed(
    band: HarmonicBand, power: np.ndarray, times: np.ndarray, count: int
) -> tuple[Int[np.ndarray, " nodes"], Float[np.ndarray, " bins"]]:
    """A harmonic's nodes, and weights that fade towards the outer ones where the record cuts it."""
    duration, bins = band.merger.duration, np.arange(len(times))
    times = np.maximum.accumulate(times)
    ends = np.searchsorted(times, [0, duration]).clip(0, len(bins) - 1)
    zones = _ZONES * np.sqrt(duration / np.maximum(np.gradient(times)[ends], 1e-9))
    outer = ends + [-1, 1] * zones
    taper = ramp(1.5 * (bins - outer[0]) / zones[0]) * ramp(1.5 * (outer[1] - bins) / zones[1])
    # What comes after the record's end counts no more than its last moments.
    power = np.where(bins > ends[1], np.minimum(power, power[ends[1]]), power) * taper + 1e-300
    first, last = np.searchsorted(np.cumsum(power) / power.sum(), [_NEGLIGIBLE, 1 - _NEGLIGIBLE])
    first = min(first, max(last - 2 * count, 0))
    lowest = round(band.frequencies[0] * duration)
    return spread_nodes(power, first, max(last, first + 2 * count - 1), lowest, count), taper
