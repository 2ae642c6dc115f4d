"""Find the merger in a band, and tell it and the glitches apart."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.fft

from pci_jax.blocks.mergers.bank import Candidate, scan
from pci_jax.blocks.mergers.reference import BeforeRecord, MergerBand, MergerValues
from pci_jax.blocks.mergers.refinement import BestMerger, from_template, refined
from pci_jax.glitches.catalogue import refit_without
from pci_jax.glitches.removal import find_glitches
from pci_jax.glitches.survey import can_locate
from pci_jax.instrument.fourier import fourier_scale
from pci_jax.ranging.estimate import DelayEstimate, Refit
from pci_jax.sources.mergers.merger import Merger

_MOST_CANDIDATES, _MOST_ROUNDS = 3, 4
_NEAR = 1800.0
"""Seconds within which a transient and a candidate are one event."""
_ECHO = 0.6
"""The share of a glitch's SNR that a candidate at another time must exceed."""
_SETTLED = 3.0
"""SNR of the change of the merger's fit below which the glitches need no new search."""
_UNSETTLED: tuple[str, ...] = (
    "The merger's fit and the glitches' did not settle, so each may hold a part of the other.",
)
_OUTSIDE = (
    "A candidate of SNR {:.0f} was passed over, since its time falls outside the record. The search is periodic in time, so "
    "it may merge before the start or after the end."
)

_log = logging.getLogger(__name__)


class MergerSearch(NamedTuple):
    """What the search found."""

    band: MergerBand
    snr: float
    """Of the merger, or without one of the loudest candidate that is not a glitch."""
    threshold: float
    peak: BestMerger | None = None
    caveats: tuple[str, ...] = ()


def find_merger(estimate: DelayEstimate, merger: Merger) -> MergerSearch:
    """The loudest candidate that a merger explains better than a glitch does."""
    band = MergerBand(estimate.point, merger)
    _log.info("searching for a merger")
    candidates, threshold = _scanned(band, estimate.point.streams)
    loudest, passed = 0.0, tuple[str, ...]()
    for candidate in candidates[:_MOST_CANDIDATES]:
        if candidate.snr < 0.85 * threshold:
            return MergerSearch(band, max(loudest, candidate.snr), threshold, caveats=passed)
        _log.info("fitting a candidate of SNR %.0f, %.0f s into the record", candidate.snr, candidate.elapsed)
        try:
            peak = from_template(band, candidate)
        except BeforeRecord:
            passed = passed or (_OUTSIDE.format(candidate.snr),)
            threshold = max(threshold, _ECHO * candidate.snr)
            continue
        snr = peak.snr / candidate.level**0.5
        # Binaries raise the noise in the bank's filters, and not in those of the glitch search.
        if max(snr, peak.measured_snr) < _loudest_near(estimate, merger.start + candidate.elapsed):
            # Long templates that merge hours later pick up a part of that glitch too.
            threshold = max(threshold, _ECHO * candidate.snr)
        elif snr > threshold:
            return MergerSearch(band, snr, threshold, peak)
        else:
            loudest = max(loudest, snr)
    return MergerSearch(band, loudest, threshold, caveats=passed)


def further_candidates(band: MergerBand, residual: np.ndarray) -> Iterator[str]:
    """A caveat if the streams still hold a candidate when all that was found is gone."""
    candidates, threshold = _scanned(band, residual)
    if candidates and candidates[0].snr > threshold:
        yield (
            f"The residual holds a further candidate for a merger, of SNR {candidates[0].snr:.0f} and "
            f"{candidates[0].elapsed:.0f} s into the record. Only the loudest merger is fitted, and other blocks may hold "
            "parts of this one."
        )


def _scanned(band: MergerBand, streams: np.ndarray) -> tuple[list[Candidate], float]:
    data = np.einsum("hfs,fs->hf", band.overhead.conj(), streams[: len(band.frequencies)]) / band.gain[None]
    return scan(band.merger, band.frequencies, data, band.gain)


def separated(
    search: MergerSearch, cleaned: DelayEstimate, raw: DelayEstimate, refit: Refit
) -> tuple[MergerSearch, DelayEstimate]:
    """The merger and the fit without the glitches, each found in what the other leaves.

    A loud merger hides a glitch near it or distorts that glitch's fit. `cleaned` is `raw` without the glitches that were
    found with the merger still in.
    """
    peak, band, whole = search.peak, search.band, MergerBand(raw.point, search.band.merger)
    if peak is None or not can_locate(raw.point):
        return search, cleaned
    caveats, scale = _UNSETTLED, search.snr / peak.snr
    for _ in range(_MOST_ROUNDS):
        _log.info("looking for glitches under the merger")
        values = peak.reference.values
        cleaned = refit_without(find_glitches(_without(raw, whole, values), refit), raw, refit)
        if cleaned.point is band.point:
            caveats = ()
            break
        band = MergerBand(cleaned.point, band.merger)
        peak = refined(band, values)
        if 2**0.5 * np.linalg.norm(peak.reference.streams - band.streams(values)) < _SETTLED:
            caveats = ()
            break
    if left := _loudest_near(cleaned, peak.reference.values["time"]):
        caveats += (
            f"The merger leaves a transient of SNR {left:.0f} near it, so its fit may be biased. That is a glitch of "
            "unusual shape, or a part of the wave that the waveform lacks.",
        )
    snr = scale * peak.snr
    return MergerSearch(band, snr, search.threshold, peak if snr > search.threshold else None, caveats), cleaned


def _loudest_near(estimate: DelayEstimate, time: float) -> float:
    """The SNR of the glitch search's best template for what it has left in at about that time, or 0."""
    transients = estimate.findings.get("other_transients", ())
    return max((other["snr"] for other in transients if abs(other["time"] - time) < _NEAR), default=0.0)


def _without(estimate: DelayEstimate, band: MergerBand, values: MergerValues) -> DelayEstimate:
    """The estimate with a merger taken from its streams and from its record."""
    record, links = estimate.record, np.asarray(band.links(values))
    size = len(record.links)
    series = scipy.fft.irfft(links, size, axis=0) / fourier_scale(size, record.dt)
    point = estimate.point._replace(streams=estimate.point.streams - band.streams(values, wide=True))
    return replace(estimate, point=point, record=replace(record, links=record.links - series))
