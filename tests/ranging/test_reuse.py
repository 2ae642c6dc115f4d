from dataclasses import replace

import numpy as np
import pytest

from pci_jax.ranging import reuse
from pci_jax.ranging.descent import Start, best_fit
from pci_jax.simulation.arms import DEFAULT_DELAYS
from pci_jax.streams.layout import Layout, lay_out
from pci_jax.terms.tilts import KeptTilts
from tests import fits


@pytest.mark.slow
def test_a_changed_record_gets_the_fit_that_it_would_get_alone(monkeypatch):
    laid = []
    monkeypatch.setattr(reuse, "lay_out", lambda *given: laid.append(given) or lay_out(*given))
    record, kept, tilts = fits.ranging_record(couplings=np.full((4, 6), 1e-3)), reuse.Reuse(), KeptTilts()

    def fit(links, kept):
        start = Start(np.array([DEFAULT_DELAYS]), None, True)
        return best_fit(replace(record, links=links), Layout(), True, [start], tilts, kept)

    fit(record.links + 1e-16 * (np.arange(len(record.links)) == 900)[:, None], kept)
    found = fit(record.links, kept)
    assert len(laid) == 1
    expected = fit(record.links, None)
    assert np.abs((found.delays - expected.delays) / expected.errors).max() < 0.01
    assert np.abs((found.terms.mean - expected.terms.mean) / np.sqrt(np.diag(expected.terms.covariance))).max() < 0.01
    assert found.residual_to_floor == pytest.approx(expected.residual_to_floor, rel=1e-4)

    fit(np.where(np.arange(len(record.links))[:, None] < 20, np.nan, record.links), kept)
    assert len(laid) == 3
