"""Pseudoranges that some links lack, on a constellation that is written down here in closed form."""

import numpy as np
import pytest

from pci_jax.instrument.links import EMITTER, RECEIVER, SPEED_OF_LIGHT, YEAR
from pci_jax.streams.triangle import fill_pseudoranges, loop_bend

X = np.linspace(-1, 1, 2000)
METRE = 1 / SPEED_OF_LIGHT


def pseudoranges(duration, seed=0):
    """Flexing arms, biases, and clocks that drift and walk by far more than the noise of 0.1 m."""
    rng, t = np.random.default_rng(seed), X[:, None] * duration / 2
    arms = 8.33 + 0.04 * np.sin(2 * np.pi * t / YEAR + np.array([0, 2, 4, 4, 2, 0]))
    clocks = np.array([-4.0, 2.5, 0.3]) + np.array([5e-8, 6e-7, -4e-7]) * t
    clocks = clocks + METRE * rng.normal(size=(len(X), 3)).cumsum(axis=0)
    errors = rng.uniform(-600, 600, 6) + rng.normal(0, 0.1, (len(X), 6))
    return arms + clocks[:, RECEIVER] - clocks[:, EMITTER] + METRE * errors


def without(ranges, links, rows=slice(None)):
    ranges = ranges.copy()
    ranges[rows, links] = np.nan
    return ranges


@pytest.mark.parametrize("link", range(6))
def test_five_links_give_the_sixth_up_to_a_constant(link):
    ranges = pseudoranges(7200.0)
    filled, doubts = fill_pseudoranges(X, without(ranges, link), 7200.0)
    assert (filled - ranges)[:, link].std() < 0.3 * METRE
    assert np.array_equal(np.delete(filled, link, 1), np.delete(ranges, link, 1))
    assert not doubts.any()


@pytest.mark.parametrize("links", [[1], [1, 4], [0, 2]])
def test_links_that_fail_go_on_without_a_step(links):
    ranges = pseudoranges(7200.0)
    filled, _ = fill_pseudoranges(X, without(ranges, links, slice(1200, None)), 7200.0)
    assert np.abs(filled - ranges).max() < METRE


def test_a_made_up_constellation_may_have_any_loop():
    ranges = pseudoranges(7200.0) + np.outer(1 + 1e-3 * X, [0.1, 0, 0, 0, 0, 0])
    filled, _ = fill_pseudoranges(X, without(ranges, 3, slice(500, 700)), 7200.0)
    assert np.abs(filled - ranges).max() < METRE


@pytest.mark.parametrize(("links", "duration"), [([1, 4], 7200.0), ([1, 2], 7200.0), ([3], YEAR / 4)])
def test_a_guessed_course_is_right_but_for_a_polynomial_of_the_stated_order(links, duration):
    ranges = pseudoranges(duration)
    filled, doubts = fill_pseudoranges(X, without(ranges, links), duration)
    assert np.flatnonzero(doubts).tolist() == links
    for link in links:
        errors = (filled - ranges)[:, link]
        assert (errors - np.polynomial.Legendre.fit(X, errors, doubts[link])(X)).std() < 0.4 * METRE


def test_one_arm_alone_tells_nothing_of_the_third_spacecraft():
    ranges = without(pseudoranges(7200.0), [1, 2, 3, 4], slice(100))
    assert np.array_equal(fill_pseudoranges(X, ranges, 7200.0)[0], ranges, equal_nan=True)


@pytest.mark.parametrize(("duration", "metres"), [(7200.0, 3), (8 * 86_400.0, 30)])
def test_the_loop_shows_a_bias_that_bends(duration, metres):
    ranges = pseudoranges(duration)
    assert loop_bend(X, ranges, duration) == (0, 0)
    ranges[:, 4] += metres * METRE * X**2
    assert loop_bend(X, ranges, duration) == (2, pytest.approx(metres * METRE, rel=0.1))
