"""Set up `InpaintedLinks` for a measurement."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Array, ArrayLike

from pci_jax.compilation.quick_jit import setup_jit
from pci_jax.errors import InputError
from pci_jax.instrument.course import excursion_and_rate
from pci_jax.instrument.delays import delay_phasors
from pci_jax.instrument.fourier import fourier_scale
from pci_jax.instrument.links import ALL_LINKS, LinkSet, lacks_an_arm
from pci_jax.instrument.measurement import Measurement
from pci_jax.instrument.noise import NoiseLevels, link_psd_entries
from pci_jax.linalg.fused import columns, materialise, stored
from pci_jax.linalg.short_dft import short_dft
from pci_jax.projection.mixing import laser_gram
from pci_jax.projection.one_bin import loop_noise, whitened_rows
from pci_jax.projection.subsets import leading_rows, restricted_rows
from pci_jax.streams.breaks import trend_bounds
from pci_jax.streams.coverage import choose_link_sets, present_samples
from pci_jax.streams.holes import FREE_JUMP, SMALL_JUMP, Holes, hole_modes, missing_runs, place_holes, sample_bins
from pci_jax.streams.inpainter import Inpainter, Weights
from pci_jax.streams.linearised import counted_share
from pci_jax.streams.links import InpaintedLinks, link_spectra, no_estimates
from pci_jax.streams.plain import plain_mixing
from pci_jax.streams.preconditioner import precondition_holes
from pci_jax.streams.splice import Splice
from pci_jax.streams.stretch_trends import find_stretch_trends, laser_free_patterns
from pci_jax.streams.trends import find_trends, trend_spectra

GUARD = 1.7
"""The holes are fitted up to this multiple of the band's top, with fading weights."""
_TRUSTED = 1e-4
"""Hz. Below this and the band, the weights fade too."""
_MARGIN = 2.0
"""A hole reaches this many periods of the guard band's width beyond the edge and its delayed copy."""
_MOST_COUPLED = 200
"""With more modes of the trends, measuring what they share with the holes takes longer than the steps that it saves."""
_SLACK = 2e-5
"""Seconds that the delays may move before the Taylor series runs short."""


class _Plan(NamedTuple):
    """What all sets of links share."""

    frequencies: np.ndarray
    bottom: float
    top: float
    reach: int
    """The longest delay, in samples."""
    margin: int
    degree: int
    """Of the polynomials that the record has lost, or 0."""
    frame: LinkSet
    """The links that any set has."""


