"""How the noise in the streams departs from the nominal across a band, as under the Galaxy's foreground."""

from typing import NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Complex, Float

from pci_jax.compilation.quick_jit import setup_jit
from pci_jax.streams.levelling import Levelling, NoiseCourse, unlevelled
from pci_jax.streams.linearised import Linearised

_SHARE, _FEWEST = 0.06, 300
"""A group of bins spans this share of its frequency, and holds at least so many."""
FOLLOWED_FROM = 4 * _FEWEST
"""Below this bin a group is wider than a quarter of its frequency, which is too coarse for the foreground's knee."""
_LINE = 13.0
"""Whitened power of a bin that holds a line. Noise has that in one of 4,000."""
_SLIGHT, _SIGNIFICANT = 0.1, 6.0
"""A relative error that is added to that of the data, so that a slight colour is left alone, and the σ that are needed."""


class Colour(NamedTuple):
    """The streams' covariance at some frequencies."""

    frequencies: Float[np.ndarray, " knots"]
    covariances: Complex[np.ndarray, "knots 3 3"]
    counts: Float[np.ndarray, " knots"]

    @classmethod
    def of(cls, point: Linearised, streams: np.ndarray, lines: bool = False) -> "Colour":
        """From streams in the narrow band of a `point`. Unless the `lines` count, bins that hold one are left out."""
        band = point.band
        frequencies, share = np.asarray(band.frequencies)[: band.narrow], float(band.counts[0]) / band.narrow
        edges = frequency_groups(frequencies, _FEWEST)
        covariances = [_covariance(group, lines) / share for group in np.split(streams[: band.narrow], edges[1:-1])]
        knots = np.exp(np.add.reduceat(np.log(frequencies), edges[:-1]) / np.diff(edges))
        return cls(knots, np.array(covariances), share * np.diff(edges))

    @property
    def is_flat(self) -> bool:
        """Whether one covariance serves the band."""
        mean = np.exp(np.mean(np.log(np.linalg.eigvalsh(self.covariances)), 0))
        logs = np.log(np.linalg.eigvalsh(self.covariances) / mean)
        return bool(np.abs(logs / np.sqrt(2 / self.counts + _SLIGHT**2 / 4)[:, None]).max() < _SIGNIFICANT)

    def whiteners(self, frequencies: np.ndarray) -> Complex[np.ndarray, "some 3 3"]:
        """Hermitian, and linear in log f between the knots."""
        values, axes = np.linalg.eigh(self.covariances)
        table = ((axes * values[:, None] ** -0.5) @ axes.conj().mT).reshape(-1, 9)
        places, knots = np.log(frequencies), np.log(self.frequencies)
        return np.stack([np.interp(places, knots, column) for column in table.T], 1).reshape(-1, 3, 3)


def flattened_course(point: Linearised, course: NoiseCourse | None) -> NoiseCourse | None:
    """A course for the streams of a `point`, which also takes out any colour that it would leave in their narrow band."""
    band, streams = point.band, point.streams
    if course is not point.course:
        duration, padding = 1 / np.diff(np.asarray(band.frequencies)[:2])[0], band.padding
        streams = streams if padding is None else streams - np.asarray(padding)
        streams = streams if band.levelling is None else unlevelled(band.levelling, streams)
        if course is not None:
            streams = np.asarray(
                setup_jit(Levelling.__call__)(course.on(np.asarray(band.frequencies), duration), streams)
            )
        streams = streams if padding is None else streams + np.asarray(padding)
    if (colour := Colour.of(point, streams)).is_flat:
        return course
    whiteners, used = colour.whiteners(colour.frequencies), np.arange(3) < band.stream_count
    return (course or NoiseCourse.steady()).flattened(
        colour.frequencies, np.where(np.outer(used, used), whiteners, np.eye(3))
    )


def frequency_groups(frequencies: np.ndarray, fewest: int) -> np.ndarray:
    """The edges of groups of consecutive bins, as indices."""
    edges, lowest = [0.0], frequencies[0] * (len(frequencies) - 1) / np.ptp(frequencies)
    while edges[-1] + fewest / 2 < len(frequencies) or len(edges) < 2:
        edges.append(edges[-1] + max(_SHARE * (lowest + edges[-1]), fewest))
    return np.rint(np.array(edges) * len(frequencies) / edges[-1]).astype(int)


def _covariance(streams: np.ndarray, lines: bool) -> np.ndarray:
    power = np.sum(np.abs(streams) ** 2, 1)
    kept = lines | (power < 2 * _LINE * np.median(power) / scipy.special.gammaincinv(3, 0.5))
    for _ in range(1 if lines else 4):
        covariance = streams[kept].T @ streams[kept].conj() / kept.sum()
        covariance += 1e-9 * np.trace(covariance) * np.eye(3)
        kept = np.sum(streams.conj() * (streams @ np.linalg.inv(covariance).T), 1).real < _LINE
    return np.asarray(covariance)
