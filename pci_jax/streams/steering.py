"""Slow changes of the lasers by megahertz, as a frequency plan makes them.

They obey the model, but are too large for the fit of the edges. Any smooth guess at them can be subtracted through
M(τ(t)) without leaving the model. The measured delays do for that: their bias times the guess's slope is small, and
lies below 0.5 mHz.
"""

from dataclasses import replace

import numpy as np
from numpy.polynomial import legendre
from scipy.interpolate import BSpline, make_interp_spline
from scipy.ndimage import gaussian_filter1d

from pci_jax.instrument.links import EMITTER, RECEIVER
from pci_jax.instrument.measurement import Measurement
from pci_jax.streams.links import present_samples
from pci_jax.streams.pseudoranges import pseudorange_course
from pci_jax.streams.timing import DIFFERENCES

_LARGE = 2e-11
"""5.6 kHz rms, ten times the slow part of lisainstrument's laser noise."""
_SMOOTHING, _STEPS = 1000.0, 4
"""Width of the Gaussian that smooths the guess, s, and knots per width."""


def remove_steering(measurement: Measurement) -> Measurement:
    """A record on one clock without its lasers' large, slow changes. One that has none comes back as it is."""
    size, dt = len(measurement.links), measurement.dt
    present = np.flatnonzero(present_samples(measurement))
    large = np.sqrt(np.mean(measurement.links[present[:: 1 + size // 4096]] ** 2)) > _LARGE
    if not (large and measurement.detrended) or (course := pseudorange_course(measurement)) is None:
        return measurement
    times, series = dt * np.arange(size), course[0][None] if course[1] is None else course[1]
    knots = np.linspace(times[present[0]], times[present[-1]], 8 + int(_STEPS * size * dt / _SMOOTHING))
    reach = 6 * _STEPS

    def smooth(values: np.ndarray) -> BSpline:
        padded = np.pad(np.interp(knots, times[present], values[present]), reach, "reflect", reflect_type="odd")
        return make_interp_spline(knots, gaussian_filter1d(padded, _STEPS, radius=reach)[reach:-reach], 5)

    def arriving(beam: BSpline, link: int) -> np.ndarray:
        x = 2 * times / (size * dt) - 1
        rate = legendre.legval(x, legendre.legder(series[:, link], scl=2 / (size * dt)))
        return (1 - rate) * beam(times - legendre.legval(x, series[:, link]))

    links = measurement.links.copy()
    delayed = None if measurement.delayed is None else measurement.delayed.copy()
    for link in range(6) if delayed is not None else ():
        beam = smooth(delayed[:, link])
        delayed[:, link] -= beam(times)
        links[:, link] += arriving(beam, link)
    lasers = [smooth(own) for own in (links @ DIFFERENCES / -6).T]
    for link in range(6):
        links[:, link] -= arriving(lasers[EMITTER[link]], link) - lasers[RECEIVER[link]](times)
    # What all three lasers share shows only as its change over one delay.
    shared = smooth(links.mean(axis=1) / -course[0].mean()).antiderivative()
    for link in range(6):
        links[:, link] -= arriving(shared, link) - shared(times)
    return replace(measurement, links=links, delayed=delayed)
