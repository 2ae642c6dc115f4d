"""The three laser-free streams of the six links, their covariance, and the rotation that decorrelates them."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact

from pci_jax.errors import InputError
from pci_jax.instrument.delays import checked_grid
from pci_jax.linalg.eigh import eigh3
from pci_jax.linalg.precision import refuse_rounding, require_float64
from pci_jax.linalg.small import dagger, matmul, matvec
from pci_jax.projection.mixing import null_basis
from pci_jax.projection.tdi import Basis


def checked_links(links: ArrayLike, bins: int, name: str) -> Complex[Array, "bins 6"]:
    """Fourier data of the six links as a complex array, or an error that calls them `name`."""
    require_float64(**{name: links})
    if jnp.shape(links) != (bins, 6):
        raise InputError(f"{name} has shape {jnp.shape(links)}, but ({bins}, 6) is needed: one row for each frequency")
    return jnp.asarray(links, complex)


def spectral_matrix(link_psd: ArrayLike, bins: int, name: str = "link_psd") -> Inexact[Array, "bins 6 6"]:
    """S, from a spectral matrix or from the PSDs of six independent links."""
    require_float64(**{name: link_psd})
    psd = jnp.asarray(link_psd) * 1.0
    if psd.shape not in ((bins, 6), (bins, 6, 6)):
        raise InputError(f"{name} has shape {psd.shape}, but ({bins}, 6) or ({bins}, 6, 6) is needed")
    return psd if psd.ndim == 3 else psd[:, :, None] * np.eye(6)[None]


def basis_matrix(frequencies: ArrayLike, delays: ArrayLike, basis: Basis) -> Complex[Array, "bins 6 3"]:
    """W of any basis, the caller's own included, with its shape checked."""
    frequencies, delays = checked_grid(frequencies, delays)
    if not callable(basis):
        raise InputError(f"basis is {basis!r}, but a function is needed, such as null_basis or aet")
    matrix = jnp.asarray(basis(frequencies, delays), complex)
    if matrix.shape != (len(frequencies), 6, 3):
        raise InputError(
            f"the basis returned shape {matrix.shape}, but ({len(frequencies)}, 6, 3) is needed: one column a stream"
        )
    return matrix


def eigenstreams(
    frequencies: ArrayLike, delays: ArrayLike, links: ArrayLike, basis: Basis = null_basis
) -> Complex[Array, "bins 3"]:
    """The laser-free streams e = W† y.

    Args:
        frequencies: (bins,) Hz.
        delays: (6,) seconds, in link order.
        links: (bins, 6) Fourier data y.
        basis: A function like `null_basis` that returns the (bins, 6, 3) combinations W.
    """
    matrix = basis_matrix(frequencies, delays, basis)
    return matvec(dagger(matrix), checked_links(links, len(matrix), "links"))


def stream_covariance(
    frequencies: ArrayLike, delays: ArrayLike, link_psd: ArrayLike, basis: Basis = null_basis
) -> Complex[Array, "bins 3 3"]:
    """C = W† S W, the spectral matrix of the streams.

    Args:
        frequencies: (bins,) Hz.
        delays: (6,) seconds, in link order.
        link_psd: The secondary noise S in 1/Hz: (bins, 6) one-sided PSDs of independent links, or (bins, 6, 6) spectral
            matrices.
        basis: A function like `null_basis` that returns the (bins, 6, 3) combinations W.
    """
    matrix = basis_matrix(frequencies, delays, basis)
    return matmul(dagger(matrix), matmul(spectral_matrix(link_psd, len(matrix)), matrix))


def orthogonalise(streams: ArrayLike, covariance: ArrayLike) -> tuple[Inexact[Array, "bins 3"], Float[Array, "bins 3"]]:
    """Uncorrelated streams Φ† e and their ascending PSDs Λ, where C = Φ Λ Φ†.

    Equal noise makes C a multiple of the identity in an orthonormal basis. Any Φ is then right, and rounding picks one.

    Args:
        streams: (bins, 3), from `eigenstreams`.
        covariance: (bins, 3, 3), from `stream_covariance`.
    """
    refuse_rounding(streams, covariance)
    streams = jnp.asarray(streams) * 1.0
    if streams.shape[1:] != (3,) or jnp.shape(covariance) != (*streams.shape, 3):
        raise InputError(
            f"streams and covariance have shapes {streams.shape} and {jnp.shape(covariance)}, "
            "but (bins, 3) and (bins, 3, 3) are needed"
        )
    psds, rotation = eigh3(covariance)
    return matvec(dagger(rotation), streams), psds
