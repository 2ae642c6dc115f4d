"""Read a series at slowly shifting times, precisely enough for laser noise."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from pci_jax.errors import InputError
from pci_jax.linalg.precision import require_float64

REACH = 32
"""Taps on either side."""
PASS_BAND = 0.39
"""Cycles per sample up to which the error is below 3e-10. Lagrange's formula with as many taps gets to 0.25."""
_BETA, _DEGREE = 22.0, 17
_CHUNK, _SPAN = 512, 0.75
"""A chunk of samples shares the whole part of its shifts, and the rest may reach so far."""


def resample(series: ArrayLike, shifts: ArrayLike, first: ArrayLike = 0) -> Float[Array, "times columns"]:
    """Row n of the result is the series at sample `first` + n + `shifts[n]`. Pure, and differentiable.

    The kernel is a Kaiser-windowed sinc. A row is NaN if a NaN or an end of the series lies within 32 samples, or if
    the shifts change by over 1e-3 a sample.

    Args:
        series: (samples, columns).
        shifts: (times,), in samples.
        first: The sample from which the rows count.
    """
    require_float64(series=series, shifts=shifts)
    series, shifts = jnp.asarray(series, float), jnp.asarray(shifts, float)
    if series.ndim != 2 or shifts.ndim != 1:
        raise InputError(
            f"series and shifts have shapes {series.shape} and {shifts.shape}, but (samples, columns) and (times,) "
            "are needed; use jax.vmap for a shift of each column's own"
        )
    return _resample(series, shifts, first)


@jax.jit
def _resample(series: Array, shifts: Array, first: Array) -> Array:
    chunks = jnp.pad(shifts, (0, -len(shifts) % _CHUNK), mode="edge").reshape(-1, _CHUNK)
    width = _CHUNK + 2 * REACH
    # A slice that would start outside moves into this padding.
    padded = jnp.pad(series.T, ((0, 0), (width, width)), constant_values=jnp.nan)

    def chunk(arguments: tuple[Array, Array]) -> Array:
        start, shifts = arguments
        whole = jnp.rint(shifts[_CHUNK // 2])
        x = (shifts - whole) / _SPAN
        basis = [jnp.where(jnp.abs(x) <= 1, 1.0, jnp.nan), x]
        for _ in range(_DEGREE - 1):
            basis.append(2 * x * basis[-1] - basis[-2])
        weights = _kernel() @ jnp.stack(basis)
        begin = jnp.maximum(width + start + whole.astype(int) - REACH, 0)
        window = jax.lax.dynamic_slice_in_dim(padded, begin, width, 1)
        return sum(
            (weights[None, k] * window[:, k : k + _CHUNK] for k in range(1, len(weights))),
            weights[None, 0] * window[:, :_CHUNK],
        ).T

    rows = jax.lax.map(chunk, (first + _CHUNK * jnp.arange(len(chunks)), chunks))
    return rows.reshape(-1, series.shape[1])[: len(shifts)]


@functools.cache
def _kernel() -> np.ndarray:
    """(taps, terms): each tap's weight as a Chebyshev series in the shift."""
    x = np.polynomial.chebyshev.chebpts1(4 * _DEGREE)
    distance = _SPAN * x[:, None] - np.arange(-REACH, REACH + 1)
    window = np.i0(_BETA * np.sqrt(1 - (distance / (REACH + _SPAN)) ** 2)) / np.i0(_BETA)
    return np.polynomial.chebyshev.chebfit(x, np.sinc(distance) * window, _DEGREE).T
