"""The clocks' solution on pseudoranges that are written down here in closed form."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from pci_jax.errors import InputError
from pci_jax.instrument.clocks import Clocks
from pci_jax.instrument.links import EMITTER, RECEIVER, REVERSE, SPEED_OF_LIGHT, YEAR
from pci_jax.instrument.measurement import Measurement
from pci_jax.streams.pseudoranges import fit_course
from pci_jax.streams.synchronisation import CommonClock
from pci_jax.streams.timing import own_clocks

DURATION = 2 * YEAR
STAMPS = np.linspace(0, DURATION, 4000, endpoint=False)
DAYS = 86_400.0 * np.arange(731)


def offsets(t):
    t = t[:, None]
    return np.array([-4.0, 2.5, 0.3]) + np.array([5e-8, 6e-7, -4e-7]) * t + np.array([1e-15, 1e-14, -6e-15]) * t**2


def light_times(t):
    return np.array([8.30, 8.35, 8.33, 8.33, 8.35, 8.30]) + 0.05 * np.sin(
        2 * np.pi * t[:, None] / YEAR + np.array([0, 2, 4, 4, 2, 0])
    )


def pseudoranges(stamps):
    ranges = np.empty((len(stamps), 6))
    for link in range(6):
        t = stamps
        for _ in range(4):
            t = stamps - offsets(t)[:, RECEIVER[link]]
        flight = light_times(t)[:, link]
        ranges[:, link] = flight + offsets(t)[:, RECEIVER[link]] - offsets(t - flight)[:, EMITTER[link]]
    return ranges


def record(seed=0, **clocks):
    rng = np.random.default_rng(seed)
    noisy = pseudoranges(STAMPS) + rng.normal(0, 0.06 / SPEED_OF_LIGHT, (len(STAMPS), 6))
    tie = {"correlations": offsets(DAYS) + rng.normal(0, 1e-3, (len(DAYS), 3)), "correlation_times": DAYS}
    links = rng.normal(size=(100, 6))
    return Measurement(
        links, DURATION / 100, pseudoranges=noisy, pseudorange_times=STAMPS, clocks=Clocks(**tie | clocks)
    )


def test_two_years_of_drift_are_found_and_undone():
    clock = pickle.loads(pickle.dumps(CommonClock.of(record(), None)))
    assert np.abs(pseudoranges(STAMPS)).max() > 100
    errors = clock.timing.offsets(STAMPS) - offsets(STAMPS)
    assert np.abs(errors).max() < 5e-4
    assert np.ptp(errors, axis=1).max() * SPEED_OF_LIGHT < 2
    series = fit_course(2 * clock.elapsed / DURATION - 1, clock.ranges, DURATION)
    found = clock.timing.pseudoranges(STAMPS[1:-1], series) - pseudoranges(STAMPS[1:-1])
    assert np.abs(found).max() * SPEED_OF_LIGHT < 0.3
    assert found.std() == pytest.approx(clock.timing.walk_sd, rel=0.5)


def test_spacecraft_may_have_their_contacts_on_different_days():
    measurement = record()
    correlations = np.where(np.arange(len(DAYS))[:, None] % 3 == np.arange(3), measurement.clocks.correlations, np.nan)
    timing = CommonClock.of(record(correlations=correlations), None).timing
    assert np.abs(timing.offsets(STAMPS) - offsets(STAMPS)).max() < 1e-3


def test_without_correlations_the_errors_cover_the_truth_and_a_caveat_says_so():
    clock = CommonClock.of(record(correlations=None, correlation_times=None, noisy=False), None)
    error = (clock.timing.offsets(np.array([0.0, 1.0])) - offsets(np.array([0.0, 1.0]))).mean(axis=1)
    sd = np.linalg.norm(clock.timing.errors, axis=1)
    assert abs(error[0]) < 3 * sd[0] and abs(error[1] - error[0]) < 3 * sd[1] < 1e-5
    (caveat,) = clock.caveats()
    assert "no time correlations" in caveat


def test_pseudoranges_alone_can_show_the_clocks():
    plain = replace(record(), clocks=None)
    assert own_clocks(plain) is not None
    assert own_clocks(replace(plain, pseudoranges=(plain.pseudoranges + plain.pseudoranges[:, REVERSE]) / 2)) is None


def test_faulty_correlations_are_refused():
    with pytest.raises(InputError, match=r"\(points, 3\)"):
        Clocks(correlations=np.zeros((4, 2)), correlation_times=np.arange(4.0))
