"""A mixture of Student's t distributions that learns a posterior's shape, to propose from and to integrate it."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from pci_jax.linalg.pytree import pytree
from pci_jax.linalg.small import matvec

_DEGREES = 6
_INERTIA = 8.0
"""So many draws count as much as a component's old shape."""


@pytree
class Proposal:
    """A normalised density with heavy tails."""

    log_weights: Float[Array, " components"]
    means: Float[Array, "components dimensions"]
    roots: Float[Array, "components dimensions dimensions"]
    """Lower Cholesky factors of the components' shapes."""
    inverse_roots: Float[Array, "components dimensions dimensions"]

    @classmethod
    def of(cls, weights: np.ndarray, means: np.ndarray, shapes: np.ndarray) -> "Proposal":
        """The shapes are covariances, whose diagonals may span many decades."""
        widths = np.sqrt(np.einsum("cdd->cd", shapes))
        roots = np.linalg.cholesky(shapes / widths[:, :, None] / widths[:, None])
        parts = (
            np.log(weights / weights.sum()),
            means,
            widths[:, :, None] * roots,
            np.linalg.inv(roots) / widths[:, None],
        )
        return cls(*jax.device_put(parts))

    @property
    def shapes(self) -> np.ndarray:
        """What `of` took."""
        return np.asarray(self.roots) @ np.asarray(self.roots).mT

    def draw(self, key: Array, count: int) -> Float[Array, "count dimensions"]:
        """Independent draws."""
        choice_key, key = jax.random.split(key)
        chosen = jax.random.choice(choice_key, len(self.means), (count,), p=jnp.exp(self.log_weights))
        size = self.means.shape[1]
        normal = jax.random.normal(key, (count, size + _DEGREES), jnp.float32).astype(float)
        steps = normal[:, :size] / jnp.sqrt(jnp.mean(normal[:, size:] ** 2, 1, keepdims=True))
        return self.means[chosen] + matvec(self.roots[chosen], steps)

    def log_parts(self, point: Float[Array, " dimensions"]) -> Float[Array, " components"]:
        """The log of each component's share of the density."""
        size = len(point)
        distances = jnp.sum(matvec(self.inverse_roots, point[None] - self.means) ** 2, 1)
        constant = scipy.special.gammaln([(_DEGREES + size) / 2, _DEGREES / 2]) @ [1, -1] - size / 2 * np.log(
            _DEGREES * np.pi
        )
        volumes = jnp.log(jnp.prod(jnp.diagonal(self.roots, axis1=1, axis2=2), 1))
        return self.log_weights + constant - volumes - (_DEGREES + size) / 2 * jnp.log1p(distances / _DEGREES)

    def log_density(self, point: Float[Array, " dimensions"]) -> Float[Array, ""]:
        """At one point."""
        return jax.nn.logsumexp(self.log_parts(point))

    def adapted(self, draws: np.ndarray, log_parts: np.ndarray, log_target: np.ndarray) -> "Proposal":
        """One step of expectation and maximisation, on its own draws with their importance weights."""
        weights = scipy.special.softmax(log_target - scipy.special.logsumexp(log_parts, 1))
        shares = weights[:, None] * scipy.special.softmax(log_parts, 1)
        totals = shares.sum(0) + 1e-100
        effective = totals**2 / (np.sum(shares**2, 0) + 1e-200)
        trust, old = effective / (effective + _INERTIA), np.asarray(self.means)
        means = old + trust[:, None] * np.einsum("nc,ncd->cd", shares / totals, draws[:, None] - old)
        spread = draws[:, None] - means
        found = np.einsum("nc,ncd,nce->cde", shares / totals, spread, spread)
        shapes = self.shapes + trust[:, None, None] * (found - self.shapes)
        return Proposal.of(totals + 0.05 / len(totals), means, shapes)
