"""Total beatnotes with long gaps, the turns of a frequency plan and a new locking scheme."""

import functools
from dataclasses import replace

import numpy as np
import pytest

import pci_jax
from pci_jax.instrument.links import EMITTER, RECEIVER
from pci_jax.instrument.measurement import trend_degree
from pci_jax.instrument.noise import LASER_FREQUENCY
from pci_jax.instrument.trends import remove_trends
from pci_jax.simulation.arms import DEFAULT_DELAYS
from pci_jax.streams.breaks import split_trends
from pci_jax.streams.plain import plain_mixing

DT, DURATION, DELAYS = 2.0, 30_000.0, np.asarray(DEFAULT_DELAYS)
TIMES = DT * np.arange(DURATION / DT)[:, None]


@functools.cache
def fluctuations():
    """Lasers 2 and 3 are locked to the light from laser 1."""
    record, f = pci_jax.simulate(DURATION, DT, seed=5, settings=pci_jax.Settings(laser=0.0)), np.fft.rfftfreq(2**14, DT)
    primary = np.fft.rfft(np.random.default_rng(5).normal(0, 5e-14, 2**14))[:, None]
    lasers = primary * np.exp(-2j * np.pi * np.outer(f, [0, DELAYS[5], DELAYS[2]]))
    links = np.fft.irfft((plain_mixing(f, DELAYS) @ lasers[..., None])[..., 0], axis=0)
    return replace(record, links=record.links + links[: len(TIMES)])


def totals(lasers=lambda times: 0 * times, gaps=()):
    """As a reader leaves them. `lasers` gives the offsets in Hz, at (samples, 1) times, of laser 2."""
    doppler = 5e6 * np.sin(4e-7 * TIMES + np.arange(6)[None])
    sent = np.hstack([lasers(TIMES - delay) for delay in DELAYS]) * np.equal(EMITTER, 1)
    links = fluctuations().links + (doppler + sent - lasers(TIMES) * np.equal(RECEIVER, 1)) / LASER_FREQUENCY
    for start, stop in gaps:
        links[round(start / DT) : round(stop / DT)] = np.nan
    remove_trends([links], trend_degree(DURATION), 0)
    return replace(fluctuations(), links=links, detrended=True)


def turns(*times, slope=5.0):
    return lambda now: sum((-1) ** k * slope * np.maximum(now - time, 0) for k, time in enumerate(times))


def jump(time):
    return lambda now: (now > time) * (7e6 + 3 * (now - time))


LONG_GAPS = [(start, start + 900) for start in range(3000, 28_000, 4000)]


@pytest.mark.parametrize(
    ("lasers", "gaps", "expected"),
    [
        (turns(11_730), (), [11_730]),
        (turns(11_730, slope=0.01), (), [11_730]),
        (turns(9_000, 11_020, 25_555), LONG_GAPS[:1], [9_000, 11_020, 25_555]),
        (turns(7_400), LONG_GAPS, [7_400]),
        (turns(8_050), [(7000, 7900)], [7_800]),
        (jump(15_500), LONG_GAPS, [15_450]),
        (jump(15_500), (), [15_500]),
    ],
)
def test_breaks_are_found_in_gaps_and_outside_them(lasers, gaps, expected):
    record = split_trends(totals(lasers, gaps))
    np.testing.assert_allclose(record.breaks, expected, atol=400)
    assert np.nanmax(np.abs(record.links)) < 1.2 * np.abs(fluctuations().links).max()
    assert np.isnan(record.links[:, 0]).sum() * DT <= sum(stop - start for start, stop in gaps) + 1000 * len(expected)


def test_a_turn_at_the_end_of_the_record_is_cut_off():
    record = split_trends(totals(turns(DURATION - 250)))
    assert np.isnan(record.links[round((DURATION - 250) / DT)]).all()
    assert np.nanmax(np.abs(record.links)) < 1.2 * np.abs(fluctuations().links).max()


def test_gaps_and_a_loud_glitch_are_no_breaks():
    record = totals(lambda now: 1e4 * np.exp(-(((now - 13_000) / 5) ** 2)), LONG_GAPS)
    assert split_trends(record) is record


@pytest.mark.parametrize(
    ("lasers", "gaps"),
    [
        (turns(), LONG_GAPS),
        pytest.param(turns(5_000, 13_020, DURATION - 250), LONG_GAPS[:2], marks=pytest.mark.long),
        pytest.param(jump(15_500), [(15_450, 15_550)], marks=pytest.mark.long),
    ],
)
def test_totals_fit_as_their_fluctuations_do(lasers, gaps):
    record = totals(lambda now: 0 * now + lasers(now), gaps)
    plain = np.where(np.isnan(split_trends(record).links), np.nan, fluctuations().links)
    found, expected = (pci_jax.estimate_delays(each) for each in (record, replace(fluctuations(), links=plain)))
    assert found.converged
    assert found.residual_to_floor == pytest.approx(expected.residual_to_floor, abs=0.01)
    np.testing.assert_allclose(found.errors, expected.errors, rtol=0.02)
    assert np.abs((found.delays - expected.delays) / expected.errors).max() < 0.3
