"""Reduce the bins, once, to the rows of a `CompressedResidual`.

All that can change in a block lies in a small subspace of its bins. A QR factorisation finds the coordinates in it.
"""

from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Complex

from pci_jax.posterior.compressed import CompressedResidual
from pci_jax.streams.linearised import Linearised
from pci_jax.streams.nuisance import Nuisance


def compress(point: Linearised, span: Complex[np.ndarray, "narrow rows"] | None = None) -> CompressedResidual:
    """A few rows for each block. The first are the coordinates along `span`, orthonormal vectors that hold a signal."""
    columns, blocks = _columns(point.slopes, point.streams), np.asarray(point.band.blocks)
    signal = columns[:0]
    if span is not None:
        signal = span.conj().T @ columns[: len(span)]
        columns[: len(span)] -= span @ signal
    return _residual(*_reduce(signal, columns, blocks, len(point.band.counts)))


def compress_wide(point: Linearised) -> tuple[CompressedResidual, Nuisance | None]:
    """A row for each bin of the narrow band and a few for each other block, and the linear terms in those rows."""
    band, count = point.band, point.slopes.shape[-1]
    changes = point.slopes
    if band.nuisance is not None:
        changes = np.concatenate([changes, np.moveaxis(np.asarray(band.nuisance.columns), 0, -1)], -1)
    columns, blocks = _columns(changes, point.streams), np.asarray(band.blocks)
    both = _residual(*_reduce(columns[: band.narrow], columns[band.narrow :], blocks[band.narrow :], len(band.counts)))
    if band.nuisance is None:
        return both, None
    slopes, terms = np.split(np.asarray(both.slopes), [count], -1)
    slopes, terms = jax.device_put((slopes, np.moveaxis(terms, -1, 0)))
    return replace(both, slopes=slopes), replace(band.nuisance, columns=terms)


def every_bin(point: Linearised) -> CompressedResidual:
    """A row for each bin, as a noise model that varies from bin to bin needs."""
    remainder = np.zeros((len(point.band.counts), 3, 3), complex)
    return CompressedResidual(*jax.device_put((point.streams, point.slopes, point.band.blocks, remainder)))


def _columns(changes: np.ndarray, streams: np.ndarray) -> np.ndarray:
    return np.concatenate([changes.reshape(len(streams), -1), streams], 1)


def _reduce(first: np.ndarray, columns: np.ndarray, blocks: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """`first`, as rows of block 0, and the rows of each block's `columns`; then their blocks, and what they leave out."""
    kept = columns.shape[1] - 3
    parts, owners, remainder = [first], [np.zeros(len(first), int)], np.zeros((count, 3, 3), complex)
    for block in np.unique(blocks):
        triangle = np.asarray(np.linalg.qr(columns[blocks == block], mode="r"))
        parts.append(triangle[:kept])
        owners.append(np.full(len(parts[-1]), block))
        remainder[block] = triangle[kept:, kept:].T @ triangle[kept:, kept:].conj()
    return np.concatenate(parts), np.concatenate(owners), remainder


def _residual(rows: np.ndarray, blocks: np.ndarray, remainder: np.ndarray) -> CompressedResidual:
    return CompressedResidual(
        *jax.device_put((rows[:, -3:], rows[:, :-3].reshape(len(rows), 3, -1), blocks, remainder))
    )
