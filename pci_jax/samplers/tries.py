"""A move that chooses among many tries at once, and so passes freely between a posterior's modes.

It leaves the posterior invariant however poor its mixture is. The mixture is fitted beforehand, so nothing adapts.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pci_jax.linalg.fused import materialise
from pci_jax.linalg.pytree import pytree, static
from pci_jax.samplers.mixture import Mixture, Points

_SHORTEST = 0.2
"""The shortest stride of the near tries, in units of a component's width."""
_ELSEWHERE = 1 / 3
"""The share of the steps whose near tries go to other places."""


@pytree
class Places:
    """Where a posterior's modes lie in some coordinates, if they are alike in all others."""

    mixture: Mixture
    axes: tuple[int, ...] = static()

    def leap(self, rng: np.random.Generator, points: Points) -> tuple[Points, np.ndarray]:
        """A `Leap` to any of them."""
        trials = points.copy()
        trials[:, self.axes] = self.mixture.draw(rng, len(points))
        return trials, self.mixture.log_density(points[:, self.axes]) - self.mixture.log_density(trials[:, self.axes])

    def now_and_then(self, key: Array, tries: Float[Array, "tries dimensions"]) -> tuple[Array, Array]:
        """The tries and zeros, or else copies of the first at other places, and the log-density of each one's place."""
        count, axes = len(tries), np.array(self.axes)
        rng: Any = _Generator(key, count * (len(axes) + 1 + self.mixture.degrees // 2) + 1)
        moved: Any = tries[:1].repeat(count, 0).at[1:, axes].set(self.mixture.draw(rng, count - 1))
        taken = rng.random((1, 1)) < _ELSEWHERE
        return jnp.where(taken, moved, tries), jnp.where(taken[0], self.mixture.log_density(moved[:, axes]), 0)


class Tries(NamedTuple):
    """The present point, then new ones.

    The near tries lie around a point that lies around the present one, which makes all of them exchangeable with it. The
    far tries come from the mixture, and are independent of it.
    """

    points: Float[Array, "tries dimensions"]
    log_proposals: Float[Array, " tries"]
    far: Bool[np.ndarray, " tries"]
    luck: Float[Array, "2 tries"]
    log_near: Float[Array, " tries"]
    """The density that the near tries come from, up to a constant."""

    @classmethod
    def of(cls, key: Array, point: Any, mixture: Mixture, near: int, far: int, places: Places | None = None) -> "Tries":
        """With so many `near` and `far` tries.

        Given `places`, the near tries are at times the present point at some of those. So a chain can leave a mode that the
        mixture lacks.
        """
        count = 1 + near + far
        rng: Any = _Generator(key, count * (len(point) + 2) + far * (1 + mixture.degrees // 2) + 3)
        which, lengths = mixture.strides(rng, 1, _SHORTEST)
        centre = mixture.walk(rng, point[None], which, lengths)
        around = mixture.walk(rng, centre.repeat(near, 0), which.repeat(near), lengths.repeat(near, 0))
        some, log_near = jnp.vstack([point, around]), jnp.zeros(1 + near)
        if places is not None:
            some, log_near = places.now_and_then(jax.random.fold_in(key, 1), some)
        points: Any = materialise(jnp.vstack([some, mixture.draw(rng, far)]))
        gumbels = -jnp.log(-jnp.log(rng.random((2, count))))
        return cls(
            points,
            jnp.asarray(mixture.log_density(points)),
            np.arange(count) > near,
            gumbels,
            jnp.pad(log_near, (0, far)),
        )

    def choose(self, log_densities: Float[Array, " tries"]) -> Array:
        """An index: among the present point and the near tries, and then among that one and the far tries."""
        heights = jnp.where(jnp.isnan(log_densities), -jnp.inf, log_densities)
        near = jnp.argmax(jnp.where(self.far, -jnp.inf, heights - self.log_near + self.luck[0]))
        rivals = self.far | (jnp.arange(len(heights)) == near)
        return jnp.argmax(jnp.where(rivals, heights - self.log_proposals + self.luck[1], -jnp.inf))


class _Generator:
    """The methods of NumPy's generator that a `Mixture` calls. One call of JAX's makes all of their numbers."""

    def __init__(self, key: Array, count: int) -> None:
        self._left = materialise(jax.random.uniform(key, (count,), minval=2.0**-53))

    def random(self, size: tuple[int, ...]) -> Array:
        taken, self._left = jnp.split(self._left, [math.prod(size)])
        return taken.reshape(size)

    def uniform(self, low: float, high: float, size: tuple[int, ...]) -> Array:
        return low + (high - low) * self.random(size)

    def normal(self, size: tuple[int, ...]) -> Array:
        return materialise(2**0.5 * jax.lax.erf_inv(self.uniform(-1, 1, size)))

    def chisquare(self, degrees: int, size: tuple[int, ...]) -> Array:
        """For even degrees."""
        return -2 * jnp.log(self.random((degrees // 2, *size)).prod(0))

    def choice(self, options: int, count: int, p: Array) -> Array:
        return jnp.sum(self.random((count, 1)) > jnp.cumsum(p)[None, : options - 1], 1)
