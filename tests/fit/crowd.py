"""A year with five binaries: a loud one, two that lie two bins apart, and two weak ones, one near the ecliptic."""

import functools

import pci_jax
from pci_jax.instrument.links import YEAR

BAND = (6.18e-3, 6.26e-3)
BINARIES = [
    pci_jax.Binary(6.190e-3, 1e-15, 0.7, 2.1, 9e-23, 0.4, 0.3, 1.0),
    pci_jax.Binary(6.210e-3, 1.5e-15, -0.15, 4.6, 3e-23, 0.9, 1.1, 2.0),
    pci_jax.Binary(6.210e-3 + 2 / YEAR, 8e-16, -0.3, 4.8, 2.5e-23, 2.0, 0.2, 5.0),
    pci_jax.Binary(6.235e-3, 2e-15, 0.15, 4.7, 2e-23, 1.2, 0.7, 3.0),
    pci_jax.Binary(6.250e-3, 1e-15, -0.9, 0.5, 1.4e-23, 0.8, 1.4, 0.5),
]


@functools.cache
def record():
    return pci_jax.simulate(YEAR, 50.0, seed=1, binaries=BINARIES)


@functools.cache
def problem():
    return pci_jax.prepare_binaries(record(), BAND)


@functools.cache
def fit():
    return pci_jax.sample(problem(), seed=1)
