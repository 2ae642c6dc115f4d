from dataclasses import replace

import numpy as np
import pytest

import pci_jax
from pci_jax.ranging.start import blind_delays, orbit_course
from pci_jax.simulation.arms import DEFAULT_DELAYS
from pci_jax.streams.pseudoranges import pseudorange_course
from tests import fits

RATES = (3e-8, -2e-8, 1e-8, 1e-8, -2e-8, 3e-8)


def test_pseudoranges_show_whether_the_arms_flex():
    assert pseudorange_course(fits.ranging_record())[1] is None
    middle, trend = pseudorange_course(fits.ranging_record(delays=pci_jax.Drift(tuple(DEFAULT_DELAYS), RATES)))
    np.testing.assert_allclose(trend[1] / (fits.HOUR / 2), RATES, atol=1e-12)
    np.testing.assert_allclose(middle, DEFAULT_DELAYS, atol=1e-4)


def test_missing_pseudoranges_give_no_course():
    record = fits.ranging_record()
    assert pseudorange_course(replace(record, pseudoranges=np.nan * record.pseudoranges)) is None


def test_orbit_course_is_on_the_records_time_stamps():
    times = 1000.0 * np.arange(-2, 8)
    orbits = pci_jax.Orbits(times[0], 1000.0, np.zeros((10, 3, 3)), 8.3 + np.outer(times, RATES))
    middle, _ = orbit_course(replace(fits.ranging_record(), time_lag=4.5), orbits)
    np.testing.assert_allclose(middle, 8.3 + (fits.HOUR / 2 - 4.5) * np.array(RATES), rtol=0, atol=1e-13)


@pytest.mark.parametrize("seed", range(4))
def test_blind_search_finds_any_delays_from_7_to_10_seconds(seed):
    delays = np.random.default_rng(seed).uniform(7, 10, 6)
    np.testing.assert_allclose(blind_delays(fits.ranging_record(seed, delays=tuple(delays)), 0.7), delays, atol=2e-3)
