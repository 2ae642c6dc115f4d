"""Which of a record's cells have the same instrument, and a likelihood in which those are one."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Complex

from pci_jax.blocks.noise.cells import Cell
from pci_jax.blocks.noise.component import NoiseComponent, Parameters
from pci_jax.blocks.noise.likelihood import NoiseLikelihood, planes
from pci_jax.errors import InputError
from pci_jax.noise.changes import SIGNIFICANT, significance

_MOST_EPOCHS, _MOST_SEASONS = 4, 16
_TOLERANCE = 0.02
_GROUP = 8
"""Cells in frequency that are compared as one: about two thirds of an octave."""


class Seasons(NamedTuple):
    """The times of a likelihood, each the sum of some of the record's cells."""

    members: np.ndarray
    """(seasons, cells), True or False."""
    epochs: np.ndarray
    """Each season's. The instrument is steady within an epoch, and epoch 0 is the longest."""

    @classmethod
    def of(cls, cells: Sequence[Cell], epochs: np.ndarray, steady: bool) -> "Seasons":
        """As few as the `epochs` of the cells and their links allow. Components that are not `steady` get some more."""
        middles = np.array([(cell.start + cell.stop) / 2 for cell in cells])
        span = max(cell.stop for cell in cells) - (first := min(cell.start for cell in cells))
        parts = 0 * middles if steady else (middles - first) * _MOST_SEASONS // span
        keys = [
            (epoch, part, cell.links) for epoch, part, cell in zip(epochs.tolist(), parts.tolist(), cells, strict=True)
        ]
        distinct = sorted(set(keys))
        return cls(np.array([[key == own for key in keys] for own in distinct]), np.array([own[0] for own in distinct]))

    def summed(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """From the cells' values."""
        return np.tensordot(self.members, np.array(values), 1)

    def averaged(self, cells: Sequence[Cell], matrices: Sequence[np.ndarray]) -> np.ndarray:
        """The planes of the cells' (..., bins, 3, 3) covariances, with each cell weighed by its bins."""
        weights = np.array([cell.counts for cell in cells])[..., None, None] + 1e-9
        total = self.summed([own * weight for own, weight in zip(matrices, weights, strict=True)])
        return planes(np.moveaxis(total, 0, -4) / self.summed(weights))


def noise_likelihood(
    cells: Sequence[Cell],
    seasons: Seasons,
    frequencies: np.ndarray,
    components: Sequence[NoiseComponent],
    templates: Sequence[Sequence[np.ndarray]],
    fixed: Sequence[np.ndarray],
) -> NoiseLikelihood:
    """From each component's `templates` in each cell, and each cell's `fixed` covariance."""
    parameters = tuple(map(Parameters.of, components))
    for component, own, patterns in zip(components[1:], parameters[1:], templates[1:], strict=True):
        shape = jax.eval_shape(lambda own: own.gains(own.values(np.zeros(own.size)), frequencies), own).shape
        if np.atleast_2d(np.empty(shape)).shape != (len(patterns[0]), len(frequencies)):
            raise InputError(
                f"the noise component {component.name} has gains of shape {shape} for {len(frequencies)} frequencies, but "
                f"a row is needed for each of its {len(patterns[0])} patterns"
            )
    arrays = (
        tuple(seasons.averaged(cells, own).T for own in templates),
        seasons.averaged(cells, fixed),
        frequencies,
        planes(seasons.summed([cell.scatter for cell in cells])),
        seasons.summed([cell.counts for cell in cells]),
    )
    return jax.device_put(NoiseLikelihood(parameters, *arrays))  # type: ignore[no-any-return, arg-type]


def find_epochs(cells: Sequence[Cell], covariances: Complex[np.ndarray, "cells bins 3 3"]) -> np.ndarray:
    """Each cell's epoch. The two that differ least from each other, relative to a steady model, join until all differ."""
    whiteners = np.linalg.inv(np.linalg.cholesky(covariances))
    white = whiteners @ np.array([cell.scatter for cell in cells]) @ whiteners.conj().mT
    # A direction that missing links leave empty takes the level of the others, or their cells would differ from all.
    empty = whiteners @ np.array([cell.empty for cell in cells]) @ whiteners.conj().mT
    white -= empty * np.array([cell.counts for cell in cells])[..., None, None]
    streams = np.array([len(cell.links) - 3 for cell in cells])
    white += empty * (np.einsum("cfss->cf", white) / streams[:, None])[..., None, None]
    starts = np.arange(0, white.shape[1], _GROUP)
    sums = np.add.reduceat(white.real + white.imag, starts, 1).reshape(len(cells), len(starts), 9)
    counts = np.add.reduceat([cell.counts for cell in cells], starts, 1) + 1e-9
    owners = np.arange(len(cells))
    while len(alive := np.unique(owners)) > 1:
        a, b = np.array(list(combinations(alive, 2))).T
        level = (sums[a] + sums[b])[..., ::4].mean(-1) / (counts[a] + counts[b]) + 1e-300
        weights = counts[a] * counts[b] / (counts[a] + counts[b])
        changes = (sums[a] / counts[a, :, None] - sums[b] / counts[b, :, None]) * (weights / level)[..., None]
        scores = significance(changes, weights * (weights > 1), _TOLERANCE)
        if scores.min() > SIGNIFICANT and len(alive) <= _MOST_EPOCHS:
            break
        first, second = a[scores.argmin()], b[scores.argmin()]
        sums[first], counts[first] = sums[first] + sums[second], counts[first] + counts[second]
        owners[owners == second] = first
    ranks = np.argsort(np.argsort(-counts[alive].sum(1), kind="stable"))
    return np.asarray(ranks[np.searchsorted(alive, owners)])
