"""Find the merger in a band, and tell it and the glitches apart."""

import logging
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pci_jax.blocks.mergers.band import without_signal
from pci_jax.blocks.mergers.bank import GRID, Bank, trial_shapes
from pci_jax.blocks.mergers.misfits import GLITCHES_UNSETTLED, left_transient, loudest_near
from pci_jax.blocks.mergers.scan import scan
from pci_jax.blocks.one_merger.reference import BeforeRecord, MergerBand
from pci_jax.blocks.one_merger.refinement import BestMerger, from_template, refined
from pci_jax.compilation.quick_jit import quick_jit
from pci_jax.glitches.catalogue import refit_without
from pci_jax.glitches.removal import find_glitches
from pci_jax.glitches.survey import can_locate
from pci_jax.ranging.estimate import DelayEstimate, Refit
from pci_jax.sources.mergers.coordinates import FACE_ON, intrinsic_parameters
from pci_jax.sources.mergers.merger import Merger
from pci_jax.sources.mergers.phenomd import SOLAR_TIME

TOTAL_MASSES = (1e5, 1e7)
_MOST_CANDIDATES, _MOST_ROUNDS = 3, 4
_ECHO = 0.6
"""The share of a glitch's SNR that a candidate at another time must exceed."""
_SETTLED = 3.0
"""SNR of the change of the merger's fit below which the glitches need no new search."""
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
    candidates, threshold = scan(_bank(band), band.frequencies, band.hands(estimate.point.streams), band.gain)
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
        if max(snr, peak.measured_snr) < loudest_near(estimate, merger.start + candidate.elapsed):
            # Long templates that merge hours later pick up a part of that glitch too.
            threshold = max(threshold, _ECHO * candidate.snr)
        elif snr > threshold:
            return MergerSearch(band, snr, threshold, peak)
        else:
            loudest = max(loudest, snr)
    return MergerSearch(band, loudest, threshold, caveats=passed)


def separated(
    search: MergerSearch, cleaned: DelayEstimate, raw: DelayEstimate, refit: Refit
) -> tuple[MergerSearch, DelayEstimate]:
    """The merger and the fit without the glitches, each found in what the other leaves.

    A loud merger hides a glitch near it or distorts that glitch's fit. `cleaned` is `raw` without the glitches that were
    found with the merger still in.
    """
    peak, band = search.peak, search.band
    if peak is None or not can_locate(raw.point):
        return search, cleaned
    caveats, scale = GLITCHES_UNSETTLED, search.snr / peak.snr
    for _ in range(_MOST_ROUNDS):
        _log.info("looking for glitches under the merger")
        values = peak.reference.values
        cleaned = refit_without(
            find_glitches(without_signal(raw, band.merger, np.asarray(band.links(values))), refit), raw, refit
        )
        if cleaned.point is band.point:
            caveats = ()
            break
        band = MergerBand(cleaned.point, band.merger)
        peak = refined(band, values)
        if 2**0.5 * np.linalg.norm(peak.reference.streams - band.streams(values)) < _SETTLED:
            caveats = ()
            break
    caveats += left_transient(cleaned, peak.reference.values["time"])
    snr = scale * peak.snr
    return MergerSearch(band, snr, search.threshold, peak if snr > search.threshold else None, caveats), cleaned


def _bank(band: MergerBand) -> Bank:
    shapes = trial_shapes(512, 0.85)
    amplitudes, leads = jax.device_get(quick_jit(_shapes)(band.merger, shapes))
    return Bank(shapes, amplitudes, leads, TOTAL_MASSES, band.merger.duration)


def _shapes(merger: Merger, shapes: Array) -> tuple[Array, Array]:
    def one(shape: Array) -> tuple[Array, Array]:
        chirp_mass = ((1 - shape[0] ** 2) / 4) ** 0.6 / SOLAR_TIME
        plus, _, lead = merger.chirp(
            intrinsic_parameters(shape[0], shape[1], shape[2], jnp.log(chirp_mass)) | FACE_ON, jnp.asarray(GRID)
        )
        return abs(plus[0]), lead[0]

    return jax.vmap(one)(shapes)
