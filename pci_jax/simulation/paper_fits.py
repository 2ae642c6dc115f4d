"""The paper's results that need fits: five posteriors of one year, their bands, and the scatter of the delays."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from pci_jax.errors import FitWarning
from pci_jax.fit.prepare import prepare_binary
from pci_jax.fit.result import Fit
from pci_jax.fit.sample import sample
from pci_jax.instrument.links import YEAR
from pci_jax.posterior.model import Model
from pci_jax.projection.tdi import aet
from pci_jax.ranging.estimate import fit_delays
from pci_jax.samplers.chains import Sampler
from pci_jax.simulation.arms import DEFAULT_DELAYS
from pci_jax.simulation.paper import PAPER_BAND, PAPER_NOISES, paper_case
from pci_jax.simulation.simulate import simulate
from pci_jax.sources.binary import HM_CNC, Binary
from pci_jax.sources.spectrum import Response, binary_links, prepare_response
from pci_jax.streams.band import Band
from pci_jax.streams.layout import Layout

_MODELS = {"pci": Model(), "aet": Model(basis="aet", covariance="diagonal"), "xyz": Model(basis="xyz")}
_ANALYSES = {"equal": ("pci", "aet"), "unequal": ("pci", "aet", "xyz")}
_BAND_DRAWS = 1000


class Interval(NamedTuple):
    """A true value, and the mean and standard deviation of its posterior."""

    truth: np.ndarray
    mean: np.ndarray
    sd: np.ndarray

    def errors(self) -> np.ndarray:
        """How far the truth lies from the mean, in σ."""
        return np.abs(self.mean - self.truth) / self.sd


class Bands(NamedTuple):
    """A fit's eigenstreams, (bins, 3) in 1/√Hz, and its noise covariance."""

    frequencies: np.ndarray
    data: Interval
    signal: Interval
    noise: Interval
    covariance: Interval
    """The nine real numbers of Ψ at the middle of the band, 1/Hz."""


def paper_fits(seed: int, sampler: Sampler, announce: Callable[[str], None]) -> dict[str, Fit]:
    """Fits by analysis and noise, such as "aet_unequal". All analyses of one noise see the same record."""
    fits = {}
    for noise, analyses in _ANALYSES.items():
        measurement = paper_case(seed, unequal=noise == "unequal")
        for name in analyses:
            announce(f"fitting a year of {noise} noise with {name.upper()}")
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", FitWarning)
                problem = prepare_binary(measurement, PAPER_BAND, model=_MODELS[name])
                fits[f"{name}_{noise}"] = sample(problem, seed=seed, sampler=sampler)
    return fits


def delay_errors(seed: int, records: int) -> dict[str, np.ndarray]:
    """(records, 6) seconds: point estimates less the truth, by analysis, on fresh years of unequal noise alone."""
    layouts = {"pci": Layout(narrow=PAPER_BAND), "aet": Layout(narrow=PAPER_BAND, basis=aet, diagonal=True)}
    errors = {f"{name}_unequal": np.empty((records, 6)) for name in layouts}
    for k, own_seed in enumerate(np.random.default_rng(seed).integers(2**31, size=records)):
        measurement = simulate(YEAR, 50.0, seed=int(own_seed), noise=PAPER_NOISES["unequal"])
        for name, layout in layouts.items():
            estimate = fit_delays(measurement, layout, False, orbits=None, blind=False, order=None)
            errors[f"{name}_unequal"][k] = estimate.delays - DEFAULT_DELAYS
    return errors


def posterior_bands(fit: Fit) -> Bands:
    """What the draws of a PCI fit of the paper's case make of the data, the signal and the noise."""
    record, band, spectra = fit.problem.measurement, fit.problem.estimate.band, fit.spectra
    assert record.orbits is not None
    response = prepare_response(record.orbits, spectra.frequencies, t0=record.t0, dt=record.dt, size=len(record.links))
    flat = {name: value.reshape(-1, *value.shape[2:]) for name, value in fit.draws.items()}
    chosen = np.linspace(0, len(flat["delays"]) - 1, _BAND_DRAWS).astype(int)
    delays = np.vstack([DEFAULT_DELAYS, flat["delays"][chosen]])
    binaries = Binary(*(np.append(value, flat[name][chosen]) for name, value in HM_CNC._asdict().items()))
    roots = np.linalg.inv(np.asarray(band.whiteners))
    data, signal = (
        np.abs(np.einsum("fst,dft->dfs", roots, np.asarray(part)))
        for part in _streams(band, response, delays, binaries)
    )

    # The simulation's noise is the nominal one, so the truth is the identity once whitened.
    middle = spectra.psi_roots[0]
    psi = np.concatenate([(middle @ middle.conj().T)[None], (flat["psi_real"] + 1j * flat["psi_imag"])[chosen, 0]])
    carried = roots @ np.linalg.inv(middle)
    noise = np.sqrt(np.einsum("fsu,duv,fsv->dfs", carried, psi, carried.conj(), optimize=True).real)
    entries = np.triu(psi.real) + np.tril(psi.imag, -1)
    intervals = (Interval(part[0], part[1:].mean(0), part[1:].std(0)) for part in (data, signal, noise, entries))
    return Bands(spectra.frequencies, *intervals)


@jax.jit
def _streams(band: Band, response: Response, delays: Array, binaries: Binary) -> tuple[Array, Array]:
    def one(draw: tuple[Array, Binary]) -> tuple[Array, Array]:
        delays, binary = draw[0][None], draw[1]
        return band.streams(delays), band.signal_streams(delays, binary_links(response, binary))

    return jax.lax.map(one, (delays, binaries))
