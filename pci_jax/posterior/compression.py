"""Reduce the bins, once, to the rows of a `CompressedResidual`.

All that can change in a subband lies in a small subspace of its bins. A QR factorisation finds the coordinates in it.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Complex

from pci_jax.posterior.compressed import CompressedResidual
from pci_jax.streams.linearised import Linearised
from pci_jax.streams.nuisance import Nuisance

_KEPT_STEP = 2048


class Reduction(NamedTuple):
    """Rows that keep some of the narrow band's bins as they are, and then have a basis for signals in the others."""

    kept: Bool[np.ndarray, " narrow"]
    basis: Complex[np.ndarray, "narrow vectors"]
    """Orthonormal, and zero on the bins that are kept."""

    @classmethod
    def of(cls, kept: np.ndarray, spans: Sequence[np.ndarray]) -> "Reduction":
        """One that holds the `kept` bins, and each of some orthonormal bases."""
        if len(spans) == 1 and not kept.any():
            return cls(kept, spans[0])
        # More bins fill the number up, so that most catalogues of a band share one compiled sampler.
        kept = kept | (np.cumsum(~kept) <= -kept.sum() % _KEPT_STEP)
        rest = np.linalg.qr(np.hstack([np.zeros((len(kept), 0)), *spans])[~kept])[0]
        basis = np.zeros((len(kept), rest.shape[1]), complex)
        basis[~kept] = rest
        return cls(kept, basis)

    def placed(self, span: np.ndarray) -> np.ndarray | None:
        """One of those bases in the first rows, or None if they are its coordinates."""
        return None if span is self.basis else np.concatenate([span[self.kept], self.basis.conj().T @ span])

    def row(self, index: int) -> int:
        """That of a bin which is kept."""
        return int(self.kept[:index].sum())


def compress(point: Linearised, reduction: Reduction | None = None) -> CompressedResidual:
    """The rows of a `reduction`, then a few for each subband."""
    columns, subbands = _columns(point.slopes, point.streams), np.asarray(point.band.subbands)
    first, rest = columns[:0], np.ones(len(columns), bool)
    if reduction is not None:
        kept, basis = reduction
        first, rest[: len(kept)] = (
            np.concatenate([columns[: len(kept)][kept], basis.conj().T @ columns[: len(kept)]]),
            ~kept,
        )
        columns[: len(kept)] -= basis @ first[kept.sum() :]
    return _residual(*_reduce(first, columns[rest], subbands[rest], len(point.band.counts)))


def compress_wide(point: Linearised) -> tuple[CompressedResidual, Nuisance | None]:
    """A row for each bin of the narrow band and a few for each other subband, and the linear terms in those rows."""
    band, count = point.band, point.slopes.shape[-1]
    changes = point.slopes
    if band.nuisance is not None:
        changes = np.concatenate([changes, np.moveaxis(np.asarray(band.nuisance.columns), 0, -1)], -1)
    columns, subbands = _columns(changes, point.streams), np.asarray(band.subbands)
    both = _residual(
        *_reduce(columns[: band.narrow], columns[band.narrow :], subbands[band.narrow :], len(band.counts))
    )
    if band.nuisance is None:
        return both, None
    slopes, terms = np.split(np.asarray(both.slopes), [count], -1)
    slopes, terms = jax.device_put((slopes, np.moveaxis(terms, -1, 0)))
    return replace(both, slopes=slopes), replace(band.nuisance, columns=terms)


def every_bin(point: Linearised) -> CompressedResidual:
    """A row for each bin, as a noise model that varies from bin to bin needs."""
    remainder = np.zeros((len(point.band.counts), 3, 3), complex)
    return CompressedResidual(*jax.device_put((point.streams, point.slopes, point.band.subbands, remainder)))


def _columns(changes: np.ndarray, streams: np.ndarray) -> np.ndarray:
    return np.concatenate([changes.reshape(len(streams), -1), streams], 1)


def _reduce(first: np.ndarray, columns: np.ndarray, subbands: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """`first`, as rows of subband 0, and the rows of each subband's `columns`; then their subbands, and what they leave out."""
    kept = columns.shape[1] - 3
    parts, owners, remainder = [first], [np.zeros(len(first), int)], np.zeros((count, 3, 3), complex)
    for subband in np.unique(subbands):
        triangle = np.asarray(np.linalg.qr(columns[subbands == subband], mode="r"))
        parts.append(triangle[:kept])
        owners.append(np.full(len(parts[-1]), subband))
        remainder[subband] = triangle[kept:, kept:].T @ triangle[kept:, kept:].conj()
    return np.concatenate(parts), np.concatenate(owners), remainder


def _residual(rows: np.ndarray, subbands: np.ndarray, remainder: np.ndarray) -> CompressedResidual:
    return CompressedResidual(
        *jax.device_put((rows[:, -3:], rows[:, :-3].reshape(len(rows), 3, -1), subbands, remainder))
    )
