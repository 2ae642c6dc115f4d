"""The streams that five or four links leave, from the whitened rows of all six. NumPy, with the bins last.

Whitened streams have unit noise in every direction. A missing link could have held anything, so the direction in
which it moves the streams is lost, and the directions orthogonal to that are white still.
"""

import numpy as np
from jaxtyping import Complex

from pci_jax.instrument.links import LinkSet

Rows = Complex[np.ndarray, "3 6 bins"]


def leading_rows(rows: Rows, links: LinkSet) -> Rows:
    """Whitened rows that use `links` alone: two for five links and one for four, above rows of zeros."""
    rows = rows.copy()
    for count, link in zip((3, 2), _others(links), strict=False):
        # A reflection turns the link's direction into the last stream. This one is smooth in frequency, as Ψ needs.
        normal = _unit(rows[:count, link])
        normal[-1] += 1
        rows[:count] -= normal[:, None] * np.einsum("sf,slf->lf", normal.conj(), rows[:count]) / normal[-1]
        rows[count - 1] = rows[:, link] = 0
    return rows


def lost_directions(rows: Rows, links: LinkSet) -> Complex[np.ndarray, "lost 3 bins"]:
    """Orthonormal directions in the streams of `rows` that `links` alone cannot give."""
    directions = np.zeros((0, 3, rows.shape[-1]), complex)
    for link in _others(links):
        if (column := rows[:, link]).any():
            # Twice, since at low frequencies the columns are nearly parallel.
            for _ in range(2):
                column = _unit(column - along(directions, column))
            directions = np.concatenate([directions, column[None]])
    return directions


def restricted_rows(rows: Rows, links: LinkSet) -> Rows:
    """The same streams, without their `lost_directions`."""
    directions, restricted = lost_directions(rows, links), np.zeros_like(rows)
    for link in links:
        restricted[:, link] = rows[:, link] - along(directions, rows[:, link])
    return restricted


def along(directions: np.ndarray, streams: Complex[np.ndarray, "3 bins"]) -> Complex[np.ndarray, "3 bins"]:
    """The part of streams that lies in some orthonormal directions."""
    return np.einsum("dsf,df->sf", directions, np.einsum("dsf,sf->df", directions.conj(), streams))


def _others(links: LinkSet) -> list[int]:
    return [link for link in range(6) if link not in links]


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=0), 1e-300)
