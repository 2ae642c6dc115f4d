"""Whole fits of records with one fault each."""

import functools
from dataclasses import replace

import numpy as np
import pytest

import pci_jax
from pci_jax.fit.instrument import instrument_draws
from pci_jax.instrument.links import LINKS, SPEED_OF_LIGHT
from pci_jax.ranging.drifts import find_drifts
from pci_jax.ranging.loudness import find_loud_links
from pci_jax.simulation.arms import DEFAULT_DELAYS
from tests import fits

pytestmark = pytest.mark.slow
long = pytest.mark.long
COUPLINGS = np.random.default_rng(0).uniform(-2.3e-3, 2.3e-3, (4, 6))
QUIET = pci_jax.NoiseLevels(readout=5e-12)


@functools.cache
def tilted():
    return fits.ranging_record(couplings=COUPLINGS, noise=QUIET)


def with_ranges(record, link, metres):
    x = np.linspace(-1, 1, len(record.pseudoranges))
    change = np.where(np.arange(6) == link, metres(x)[:, None] / SPEED_OF_LIGHT, 0)
    return replace(record, pseudoranges=record.pseudoranges + change)


def assert_right(estimate):
    assert np.abs((estimate.delays - DEFAULT_DELAYS) / estimate.errors).max() < 4
    if (terms := estimate.terms) is not None:
        assert np.abs((terms.mean[:24] - COUPLINGS.ravel()) / np.sqrt(np.diag(terms.covariance))[:24]).max() < 4


def reported(estimate):
    _, derived = instrument_draws(estimate, {"delays": np.tile(estimate.delays, (1, 2, 1))}, 0)
    return {vector.name: set(LINKS) - set(vector.labels) for vector in derived}


def test_a_sound_record_needs_no_allowance():
    estimate = pci_jax.estimate_delays(tilted())
    assert (estimate.caveats, estimate.coefficients.shape, estimate.terms.mean.shape) == ((), (1, 6), (24,))


def test_a_link_without_pseudoranges_has_a_delay_and_no_bias():
    record = with_ranges(fits.ranging_record(), 3, lambda x: np.nan * x)
    estimate = pci_jax.estimate_delays(record)
    assert_right(estimate)
    assert reported(estimate) == {"ranging_biases": {"13"}}


def test_a_dead_angle_spoils_no_other_coupling_and_has_none_of_its_own():
    estimate = pci_jax.estimate_delays(replace(tilted(), angular_rates=tilted().angular_rates * (np.arange(12) != 2)))
    assert_right(estimate)
    assert {name: lacks for name, lacks in reported(estimate).items() if lacks} == {
        "ttl_local_phi": {"31"},
        "ttl_distant_phi": {"31"},
    }


@pytest.mark.parametrize(
    ("shape", "words"), [(lambda x: x**2, "between time stamps 0 and 3600 s"), (lambda x: x > 0.5, "near time stamp 2")]
)
def test_a_coupling_that_changes_is_named_and_reported_for_the_middle(shape, words):
    record = tilted()
    change = 4e-3 * shape(np.linspace(-1, 1, len(record.links))) * record.angular_rates[:, 10] / SPEED_OF_LIGHT
    estimate = pci_jax.estimate_delays(replace(record, links=record.links - np.outer(change, np.eye(6)[4])))
    assert_right(estimate)
    (warning,) = estimate.caveats
    assert "coupling local_eta of bench 32 changes by" in warning and words in warning


@long
@pytest.mark.parametrize(
    ("metres", "words"),
    [(lambda x: 80 * x**2, "of link 23 drift by"), (lambda x: 5 * x**2, "two ways around the triangle drift apart by")],
)
def test_a_drifting_bias_frees_the_course(metres, words):
    estimate = pci_jax.estimate_delays(with_ranges(fits.ranging_record(), 1, metres))
    assert_right(estimate)
    (warning,) = estimate.caveats
    assert words in warning and len(estimate.coefficients) > 2


@long
def test_the_laser_noise_finds_a_drift_that_the_loop_cannot():
    record = with_ranges(with_ranges(fits.ranging_record(), 0, lambda x: 80 * x**2), 5, lambda x: 80 * x**2)
    estimate = pci_jax.estimate_delays(record)
    assert_right(estimate)
    assert ["link 12 drift" in estimate.caveats[0], "link 21 drift" in estimate.caveats[0]] == [True, True]


def test_a_loud_link_is_named_and_gets_its_own_floor():
    record = fits.ranging_record(noise=pci_jax.NoiseLevels(factors=(1, 1, 1, 64, 1, 1)))
    estimate = pci_jax.estimate_delays(replace(record, noise=pci_jax.NoiseLevels()))
    assert_right(estimate)
    (warning,) = estimate.caveats
    assert warning.startswith("The noise of link 13 has")
    assert estimate.record.noise.factors == pytest.approx(record.noise.factors, rel=0.1)
    assert estimate.residual_to_floor == pytest.approx(1, abs=0.05)


def test_a_source_that_is_still_in_its_band_calls_for_no_allowance():
    estimate = fits.ranging_problem().estimate
    point, size = estimate.point, len(estimate.point.streams)
    # Along one link's direction, and in step with its laser noise: nothing could look more like either fault.
    for excess in (
        np.roll(point.slopes[..., 2], 1, 0),
        point.slopes[..., 2] * np.exp(1j * np.arange(size) ** 2)[:, None],
    ):
        loud = point._replace(streams=point.streams + 1e-5 * excess)
        in_band = loud._replace(band=replace(point.band, narrow=size))
        found = [
            (find_drifts(each, True), find_loud_links(each))
            for each in (replace(estimate, point=own) for own in (loud, in_band))
        ]
        assert found[0] != ([], None) == found[1]


def test_neither_laser_noise_nor_a_common_excess_is_blamed_on_a_link():
    estimate = fits.ranging_problem().estimate
    point = estimate.point
    wobble = 1e-5 * (np.roll(point.slopes[..., 2], 40, 0) + np.roll(point.slopes[..., 2], -40, 0))
    for streams in (5 * point.streams, point.streams + wobble):
        changed = replace(estimate, point=point._replace(streams=streams))
        assert changed.residual_to_floor > 10 and find_loud_links(changed) is None
