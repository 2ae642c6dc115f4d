"""Sources in five and four links, against the SNR that the null space of those links allows."""

import functools
import warnings

import jax
import numpy as np
import pytest

import pci_jax
from pci_jax.blocks.one_merger.detection import find_merger
from pci_jax.fit.delays import model_delays
from pci_jax.streams.layout import Layout
from studies.mergers import merger_record
from tests.streams.test_missing_links import ALL, cut, precisions, without

pytestmark = [pytest.mark.slow, pytest.mark.long]

DT, SIZE, BAND = 20.0, 43_200, (5e-3, 7.5e-3)
ORBITS = pci_jax.analytic_orbits(0.0, DT * SIZE, phase=1.0)
BINARY = pci_jax.HM_CNC._replace(amplitude=1.5e-21, ecliptic_latitude=0.6, inclination=0.9)
LOUD = BINARY._replace(amplitude=4 * BINARY.amplitude)
SAMPLER = pci_jax.Sampler(chains=2, draws=400)
CASES = {
    "five": ([("23", 0, 1)], [(0, 1, without("23"))]),
    "four": ([("13", 0, 1), ("31", 0, 1)], [(0, 1, without("13", "31"))]),
    "changing": (
        [("12", 0.3, 1), ("23", 0.6, 1)],
        [(0, 0.3, ALL), (0.3, 0.6, without("12")), (0.6, 1, without("12", "23"))],
    ),
}


@functools.cache
def record(*binaries):
    return pci_jax.simulate(DT * SIZE, DT, seed=2, delays=ORBITS, binaries=binaries)


def bound(spans):
    wave, f = record(BINARY).links - record().links, np.fft.rfftfreq(SIZE, DT)
    near, power = np.abs(f - BINARY.f0) < 4e-4, 0.0
    for start, stop, used in spans:
        inside = (np.arange(SIZE) >= start * SIZE) & (np.arange(SIZE) < stop * SIZE)
        spectra = np.fft.rfft(wave * inside[:, None], axis=0)[near] * np.sqrt(2 * DT / SIZE)
        delays = record().pseudoranges[round((start + stop) / 2 * len(record().pseudoranges))]
        power += (
            2
            * np.einsum("fa,fab,fb->", spectra.conj(), precisions(f[near], used, delays, record().noise), spectra).real
        )
    return power**0.5


@pytest.fixture(autouse=True)
def _expected_warnings():
    with warnings.catch_warnings():
        for start in (
            "Link .. is missing",
            "The data (do not )?measure",
            "NOT CONVERGED: R-hat",
            "The compressed",
            "The sky",
        ):
            warnings.filterwarnings("ignore", start, pci_jax.FitWarning)
        yield


@pytest.mark.parametrize("case", CASES)
def test_a_binary_reaches_the_bound_and_its_posterior_holds_the_truth(case):
    outages, spans = CASES[case]
    fit = pci_jax.sample(pci_jax.prepare_binary(cut(record(LOUD), *outages), BAND, orbits=ORBITS), sampler=SAMPLER)
    assert fit.summary["search"]["snr"] == pytest.approx(4 * bound(spans), rel=0.03)
    assert all(any(f"Link {link} is missing" in text for text in fit.warnings) for link, *_ in outages)
    assert not set(fit.summary["delays"]) & {link for link, start, _ in outages if start == 0}
    assert fit.summary["diagnostics"]["residual_to_floor"] < 1.1
    truth = fit.on_branch(LOUD._asdict())
    for name in ("f0", "fdot", "ecliptic_latitude", "ecliptic_longitude", "amplitude", "inclination"):
        assert fit.draws[name].min() < truth[name] < fit.draws[name].max()


@pytest.mark.parametrize("case", ["four", "changing"])
def test_the_likelihood_of_any_signal_reaches_the_bound(case):
    outages, spans = CASES[case]
    likelihood = pci_jax.prepare_likelihood(cut(record(BINARY), *outages), (6.0e-3, 6.45e-3))
    bins = np.rint(np.asarray(likelihood.frequencies) * DT * SIZE).astype(int)
    signal = jax.device_put(np.fft.rfft(record(BINARY).links - record().links, axis=0)[bins] * np.sqrt(2 * DT / SIZE))
    snr = float(likelihood.inner(signal, signal)) ** 0.5
    assert snr == pytest.approx(bound(spans), rel=0.01)
    fainter, true, louder = (float(likelihood.log_prob(signal * (1 + step / snr))) for step in (-1, 0, 1))
    assert 2 * true - fainter - louder == pytest.approx(1, abs=0.2)
    assert abs(louder - fainter) / 2 < 4


def test_a_merger_is_followed_through_the_loss_of_a_link():
    whole, truth = merger_record(0, 172_800.0)
    broken = cut(whole, ("23", (truth["time"] - 1800 - whole.t0) / 172_800.0, 1))
    estimate = model_delays(broken, Layout(narrow=(2e-4, 0.02)), False, None, pci_jax.Model(glitches=False))
    peak = find_merger(estimate, pci_jax.Merger(whole.orbits, whole.t0 - whole.time_lag, 172_800.0)).peak
    assert peak.reference.values["chirp_mass"] == pytest.approx(truth["chirp_mass"], rel=0.01)
    assert estimate.over_floor(peak.reference.quiet.streams) < 1.1


def test_a_catalogue_is_found_in_links_that_come_and_go():
    two = [BINARY._replace(f0=f0, amplitude=size) for f0, size in ((6.1e-3, 6e-22), (6.3e-3, 3e-22))]
    outages = ("12", 0, 1), ("23", 0.5, 1)
    problem = pci_jax.prepare_binaries(cut(record(*two), *outages), (5.9e-3, 6.5e-3), orbits=ORBITS)
    fit = pci_jax.sample(problem, sampler=pci_jax.Sampler(chains=2, warmup=20, draws=60))
    for found, binary in zip(fit.summary["sources"], two, strict=True):
        assert abs(found["f0"]["mean"] - binary.f0) < 4 * found["f0"]["sd"] < 6 / (DT * SIZE)
    assert fit.summary["diagnostics"]["residual_to_floor"] < 1.2
