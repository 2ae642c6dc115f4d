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
from pci_jax.samplers.mixture import Mixture

_SHORTEST = 0.2
"""The shortest stride of the near tries, in units of a component's width."""


class Tries(NamedTuple):
    """The present point, then new ones.

    The near tries lie around a point that lies around the present one, which makes all of them exchangeable with it. The
    far tries come from the mixture, and are independent of it.
    """

    points: Float[Array, "tries dimensions"]
    log_proposals: Float[Array, " tries"]
    far: Bool[np.ndarray, " tries"]
    luck: Float[Array, "2 tries"]

    @classmethod
    def of(cls, key: Array, point: Any, mixture: Mixture, near: int, far: int) -> "Tries":
        """With so many `near` and `far` tries."""
        count = 1 + near + far
        rng: Any = _Generator(key, count * (len(point) + 2) + far * (1 + mixture.degrees // 2) + 3)
        which, lengths = mixture.strides(rng, 1, _SHORTEST)
        centre = mixture.walk(rng, point[None], which, lengths)
        around = mixture.walk(rng, centre.repeat(near, 0), which.repeat(near), lengths.repeat(near, 0))
        points: Any = materialise(jnp.vstack([point, around, mixture.draw(rng, far)]))
        gumbels = -jnp.log(-jnp.log(rng.random((2, count))))
        return cls(points, jnp.asarray(mixture.log_density(points)), np.arange(count) > near, gumbels)

    def choose(self, log_densities: Float[Array, " tries"]) -> Array:
        """An index: among the present point and the near tries, and then among that one and the far tries."""
        heights = jnp.where(jnp.isnan(log_densities), -jnp.inf, log_densities)
        near = jnp.argmax(jnp.where(self.far, -jnp.inf, heights + self.luck[0]))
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
