"""A density close to a binary's posterior over the whole sky, to propose from and to integrate it."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from pci_jax.blocks.binaries.chart import Chart
from pci_jax.blocks.binaries.modes import Landscape, Modes
from pci_jax.linalg.fused import materialise
from pci_jax.linalg.pytree import pytree
from pci_jax.samplers.mixture import Mixture, Points
from pci_jax.samplers.tempering import moved, temper
from pci_jax.samplers.tries import Tries
from pci_jax.sources.galactic import NONLINEAR, BinaryCoordinates
from pci_jax.sources.sky import direction, even_sky

_COMPONENTS = 32
_RESERVED, _RESERVE = 8, 0.1
"""So many components, with this share of the weight, stay on the heaviest modes whatever the particles do."""
_PARTICLES, _ROUNDS = 2048, 2
_EFFICIENT = 0.5
"""If the modes' Gaussians give this share of effective draws, no particles need to move."""
_SHOULDER = 8.0
"""Nats below the best mode within which its mirror image gets a component."""
_DEGREES = 6
_NEAR, _FAR = 4, 9
"""Tries around the present place, and from the mixture."""


@pytree
class Proposal:
    """A normalised mixture in the points of a chart."""

    chart: Chart
    mixture: Mixture

    @classmethod
    def of(cls, chart: Chart, weights: np.ndarray, means: np.ndarray, shapes: np.ndarray) -> "Proposal":
        """The shapes are covariances."""
        return cls(chart, Mixture.of(weights, means, shapes, _DEGREES))

    def tries(self, key: Array, offsets: Float[Array, " 4"], coordinates: BinaryCoordinates) -> tuple[Tries, Array]:
        """Around a binary, and their offsets. A density per Hz, Hz/s and steradian needs the chart's Jacobian too."""
        values = coordinates.parameters(offsets)
        tries = Tries.of(
            key, self.chart.points(jnp.stack([values[name] for name in NONLINEAR])), self.mixture, _NEAR, _FAR
        )
        places = materialise(jax.vmap(self.chart.places)(tries.points))
        return tries, materialise(coordinates.locate(dict(zip(NONLINEAR, places.T, strict=True))).at[0].set(offsets))


def fit_proposal(rng: np.random.Generator, landscape: Landscape, modes: Modes) -> Proposal:
    """From the Gaussians at the modes. Where those fit badly, they are tempered into the posterior and fitted anew."""
    shares = scipy.special.softmax(modes.log_weights / 2)
    chart = Chart.of(landscape.phasing, landscape.extents, modes.places[0], modes.snr, _centre(modes, shares))
    means, roots = modes.gaussians(chart.points)
    shapes, weights = roots @ roots.mT, scipy.special.softmax(modes.log_weights)

    def target(points: Points) -> np.ndarray:
        return np.asarray(landscape(chart.places(points)).log_density + chart.log_jacobian(points))

    # Near the ecliptic the best mode's mirror image may be a shoulder and no maximum. A chain would stick there.
    image = chart.points(chart.places(means[0] + np.vstack([np.zeros(4), roots[0].T])) * np.array([[1, 1, -1, 1]]))
    parts, root = ((weights + shares) / 2, means, shapes), (image[1:] - image[0]).T
    if np.subtract(*target(np.vstack([image[0], means[0]]))) > -_SHOULDER:
        parts = np.append(parts[0], _RESERVE), np.vstack([means, image[0]]), np.vstack([shapes, [root @ root.T]])
    base = Mixture.of(*parts)
    points = base.draw(rng, _PARTICLES)
    odds = scipy.special.softmax(target(points) - base.log_density(points))
    if len(base.means) > _COMPONENTS or not 1 / np.sum(odds**2) > _EFFICIENT * _PARTICLES:
        clouds = [temper(rng, target, base.log_density, points)]
        for _ in range(_ROUNDS):
            clouds.append(moved(rng, clouds[-1], target))
        points = np.concatenate([cloud.points for cloud in clouds])
        fitted = Mixture.fit(rng, points, _COMPONENTS - _RESERVED, bent=False).components()
        reserve = _RESERVE * shares[:_RESERVED] / shares[:_RESERVED].sum(), means[:_RESERVED], shapes[:_RESERVED]
        parts = tuple(map(np.concatenate, zip(fitted, reserve, strict=True)))  # type: ignore[assignment]
    # Copies fill the number up, so that all binaries share one compiled step.
    owners = np.arange(_COMPONENTS) % len(parts[0])
    return Proposal.of(chart, parts[0][owners] / np.bincount(owners)[owners], parts[1][owners], parts[2][owners])


def _centre(modes: Modes, shares: np.ndarray) -> np.ndarray:
    """The direction whose opposite, where the chart tears, lies furthest from the modes."""
    candidates = even_sky(256)
    nearness = (1.02 + candidates @ direction(*modes.places.T[2:]).T) ** -2
    return np.asarray(candidates[np.argmin(nearness @ shares)])
