"""Products and factorisations of stacks of tiny matrices, written out entry by entry.

Batched LAPACK calls are slower at this size, and two of them in one program can deadlock jaxlib 0.10 on two cores.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from pci_jax.compilation.tracing import traced_once


def dagger(matrices: Inexact[Array, "*batch m n"]) -> Inexact[Array, "*batch n m"]:
    """Conjugate transpose."""
    return jnp.conj(jnp.swapaxes(matrices, -1, -2))


@traced_once
def matmul(left: Inexact[Array, "... m k"], right: Inexact[Array, "... k n"]) -> Inexact[Array, "... m n"]:
    """Matrix product over a short inner axis."""
    product = left[..., :, :1] * right[..., :1, :]
    for k in range(1, left.shape[-1]):
        product += left[..., :, k : k + 1] * right[..., k : k + 1, :]
    return product


def matvec(matrices: Inexact[Array, "... m k"], vectors: Inexact[Array, "... k"]) -> Inexact[Array, "... m"]:
    """Matrix-vector product over a short inner axis."""
    return matmul(matrices, vectors[..., None])[..., 0]


def lower3(*entries: Array) -> Array:
    """Lower triangular matrices from their six entries, row by row."""
    a00, a10, a11, a20, a21, a22 = entries
    zero = jnp.zeros_like(a10)
    rows = [[a00 + zero, zero, zero], [a10, a11 + zero, zero], [a20, a21, a22 + zero]]
    return jnp.stack([jnp.stack(row, -1) for row in rows], -2)


@traced_once
def cholesky3(matrices: Inexact[Array, "*batch 3 3"]) -> Inexact[Array, "*batch 3 3"]:
    """Lower factor L of positive definite Hermitian matrices, L L† = A."""
    l00 = jnp.sqrt(matrices[..., 0, 0].real)
    l10, l20 = matrices[..., 1, 0] / l00, matrices[..., 2, 0] / l00
    l11 = jnp.sqrt((matrices[..., 1, 1] - l10 * l10.conj()).real)
    l21 = (matrices[..., 2, 1] - l20 * l10.conj()) / l11
    l22 = jnp.sqrt((matrices[..., 2, 2] - l20 * l20.conj() - l21 * l21.conj()).real)
    return lower3(l00, l10, l11, l20, l21, l22)


@traced_once
def invert_lower3(factors: Inexact[Array, "*batch 3 3"]) -> Inexact[Array, "*batch 3 3"]:
    """Inverse of lower triangular matrices with a real diagonal."""
    i00, i11, i22 = (1 / factors[..., k, k].real for k in range(3))
    i10 = -factors[..., 1, 0] * i00 * i11
    i21 = -factors[..., 2, 1] * i11 * i22
    i20 = -(factors[..., 2, 0] * i00 + factors[..., 2, 1] * i10) * i22
    return lower3(i00, i10, i11, i20, i21, i22)


def whitener3(matrices: Inexact[Array, "*batch 3 3"]) -> Inexact[Array, "*batch 3 3"]:
    """Lower triangular W with W A W† = I."""
    return invert_lower3(cholesky3(matrices))


def inverse3(matrices: Inexact[Array, "*batch 3 3"]) -> Inexact[Array, "*batch 3 3"]:
    """Inverse of positive definite Hermitian matrices."""
    whitener = whitener3(matrices)
    return matmul(dagger(whitener), whitener)


def logdet3(matrices: Inexact[Array, "*batch 3 3"]) -> Float[Array, "*batch"]:
    """Log-determinant of positive definite Hermitian matrices, free of underflow."""
    return 2 * jnp.log(jnp.diagonal(cholesky3(matrices), axis1=-2, axis2=-1).real).sum(-1)
