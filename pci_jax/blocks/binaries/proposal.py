"""A density close to a binary's posterior over the whole sky, to propose from and to integrate it."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from pci_jax.blocks.binaries.chart import Chart
from pci_jax.blocks.binaries.modes import Landscape, Modes
from pci_jax.linalg.pytree import pytree
from pci_jax.linalg.small import matvec
from pci_jax.samplers.mixture import Mixture, Points
from pci_jax.samplers.tempering import moved, temper
from pci_jax.sources.sky import direction, even_sky

_COMPONENTS = 32
_RESERVED, _RESERVE = 8, 0.1
"""So many components, with this share of the weight, stay on the heaviest modes whatever the particles do."""
_PARTICLES, _ROUNDS = 2048, 2
_EFFICIENT = 0.5
"""If the modes' Gaussians give this share of effective draws, no particles need to move."""
_DEGREES = 6


@pytree
class Proposal:
    """A normalised mixture of Student's t distributions in the points of a chart."""

    chart: Chart
    log_weights: Float[Array, " components"]
    means: Float[Array, "components 4"]
    roots: Float[Array, "components 4 4"]
    """Lower Cholesky factors of the components' shapes."""
    inverse_roots: Float[Array, "components 4 4"]

    @classmethod
    def of(cls, chart: Chart, weights: np.ndarray, means: np.ndarray, shapes: np.ndarray) -> "Proposal":
        """The shapes are covariances."""
        roots = np.linalg.cholesky(shapes * (1 + 1e-12 * np.eye(4)))
        return cls(*jax.device_put((chart, np.log(weights / weights.sum()), means, roots, np.linalg.inv(roots))))

    @property
    def shapes(self) -> np.ndarray:
        """What `of` took."""
        return np.asarray(self.roots) @ np.asarray(self.roots).mT

    def component(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        """Indices, drawn by weight."""
        return jax.random.choice(key, len(self.means), shape, p=jnp.exp(self.log_weights))

    def draw(self, key: Array, count: int) -> Float[Array, "count 4"]:
        """Independent draws."""
        choice_key, key = jax.random.split(key)
        chosen = self.component(choice_key, (count,))
        normal = jax.random.normal(key, (count, 4 + _DEGREES), jnp.float32).astype(float)
        steps = normal[:, :4] / jnp.sqrt(jnp.mean(normal[:, 4:] ** 2, 1, keepdims=True))
        return self.means[chosen] + matvec(self.roots[chosen], steps)

    def log_density(self, point: Float[Array, " 4"]) -> Float[Array, ""]:
        """At one point."""
        distances = jnp.sum(matvec(self.inverse_roots, point[None] - self.means) ** 2, 1)
        volumes = jnp.log(jnp.prod(jnp.diagonal(self.roots, axis1=1, axis2=2), 1))
        parts = self.log_weights - volumes - (_DEGREES / 2 + 2) * jnp.log1p(distances / _DEGREES)
        return jax.nn.logsumexp(parts) + np.log((1 + 2 / _DEGREES) / (2 * np.pi) ** 2)


def fit_proposal(rng: np.random.Generator, landscape: Landscape, modes: Modes) -> Proposal:
    """From the Gaussians at the modes. Where those fit badly, they are tempered into the posterior and fitted anew."""
    shares = scipy.special.softmax(modes.log_weights / 2)
    chart = Chart.of(landscape.phasing, landscape.extents, modes.places[0], modes.snr, _centre(modes, shares))
    means, roots = modes.gaussians(chart.points)
    shapes, weights = roots @ roots.mT, scipy.special.softmax(modes.log_weights)

    def target(points: Points) -> np.ndarray:
        return np.asarray(landscape(chart.places(points)).log_density + chart.log_jacobian(points))

    base = Mixture.of((weights + shares) / 2, means, shapes)
    points = base.draw(rng, _PARTICLES)
    odds = scipy.special.softmax(target(points) - base.log_density(points))
    if len(means) <= _COMPONENTS and 1 / np.sum(odds**2) > _EFFICIENT * _PARTICLES:
        parts = base.components()
    else:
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
