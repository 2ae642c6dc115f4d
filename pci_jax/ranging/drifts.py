"""Score tests of whether the delays keep to their course, and the couplings stay constant.

An error δ(t) in a parameter adds δ(t) times the streams' slope in it, sample by sample, if δ changes slowly. So one
fit gives the score and the information in each stretch of the record, and those test any shape of δ.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
from jaxtyping import Complex
from numpy.polynomial import Legendre

from pci_jax.ranging.result import DelayEstimate
from pci_jax.streams.linearised import Linearised

HIGHEST = 6
"""The order of the highest polynomial that is tried."""
_SIGNIFICANT = 5.5
"""Standard deviations. Noise takes one of the 2,000 tests so far in under 1e-4 of all records."""
_MOST_CELLS, _FEWEST_CELLS, _CELL_BINS = 64, 8, 25
_MOST_DRIFTS = 48


class Drift(NamedTuple):
    """One way in which a parameter changes: as a Legendre polynomial, or in a step."""

    parameter: int
    """The six delays, then the 24 couplings."""
    order: int
    """0 for a step."""
    place: float = 0.0
    """Of a step, from −1 to 1."""

    def shape(self, x: np.ndarray) -> np.ndarray:
        """At places from −1 to 1. It is 0 at the middle of the record, where the parameter is reported."""
        if not self.order:
            return (x >= self.place) - float(self.place <= 0)
        polynomial = Legendre.basis(self.order)
        return np.asarray(polynomial(x) - polynomial(0.0))


def in_time(point: Linearised, streams: np.ndarray) -> Complex[np.ndarray, "3 times"]:
    """Some (bins, 3) streams of a band as complex series that span the record, with the same power in all."""
    ordered = streams[np.argsort(np.asarray(point.band.bins))].T.astype(np.complex64)
    return np.asarray(scipy.fft.ifft(ordered, scipy.fft.next_fast_len(len(streams)), norm="ortho"))


def find_drifts(estimate: DelayEstimate, delays: bool) -> list[Drift]:
    """The drifts that stand out, strongest first, each tested beside the earlier ones. The delays' only if asked for."""
    point = estimate.point
    cells = min(_MOST_CELLS, (len(point.streams) - point.band.narrow) // _CELL_BINS)
    tilted = estimate.record.angular_rates is not None and point.band.nuisance is not None
    if cells < _FEWEST_CELLS or not (delays or tilted):
        return []
    # In metres, the delays' slopes stay within single precision.
    columns = [*(np.moveaxis(point.slopes[..., :6], -1, 0) / 3e8)]
    if tilted and point.band.nuisance is not None:
        columns += [*np.asarray(point.band.nuisance.columns)[:24]]
    scores, informations = _by_cell(point, columns, cells)
    x = (2 * np.arange(cells) + 1) / cells - 1
    kinds = [Drift(0, order) for order in range(1, HIGHEST + 1)] + [Drift(0, 0, edge) for edge in x[1:] - 1 / cells]
    tested = np.arange(len(columns)) >= (0 if delays else 6)
    picks = _pursuit(scores, informations, np.array([kind.shape(x) for kind in kinds]), tested)
    return [kinds[kind]._replace(parameter=parameter) for kind, parameter in picks]


def _by_cell(point: Linearised, columns: Sequence[np.ndarray], cells: int) -> tuple[np.ndarray, np.ndarray]:
    """The (cells, columns) scores and the Fisher matrices, with less weight where the noise is loud."""
    subbands, counts = np.asarray(point.band.subbands), np.asarray(point.band.counts)
    edges = np.flatnonzero(np.diff(subbands)) + 1
    psi = np.array([part.T @ part.conj() for part in np.split(point.streams, edges)]) / counts[:, None, None]
    psi = psi + 1e-9 * np.trace(psi, axis1=1, axis2=2)[:, None, None] * np.eye(3)[None]
    whiteners = np.linalg.inv(np.linalg.cholesky(psi)).astype(np.complex64)
    # A source's own band is left out, since the source is still in it.
    whiteners[0] *= not point.band.narrow

    def white(streams: np.ndarray) -> np.ndarray:
        parts = np.split(streams.astype(np.complex64), edges)
        return in_time(point, np.concatenate([part @ own.T for part, own in zip(parts, whiteners, strict=True)])).T

    series = np.array([white(streams) for streams in (point.streams, *columns)], order="C").view(np.float32)
    scores, informations = np.empty((cells, len(columns))), np.empty((cells, len(columns), len(columns)))
    for cell, part in enumerate(np.array_split(series, cells, axis=1)):
        products = 2 * np.einsum("ts,cts->ct", part[0], part[1:]).astype(float)
        slopes = part[1:].reshape(len(columns), -1).astype(float)
        information = 2 * slopes @ slopes.T
        seen = np.diag(information) > 0
        loudness = np.mean(np.sum(products[seen] ** 2, axis=1) / np.diag(information)[seen]) if seen.any() else 1
        scores[cell], informations[cell] = products.sum(axis=1) / max(loudness, 1), information / max(loudness, 1)
    return scores, informations


def _pursuit(
    scores: np.ndarray, informations: np.ndarray, shapes: np.ndarray, tested: np.ndarray
) -> list[tuple[int, int]]:
    """Shape and column of each significant drift. All columns' constants are free."""
    count = scores.shape[1]
    # A coupling has a unit prior, and a delay one of a kilometre, which keeps unmeasured ones out.
    priors = np.where(np.arange(count) < 6, 1e-6, 1.0)
    columns, courses = list(range(count)), np.ones((count, len(scores)))
    pulls, own = shapes @ scores, shapes**2 @ np.einsum("cjj->cj", informations) + priors
    picks: list[tuple[int, int]] = []
    while len(picks) < _MOST_DRIFTS:
        weighted = courses.T[:, :, None] * informations[:, columns]
        root = np.linalg.cholesky(np.einsum("cab,bc->ab", weighted[..., columns], courses) + np.diag(priors[columns]))
        overlaps = np.tensordot(np.linalg.inv(root), np.tensordot(shapes, weighted, 1), (1, 1))
        fitted = np.linalg.solve(root, np.einsum("ac,ca->a", courses, scores[:, columns]))
        left = np.maximum(own - np.sum(overlaps**2, axis=0), 1e-6 * own)
        squares = tested * (pulls - np.tensordot(fitted, overlaps, 1)) ** 2 / left
        if not squares.max() > _SIGNIFICANT**2:
            break
        shape, column = map(int, np.unravel_index(squares.argmax(), squares.shape))
        picks.append((shape, column))
        columns, courses = [*columns, column], np.vstack([courses, shapes[shape]])
    return picks
