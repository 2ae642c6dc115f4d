"""What a fit says about the instrument beyond the delays, drawn from its conditional given each of their draws."""

from collections.abc import Callable, Iterator
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from pci_jax.instrument.links import LINKS, REVERSE
from pci_jax.ranging.result import DelayEstimate
from pci_jax.streams.triangle import DIFFERENCES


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
    yield from _measured(
        Derived(("ranging_biases",), LINKS, "s", values), np.isfinite(biases.values) & estimate.measured
    )
    timing, errors = estimate.timing, estimate.timing_errors(rng, offsets.shape[:2])
    if timing is None or errors is None or estimate.light_course is None:
        return
    # The clocks were synchronised with the biases still in. What they took up of them shows as a difference between
    # the two delays of an arm, so an arm that lacks one tells nothing about its clocks.
    live = np.isin(np.arange(6), estimate.band.used)
    paired = live & live[list(REVERSE)]
    undo = DIFFERENCES @ np.linalg.pinv(DIFFERENCES * paired[:, None])
    times = np.polynomial.legendre.legval(0, estimate.light_course) + offsets
    times -= np.where(paired, times - (0 if timing.orbital is None else timing.orbital), 0) @ undo.T
    times += rng.normal(0, timing.sagnac_sd, (*offsets.shape[:2], 3)) @ DIFFERENCES.T
    times *= 1 - timing.rate + errors[..., 1:2] + errors[..., 2:] * timing.duration / 2
    known = (live if paired.sum() >= 4 else paired) & [estimate.measures(row) for row in np.eye(6) - undo]
    yield from _measured(Derived(("light_times",), LINKS, "s", times), known)


def _measured(vector: Derived, known: np.ndarray) -> Iterator[Derived]:
    """The entries that are `known`, unless there are none."""
    if known.any():
        yield vector._replace(labels=tuple(compress(vector.labels, known)), draws=vector.draws[..., known])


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
    # The coupling of a dead angle, or into a dead link, keeps its prior to rounding.
    informed = terms.split(widths < (1 - 1e-6) * terms.prior_sd)
    for group, part, known in zip(terms.groups, terms.split(values), informed, strict=True):
        if group.key:
            yield from _measured(Derived(group.key, group.labels, group.unit, part), known | (group.key[0] != "ttl"))
