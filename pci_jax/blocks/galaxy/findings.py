"""A catalogue's draws in physical terms, its entries in summary.json, the foreground that it leaves, and its faults."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from pci_jax.blocks.binaries.templates import side_band
from pci_jax.blocks.caveats import no_source
from pci_jax.blocks.galaxy.atlas import SLOTS, some
from pci_jax.blocks.galaxy.labels import Label, labelled
from pci_jax.blocks.galaxy.survey import NONE, Census, Survey, joined
from pci_jax.blocks.galaxy.templates import Cell, Sources, to_bins
from pci_jax.blocks.noise.cells import raw_columns
from pci_jax.blocks.parts import Findings, Retime
from pci_jax.blocks.sky_modes import binary_sky, unresolved, weight_estimates
from pci_jax.noise.colour import FOLLOWED_FROM, frequency_groups
from pci_jax.samplers.convergence import describe
from pci_jax.sources.binary import Binary
from pci_jax.sources.galactic import BINARY_UNITS, GalacticBinary
from pci_jax.sources.spectrum import binary_links
from pci_jax.streams.linearised import Linearised

_NAMED = 20
_MOST_MISSED = 0.1
"""The share of the power of the binaries' moves that their windows may miss."""
SURE, _MOST_RHAT = 10.0, 1.05
"""The SNR from which a row's convergence counts towards the verdict, and the R-hat at which a row is called unconverged."""
_FEWEST_BINS = 600
"""For one value of the foreground."""
_FOREGROUND_END = 5e-3
"""Hz, above which the Galaxy's binaries are too sparse to make a noise."""


class Row(NamedTuple):
    """A listed binary."""

    label: Label
    draws: Sources
    """With the axes (chain, draw). Where it is absent, these repeat the last draw that has it."""
    best: Sources

    @property
    def present(self) -> np.ndarray:
        return self.label.members.reshape(self.draws.points.shape[:2]) >= 0


def rows_of(survey: Survey, cell: Cell, whitener: np.ndarray, draws: Sources) -> Iterator[Row]:
    """From one cell's draws, with the axes (chain, draw, slot)."""
    shape, held = draws.points.shape[:2], some(draws, draws.present)
    owners = np.nonzero(draws.present.reshape(-1, SLOTS))[0]
    if len(owners) > math.prod(shape) / 2:
        signals = survey.atlas.many_signals(cell, whitener, held).reshape(len(owners), -1)
        for label in labelled(signals, owners, math.prod(shape)):
            yield Row(label, some(held, _filled(label.members.reshape(shape))), some(held, label.best))


def catalogue_findings(survey: Survey, rows: Sequence[Row], retime: Retime) -> Findings:
    """The rows in ascending f0."""
    source, entries, each, judged = GalacticBinary(survey.response), list[dict[str, Any]](), [], []
    bests = np.array(survey.binaries(joined(NONE, *(some(row.best, None) for row in rows)))).T
    for row, best in zip(rows, bests, strict=True):
        present = row.present
        physical = survey.binaries(jax.tree.map(lambda leaf: leaf.reshape(-1, leaf.shape[-1]), row.draws))
        draws = retime(source, {name: values.reshape(present.shape) for name, values in physical._asdict().items()})
        estimates, (labels, modes) = (
            {name: describe(draws[name], present) for name in Binary._fields},
            binary_sky(draws),
        )
        entries.append(
            estimates
            | {"snr": row.label.snr, "probability": row.label.probability, "blended": row.label.blended}
            | {"converged": all(own["rhat"] < _MOST_RHAT for own in estimates.values()), "sky_modes": modes}
            | {"best": dict(zip(Binary._fields, best.tolist(), strict=True))}
        )
        each.append({name: np.where(present, draws[name], np.nan) for name in Binary._fields})
        judged += [*estimates.values(), *weight_estimates(labels)] if row.label.snr > SURE else []
    order, names = np.argsort([entry["f0"]["mean"] for entry in entries]), Binary._fields if rows else ()
    entries = [entries[k] for k in order]
    return Findings(
        draws={name: np.stack([each[k][name] for k in order], -1) for name in names},
        units={name: BINARY_UNITS[name] for name in names},
        dimensions=dict.fromkeys(names, ("source",)),
        summary={"sources": entries},
        signals=[partial(binary_links, survey.response, Binary(*bests[k])) for k in order],
        estimates=judged,
        found=bool(rows),
        warnings=list(_faults(survey, entries)),
    )


