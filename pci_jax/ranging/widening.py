"""Whether a source's narrow band holds the delays, or needs the rest of the spectrum.

An error in a delay shows as that link's laser. Locked lasers are copies of one another with a delay, and within a narrow
band such a copy is a constant factor. Several errors then look alike, which only other frequencies tell apart.
"""

import numpy as np
import scipy.fft

from pci_jax.instrument.links import EMITTER
from pci_jax.instrument.measurement import Measurement
from pci_jax.streams.coverage import longest_stretch
from pci_jax.streams.layout import FEWEST_BINS, Layout, usable_band
from pci_jax.streams.plain import plain_mixing
from pci_jax.streams.unmeasured import find_unmeasured

_ALIKE = 10.0
"""The band is widened if a delay's error is so many times what it would be were the other five known."""
_MOST_SAMPLES, _MOST_BINS = 2**15, 400_000


def widened(measurement: Measurement, layout: Layout, delays: np.ndarray, trend: np.ndarray | None) -> Layout:
    """The layout, with a wide band for the delays if they need one and it may have one."""
    if layout.narrow is None or layout.wide is not None or not layout.may_widen or measurement.ranged is not None:
        return layout
    if confusion(measurement, layout.narrow, delays[0]) < _ALIKE:
        return layout
    low, high = usable_band(measurement, delays, trend)
    duration = len(measurement.links) * measurement.dt
    high = min(high, max(layout.narrow[1], _MOST_BINS / duration))
    beside = high - low - max(min(high, layout.narrow[1]) - max(low, layout.narrow[0]), 0)
    return layout._replace(wide=(low, high)) if beside * duration > FEWEST_BINS else layout


def confusion(measurement: Measurement, band: tuple[float, float], delays: np.ndarray) -> float:
    """By how much the other delays raise the error of the worst one in `band`, judged on the longest stretch."""
    stretch = longest_stretch(measurement, _MOST_SAMPLES)
    size = stretch.stop - stretch.start
    window = np.hanning(size)[:, None] ** 2
    duration = size * measurement.dt
    low, high = (round(edge * duration) for edge in band)
    bins = np.unique(np.linspace(min(low, high - 8), high, 256).astype(int).clip(1, size // 2))

    phasors = np.exp(-2j * np.pi * np.outer(bins / duration, delays))
    links = scipy.fft.rfft(measurement.links[stretch] * window, axis=0)[bins]
    if measurement.delayed is not None:
        delayed = phasors * scipy.fft.rfft(measurement.delayed[stretch] * window, axis=0)[bins]
    else:
        delayed = 0 * links
    used = np.isfinite(links + delayed).all(axis=0)
    links, delayed = (np.where(used, part, 0) for part in (links, delayed))
    mixing = plain_mixing(bins / duration, delays) * used[:, None]
    inverse = np.linalg.pinv(mixing)
    beams = phasors * np.einsum("fpl,fl->fp", inverse, links + delayed)[:, EMITTER] - delayed
    fisher = np.einsum("fa,fab,fb->ab", beams.conj(), np.diag(used) - mixing @ inverse, beams).real
    if (unmeasured := find_unmeasured(measurement, tuple(np.flatnonzero(used).tolist()), delays)) is not None:
        # No band would hold these, so they count as known.
        axes = np.asarray(unmeasured.axes)[: unmeasured.weak]
        fisher += np.trace(fisher) / 6 * axes.T @ axes
    fisher += 1e-12 * np.trace(fisher) * np.eye(6) + np.finfo(float).tiny
    return float(np.sqrt(np.max(np.diag(np.linalg.inv(fisher)) * np.diag(fisher))))
