"""A catalogue's draws in physical terms, its entries in summary.json, and what is wrong with it."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from pci_jax.blocks.binaries.cluster import Member
from pci_jax.blocks.binaries.entries import Entry
from pci_jax.blocks.binaries.nodes import NodeSignal
from pci_jax.blocks.binaries.survey import BINS_PER_BINARY, Survey, summed_links
from pci_jax.blocks.binaries.templates import side_band
from pci_jax.blocks.caveats import no_source
from pci_jax.blocks.parts import Findings, Retime
from pci_jax.blocks.sky_modes import binary_sky, unresolved, weight_estimates
from pci_jax.compilation.quick_jit import setup_jit
from pci_jax.posterior.likelihood import Likelihood
from pci_jax.samplers.chains import Draws
from pci_jax.samplers.convergence import describe
from pci_jax.sources.binary import Binary, circular_amplitudes
from pci_jax.sources.galactic import BINARY_UNITS, GalacticBinary
from pci_jax.sources.spectrum import binary_links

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
    if not survey.settled:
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
    survey: Survey, entries: Sequence[Entry], false_alarm: float, physical: Draws, retime: Retime
) -> Findings:
    """The `physical` draws have the axes (chain, draw, binary)."""
    each, weights, missed = [], [], 0.0
    sources: list[dict[str, Any]] = []
    for k, entry in enumerate(entries):
        draws = {name: values[..., k] for name, values in physical.items()}
        each.append(retime(survey.source, draws))
        estimates = {name: describe(each[-1][name]) for name in Binary._fields}
        labels, modes = binary_sky(each[-1])
        weights += weight_estimates(labels)
        sources.append(estimates | {"snr": entry.snr, "probability": entry.probability, "sky_modes": modes})
        missed = max(
            missed, _missed(survey, entry.member, Binary(**{name: values[:, -1] for name, values in draws.items()}))
        )

    warnings = []
    if vague := [str(k) for k, source in enumerate(sources) if unresolved(source["sky_modes"])]:
        warnings.append(
            f"The sky position is unresolved for {len(vague)} of the {len(sources)} binaries (number "
            f"{', '.join(vague[:_NAMED])}{', …' * (len(vague) > _NAMED)}). A mean may lie where no draw does: "
            "see their sky_modes."
        )
    if not entries:
        warnings.append(no_source("binary", survey.loudest_left, survey.threshold))
    if not missed < _MOST_MISSED:
        warnings.append(
            f"A binary's window of bins misses {missed:.0%} of the power of its moves (limit {_MOST_MISSED:.0%}), so its "
            "error bars may be off by half as much. Many gaps, or a narrow band, can do that."
        )
    search = {
        "snr": max([survey.loudest_left, *(entry.snr for entry in entries)]),
        "threshold": survey.threshold,
        "searched_share": 1.0,
        "band": np.asarray(survey.likelihood.frequencies)[[survey.bins[0], survey.bins[-1]]].tolist(),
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
        found=bool(entries),
        complete=survey.settled and not survey.full,
        warnings=warnings,
    )


def _missed(survey: Survey, best: Member, binaries: Binary) -> float:
    """The window's error against the likelihood for the moves to some binaries, as a share of their power."""
    at_best, error, power = summed_links(survey.source, [best]), 0.0, 0.0
    for binary in map(Binary._make, np.transpose(np.array(binaries))):
        moved, rows = jax.device_get(
            setup_jit(_moves)(survey.likelihood, survey.source, best.window.signal, binary, at_best)
        )
        power, moved = power + np.sum(np.abs(moved) ** 2), moved.copy()
        moved[best.bins] -= np.asarray(best.window.span) @ rows - best.streams
        error += np.sum(np.abs(moved) ** 2)
    return float(error / power) if power else 0.0


def _moves(
    likelihood: Likelihood, source: GalacticBinary, signal: NodeSignal, binary: Binary, at_best: Array
) -> tuple[Array, Array]:
    """A binary's streams less those of the best fit, and its rows in the window."""
    offsets = signal.coordinates.locate(binary._asdict())
    amplitudes = circular_amplitudes(binary) / signal.coordinates.amplitude_units(offsets)
    return likelihood.operator(binary_links(source.response, binary) - at_best), signal.templates(offsets) @ amplitudes