def search_findings(survey: Survey, census: Census, snrs: Sequence[float], missed: float = 0.0) -> Findings:
    """`snrs` are those of the listed binaries, and `missed` is the `window_error`."""
    search = {
        "snr": max([census.loudest_left, *snrs]),
        "threshold": survey.threshold,
        "searched_share": 1.0,
        "band": [edge / survey.atlas.duration for edge in survey.atlas.span],
        "false_alarm_probability": survey.false_alarm,
        "loudest_left": census.loudest_left,
        "window_error": missed,
    }
    warnings = [no_source("binary", census.loudest_left, survey.threshold)] * (not snrs)
    if not missed < _MOST_MISSED:
        warnings.append(
            f"A binary's window of bins misses {missed:.0%} of the power of its moves (limit {_MOST_MISSED:.0%}), so its "
            "error bars may be off by half as much. Many gaps, or a narrow band, can do that."
        )
    return Findings(summary={"search": search}, complete=census.settled, warnings=warnings)


def window_error(survey: Survey, cells: Cell, reference: Sources, drawn: Sources) -> float:
    """The windows' error against the exact likelihood for the way from the reference to a draw, as a share of its power."""
    exact = survey.streams(some(drawn, drawn.present)) - survey.streams(some(reference, reference.present))
    moves = (survey.atlas.signals(cells, drawn) - survey.atlas.signals(cells, reference)).sum(1)
    power = np.sum(np.abs(exact) ** 2)
    np.subtract.at(exact, survey.atlas.bins(cells.first), to_bins(moves))
    return float(np.sum(np.abs(exact) ** 2) / power) if power else 0.0


def foreground(survey: Survey, left: Linearised) -> Findings:
    """The power of streams that lack the listed binaries, beyond the nominal noise's, in the two streams that see a wave."""
    atlas, band = survey.atlas, left.band
    own = slice(*(np.rint(atlas.span).astype(int) - atlas.lowest))
    power = np.sum(np.abs(raw_columns(left._replace(slopes=left.slopes[..., :0]))[0, own]) ** 2, 1)
    edges = frequency_groups(atlas.frequencies[own], _FEWEST_BINS)
    frequencies, means = (
        np.add.reduceat(each, edges[:-1]) / np.diff(edges) for each in (atlas.frequencies[own], power)
    )
    excess = (means * band.narrow / float(band.counts[0]) - band.stream_count) / min(band.stream_count, 2)
    return Findings(summary={"foreground": {"frequencies": frequencies.tolist(), "over_instrument": excess.tolist()}})


def _filled(members: np.ndarray) -> np.ndarray:
    """A chain that never has the binary repeats another's draw, which R-hat then shows."""
    flat = members.ravel()
    last = np.maximum.accumulate(np.where(flat >= 0, np.arange(len(flat)), -1))
    return flat[np.where(last < 0, np.argmax(flat >= 0), last)].reshape(members.shape)  # type: ignore[no-any-return]


def _faults(survey: Survey, entries: Sequence[dict[str, Any]]) -> Iterator[str]:
    def numbers(chosen: Sequence[bool]) -> str:
        index = np.flatnonzero(chosen).astype(str)
        return f"{len(index)} of the {len(chosen)} binaries (number {', '.join(index[:_NAMED])}{', …' * (len(index) > _NAMED)})"

    if any(loose := [not entry["converged"] for entry in entries]):
        sure = [entry["converged"] for entry in entries if entry["snr"] > SURE]
        yield (
            f"NOT CONVERGED: R-hat is over {_MOST_RHAT} for {numbers(loose)}, which have converged: false. Of the "
            f"{len(sure)} over SNR {SURE:g}, it is under that for {sum(sure)}."
        )
    if any(vague := [bool(unresolved(entry["sky_modes"])) for entry in entries]):
        yield f"The sky position is unresolved for {numbers(vague)}. A mean may lie where no draw does: see their sky_modes."
    coarse = min(FOLLOWED_FROM / survey.atlas.duration, _FOREGROUND_END)
    if any(faint := [entry["snr"] < SURE and entry["best"]["f0"] < coarse for entry in entries]):
        yield (
            f"The record is too short to follow a foreground below {1e3 * coarse:.2g} mHz, so {numbers(faint)}, which lie "
            f"there under SNR {SURE:g}, may be noise, whatever their probability."
        )
    low, high = np.array(survey.atlas.span) / survey.atlas.duration
    for best in (entry["best"] for entry in entries):
        if (
            not low + (room := side_band(best["f0"], survey.atlas.duration, abs(best["fdot"])))
            < best["f0"]
            < high - room
        ):
            yield (
                f"The binary at {best['f0']:.7g} Hz lies within {room:.2g} Hz of the band's edge, so part of it is left out, "
                "and it may be a side band of one beyond. Widen the band."
            )
