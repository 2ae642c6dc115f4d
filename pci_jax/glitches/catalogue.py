"""What a search has found, and the fit that leaves it out."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pci_jax.glitches.grouping import Glitch
from pci_jax.instrument.links import LINKS
from pci_jax.instrument.measurement import Measurement
from pci_jax.ranging.estimate import DelayEstimate, Refit
from pci_jax.terms.glitches import GlitchTerm, without_pulses

_MOST_ENTRIES, _MOST_TERMS = 5e6, 32
"""Limits on the terms' bins times coefficients, at 48 bytes each, and on their number, which costs time."""
_VAGUE = 10.0
"""A term's prior, in units of the errors of its pulse."""


class Transient(NamedTuple):
    """Something that stands out, but may be a wave."""

    time: float
    snr: float
    """That of the best glitch template, so less than its own."""


class GlitchList(NamedTuple):
    """The transients of a record. Their times count from the time stamp `t0`."""

    t0: float
    top: float
    """The highest frequency that was searched, Hz."""
    glitches: list[Glitch]
    others: list[Transient]
    settled: bool = True


def joined(parts: Sequence[GlitchList], t0: float) -> GlitchList:
    """The catalogues of a record's pieces as one, whose times count from `t0`."""
    return GlitchList(
        t0,
        max((part.top for part in parts), default=0.0),
        [glitch.shifted(part.t0 - t0) for part in parts for glitch in part.glitches],
        [other._replace(time=other.time + part.t0 - t0) for part in parts for other in part.others],
        all(part.settled for part in parts),
    )


def without_glitches(record: Measurement, glitches: Sequence[Glitch], top: float) -> Measurement:
    """The record with the glitches subtracted up to `top` Hz, or cut out."""
    record = without_pulses(record, [pulse for glitch in glitches for pulse in glitch.subtracted], top)
    links = record.links.copy()
    for start, stop in (glitch.gap for glitch in glitches if glitch.gap is not None):
        links[max(math.floor(start / record.dt), 0) : max(math.ceil(stop / record.dt), 0)] = np.nan
    return replace(record, links=links)


def refit_without(catalogue: GlitchList, estimate: DelayEstimate, refit: Refit) -> DelayEstimate:
    """The fit without its record's glitches, with the errors of the loudest integrated out and the catalogue listed."""
    record, (_, top, glitches, others, settled) = estimate.record, catalogue
    glitches = sorted(glitches, key=lambda glitch: glitch.time)
    if glitches:
        pulses = tuple(_terms(glitch, estimate) for glitch in glitches)
        loudest = [term for k in np.argsort([-glitch.snr for glitch in glitches]) for term in pulses[k]]
        most = min(_MOST_TERMS, int(_MOST_ENTRIES / (4 * len(estimate.point.streams))))
        estimate = refit(without_glitches(record, glitches, top), loudest[:most])
        # A refit that fails leaves them in the record.
        estimate = replace(estimate, pulses=pulses * (estimate.record is not record))
    start = record.t0 - record.time_lag
    findings = {
        "glitches": [_entry(glitch, record) for glitch in glitches],
        "other_transients": [{"time": start + time, "snr": snr} for time, snr in sorted(others)],
    }
    caveats = estimate.caveats
    if not settled:
        caveats += (
            "The glitch search did not settle, so glitches may be left in and their list may be wrong. Mark the "
            "stretches around the loudest ones as gaps.",
        )
    return replace(estimate, findings={**estimate.findings, **findings}, caveats=caveats)


def _terms(glitch: Glitch, estimate: DelayEstimate) -> tuple[GlitchTerm, ...]:
    record = estimate.record
    return tuple(
        GlitchTerm(pulse, tuple(_VAGUE * error for error in errors), estimate.delays, len(record.links), record.dt)
        for pulse, errors in zip(glitch.subtracted, glitch.errors, strict=True)
    )


def _entry(glitch: Glitch, record: Measurement) -> dict[str, Any]:
    """A glitch in summary.json. Its time is when it happened, and its gap is in the record's time stamps."""
    entry = {
        "time": record.t0 - record.time_lag + glitch.time,
        "link": LINKS[glitch.channel.link],
        "kind": glitch.channel.kind,
        "snr": glitch.snr,
    }
    return entry if glitch.gap is None else entry | {"gap": [record.t0 + edge for edge in glitch.gap]}
