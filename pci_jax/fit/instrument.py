"""What a fit says about the instrument beyond the delays, drawn from its conditional given each of their draws."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pci_jax.ranging.estimate import DelayEstimate


class Derived(NamedTuple):
    """Draws of a vector that the sampler does not move."""

    key: tuple[str, ...]
    """Its place in summary.json."""
    labels: tuple[str, ...]
    unit: str
    draws: np.ndarray
    """(chain, draw, label)."""

    @property
    def name(self) -> str:
        """Its name among a fit's draws."""
        return "_".join(self.key)


def instrument_draws(
    estimate: DelayEstimate, draws: dict[str, np.ndarray], seed: int
) -> tuple[dict[str, np.ndarray], tuple[Derived, ...]]:
    """The sampler's physical draws with the clocks' errors added, and the draws that follow from them."""
    rng = np.random.default_rng([seed, 1])
    return draws, tuple(_term_draws(estimate, draws, rng))


def instrument_summary(
    estimate: DelayEstimate, derived: tuple[Derived, ...], describe: Callable[[np.ndarray], dict[str, float]]
) -> dict[str, Any]:
    """The keys that the instrument adds to summary.json."""
    summary: dict[str, Any] = dict(estimate.findings)
    for vector in derived:
        place = summary
        for part in vector.key:
            place = place.setdefault(part, {})
        place |= {label: describe(vector.draws[..., k]) for k, label in enumerate(vector.labels)}
    return summary


def _term_draws(estimate: DelayEstimate, draws: dict[str, np.ndarray], rng: np.random.Generator) -> Iterator[Derived]:
    if (terms := estimate.terms) is None:
        return
    shape = draws["delays"].shape[:2]
    delays = np.concatenate(
        [draws[name].reshape(*shape, -1) for name in ("delays", "delay_corrections") if name in draws], -1
    )
    widths = np.sqrt(np.diag(terms.covariance))
    errors = rng.multivariate_normal(0 * widths, terms.covariance / np.outer(widths, widths), shape, method="eigh")
    values = terms.mean + (delays - estimate.coefficients.ravel()) @ terms.slopes.T + widths * errors
    for group, part in zip(terms.groups, terms.split(values), strict=True):
        if group.key:
            yield Derived(group.key, group.labels, group.unit, part)
