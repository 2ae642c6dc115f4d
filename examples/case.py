"""What the examples share: three weeks of raw links with a binary, its likelihood, and a signal of three parameters."""

import jax
import numpy as np

import pci_jax

jax.config.update("jax_enable_x64", True)

BINARY = pci_jax.HM_CNC._replace(amplitude=3e-22, phase=2.0)
record = pci_jax.simulate(2e6, 50.0, seed=1, binaries=[BINARY])
likelihood = pci_jax.prepare_likelihood(record, (6.20e-3, 6.24e-3))
response = pci_jax.prepare_response(
    record.orbits, likelihood.frequencies, t0=record.t0, dt=record.dt, size=len(record.links)
)

NAMES, TRUTH, START = ("amplitude", "offset", "phase"), np.array([3.0, 0.0, 2.0]), np.array([2.5, 0.02, 1.8])
LOW, HIGH = np.array([1.0, -0.1, 1.0]), np.array([5.0, 0.1, 3.0])


def signal(x: jax.Array) -> jax.Array:
    """The links for an amplitude in 1e-22, an offset of the frequency in µHz, and a phase."""
    binary = BINARY._replace(amplitude=1e-22 * x[0], f0=BINARY.f0 + 1e-6 * x[1], phase=x[2])
    return pci_jax.binary_links(response, binary)
