"""Removal of the megahertz offsets and Doppler trends of total beatnotes."""

from collections.abc import Iterator

import numpy as np
from numpy.polynomial.legendre import legvander

OFFSET = 1e-10
"""Fractional frequency above which a series has an offset. 30 kHz is far above laser noise, and far below any beatnote."""
_CHUNK = 2**14


def remove_trends(tables: list[np.ndarray], degree: int, warm_up: int) -> None:
    """Subtract from each column, in place, its least-squares polynomial over its own samples after the warm-up."""
    size, edges = len(tables[0]), np.cumsum([table.shape[1] for table in tables])

    def pieces() -> Iterator[tuple[slice, np.ndarray]]:
        for start in range(0, size, _CHUNK):
            samples = np.arange(start, min(start + _CHUNK, size))
            yield slice(start, start + _CHUNK), legvander((2 * samples - (size - 1)) / (size - 1), degree)

    # Sums over the megahertz offsets themselves would round away the digits of the trends.
    for table in tables:
        table -= np.nan_to_num(np.fmax.reduce(table[warm_up:], axis=0, initial=np.nan))
    grams, moments = np.zeros((edges[-1], degree + 1, degree + 1)), np.zeros((edges[-1], degree + 1))
    for rows, basis in pieces():
        values = np.hstack([table[rows] for table in tables])
        good = ~np.isnan(values) & (rows.start + np.arange(len(values)) >= warm_up)[:, None]
        moments += np.where(good, values, 0).T @ basis
        # Most columns share their gaps, and with them the costly product.
        shared: dict[bytes, np.ndarray] = {}
        for gram, own in zip(grams, good.T, strict=True):
            if (key := own.tobytes()) not in shared:
                shared[key] = (kept := basis[own]).T @ kept
            gram += shared[key]
    # Rounding in the solution only changes which polynomial is taken, and fits marginalise all of them.
    solutions = [np.linalg.lstsq(gram, moment)[0] for gram, moment in zip(grams, moments, strict=True)]
    coefficients = np.hsplit(np.stack(solutions, 1), edges[:-1])
    for rows, basis in pieces():
        for table, own in zip(tables, coefficients, strict=True):
            # The constant goes first and the large low orders last in the sum, so that small terms keep their digits.
            table[rows] -= own[0]
            table[rows] -= basis[:, :0:-1] @ own[:0:-1]
