"""The two tests that keep a gravitational wave from being taken for a glitch."""

import math

import numpy as np
import scipy.fft
import scipy.special

from pci_jax.glitches.whitening import StreamResponse
from pci_jax.glitches.window import Excerpt
from pci_jax.instrument.links import EMITTER, RECEIVER
from pci_jax.sources.stochastic import triangle_corners

_QUALITIES = (1.5, 4.0, 12.0)
"""Centre frequency over the standard deviation of a wavelet's spectrum."""
_SPURIOUS_EXCESS = 2e-3
_FAINT = 15.0
_MISMATCH = 0.02
"""The share of its SNR that a glitch's fit may leave."""


class NullStreams:
    """For each direction on the sky, the one combination of the three streams that no wave from there enters.

    The sky is that of the constellation's own frame, so no orbits are needed.
    """

    def __init__(self, response: StreamResponse) -> None:
        frequencies = response.frequencies
        # The combinations turn slowly with frequency, so one serves a group of bins.
        groups = (np.log(frequencies) / 0.05 + frequencies / 2e-3).astype(int)
        self._response, self._starts = response, np.unique(groups, return_index=True)[1]
        middle = (self._starts + np.append(self._starts[1:], len(groups)) - 1) // 2
        directions = _hemisphere(int(np.clip(2500 * frequencies[-1], 200, 4000)))
        self._nulls = np.empty((len(middle), len(directions), 3), complex)
        patterns, lags, spans = _antenna(directions, response.delays)
        for nulls, k in zip(self._nulls, middle, strict=True):
            # In single precision, which is far finer than the directions, sines take a tenth of the time.
            lengths, angles = (
                (frequencies[k] * spans).astype(np.float32),
                (2 * np.pi * frequencies[k] * lags).astype(np.float32),
            )
            transfer = np.sinc(lengths) * (np.cos(angles) - 1j * np.sin(angles))
            waves = (patterns * transfer[None]) @ response.rows[..., k]
            normal = np.cross(*waves)
            # With four links, both polarisations lie in the one stream, and their product is only rounding.
            least = 1e-9 * np.sum(np.abs(waves) ** 2, axis=(0, 2)) + 1e-300
            nulls[:] = normal / np.maximum(np.linalg.norm(normal, axis=1), least)[:, None]

    def margin(self, data: np.ndarray, model: np.ndarray) -> float:
        """By how much a model lowers χ² in the null stream, for the direction where it does so least.

        A wave of any shape and polarisation leaves its own null stream empty, so there a glitch's model only adds to χ².
        """
        data, model = (self._response.spectra(vector.reshape(3, -1)) for vector in (data, model))
        products = np.add.reduceat(model[:, None] * (2 * data - model).conj()[None], self._starts, axis=-1)
        gains = np.einsum("bks,bks->k", self._nulls @ np.moveaxis(products, -1, 0), self._nulls.conj()).real
        return float(2 * gains.min() / self._response.size)


def _hemisphere(count: int) -> np.ndarray:
    """Evenly spread directions of travel. The links cannot tell one side of their plane from the other."""
    height, angle = (np.arange(count) + 0.5) / count, np.pi * (3 - math.sqrt(5)) * np.arange(count)
    return np.stack([np.sqrt(1 - height**2) * np.cos(angle), np.sqrt(1 - height**2) * np.sin(angle), height], axis=1)


def _antenna(directions: np.ndarray, delays: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each link's two antenna patterns, and the middle and length of the wave's stretch that its light crosses, s."""
    corners = triangle_corners(delays)
    receivers, emitters = corners[list(RECEIVER)], corners[list(EMITTER)]
    arms = (receivers - emitters) / np.linalg.norm(receivers - emitters, axis=1, keepdims=True)
    across = np.cross(directions, [[0, 0, 1]])
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    u, v = across @ arms.T, np.cross(directions, across) @ arms.T
    patterns = np.array([u**2 - v**2, 2 * u * v]) * delays[None, None]
    return (
        patterns,
        (delays[None] + directions @ (receivers + emitters).T) / 2,
        delays[None] * (1 - directions @ arms.T),
    )


def has_excess(window: Excerpt, residual: np.ndarray, time: float, snr: float) -> bool:
    """Whether some wavelet, in any mix of the streams, stands out of what a pulse of that `time` and `snr` has left."""
    response = window.response
    frequencies, length = response.frequencies, response.size * response.step
    spectra = response.spectra(residual.reshape(3, -1))
    # A faint pulse may be a few cycles of an inspiral, which only a long wavelet shows.
    longest, allowance = (0.3 if snr > _FAINT else 1.5) / frequencies[0], (_MISMATCH * snr) ** 2
    tiles = [
        (centre, centre / quality)
        for quality in _QUALITIES
        for centre in np.exp(np.arange(np.log(frequencies[0]), np.log(frequencies[-1]), 1 / (1 + quality)))
        if quality / (2 * np.pi * centre) < longest or quality == _QUALITIES[0]
    ]
    for centre, spread in tiles:
        inside = np.abs(frequencies - centre) < 3.5 * spread
        shape = np.exp(-(((frequencies[inside] - centre) / spread) ** 2) / 2)
        if (norm := np.linalg.norm(shape * response.taper[inside])) == 0:
            continue
        size = scipy.fft.next_fast_len(2 * len(shape))
        energy = np.sum(np.abs(scipy.fft.ifft(spectra[:, inside] * shape[None], size)) ** 2, axis=0)
        reach = 0.2 / frequencies[0] + 1 / (np.pi * spread)
        near = np.abs((np.arange(size) * length / size - time + length / 2) % length - length / 2) <= reach
        limit = scipy.special.chdtri(6, _SPURIOUS_EXCESS / (len(tiles) * 6 * spread * reach))
        if 2 * (size / norm) ** 2 / response.size * energy[near].max(initial=0) > limit + allowance:
            return True
    return False
