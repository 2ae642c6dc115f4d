"""Complex arithmetic on separate real and imaginary arrays, in which a real factor costs only real products."""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array


class Planar(NamedTuple):
    """A complex array. Operators take another Planar on the right; `*` also takes a real factor."""

    re: Array
    im: Array

    def __add__(self, other: "Planar") -> "Planar":  # type: ignore[override]
        return Planar(self.re + other.re, self.im + other.im)

    def __sub__(self, other: "Planar") -> "Planar":
        return Planar(self.re - other.re, self.im - other.im)

    def __neg__(self) -> "Planar":
        return Planar(-self.re, -self.im)

    def __mul__(self, other: "Planar | Array | float") -> "Planar":  # type: ignore[override]
        if isinstance(other, Planar):
            return Planar(self.re * other.re - self.im * other.im, self.re * other.im + self.im * other.re)
        return Planar(self.re * other, self.im * other)

    def conj(self) -> "Planar":
        return Planar(self.re, -self.im)

    def dot(self, other: "Planar") -> Array:
        """Real part of self* × other."""
        return self.re * other.re + self.im * other.im

    def power(self) -> Array:
        """Squared modulus."""
        return self.dot(self)

    def join(self) -> Array:
        """The ordinary complex array."""
        return jax.lax.complex(self.re, self.im)


def split(array: Array) -> Planar:
    """A real or complex array as a Planar."""
    return Planar(jnp.real(array), jnp.imag(array))


def total(terms: Iterable[Planar]) -> Planar:
    """Sum of one or more terms."""
    first, *rest = terms
    return sum(rest, first)
