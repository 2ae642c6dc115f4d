"""A fit's streams in the time domain, whitened by a noise estimate that transients do not spoil."""

from typing import NamedTuple

import numpy as np
import scipy.fft
from jaxtyping import Complex, Float
from scipy.special import gammainc, gammaincinv

from pci_jax.instrument.links import REVERSE
from pci_jax.streams.inpainter import Weights
from pci_jax.streams.levelling import NoiseCourse
from pci_jax.streams.linearised import Linearised, counted_share
from pci_jax.streams.links import InpaintedLinks
from pci_jax.terms.glitches import CHANNELS, TEST_MASS

LOWEST = 1e-3
"""Hz. Test-mass noise leaves a short kick little SNR below this, and a lower band needs longer windows."""
_WIDEST, _FEWEST_PERIODS = 1000, 100
"""A kick that lasts ten minutes has its SNR lower down, where it could pass for a heavy merger. So the search follows a fit's
band that far, up to this ratio of its edges, if the record holds so many periods."""
_WINDOW = 7
"""Periods of the lowest frequency in which a whitened pulse dies away."""
_LINE = 10.0
"""Power of a bin, over the median of its neighbours, from which it is left out as a binary's."""
_QUIETEST = 0.01
"""Of the nominal noise power. Below this the streams show the fit's own tolerances, which are no glitches."""
_FEWEST_BINS, _HIGHEST_LEVEL = 6, 10.0
"""Of the lowest octaves. A higher level is a loud kick, which rings through all the few samples that they have."""
_KEPT = 0.99
"""The share of Gaussian noise's samples that count in its estimate."""

State = tuple[int, tuple[float, ...]]


