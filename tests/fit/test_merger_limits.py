"""What a merger's fit says at the edges of its prior and its record, and how its exploration copes with a poor start."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from numpyro.distributions import Normal, Uniform

from pci_jax.blocks.mergers.exploration import Unsettled, explore
from pci_jax.blocks.mergers.misfits import misfit, outages
from pci_jax.blocks.mergers.priors import branches, edge_caveats, periodic_priors, softened_priors
from pci_jax.sources.priors import log_prior_density


def chirp_and_noise(rng, bins=2000):
    """A signal of SNR 40, in noise that is thirty times louder at one end of the band."""
    noise = rng.normal(size=(bins, 6)).view(complex) * np.geomspace(30, 1, bins)[:, None] ** 0.5
    return np.exp(1j * np.linspace(0, 30, bins) ** 2)[:, None] * np.array([1.5, 1.0, 0.0])[None], noise


def test_the_misfit_of_coloured_noise_is_uniform():
    rng = np.random.default_rng(0)
    assert scipy.stats.kstest([misfit(*chirp_and_noise(rng)) for _ in range(300)], "uniform").pvalue > 1e-3


def test_a_signal_that_matches_in_half_of_the_band_is_a_misfit():
    signal, noise = chirp_and_noise(np.random.default_rng(0))
    assert misfit(signal / 2, noise + signal * ((np.arange(2000) > 1000) - 0.5)[:, None]) < 1e-6


def test_the_breaks_are_the_ends_and_the_gaps():
    counted = np.ones(100, bool)
    counted[[0, 1, 40, 41, 42]] = False
    found = outages(counted, 1000.0)
    assert list(map(str, found)) == ["the record's start", "the gap from 400 to 430 s", "the record's end"]
    assert [each.distance(410.0) for each in found] == [390, 0, 590]


@pytest.mark.parametrize(
    ("name", "draw", "message"),
    [
        ("mass_ratio", lambda rng: 1 / 18 + rng.exponential(1e-3, 4000), "mass ratio of 1/18"),
        ("spin_1", lambda rng: np.abs(rng.normal(0, 0.02, 4000)) - 0.99, "spin_1 = -0.99"),
        ("spin_2", lambda rng: 0.99 - rng.exponential(0.03, 4000), "spin_2 = 0.99"),
        ("ecliptic_longitude", lambda rng: 2 * np.pi - 1 + rng.exponential(0.02, 4000), "ecliptic_longitude = -1"),
        ("mass_ratio", lambda rng: rng.normal(0.06, 5e-4, 4000), None),
        ("mass_ratio", lambda rng: 1 - rng.exponential(0.01, 4000), None),
        ("phase", lambda rng: rng.exponential(0.01, 4000), None),
    ],
)
def test_a_pile_at_an_edge_is_named_and_a_filled_prior_is_not(name, draw, message):
    rng = np.random.default_rng(0)
    priors = {
        "ecliptic_longitude": Uniform(-1.0, 1.0),
        "phase": Uniform(0.0, np.pi),
        "mass_ratio": Uniform(1 / 18, 1.0),
    }
    draws = {"mass_ratio": rng.uniform(1 / 18, 1, 4000), "phase": rng.uniform(0, np.pi, 4000)}
    draws |= {spin: rng.uniform(-0.99, 0.99, 4000) for spin in ("spin_1", "spin_2")}
    draws |= {"ecliptic_longitude": rng.uniform(-1, 1, 4000) % (2 * np.pi), name: draw(rng)}
    found = list(edge_caveats(draws, priors))
    assert [message in each for each in found] == ([] if message is None else [True])


@pytest.mark.parametrize(
    ("name", "period"), [("ecliptic_longitude", 2 * np.pi), ("polarisation", np.pi / 2), ("phase", np.pi)]
)
def test_a_prior_on_an_angle_holds_on_any_branch(name, period):
    prior = periodic_priors({name: Uniform(0.2 - 3 * period, 0.4 - 3 * period)})
    found = [float(log_prior_density(prior, {name: jnp.asarray(value)})) for value in (0.3, 0.5, 0.3 + period / 2)]
    assert found == pytest.approx([np.log(5), -np.inf, -np.inf])


def test_the_angles_are_reported_on_the_branch_of_their_priors():
    assert branches({}) == branches({"polarisation": Uniform(0.0, np.pi), "phase": Normal(1.0, 0.1)}) == (0, 0)
    found = branches({"polarisation": Normal(2.0, 0.1), "phase": Normal(0.0, 0.1)})
    assert found == pytest.approx((2 - np.pi / 4, -np.pi / 2), abs=0.01)


@jax.jit
def gaussian(centre, priors, points):
    """Of width 0.1."""
    prior = jax.vmap(lambda point: log_prior_density(priors, {"time": point[0], "ecliptic_longitude": point[1]}))
    return (prior(points) if priors else 0) - 50 * jnp.sum((points - centre) ** 2, 1)


def explored(centres, priors, persevere=True):
    rng, centres = np.random.default_rng(0), iter(centres)

    def density(centre, priors):
        return lambda points: np.asarray(gaussian(centre, priors, points))

    return explore(
        rng,
        density(0.0, periodic_priors(priors)),
        lambda points: -np.sum(points**2, 1) / 2,
        rng.normal(size=(1024, 3)),
        1.0,
        (),
        lambda points: density(next(centres), periodic_priors(priors)),
        softened=density(0.0, softened_priors(priors)),
        persevere=persevere,
    )[1]


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_particles_follow_a_likelihood_that_its_correction_moves():
    points = explored([1.0, 1.0], {"time": Uniform(-1.0, 1.0)})
    np.testing.assert_allclose(points.mean(0), [1 - 0.1 * np.sqrt(2 / np.pi), 1, 1], atol=0.015)
    np.testing.assert_allclose(points.std(0)[1:], 0.1, rtol=0.1)


@pytest.mark.parametrize(("centres", "persevere"), [([1.0], False), ([1.0, 2.0, 3.0], True)])
def test_a_likelihood_that_does_not_settle_is_given_up(centres, persevere):
    with pytest.raises(Unsettled):
        explored(centres, {}, persevere)


def test_the_particles_find_priors_that_none_of_them_starts_in():
    points = explored([0.0], {"time": Uniform(0.1, 0.101), "ecliptic_longitude": Uniform(2 * np.pi, 2 * np.pi + 1e-3)})
    np.testing.assert_allclose(points.mean(0)[:2], [0.1005, 5e-4], atol=4e-5)
    np.testing.assert_allclose(points.std(0), [1e-3 / 12**0.5, 1e-3 / 12**0.5, 0.1], rtol=0.1)
