"""The clocks' noise, from the sidebands.

A beatnote of a Hz picks up −a q of its clock's fractional frequency noise q. The sidebands measure M(τ) q, with the
lasers' own mixing matrix, so least squares gives q. It is needed to 1e-3 only, and so are the delays.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Array, ArrayLike, Float

from pci_jax.compilation.quick_jit import setup_jit
from pci_jax.errors import InputError
from pci_jax.instrument.course import record_position
from pci_jax.instrument.delays import delay_phasors
from pci_jax.instrument.links import EMITTER, NOMINAL_DELAY, RECEIVER
from pci_jax.instrument.measurement import Measurement, trend_degree
from pci_jax.linalg.precision import require_float64
from pci_jax.projection.mixing import fit_lasers
from pci_jax.streams.pseudoranges import Course, pseudorange_course

_CORNER = 0.6
"""Hz. The fit's ridge is (f / this)². It leaves under 0.1% of the noise below 30 mHz, where that matters, and keeps the
estimate from ringing around gaps at f = n/τ, where M is weak and the clock noise is under the floor."""
_STEADY = 1e-3
"""Seconds within which delays count as constant."""
_TOLERANCE, _MOST_STEPS = 1e-3, 50
"""Of the conjugate gradients that predict missing sidebands."""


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


def _spectra(delays: Array, sidebands: Array, dt: Array) -> tuple[int, Array, Array, Array]:
    """The length of the DFT, its frequencies, the delays' (6, bins) phasors and the six links' sidebands."""
    size = scipy.fft.next_fast_len(len(sidebands), real=True)
    frequencies = jnp.arange(size // 2 + 1) / (size * dt)
    phasors, spectra = delay_phasors(frequencies, delays).T, jnp.fft.rfft(sidebands.T, size)
    return size, frequencies, phasors, spectra[:6] + phasors * spectra[6:]


@setup_jit
def _clock_noise(delays: Array, sidebands: Array, dt: Array) -> Array:
    mean = delays.reshape(-1, 6).mean(axis=0)
    size, frequencies, phasors, measured = _spectra(mean, sidebands, dt)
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
    samples, missing = np.arange(size), missing_sidebands(measurement)
    delays, trend = course or (np.full(6, NOMINAL_DELAY), None)
    sidebands = _completed(measurement, missing, delays)
    if trend is not None and np.abs(trend[1:]).sum(axis=0).max() > _STEADY:
        delays = np.polynomial.legendre.legval(record_position(samples, size), trend).T
    noise = np.array(clock_noise(delays, sidebands, measurement.dt))
    noise[too_few_sidebands(missing)] = np.nan

    (times, offsets), stamps = measurement.beatnotes, measurement.t0 + measurement.dt * samples
    offsets = np.column_stack([_interpolated(times, own) for own in offsets.T])
    tables = np.hstack([measurement.links, np.zeros((size, 6)) if measurement.delayed is None else measurement.delayed])
    for column, clock in enumerate(RECEIVER + EMITTER):
        tables[:, column] += np.interp(stamps, times, offsets[:, column]) * noise[:, clock]
    own = offsets[(times >= stamps[0]) & (times <= stamps[-1])]
    products = tuple((own.T @ own / max(len(own), 1)).ravel().tolist()) if measurement.noise.modulation else ()
    levels = measurement.noise._replace(beatnote_products=products)
    return replace(
        measurement, links=tables[:, :6], delayed=tables[:, 6:], sidebands=None, beatnotes=None, noise=levels
    )


def missing_sidebands(measurement: Measurement) -> np.ndarray:
    """(samples, 6): True where either part of a link's sidebands is missing."""
    assert measurement.sidebands is not None
    missing = np.isnan(measurement.sidebands)
    return missing[:, :6] | missing[:, 6:]


def too_few_sidebands(missing: np.ndarray) -> np.ndarray:
    """(samples,): True where the sidebands cannot give the three clocks. Any three links can."""
    return missing @ np.ones(6) > 3


def _interpolated(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    known = np.isfinite(values)
    return np.interp(times, times[known], values[known]) if known.any() else np.zeros(len(times))


def _completed(measurement: Measurement, missing: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """The sidebands with zeros in their gaps, and with what the other links predict where only some are missing."""
    assert measurement.sidebands is not None
    gaps = too_few_sidebands(missing)
    sidebands = np.where(np.tile(missing | gaps[:, None], 2), 0, measurement.sidebands)
    unknown = missing & ~gaps[:, None]
    if not unknown.any():
        return sidebands
    # Each link has lost a polynomial of its own samples. Where it ends, the clocks' estimate would bend.
    size, trends = len(gaps), {}
    for link in np.flatnonzero(unknown.any(axis=0) & measurement.detrended):
        there = np.flatnonzero(~(missing[:, link] | gaps))
        degree = min(trend_degree(size * measurement.dt), max(len(there) - 1, 0))
        trends[link] = there, np.linalg.qr(np.polynomial.legendre.legvander(record_position(there, size), degree))[0]

    def free_misfit(direct: np.ndarray, delayed: np.ndarray) -> np.ndarray:
        misfit = np.asarray(_misfit(delays, np.hstack([direct.reshape(-1, 6), delayed]), measurement.dt))
        free = misfit * unknown
        for link, (there, axes) in trends.items():
            free[there, link] = axes @ (misfit[there, link] @ axes)
        return free.ravel()

    from scipy.sparse.linalg import LinearOperator, cg  # A complete record need not wait for this import.

    nothing = np.zeros((size, 6))
    normal = LinearOperator((6 * size, 6 * size), lambda change: free_misfit(change, nothing), dtype=float)
    change, _ = cg(normal, free_misfit(*np.hsplit(sidebands, 2)), rtol=_TOLERANCE, maxiter=_MOST_STEPS)
    sidebands[:, :6] -= change.reshape(-1, 6)
    return sidebands


@setup_jit
def _misfit(delays: Array, sidebands: Array, dt: Array) -> Array:
    """(samples, 6): what no noise of the clocks explains."""
    size, frequencies, phasors, measured = _spectra(delays, sidebands, dt)
    noise = fit_lasers(phasors, measured, jnp.full_like(frequencies, 1e-10))
    sent, received = (jnp.stack([noise[clock] for clock in ends]) for ends in (EMITTER, RECEIVER))
    return jnp.fft.irfft(measured - phasors * sent + received, size)[:, : len(sidebands)].T
