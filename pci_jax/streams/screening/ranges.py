"""Pseudoranges without their outliers, stuck stretches and jumps."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pci_jax.instrument.course import highest_order
from pci_jax.instrument.links import LINKS, REVERSE, SPEED_OF_LIGHT
from pci_jax.instrument.measurement import Measurement, missing_links
from pci_jax.streams.pseudoranges import given_pseudoranges
from pci_jax.streams.screening.faults import MISSING, STRAY, STUCK, Fault, faults_of, listed
from pci_jax.streams.screening.resets import find_resets, without_resets
from pci_jax.streams.screening.steps import FEWEST_POINTS, Step, Track, follow, stuck_points

_BLOCKS, _WANDER, _LEAST_WANDER = 32, 5.0, 1e-9
"""A link wanders if its misfit's means in so many blocks exceed so many times their noise, and so many seconds."""
_SHORT_OUTAGE = 0.05
"""Pseudoranges that are missing for a smaller share of the record cost nothing, and get no warning."""


def screen_pseudoranges(measurement: Measurement) -> tuple[Measurement, list[Fault | str]]:
    """The record without its pseudoranges' faults and its clocks' resets, and what was found."""
    samples, given = given_pseudoranges(measurement)
    if len(samples) < FEWEST_POINTS:
        return measurement, []
    stamps, duration = measurement.t0 + measurement.dt * samples, len(measurement.links) * measurement.dt
    order = highest_order(duration)
    stuck = np.transpose([stuck_points(own) for own in given.T])
    # A simulation without noise repeats a constant delay.
    if not np.nanmax(np.abs(np.diff(np.where(stuck, np.nan, given), 3, axis=0)), initial=0) > 1e-13:
        stuck[:] = False
    ranges = np.where(stuck, np.nan, given)
    tracks = [follow(stamps, own, order) for own in ranges.T]
    stray = np.transpose([track.stray for track in tracks])

    record = measurement
    if resets := find_resets(tracks, stamps):
        record = replace(record, pseudoranges=np.where(stray, np.nan, ranges), pseudorange_times=stamps)
        record = without_resets(record, resets, tracks)
        ranges = np.array(record.pseudoranges)
        tracks = [follow(stamps, own, order) for own in ranges.T]
        stray |= np.transpose([track.stray for track in tracks])
    wandering = np.array([_wanders(track, tracks[other]) for track, other in zip(tracks, REVERSE, strict=True)])

    warnings, faults = [reset.sentence() for reset in resets], []
    present = ~missing_links(measurement)[np.rint(samples).astype(int).clip(0, len(measurement.links) - 1)]
    for link, track in enumerate(tracks):
        missing = np.isnan(given[:, link]) & present[:, link]
        flags = {MISSING: missing & (missing.mean() > _SHORT_OUTAGE), STUCK: stuck[:, link]}
        # The points at the edge of a fault or a reset may be half wrong.
        flags[STRAY] = stray[:, link] & ~_beside(stuck[:, link], stamps, [reset[:2] for reset in resets])
        flags["wandering off the reverse link's"] = np.full(len(stamps), wandering[link])
        faults += faults_of(f"pseudoranges of link {LINKS[link]}", stamps, flags)
        if track.steps and not wandering[link]:
            ranges[:, link] -= _staircase(track.steps, stamps, measurement.t0 + duration / 2)
            warnings += _jumps(link, track.steps, measurement.pseudorange_period)
    ranges[stray | wandering[None]] = np.nan
    if not np.array_equal(ranges, given, equal_nan=True):
        record = replace(record, pseudoranges=ranges, pseudorange_times=stamps)
    outcome = "The other links and the laser noise stand in for them."
    return record, [*warnings, *(fault._replace(outcome=outcome) for fault in faults)]


def _wanders(track: Track, reverse: Track) -> bool:
    """Whether a link leaves its course by more than the clocks do, whose random walk cancels in the sum of an arm."""
    both = np.isfinite(track.misfit + reverse.misfit)
    if both.sum() < FEWEST_POINTS:
        return False
    own, other = ([part.mean() for part in np.array_split(each.misfit[both], _BLOCKS)] for each in (track, reverse))
    noise = np.hypot(track.noise, reverse.noise) * np.sqrt(_BLOCKS / both.sum())
    return bool(np.std(np.add(own, other)) > max(_WANDER * noise, _LEAST_WANDER) and np.std(own) > 2 * np.std(other))


def _beside(flags: np.ndarray, stamps: np.ndarray, spans: Sequence[Sequence[float]]) -> np.ndarray:
    """The points within one of those that are flagged or lie in some spans of time."""
    for start, stop in spans:
        flags = flags | ((stamps >= start) & (stamps <= stop))
    return np.convolve(flags, np.ones(3), "same") > 0


def _staircase(steps: Sequence[Step], stamps: np.ndarray, middle: float) -> np.ndarray:
    """The sum of some steps, which is 0 at the `middle`."""
    total = np.zeros(len(stamps))
    for before, after, size, rate in steps:
        total += ((stamps >= after) - float(middle > (before + after) / 2)) * (size + rate * (stamps - after))
    return total


def _jumps(link: int, steps: Sequence[Step], period: float) -> list[str]:
    """The warning of a link's steps. Whole periods of the ranging code are only slips in unwrapping it."""
    real = [
        step
        for step in steps
        if not period or abs(np.sin(np.pi * step.size / period)) > 1e-4 or abs(step.size) < period / 2
    ]
    if not real:
        return []
    where = [f"by {step.size * SPEED_OF_LIGHT:+.3g} m at time stamp {step.after:.0f} s" for step in real]
    return [
        f"The ranging bias of link {LINKS[link]} jumps {listed(where)}. That was taken out of its pseudoranges, and the "
        "bias is reported for the middle of the record."
    ]
