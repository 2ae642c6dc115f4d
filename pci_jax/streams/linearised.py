"""A band's streams near the best delays, which is all that a fit needs of the record."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Complex, Float
from numpy.polynomial import legendre

from pci_jax.compilation.quick_jit import setup_jit
from pci_jax.streams.band import Band
from pci_jax.streams.levelling import NoiseCourse
from pci_jax.streams.plain import plain_mixing


class DelayFactor(NamedTuple):
    """What other data say of the flattened delays' offsets x: a likelihood exp(−|root (x − mean)|² / 2). A pytree."""

    mean: Float[Array | np.ndarray, " delay_parameters"]
    root: Float[Array | np.ndarray, "delay_parameters delay_parameters"]


class Linearised(NamedTuple):
    """A band's streams and their derivatives at the best delays."""

    band: Band
    delays: Float[np.ndarray, "orders 6"]
    trend: Float[np.ndarray, "terms 6"] | None
    """Legendre coefficients of the delays' fixed trend, or None for constant delays."""
    counted: np.ndarray
    """Which samples count."""
    streams: Complex[np.ndarray, "bins 3"]
    slopes: Complex[np.ndarray, "bins 3 delay_parameters"]
    course: NoiseCourse | None = None
    """What the band's levelling follows, or None for steady noise."""

    @property
    def excess(self) -> Float[np.ndarray, " bins"]:
        """The mean power of the noise, over that which its levelling leaves in the streams."""
        return (
            np.ones(len(self.streams)) if self.course is None else self.course.excess(np.asarray(self.band.frequencies))
        )


def counted_share(counted: np.ndarray, cells: int) -> np.ndarray:
    """The share of each of `cells` equal parts of the record that counts."""
    edges = np.linspace(0, len(counted), cells + 1)
    missing = np.flatnonzero(~counted)
    below = np.searchsorted(missing, np.floor(edges))
    partial = (edges % 1) * ~counted[np.minimum(edges.astype(int), len(counted) - 1)]
    return 1 - np.diff(below + partial) * cells / len(counted)


def served_samples(band: Band, counted: np.ndarray) -> list[np.ndarray]:
    """For each of a band's sets of links, the samples that count and that it serves."""
    if band.splice is None:
        return [counted]
    return [counted & (np.asarray(band.splice.owners) == k) for k in range(len(band.parts))]


def projection_at(point: Linearised, index: np.ndarray, fractions: np.ndarray) -> Complex[np.ndarray, "times some 3 6"]:
    """The map from link envelopes to streams at some of a band's bins, and at some fractions of the record.

    It jumps where links come or go, and where the noise changes.
    """
    each, splice = _set_projections(point, index, fractions), point.band.splice
    owners = np.zeros(len(fractions), int)
    if splice is not None:
        owners = np.asarray(splice.owners).take((fractions * len(point.counted)).astype(int), mode="clip")
    rows = each[owners, np.arange(len(owners))]
    return (
        rows if point.course is None else point.course.at(fractions, np.asarray(point.band.frequencies)[index]) @ rows
    )


def projection_in_time(point: Linearised, frequency: float, fractions: np.ndarray) -> Complex[np.ndarray, "times 3 6"]:
    """`projection_at` the narrow band's bin that is nearest to a frequency."""
    return projection_at(point, _nearest(point.band, frequency), fractions)[:, 0]


def smooth_projections(
    point: Linearised, frequency: float, fractions: np.ndarray
) -> Complex[np.ndarray, "terms times 3 6"]:
    """Maps without jumps, whose sum with the `projection_shares` is `projection_in_time`, gaps included."""
    each = _set_projections(point, _nearest(point.band, frequency), fractions)[:, :, 0]
    if point.course is None:
        return each
    return np.concatenate([each, *(matrix @ each for matrix in point.course.matrices_at(np.array([frequency])))])


def projection_shares(point: Linearised, cells: int) -> Float[np.ndarray, "terms cells"]:
    """How much of each of the `smooth_projections` acts, in equal cells of the record."""
    shares = np.array([counted_share(own, cells) for own in served_samples(point.band, point.counted)])
    if point.course is None:
        return shares
    return np.concatenate([shares, *(shares * shape for shape in point.course.sampled(cells, 0.5))])


def _nearest(band: Band, frequency: float) -> np.ndarray:
    return np.abs(np.asarray(band.frequencies)[: band.narrow] - frequency).argmin(keepdims=True)


def _set_projections(point: Linearised, index: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    band = point.band
    sets = [band] if band.splice is None else [replace(band, links=links, splice=None) for links in band.parts]
    return np.array([link_projection(own, point.delays, point.trend, index, fractions) for own in sets])


def link_projection(
    band: Band, delays: np.ndarray, trend: np.ndarray | None, index: np.ndarray, fractions: np.ndarray
) -> Complex[np.ndarray, "times some 3 6"]:
    """From links to streams before any levelling, at some of the bins of a band that has one set of links."""
    rows = band.rows(delays, index)
    if trend is None:
        return np.repeat(rows[None], len(fractions), 0)
    # The lasers' estimate takes up part of the signal, and the iterations subtract that part's flexing with it.
    frequencies, times = np.asarray(band.frequencies)[index], setup_jit(Band.light_times)(band, delays)
    fixed = (
        plain_mixing(frequencies, np.asarray(band.links.basis_delays(times))) * np.isin(range(6), band.used)[:, None]
    )
    course = np.asarray(times)[0] + sum(
        legendre.legval(2 * fractions - 1, part).T - legendre.legval(0, part) for part in (delays, trend)
    )
    moving = plain_mixing(np.tile(frequencies, len(course)), np.repeat(course, len(index), 0))
    moving = moving.reshape(len(course), len(index), 6, 3)
    fit = np.linalg.solve(fixed.conj().mT @ fixed, fixed.conj().mT)
    change = fit @ moving - np.eye(3)
    return np.asarray(rows - rows @ moving @ (np.eye(3) - change + change @ change) @ fit)