class StreamResponse(NamedTuple):
    """What the whitened streams make of a signal, on evenly spaced frequencies."""

    frequencies: Float[np.ndarray, " bins"]
    first: int
    """Index of the first frequency in the DFT of `size` samples."""
    size: int
    step: float
    """Between samples, s."""
    rows: Complex[np.ndarray, "6 3 bins"]
    """From the Fourier transform of each link to the DFT of the streams."""
    taper: Float[np.ndarray, " bins"]
    """Part of `rows`. The band's edges would ring without it."""
    delays: Float[np.ndarray, " 6"]

    def channel(self, index: int) -> Complex[np.ndarray, "3 bins"]:
        """`rows` for one of the `CHANNELS`."""
        kind, link = CHANNELS[index]
        if kind != TEST_MASS:
            return self.rows[link]
        delay = np.exp(-2j * np.pi * self.frequencies * self.delays[REVERSE[link]])
        return self.rows[link] + self.rows[REVERSE[link]] * delay[None]

    def series(self, spectra: np.ndarray) -> np.ndarray:
        """The samples of spectra that lie on the last axis."""
        padded = np.zeros((*spectra.shape[:-1], self.size // 2 + 1), complex)
        padded[..., self.first : self.first + len(self.frequencies)] = spectra
        return scipy.fft.irfft(padded, self.size)

    def spectra(self, series: np.ndarray) -> np.ndarray:
        """The inverse of `series`."""
        return scipy.fft.rfft(series)[..., self.first : self.first + len(self.frequencies)]

    def shortened(self, factor: int) -> "StreamResponse":
        """The same for a stretch of 1 / `factor` of the samples."""
        some = slice(-self.first % factor, None, factor)
        return self._replace(
            frequencies=self.frequencies[some],
            first=-(-self.first // factor),
            size=self.size // factor,
            rows=np.ascontiguousarray(self.rows[..., some]),
            taper=self.taper[some],
        )


class Whitened(NamedTuple):
    """The streams of a whole record. A signal's samples have the square of its SNR as their sum of squares."""

    series: Float[np.ndarray, "3 samples"]
    counted: np.ndarray
    response: StreamResponse
    parts: tuple[StreamResponse, ...]
    """For a window that holds one pulse and its ringing, with each set of links that the record has at some time."""
    owners: np.ndarray
    """(samples,): which of those serves."""
    detrended: bool
    """Whether the fit has taken polynomials out of the links."""
    course: NoiseCourse | None = None
    changes: tuple[Complex[np.ndarray, "shapes 6 3 bins"], ...] = ()
    """What each shape of that course adds to the rows of each of the `parts`."""

    def state(self, sample: int) -> State:
        """The set of links that serves a sample, and the amounts of the levelling there, to a per cent or so."""
        part = int(self.owners[sample % len(self.owners)])
        if self.course is None:
            return part, ()
        return part, tuple(self.course.amounts(np.array([sample / len(self.owners)]))[:, 0].round(2).tolist())

    def local(self, state: State) -> StreamResponse:
        """The response in a window, where the streams are in that state."""
        part, amounts = state
        response = self.parts[part]
        return (
            response._replace(rows=response.rows + np.tensordot(amounts, self.changes[part], 1))
            if amounts
            else response
        )


def searched_band(point: Linearised) -> tuple[float, float]:
    """The frequencies of a fit in which glitches are looked for, Hz."""
    frequencies = np.asarray(point.band.links.frequencies)[np.asarray(point.band.bins)]
    top, spacing = float(frequencies.max()), float(frequencies[1] - frequencies[0])
    deepest = max(top / _WIDEST, _FEWEST_PERIODS * spacing)
    return max(float(frequencies.min()), min(LOWEST, top / 10, deepest)), top


def whiten(point: Linearised, detrended: bool) -> Whitened:
    """The streams of a fit on inpainted links, in the basis that inpainted them."""
    links, (low, top) = point.band.links, searched_band(point)
    assert isinstance(links, InpaintedLinks)
    duration, bins = len(point.counted) * links.dt, np.asarray(point.band.bins)
    first, last = round(low * duration), int(bins.max())
    streams, fitted = np.zeros((3, last + 1), complex), np.zeros(last + 1, bool)
    streams[:, bins], fitted[bins] = point.streams.T, True
    frequencies = np.arange(first, last + 1) / duration
    streams = _without_lines(streams[:, first:], max(16, round(1e-5 * duration)))

    taper = fitted[first:] * _ramp((frequencies / low - 0.95) / 0.55) * _ramp((1 - frequencies / top) / 0.15)
    whiteners = _whiteners(streams, frequencies, point.counted) * taper[None, None]

    windows = scipy.fft.next_fast_len(max(1, int(duration / max(_WINDOW / low, 2000.0))), real=True)
    size = windows * scipy.fft.next_fast_len(int(2.2 * last / windows) + 2, real=True)

    def response(weights: Weights, matrices: np.ndarray = whiteners) -> StreamResponse:
        entries = np.array([[np.asarray(entry)[first : last + 1] for entry in row] for row in weights])
        rows = np.einsum("stf,tlf->lsf", matrices, entries) * np.sqrt(2 * size / duration)
        return StreamResponse(frequencies, first, size, duration / size, rows, taper, np.asarray(links.fixed_delays))

    band, whole, owners = point.band, response(point.band.weights), np.zeros(size, int)
    parts, sets, changes = [whole], [part.inpainter.weights for part in band.parts], list[np.ndarray]()
    if point.course is not None:
        shapes = np.einsum("stf,jftu->jsuf", whiteners, point.course.matrices_at(frequencies))
        changes = [np.array([response(own, shape).shortened(windows).rows for shape in shapes]) for own in sets]
    if band.splice is not None:
        parts = [response(own) for own in sets]
        owners = np.asarray(band.splice.owners)[np.arange(size) * len(point.counted) // size]
    series = whole.series(np.einsum("stf,tf->sf", whiteners, streams) * np.sqrt(size))
    counted = counted_share(point.counted, size) > 0.5
    short = tuple(part.shortened(windows) for part in parts)
    return Whitened(series, counted, whole, short, owners, detrended, point.course, tuple(changes))


def _ramp(x: np.ndarray) -> np.ndarray:
    return np.sin(np.pi / 2 * np.clip(x, 0, 1)) ** 2


def _without_lines(streams: np.ndarray, width: int) -> np.ndarray:
    power = np.sum(np.abs(streams) ** 2, axis=0)
    blocks = np.pad(power, (0, -len(power) % width), "reflect").reshape(-1, width)
    return streams * (power < _LINE * np.repeat(np.median(blocks, axis=1), width)[: len(power)])[None]


def _whiteners(streams: np.ndarray, frequencies: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """(3, 3, bins): Ψ^(−1/2), interpolated between estimates in octaves."""
    octaves = max(1, round(np.log2(frequencies[-1] / frequencies[0])))
    edges = np.searchsorted(frequencies, np.geomspace(frequencies[0], frequencies[-1], octaves + 1)[1:-1])
    edges = edges[(edges >= 64) & (edges <= len(frequencies) - 64)]
    roots = []
    for part in np.split(streams, edges, axis=1):
        values, axes = np.linalg.eigh(_quiet_covariance(part, counted))
        # A short record's estimate is noisier than the nominal curves are wrong, and would raise false alarms.
        values[np.abs(np.log(values)) < 5 / np.sqrt(part.shape[1] * counted.mean())] = 1
        roots.append((axes / np.sqrt(np.maximum(values, _QUIETEST))[None]) @ axes.conj().T)
    knots = [np.log(part).mean() for part in np.split(frequencies, edges)]
    entries = np.reshape(roots, (-1, 9)).T
    whiteners = np.array([np.interp(np.log(frequencies), knots, entry) for entry in entries]).reshape(3, 3, -1)
    if np.linalg.eigvalsh(roots[0])[0] < 0.99:
        first = slice(edges[0] if len(edges) else None)
        white = np.einsum("stf,tf->sf", whiteners[..., first], streams[:, first])
        whiteners[..., first] /= _lowest_levels(white, frequencies[first], counted)[None, None]
    return whiteners


def _lowest_levels(streams: np.ndarray, frequencies: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """(bins,): the amplitude of the noise, if above 1, in octaves that have too few bins for a Ψ of their own.

    Noise that is off its nominal level is often off its shape too, and most of all at the lowest frequencies.
    """
    octaves = np.log2(frequencies[-1] / frequencies[0])
    edges = np.searchsorted(frequencies, frequencies[-1] / 2.0 ** np.arange(round(octaves) - 1, 0, -1))
    if not len(edges := edges[edges >= _FEWEST_BINS]):
        return np.ones(len(frequencies))
    powers = [np.median(np.sum(np.abs(_in_time(part, counted)) ** 2, 0)) for part in np.split(streams, edges, axis=1)]
    knots = [np.log(part).mean() for part in np.split(frequencies, edges)]
    levels = np.sqrt(np.maximum(np.interp(np.log(frequencies), knots, powers) / gammaincinv(3, 0.5), 1))
    return levels if levels.max() < _HIGHEST_LEVEL else np.ones(len(frequencies))


def _in_time(streams: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """Some neighbouring bins as samples of the same power, at the times that gaps leave."""
    window, size = tukey(streams.shape[1], 0.5), scipy.fft.next_fast_len(streams.shape[1])
    samples = scipy.fft.ifft(streams * window[None], size) * (size / np.linalg.norm(window))
    share = counted_share(counted, size)
    return np.asarray(samples[:, share >= np.median(share)] / np.sqrt(share[share >= np.median(share)].mean()))


def _quiet_covariance(streams: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """Ψ of some neighbouring bins, from the times at which they hold neither a transient nor a gap."""
    samples = _in_time(streams, counted)
    limit = gammaincinv(3, _KEPT)
    covariance = np.eye(3) * np.quantile(np.sum(np.abs(samples) ** 2, 0), 0.25) / gammaincinv(3, 0.25)
    for _ in range(5):
        # The ridge serves a record without noise, or one whose streams are all leftover laser noise.
        covariance = covariance + (1e-9 * np.trace(covariance).real + 1e-30) * np.eye(3)
        quiet = samples[:, np.sum(samples.conj() * (np.linalg.inv(covariance) @ samples), 0).real < limit]
        covariance = quiet @ quiet.conj().T / quiet.shape[1] * _KEPT / gammainc(4, limit)
    return covariance + (1e-9 * np.trace(covariance).real + 1e-30) * np.eye(3)


def tukey(size: int, share: float) -> np.ndarray:
    """SciPy's window, whose tapers take `share` of it. Importing `scipy.signal` would add a second to every fit."""
    return np.sin(np.pi / 2 * np.minimum((1 - np.abs(np.linspace(-1, 1, size))) / share, 1)) ** 2
