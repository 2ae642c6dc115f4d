"""The search's bookkeeping."""

import numpy as np
import pytest

import pci_jax
from pci_jax.blocks.mergers import search
from pci_jax.blocks.mergers.scan import Candidate
from pci_jax.blocks.mergers.signal import HarmonicBand
from pci_jax.fit.delays import model_delays
from pci_jax.sources.mergers.harmonics import Harmonics
from pci_jax.sources.mergers.phenomd import imr_phenom_d
from pci_jax.streams.layout import Layout
from studies.mergers import merger_record
from tests.peers import START


@pytest.mark.slow
@pytest.mark.long
def test_a_candidate_that_was_too_faint_is_fitted_again_only_if_it_has_grown(monkeypatch):
    record, _ = merger_record(1, 86_400.0, 10.0, distance_mpc=1e12)
    estimate = model_delays(record, Layout(narrow=(1e-4, 0.015)), False, None, pci_jax.Model(glitches=False))
    merger = pci_jax.Merger(record.orbits, START, 86_400.0)
    census = search.Census.of(HarmonicBand(estimate.point, merger, Harmonics.of(imr_phenom_d, {})))
    fitted, best_masses, threshold = [], search.best_masses, 8.0
    monkeypatch.setattr(search, "best_masses", lambda *given: fitted.append(given[3][0].snr) or best_masses(*given))
    for snr in (7.5, 7.6, 15.0):
        candidate = Candidate(snr, np.array([0.3, 0.0, 0.0, np.log(6e5)]), 5e4)
        monkeypatch.setattr(search, "scan", lambda *_, candidate=candidate: ([candidate], threshold))
        census = search.completed(census, estimate)
        assert not census.fits and 0 < census.loudest_left < threshold
    assert fitted == [7.5, 15.0]
