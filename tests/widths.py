"""Checks that an estimate is near the truth, and that this is not because its errors are large."""

import numpy as np

import pci_jax
from pci_jax.simulation.bounds import cramer_rao_bound


def delay_bound(estimate):
    """The Cramér–Rao bound, s, for free lasers, no gaps, and links whose noises are independent."""
    frequencies, delays = np.asarray(estimate.band.frequencies), estimate.fitted_series()[0]
    noise = np.einsum("fll->fl", pci_jax.link_psd(frequencies, delays, estimate.record.noise)).real
    return cramer_rao_bound(frequencies, delays, noise, np.asarray(pci_jax.laser_psd(frequencies)))


def assert_recovered(entries, truth, largest):
    """Each of a summary's entries lies within 4σ of the truth, and has a σ below `largest`."""
    mean, sd = (np.array([entry[key] for entry in entries]) for key in ("mean", "sd"))
    assert np.abs((mean - truth) / sd).max() < 4
    np.testing.assert_array_less(sd, largest)
