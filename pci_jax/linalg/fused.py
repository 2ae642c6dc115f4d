"""Building blocks for long entry-by-entry formulas that XLA should compile into one vectorised loop.

On a CPU, XLA ends a loop at each division or root whose result is used twice, calls scalar library code for sines
and logarithms, and gives every result a loop of its own. The functions here use only products, sums and bit
operations, are good to a few roundings, and `pack` lets one loop write several results.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from pci_jax.compilation.tracing import traced_once
from pci_jax.linalg.planar import Planar, split


def pack(columns: Sequence[Array]) -> Array:
    """`jnp.stack(columns, -1)`, with the work that the columns share done once.

    Selecting by index makes that work invariant in the inner loop, from which the compiler hoists it.
    """
    index = lax.broadcasted_iota(np.int32, (*columns[0].shape, len(columns)), columns[0].ndim)
    packed = jnp.broadcast_to(columns[0][..., None], index.shape)
    for k, column in enumerate(columns[1:], 1):
        packed = jnp.where(index == k, column[..., None], packed)
    return packed


@traced_once
def materialise_linear(array: Array) -> Array:
    """`materialise` for an array and for its derivatives."""

    # jaxlib 0.10 drops optimisation barriers before it forms loops, but no loop crosses a branch.
    def branch(array: Array) -> Array:
        return lax.cond(lax.optimization_barrier(np.True_), lambda x: x, jnp.negative, array)

    return lax.platform_dependent(array, cpu=branch, default=lambda x: x)


@jax.custom_jvp
def materialise(array: Array) -> Array:
    """The array itself, kept in memory, so that XLA does not copy its whole formula into each loop that reads it."""
    return materialise_linear(array)


materialise.defjvp(lambda primals, tangents: (materialise(*primals), tangents[0]))


def columns(array: Array) -> list[Planar]:
    """Each entry of a stack of vectors or matrices, row by row."""
    return [split(array[:, *index]) for index in np.ndindex(array.shape[1:])]


def stored(entries: Sequence[Planar]) -> Array:
    """The complex array whose `columns` these are, written by one loop."""
    return materialise(pack([entry.join() for entry in entries]))


def horner(x: Array, coefficients: Sequence[float]) -> Array:
    """The polynomial with these coefficients, the constant first."""
    value = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        value = value * x + coefficient
    return value


def _bits(x: Array) -> tuple[Array, int, int]:
    """A float's bits are nearly linear in its logarithm. Returns them, those of 1, and their step per octave."""
    info = np.finfo(x.dtype)
    return lax.bitcast_convert_type(x, f"int{info.bits}"), (info.maxexp - 1) << info.nmant, 1 << info.nmant


def rough_reciprocal(x: Array) -> Array:
    """1 / x to 5%, with no derivative: a scale factor for results that do not depend on it."""
    bits, one, octave = _bits(x)
    return lax.bitcast_convert_type(2 * one - int(0.101 * octave) - bits, x.dtype)


@jax.custom_jvp
@traced_once
def reciprocal(x: Array) -> Array:
    """1 / x, by Newton's method."""
    y = rough_reciprocal(x)
    for _ in range(4):
        y *= 2 - x * y
    return y


reciprocal.defjvps(lambda tangent, y, x: -(tangent * y) * y)


def inverse_root(x: Array) -> Array:
    """1 / √x, by Newton's method. Finite at 0, so that x times it is √x there too."""
    bits, one, octave = _bits(x)
    y = lax.bitcast_convert_type(one + one // 2 - int(0.0676 * octave) - (bits >> 1), x.dtype)
    for _ in range(4):
        y += y * (0.5 - 0.5 * (x * y * y))
    return y


@jax.custom_jvp
def log(x: Array) -> Array:
    """Natural logarithm of positive normal numbers, and NaN for all others."""
    bits, one, octave = _bits(x)
    info = np.finfo(x.dtype)
    octaves = (bits - one + int((2 - math.sqrt(2)) * octave)) >> info.nmant
    mantissa = lax.bitcast_convert_type(bits - (octaves << info.nmant), x.dtype)
    z = (mantissa - 1) * reciprocal(mantissa + 1)
    series = z * horner(z * z, [2 / (2 * k + 1) for k in range(10)])
    value = octaves.astype(np.int32).astype(x.dtype) * math.log(2) + series
    return jnp.where((x >= info.tiny) & (x <= info.max), value, jnp.nan)


log.defjvps(lambda tangent, _, x: tangent * reciprocal(x))

# Taylor series in half turns. Eleven terms each reach rounding error at a quarter turn.
_COSINE = [(-1) ** k * math.pi ** (2 * k) / math.factorial(2 * k) for k in range(11)]
_SINE = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(11)]


@jax.custom_jvp
@traced_once
def cis_pi(x: Array) -> Planar:
    """exp(iπx). The reduction of the argument is exact, so the sine keeps its relative accuracy near its zeros."""
    whole = jnp.rint(x)
    rest = x - whole
    sign = 1 - 2 * (whole - 2 * jnp.floor(whole / 2))
    return Planar(sign * horner(rest * rest, _COSINE), sign * rest * horner(rest * rest, _SINE))


cis_pi.defjvps(lambda tangent, value, _: Planar(-value.im, value.re) * (math.pi * tangent))


@traced_once
def sinc(x: Array) -> Array:
    """sin(πx) / (πx), with every derivative right at 0."""
    central = jnp.abs(x) < 0.5
    outer = cis_pi(x).im * reciprocal(jnp.where(central, 1, x))
    return jnp.where(central, horner(jnp.where(central, x, 0) ** 2, _SINE), outer) / math.pi
