"""Removal of the megahertz offsets and Doppler trends of total beatnotes."""

from collections.abc import Iterator

import numpy as np
from numpy.polynomial.legendre import legvander

_CHUNK = 2**14


def remove_trends(tables: list[np.ndarray], degree: int, warm_up: int) -> None:
    """Subtract from each column, in place, its least-squares polynomial over the samples outside gaps and warm-up."""
    size, edges = len(tables[0]), np.cumsum([table.shape[1] for table in tables])

    def pieces() -> Iterator[tuple[slice, np.ndarray]]:
        for start in range(0, size, _CHUNK):
            samples = np.arange(start, min(start + _CHUNK, size))
            yield slice(start, start + _CHUNK), legvander((2 * samples - (size - 1)) / (size - 1), degree)

    gram, moments = np.zeros((degree + 1, degree + 1)), np.zeros((degree + 1, edges[-1]))
    for rows, basis in pieces():
        values = np.hstack([table[rows] for table in tables])
        good = ~np.isnan(values).any(axis=1) & (rows.start + np.arange(len(values)) >= warm_up)
        basis = basis[good]
        gram += basis.T @ basis
        moments += basis.T @ values[good]
    # Rounding in the solution only changes which polynomial is taken, and fits marginalise all of them.
    coefficients = np.hsplit(np.linalg.lstsq(gram, moments)[0], edges[:-1])
    for rows, basis in pieces():
        for table, own in zip(tables, coefficients, strict=True):
            # The constant goes first and the large low orders last in the sum, so that small terms keep their digits.
            table[rows] -= own[0]
            table[rows] -= basis[:, :0:-1] @ own[:0:-1]
