"""The clocks' noise, from the sidebands.

A beatnote of a Hz picks up −a q of its clock's fractional frequency noise q. The sidebands measure M(τ) q, with the
lasers' own mixing matrix, so least squares gives q. It is needed to 1e-3 only, and so are the delays.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Array, ArrayLike, Float

from pci_jax.compilation.setup_jit import setup_jit
from pci_jax.errors import InputError
from pci_jax.instrument.course import record_position
from pci_jax.instrument.delays import delay_phasors
from pci_jax.instrument.links import EMITTER, NOMINAL_DELAY, RECEIVER
from pci_jax.instrument.measurement import Measurement
from pci_jax.linalg.precision import require_float64
from pci_jax.projection.mixing import fit_lasers
from pci_jax.streams.pseudoranges import Course, pseudorange_course

_CORNER = 0.6
"""Hz. The fit's ridge is (f / this)². It leaves under 0.1% of the noise below 30 mHz, where that matters, and keeps the
estimate from ringing around gaps at f = n/τ, where M is weak and the clock noise is under the floor."""
_STEADY = 1e-3
"""Seconds within which delays count as constant."""


def clock_noise(delays: ArrayLike, sidebands: ArrayLike, dt: ArrayLike) -> Float[Array, "samples 3"]:
    """The three clocks' fractional frequency noise. Pure, and differentiable.

    Args:
        delays: Seconds: (6,), or (samples, 6) if they vary by up to about 0.1 s.
        sidebands: (samples, 12): that field of a synchronised `Measurement`, with zeros in its gaps.
        dt: Sampling interval, s.
    """
    require_float64(delays=delays, sidebands=sidebands)
    delays, sidebands = jnp.asarray(delays, float), jnp.asarray(sidebands, float)
    if sidebands.shape[1:] != (12,) or delays.shape not in ((6,), (len(sidebands), 6)):
        raise InputError(
            f"delays and sidebands have shapes {delays.shape} and {sidebands.shape}, but (6,) or (samples, 6), and "
            "(samples, 12), are needed"
        )
    return _clock_noise(delays, sidebands, dt)


@setup_jit
def _clock_noise(delays: Array, sidebands: Array, dt: Array) -> Array:
    size = scipy.fft.next_fast_len(len(sidebands), real=True)
    frequencies, mean = jnp.arange(size // 2 + 1) / (size * dt), delays.reshape(-1, 6).mean(axis=0)
    phasors, spectra = delay_phasors(frequencies, mean).T, jnp.fft.rfft(sidebands.T, size)
    measured = spectra[:6] + phasors * spectra[6:]
    ridge = jnp.where(frequencies > 0, (frequencies / _CORNER) ** 2, 1e30)
    noise = fit_lasers(phasors, measured, ridge)
    if delays.ndim == 2:
        # To first order, a longer delay takes its excess times the rate from what arrives.
        arriving = 2j * jnp.pi * frequencies[None] * phasors * jnp.stack([noise[clock] for clock in EMITTER])
        taken = (delays - mean[None]).T * jnp.fft.irfft(arriving, size)[:, : len(sidebands)]
        noise = fit_lasers(phasors, measured + jnp.fft.rfft(taken, size), ridge)
    return jnp.fft.irfft(noise, size)[:, : len(sidebands)].T


def remove_clock_noise(measurement: Measurement) -> Measurement:
    """A synchronised record without its clocks' noise and its sidebands. One that has none comes back as it is.

    Args:
        measurement: What `synchronise` returned.
    """
    if measurement.clocks is not None:
        raise InputError("the record is still on its spacecraft's own clocks; call synchronise first")
    return without_clock_noise(measurement, None if measurement.sidebands is None else pseudorange_course(measurement))


def without_clock_noise(measurement: Measurement, course: Course | None) -> Measurement:
    """`remove_clock_noise`, given the record's `pseudorange_course`."""
    if measurement.sidebands is None or measurement.beatnotes is None:
        return measurement
    size = len(measurement.links)
    samples, missing = np.arange(size), np.isnan(measurement.sidebands).any(axis=1)
    delays, trend = course or (np.full(6, NOMINAL_DELAY), None)
    if trend is not None and np.abs(trend[1:]).sum(axis=0).max() > _STEADY:
        delays = np.polynomial.legendre.legval(record_position(samples, size), trend).T
    noise = np.array(clock_noise(delays, np.where(missing[:, None], 0, measurement.sidebands), measurement.dt))
    noise[missing] = np.nan

    times, offsets = measurement.beatnotes
    known, stamps = np.isfinite(offsets).all(axis=1), measurement.t0 + measurement.dt * samples
    tables = np.hstack([measurement.links, np.zeros((size, 6)) if measurement.delayed is None else measurement.delayed])
    for column, clock in enumerate(RECEIVER + EMITTER):
        tables[:, column] += np.interp(stamps, times[known], offsets[known, column]) * noise[:, clock]
    own = offsets[known & (times >= stamps[0]) & (times <= stamps[-1])]
    products = tuple((own.T @ own / max(len(own), 1)).ravel().tolist()) if measurement.noise.modulation else ()
    levels = measurement.noise._replace(beatnote_products=products)
    return replace(
        measurement, links=tables[:, :6], delayed=tables[:, 6:], sidebands=None, beatnotes=None, noise=levels
    )
