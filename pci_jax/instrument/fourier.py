"""The Fourier convention: NumPy's sign, scaled so that E|ỹ|² is the one-sided PSD."""

import math

import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Array, ArrayLike

from pci_jax.linalg.precision import refuse_rounding


def fourier_scale(size: int, dt: float) -> float:
    """Factor from the plain DFT of `size` samples, `dt` seconds apart, to this package's Fourier data."""
    return math.sqrt(2 * dt / size)


def to_fourier(series: ArrayLike, dt: float) -> Array:
    """Fourier data, √(2 dt / samples) × rfft, whose mean square is the one-sided PSD. Bin k lies at k / (samples dt) Hz.

    Args:
        series: Real, with time on the first axis.
        dt: Sampling interval, s.
    """
    refuse_rounding(series)
    series = jnp.asarray(series)
    return jnp.fft.rfft(series, axis=0) * fourier_scale(len(series), dt)


def further_delayed(spectra: np.ndarray, derivative: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """Spectra delayed by a further, small `excess` at each sample, by a Taylor series that is good to 1e-4.

    `derivative` is 2πi f on all bins of the record.
    """
    angle, total, order = abs(derivative[-1]) * np.abs(excess).max(), spectra, 1
    while angle**order > 1e-4 * math.factorial(order):
        series = scipy.fft.irfft(spectra * derivative**order, len(excess))
        total, order = total + scipy.fft.rfft(series * (-excess) ** order) / math.factorial(order), order + 1
    return total
