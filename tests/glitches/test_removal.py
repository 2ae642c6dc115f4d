"""Whole searches, on glitches from lisainstrument and on waves from lisagwresponse."""

import functools
import json
from dataclasses import replace

import numpy as np
import pytest

import pci_jax
from pci_jax.cli.main import main
from pci_jax.fit.delays import model_delays
from pci_jax.glitches.scan import filtered, template_bank
from pci_jax.glitches.whitening import whiten
from pci_jax.instrument.links import SPEED_OF_LIGHT
from pci_jax.instrument.trends import remove_trends
from pci_jax.simulation.arms import DEFAULT_DELAYS
from pci_jax.streams.layout import Layout
from studies import glitches as study
from studies.transients import glitch_links, kick, phase_jump
from tests import fits, peers
from tests.glitches.injections import write_glitch_file
from tests.widths import assert_recovered

slow, long = pytest.mark.slow, pytest.mark.long


def ranged(record, layout=None, **model):
    return model_delays(record, layout or Layout(), layout is None, None, pci_jax.Model(**model))


def places(estimate):
    return [(glitch["kind"], glitch["link"]) for glitch in estimate.findings["glitches"]]


def times(estimate):
    return [glitch["time"] for glitch in estimate.findings["glitches"]]


def with_readout(record, link, series):
    return replace(record, links=record.links + np.outer(series, np.eye(6)[link]))


@functools.cache
def jumpy_record():
    """A jump of 0.1 µm in the phase of link 23, 1,500 s into the record."""
    record = fits.ranging_record()
    return with_readout(record, 1, 1e-16 * phase_jump(1500.0, 1.2, record.dt * np.arange(len(record.links))))


@slow
@long
def test_a_kick_of_ten_minutes_is_found_in_a_band_that_reaches_low():
    record = pci_jax.simulate(8e5, 25.0, seed=1)
    shape, elapsed = functools.partial(kick, 3e5, 600.0), record.dt * np.arange(len(record.links))
    links = 3e-11 / SPEED_OF_LIGHT * glitch_links("test mass", 1, shape, elapsed, np.array(DEFAULT_DELAYS))
    found = ranged(replace(record, links=record.links + links), Layout(narrow=(1e-4, 7e-3)))
    assert places(found) in ([("test mass", "23")], [("test mass", "32")]) and abs(times(found)[0] - 3e5) < 300
    assert found.findings["glitches"][0]["snr"] > 20


@slow
def test_a_clean_record_is_fitted_as_it_is():
    estimate = fits.ranging_problem().estimate
    assert estimate.findings == {"glitches": [], "other_transients": []}
    assert estimate.terms is None
    np.testing.assert_array_equal(estimate.record.links, fits.ranging_record().links)


@pytest.mark.long
@slow
def test_a_kick_that_pulls_the_first_delays_off_is_no_reason_to_refuse():
    record, clean = fits.ranging_record(), fits.ranging_problem().estimate
    times = record.dt * np.arange(len(record.links))
    links = 5e-16 * glitch_links("test mass", 4, functools.partial(kick, 800.0, 3.0), times, DEFAULT_DELAYS)
    loud = replace(record, links=record.links + links)
    assert pci_jax.estimate_delays(loud).leftover > 1e-6
    estimate = ranged(loud)
    assert places(estimate) == [("test mass", "32")]
    assert np.abs((estimate.delays - clean.delays) / clean.errors).max() < 0.5


@slow
def test_a_glitch_is_listed_and_costs_the_delays_nothing():
    estimate, clean = ranged(jumpy_record()), fits.ranging_problem().estimate
    assert places(estimate) == [("readout", "23")]
    assert times(estimate) == pytest.approx([1500], abs=0.01)
    assert estimate.residual_to_floor == pytest.approx(clean.residual_to_floor, abs=0.005)
    assert np.abs((estimate.delays - clean.delays) / clean.errors).max() < 0.2
    assert not estimate.caveats


@slow
def test_the_search_can_be_switched_off():
    estimate = ranged(jumpy_record(), glitches=False)
    assert "glitches" not in estimate.findings
    assert estimate.residual_to_floor > 100


@slow
@long
def test_a_narrow_band_has_the_record_surveyed():
    layout = Layout(narrow=(0.02, 0.06))
    estimate, clean = ranged(jumpy_record(), layout), ranged(fits.ranging_record(), layout)
    assert places(estimate) == [("readout", "23")] and not places(clean)
    assert estimate.residual_to_floor == pytest.approx(clean.residual_to_floor, abs=0.03)


@slow
@long
def test_a_shapeless_glitch_becomes_a_gap():
    record = fits.ranging_record()
    noise = np.convolve(np.random.default_rng(0).normal(size=len(record.links)), np.hanning(8), "same")
    estimate = ranged(with_readout(record, 4, 1e-17 * noise * np.exp(-(((np.arange(len(noise)) - 4000) / 60) ** 8))))
    assert places(estimate) == [("readout", "32")]
    start, stop = estimate.findings["glitches"][0]["gap"]
    assert 1800 < start < 1970 and 2030 < stop < 2200
    assert estimate.residual_to_floor == pytest.approx(1, abs=0.05)


