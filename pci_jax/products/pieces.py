"""The links and X2, Y2 and Z2 of a ranged record or of one of its pieces, and the pieces joined."""

from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.special
from jaxtyping import Float

from pci_jax.blocks.noise.cells import raw_columns
from pci_jax.instrument.fourier import fourier_scale
from pci_jax.instrument.links import ALL_LINKS
from pci_jax.products.michelson import michelson_series
from pci_jax.ranging.result import DelayEstimate
from pci_jax.streams.linearised import served_samples
from pci_jax.streams.resampling import resample

FLAT = 0.85
"""X2, Y2 and Z2 are exact up to this share of their highest frequency, and fade from there."""
_CHUNK = 2**15


class Piece(NamedTuple):
    """Series on the record's samples, from the sample `first` on."""

    first: int
    eta: Float[np.ndarray, "samples 6"]
    """NaN where a link is missing."""
    xyz: Float[np.ndarray, "samples 3"]
    light_times: Float[np.ndarray, "samples 6"]
    counted: np.ndarray
    """Where `xyz` is measured."""

    @classmethod
    def of(cls, estimate: DelayEstimate, first: int, top: float) -> "Piece":
        """X2, Y2 and Z2 end at `top` Hz."""
        record, band, delays = estimate.record, estimate.band, light_times(estimate)
        frequencies, bins = np.asarray(band.frequencies), np.asarray(band.bins)
        streams = raw_columns(estimate.point._replace(slopes=estimate.point.slopes[..., :0]))[0]
        # The least links that have these streams. They differ from the true ones by lasers alone, which X2 cancels.
        links, kept = np.zeros((len(delays) // 2 + 1, 6), complex), np.flatnonzero(frequencies < top)
        for some in np.array_split(kept, 1 + len(kept) // _CHUNK):
            rows = band.rows(estimate.coefficients, some)[:, : band.stream_count]
            amounts = np.linalg.solve(rows @ rows.conj().mT, streams[some, : band.stream_count, None])
            links[bins[some]] = (rows.conj().mT @ amounts)[..., 0] * fade(frequencies[some], top)[:, None]
        served = zip(band.parts, served_samples(band, estimate.point.counted), strict=True)
        counted = next((own for part, own in served if part.used == ALL_LINKS), np.zeros(len(delays), bool))
        return cls(first, _eta(estimate, delays), michelson_series(links, delays, record.dt), delays, counted)


def light_times(estimate: DelayEstimate) -> Float[np.ndarray, "samples 6"]:
    """At each sample of the estimate's own record."""
    size = len(estimate.record.links)
    return np.asarray(np.polynomial.legendre.legval(2 * np.arange(size) / size - 1, estimate.fitted_series())).T


def fade(frequencies: np.ndarray, top: float) -> np.ndarray:
    """From 1 to 0, below `top`."""
    return np.sin(np.pi / 2 * np.clip((1 - frequencies / top) / (1 - FLAT), 0, 1)) ** 2


def _eta(estimate: DelayEstimate, delays: np.ndarray) -> np.ndarray:
    record, eta = estimate.record, estimate.record.links.copy()
    eta[: record.warm_up] = np.nan
    for link, column in enumerate(() if record.delayed is None else record.delayed.T):
        sent, shifts = column[:, None].copy(), -delays[:, link] / record.dt
        sent[: record.warm_up] = np.nan
        eta[:, link] += np.asarray(resample(sent, shifts))[:, 0] * (1 + np.gradient(shifts))
    if estimate.terms is not None:
        frequencies = np.asarray(estimate.band.links.frequencies)
        spectra = estimate.terms.links(frequencies) * fade(frequencies, frequencies[-1])[:, None]
        eta -= scipy.fft.irfft(spectra, len(eta), axis=0) / fourier_scale(len(eta), record.dt)
    return eta


def joined(pieces: list[Piece], size: int) -> Piece:
    """The whole record, from pieces that may overlap. It takes them out of the list, to free their memory."""
    if len(pieces) == 1 and len(pieces[0].eta) == size:
        return pieces.pop()
    whole = Piece(0, np.full((size, 6), np.nan), np.zeros((size, 3)), np.full((size, 6), np.nan), np.zeros(size, bool))
    pieces.sort(key=lambda piece: -piece.first)
    stop = 0
    while pieces:
        piece = pieces.pop()
        # Each piece has edges of its own, so the new one takes over in the middle half of the overlap.
        margin = max(stop - piece.first, 0) // 4
        start, blend = piece.first + margin, 2 * margin
        old, new = [part[start:] for part in whole[1:]], [part[margin:] for part in piece[1:]]
        weights = scipy.special.ndtr(np.linspace(-6, 6, blend))[:, None]
        # A subtracted kick leaves a constant in the links of its own piece alone.
        change = np.ma.masked_invalid(old[0][:blend] - new[0][:blend])
        new[0] += np.ma.filled(change.mean(0), 0.0) if blend else 0.0
        for before, after in zip(old[:3], new[:3], strict=True):
            after[:blend] = before[:blend] + weights * (after[:blend] - before[:blend])
        for before, after in zip(old, new, strict=True):
            before[: len(after)] = after
        stop = piece.first + len(piece.eta)
    return whole


def filled(series: Float[np.ndarray, "samples columns"]) -> Float[np.ndarray, "samples columns"]:
    """The same array, with straight lines across its NaNs."""
    for column in series.T:
        if (missing := np.isnan(column)).any():
            known = np.flatnonzero(~missing)
            column[missing] = np.interp(np.flatnonzero(missing), known, column[known]) if len(known) else 0.0
    return series
