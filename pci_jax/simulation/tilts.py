"""Angular jitter for a simulated record, and its tilt-to-length noise."""

import numpy as np
from jaxtyping import ArrayLike
from scipy.fft import irfft

from pci_jax.errors import InputError
from pci_jax.instrument.links import RECEIVER, REVERSE, SPEED_OF_LIGHT
from pci_jax.simulation.delay_lines import exact_delay
from pci_jax.simulation.spectra import NoiseSpectra

ANGLE_NOISE = 2.1e-10
_SPACECRAFT, _BENCH = 5e-9, 2e-9
"""White jitter of each angle, rad/√Hz. The two benches of a spacecraft share its own."""


def add_tilts(
    links: np.ndarray, couplings: ArrayLike, shifts: np.ndarray, spectra: NoiseSpectra, readout: float
) -> np.ndarray:
    """Put the tilts' noise into links whose delays are `shifts` samples, and return the measured angular rates."""
    couplings = np.asarray(couplings, float)
    if couplings.shape != (4, 6) or not np.isfinite(couplings).all():
        raise InputError(
            f"couplings has shape {couplings.shape}, but (4, 6) finite m/rad are needed: local φ, distant φ, local η "
            "and distant η, each in link order"
        )
    size, measured = len(links), np.empty((len(links), 12))
    for bench in range(6):
        rates = np.stack(
            [
                spectra.angular_rate(_SPACECRAFT, angle, 0, RECEIVER[bench])
                + spectra.angular_rate(_BENCH, angle, 1, bench)
                for angle in range(2)
            ]
        )
        local, distant = couplings[:, bench].reshape(2, 2).T @ rates / SPEED_OF_LIGHT
        links[:, bench] -= irfft(local, spectra.size)[:size]
        links[:, REVERSE[bench]] -= exact_delay(distant, spectra.size, shifts[:, REVERSE[bench]])
        for angle, rate in enumerate(rates):
            noisy = rate + spectra.angular_rate(readout, angle, 2, bench)
            measured[:, 6 * angle + bench] = irfft(noisy, spectra.size)[:size]
    return measured
