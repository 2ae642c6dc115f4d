"""The noise that a Mojito file states, as factors on the noises of the instrument's model.

The file's 6 × 6 matrices hold the delays' phases, which turn too fast to interpolate. The spectra of the noises
behind them are smooth.
"""

import numpy as np
import scipy

from pci_jax.compilation.quick_jit import setup_jit
from pci_jax.instrument.noise import NoiseLevels, bench_paths, bench_psds, independent_psd

NOISE = NoiseLevels(
    readout=6.35e-12,
    acceleration=0.0,
    test_mass=2.4e-15,
    test_mass_readout=1.42e-12,
    reference_readout=3.32e-12,
    backlink=3e-12,
)
"""The mission's allocations, as lisainstrument has them."""
_LEAST_OWN = 1e-3
"""Share of a link's power that stays its own, so that errors in an estimate cannot make the matrix singular."""


def noise_gains(frequencies: np.ndarray, matrices: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """(frequencies, 9): the factors of `NoiseLevels.gains` that bring NOISE closest to the links' spectral matrices.

    The matrices are in fractional frequency, and NaN in the rows and columns of links that they do not cover.
    """
    own = np.asarray(setup_jit(independent_psd)(frequencies, NOISE))
    psds, (prompt, delayed) = np.array(setup_jit(bench_psds)(frequencies, NOISE)), bench_paths().swapaxes(0, 1)
    paths = prompt + delayed * np.exp(-2j * np.pi * np.outer(frequencies, delays))[:, None, None]
    shared = np.einsum("kf,fkbi,fkbj->fkij", psds, paths, paths.conj())
    alone = np.einsum("fk,ki,kj->fkij", own, np.eye(6), np.eye(6))
    # A test mass and its readout take the same path, so no matrix tells them apart.
    parts = np.concatenate([alone, shared[:, :1] + shared[:, 1:2], shared[:, 2:]], axis=1)
    # The format does not say which of the two links of a cross spectrum is conjugated.
    fits = [[_split(*pair) for pair in zip(parts, each, strict=True)] for each in (matrices, matrices.conj())]
    gains = np.array([gain for gain, _ in min(fits, key=lambda fit: sum(miss for _, miss in fit))])
    powers = np.einsum("fii->fi", matrices).real
    gains[:, :6] = np.where(np.isnan(powers), 1.0, np.maximum(gains[:, :6], _LEAST_OWN * powers / own))
    return gains


def _split(parts: np.ndarray, matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """The factors, none negative, on (parts, 6, 6) whose sum is closest to the matrix, and what is left of it."""
    known, amplitudes = ~np.isnan(matrix), np.sqrt(np.diag(matrix).real)
    scale = np.outer(amplitudes, amplitudes)[known]
    design, target = parts[:, known] / scale, matrix[known] / scale
    sizes = np.linalg.norm(design, axis=1).clip(1e-30)
    design = np.hstack([design.real, design.imag]) / sizes[:, None]
    factors, miss = scipy.optimize.nnls(design.T, np.append(target.real, target.imag), maxiter=1000)
    return factors / sizes, miss
