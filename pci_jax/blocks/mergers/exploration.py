"""Explore a posterior with several modes, and fit the mixture that its chains draw their tries from."""

import logging
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.special

from pci_jax.errors import InputError
from pci_jax.samplers.mixture import Mixture, Points
from pci_jax.samplers.tempering import Density, Leap, finite, moved, resampled, temper

PARTICLES = 4096
_ROUNDS, COMPONENTS = 4, 64
_PER_COMPONENT = 200
"""Draws. With fewer, a component has thinner tails than the posterior, in which a chain then sticks."""
_FEWEST = 55
"""Effective particles from which a cloud can grow back: five for each of a merger's dimensions."""
_MOST_CORRECTIONS, _STARTS = 3, 16

_log = logging.getLogger(__name__)


class Unsettled(InputError):
    """The approximate likelihood cannot follow the posterior."""


def explore(
    rng: np.random.Generator,
    last: Density,
    base: Density,
    points: Points,
    hottest: float,
    cusped: tuple[int, ...],
    improve: Callable[[Points], Density],
    *,
    softened: Density | None,
    persevere: bool,
    leaps: tuple[Leap, ...] = (),
    modes_of: Callable[[Points], np.ndarray | None] = lambda points: None,
) -> tuple[Mixture, Points]:
    """A mixture that is like a posterior over all its modes, and draws of that posterior.

    `last` approximates it, and `improve` makes a better density from draws of the last one. The `points` are draws of
    `base`, which covers every mode at the inverse temperature `hottest`. The posterior may have cusps in the coordinates
    that `cusped` lists, and the `leaps` are further proposals for it. If few `points` lie inside its priors, the `softened`
    density leads the particles there. If a better density lies away from the particles, they follow it if they
    `persevere`, and else `Unsettled` is raised. Each mode that `modes_of` tells apart gets components of its own.
    """
    _log.info("finding the modes")
    if softened is not None and np.isfinite(last(points)).sum() < _FEWEST:
        last = softened
    cloud = temper(rng, last, base, points, hottest, cusped, leaps)
    for remaining in reversed(range(_MOST_CORRECTIONS)):
        target = improve(cloud.points)
        values = target(cloud.points)
        if _effective(values - cloud.values) >= _FEWEST:
            break
        if not (remaining and persevere):
            raise Unsettled("the heterodyned likelihood does not settle on the exact one")
        # Reweighting would leave copies of a few particles, and chains that never accept a try.
        _log.info("following the modes to the corrected likelihood")
        cloud, last = temper(rng, target, finite(last), cloud.points, 1.0, cusped, leaps), target
    cloud, gathered = resampled(rng, cloud._replace(values=values), values - cloud.values), []
    for _ in range(_ROUNDS):
        cloud = moved(rng, cloud, target)
        gathered.append(cloud.points)
    points = np.concatenate(gathered)
    count = min(len(points) // _PER_COMPONENT, COMPONENTS)
    return Mixture.fit(rng, points, count, cloud.mixture, cusped, labels=modes_of(points)), points


def far_apart(points: Points, root: np.ndarray) -> Points:
    """Starts for chains: draws that are each as far as possible from those before. `root` is that of their covariance."""
    white, chosen = np.linalg.solve(root, points.T).T, [0]
    while len(chosen) < _STARTS:
        chosen.append(np.min([np.linalg.norm(white - white[k], axis=1) for k in chosen], 0).argmax())
    return points[chosen]


def _effective(log_weights: np.ndarray) -> float:
    """How many equal weights are worth as much."""
    possible = log_weights[np.isfinite(log_weights)]
    return float(1 / np.sum(scipy.special.softmax(possible) ** 2)) if len(possible) else 0.0
