"""From a measurement and a choice of frequencies to a `Band`."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pci_jax.compilation.quick_jit import setup_jit
from pci_jax.errors import InputError
from pci_jax.instrument.links import ALL_LINKS, LINKS, lacks_an_arm
from pci_jax.instrument.measurement import Measurement, trend_degree
from pci_jax.instrument.noise import NoiseLevels, link_psd
from pci_jax.linalg.small import dagger, matmul, whitener3
from pci_jax.projection.mixing import null_basis
from pci_jax.projection.tdi import Basis
from pci_jax.streams.band import Band
from pci_jax.streams.coverage import LEAST_SHARE, present_samples, usual_link_sets
from pci_jax.streams.edges import Edges, edge_terms_needed, polynomial_edges, tapered_edges
from pci_jax.streams.holes import missing_runs
from pci_jax.streams.inpainting import GUARD, contraction, inpaint, largest_excursion
from pci_jax.streams.levelling import NoiseCourse
from pci_jax.streams.links import Links, PlainLinks, link_spectra
from pci_jax.streams.padding import padded
from pci_jax.streams.unmeasured import find_unmeasured

FEWEST_BINS = 32
_MOST_EDGE_TERMS = 32
_SUBBAND_BINS = 400
"""With fewer bins in a subband, the noise of its covariance estimate would cost the delays more than 1% in σ."""
MOST_SUBBANDS = 64
_FIRST_RESONANCE = 0.09
"""Hz. The null basis turns quickly near 1/τ, where no polynomial follows the edge terms."""


class Layout(NamedTuple):
    """Which frequencies a fit uses, in Hz, and how it treats them."""

    narrow: tuple[float, float] | None = None
    """The band in which a source may lie."""
    wide: tuple[float, float] | None = None
    """The band that serves the delays alone."""
    basis: Basis = null_basis
    diagonal: bool = False
    taper: tuple[str, int] | None = None
    """Window and p0 of the paper's tapered delay operator, in place of polynomial edge terms."""
    may_widen: bool = False
    """Whether a wide band may be added where the narrow one does not hold the delays."""
    trend_degree: int | None = None
    """Of the polynomials that a detrended record lacks, if it is higher than its length says, as in a piece."""
    course: NoiseCourse | None = None
    """That of the noise, if it changes in time."""
    follow: bool = True
    """Whether ranging may revise that course from its own streams, which still hold any sources."""
    seamless: bool = False
    """Whether the pieces of a long record must overlap, and cover all of it."""


def usable_band(measurement: Measurement, delays: np.ndarray, trend: np.ndarray | None) -> tuple[float, float]:
    """The widest band in which the laser noise can be removed, Hz."""
    nyquist, duration = 0.5 / measurement.dt, len(measurement.links) * measurement.dt
    known = measurement.max_frequency
    top = 0.4 * nyquist if known is None else min(0.8 * known, 0.7 * nyquist)
    if trend is not None:
        for used in usual_link_sets(measurement):
            if contraction(top, delays[0], largest_excursion(trend, delays), used) > 0.5:
                top = min(top, _FIRST_RESONANCE / GUARD / (2 if lacks_an_arm(used) else 1))
    return max(min(1e-3, top / 10), 4 / duration), top


def check_band(measurement: Measurement, band: Sequence[float]) -> None:
    """Refuse a band, in Hz, that the record cannot serve."""
    low, high = band
    nyquist, duration = 0.5 / measurement.dt, len(measurement.links) * measurement.dt
    name = f"band {low:g}–{high:g} Hz"
    if not 0 < low < high < math.inf:
        fault = "is reversed" if low > high else "is empty" if low == high else "is not positive and finite"
        raise InputError(f"{name} {fault}; give LOW and HIGH in Hz, with 0 < LOW < HIGH")
    if high >= nyquist:
        hint = f" (did you mean {low / 1e3:g} {high / 1e3:g}?)" if high / 1e3 < nyquist else ""
        raise InputError(f"{name} reaches above this record's Nyquist frequency, {nyquist:g} Hz; --band is in Hz{hint}")
    # At max_frequency the leftover is 1% of the noise power, and a tenth higher it is still below the noise.
    limit = min(1.1 * (measurement.max_frequency or math.inf), 0.9 * nyquist)
    if high > limit:
        raise InputError(
            f"{name} reaches above {limit:.3g} Hz, where this record's filter or interpolation leaves laser noise "
            "that no delay removes; lower the band's top"
        )
    if (high - low) * duration < FEWEST_BINS:
        raise InputError(
            f"{name} holds {(high - low) * duration:.0f} bins of this {duration:.0f} s record, but {FEWEST_BINS} are "
            f"needed; make it at least {FEWEST_BINS / duration:.3g} Hz wide, or use a longer record"
        )


