"""A merger's priors: a user's angles on any branch, a way into tight ones, and the edges that a posterior may meet."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pci_jax.linalg.pytree import pytree
from pci_jax.sources.angles import nearest
from pci_jax.sources.mergers.coordinates import LEAST_RATIO, MOST_SPIN, NAMES, PERIODS
from pci_jax.sources.priors import Extent, extent, on_any_branch, support_range

_PILED = 0.15
"""The most that the nearest tenth of the draws reach from an edge, over what nine tenths do: a Gaussian cut at 1σ."""
_SPIN_REACH, _OWN_REACH = 0.2, 0.25
"""A posterior that reaches further from an edge only fills its prior. The last is a share of a user's range."""
_DEFAULT_RANGES = {
    "mass_ratio": (LEAST_RATIO, 1.0),
    "spin_1": (-MOST_SPIN, MOST_SPIN),
    "spin_2": (-MOST_SPIN, MOST_SPIN),
    "distance_mpc": (0.0, np.inf),
    "inclination": (0.0, np.pi),
    "ecliptic_latitude": (-np.pi / 2, np.pi / 2),
}


@pytree
class _Softened:
    """A prior that falls off smoothly beyond its range."""

    prior: Any
    extent: Extent

    def support(self, value: Array) -> Array:
        return jnp.isfinite(value)

    def log_prob(self, value: Array) -> Array:
        inside = jnp.clip(value, self.extent.low, self.extent.high)
        return self.prior.log_prob(inside) - 8 * ((value - inside) / self.extent.width) ** 2

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.prior.sample(key, shape)


def periodic_priors(priors: Mapping[str, Any], periods: Mapping[str, float] = PERIODS) -> dict[str, Any]:
    """The priors, with those on angles valid on whichever branch they were stated."""
    return on_any_branch(priors, {name: (0.0, period) for name, period in periods.items()})


def softened_priors(priors: Mapping[str, Any], periods: Mapping[str, float] = PERIODS) -> dict[str, Any]:
    """`periodic_priors` whose edges are slopes, which particles from far away can follow."""
    own = {name: _Softened(prior, extent(prior)) for name, prior in priors.items() if name in NAMES}
    return periodic_priors(dict(priors) | own, periods)


def branches(priors: Mapping[str, Any]) -> tuple[float, float]:
    """`MergerCoordinates.branches` on which the priors lie, so that one on the phase goes with its polarisation."""

    def least(name: str) -> float:
        if name not in priors:
            return 0.0
        (centre, _, low, high), period = extent(priors[name]), PERIODS[name]
        usual = (low >= 0 and high <= period) or (low < 0.01 and high > period - 0.01)
        return 0.0 if usual else centre - period / 2

    return least("polarisation"), least("phase")


def edge_caveats(
    draws: Mapping[str, np.ndarray],
    priors: Mapping[str, Any],
    least_ratio: float = LEAST_RATIO,
    periods: Mapping[str, float] = PERIODS,
) -> Iterator[str]:
    """One for each edge of the prior at which the draws pile up."""
    if _piled(draws["mass_ratio"], least_ratio, 2 * least_ratio):
        yield (
            f"The posterior piles up at the prior's edge, a mass ratio of 1/{1 / least_ratio:.0f}. If "
            "the masses are more unequal than that, all of the merger's parameters are biased."
        )
    for name in ("spin_1", "spin_2"):
        for edge in (-MOST_SPIN, MOST_SPIN):
            if _piled(draws[name], edge, _SPIN_REACH):
                yield (
                    f"The posterior piles up at the prior's edge, {name} = {edge:g}. Either the spin is that extreme, or "
                    "it makes up for something that the waveform lacks. Both may bias the other parameters."
                )
    for name in (name for name in NAMES if name in priors):
        for edge, reach in _own_edges(name, priors[name], periods):
            if _piled(nearest(draws[name], edge, periods[name]) if name in periods else draws[name], edge, reach):
                yield f"The posterior piles up at the edge of your prior, {name} = {edge:.8g}. Widen that prior."


def _own_edges(name: str, prior: Any, periods: Mapping[str, float]) -> list[tuple[float, float]]:
    """The ends of a user's prior that cut something off, each with the reach of a pile there."""
    low, high = support_range(prior)
    if name in periods and high - low > 0.999 * periods[name]:
        return []
    least, most = _DEFAULT_RANGES.get(name, (-np.inf, np.inf))
    return [(edge, _OWN_REACH * (high - low)) for edge in (low, high) if least < edge < most]


def _piled(draws: np.ndarray, edge: float, reach: float) -> bool:
    near, far = np.quantile(np.abs(draws - edge), [0.1, 0.9])
    return bool(near < _PILED * far and far < reach)
