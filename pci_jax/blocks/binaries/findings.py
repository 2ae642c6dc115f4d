"""A catalogue's draws in physical terms, its entries in summary.json, and what is wrong with it."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from pci_jax.blocks.binaries.entries import Entry
from pci_jax.blocks.binaries.nodes import NodeSignal
from pci_jax.blocks.binaries.survey import BINS_PER_BINARY, Survey, summed_links
from pci_jax.blocks.binaries.templates import side_band
from pci_jax.blocks.sky_modes import binary_sky, unresolved, weight_estimates
from pci_jax.compilation.quick_jit import quick_jit
from pci_jax.fit.earlier import resuming_caveats
from pci_jax.fit.problem import Findings
from pci_jax.fit.verdict import no_source
from pci_jax.posterior.likelihood import Likelihood
from pci_jax.samplers.chains import Draws
from pci_jax.samplers.convergence import describe
from pci_jax.sources.binary import Binary
from pci_jax.sources.galactic import BINARY_UNITS, BinaryCoordinates

_NAMED = 20
_MOST_MISSED = 0.1
"""The share of the power of a binary's moves that its window may miss."""


def survey_caveats(survey: Survey, band: tuple[float, float]) -> Iterator[str]:
    """What is wrong with a catalogue before it is sampled."""
    if survey.full:
        yield (
            f"NOT CONVERGED: the catalogue was cut at {len(survey.members)} binaries, one for every {BINS_PER_BINARY} bins "
            f"of the band, so any fainter ones are missing and count as noise. Widen the band, or use a longer record."
        )
    if not survey.finished:
        yield (
            "NOT CONVERGED: the search still changed the catalogue when it stopped. The band may hold more binaries than "
            "this record resolves, or something that is no binary."
        )
    for f0, fdot, _, _ in (member.parameters for member in survey.members):
        if not band[0] + (room := side_band(f0, survey.windows.duration, abs(fdot))) < f0 < band[1] - room:
            yield (
                f"The binary at {f0:.7g} Hz lies within {room:.2g} Hz of the band's edge, so part of it is left out, "
                "and it may be a side band of one beyond. Widen the band."
            )


def catalogue_findings(
    survey: Survey, entries: Sequence[Entry], false_alarm: float, chains: Draws, timing_errors: np.ndarray | None
) -> Findings:
    """`timing_errors` are draws of the clock's error, as `Source.retimed` takes them."""
    each, weights, missed = [], [], 0.0
    sources: list[dict[str, Any]] = []
    for k, entry in enumerate(entries):
        offsets, amplitudes = chains["binaries/offsets"][:, :, k], chains["binaries/amplitudes"][:, :, k]
        draws = jax.device_get(_physical(entry.window.signal.coordinates, offsets, amplitudes))
        if timing_errors is not None:
            draws = survey.source.retimed(draws, *np.moveaxis(timing_errors, -1, 0))
        each.append(survey.source.on_branch(draws))
        estimates = {name: describe(each[-1][name]) for name in Binary._fields}
        labels, modes = binary_sky(each[-1])
        weights += weight_estimates(labels)
        sources.append(estimates | {"snr": entry.snr, "probability": entry.probability, "sky_modes": modes})
        missed = max(missed, _missed(survey, entry, offsets[:, -1], amplitudes[:, -1]))

    warnings = resuming_caveats(chains)
    if vague := [str(k) for k, source in enumerate(sources) if unresolved(source["sky_modes"])]:
        warnings.append(
            f"The sky position is unresolved for {len(vague)} of the {len(sources)} binaries (number "
            f"{', '.join(vague[:_NAMED])}{', …' * (len(vague) > _NAMED)}). A mean may lie where no draw does: "
            "see their sky_modes."
        )
    if not entries:
        warnings.append(no_source(survey.loudest_left, survey.threshold))
    if not missed < _MOST_MISSED:
        warnings.append(
            f"A binary's window of bins misses {missed:.0%} of the power of its moves (limit {_MOST_MISSED:.0%}), so its "
            "error bars may be off by half as much. Many gaps, or a narrow band, can do that."
        )
    search = {
        "snr": max([survey.loudest_left, *(entry.snr for entry in entries)]),
        "threshold": survey.threshold,
        "searched_share": 1.0,
        "band": np.asarray(survey.likelihood.frequencies)[[0, -1]].tolist(),
        "false_alarm_probability": false_alarm,
        "loudest_left": float(survey.loudest_left),
        "window_error": missed,
    }
    names = Binary._fields if entries else ()
    return Findings(
        draws={name: np.stack([draws[name] for draws in each], -1) for name in names},
        units={name: BINARY_UNITS[name] for name in names},
        dimensions=dict.fromkeys(names, ("source",)),
        summary={"sources": sources, "search": search},
        estimates=[*weights, *(source[name] for source in sources for name in names)],
        verdict={"source_found": bool(entries)} | ({} if survey.finished and not survey.full else {"converged": False}),
        warnings=warnings,
    )


def _missed(survey: Survey, entry: Entry, offsets: np.ndarray, amplitudes: np.ndarray) -> float:
    """The window's error against the likelihood for the moves to some draws, as a share of their power."""
    best, error, power = entry.member, 0.0, 0.0
    at_best = summed_links(survey.source, [best])
    for x, a in zip(offsets, amplitudes, strict=True):
        links = summed_links(survey.source, [best._replace(offsets=x, amplitudes=a)]) - at_best
        moved = np.array(_streams(survey.likelihood, links))
        power += np.sum(np.abs(moved) ** 2)
        moved[best.bins] -= np.asarray(best.window.span) @ np.asarray(_rows(best.window.signal, x, a)) - best.streams
        error += np.sum(np.abs(moved) ** 2)
    return float(error / power) if power else 0.0


@jax.jit
def _streams(likelihood: Likelihood, links: Array) -> Array:
    return likelihood.operator(links)


@quick_jit
def _rows(signal: NodeSignal, offsets: Array, amplitudes: Array) -> Array:
    return signal.templates(offsets) @ amplitudes


@quick_jit
def _physical(coordinates: BinaryCoordinates, offsets: Array, amplitudes: Array) -> dict[str, Array]:
    def one(x: Array, a: Array) -> dict[str, Array]:
        return coordinates.parameters(x) | coordinates.amplitude_parameters(a * coordinates.amplitude_units(x))

    return jax.vmap(jax.vmap(one))(offsets, amplitudes)
