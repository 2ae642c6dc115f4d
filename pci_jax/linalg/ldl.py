"""A = L diag(d) L† for Hermitian 3×3 matrices, entry by entry, in arithmetic that XLA keeps in one loop."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxtyping import Array

from pci_jax.linalg.fused import reciprocal
from pci_jax.linalg.planar import Planar

Entries = Callable[[int, int], Planar]
"""A matrix, as a function of row and column."""


class Factors(NamedTuple):
    """The entries of L below its unit diagonal, then d and 1 / d."""

    l10: Planar
    l20: Planar
    l21: Planar
    pivots: tuple[Array, Array, Array]
    reciprocals: tuple[Array, Array, Array]

    def forward(self, vector: Sequence[Planar]) -> tuple[Planar, Planar, Planar]:
        """L⁻¹ times a vector."""
        second = vector[1] - self.l10 * vector[0]
        return vector[0], second, vector[2] - (self.l20 * vector[0] + self.l21 * second)

    def solve(self, vector: Sequence[Planar]) -> tuple[Planar, Planar, Planar]:
        """A⁻¹ times a vector."""
        first, second, third = (x * w for x, w in zip(self.forward(vector), self.reciprocals, strict=True))
        second -= self.l21.conj() * third
        return first - (self.l10.conj() * second + self.l20.conj() * third), second, third


def factorise(matrix: Entries) -> Factors:
    """From the lower triangle."""
    d0, c10, c20 = matrix(0, 0).re, matrix(1, 0), matrix(2, 0)
    w0 = reciprocal(d0)
    l10, l20 = c10 * w0, c20 * w0
    d1, c21 = matrix(1, 1).re - l10.dot(c10), matrix(2, 1) - l20 * c10.conj()
    w1 = reciprocal(d1)
    l21 = c21 * w1
    d2 = matrix(2, 2).re - l20.dot(c20) - l21.dot(c21)
    return Factors(l10, l20, l21, (d0, d1, d2), (w0, w1, reciprocal(d2)))
