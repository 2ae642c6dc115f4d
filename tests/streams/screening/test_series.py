"""Faults that are put into simulated angles and sidebands by hand."""

import functools
from dataclasses import replace

import numpy as np
import pytest

import pci_jax
from pci_jax.instrument.trends import remove_trends
from pci_jax.streams.angles import bridged
from pci_jax.streams.screening.faults import sentences
from pci_jax.streams.screening.record import screen
from tests import fits


@functools.cache
def flight():
    return fits.ranging_record(clocks=pci_jax.ClockErrors(), couplings=np.zeros((4, 6)))


def spoiled(name, column, rows, values):
    table = getattr(flight(), name).copy()
    table[rows, column] = values(table[rows, column], table[:, column].std())
    return replace(flight(), **{name: table})


def screened(record, name):
    result, faults = screen(record)
    return np.isnan(getattr(result, name)), sentences(faults)


def test_a_sound_record_comes_back_as_it_is():
    assert screen(flight()) == (flight(), [])


@pytest.mark.parametrize(
    ("rows", "values", "words", "slack"),
    [
        (slice(3000, 3001), lambda own, sd: own + 100 * sd, "stray values at time stamps 1498–1502 s", 8),
        # No larger than other samples, but a jump in the angle.
        (slice(3000, 3001), lambda own, sd: own + 3 * sd, "stray values at time stamps 14", 400),
        (slice(2000, 6500), lambda own, sd: own[0], "stuck or silent at time stamps 9", 128),
        (slice(None), lambda own, sd: 0, "stuck or silent throughout", 0),
        (slice(None), lambda own, sd: 0.03 * own[::-1], "stuck or silent throughout", 0),
        (slice(None), lambda own, sd: np.nan, "missing throughout", 0),
        (slice(900, None), lambda own, sd: 1e3 * own, "stray values at time stamps 44", 8),
    ],
)
def test_a_faulty_angle_is_named_and_left_out(rows, values, words, slack):
    missing, (warning,) = screened(spoiled("angular_rates", 8, rows, values), "angular_rates")
    assert warning.startswith(f"Faulty angle η (eta) of bench 31: {words}")
    assert missing[rows, 8].all() and missing.sum() <= len(missing[rows]) + slack


def test_a_stuck_sideband_takes_its_trend_with_it():
    record = spoiled("sidebands", 4, slice(1000, 1500), lambda own, sd: 1e9 * sd)
    remove_trends([record.sidebands], 6, 0)
    result, faults = screen(replace(record, detrended=True))
    (warning,) = sentences(faults)
    assert warning.startswith("Faulty sidebands of link 32: stuck or silent at time stamps 4")
    assert 500 <= np.isnan(result.sidebands).sum() < 630
    expected = np.where(np.isnan(result.sidebands), np.nan, flight().sidebands)[:, 4:5]
    remove_trends([expected], 6, 0)
    np.testing.assert_allclose(result.sidebands[:, 4:5], expected, rtol=0, atol=1e-3 * np.nanstd(expected))


def test_a_glitch_in_the_carrier_is_not_blamed_on_the_sidebands():
    _, faults = screen(spoiled("sidebands", 0, 4000, lambda own, sd: 100 * sd))
    assert len(sentences(faults, [(1000, 1030)])) == 1
    assert sentences(faults, [(1985, 2015)]) == ()


def test_two_links_sidebands_are_too_few():
    result, faults = screen(spoiled("sidebands", slice(4), slice(1000, None), lambda own, sd: np.nan))
    assert result.sidebands is None and "Too few sidebands" in sentences(faults)[0]


def test_a_missing_link_needs_no_sensors():
    record = spoiled("angular_rates", 1, slice(None), lambda own, sd: np.nan)
    assert screen(replace(record, links=record.links * [1, np.nan, 1, 1, 1, 1]))[1] == []


def test_an_angle_keeps_its_level_across_missing_rates():
    angle = np.random.default_rng(0).normal(size=4000)
    angle[999], angle[1099] = 3, -3
    missing = (np.arange(4000) >= 1000) & (np.arange(4000) < 1100)
    error = np.cumsum(bridged(np.diff(angle, prepend=0), missing, 1.0)) - np.where(missing, 0, angle)
    assert np.abs(np.delete(error, 1099)).max() < 0.4
