"""Tempering and the multiple-try chains, on a density whose modes and weights are known."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import pci_jax
from pci_jax.linalg.pytree import pytree
from pci_jax.samplers.convergence import convergence
from pci_jax.samplers.mixture import Mixture
from pci_jax.samplers.tempering import moved, temper

WEIGHTS, CENTRES, WIDTHS = np.array([0.6, 0.3, 0.1]), np.array([-2.0, 0.0, 2.0]), np.array([0.1, 0.02, 0.2])


def log_target(points, xp=np):
    """Three modes in the last coordinate, on a thin parabola in the others."""
    x, y, z, w = (points[..., k] for k in range(4))
    modes = sum(p / s * xp.exp(-(((w - c) / s) ** 2) / 2) for p, c, s in zip(WEIGHTS, CENTRES, WIDTHS, strict=True))
    return xp.log(modes + 1e-300) - (x**2 + y**2 + ((z - x * y) / 0.03) ** 2) / 2


def modes_of(points):
    return np.digitize(points[..., -1], [-1, 1])


@pytree
class Toy:
    """The part of a `Posterior` that the chains use, with one delay whose width the state sets."""

    delays: jax.Array
    mode: jax.Array
    scale: jax.Array
    level: float = 20.0

    def initial_state(self):
        return {"noise": np.ones(())}

    def gibbs_step(self, key, position, state):
        return {"noise": (self.level + position[0] ** 2 / 2) / jax.random.gamma(key, 20.5)}

    def log_density(self, position, state):
        return log_target((self.scale @ position)[1:], jnp) - (self.level + position[0] ** 2 / 2) / state["noise"]


TOY = Toy(np.zeros(1), np.zeros(5), np.eye(5))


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


def test_a_mixture_draws_from_its_density_in_any_units():
    rng, mixture = np.random.default_rng(1), lopsided_mixture()
    root = np.tril(rng.normal(size=(4, 4))) + 3 * np.eye(4)
    mixture = mixture._replace(ridge=mixture.ridge.in_units(root))
    positions = mixture.draw(rng, 40_000)
    weights = np.exp(log_target(positions @ root.T) - mixture.log_density(positions))
    np.testing.assert_allclose(np.bincount(modes_of(positions @ root.T), weights) / weights.sum(), WEIGHTS, atol=0.015)


def test_the_chains_correct_the_weights_of_their_mixture():
    positions = run_tries(TOY, lopsided_mixture(), 0, pci_jax.Sampler(draws=500, warmup=20))["position"]
    for mode, weight in enumerate(WEIGHTS):
        inside = 1.0 * (modes_of(positions) == mode)
        assert abs(inside.mean() - weight) < 4 * np.sqrt(weight * (1 - weight) / convergence(inside)["ess_bulk"])
    assert scipy.stats.kstest(positions[:, ::2, 0].ravel(), "t", (40,)).pvalue > 1e-3
    across = (positions[..., 3] - positions[..., 1] * positions[..., 2]) / 0.03
    assert scipy.stats.kstest(across[:, ::2].ravel(), "norm").pvalue > 1e-3


def test_a_resumed_run_is_the_same_run(tmp_path):
    mixture, sampler = lopsided_mixture(), pci_jax.Sampler(draws=60, warmup=20)
    checkpoint = pci_jax.CheckpointFile(tmp_path / "checkpoint.npz", {})
    run_tries(TOY, mixture, 0, replace(sampler, draws=10), checkpoint)
    resumed, whole = (run_tries(TOY, mixture, 0, sampler, each) for each in (checkpoint, None))
    np.testing.assert_array_equal(resumed["position"], whole["position"])
    with pytest.raises(pci_jax.InputError, match="another fit"):
        run_tries(TOY, mixture, 0, replace(sampler, chains=2), checkpoint)


@pytest.mark.parametrize("with_scale", [True, False])
def test_a_checkpoint_is_read_in_another_scale_but_not_on_other_data(with_scale, tmp_path):
    mixture, sampler = lopsided_mixture(), pci_jax.Sampler(draws=30, warmup=20)
    checkpoint = pci_jax.CheckpointFile(tmp_path / "checkpoint.npz", {})
    first = run_tries(TOY, mixture, 0, sampler, checkpoint)
    saved = {name: value for name, value in checkpoint.load().items() if with_scale or name.startswith("draws/")}

    def resumed(stretch, level=TOY.level):
        checkpoint.save(saved)
        scale = np.diag([1, 1, 1, 1, stretch])
        scaled = mixture._replace(ridge=mixture.ridge.in_units(scale[1:, 1:]))
        return run_tries(replace(TOY, scale=scale, level=level), scaled, 1, sampler, checkpoint)["position"] @ scale

    with pytest.raises(pci_jax.InputError, match="other data"):
        resumed(1.0001, level=25.0)
    np.testing.assert_allclose(resumed(1.0001), first["position"], rtol=2e-4)
    # Without their scale, the draws would lie between the modes.
    positions = resumed(2.0)
    assert np.allclose(positions, first["position"]) == with_scale and log_target(positions[..., 1:]).min() > -20
