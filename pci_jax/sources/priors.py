"""Priors on a source's parameters: the default on a binary's chirp, angles on any branch, and where a prior lies."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpyro.distributions import Cauchy

from pci_jax.linalg.pytree import pytree, static
from pci_jax.sources.binary import chirp_rate
from pci_jax.sources.galactic import BINARY_PERIODIC, NONLINEAR

USUAL_MASS, HEAVY_MASS = 0.3, 0.45
"""The default prior on fdot is a Cauchy distribution, whose centre and half-width are the chirps of these solar masses.

Most detached white-dwarf pairs lie from 0.1 to 0.5, and accreting ones chirp slowly downwards. The tail costs a binary
that chirps a hundred times too fast only 9 nats.
"""


class Extent(NamedTuple):
    """Where a scalar prior lies."""

    centre: float
    width: float
    """Half the distance between its quartiles."""
    low: float = -math.inf
    high: float = math.inf
    """With `low`, a range inside its support that holds nearly all of it."""


def support_range(prior: Any) -> tuple[float, float]:
    """The ends of a scalar prior's support, which may be infinite."""
    support = getattr(prior.support, "base_constraint", prior.support)
    return float(getattr(support, "lower_bound", -math.inf)), float(getattr(support, "upper_bound", math.inf))


def extent(prior: Any) -> Extent:
    """From a prior's draws. An improper one has none, and lies all over its support."""
    if isinstance(prior, PeriodicPrior):
        return extent(prior.prior)
    try:
        draws = np.asarray(prior.sample(jax.random.key(0), (4096,)))
    except NotImplementedError:
        low, high = support_range(prior)
        return Extent((low + high) / 2 if math.isfinite(high - low) else 0.0, (high - low) / 4, low, high)
    low, first, centre, third, high = map(float, np.quantile(draws, np.linspace(0, 1, 5)))
    return Extent(centre, (third - first) / 2, low, high)


class BinaryPriors(NamedTuple):
    """A user's priors on a binary's f0, fdot and sky, and where they lie."""

    given: dict[str, Any]
    extents: dict[str, Extent]

    @classmethod
    def of(cls, priors: Mapping[str, Any]) -> "BinaryPriors":
        """From those of a `Model`."""
        given = on_any_branch({name: priors[name] for name in NONLINEAR if name in priors}, BINARY_PERIODIC)
        return cls(given, {name: extent(prior) for name, prior in given.items()})

    def near(self, frequency: float) -> "BinaryPriors":
        """With the default on fdot, for a binary at that frequency."""
        centre, width = chirp_rate(frequency, USUAL_MASS), chirp_rate(frequency, HEAVY_MASS)
        chirp = Cauchy(np.float64(centre), np.float64(width), validate_args=False)
        return BinaryPriors({"fdot": chirp} | self.given, {"fdot": Extent(centre, width)} | self.extents)


def log_prior_density(priors: Mapping[str, Any], values: Mapping[str, Array]) -> Float[ArrayLike, ""]:
    """The sum over the priors, which is −inf outside any one's support."""
    return sum(
        (jnp.sum(jnp.where(p.support(values[name]), p.log_prob(values[name]), -jnp.inf)) for name, p in priors.items()),
        0.0,
    )


@pytree
class PeriodicPrior:
    """A prior on an angle, summed over the angle's branches."""

    prior: Any
    centre: Float[ArrayLike, ""]
    period: float = static()
    turns: int = static()
    """How many branches count, to either side of the one nearest to the centre."""

    def support(self, value: Array) -> Array:
        return jnp.any(self.prior.support(self._branches(value)), -1)

    def log_prob(self, value: Array) -> Array:
        branches = self._branches(value)
        inside = self.prior.support(branches)
        # Outside its support a density's gradient may be NaN, which no mask removes afterwards.
        return jax.nn.logsumexp(self.prior.log_prob(jnp.where(inside, branches, self.centre)), -1, where=inside)

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.prior.sample(key, shape)

    def _branches(self, value: Array) -> Array:
        near = value - self.period * jnp.rint((value - self.centre) / self.period)
        return jnp.stack([near + turn * self.period for turn in range(-self.turns, self.turns + 1)], -1)


def on_any_branch(priors: Mapping[str, Any], periodic: Mapping[str, tuple[float, float]]) -> dict[str, Any]:
    """The priors, with those on the `periodic` parameters valid on whichever branch they were stated."""

    def wrapped(prior: Any, period: float) -> PeriodicPrior:
        centre, _, low, high = extent(prior)
        reach = max(centre - low, high - centre) / period
        return PeriodicPrior(prior, np.float64(centre), period, math.floor(reach + 0.75) if reach < 16 else 16)

    periods = {name: float(high - low) for name, (low, high) in periodic.items()}
    return {name: wrapped(prior, periods[name]) if name in periods else prior for name, prior in priors.items()}
