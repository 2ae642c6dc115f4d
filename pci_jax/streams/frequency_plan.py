"""The turns of a frequency plan, which steers locked lasers along straight lines."""

import math
from dataclasses import replace

import numpy as np

from pci_jax.instrument.measurement import Measurement

_BLOCK, _TURN, _LEAST_TURN = 100.0, 10.0, 1e-13
"""A turn shows in means over so many seconds, as a fourth difference over this many times the usual one, and 28 Hz."""


def cut_turns(measurement: Measurement) -> Measurement:
    """Total beatnotes with a gap wherever the plan changes its slope. A record without such a turn comes back as it is.

    A sharp turn is not band-limited, so sampling breaks the model there.
    """
    length = math.ceil(_BLOCK / measurement.dt)
    count = len(measurement.links) // length
    if not measurement.detrended or count < 16:
        return measurement
    means = measurement.links[: count * length].reshape(count, length, 6).mean(axis=1)
    bends = np.abs(np.diff(means, 4, axis=0)).max(axis=1)
    known = bends[np.isfinite(bends)]
    if not len(known) or not len(turns := np.flatnonzero(bends > max(_TURN * np.median(known), _LEAST_TURN))):
        return measurement
    links = measurement.links.copy()
    for turn in turns:
        links[(turn + 1) * length : (turn + 4) * length] = np.nan
    return replace(measurement, links=links)
