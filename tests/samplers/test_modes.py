"""Tempering and the multiple-try move, on a density whose modes and weights are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

from pci_jax.samplers.convergence import convergence
from pci_jax.samplers.mixture import Mixture
from pci_jax.samplers.tempering import moved, temper
from pci_jax.samplers.tries import Places, Tries

WEIGHTS, CENTRES, WIDTHS = np.array([0.6, 0.3, 0.1]), np.array([-2.0, 0.0, 2.0]), np.array([0.1, 0.02, 0.2])


def log_target(points, xp=np):
    """Three modes in the last coordinate, on a thin parabola in the others."""
    x, y, z, w = (points[..., k] for k in range(4))
    modes = sum(p / s * xp.exp(-(((w - c) / s) ** 2) / 2) for p, c, s in zip(WEIGHTS, CENTRES, WIDTHS, strict=True))
    return xp.log(modes + 1e-300) - (x**2 + y**2 + ((z - x * y) / 0.03) ** 2) / 2


def modes_of(points):
    return np.digitize(points[..., -1], [-1, 1])


def lopsided_mixture():
    """With equal weights, and too wide."""
    rng = np.random.default_rng(0)
    (x, y, z, w), which = rng.normal(size=(4, 3000)), np.arange(3000) % 3
    return Mixture.fit(rng, np.stack([x, y, x * y + 0.05 * z, CENTRES[which] + 1.5 * WIDTHS[which] * w], 1), 6)


def test_tempering_finds_the_modes_and_their_weights():
    rng = np.random.default_rng(0)
    cloud = temper(rng, log_target, lambda points: -np.sum(points**2, 1) / 8, 2 * rng.normal(size=(3000, 4)), 0.2)
    np.testing.assert_allclose(np.bincount(modes_of(cloud.points)) / 3000, WEIGHTS, atol=0.035)
    assert np.std(cloud.points[:, 0]) == pytest.approx(1, abs=0.06)


def test_a_mixture_fits_a_cusp_that_the_particles_find():
    def log_cusp(points):
        """Half of the mass lies in a peak that is a hundred times narrower than the rest, in two coordinates."""
        across = np.sum((points[:, 2:] - 0.5) ** 2, 1)
        return np.logaddexp(-across / 2, np.log(1e4) - 1e4 * across / 2) - np.sum(points[:, :2] ** 2, 1) / 2

    rng = np.random.default_rng(0)
    start = 2 * rng.normal(size=(3000, 4))
    cloud = temper(rng, log_cusp, lambda points: -np.sum(points**2, 1) / 8, start, 0.2, cusped=(2, 3))
    for _ in range(4):
        cloud = moved(rng, cloud, log_cusp)
    tries = cloud.mixture.draw(rng, 20_000)
    weights = np.exp(log_cusp(tries) - cloud.mixture.log_density(tries))
    inside = np.linalg.norm(tries[:, 2:] - 0.5, axis=1) < 0.05
    assert np.average(inside, weights=weights) == pytest.approx(0.5, abs=0.03)
    assert weights.mean() ** 2 / np.mean(weights**2) > 0.5


def test_a_mixture_draws_from_its_density():
    rng, mixture = np.random.default_rng(1), lopsided_mixture()
    points = mixture.draw(rng, 40_000)
    weights = np.exp(log_target(points) - mixture.log_density(points))
    np.testing.assert_allclose(np.bincount(modes_of(points), weights) / weights.sum(), WEIGHTS, atol=0.015)


@pytest.mark.parametrize("lacking", [False, True])
def test_the_chains_correct_the_weights_of_their_mixture(lacking):
    """Or if that lacks a mode, the weights of the places that they are given."""
    mixture, places = lopsided_mixture(), None
    if lacking:
        some = mixture.draw(np.random.default_rng(0), 3000)
        mixture = Mixture.fit(np.random.default_rng(0), some[modes_of(some) > 0], 4)
        places = Places(Mixture.of(WEIGHTS[::-1], CENTRES[:, None], 4 * WIDTHS[:, None, None] ** 2, degrees=4), (3,))
    mixture, places = jax.device_put((mixture, places))

    def step(point, key):
        tries = Tries.of(key, point, mixture, 31, 64, places)
        point = tries.points[tries.choose(log_target(tries.points, jnp))]
        return point, point

    run = jax.jit(jax.vmap(lambda keys: jax.lax.scan(step, jnp.zeros(4), keys)[1]))
    points = np.asarray(run(jax.random.split(jax.random.key(0), (4, 520))))[:, 20:]
    for mode, weight in enumerate(WEIGHTS):
        inside = 1.0 * (modes_of(points) == mode)
        assert abs(inside.mean() - weight) < 4 * np.sqrt(weight * (1 - weight) / convergence(inside)["ess_bulk"])
        assert convergence(inside)["ess_bulk"] > 100
    across = (points[..., 2] - points[..., 0] * points[..., 1]) / 0.03
    assert scipy.stats.kstest(across[:, :: 2 + 18 * lacking].ravel(), "norm").pvalue > 1e-3


def test_tempering_gives_the_evidence_of_a_closed_form():
    """Narrow peaks with weights 1/4 and 3/4, under a unit normal prior."""
    centres, width, rng = np.array([[-1.0, 0.5, 0.0], [1.0, -0.5, 1.0]]), 0.05, np.random.default_rng(0)

    def prior(points):
        return -np.sum(points**2, 1) / 2

    def posterior(points):
        peaks = -np.sum((points[:, None] - centres) ** 2, 2) / (2 * width**2) - 1.5 * np.log(2 * np.pi * width**2)
        return prior(points) + np.logaddexp.reduce(peaks + np.log([0.25, 0.75]), 1)

    parts = [0.25, 0.75] * scipy.stats.norm.pdf(centres, scale=np.hypot(1, width)).prod(1)
    runs = [temper(rng, posterior, prior, start) for start in rng.normal(size=(16, 1000, 3))]
    ratios = np.exp([run.log_evidence for run in runs]) / parts.sum()
    shares = np.array([np.mean(run.points[:, 0] < 0) for run in runs])
    print(f"evidence over its closed form: {ratios.mean():.2f} ± {ratios.std(ddof=1) / 4:.2f}")
    for values, expected in ((ratios, 1), (shares, parts[0] / parts.sum())):
        assert abs(values.mean() - expected) < 4 * values.std(ddof=1) / np.sqrt(len(runs)) < 0.2
