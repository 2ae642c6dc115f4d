"""Clocks that are set anew. The pseudoranges of four links then jump at once, and so do that spacecraft's time stamps."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pci_jax.instrument.clocks import OWNERS
from pci_jax.instrument.links import EMITTER, NOMINAL_DELAY, RECEIVER
from pci_jax.instrument.measurement import Measurement
from pci_jax.streams.resampling import resample
from pci_jax.streams.screening.steps import Step, Track
from pci_jax.streams.triangle import DIFFERENCES

_LAG = 1.5 * NOMINAL_DELAY
"""Seconds within which the other spacecraft see a clock jump."""
_EXPLAINED = 0.1
"""The share of the links' steps that a jump of the clocks may leave."""


class Reset(NamedTuple):
    """Between two time stamps, each clock's reading gains `jumps` + `rates` × (t − `stop`) seconds.

    Here t is its new reading.
    """

    start: float
    stop: float
    jumps: np.ndarray
    rates: np.ndarray

    def sentence(self) -> str:
        """The warning."""
        clocks = " and ".join(
            f"the clock of spacecraft {k + 1} jumps by {self.jumps[k]:+.6g} s" for k in np.flatnonzero(self.jumps)
        )
        return (
            f"Between time stamps {self.start:.0f} and {self.stop:.0f} s, {clocks}. That stretch is left out, and all "
            "samples were put on the clocks that hold at the middle of the record."
        )


def find_resets(tracks: Sequence[Track], stamps: np.ndarray) -> list[Reset]:
    """The steps of several links at one time that the clocks explain, in the order of time."""
    groups: list[dict[int, Step]] = []
    for step, link in sorted((step, link) for link, track in enumerate(tracks) for step in track.steps):
        if (
            groups
            and link not in groups[-1]
            and step.before < min(each.after for each in groups[-1].values()) + 2 * _LAG
        ):
            groups[-1][link] = step
        else:
            groups.append({link: step})
    return [reset for group in groups if len(group) > 1 and (reset := _explained(group, tracks, stamps))]


def _explained(group: dict[int, Step], tracks: Sequence[Track], stamps: np.ndarray) -> Reset | None:
    edges = max(step.before for step in group.values()), min(step.after for step in group.values())
    start, stop = min(edges) - _LAG, max(edges) + _LAG
    sizes, rates = np.zeros((2, 6))
    for link, step in group.items():
        sizes[link], rates[link] = step.size + step.rate * (stop - step.after), step.rate
    known = [np.isfinite(track.misfit) for track in tracks]
    seen = np.array([own[stamps < start].any() and own[stamps > stop].any() for own in known])
    design = _gains(tracks, np.array([stop]), start)[0]
    lags = np.array([track.continued(np.array([stop]), stop)[0][0] for track in tracks])

    def solve(links: np.ndarray, still: int) -> tuple[float, np.ndarray, np.ndarray]:
        moving = links[:, None] & (np.arange(3) != still)
        drifts = np.linalg.lstsq(DIFFERENCES * moving, rates)[0]
        wanted = sizes - lags * drifts[list(EMITTER)]
        jumps = np.linalg.lstsq(design * moving, wanted)[0]
        return float(np.linalg.norm((wanted - design @ jumps)[links])), jumps, drifts

    # One link's bias may change at the same time. Only the clocks' differences show, so the fewest are taken to jump.
    choices = [seen & (np.arange(6) != link) for link in np.flatnonzero(seen)] if seen.sum() > 4 else [seen]
    links = min(choices, key=lambda links: solve(links, 0)[0])
    misfit, jumps, drifts = min((solve(links, still) for still in range(3)), key=lambda fit: np.abs(fit[1]).sum())
    if np.count_nonzero(sizes[links]) < 2 or not misfit < _EXPLAINED * np.abs(sizes[links]).max():
        return None
    moved = (np.abs(DIFFERENCES).T @ (seen & (sizes == 0)) == 0) & (np.abs(jumps) > 10 * misfit)
    return Reset(start, stop, jumps * moved, drifts * moved) if moved.any() else None


