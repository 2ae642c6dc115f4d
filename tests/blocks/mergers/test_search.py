"""The search in noise alone."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import pci_jax
from pci_jax.blocks.mergers import search
from pci_jax.blocks.mergers.scan import Candidate
from pci_jax.blocks.mergers.signal import HarmonicBand
from pci_jax.blocks.mergers.whitening import FINE, noise_levels, whitened
from pci_jax.fit.delays import model_delays
from pci_jax.sources.mergers.harmonics import Harmonics
from pci_jax.sources.mergers.phenomd import imr_phenom_d
from pci_jax.streams.layout import Layout
from studies.mergers import merger_record


def unsearched(record):
    estimate = model_delays(record, Layout(narrow=(1e-4, 0.015)), False, None, pci_jax.Model(glitches=False))
    merger = pci_jax.Merger(record.orbits, record.t0, 86_400.0)
    return search.Census.of(HarmonicBand(estimate.point, merger, Harmonics.of(imr_phenom_d, {}))), estimate


def test_polarised_noise_is_evened_out_beside_a_loud_transient():
    rng, frequencies = np.random.default_rng(0), np.linspace(1e-3, 1e-2, 8000)
    point = SimpleNamespace(counted=np.ones(16_000, bool))
    band = SimpleNamespace(frequencies=frequencies, point=point, gain=np.ones(8000), hands=lambda streams: streams)
    noise, burst = rng.normal(size=(2, 8000, 2)) @ [1, 1j], np.outer([3, 0], (-1.0) ** np.arange(8000))
    even = whitened(band, noise + burst)[0]
    np.testing.assert_allclose(even, (noise + burst) / np.sqrt(noise_levels(band, noise + burst))[None])
    uneven = np.array([[2, 1j], [2j, -2]]) @ noise
    series = np.delete(np.fft.ifft(whitened(band, uneven + burst)[0], norm="ortho"), np.s_[3900:4100], 1)
    before, after = (np.linalg.cond(np.cov(each)) for each in (uneven, series))
    assert before > 30 and after < 2


def test_fine_levels_follow_a_foreground_in_one_day():
    frequencies = np.arange(18, 1900) / 86_400
    band = SimpleNamespace(frequencies=frequencies, point=SimpleNamespace(counted=np.ones(8640, bool)))
    power = 1 + 4 * np.exp(-((np.log(frequencies / 2e-3) / 0.4) ** 2) / 2)
    noise = np.random.default_rng(0).normal(size=(2, len(power), 2)) @ [1, 1j] * np.sqrt(power / 2)[None]
    coarse, fine = (noise_levels(band, noise, *fewest)[power.argmax()] for fewest in ((), (FINE,)))
    assert coarse < 3 and fine == pytest.approx(5, rel=0.25)


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize("factors", [(4, 0.25, 16, 0.1, 1, 0.4), (100, 1, 1, 1, 1, 100)], ids=["paper", "one loud arm"])
def test_unequal_links_raise_no_candidate(factors):
    orbits, noise = pci_jax.analytic_orbits(0.0, 86_400.0), pci_jax.NoiseLevels(factors=tuple(map(float, factors)))
    record = pci_jax.simulate(86_400.0, 10.0, seed=1, delays=orbits, noise=noise)
    (band, bank, *_), estimate = unsearched(replace(record, noise=pci_jax.NoiseLevels()))
    candidates, threshold = search.scan(bank, band.frequencies, *whitened(band, estimate.point.streams))
    assert candidates[0].snr < 0.9 * threshold


@pytest.mark.slow
@pytest.mark.long
def test_a_candidate_that_was_too_faint_is_fitted_again_only_if_it_has_grown(monkeypatch):
    census, estimate = unsearched(merger_record(1, 86_400.0, 10.0, distance_mpc=1e12)[0])
    fitted, best_masses, threshold = [], search.best_masses, 8.0
    monkeypatch.setattr(search, "best_masses", lambda *given: fitted.append(given[3][0].snr) or best_masses(*given))
    for snr in (7.5, 7.6, 15.0):
        candidate = Candidate(snr, np.array([0.3, 0.0, 0.0, np.log(6e5)]), 5e4)
        monkeypatch.setattr(search, "scan", lambda *_, candidate=candidate: ([candidate], threshold))
        census = search.completed(census, estimate)
        assert not census.fits and 0 < census.loudest_left < threshold
    assert fitted == [7.5, 15.0]
