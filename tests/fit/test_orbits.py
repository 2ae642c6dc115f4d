"""Orbits that are not the record's."""

from dataclasses import replace

import numpy as np
import pytest

import pci_jax
from pci_jax.fit.orbits import orbit_caveats
from pci_jax.instrument.links import SPEED_OF_LIGHT
from pci_jax.simulation.arms import DEFAULT_DELAYS
from tests import fits

pytestmark = pytest.mark.slow
RIGID = pci_jax.analytic_orbits(0.0, fits.HOUR)
RATES = np.array([2e-8, -3e-8, 1e-8, 1e-8, -3e-8, 2e-8])


def flexing(kilometres=0.0):
    """With arm 23 so much longer than the record's."""
    times = RIGID.t0 + RIGID.dt * np.arange(len(RIGID.positions))
    change = np.array([0, 1, 0, 0, 1, 0]) * 1e3 * kilometres / SPEED_OF_LIGHT
    return RIGID._replace(light_times=np.asarray(DEFAULT_DELAYS) + change + np.outer(times, RATES))


@pytest.fixture(scope="module")
def ranged():
    record = replace(fits.ranging_record(delays=flexing()), orbits=None)
    return record, pci_jax.estimate_delays(record)


def test_orbits_as_good_as_flight_dynamics_gives_them_pass(ranged):
    assert orbit_caveats(ranged[0], flexing(30), ranged[1], True) == ()


@pytest.mark.parametrize(("orbits", "for_source"), [(flexing(200), True), (flexing(3000), False), (RIGID, True)])
def test_doubtful_orbits_are_warned_of(ranged, orbits, for_source):
    (caveat,) = orbit_caveats(ranged[0], orbits, ranged[1], for_source)
    assert "The orbits may not be this record's" in caveat


@pytest.mark.parametrize("prepare", [pci_jax.prepare_binary, pci_jax.prepare_binaries])
def test_another_constellation_is_refused_for_a_source(ranged, prepare):
    with pytest.raises(pci_jax.InputError, match=r"the orbits' arm lengths differ .* 3,000 km"):
        prepare(ranged[0], (0.004, 0.02), orbits=flexing(3000), model=pci_jax.Model(whole_band=True, glitches=False))


def test_constant_arms_go_with_any_rigid_triangle():
    problem = fits.ranging_problem()
    assert orbit_caveats(problem.measurement, RIGID, problem.estimate, True) == ()
