"""How well the delays can be known, in closed form and plain NumPy, as a check on the fits.

An error δτ_a leaves −2πi f D_a p δτ_a of the emitting laser in link a. For a misfit Σ_f r† K r and independent lasers
of PSD P, far above the link noise, the expected curvature is 2 Σ_f P (2πf)² Re(D_a* K_ab D_b) between links a and b
that share an emitter, and 0 between others.
"""

import numpy as np

from pci_jax.instrument.links import EMITTER
from pci_jax.streams.plain import plain_mixing


def cramer_rao_bound(
    frequencies: np.ndarray, delays: np.ndarray, link_psd: np.ndarray, laser_psd: np.ndarray
) -> np.ndarray:
    """The least standard deviations of six unbiased delays, s. `link_psd` is (bins, 6), and `laser_psd` is (bins,)."""
    weights = laser_free_weights(frequencies, delays, link_psd)
    return np.sqrt(np.diag(np.linalg.inv(_curvature(frequencies, delays, weights, laser_psd))))


def laser_free_weights(frequencies: np.ndarray, delays: np.ndarray, link_psd: np.ndarray) -> np.ndarray:
    """K, (bins, 6, 6): the inverse of the links' noise, in the limit of infinitely loud lasers."""
    root = np.sqrt(link_psd)[:, :, None]
    span = np.linalg.qr(plain_mixing(frequencies, delays) / root)[0]
    return (np.eye(6) - span @ span.conj().mT) / (root * root.mT)


def unoptimised_errors(
    frequencies: np.ndarray, delays: np.ndarray, link_psd: np.ndarray, laser_psd: np.ndarray, basis: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For a fit that takes the streams of `basis` (bins, 6, 3) for uncorrelated: the σ it claims, and its true σ, s.

    The first comes from the curvature A alone, and the second from the sandwich A⁻¹ B A⁻¹, with B the score's variance.
    """
    variances = np.einsum("fls,fl->fs", np.abs(basis) ** 2, link_psd)
    weights = (basis / variances[:, None, :]) @ basis.conj().mT
    claimed = np.linalg.inv(_curvature(frequencies, delays, weights, laser_psd))
    score = _curvature(frequencies, delays, (weights * link_psd[:, None, :]) @ weights, laser_psd)
    return np.sqrt(np.diag(claimed)), np.sqrt(np.diag(claimed @ score @ claimed))


def _phasors(frequencies: np.ndarray, delays: np.ndarray) -> np.ndarray:
    return np.exp(-2j * np.pi * np.outer(frequencies, delays))


def _curvature(frequencies: np.ndarray, delays: np.ndarray, weights: np.ndarray, laser_psd: np.ndarray) -> np.ndarray:
    slopes = (2 * np.pi * frequencies * np.sqrt(laser_psd))[:, None] * _phasors(frequencies, delays)
    return 2 * np.einsum("fa,fab,fb->ab", slopes.conj(), weights, slopes).real * np.equal.outer(EMITTER, EMITTER)