def lay_out(
    measurement: Measurement, layout: Layout, delays: np.ndarray, trend: np.ndarray | None
) -> tuple[Band, np.ndarray]:
    """The band for delays near `delays`, and which samples count in it. `trend` is None for constant delays."""
    size, dt = len(measurement.links), measurement.dt
    duration = size * dt

    def bins_of(band: Sequence[float] | None) -> np.ndarray:
        if band is None:
            return np.arange(0)
        return np.arange(math.ceil(band[0] * duration - 1e-6), math.floor(band[1] * duration + 1e-6) + 1)

    narrow = bins_of(layout.narrow)
    wide = np.setdiff1d(bins_of(layout.wide), narrow, assume_unique=True)
    bins = np.concatenate([narrow, wide])
    counted, splice = present_samples(measurement, ALL_LINKS), None
    fewer = int(np.count_nonzero(present_samples(measurement)) - np.count_nonzero(counted))
    own_basis = layout.basis is not null_basis or layout.diagonal
    if own_basis and fewer:
        measurement, fewer = _six_links_only(measurement, counted), 0
    plain = trend is None and fewer <= LEAST_SHARE * np.count_nonzero(counted)
    terms = _plain_terms(measurement, layout, counted) if plain else None
    links: Links
    if terms is not None:
        links = PlainLinks(*jax.device_put((bins / duration, *link_spectra(measurement, counted, bins))))
        index = np.arange(len(bins))
    else:
        # Holes cost less time the higher the band they are fitted on, but the work grows with it.
        high = (bins.max() + 0.5) / duration
        broken = len(missing_runs(present_samples(measurement, usual_link_sets(measurement)[0]))) > 1
        wanted = max(2 * high if broken else high, 300 / duration)
        top = max(high, min(wanted, usable_band(measurement, delays, trend)[1]))
        degree = layout.trend_degree or trend_degree(duration)
        links, splice, counted = inpaint(measurement, (bins.min() / duration, top), delays, trend, degree)
        index, terms = bins, 2

    edges: Edges | None = None
    counts = []
    if len(narrow):
        edges = (
            polynomial_edges(len(narrow), terms) if layout.taper is None else tapered_edges(len(narrow), *layout.taper)
        )
        counts.append(edges.count)
    subbands = [np.zeros(len(narrow), int)]
    for part in np.array_split(wide, np.clip(len(wide) // _SUBBAND_BINS, 1, MOST_SUBBANDS)) if len(wide) else []:
        subbands.append(np.full(len(part), len(counts)))
        counts.append(len(part))
    whiteners = None
    if isinstance(links, PlainLinks) or own_basis:
        whiteners = _whiteners(bins / duration, delays[0], measurement.noise, layout.basis, layout.diagonal)
    band = Band(
        links=links,
        bins=jax.device_put(index),
        own_whiteners=whiteners,
        subbands=jax.device_put(np.concatenate(subbands)),
        counts=jax.device_put(np.array(counts) * counted.mean()),
        edges=edges,
        narrow=len(narrow),
        basis=layout.basis,
        diagonal=layout.diagonal,
        splice=splice,
    )
    band = replace(band, unmeasured=jax.device_put(find_unmeasured(measurement, band.used, delays[0], trend)))
    return padded(levelled(band, layout.course, duration), counted), counted


def levelled(band: Band, course: NoiseCourse | None, duration: float) -> Band:
    """The band with the levelling that follows a course, in a record of `duration` seconds."""
    return replace(band, levelling=None if course is None else course.on(np.asarray(band.frequencies), duration))


def _six_links_only(measurement: Measurement, present: np.ndarray) -> Measurement:
    """The record with a gap on all links wherever one is missing, which is what a basis of all six needs."""
    if not present.any():
        absent = ", ".join(LINKS[link] for link in ALL_LINKS if link not in usual_link_sets(measurement)[0])
        raise InputError(
            f"the record never has all six links (mostly it lacks {absent}), but a TDI basis and a diagonal covariance "
            "need them; use the default basis and covariance"
        )
    return replace(measurement, links=np.where(present[:, None], measurement.links, np.nan))


def _plain_terms(measurement: Measurement, layout: Layout, present: np.ndarray) -> int | None:
    """The number of polynomial edge terms, if they are all that this record and band need."""
    if layout.narrow is None or layout.wide is not None or measurement.detrended:
        return None
    if layout.course is not None:
        # The levelling comes before the polynomials, and would spread edge terms at the lasers' level.
        return None
    (low, high), runs = layout.narrow, missing_runs(present)
    if len(runs) > 1 or high > _FIRST_RESONANCE:
        return None
    terms = edge_terms_needed(low, high, measurement.dt, 30 + (np.abs(runs).max() + 4) * measurement.dt)
    return terms if terms <= min(_MOST_EDGE_TERMS, (high - low) * len(present) * measurement.dt / 8) else None


@partial(setup_jit, static=(3, 4))
def _whiteners(frequencies: Array, delays: Array, noise: NoiseLevels, basis: Basis, diagonal: bool) -> Array:
    vectors = basis(frequencies, delays)
    covariance = matmul(dagger(vectors), matmul(link_psd(frequencies, delays, noise), vectors))
    return whitener3(covariance * jnp.eye(3)[None] if diagonal else covariance)
