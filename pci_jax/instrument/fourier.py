"""The Fourier convention: NumPy's sign, scaled so that E|ỹ|² is the one-sided PSD."""

import math

import jax.numpy as jnp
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
