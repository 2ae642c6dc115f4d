"""Delays as smooth functions of time.

The fitted parameters are a (order + 1, 6) array of seconds. Row 0 holds the delays at the middle of the record. Row k
multiplies the Legendre polynomial P_k, less its value at the middle, on top of a fixed trend of the same form.
"""

import math
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pci_jax.instrument.links import YEAR

_Samples = TypeVar("_Samples", np.ndarray, Array)


def highest_order(duration: float) -> int:
    """A polynomial order that follows real arms to under a millimetre for `duration` seconds."""
    return 4 + math.ceil(40 * duration / YEAR)


def record_position(samples: _Samples, size: int) -> _Samples:
    """Sample numbers mapped to [-1, 1], with the middle of the record at 0."""
    return 2 * samples / size - 1


def legendre_series(
    coefficients: Float[Array, "terms columns"], x: Float[Array, " times"]
) -> Float[Array, "times columns"]:
    """Σ_k coefficients[k] P_k(x)."""
    previous, current = jnp.zeros_like(x), jnp.ones_like(x)
    total = current[:, None] * coefficients[None, 0]
    for k in range(1, len(coefficients)):
        previous, current = current, ((2 * k - 1) * x * current - (k - 1) * previous) / k
        total += current[:, None] * coefficients[None, k]
    return total


def excursion(coefficients: Float[Array, "terms 6"], x: Float[Array, " times"]) -> Float[Array, "times 6"]:
    """How far the delays at `x` are from those at the middle of the record, s. Row 0 plays no part."""
    varying = jnp.asarray(coefficients).at[0].set(0)
    return legendre_series(varying, x) - legendre_series(varying, jnp.zeros(1))


def excursion_and_rate(
    coefficients: Float[Array, "terms 6"], size: int, dt: float
) -> tuple[Float[Array, "samples 6"], Float[Array, "samples 6"]]:
    """`excursion` at every sample of a record, and its derivative dτ/dt."""
    x = record_position(jnp.arange(size), size)
    return jax.jvp(lambda x: excursion(coefficients, x), (x,), (jnp.full_like(x, 2 / (size * dt)),))
