import jax
import numpy as np
import pytest

from pci_jax.errors import InputError
from pci_jax.streams.resampling import PASS_BAND, REACH, resample

CYCLES = np.linspace(0, PASS_BAND, 14)
SAMPLES = np.arange(1500)
SHIFTS = -70.3 + 9e-4 * SAMPLES


def waves(samples):
    return np.cos(2 * np.pi * CYCLES * samples[:, None] + 1)


def test_waves_are_shifted_to_the_stated_error_and_the_ends_are_gaps():
    found, where = np.asarray(resample(waves(SAMPLES), SHIFTS, 80)), 80 + SAMPLES + SHIFTS
    inside = (where > REACH + 1) & (where < len(SAMPLES) - REACH - 2)
    assert np.abs(found - waves(where))[inside].max() < 3e-10
    assert np.isnan(found[(where < REACH - 1) | (where > len(SAMPLES) - REACH)]).all()


def test_a_gap_grows_by_the_reach_and_fast_shifts_give_no_numbers():
    series = waves(SAMPLES)
    series[700] = np.nan
    missing = np.isnan(np.asarray(resample(series, 0 * SHIFTS))[100:-100, 0])
    assert (100 + np.flatnonzero(missing)).tolist() == list(range(700 - REACH, 701 + REACH))
    assert np.isnan(np.asarray(resample(waves(SAMPLES), 0.1 * SAMPLES))[600]).all()
    assert np.isnan(np.asarray(resample(waves(SAMPLES), 0 * SHIFTS - 1e5))).all()


def test_the_derivative_in_the_shift_is_that_of_the_waves():
    _, slope = jax.jvp(lambda shifts: resample(waves(SAMPLES), shifts), (SHIFTS,), (np.ones(len(SHIFTS)),))
    expected = -2 * np.pi * CYCLES * np.sin(2 * np.pi * CYCLES * (SAMPLES + SHIFTS)[:, None] + 1)
    np.testing.assert_allclose(slope[200:1200], expected[200:1200], atol=1e-8)


def test_wrong_shapes_are_refused():
    with pytest.raises(InputError, match=r"\(samples, columns\)"):
        resample(np.zeros(100), np.zeros(100))
