"""The whole covariance Σ = M P M† + S, split between the lasers' subspace and the null space.

Σ itself is never formed: P is 1e16 times S, so the sum would round S away. Every function works with the blocks of Σ
in an orthonormal basis (Q, V) with M† V = 0, where only one block holds P.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from pci_jax.errors import InputError
from pci_jax.instrument.delays import checked_grid
from pci_jax.linalg.eigh import eigh3
from pci_jax.linalg.precision import require_float64
from pci_jax.linalg.small import dagger, inverse3, logdet3, matmul, matvec, whitener3
from pci_jax.projection.eigenstreams import checked_links, spectral_matrix
from pci_jax.projection.mixing import mixing_matrix, null_basis


class SeparatedLikelihood(NamedTuple):
    """Two terms whose sum is the complex Gaussian log-density of all six links."""

    null: Float[Array, "..."]
    """Of the three laser-free streams: the null-space approximation, equal to `log_likelihood`."""
    laser: Float[Array, "..."]
    """Of the three laser-dominated streams, given the laser-free ones."""


def _subspaces(frequencies: ArrayLike, delays: ArrayLike) -> tuple[Array, Array, Array]:
    """Q, V, and the lasers' image Q† M in Q."""
    frequencies, delays = checked_grid(frequencies, delays)
    mixing, null = mixing_matrix(frequencies, delays), null_basis(frequencies, delays)
    # Noise common to the three lasers fades as f τ. Its direction is taken whole, and from the limit where it is 0.
    common = mixing.sum(-1)
    common = jnp.where(common.any(-1, keepdims=True), common, delays[None])
    columns = null
    for column in (mixing[..., 1], mixing[..., 2], common):
        for _ in range(2):
            column -= (columns * (columns.conj() * column[..., None]).sum(1, keepdims=True)).sum(2)
        column /= jnp.linalg.norm(column, axis=-1, keepdims=True)
        columns = jnp.concatenate([columns, column[..., None]], -1)
    return columns[..., 3:], null, matmul(dagger(columns[..., 3:]), mixing)


def _blocks(
    span: Array, null: Array, image: Array, link_psd: ArrayLike, laser_psd: ArrayLike
) -> tuple[Array, Array, Array]:
    """Q† Σ Q, Q† Σ V and V† Σ V."""
    require_float64(laser_psd=laser_psd)
    bins = len(span)
    if jnp.shape(laser_psd) not in ((bins,), (bins, 3)):
        raise InputError(f"laser_psd has shape {jnp.shape(laser_psd)}, but ({bins},) or ({bins}, 3) is needed")
    noise = spectral_matrix(link_psd, bins)
    lasers = matmul(image * jnp.reshape(laser_psd, (bins, 1, -1)), dagger(image))
    on_null = matmul(noise, null)
    loud = lasers + matmul(dagger(span), matmul(noise, span))
    return loud, matmul(dagger(span), on_null), matmul(dagger(null), on_null)


def laser_basis(frequencies: ArrayLike, delays: ArrayLike) -> Complex[Array, "bins 6 3"]:
    """V_p: orthonormal eigenvectors of M M†, by ascending eigenvalue, which complete `null_basis`.

    They are eigenvectors of Σ when the lasers are equally loud and so are the links.

    Args:
        frequencies: (bins,) Hz.
        delays: (6,) seconds, in link order.
    """
    span, _, image = _subspaces(frequencies, delays)
    return matmul(span, eigh3(matmul(image, dagger(image)))[1])


def covariance_eigenvalues(
    frequencies: ArrayLike, delays: ArrayLike, link_psd: ArrayLike, laser_psd: ArrayLike
) -> Float[Array, "bins 6"]:
    """Eigenvalues of Σ in 1/Hz: the three laser-free ones, then the three laser-dominated ones, each ascending.

    The lasers must dominate: beyond rounding, the relative error is the square of the third eigenvalue over the fourth.
    For equal noise there is none.

    Args:
        frequencies: (bins,) Hz.
        delays: (6,) seconds, in link order.
        link_psd: The secondary noise S in 1/Hz: (bins, 6) one-sided PSDs of independent links, or (bins, 6, 6) spectral
            matrices.
        laser_psd: The lasers' one-sided PSD in 1/Hz: (bins,), or (bins, 3) for unequal lasers.
    """
    loud, cross, quiet = _blocks(*_subspaces(frequencies, delays), link_psd, laser_psd)
    quiet -= matmul(dagger(cross), matmul(inverse3(loud), cross))
    return jnp.concatenate([eigh3(quiet)[0], eigh3(loud)[0]], -1)


def _log_density(streams: Array, covariance: Array) -> Array:
    white = matvec(whitener3(covariance), streams)
    return -jnp.sum((white.real**2 + white.imag**2).sum(-1) + logdet3(covariance) + 3 * jnp.log(jnp.pi))


def separated_log_likelihood(
    delays: ArrayLike,
    frequencies: ArrayLike,
    residual: ArrayLike,
    link_psd: ArrayLike,
    laser_psd: ArrayLike,
    *,
    block_diagonal: bool = False,
) -> SeparatedLikelihood:
    """−Σ_f [r† Σ⁻¹ r + log det Σ + 6 log π] in two terms, `null` and `laser`.

    Unequal link noise correlates the two sets of streams through V_p† S V_n. The laser term allows for that, so the sum
    is exact at any laser level.

    Args:
        delays: (6,) seconds, in link order.
        frequencies: (bins,) Hz.
        residual: (bins, 6) Fourier data of the links less the signal, laser noise included.
        link_psd: The secondary noise S in 1/Hz: (bins, 6) one-sided PSDs of independent links, or (bins, 6, 6) spectral
            matrices.
        laser_psd: The lasers' one-sided PSD in 1/Hz: (bins,), or (bins, 3) for unequal lasers.
        block_diagonal: Leave that correlation out, as the paper does.
    """
    span, null, image = _subspaces(frequencies, delays)
    loud, cross, quiet = _blocks(span, null, image, link_psd, laser_psd)
    residual = checked_links(residual, len(span), "residual")
    laser_streams, null_streams = matvec(dagger(span), residual), matvec(dagger(null), residual)
    if not block_diagonal:
        regression = matmul(cross, inverse3(quiet))
        laser_streams -= matvec(regression, null_streams)
        loud -= matmul(regression, dagger(cross))
    return SeparatedLikelihood(_log_density(null_streams, quiet), _log_density(laser_streams, loud))
