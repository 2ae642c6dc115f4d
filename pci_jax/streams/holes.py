"""Edge terms in the time domain: short runs of samples that the fit is free to fill.

Wherever a record is cut, at its ends and around each gap, the links stop obeying the periodic laser model for about
one delay. Freeing all six links there restores the model, whatever the lasers did.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Array, Float, Int

_WIDTHS = (1.1, 1.6, 2.2, 3.0)
"""In units of the narrowest hole that covers one edge."""
_APART = 3
"""The shortest run of samples between two holes, in those units. Closer holes share modes, and their fit stalls."""
_TAPER = 4.0
"""The prior falls by so many e-folds across a hole's margins. An inpainting that fades stays inside when delayed."""
SMALL_JUMP, FREE_JUMP = 1e-6, 0.3
"""Prior widths of a hole's jump, relative to that of its samples: for leakage from below the band, and for a trend."""


class Modes(NamedTuple):
    """Combinations of time-domain shapes on the six links, scaled so that the fit's curvature in each is 1."""

    shapes: Float[Array | np.ndarray, "shapes 6 modes"]
    stiffness: Float[Array | np.ndarray, " modes"]
    """The part of that curvature that comes from the prior and not from the data."""


class Holes(NamedTuple):
    """Holes of one width."""

    samples: Int[Array | np.ndarray, "holes width"]
    modes: Modes
    """Increments from one sample to the next."""


def present_runs(present: np.ndarray) -> np.ndarray:
    """Start and end of every run of samples that are there."""
    return np.flatnonzero(np.diff(np.concatenate([[False], present, [False]]))).reshape(-1, 2)


def missing_runs(present: np.ndarray) -> np.ndarray:
    """Start and end of every run of missing samples. The first is the seam where the DFT joins the record's ends.

    The seam starts at or before sample 0, and is empty if the first and last samples are both there.
    """
    changes = present_runs(present).ravel()
    return np.concatenate([[changes[-1] - len(present)], changes[:-1]]).reshape(-1, 2)


def place_holes(present: np.ndarray, delay: int, margin: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """The samples to keep, and the holes' sample numbers by width, for a delay and a margin in samples.

    A short gap lies inside one hole, and a long one has a hole at each end. To keep the holes apart, a short stretch
    of data is dropped, and a gap just too long for one hole is lengthened.
    """
    base = delay + 2 * margin
    widths, present = [round(factor * base) for factor in _WIDTHS], present.copy()
    while True:
        for start, stop in present_runs(present):
            if stop - start < _APART * base:
                present[start:stop] = False
        if not present.any():
            return present, []
        cramped = [start for start, stop in missing_runs(present) if widths[-1] - base < stop - start < _APART * base]
        if not cramped:
            break
        present[np.add.outer(cramped, np.arange(_APART * base)) % len(present)] = False
    starts: dict[int, list[int]] = {width: [] for width in widths}
    for start, stop in missing_runs(present):
        width = next((width for width in widths if stop - start + base <= width), None)
        if width is not None:
            starts[width].append(start - margin)
        else:
            starts[widths[0]] += [start - margin, stop + delay + margin - widths[0]]
    return present, [(np.add.outer(first, np.arange(width))) % len(present) for width, first in starts.items() if first]


def sample_bins(density: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some of the bins from 1 on, with the given share of them near each, and how many each stands for.

    This is the trapezoid rule in the running sum of the density, so it is very accurate if the density is smooth.
    """
    density = np.minimum(density, 1)
    position = np.cumsum(density) - density / 2
    index = np.unique(np.searchsorted(position + density / 2, np.arange(0.5, position[-1] + density[-1] / 2)))
    edges = np.concatenate([[0], (position[index[1:]] + position[index[:-1]]) / 2, [density.sum()]])
    return index + 1, np.diff(edges) / density[index]


def find_modes(spectra: np.ndarray, rows: np.ndarray, amplitude: float) -> Modes:
    """Modes of shapes with Fourier data `spectra` (bins, shapes), under a Gaussian prior of width `amplitude`.

    `rows` (bins, 3, 6) whitens link data.
    """
    count = spectra.shape[1]
    # Many shapes lie outside the band, and dropping them first makes the large factorisation much cheaper.
    seen = amplitude * spectra * np.linalg.norm(rows, axis=(1, 2))[:, None]
    _, strengths, inside = scipy.linalg.svd(np.vstack([seen.real, seen.imag]), full_matrices=False)
    inside = amplitude * inside[strengths >= min(0.01, strengths[0])].T
    design = ((spectra @ inside)[:, None, :, None] * rows[:, :, None, :]).reshape(-1, 6 * inside.shape[1])
    combinations, own = unit_modes(design)
    # Padding keeps the arrays' shapes, and so the compiled code, the same for similar data.
    padded = 6 * min(count, 64 * math.ceil(inside.shape[1] / 64))
    shapes, stiffness = np.zeros((count, 6, padded)), np.ones(padded)
    stiffness[: len(own)] = own
    shapes[:, :, : len(own)] = np.tensordot(inside, combinations.reshape(-1, 6, len(own)), 1)
    return Modes(shapes, stiffness)


def unit_modes(design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The combinations of a complex design's columns that have unit curvature under a unit prior, and their stiffness.

    The strengths span eight decades, so they come from an SVD, not from the normal equations.
    """
    # This recursive QR is several times faster on a tall matrix than NumPy's.
    tall = np.vstack([design.real, design.imag])
    triangle = np.triu(scipy.linalg.lapack.dgeqrt(min(32, *tall.shape), tall)[0][: tall.shape[1]])
    _, values, vectors = scipy.linalg.svd(triangle, full_matrices=False)
    return vectors.T / np.hypot(1, values), 1 / (1 + values**2)


def hole_increments(width: int, margin: int, jump: float) -> np.ndarray:
    """(samples, shapes): each sample of a hole alone, and a jump in its middle."""
    outside = np.maximum(np.abs(np.arange(width) - (width - 2) / 2) - (width / 2 - 1 - margin), 0) / margin
    increments = (np.eye(width) - np.eye(width, k=-1)) * np.exp(-_TAPER * outside**2)
    increments[:, -1] = jump * (np.arange(width) == width // 2)
    return increments


def hole_spectra(cycles: np.ndarray, first: int, width: int, margin: int, jump: float) -> np.ndarray:
    """(bins, shapes): the DFT of a hole's shapes, at frequencies in cycles per sample, if it starts at sample `first`."""
    phasors = np.exp(-2j * np.pi * np.outer(cycles, np.arange(width)))
    shift = np.exp(-2j * np.pi * (cycles * first % 1)) / -np.expm1(-2j * np.pi * cycles)
    return phasors @ hole_increments(width, margin, jump) * shift[:, None]


def hole_modes(
    cycles: np.ndarray, width: int, margin: int, jump: float, rows: np.ndarray, amplitude: float
) -> tuple[Modes, np.ndarray]:
    """Modes of a hole of `width` samples from sample 0 on, and their (bins, 3, modes) whitened spectra.

    The arguments are those of `hole_spectra` and `find_modes`.
    """
    spectra = hole_spectra(cycles, 0, width, margin, jump)
    modes = find_modes(spectra, rows, amplitude)
    streams = rows @ np.tensordot(spectra, modes.shapes, 1)
    return modes._replace(shapes=np.tensordot(hole_increments(width, margin, jump), modes.shapes, 1)), streams
