"""Search, subtract and refit until the streams hold no glitch."""

import functools
import logging
from collections.abc import Iterator, Sequence

import numpy as np

from pci_jax.glitches.catalogue import GlitchList, Transient, without_glitches
from pci_jax.glitches.events import PRECISION, Event
from pci_jax.glitches.grouping import Glitch
from pci_jax.glitches.scan import Trigger, candidates, template_bank
from pci_jax.glitches.waves import NullStreams
from pci_jax.glitches.whitening import Whitened, searched_band, whiten
from pci_jax.glitches.window import REACH, Excerpt
from pci_jax.ranging.estimate import DelayEstimate, Refit

_MOST_ROUNDS = 8
_SLIGHT = 50.0
"""The SNR of a change that neither hides other glitches nor spoils the fit that it was found in."""
_MOST_SCANS = 3
_LEAKAGE = 2e-3
"""A change of the pulses may leave this share of its SNR anywhere in the record, until that is refitted."""
_ECHO = 0.1
"""And this share at an edge."""

_log = logging.getLogger(__name__)


def find_glitches(estimate: DelayEstimate, refit: Refit) -> GlitchList:
    """The glitches of a fit whose band is wide enough to locate them."""
    record, top = estimate.record, searched_band(estimate.point)[1]
    glitches: list[Glitch] = []
    for _ in range(_MOST_ROUNDS):
        streams = whiten(estimate.point, record.detrended)
        glitches, others, change = _search(streams, glitches)
        if change < _SLIGHT:
            break
        _log.info("refitting without %d glitches", len(glitches))
        estimate = refit(without_glitches(record, glitches, top), ())
    # Until the loudest glitches were gone, they raised the estimate of the noise.
    return GlitchList(record.t0, top, [_measured(streams, glitch) for glitch in glitches], others, change < _SLIGHT)


def _search(streams: Whitened, glitches: Sequence[Glitch]) -> tuple[list[Glitch], list[Transient], float]:
    """One round: all glitches as now fitted, the other transients, and the SNR of the largest change."""
    response, glitches, others = streams.parts[0], list(glitches), list[Transient]()
    duration = streams.response.size * response.step
    banks = functools.cache(lambda state: template_bank(streams.local(state), duration))
    nulls = functools.cache(lambda state: NullStreams(streams.local(state)))
    bank = banks((0, ()))
    if len(streams.parts) > 1:
        bank = template_bank(streams.response.shortened(streams.response.size // response.size), duration)
    largest, length = 0.0, response.size * response.step

    def peaks() -> Iterator[Trigger]:
        """A loud glitch rings over its neighbours, so the streams are scanned again once it is gone."""
        seen: list[int] = []
        for _ in range(_MOST_SCANS):
            before, earlier = len(glitches), np.array(seen)
            for peak in candidates(streams, bank):
                if peak.snr > _LEAKAGE * largest and not (np.abs(earlier - peak.sample) < REACH * response.size).any():
                    seen.append(peak.sample)
                    yield peak
            if len(glitches) <= before or largest < _SLIGHT:
                return

    for centre, snr, level in peaks():
        time = centre * response.step
        if any(abs(time - other.time) < 0.6 * length and snr < PRECISION * other.snr for other in others):
            continue
        # The fit of the gaps and trends echoes a loud glitch at every edge, until a refit without it.
        if largest >= _SLIGHT and snr < _ECHO * largest and _near_edge(streams, centre):
            continue
        _log.info("examining a transient of SNR %.0f, %.0f s into the record", snr, time)
        window = Excerpt(streams, centre)
        near = [glitch for glitch in glitches if glitch.subtracted and abs(glitch.time - time) < window.reach]
        known = [pulse for glitch in near for pulse in glitch.pulses]
        before = window.series(known)
        data = window.visible(streams.series[:, window.samples] + before)
        raised = [template._replace(threshold=level * template.threshold) for template in banks(window.state)]
        found, doubtful = Event(
            window, data, known, raised, functools.partial(nulls, window.state), _LEAKAGE * largest
        ).explain()

        change = window.series([pulse for glitch in found for pulse in glitch.subtracted]) - before
        cut = [glitch for glitch in found if glitch.gap is not None]
        largest = max(
            largest, float(np.linalg.norm(window.visible(change))), *(max(glitch.snr, _SLIGHT) for glitch in cut)
        )
        streams.series[:, window.samples] -= change
        if cut:
            # Only a refit shows what the gap leaves.
            streams.series[:, window.samples] = 0
        glitches = [glitch for glitch in glitches if glitch not in near] + found
        alone = all(abs(time - glitch.time) > window.reach / 10 for glitch in found)
        if doubtful and alone and all(abs(time - other.time) > 2 * window.reach for other in others):
            others.append(Transient(time, snr))
    return glitches, others, largest


def _near_edge(streams: Whitened, centre: int) -> bool:
    """Whether a gap, an end of the record or a change of its links lies close to a sample."""
    reach = round(REACH / 4 * streams.parts[0].size)
    around = np.arange(centre - reach, centre + reach) % len(streams.counted)
    return bool(not streams.counted[around].all() or np.ptp(streams.owners[around]))


def _measured(streams: Whitened, glitch: Glitch) -> Glitch:
    """The glitch with its SNR, and its pulses' errors."""
    window = Excerpt(streams, round(glitch.time / streams.response.step), distant_gaps=False)
    if glitch.gap is not None:
        return glitch._replace(snr=float(np.linalg.norm(window.series(glitch.pulses))))
    errors = tuple(tuple((1 / np.linalg.norm(window.slopes(pulse), axis=1)).tolist()) for pulse in glitch.pulses)
    return glitch._replace(snr=window.snr(*glitch.pulses), errors=errors)
