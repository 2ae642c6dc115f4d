"""A band's streams near the best delays, which is all that a fit needs of the record."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Complex, Float
from numpy.polynomial import legendre

from pci_jax.compilation.quick_jit import setup_jit
from pci_jax.streams.band import Band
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


def projection_in_time(
    point: Linearised, frequency: float, fractions: np.ndarray, part: int | None = None
) -> Complex[np.ndarray, "times 3 6"]:
    """The map from link envelopes to streams near one frequency, at some fractions of the record.

    It jumps where links come or go. With `part`, it is the smooth map of that one of the `served_samples`.
    """
    band = point.band
    nearest = np.abs(np.asarray(band.frequencies)[: band.narrow] - frequency).argmin()

    def of(band: Band) -> np.ndarray:
        return _projection(band, point.delays, point.trend, np.array([nearest]), 2 * fractions - 1)

    if band.splice is None:
        return of(band)
    if part is not None:
        return of(replace(band, links=band.parts[part], splice=None))
    owners = np.asarray(band.splice.owners).take((fractions * len(point.counted)).astype(int), mode="clip")
    each = np.array([of(replace(band, links=links, splice=None)) for links in band.parts])
    return np.asarray(each[owners, np.arange(len(owners))])


def _projection(
    band: Band, delays: np.ndarray, trend: np.ndarray | None, index: np.ndarray, x: np.ndarray
) -> np.ndarray:
    rows = band.rows(delays, index)
    if trend is None:
        return np.repeat(rows, len(x), 0)
    # The lasers' estimate takes up part of the signal, and the iterations subtract that part's flexing with it.
    frequency, times = np.asarray(band.frequencies)[index], setup_jit(Band.light_times)(band, delays)
    fixed = plain_mixing(frequency, np.asarray(band.links.basis_delays(times))) * np.isin(range(6), band.used)[:, None]
    course = np.asarray(times)[0] + sum(
        legendre.legval(x, part).T - legendre.legval(0, part) for part in (delays, trend)
    )
    moving = plain_mixing(frequency, course)
    fit = np.linalg.solve(fixed.conj().mT @ fixed, fixed.conj().mT)
    change = fit @ moving - np.eye(3)
    return np.asarray(rows - rows @ moving @ (np.eye(3) - change + change @ change) @ fit)
