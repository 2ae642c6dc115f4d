"""Closed-form eigendecomposition of stacks of 3×3 Hermitian matrices."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Inexact

from pci_jax.errors import InputError
from pci_jax.linalg.fused import inverse_root, materialise, pack, reciprocal, stored
from pci_jax.linalg.planar import Planar, split
from pci_jax.linalg.precision import refuse_rounding
from pci_jax.linalg.small import dagger, matmul

Vector = list[Planar]
Pair = tuple[Array, Array]


def eigh3(matrices: ArrayLike) -> tuple[Float[Array, "*batch 3"], Inexact[Array, "*batch 3 3"]]:
    """Ascending eigenvalues, and eigenvectors in columns, of the Hermitian part of (..., 3, 3) matrices.

    Errors are a few roundings of the matrix norm, whatever the spectrum. Real matrices get real vectors.

    At repeated eigenvalues, gradients of symmetric functions of the eigenvalues are exact. Their Hessians are those
    of a matrix whose eigenvalues lie about 1e-8 apart, because a Hessian needs the divided differences of the
    gradient. The vectors of a repeated eigenvalue have no derivative: first derivatives hold them fixed within
    their eigenspace.

    Args:
        matrices: (..., 3, 3), real or complex.
    """
    refuse_rounding(matrices)
    matrices = jnp.asarray(matrices)
    if matrices.shape[-2:] != (3, 3):
        raise InputError(f"matrices has shape {matrices.shape}, but (..., 3, 3) is needed; use jnp.linalg.eigh")
    return _eigh3(matrices.astype(jnp.promote_types(jnp.result_type(matrices, 1.0), jnp.float32)))


def _choose(condition: Array, chosen: object, other: object) -> list:
    return jax.tree.map(functools.partial(jnp.where, condition), chosen, other)


def _largest(*entries: Array) -> Array:
    return functools.reduce(jnp.maximum, map(jnp.abs, entries))


def _normalise(matrices: Array) -> tuple[Array, Array, list[Array], Vector]:
    """A = mean + scale × B, with B traceless and of order one. Returns B's diagonal and its entries 12, 20, 01."""
    a, b, c = (matrices[..., k, k].real for k in range(3))
    off = [(split(matrices[..., i, j]) + split(matrices[..., j, i]).conj()) * 0.5 for i, j in ((1, 2), (2, 0), (0, 1))]
    # Differences keep B traceless even where A is a multiple of the identity to within rounding.
    diagonal = [((a - b) + (a - c)) / 3, ((b - c) + (b - a)) / 3, ((c - a) + (c - b)) / 3]
    scale = _largest(*diagonal, *jax.tree.leaves(off))
    isotropic = scale == 0
    inverse = reciprocal(jnp.where(isotropic, 1, scale))
    diagonal = [jnp.where(isotropic, k - 1, entry * inverse) for k, entry in enumerate(diagonal)]
    return a + ((b - a) + (c - a)) / 3, scale, diagonal, [entry * inverse for entry in off]


def _isolated_value(diagonal: list[Array], off: Vector) -> Array:
    """The eigenvalue of a traceless matrix that lies farthest from the others, and so is always well conditioned."""
    (a, b, c), (x, y, z) = diagonal, off
    spread = (a * a + b * b + c * c) / 6 + (x.power() + y.power() + z.power()) / 3
    determinant = a * b * c + 2 * (x * y * z).re - a * x.power() - b * y.power() - c * z.power()
    inverse = inverse_root(spread)
    cosine = jnp.abs(determinant) * inverse**3 / 2
    # The root of λ³ − 3λ = 2 cosine in [√3, 2]: a parabola good to 1e-3, then three Newton steps.
    root = 1.73205 + cosine * (0.31445 - 0.0465 * cosine)
    for _ in range(3):
        root = (root**3 + cosine) * reciprocal(1.5 * (root**2 - 1))
    return jnp.where(determinant < 0, -root, root) * (spread * inverse)


def _eigenvector(diagonal: list[Array], off: Vector, value: Array) -> Vector:
    """Unit eigenvector of a simple eigenvalue: the longest column of the adjugate of B − value."""
    (a, b, c), (x, y, z) = (entry - value for entry in diagonal), off
    m0, m1, m2 = b * c - x.power(), c * a - y.power(), a * b - z.power()
    m12, m20, m01 = (y * z).conj() - x * a, (z * x).conj() - y * b, (x * y).conj() - z * c
    zero = jnp.zeros_like(value)
    column = _choose(m0 >= m1, [Planar(m0, zero), m01.conj(), m20], [m01, Planar(m1, zero), m12.conj()])
    column = _choose(jnp.maximum(m0, m1) >= m2, column, [m20.conj(), m12, Planar(m2, zero)])
    inverse = inverse_root(column[0].power() + column[1].power() + column[2].power())
    return [entry * inverse for entry in column]


