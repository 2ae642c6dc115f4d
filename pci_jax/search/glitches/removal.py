"""Search, subtract and refit until the streams hold no glitch."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pci_jax.instrument.links import LINKS
from pci_jax.instrument.measurement import Measurement
from pci_jax.ranging.estimate import DelayEstimate, Refit
from pci_jax.search.glitches.events import PRECISION, Event
from pci_jax.search.glitches.grouping import Glitch
from pci_jax.search.glitches.scan import candidates, template_bank
from pci_jax.search.glitches.waves import NullStreams
from pci_jax.search.glitches.whitening import Whitened, searched_band, whiten
from pci_jax.search.glitches.window import Window
from pci_jax.terms.glitches import CHANNELS, GlitchTerm, without_pulses

_MOST_ROUNDS = 8
_LEAKAGE = 2e-3
"""A change of the pulses may leave this share of its SNR anywhere in the record, until that is refitted."""
_MOST_ENTRIES = 2e7
"""Bins times coefficients that the terms may hold, at 48 bytes each."""
_VAGUE = 10.0
"""A term's prior, in units of the change of each coefficient that alone has an SNR of 1."""


class Removal(NamedTuple):
    """What a search found, and the fit without it."""

    estimate: DelayEstimate
    """Of the record less the glitches, and without their terms."""
    glitches: list[Glitch]
    others: list[tuple[float, float]]
    """Time and SNR of the transients that may be waves."""
    settled: bool


def find_glitches(estimate: DelayEstimate, refit: Refit) -> Removal:
    """Take the glitches out of a fit whose band is wide enough to locate them."""
    record, top = estimate.record, searched_band(estimate.point)[1]
    glitches: list[Glitch] = []
    for _ in range(_MOST_ROUNDS):
        streams = whiten(estimate.point)
        found, others, change = _search(streams, glitches)
        if change < 1:
            break
        glitches = found
        estimate = refit(_cleaned(record, glitches, top), ())
    # Until the loudest glitches were gone, they raised the estimate of the noise.
    glitches = [glitch._replace(snr=_snr(streams, glitch)) for glitch in glitches]
    return Removal(estimate, glitches, others, change < 1)


def with_terms(removal: Removal, estimate: DelayEstimate, refit: Refit) -> DelayEstimate:
    """`estimate` redone on the cleaned record, with the subtraction's errors integrated out and the glitches listed."""
    record, glitches = removal.estimate.record, removal.glitches
    if glitches:
        estimate = refit(record, _terms(removal, len(estimate.point.streams)))
    start = record.t0 - record.time_lag
    findings: dict[str, Any] = {
        "glitches": [_entry(glitch, record) for glitch in sorted(glitches, key=lambda each: each.time)]
    }
    if removal.others:
        findings["other_transients"] = [{"time": start + time, "snr": snr} for time, snr in sorted(removal.others)]
    caveats = estimate.caveats
    if not removal.settled:
        caveats += (
            f"The glitch search still changed its fits after {_MOST_ROUNDS} rounds, so glitches may be left in and their "
            "list may be wrong. Mark the stretches around the loudest ones as gaps.",
        )
    return replace(estimate, findings={**estimate.findings, **findings}, caveats=caveats)


def _search(streams: Whitened, glitches: Sequence[Glitch]) -> tuple[list[Glitch], list[tuple[float, float]], float]:
    """One round: all glitches as now fitted, the other transients, and the SNR of the largest change."""
    response, glitches = streams.local, list(glitches)
    bank = template_bank(response, streams.response.size * response.step)
    nulls = functools.cache(lambda: NullStreams(response))
    others: list[tuple[float, float]] = []
    largest, length = 0.0, response.size * response.step
    for centre, snr in candidates(streams, bank, response.size // 10):
        if snr < _LEAKAGE * largest:
            break
        time = centre * response.step
        if any(abs(time - at) < 0.6 * length and snr < PRECISION * loud for at, loud in others):
            continue
        window = Window(streams, centre)
        near = [glitch for glitch in glitches if glitch.subtracted and abs(glitch.time - window.centre) < window.reach]
        known = [pulse for glitch in near for pulse in glitch.subtracted]
        before = window.series(known)
        data = window.visible(streams.series[:, window.samples] + before)
        found, doubtful = Event(window, data, known, bank, nulls, _LEAKAGE * largest).explain()

        change = window.series([pulse for glitch in found for pulse in glitch.subtracted]) - before
        cut = [glitch for glitch in found if glitch.gap is not None]
        largest = max(largest, float(np.linalg.norm(window.visible(change))), *(glitch.snr for glitch in cut))
        streams.series[:, window.samples] -= change
        if cut:
            # Only a refit shows what the gap leaves.
            streams.series[:, window.samples] = 0
        glitches = [glitch for glitch in glitches if glitch not in near] + found
        alone = all(abs(time - glitch.time) > window.reach / 10 for glitch in found)
        if doubtful and alone and all(abs(time - at) > 2 * window.reach for at, _ in others):
            others.append((time, snr))
    return glitches, others, largest


def _snr(streams: Whitened, glitch: Glitch) -> float:
    window = Window(streams, round(glitch.time / streams.local.step))
    return float(np.linalg.norm(window.vector(*glitch.pulses) if glitch.gap is None else window.series(glitch.pulses)))


def _cleaned(record: Measurement, glitches: Sequence[Glitch], top: float) -> Measurement:
    record = without_pulses(record, [pulse for glitch in glitches for pulse in glitch.subtracted], top)
    links = record.links.copy()
    for start, stop in (glitch.gap for glitch in glitches if glitch.gap is not None):
        links[max(math.floor(start / record.dt), 0) : max(math.ceil(stop / record.dt), 0)] = np.nan
    return replace(record, links=links)


def _terms(removal: Removal, bins: int) -> list[GlitchTerm]:
    """A term for each pulse, the loudest first, as far as the memory allows. The rest stay subtracted."""
    record, response = removal.estimate.record, whiten(removal.estimate.point).local
    gains = {channel: np.linalg.norm(response.channel(index), axis=0) for index, channel in enumerate(CHANNELS)}
    pulses = [pulse for glitch in sorted(removal.glitches, key=lambda each: -each.snr) for pulse in glitch.subtracted]
    terms = []
    for pulse in pulses[: int(_MOST_ENTRIES / (4 * bins))]:
        snrs = np.linalg.norm(pulse.slopes(response.frequencies) * gains[pulse.channel][None], axis=1)
        widths = _VAGUE / (snrs * np.sqrt(2 / response.size))
        terms.append(GlitchTerm(pulse, tuple(widths.tolist()), response.delays, len(record.links), record.dt))
    return terms


def _entry(glitch: Glitch, record: Measurement) -> dict[str, Any]:
    """A glitch in summary.json. Its time is when it happened, and its gap is in the file's time stamps."""
    entry = {
        "time": record.t0 - record.time_lag + glitch.time,
        "link": LINKS[glitch.channel.link],
        "kind": glitch.channel.kind,
        "snr": glitch.snr,
    }
    return entry if glitch.gap is None else entry | {"gap": [record.t0 + edge for edge in glitch.gap]}
