"""A density that is fitted to draws, to propose more like them: a mixture of Student's t along a curved ridge.

It is fitted in NumPy. Its density and its draws take NumPy or JAX arrays.
"""

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
import scipy.special
from jaxtyping import Float

from pci_jax.linalg.pytree import pytree, static

_STEPS = 12
_LEADING, _ORDER = 2, 3
"""The ridge is a polynomial of this order in so many of the first coordinates."""
_FINEST = 0.01
"""The width of a cusp, over that of a usual component."""

Points = Float[np.ndarray, "points dimensions"]


@pytree
class Ridge:
    """A map of constant Jacobian that takes points to a straight cloud of unit covariance."""

    leading: Float[np.ndarray, "leading leading"]
    centre: Float[np.ndarray, " leading"]
    """With `leading`, from the first coordinates to the polynomial's arguments, which lie within ±1."""
    coefficients: Float[np.ndarray, "terms dimensions"]
    root: Float[np.ndarray, "dimensions dimensions"]
    whitener: Float[np.ndarray, "dimensions dimensions"]
    """The inverse of `root`."""

    @classmethod
    def fit(cls, points: Points, cusped: tuple[int, ...] = (), bent: bool = True) -> "Ridge":
        """By least squares. The `cusped` coordinates are not bent, and the first straight ones depend on them alone."""
        leading = points[:, :_LEADING]
        reach = np.abs(leading - leading.mean(0)).max(0)
        ridge = cls(np.diag(1 / reach), leading.mean(0) / reach, np.zeros(0), *[np.eye(points.shape[1])] * 2)
        coefficients = np.linalg.lstsq(ridge._terms(points), points, rcond=1e-10)[0]
        coefficients[1:, [*range(_LEADING), *cusped] if bent else slice(None)] = 0
        ridge, order = replace(ridge, coefficients=coefficients), np.argsort(~np.isin(range(points.shape[1]), cusped))
        root = np.linalg.cholesky(np.cov(ridge.straightened(points)[:, order].T))
        whitener = scipy.linalg.solve_triangular(root, np.eye(len(root))[order], lower=True)
        return replace(ridge, root=root[np.argsort(order)], whitener=whitener)

    def straightened(self, points: Points) -> Points:
        return (points - self._terms(points) @ self.coefficients) @ self.whitener.T

    def bent(self, points: Points) -> Points:
        """The inverse of `straightened`."""
        points = points @ self.root.T
        return points + self._terms(points + self.coefficients[:1]) @ self.coefficients

    def _terms(self, points: Points) -> np.ndarray:
        # A polynomial says nothing of use far beyond its data.
        xp: Any = points.__array_namespace__()
        x = xp.clip(points[:, :_LEADING] @ self.leading.T - self.centre[None], -1.3, 1.3)
        factors = (itertools.combinations_with_replacement(range(x.shape[1]), k) for k in range(_ORDER + 1))
        ones = xp.ones(len(x))
        return xp.stack([math.prod((x[:, k] for k in each), start=ones) for each in itertools.chain(*factors)], 1)


