"""Explore a posterior with several modes, and fit the mixture that its chains draw their tries from."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.special

from pci_jax.errors import InputError
from pci_jax.posterior.posterior import Posterior
from pci_jax.posterior.residual import Residuals
from pci_jax.samplers.mixture import Mixture, Points
from pci_jax.samplers.multiple_try import log_densities
from pci_jax.samplers.tempering import Density, moved, resampled, temper

PARTICLES = 4096
_ROUNDS, _COMPONENTS = 4, 64
_FEWEST = 55
"""Effective particles from which a cloud can grow back: five for each of a merger's dimensions."""
_MOST_CORRECTIONS = 3

_log = logging.getLogger(__name__)


class Unsettled(InputError):
    """The approximate likelihood cannot follow the posterior."""


def explore(
    rng: np.random.Generator,
    posterior: Posterior,
    base: Density,
    points: Points,
    hottest: float,
    cusped: tuple[int, ...],
    improve: Callable[[Points], Residuals],
    *,
    softened: Mapping[str, Any],
    persevere: bool,
) -> tuple[Posterior, Mixture, Points]:
    """The posterior, whitened over all its modes, a mixture for the source's part of its position, and draws of its offsets.

    `points` are draws of `base`, a density of the source's offsets that covers every mode at the inverse temperature `hottest`.
    The posterior's position must end in those offsets. `improve` makes a better residual, given draws under the
    posterior's own. The posterior may have cusps in the offsets that `cusped` lists. If few `points` lie inside its
    priors, the `softened` ones lead the particles there. If the better residual moves the posterior away from the particles,
    they follow it if they `persevere`, and else `Unsettled` is raised.
    """
    count = posterior.delays.size

    def density(posterior: Posterior) -> Density:
        state = posterior.initial_state()
        return lambda points: log_densities(posterior, state, np.pad(points, ((0, 0), (count, 0))))

    _log.info("finding the modes")
    last = density(posterior)
    if softened and np.isfinite(last(points)).sum() < _FEWEST:
        last = density(replace(posterior, priors=dict(softened)))
    cloud = temper(rng, last, base, points, hottest, cusped)
    for remaining in reversed(range(_MOST_CORRECTIONS)):
        posterior = replace(posterior, residual=improve(cloud.points))
        target = density(posterior)
        values = target(cloud.points)
        if _effective(values - cloud.values) >= _FEWEST:
            break
        if not (remaining and persevere):
            raise Unsettled("the heterodyned likelihood does not settle on the exact one")
        # Reweighting would leave copies of a few particles, and chains that never accept a try.
        _log.info("following the modes to the corrected likelihood")
        cloud, last = temper(rng, target, _finite(last), cloud.points, 1.0, cusped), target
    cloud, gathered = resampled(rng, cloud._replace(values=values), values - cloud.values), []
    for _ in range(_ROUNDS):
        cloud = moved(rng, cloud, target)
        gathered.append(cloud.points)
    points = np.concatenate(gathered)
    root = np.linalg.cholesky(np.cov(points.T))
    scale = scipy.linalg.block_diag(np.asarray(posterior.scale)[:count, :count], root)
    mixture = Mixture.fit(rng, points, _COMPONENTS, cloud.mixture, cusped)
    return replace(posterior, scale=jnp.asarray(scale)), mixture._replace(ridge=mixture.ridge.in_units(root)), points


def _effective(log_weights: np.ndarray) -> float:
    """How many equal weights are worth as much."""
    possible = log_weights[np.isfinite(log_weights)]
    return float(1 / np.sum(scipy.special.softmax(possible) ** 2)) if len(possible) else 0.0


def _finite(density: Density) -> Density:
    """The tempering multiplies its base by zero in the end."""
    return lambda points: np.maximum(density(points), -1e100)
