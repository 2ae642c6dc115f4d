"""Explore a posterior with several modes, and fit the mixture that its chains draw their tries from."""

import logging
from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import scipy.linalg

from pci_jax.posterior.posterior import Posterior
from pci_jax.posterior.residual import Residuals
from pci_jax.samplers.multiple_try import log_densities
from pci_jax.search.mixture import Mixture, Points
from pci_jax.search.tempering import Density, moved, resampled, temper

PARTICLES = 4096
_ROUNDS, _COMPONENTS = 4, 64

_log = logging.getLogger(__name__)


def explore(
    rng: np.random.Generator,
    posterior: Posterior,
    base: Density,
    points: Points,
    hottest: float,
    cusped: tuple[int, ...],
    improve: Callable[[Points], Residuals],
) -> tuple[Posterior, Mixture]:
    """The posterior, whitened over all its modes, and a mixture for the source's part of its position.

    `points` are draws of `base`, a density of the source's offsets that covers every mode at the inverse temperature `hottest`.
    The posterior's position must end in those offsets. `improve` makes a better residual, given draws under the
    posterior's own. The posterior may have cusps in the offsets that `cusped` lists.
    """
    count = posterior.delays.size

    def density(posterior: Posterior) -> Density:
        state = posterior.initial_state()
        return lambda points: log_densities(posterior, state, np.pad(points, ((0, 0), (count, 0))))

    _log.info("finding the modes")
    cloud = temper(rng, density(posterior), base, points, hottest, cusped)
    posterior = replace(posterior, residual=improve(cloud.points))
    target, gathered = density(posterior), []
    values = target(cloud.points)
    cloud = resampled(rng, cloud._replace(values=values), values - cloud.values)
    for _ in range(_ROUNDS):
        cloud = moved(rng, cloud, target)
        gathered.append(cloud.points)
    points = np.concatenate(gathered)
    root = np.linalg.cholesky(np.cov(points.T))
    scale = scipy.linalg.block_diag(np.asarray(posterior.scale)[:count, :count], root)
    mixture = Mixture.fit(rng, points, _COMPONENTS, cloud.mixture, cusped)
    return replace(posterior, scale=jnp.asarray(scale)), mixture._replace(ridge=mixture.ridge.in_units(root))