@pytree
class Mixture:
    """The components live in the straight coordinates of the ridge, if there is one."""

    ridge: Ridge | None
    weights: Float[np.ndarray, " components"]
    means: Float[np.ndarray, "components dimensions"]
    roots: Float[np.ndarray, "components dimensions dimensions"]
    whiteners: Float[np.ndarray, "components dimensions dimensions"]
    cusped: int = static(default=0)
    """In so many of the first straight coordinates, the density may have peaks that are far narrower than itself."""
    degrees: int = static(default=12)
    """Of each component, and even. Its tails must be heavier than the target's."""

    @classmethod
    def of(cls, weights: np.ndarray, means: np.ndarray, shapes: np.ndarray, degrees: int = 12) -> "Mixture":
        """With these components, whose shapes are covariances."""
        roots = np.linalg.cholesky(shapes * (1 + 1e-12 * np.eye(means.shape[1])))
        return cls(None, weights / weights.sum(), means, roots, np.linalg.inv(roots), 0, degrees)

    def components(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The inverse of `of`, unless the ridge is bent."""
        roots = self.roots if self.ridge is None else self.ridge.root @ self.roots
        return self.weights, self._bent(self.means), roots @ roots.mT

    @classmethod
    def fit(
        cls,
        rng: np.random.Generator,
        points: Points,
        components: int,
        last: "Mixture | None" = None,
        cusped: tuple[int, ...] = (),
        bent: bool = True,
        labels: np.ndarray | None = None,
    ) -> "Mixture":
        """By expectation–maximisation. It starts from the points' `labels`, or from the `last` mixture's split of them."""
        ridge = Ridge.fit(points, cusped, bent)
        straight, size = ridge.straightened(points), points.shape[1]
        if labels is None:
            labels = np.zeros(len(points), int) if last is None else last._terms(last._straightened(points)).argmax(1)
        labels = np.unique(labels, return_inverse=True)[1]
        for new in range(labels.max() + 1, components):
            members = np.flatnonzero(labels == np.bincount(labels).argmax())
            labels[members] = np.where(_halves(rng, straight[members]), new, labels[members])
        shares = np.eye(labels.max() + 1)[labels]
        squares = (straight[:, :, None] * straight[:, None]).reshape(len(points), -1)
        for _ in range(_STEPS):
            shares = shares[:, shares.sum(0) > 3 * size]
            counts = shares.sum(0)
            means = shares.T @ straight / counts[:, None]
            covariances = (shares.T @ squares / counts[:, None]).reshape(-1, size, size)
            covariances -= means[:, :, None] * means[:, None]
            # Copies of one point must not make a component collapse.
            least = np.linalg.cholesky(np.average(covariances, 0, counts) + 1e-12 * np.eye(size))
            least[:, : len(cusped)] *= 10 * _FINEST
            covariances += (least @ least.T)[None] / counts[:, None, None]
            roots = np.linalg.cholesky(covariances)
            mixture = cls(ridge, counts / counts.sum(), means, roots, np.linalg.inv(roots), len(cusped))
            shares = scipy.special.softmax(mixture._terms(straight), 1)
        return mixture

    def padded(self, count: int) -> "Mixture":
        """With components of no weight, up to so many. Mixtures of one shape share their compiled code."""
        index = np.minimum(np.arange(count), len(self.weights) - 1)
        weights = np.pad(self.weights, (0, count - len(self.weights)), constant_values=1e-200)
        return replace(
            self, weights=weights, means=self.means[index], roots=self.roots[index], whiteners=self.whiteners[index]
        )

    def draw(self, rng: np.random.Generator, count: int) -> Points:
        which = rng.choice(len(self.weights), count, p=self.weights)
        spread = (self.degrees / rng.chisquare(self.degrees, (count, 1))) ** 0.5
        return self._bent(self.means[which] + self._steps(rng, which, spread))

    def log_density(self, points: Points) -> Float[np.ndarray, " points"]:
        """Normalised, but for the constant Jacobian of a ridge."""
        xp: Any = points.__array_namespace__()
        terms = self._terms(self._straightened(points))
        top = terms.max(1)
        return top + xp.log(xp.exp(terms - top[:, None]).sum(1))

    def strides(self, rng: np.random.Generator, count: int, shortest: float) -> tuple[np.ndarray, Points]:
        """Random components and lengths for `walk`. Half of the lengths are shorter still across the cusps."""
        lengths = shortest ** rng.random((count, 1))
        finer = _FINEST ** rng.uniform(-1, 1, (count, 1)).clip(0)
        across = np.arange(self.means.shape[1])[None] < self.cusped
        return rng.choice(len(self.weights), count, p=self.weights), lengths * (finer * across + ~across)

    def walk(self, rng: np.random.Generator, points: Points, which: np.ndarray, lengths: np.ndarray) -> Points:
        """A symmetric random step from each point, along the ridge, in the shape of the component `which`."""
        return self._bent(self._straightened(points) + self._steps(rng, which, lengths))

    def _steps(self, rng: np.random.Generator, which: np.ndarray, lengths: np.ndarray) -> Points:
        return (self.roots[which] * (lengths * rng.normal(size=self.means[which].shape))[:, None]).sum(2)

    def _straightened(self, points: Points) -> Points:
        return points if self.ridge is None else self.ridge.straightened(points)

    def _bent(self, points: Points) -> Points:
        return points if self.ridge is None else self.ridge.bent(points)

    def _terms(self, straight: Points) -> Float[np.ndarray, "points components"]:
        """The log of each component's part of the density."""
        xp: Any = straight.__array_namespace__()
        (count, size), degrees = self.means.shape, self.degrees
        white = (straight @ self.whiteners.reshape(-1, size).T).reshape(-1, count, size)
        white -= (self.whiteners * self.means[:, None]).sum(2)[None]
        heights = xp.log(self.weights * xp.diagonal(self.whiteners, axis1=1, axis2=2).prod(1))
        heights += math.lgamma((degrees + size) / 2) - math.lgamma(degrees / 2) - size / 2 * math.log(degrees * math.pi)
        return heights[None] - (degrees + size) / 2 * xp.log1p(xp.linalg.vecdot(white, white) / degrees)


def _halves(rng: np.random.Generator, points: Points) -> np.ndarray:
    """Which points lie on one side of a cut, across the direction in which they are least like one Gaussian."""
    offsets = points - points.mean(0)
    directions = np.concatenate([np.eye(points.shape[1]), rng.normal(size=(16, points.shape[1]))])
    along = offsets @ directions.T
    along /= along.std(0) + 1e-300
    return along[:, np.argmin(np.mean(along**4, 0) - np.mean(along**3, 0) ** 2)] > 0