def _gains(tracks: Sequence[Track], stamps: np.ndarray, side: float) -> np.ndarray:
    """(stamps, 6, 3): what a second on each clock adds to the pseudoranges that hold at the time `side`.

    The receiver's clock also moves their stamps.
    """
    rates = np.transpose([track.continued(stamps, side)[1] for track in tracks])
    return DIFFERENCES[None] - rates[:, :, None] * np.eye(3)[None, list(RECEIVER)]


def _offsets(resets: Sequence[Reset], middle: float, readings: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """(readings, 3): the clocks that hold at the times `sides`, and read so, less those that hold at the `middle`, s."""
    total = np.zeros((len(readings), 3))
    for reset in resets:
        time, gains = (reset.start + reset.stop) / 2, reset.jumps + np.outer(readings - reset.stop, reset.rates)
        if middle > time:
            total -= (sides <= time)[:, None] * gains / (1 - reset.rates[None])
        else:
            total += (sides > time)[:, None] * gains
    return total


def without_resets(measurement: Measurement, resets: Sequence[Reset], tracks: Sequence[Track]) -> Measurement:
    """The record as if the clocks at its middle had run all along. The tracks are those of its pseudoranges."""
    times, middle = measurement.pseudorange_times, measurement.t0 + len(measurement.links) * measurement.dt / 2
    assert times is not None and measurement.pseudoranges is not None
    ranges, now = measurement.pseudoranges.copy(), _offsets(resets, middle, times, times)
    for link, emitter in enumerate(EMITTER):
        ranges[:, link] += (_offsets(resets, middle, times - ranges[:, link], times) - now)[:, emitter]
    ranges -= np.einsum("tlc,tc->tl", _gains(tracks, times, middle), now)
    for reset in resets:
        ranges[(times > reset.start) & (times < reset.stop)] = np.nan
    changes: dict[str, Any] = {"pseudoranges": ranges, **_restamped(measurement, resets, middle)}
    if measurement.detrended:
        # The polynomial that each series has lost moves with its stamps.
        changes["breaks"] = (*measurement.breaks, *((reset.start + reset.stop) / 2 for reset in resets))
    if (clocks := measurement.clocks) is not None and (contacts := clocks.correlation_times) is not None:
        correlations = clocks.correlations - _offsets(resets, middle, contacts, contacts)
        changes["clocks"] = replace(clocks, correlations=correlations)
    return replace(measurement, **changes)


def _restamped(measurement: Measurement, resets: Sequence[Reset], middle: float) -> dict[str, np.ndarray]:
    stamps = measurement.t0 + measurement.dt * np.arange(len(measurement.links))
    tables = {name: table for name in OWNERS if (table := getattr(measurement, name)) is not None}
    results = {name: np.full_like(table, np.nan) for name, table in tables.items()}
    edges = [stamps[measurement.warm_up], *(edge for reset in resets for edge in reset[:2]), math.inf]
    for start, stop in zip(edges[::2], edges[1::2], strict=True):
        inside = ((stamps >= start) & (stamps <= stop))[:, None]
        side = np.full(len(stamps), start)
        for clock, ahead in enumerate(_offsets(resets, middle, stamps, side).T):
            # The offset is a function of the stamps that are sought, and linear in them.
            slowness = 1 - (ahead[-1] - ahead[0]) / (stamps[-1] - stamps[0])
            own = {name: np.equal(OWNERS[name], clock) for name in tables}
            series = np.where(inside, np.hstack([table[:, own[name]] for name, table in tables.items()]), np.nan)
            if ahead.any():
                series = np.asarray(resample(series, ahead / (slowness * measurement.dt))) / slowness
            for name, part in zip(
                tables, np.hsplit(series, np.cumsum([own.sum() for own in own.values()])), strict=False
            ):
                results[name][:, own[name]] = np.where(np.isnan(part), results[name][:, own[name]], part)
    return results
