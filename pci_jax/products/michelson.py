"""X2, Y2 and Z2 of links that hold no laser noise, for which the order of the delays does not matter."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.fft
from jaxtyping import Complex, Float

from pci_jax.instrument.fourier import fourier_scale, further_delayed
from pci_jax.instrument.links import LINKS

_Delay = Callable[[np.ndarray, int], np.ndarray]


def michelson_rows(frequencies: np.ndarray, delays: np.ndarray) -> Complex[np.ndarray, "bins 3 6"]:
    """The map from link data to X2, Y2 and Z2, for six constant delays."""
    phasors = np.exp(-2j * np.pi * np.outer(delays, frequencies))[..., None]
    return np.stack(_combined(list(np.eye(6)), lambda rows, link: rows * phasors[link]), 1)


def michelson_series(
    spectra: Complex[np.ndarray, "bins 6"], delays: Float[np.ndarray, "samples 6"], dt: float
) -> Float[np.ndarray, "samples 3"]:
    """From the links' Fourier data on all bins of a record. Its first minute takes what comes before it from its end."""
    size, middle = len(delays), delays[len(delays) // 2]
    derivative = 2j * np.pi * scipy.fft.rfftfreq(size, dt)
    phasors, excess = np.exp(-np.outer(middle, derivative)), (delays - middle).T

    def delay(spectrum: np.ndarray, link: int) -> np.ndarray:
        return further_delayed(spectrum * phasors[link], derivative, excess[link])

    return np.asarray(scipy.fft.irfft(_combined(list(spectra.T), delay), size).T / fourier_scale(size, dt))


def _combined(links: Sequence[np.ndarray], delay: _Delay) -> list[np.ndarray]:
    """X2 = (1 − D12131) [(1 − D121) (η13 + D13 η31) − (1 − D131) (η12 + D12 η21)], and so on around the triangle."""

    def beam(i: str, j: str) -> np.ndarray:
        return links[LINKS.index(i + j)] + delay(links[LINKS.index(j + i)], LINKS.index(i + j))

    def returned(series: np.ndarray, i: str, j: str) -> np.ndarray:
        return delay(delay(series, LINKS.index(j + i)), LINKS.index(i + j))

    def michelson(i: str, j: str, k: str) -> np.ndarray:
        left, right = beam(i, j), beam(i, k)
        first = right - returned(right, i, j) - left + returned(left, i, k)
        return first - returned(returned(first, i, k), i, j)

    return [michelson(*corners) for corners in ("123", "231", "312")]
