"""What a fit says about the instrument beyond the delays, drawn from its conditional given each of their draws."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pci_jax.instrument.links import LINKS
from pci_jax.ranging.result import DelayEstimate
from pci_jax.streams.timing import DIFFERENCES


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
    derived = (*_ranging_draws(estimate, draws["delays"] - estimate.delays, rng), *_term_draws(estimate, draws, rng))
    if estimate.timing is not None:
        walk = rng.normal(0, estimate.timing.walk_sd / 2**0.5, (*draws["delays"].shape[:2], 3)) @ DIFFERENCES.T
        draws = draws | {"delays": draws["delays"] + walk}
    return draws, derived


def instrument_summary(
    estimate: DelayEstimate, derived: tuple[Derived, ...], describe: Callable[[np.ndarray], dict[str, float]]
) -> dict[str, Any]:
    """The keys that the instrument adds to summary.json."""
    summary: dict[str, Any] = dict(estimate.findings)
    done = {
        "clocks synchronised": estimate.timing is not None,
        "clock noise removed": estimate.clock_step is not None,
        "tilts fitted": estimate.record.angular_rates is not None,
    }
    summary |= {"corrections": [name for name, made in done.items() if made], "pieces": 1 + estimate.others.number}
    for vector in derived:
        place = summary
        for part in vector.key:
            place = place.setdefault(part, {})
        place |= {label: describe(vector.draws[..., k]) for k, label in enumerate(vector.labels)}
    return summary


def _ranging_draws(estimate: DelayEstimate, offsets: np.ndarray, rng: np.random.Generator) -> Iterator[Derived]:
    """From the delays' offsets from their best values."""
    if (biases := estimate.biases) is None:
        return
    values = biases.values - offsets + rng.normal(0, biases.sd, offsets.shape)
    yield Derived(("ranging_biases",), LINKS, "s", values)
    timing, errors = estimate.timing, estimate.timing_errors(rng, offsets.shape[:2])
    if timing is None or errors is None or estimate.light_course is None:
        return
    # The clocks were synchronised with the biases still in, and so took up the part of them that looks like offsets.
    slips = values @ DIFFERENCES / 6 + rng.normal(0, timing.sagnac_sd, (*offsets.shape[:2], 3))
    times = np.polynomial.legendre.legval(0, estimate.light_course) + offsets + slips @ DIFFERENCES.T
    yield Derived(("light_times",), LINKS, "s", times * (1 + errors[..., 1:2] + errors[..., 2:] * timing.duration / 2))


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
