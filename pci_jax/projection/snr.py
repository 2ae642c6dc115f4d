"""The SNR that an analysis reaches with a given basis and a model covariance that need not be the true one."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from pci_jax.linalg.small import dagger, matmul, whitener3
from pci_jax.projection.eigenstreams import basis_matrix, checked_links, spectral_matrix
from pci_jax.projection.mixing import null_basis
from pci_jax.projection.tdi import Basis


def gain_and_variance(
    matrix: Array, signals: Array, link_psd: ArrayLike, diagonal: bool, model_psd: ArrayLike | None
) -> tuple[Array, Array]:
    """H† C⁻¹ H and H† C⁻¹ Σ_e C⁻¹ H in each bin, summed over the columns of the (bins, 6, n) `signals`."""
    noise = spectral_matrix(link_psd, len(matrix))
    assumed = noise if model_psd is None else spectral_matrix(model_psd, len(matrix), "model_psd")
    model = matmul(dagger(matrix), matmul(assumed, matrix))
    # The streams in which the model covariance is the identity.
    rows = matmul(whitener3(model * np.eye(3)[None] if diagonal else model), dagger(matrix))
    white = matmul(rows, signals)
    true = matmul(rows, matmul(noise, dagger(rows)))
    return (white.conj() * white).real.sum((1, 2)), (white.conj() * matmul(true, white)).real.sum((1, 2))


def snr_from(gain: Array, variance: Array) -> Array:
    """The SNR that `gain_and_variance` stands for."""
    # Only the real part of the complex noise projects on a real amplitude, hence the 2.
    return gain * jnp.sqrt(2 / jnp.where(variance == 0, 1.0, variance))


def generalised_snr(
    frequencies: ArrayLike,
    delays: ArrayLike,
    signal: ArrayLike,
    link_psd: ArrayLike,
    *,
    basis: Basis = null_basis,
    diagonal: bool = False,
    model_psd: ArrayLike | None = None,
) -> Float[Array, ""]:
    """A signal's amplitude over the standard deviation of its estimate: √2 H† C⁻¹ H / √(H† C⁻¹ Σ_e C⁻¹ H).

    H is the signal's streams, Σ_e their true covariance and C the one that the estimate assumes. With the true C this
    is the usual optimal SNR, in any basis.

    Args:
        frequencies: (bins,) Hz.
        delays: (6,) seconds, in link order.
        signal: (bins, 6) Fourier data.
        link_psd: The secondary noise S in 1/Hz: (bins, 6) one-sided PSDs of independent links, or (bins, 6, 6) spectral
            matrices.
        basis: A function like `null_basis` that returns the (bins, 6, 3) combinations W.
        diagonal: Ignore the cross-spectra of the streams: the paper's "unoptimised" analysis.
        model_psd: The secondary noise that the analysis assumes, shaped like `link_psd`. By default the true one.
    """
    matrix = basis_matrix(frequencies, delays, basis)
    signals = checked_links(signal, len(matrix), "signal")[..., None]
    gain, variance = gain_and_variance(matrix, signals, link_psd, diagonal, model_psd)
    return snr_from(gain.sum(), variance.sum())
