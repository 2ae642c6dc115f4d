"""The paper's results that need no sampling: eigenvalues, a month's eigenstreams, and sensitivities."""

from typing import NamedTuple

import jax
import numpy as np

from pci_jax.instrument.fourier import to_fourier
from pci_jax.instrument.links import YEAR
from pci_jax.instrument.noise import NoiseLevels, independent_psd, laser_psd
from pci_jax.instrument.orbits import analytic_orbits
from pci_jax.projection.eigenstreams import eigenstreams
from pci_jax.projection.separated import covariance_eigenvalues, laser_basis
from pci_jax.projection.tdi import aet
from pci_jax.simulation.arms import DEFAULT_DELAYS
from pci_jax.simulation.paper import PAPER_NOISES
from pci_jax.simulation.settings import Settings
from pci_jax.simulation.simulate import simulate
from pci_jax.sources.binary import HM_CNC
from pci_jax.sources.sensitivity import sensitivity
from pci_jax.sources.spectrum import binary_links, prepare_response
from pci_jax.streams.edges import tapered_edges

FREQUENCIES = np.union1d(np.geomspace(1e-4, 1, 800), [HM_CNC.f0])
"""Hz, of the eigenvalues and the sensitivities."""
FACE_ON = HM_CNC._replace(inclination=0.0)
"""The source of the sensitivities."""
_MONTH, _MONTH_DT, _MONTH_BAND = 30 * 86_400.0, 5.0, (1e-4, 0.08)

_psd = jax.jit(independent_psd)
_eigenstreams = jax.jit(eigenstreams, static_argnames="basis")
_sensitivity = jax.jit(sensitivity, static_argnames=("basis", "diagonal"))


class Periodograms(NamedTuple):
    """Powers in 1/Hz of a month's streams, (bins, 3)."""

    frequencies: np.ndarray
    laser: np.ndarray
    null: np.ndarray
    signal: np.ndarray
    theory: np.ndarray
    """(bins,): the PSD that the null streams should have."""


def nominal_psds(frequencies: np.ndarray, noise: str) -> tuple[np.ndarray, np.ndarray]:
    """The PSDs of the links, with "equal" or "unequal" noise, and of the lasers."""
    return np.asarray(_psd(frequencies, PAPER_NOISES[noise])), np.asarray(laser_psd(frequencies))


def eigenvalues() -> np.ndarray:
    """(frequencies, 6) in 1/Hz, for equal noise: the three laser-free ones first."""
    return np.asarray(jax.jit(covariance_eigenvalues)(FREQUENCIES, DEFAULT_DELAYS, *nominal_psds(FREQUENCIES, "equal")))


def month_periodograms(seed: int) -> Periodograms:
    """A month of HM Cnc in equal noise, made at 2 Hz and downsampled, then projected with the true delays."""
    record = simulate(
        _MONTH, _MONTH_DT, seed=seed, binaries=[HM_CNC], noise=NoiseLevels(), settings=Settings(oversampling=10)
    )
    assert record.orbits is not None
    size = len(record.links)
    bins = np.arange(*(round(edge * _MONTH) for edge in _MONTH_BAND))
    frequencies, links = bins / _MONTH, np.asarray(to_fourier(record.links, record.dt))[bins]
    response = prepare_response(record.orbits, frequencies, t0=record.t0, dt=record.dt, size=size)
    taper = tapered_edges(len(bins))
    inner = slice(len(taper.kernel) // 2, -(len(taper.kernel) // 2))

    def tapered_power(data: jax.Array | np.ndarray) -> np.ndarray:
        streams = jax.jit(type(taper).remove)(taper, _eigenstreams(frequencies, DEFAULT_DELAYS, data))
        return np.abs(np.asarray(streams)[inner]) ** 2 / np.sum(np.square(np.asarray(taper.kernel)))

    # The laser streams need no taper: their edge terms are far below them.
    laser = np.abs(np.asarray(_eigenstreams(frequencies, DEFAULT_DELAYS, links, basis=laser_basis))[inner]) ** 2
    null, signal = tapered_power(links), tapered_power(jax.jit(binary_links)(response, HM_CNC))
    return Periodograms(frequencies[inner], laser, null, signal, nominal_psds(frequencies[inner], "equal")[0][:, 0])


def sensitivities() -> dict[str, np.ndarray]:
    """The SNR in a year of `FACE_ON` at each of the `FREQUENCIES`, by analysis and noise."""
    common = (FREQUENCIES, DEFAULT_DELAYS, FACE_ON, analytic_orbits(0.0, YEAR))
    snrs = {}
    for noise in PAPER_NOISES:
        psd = nominal_psds(FREQUENCIES, noise)[0]
        snrs[f"pci_{noise}"] = np.asarray(_sensitivity(*common, psd))
        snrs[f"aet_{noise}"] = np.asarray(_sensitivity(*common, psd, basis=aet, diagonal=True))
    return snrs
