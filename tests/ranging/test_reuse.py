from dataclasses import replace

import numpy as np
import pytest

from pci_jax.ranging import reuse
from pci_jax.ranging.descent import Start, best_fit
from pci_jax.simulation.arms import DEFAULT_DELAYS
from pci_jax.streams.layout import Layout, lay_out
from pci_jax.streams.levelling import NoiseCourse
from pci_jax.terms.tilts import KeptTilts
from tests import fits


@pytest.mark.slow
def test_a_changed_record_gets_the_fit_that_it_would_get_alone(monkeypatch):
    laid = []
    monkeypatch.setattr(reuse, "lay_out", lambda *given: laid.append(given) or lay_out(*given))
    record, kept, tilts = fits.ranging_record(couplings=np.full((4, 6), 1e-3)), reuse.Reuse(), KeptTilts()

    def fit(links, kept, course=None):
        start = Start(np.array([DEFAULT_DELAYS]), None, True)
        return best_fit(replace(record, links=links), Layout(course=course), True, [start], tilts, kept)

    fit(record.links + 1e-16 * (np.arange(len(record.links)) == 900)[:, None], kept)
    table = np.array([1.0, 0.5])[:, None, None, None] * np.eye(3, dtype=complex)[None, None]
    louder = NoiseCourse.of(np.array([0, 0.6, 1]), np.full(2, 0.05), np.array([0.01]), np.array([[1.0], [4.0]]), table)
    for course in (None, louder, None):
        before, found = len(laid), fit(record.links, kept, course)
        assert len(laid) == before
        expected = fit(record.links, None, course)
        assert np.abs((found.delays - expected.delays) / expected.errors).max() < 0.01
        widths = np.sqrt(np.diag(expected.terms.covariance))
        assert np.abs((found.terms.mean - expected.terms.mean) / widths).max() < 0.01
        assert found.residual_to_floor == pytest.approx(expected.residual_to_floor, rel=1e-4)

    fit(np.where(np.arange(len(record.links))[:, None] < 20, np.nan, record.links), kept)
    assert len(laid) == 5