def _complement(vector: Vector) -> tuple[Vector, Vector]:
    """Two orthonormal vectors orthogonal to a unit vector."""
    x, y, z = (entry.conj() for entry in vector)
    zero = Planar(jnp.zeros_like(x.re), jnp.zeros_like(x.re))
    first = _choose(x.power() > y.power(), [-z, zero, x], [zero, z, -y])
    inverse = inverse_root(z.power() + jnp.maximum(x.power(), y.power()))
    first = [entry * inverse for entry in first]
    return first, _third(vector, first)


def _third(u: Vector, w: Vector) -> Vector:
    """The unit vector orthogonal to two orthonormal ones."""
    return [(u[j] * w[k] - u[k] * w[j]).conj() for j, k in ((1, 2), (2, 0), (0, 1))]


def _diagonalise_plane(diagonal: list[Array], off: Vector, value: Array, u: Vector, w: Vector) -> tuple[Array, Vector]:
    """Half the gap, and the lower eigenvector, in the plane of u and w: one Jacobi rotation."""
    image = [w[i] * diagonal[i] + off[k] * w[j] + off[j].conj() * w[k] for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1))]
    coupling = u[0].conj() * image[0] + u[1].conj() * image[1] + u[2].conj() * image[2]
    half = w[0].dot(image[0]) + w[1].dot(image[1]) + w[2].dot(image[2]) + value / 2
    square = half * half + coupling.power()
    radius = square * inverse_root(square)
    # The small term selects no rotation at all where the plane is degenerate.
    pivot = jnp.abs(half) + radius + jnp.finfo(half.dtype).eps ** 2
    inverse = inverse_root(pivot * pivot + coupling.power())
    cosine, sine = pivot * inverse, coupling * jnp.where(half < 0, -inverse, inverse)
    near_u = [p * cosine - q * sine.conj() for p, q in zip(u, w, strict=True)]
    near_w = [q * cosine + p * sine for p, q in zip(u, w, strict=True)]
    return radius, _choose(half < 0, near_w, near_u)


def _decompose(matrices: Array) -> Pair:
    mean, scale, diagonal, off = _normalise(matrices)
    value = _isolated_value(diagonal, off)
    vector = _eigenvector(diagonal, off, value)
    radius, lower = _diagonalise_plane(diagonal, off, value, *_complement(vector))
    if jnp.iscomplexobj(matrices):
        # XLA vectorises a loop with eight complex results, but not one with nine.
        kept = stored([*vector, *lower, Planar(mean, scale), Planar(value, radius)])
        *both, (mean, scale), (value, radius) = (split(kept[..., k]) for k in range(8))
        vector, lower = both[:3], both[3:]
    upper = _third(vector, lower)
    low, high = -value / 2 - radius, -value / 2 + radius
    values, columns = _choose(
        value < 0, [[value, low, high], [vector, lower, upper]], [[low, high, value], [lower, upper, vector]]
    )
    entries = [
        column[row].join() if jnp.iscomplexobj(matrices) else column[row].re for row in range(3) for column in columns
    ]
    return materialise(pack([mean + scale * entry for entry in values])), materialise(pack(entries)).reshape(
        matrices.shape
    )


def _perturb(values: Array, vectors: Array, change: Array, resolution: Array | float) -> Pair:
    """First-order perturbation theory, with no mixing between eigenvalues closer than `resolution`."""
    coupling = matmul(dagger(vectors), matmul((change + dagger(change)) / 2, vectors))
    gaps = values[..., None, :] - values[..., :, None]
    distinct = jnp.abs(gaps) > resolution
    mixing = jnp.where(distinct, 1 / jnp.where(distinct, gaps, 1), 0)
    return jnp.stack([coupling[..., k, k].real for k in range(3)], -1), matmul(vectors, coupling * mixing)


def _rounding(values: Array) -> Array:
    return 16 * jnp.finfo(values.dtype).eps * jnp.abs(values).max(-1, keepdims=True)


_differentiated_once = jax.custom_jvp(_decompose)
_differentiable = jax.custom_jvp(_decompose)
_eigh3 = jax.jit(_differentiable)


@_differentiable.defjvp
def _first_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Pair, Pair]:
    values, vectors = _differentiated_once(*primals)
    return (values, vectors), _perturb(values, vectors, *tangents, _rounding(values)[..., None])


@_differentiated_once.defjvp
def _higher_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Pair, Pair]:
    """Parts repeated eigenvalues, so that the caller's (f_i − f_j) / (λ_i − λ_j) takes its limit and not 0/0."""
    values, vectors = _differentiated_once(*primals)
    fixed = jax.lax.stop_gradient(values)
    low, middle, high = jnp.split(fixed, 3, -1)
    norm = jnp.abs(fixed).max(-1, keepdims=True)
    norm = jnp.where(norm == 0, 1, norm)
    # A small repeated eigenvalue must keep its sign, so its gap shrinks with it.
    size = jnp.where(jnp.abs(middle) > _rounding(fixed), jnp.abs(middle) / norm, 1)
    gap = norm * jnp.sqrt(jnp.finfo(values.dtype).eps * size)
    values += jnp.concatenate([jnp.minimum(middle - gap - low, 0), 0 * gap, jnp.maximum(middle + gap - high, 0)], -1)
    return (values, vectors), _perturb(values, vectors, *tangents, 0.0)