def inpaint(
    measurement: Measurement, band: tuple[float, float], delays: np.ndarray, trend: np.ndarray | None, degree: int
) -> tuple[InpaintedLinks, Splice | None, np.ndarray]:
    """Links that are right in a `band`, in Hz, near `delays`, any further sets of them, and which samples still count.

    `trend` holds the Legendre coefficients of the delays' fixed trend, or None for constant delays. `degree` is that
    of the polynomials that the record has lost, if it is detrended.
    """
    size, dt = len(measurement.links), measurement.dt
    duration, bottom, top = size * dt, min(band[0], _TRUSTED), band[1]
    ceiling = min(GUARD * top, 0.5 / dt)
    margin = math.ceil(_MARGIN / ((ceiling - top) * dt))
    # Rounding up to half a second keeps the holes' shapes, and the compiled code, the same for similar arms.
    reach = math.ceil(math.ceil(2 * delays[0].max()) / 2 / dt)
    sets, owners = choose_link_sets(measurement, reach + 2 * margin)
    frequencies = np.arange(min(int(ceiling * duration), (size - 1) // 2) + 1) / duration
    frame = tuple(sorted({link for used in sets for link in used}))
    plan = _Plan(frequencies, bottom, top, reach, margin, degree * measurement.detrended, frame)
    parts, counted = zip(*(_inpaint_set(measurement, used, plan, delays, trend) for used in sets), strict=True)
    if owners is None:
        return parts[0], None, counted[0]
    if frame in sets:
        weights = parts[sets.index(frame)].inpainter.weights
    else:
        weights = _operators(frequencies, delays[0], measurement.noise, (bottom, top), 0.0, frame)[1]
        weights = _for_links(weights, frame, frame)
    cells = scipy.fft.next_fast_len(2 * len(frequencies), real=True)
    shares = np.array([counted_share(owners == k, cells) for k in range(len(sets))])
    return parts[0], Splice(parts[1:], weights, *jax.device_put((owners, shares))), np.choose(owners, counted)


def _inpaint_set(
    measurement: Measurement, used: LinkSet, plan: _Plan, delays: np.ndarray, trend: np.ndarray | None
) -> tuple[InpaintedLinks, np.ndarray]:
    """`inpaint` for one set of links, wherever all of them are there."""
    size, dt, frequencies, top = len(measurement.links), measurement.dt, plan.frequencies, plan.top
    duration = size * dt
    present, places = place_holes(present_samples(measurement, used), plan.reach, plan.margin)
    if not places:
        raise InputError(
            f"no unbroken stretch of the record is longer than {3 * (2 * plan.margin + plan.reach) * dt:.0f} s, which "
            f"its edge terms need up to {top:.3g} Hz; use a longer record, fewer gaps or a band that reaches higher"
        )
    last = int(top * duration)
    direct, delayed = link_spectra(measurement, present, slice(len(frequencies)))
    laser_asd = float(np.sqrt(np.median(np.abs(direct[1 : last + 1]) ** 2, axis=0)[list(used)].max()))
    phasors, weights, ridge, contrast, weakest = _operators(
        frequencies, delays[0], measurement.noise, (plan.bottom, top), laser_asd, used
    )
    weights = _for_links(weights, plan.frame, used)

    course, terms, iterations = None, 0, 1
    if trend is not None:
        first = 0.0 if any((place == 0).any() for place in places) else float(present.argmax() / size)
        course = _course(trend, min(size, scipy.fft.next_fast_len(2 * len(frequencies), real=True)), duration, first)
        stray = largest_excursion(trend, delays) + _SLACK
        angle, loud = 2 * np.pi * frequencies * stray, np.asarray(contrast)
        terms = next(k for k in range(1, 99) if np.max(loud * angle ** (k + 1)) < 0.03 * math.factorial(k + 1))
        # A missing link can leave delays that are known only to kilometres.
        terms += plan.frame != ALL_LINKS
        iterations = 2 if contraction(top, delays[0], stray, used) < 0.1 else 4

    # The weights turn quickly where M is weak. Its least singular value grows by about 9τ per hertz from there.
    turning = 9 * delays[0].mean() / np.asarray(weakest)
    amplitude = 3 * float(
        np.sqrt(np.mean(measurement.links[np.flatnonzero(present)[:: 1 + size // 50_000]][:, used] ** 2, 0).max())
    )
    inpainter, counted = _inpainter(
        measurement, present, places, plan, weights, turning, amplitude, laser_free_patterns(delays[0], used)
    )
    links = InpaintedLinks(
        frequencies=jax.device_put(frequencies),
        direct=jax.device_put(direct),
        delayed=jax.device_put(delayed.T),
        fixed_delays=jax.device_put(delays[0]),
        phasors=phasors,
        trend=course,
        ridge=ridge,
        present=jax.device_put(present),
        inpainter=inpainter,
        state=no_estimates(inpainter),
        used=used,
        dt=dt,
        masked=not np.isin(np.flatnonzero(~present), np.concatenate([place.ravel() for place in places])).all(),
        terms=terms,
        iterations=iterations,
    )
    return links, counted


def _inpainter(
    measurement: Measurement,
    present: np.ndarray,
    places: list[np.ndarray],
    plan: _Plan,
    weights: Weights,
    turning: np.ndarray,
    amplitude: float,
    patterns: np.ndarray,
) -> tuple[Inpainter, np.ndarray]:
    """The fit of the holes at `places`, and the samples that still count in the band.

    `turning` is how fast the weights change at each bin, per hertz. The modes come from a sample of the bins that
    follows it. `amplitude` is the width of the holes' prior, and the trends have one of the `patterns` for each stream.
    """
    size, dt, margin, degree = len(present), measurement.dt, plan.margin, plan.degree
    last = int(plan.top * size * dt)
    widest = max(place.shape[1] for place in places) * dt
    every = np.arange(1, len(turning))
    # The trends' polynomials oscillate across the lowest bins.
    bins, counts = sample_bins((6 * widest + 3 * turning[1:]) / (size * dt) + (3 * degree / every) ** 2)
    scale = fourier_scale(size, dt)
    sampled = np.array([[np.asarray(entry)[bins] for entry in row] for row in weights])
    rows = np.moveaxis(sampled * scale * np.sqrt(counts), -1, 0)
    # A polynomial runs on through a gap that one hole covers.
    bridged, bounds = present.copy(), trend_bounds(measurement)
    for start, stop in missing_runs(present)[1:] if degree else ():
        bridged[start:stop] = any(((place[:, 0] <= start) & (place[:, -1] >= stop)).any() for place in places)
    in_stretches = degree and (len(bounds) > 2 or len(missing_runs(bridged)) > 1)
    jump = FREE_JUMP if in_stretches else SMALL_JUMP

    ends: list[np.ndarray] = []
    holes, streams, counted = [], [], present.copy()
    for place in places:
        modes, spectra = hole_modes(bins / size, place.shape[1], margin, jump, rows, amplitude)
        joins = np.isin(place, np.flatnonzero(present)[[0, -1]]).any(axis=1) & bool(degree and not in_stretches)
        ends += list(place[joins])
        if not joins.all():
            holes.append(Holes(place[~joins], modes))
            streams.append(spectra)
        # A complex stream on `last` bins has 2 × last degrees of freedom, spread evenly over the samples.
        lost = round(np.sum(np.abs(spectra[bins <= last]) ** 2) / (2 * patterns.shape[1] * last) * size)
        counted[(place[:, place.shape[1] // 2, None] + np.arange(lost) - lost // 2) % size] = False

    integrator = np.append(0, scale / 2 * (1 - 1j / np.tan(np.pi * every / size)))
    preconditioner = precondition_holes(holes, streams, bins, counts, size)
    if in_stretches:
        stretches = find_stretch_trends(bridged, bounds, degree, patterns, np.array(weights) * integrator, amplitude)
        inpainter = jax.device_put(Inpainter(weights, tuple(holes), preconditioner, stretches, integrator, None, size))
        return inpainter.coupled() if stretches.stiffness.size <= _MOST_COUPLED else inpainter, counted
    trends = None
    if degree:
        trends = find_trends(trend_spectra(bridged, degree, len(turning)), ends, size, margin, bins, rows, amplitude)
    around = (np.concatenate([place.ravel() for place in places]) + size // 2) % size - size // 2
    first = int(around.min())
    if (shortcut := short_dft(first, int(np.ptp(around)) + 1, size, len(turning))) is not None:
        holes = [kind._replace(samples=(kind.samples - first) % size) for kind in holes]
        trends = trends and trends._replace(ends=(trends.ends - first) % size)
    return jax.device_put(Inpainter(weights, tuple(holes), preconditioner, trends, integrator, shortcut, size)), counted


def _for_links(weights: Weights, frame: LinkSet, used: LinkSet) -> Weights:
    """The weights of the links that are `used`, in the streams of the links in `frame`."""
    if used == ALL_LINKS:
        return weights
    return [list(jax.device_put(list(row))) for row in restricted_rows(leading_rows(np.array(weights), frame), used)]


def largest_excursion(*series: np.ndarray) -> float:
    """How far, in seconds, the sum of some Legendre series takes any delay from its value at the middle."""
    x = np.linspace(-1, 1, 201)
    total = sum(np.polynomial.legendre.legval(x, coefficients) for coefficients in series)
    return float(np.abs(total - np.asarray(total)[:, 100:101]).max())


def contraction(top: float, delays: np.ndarray, stray: float, used: LinkSet = ALL_LINKS) -> float:
    """By how much an iteration shrinks its error up to `top` Hz, at worst, if the delays stray so far from `delays`.

    M is weakest at low frequencies and at f = n/τ, where only the differences between the arms keep up its rank. Without
    one of the arms, it is at f = n/2τ.
    """
    period = delays[list(used)].mean() * (2 if lacks_an_arm(used) else 1)
    resonances = np.arange(1, 1 + GUARD * top * period) / period
    frequencies = np.concatenate([[min(top, 0.01)], resonances[resonances < GUARD * top]])
    weakest = np.linalg.svd(plain_mixing(frequencies, delays)[:, used], compute_uv=False)[:, -1]
    return float(np.max(2 * np.pi * frequencies * stray / np.maximum(weakest, 1e-16)))


@partial(setup_jit, static=(1, 2))
def _course(trend: Array, size: int, duration: float, first: ArrayLike) -> tuple[Array, ...]:
    """Before the share `first` of the record the delays keep their last values.

    Where they jump back, a little of the lasers is left, so that must be inside a hole and not between a long gap's two.
    """
    early = jnp.arange(size)[None] < first * size
    return tuple(jnp.where(early, own.T[:, -1:], own.T) for own in excursion_and_rate(trend, size, duration / size))


@partial(setup_jit, static=(5,))
def _operators(
    frequencies: Array,
    delays: Array,
    noise: NoiseLevels,
    band: tuple[Array, Array],
    laser_asd: ArrayLike,
    used: LinkSet,
) -> tuple[Array, Weights, Array, Array, Array]:
    """D(τ̄), the weights, the ridge of the lasers' fit, the lasers' level in the weights, and M's least singular value.

    Above the band the weights fade like a Gaussian, to under the lasers' level at the last bin. A sharp edge would give
    every hole modes that ring through the whole record, and the holes could no longer be solved one by one.

    Below it they fall as f². Total beatnotes hold slow ripples there, such as those of the Doppler shifts, with 1e4 times
    the nominal power. At full weight, a hole would cut those off and leave a pulse in the band at each of its edges.
    """
    (bottom, top), phasors, alive = band, materialise(delay_phasors(frequencies, delays).T), frequencies > 0
    frequencies = jnp.maximum(frequencies, frequencies[1])
    psd = link_psd_entries(frequencies, columns(phasors.T), noise)
    rows, power = whitened_rows(list(delays), frequencies, columns(stored(loop_noise(list(delays), frequencies, psd))))
    contrast = laser_asd * jnp.sqrt(materialise(power))
    beyond = jnp.maximum(frequencies - top, 0) / (frequencies[-1] - top)
    fade = materialise(jnp.exp(-jnp.log(100 * jnp.maximum(contrast[-1], 1e3)) * beyond**2))
    trust = materialise(alive * fade / (1 + 4 * jnp.maximum(bottom / frequencies - 1, 0) ** 2))
    weights = [[(entry * trust).join() for entry in row] for row in rows]
    # M nearly loses rank at f = n/τ, and does with equal arms. The ridge is the lasers' own spread.
    ridge = materialise(jnp.where(alive, jnp.clip((contrast * fade) ** -2, 1e-14, 1), 1e30))
    return phasors, weights, ridge, contrast * fade, jnp.sqrt(laser_gram(phasors, ridge, used).pivots[2] / 3)
