"""Sequential Monte Carlo without gradients, which finds every mode of a density and gives each its weight."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize
from jaxtyping import Float

from pci_jax.samplers.mixture import Mixture, Points

Density = Callable[[Points], Float[np.ndarray, " points"]]
"""A log-density, up to a constant."""
_KEPT = 0.6
"""The share of the particles that each temperature keeps, as an effective sample size."""
_MOVES = 6
_PARTICLES_PER_COMPONENT = 160


class Cloud(NamedTuple):
    """Equally weighted particles."""

    points: Points
    values: Float[np.ndarray, " points"]
    """The target's log-density."""
    mixture: Mixture | None = None
    """The last one that moved them."""


def temper(rng: np.random.Generator, target: Density, base: Density, points: Points) -> Cloud:
    """Take draws of the density `base` to the `target`, along base^(1 − β) target^β."""
    cloud, beta = Cloud(points, target(points)), 0.0
    while beta < 1:
        gains = cloud.values - base(cloud.points)
        step = _step(gains, 1 - beta)
        beta = min(beta + step, 1.0) if step < 1 - beta else 1.0
        cloud = resampled(rng, cloud, step * gains)
        cloud = moved(rng, cloud, target, lambda points, values, beta=beta: beta * values + (1 - beta) * base(points))  # type: ignore[misc]
    return cloud


def resampled(rng: np.random.Generator, cloud: Cloud, log_weights: np.ndarray) -> Cloud:
    """By systematic resampling."""
    totals = np.cumsum(np.exp(log_weights - log_weights.max()))
    chosen = np.searchsorted(totals / totals[-1], (np.arange(len(totals)) + rng.random()) / len(totals))
    return Cloud(cloud.points[chosen], cloud.values[chosen], cloud.mixture)


def moved(
    rng: np.random.Generator,
    cloud: Cloud,
    target: Density,
    tempered: Callable[[Points, np.ndarray], np.ndarray] = lambda points, values: values,
) -> Cloud:
    """After Metropolis steps: in turn to a fresh draw of a mixture that is fitted to the cloud, and by a random walk."""
    points, values, count = cloud.points, cloud.values, len(cloud.points)
    mixture = Mixture.fit(rng, points, count // _PARTICLES_PER_COMPONENT, cloud.mixture)
    for move in range(_MOVES):
        if move % 2:
            which = rng.choice(len(mixture.weights), count, p=mixture.weights)
            trials, odds = mixture.walk(rng, points, which, np.exp(rng.uniform(-2, 0, count))), np.zeros(count)
        else:
            trials = mixture.draw(rng, count)
            odds = mixture.log_density(points) - mixture.log_density(trials)
        found = target(trials)
        accepted = odds + tempered(trials, found) - tempered(points, values) > -rng.exponential(size=count)
        points, values = np.where(accepted[:, None], trials, points), np.where(accepted, found, values)
    return Cloud(points, values, mixture)


def _step(gains: np.ndarray, most: float) -> float:
    """The rise of β that keeps `_KEPT` of the particles that are possible at all."""
    gains = gains[np.isfinite(gains)] - gains.max()

    def surplus(log_step: float) -> float:
        weights = np.exp(np.exp(log_step) * gains)
        return weights.mean() ** 2 / np.mean(weights**2) - _KEPT

    return most if surplus(np.log(most)) >= 0 else float(np.exp(scipy.optimize.brentq(surplus, -200, np.log(most))))
