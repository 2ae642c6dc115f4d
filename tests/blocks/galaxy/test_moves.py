"""A catalogue's templates against the exact signal, its move against its prior, and its labels."""

import functools

import jax
import numpy as np
import pytest
import scipy.stats

import pci_jax
from pci_jax.blocks.galaxy.atlas import slotted, some
from pci_jax.blocks.galaxy.labels import labelled
from pci_jax.blocks.galaxy.moves import moved
from pci_jax.blocks.galaxy.peaks import Peaks, proposals
from pci_jax.blocks.galaxy.population import FREQUENCY, TILT
from pci_jax.blocks.galaxy.survey import NONE
from pci_jax.blocks.galaxy.templates import to_bins
from pci_jax.blocks.scene import Scene
from pci_jax.fit.delays import model_delays
from pci_jax.sources.spectrum import summed_links
from pci_jax.streams.layout import Layout
from tests.blocks import cases

BINARIES = pci_jax.Binary(*np.transpose(cases.BINARIES))


@functools.cache
def survey():
    record, model = cases.record(burst=False, line=False), pci_jax.Model(glitches=False)
    estimate = model_delays(record, Layout(narrow=cases.BAND), False, None, model)
    return pci_jax.Binaries()._survey(Scene(estimate, record, cases.ORBITS, cases.BAND, model, True))


def cell_around(sources, rate):
    bounds = sources.points[:1, FREQUENCY, None] + np.array([[-4.0, 4.0]])
    return survey().atlas.cells(bounds, np.eye(3, dtype=complex)[None], np.array([rate]))


@pytest.mark.slow
def test_a_window_holds_the_exact_signal():
    atlas = survey().atlas
    sources = jax.device_get(jax.jit(jax.vmap(atlas.track.source))(BINARIES))
    np.testing.assert_allclose(survey().binaries(sources)[:6], BINARIES[:6], rtol=1e-9, atol=1e-30)
    each = sum(pci_jax.binary_links(survey().response, binary) for binary in cases.BINARIES)
    assert np.abs(summed_links(survey().response, BINARIES) - each).max() < 1e-6 * np.abs(each).max()

    one, cells = some(sources, [0]), cell_around(sources, 1.0)
    exact = survey().streams(one)[atlas.bins(cells.first)[0]]
    fast = to_bins(atlas.signals(cells, slotted(cells.bounds, one)).sum(1))[0]
    assert np.linalg.norm(fast - exact) ** 2 < 0.01 * np.linalg.norm(exact) ** 2


@pytest.mark.slow
def test_without_data_the_move_draws_the_prior_whatever_its_proposal():
    """The number is Poisson's, the frequencies are uniform, and so is the cosine of the inclination."""
    atlas = survey().atlas
    sources = jax.device_get(jax.jit(jax.vmap(atlas.track.source))(BINARIES))
    cells, rng = cell_around(sources, 1.5 / 8), np.random.default_rng(0)
    peaks = Peaks(some(sources, [0]), np.array([0.05]))
    proposal = some(proposals(rng, atlas, cells, np.eye(3, dtype=complex)[None], peaks, Peaks(NONE, np.zeros(0))), 0)
    deaf, start = some(cells._replace(projection=0 * cells.projection), 0), some(slotted(cells.bounds, NONE), 0)
    silence = np.zeros((3, atlas.width), complex)

    def chain(key, proposal):
        return moved(key, 250, atlas.track, deaf, proposal, start, silence)[0]

    drawn = jax.device_get(jax.jit(jax.vmap(chain, (0, None)))(jax.random.split(jax.random.key(0), 256), proposal))
    counts, points = drawn.present.sum(1), drawn.points[drawn.present]
    assert abs(counts.mean() - 1.5) < 4 * (1.5 / 256) ** 0.5 and counts.var() == pytest.approx(1.5, rel=0.4)
    assert scipy.stats.kstest((points[:, FREQUENCY] - cells.bounds[0, 0]) / 8, "uniform").pvalue > 1e-3
    assert scipy.stats.kstest((1 + np.tanh(points[:, TILT])) / 2, "uniform").pvalue > 1e-3


def test_rows_follow_their_signals_through_any_order_of_the_slots():
    rng, draws = np.random.default_rng(0), 400
    first, other, rare = 3 * rng.normal(size=(3, 60, 2)).view(complex)[..., 0]
    shares = {1.0: first, 0.7: 0.6 * first + 0.8 * other, 0.3: rare}
    held = [(draw, signal) for share, signal in shares.items() for draw in range(round(share * draws))]
    owners, signals = map(np.array, zip(*(held[k] for k in rng.permutation(len(held))), strict=True))
    signals += 0.2 * rng.normal(size=signals.shape)
    rows = sorted(labelled(signals, owners, draws), key=lambda row: -row.probability)
    assert [(row.probability, row.blended) for row in rows] == [(1.0, True), (0.7, True)]
    assert np.abs(signals[rows[0].members] - first).max() < 1.5
