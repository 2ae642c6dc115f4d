"""Sequential Monte Carlo without gradients, which finds every mode of a density and gives each its weight."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from pci_jax.errors import InputError
from pci_jax.samplers.mixture import Mixture, Points

Density = Callable[[Points], Float[np.ndarray, " points"]]
"""A log-density, up to a constant."""
Leap = Callable[[np.random.Generator, Points], tuple[Points, Float[np.ndarray, " points"]]]
"""A trial for each of some points, and the log of the odds of the way back."""
_KEPT = 0.6
"""The share of the particles that each temperature keeps, as an effective sample size."""
_MOVES = 6
_SPREADING, _MOST_SPREADING = 1.04, 12
"""Particles stay at a temperature while their spread grows by this factor, for up to so many rounds of moves."""
_RENEWED = 0.6
"""They also go on once this share of them take a fresh draw in one round, since the mixture is then like the target."""
_PARTICLES_PER_COMPONENT = 160


class Cloud(NamedTuple):
    """Equally weighted particles."""

    points: Points
    values: Float[np.ndarray, " points"]
    """The target's log-density."""
    mixture: Mixture | None = None
    """The last one that moved them."""
    cusped: tuple[int, ...] = ()
    """The coordinates in which the target may have cusps."""
    leaps: tuple[Leap, ...] = ()
    """Up to two proposals that know more of the target. They take the place of random walks."""
    log_evidence: float = 0.0
    """The log of the mean of the target over the base, under the base."""
    renewed: float = 0.0
    """The share that took a draw of the mixture in the last round of moves."""


def temper(
    rng: np.random.Generator,
    target: Density,
    base: Density,
    points: Points,
    hottest: float = 1.0,
    cusped: tuple[int, ...] = (),
    leaps: tuple[Leap, ...] = (),
) -> Cloud:
    """Take draws of the density `base` to target^`hottest`, let them spread there, and cool them to the `target`.

    At a high temperature a thin, curved ridge is thick, and modes run into each other.
    """
    cloud, beta = Cloud(points, target(points), None, cusped, leaps), 0.0
    if (possible := np.isfinite(cloud.values).sum()) < 5 * points.shape[1]:
        raise InputError(
            f"only {possible} of {len(points)} points around the best fit lie inside the priors; widen any prior of your own"
        )

    def tempered(points: Points, values: np.ndarray) -> np.ndarray:
        return beta * values + (1 - beta / hottest) * base(points) if beta < hottest else beta * values

    for goal, fading in ((hottest, 1 / hottest), (1.0, 0.0)):
        while beta < goal:
            gains = cloud.values - fading * base(cloud.points)
            step = _step(gains, goal - beta)
            beta = beta + step if step < goal - beta else goal
            cloud = moved(rng, resampled(rng, cloud, step * gains), target, tempered)
        for _ in range(_MOST_SPREADING):
            last, cloud = cloud, moved(rng, cloud, target, tempered)
            if cloud.renewed > _RENEWED or np.all(cloud.points.std(0) < _SPREADING * last.points.std(0)):
                break
    return cloud


def finite(density: Density) -> Density:
    """One that can be a base, which the tempering multiplies by zero in the end."""
    return lambda points: np.maximum(density(points), -1e100)


def resampled(rng: np.random.Generator, cloud: Cloud, log_weights: np.ndarray) -> Cloud:
    """By systematic resampling."""
    totals = np.cumsum(np.exp(log_weights - log_weights.max()))
    evidence = cloud.log_evidence + log_weights.max() + np.log(totals[-1] / len(totals))
    chosen = np.searchsorted(totals / totals[-1], (np.arange(len(totals)) + rng.random()) / len(totals))
    return cloud._replace(points=cloud.points[chosen], values=cloud.values[chosen], log_evidence=evidence)


def moved(
    rng: np.random.Generator,
    cloud: Cloud,
    target: Density,
    tempered: Callable[[Points, np.ndarray], np.ndarray] = lambda points, values: values,
) -> Cloud:
    """After Metropolis steps: in turn to a fresh draw of a mixture that is fitted to the cloud, and by a random walk."""
    points, values, count = cloud.points, cloud.values, len(cloud.points)
    mixture = Mixture.fit(rng, points, count // _PARTICLES_PER_COMPONENT, cloud.mixture, cloud.cusped)
    renewed, heights = np.zeros(count, bool), tempered(points, values)
    for move in range(_MOVES):
        if move % 2 and move // 2 < len(cloud.leaps):
            trials, odds = cloud.leaps[move // 2](rng, points)
        elif move % 2:
            trials, odds = mixture.walk(rng, points, *mixture.strides(rng, count, 0.15)), np.zeros(count)
        else:
            trials = mixture.draw(rng, count)
            odds = mixture.log_density(points) - mixture.log_density(trials)
        new = tempered(trials, found := target(trials))
        accepted = odds + new - heights > -rng.exponential(size=count)
        heights = np.where(accepted, new, heights)
        points, values = np.where(accepted[:, None], trials, points), np.where(accepted, found, values)
        renewed |= accepted & (not move % 2)
    return cloud._replace(points=points, values=values, mixture=mixture, renewed=float(renewed.mean()))


def _step(gains: np.ndarray, most: float) -> float:
    """The rise of β that keeps `_KEPT` of the particles that are possible at all."""
    gains = gains[np.isfinite(gains)] - gains.max()

    def surplus(log_step: float) -> float:
        weights = np.exp(np.exp(log_step) * gains)
        return weights.mean() ** 2 / np.mean(weights**2) - _KEPT

    return most if surplus(np.log(most)) >= 0 else float(np.exp(scipy.optimize.brentq(surplus, -200, np.log(most))))
