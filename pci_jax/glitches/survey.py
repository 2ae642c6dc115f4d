"""Which fit the glitch search works on: the user's own, or a wider one."""

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.fft
from scipy.special import gammainccinv, gammaincinv

from pci_jax.errors import InputError
from pci_jax.glitches.catalogue import joined, refit_without
from pci_jax.glitches.removal import find_glitches
from pci_jax.glitches.whitening import searched_band, tukey
from pci_jax.instrument.measurement import Measurement
from pci_jax.ranging.estimate import DelayEstimate, Refine, Refit
from pci_jax.streams.edges import TaperedEdges
from pci_jax.streams.linearised import Linearised

_NARROWEST = 5.0
"""Ratio of a band's edges that it needs to tell a pulse's shape and channel."""
_RAISED = 2.0
"""Power over the nominal floor, in a band's quietest quarter, that glitches may have caused."""
_SPURIOUS_SURVEYS = 1e-4

Survey = Callable[[Measurement, Refine], DelayEstimate]
"""Fits a record on all its usable frequencies, and refines that fit, or that of each piece."""

_log = logging.getLogger(__name__)


def remove_glitches(estimate: DelayEstimate, refit: Refit, survey: Survey) -> DelayEstimate:
    """The fit without its record's glitches, which its `findings` list.

    A band that cannot locate glitches can still show that it holds one. Only then is the record surveyed.
    """
    if can_locate(estimate.point):
        return refit_without(find_glitches(estimate, refit), estimate, refit)
    pieces = []

    def search(wide: DelayEstimate, refit_wide: Refit) -> DelayEstimate:
        pieces.append(find_glitches(wide, refit_wide))
        return wide

    if is_disturbed(estimate.point):
        _log.info("the band may hold glitches: looking for them on all usable frequencies")
        try:
            survey(estimate.record, search)
        except InputError as error:
            caveat = f"The band may hold glitches, but they could not be looked for in a wider one: {error}."
            return replace(estimate, caveats=(*estimate.caveats, caveat))
    return refit_without(joined(pieces, estimate.record.t0), estimate, refit)


def can_locate(point: Linearised) -> bool:
    """Whether a fit's streams are wide in frequency and keep a pulse short in time, which TDI's zeros do not."""
    low, top = searched_band(point)
    return (
        top > _NARROWEST * low and point.band.own_whiteners is None and not isinstance(point.band.edges, TaperedEdges)
    )


def is_disturbed(point: Linearised) -> bool:
    """Whether the streams stand out at some time, or lie above the floor in nearly all bins."""
    streams = point.streams[np.argsort(np.asarray(point.band.bins))]
    floor = np.quantile(np.sum(np.abs(streams) ** 2, axis=1), 0.25) / gammaincinv(3, 0.25)
    window = tukey(len(streams), 0.2)
    size = scipy.fft.next_fast_len(2 * len(streams))
    power = np.sum(np.abs(scipy.fft.ifft(streams.T * window[None], size)) ** 2, axis=0) * size**2 / np.sum(window**2)
    level = max(1.0, np.median(power) / gammaincinv(3, 0.5))
    return bool(floor > _RAISED or power.max() > level * gammainccinv(3, _SPURIOUS_SURVEYS / size))
