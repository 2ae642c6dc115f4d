"""The mixing matrix in NumPy, for steps that run once and should compile nothing."""

import numpy as np

from pci_jax.instrument.links import EMITTER, RECEIVER


def plain_mixing(frequencies: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """`mixing_matrix`: (bins, 6, 3). The delays may have a row for each bin."""
    phasors, lasers = np.exp(-2j * np.pi * np.asarray(frequencies)[:, None] * np.asarray(delays)), np.eye(3)
    return phasors[:, :, None] * lasers[list(EMITTER)] - lasers[list(RECEIVER)]