@slow
@long
@pytest.mark.parametrize(
    ("size", "dt", "options", "largest"),
    [
        (28_800, 0.25, {"filtered": True, "lock": "N1-12", "flexing": True}, 1.4),
        (8192, 5.0, {"lock": "six"}, 6.0),
    ],
    ids=["locked at 4 Hz", "free at 0.2 Hz"],
)
def test_lisainstruments_glitches_through_the_command(size, dt, options, largest, tmp_path):
    grid = peers.START + np.arange(-1000, size * dt + 1000, dt / 2)
    first, second, third = peers.START + size * dt * np.array([0.2, 0.5, 0.75])
    series = {
        "tm_31": 5e-10 * kick(first, 8 * dt, grid),
        "readout_isi_carrier_23": 1e-3 / dt * phase_jump(second, 3 * dt, grid),
        "tm_21": -5e-11 * kick(third, 12 * dt, grid),
    }
    write_glitch_file(tmp_path / "glitches.h5", grid, series)
    simulation = peers.simulate(tmp_path, size=size, dt=dt, glitches=str(tmp_path / "glitches.h5"), **options)
    assert main(["range", str(simulation.path), "--out", str(tmp_path / "out"), "--draws", "300", "--quiet"]) == 0

    summary = json.loads((tmp_path / "out" / "summary.json").read_text("utf-8"))
    found = summary["glitches"]
    assert [(each["kind"], each["link"]) for each in found] == [
        ("test mass", "31"),
        ("readout", "23"),
        ("test mass", "21"),
    ]
    assert [each["time"] for each in found] == pytest.approx([first, second, third], abs=10)
    assert summary["diagnostics"]["residual_to_floor"] == pytest.approx(1, abs=0.1)
    assert_recovered(summary["delays"].values(), simulation.delays, largest / SPEED_OF_LIGHT)


@slow
@long
def test_glitches_beside_each_other_a_gap_and_the_records_end():
    injected = [
        (100, "test mass", 0, 3000),
        (8000, "readout", 1, 2e4),
        (14_000, "test mass", 2, 2000),
        (14_020, "readout", 3, 1500),
    ]
    record = study.noise_record(0)
    links = record.links.copy()
    for time, kind, link, snr in injected:
        shape = functools.partial(kick if kind == "test mass" else phase_jump, peers.START + time, 3.0)
        links += study.scaled(study.glitch_links(kind, link, shape), snr)
    links[round(7000 / study.DT) : round(7940 / study.DT)] = np.nan
    estimate = ranged(replace(record, links=links))
    assert places(estimate) == [("test mass", "12"), ("readout", "23"), ("test mass", "31"), ("readout", "13")]
    assert times(estimate) == pytest.approx([peers.START + time for time, *_ in injected], abs=2)
    assert estimate.residual_to_floor == pytest.approx(1, abs=0.03)


@slow
@long
@pytest.mark.parametrize("snr", study.BURST_SNRS)
def test_bursts_are_left_in(snr):
    row = study.run_bursts(0, snr)
    assert row["glitches"] == []
    assert all(study.nearest(row["other_transients"], burst["time"], 1500) for burst in row["injected"])


@slow
def test_noise_that_swells_is_no_glitch():
    record = fits.ranging_record()
    secondary = fits.ranging_record(2, settings=pci_jax.Settings(laser=0.0)).links
    swell = 4 * np.sin(np.linspace(0, np.pi, len(secondary)))[:, None] ** 2
    assert not places(ranged(replace(record, links=record.links + swell * secondary)))


@slow
@long
def test_a_loud_kick_leaves_no_false_glitch_at_the_edges_of_total_beatnotes():
    record = fits.ranging_record()
    stamps = record.dt * np.arange(len(record.links))
    links = record.links + 2e-18 * glitch_links(
        "test mass", 1, functools.partial(kick, 900.0, 5.0), stamps, DEFAULT_DELAYS
    )
    links[5000:5060, 1] = np.nan
    remove_trends([links], 6, 0)
    estimate = ranged(replace(record, links=links, detrended=True))
    assert (places(estimate), estimate.caveats) == ([("test mass", "23")], ())
    assert estimate.residual_to_floor == pytest.approx(1, abs=0.05)


@slow
@long
def test_a_glitch_is_found_with_a_link_missing():
    record = jumpy_record()
    estimate = ranged(replace(record, links=record.links * [1, 1, 1, np.nan, 1, 1]))
    assert places(estimate) == [("readout", "23")]
    assert estimate.residual_to_floor == pytest.approx(1, abs=0.05)


@slow
def test_noise_far_off_its_nominal_shape_raises_no_filter():
    point = fits.ranging_problem().estimate.point
    steep = 4 * np.hypot(1, (4e-3 / np.asarray(point.band.frequencies)) ** 1.5)[:, None]
    streams = whiten(point._replace(streams=steep * point.streams), False)
    bank = template_bank(streams.parts[0], fits.HOUR)
    assert max(snr.std() for _, snr in filtered(streams.series, streams.response, bank)) < 1.6
