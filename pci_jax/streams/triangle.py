"""Missing pseudoranges, from those of the other links.

Six pseudoranges hold three arms, two differences between the clocks, and the difference between the two ways around
the triangle. That loop is a nearly constant Sagnac delay, so five links give the sixth, the clocks' random walk
included. An arm that has lost both its links can only be continued from its own past, or from what is usual for LISA.
"""

import math

import numpy as np
import scipy.linalg
import scipy.special
from numpy.polynomial import legendre

from pci_jax.instrument.course import highest_order
from pci_jax.instrument.links import EMITTER, NOMINAL_DELAY, RECEIVER, REVERSE, YEAR

DIFFERENCES = np.eye(3)[list(RECEIVER)] - np.eye(3)[list(EMITTER)]
"""(6, 3): what the clocks' offsets add to the pseudoranges. Its transpose over 6 is its pseudo-inverse."""
LOOP = np.repeat([1.0, -1.0], 3)
"""The signs with which the links add up to the difference between the two ways around."""
_SHAPES = np.column_stack([(np.eye(6) + np.eye(6)[list(REVERSE)])[:, :3], LOOP / 6])
"""(6, 4): what the three arms and the loop add to the pseudoranges."""
_SIZES, _SWINGS = np.array([0.1, 0.1, 0.1, 3e-5]), np.array([0.1, 0.1, 0.1, 1e-7])
"""Seconds: how far LISA's arms and its loop lie from their nominal values, and how far they move in a year."""
_TURNS = 3 / YEAR
"""Hz: the fastest of those motions that matters."""
_ANYTHING = 1e6
"""A made-up constellation may exceed these priors by so much."""
_MADE_UP = 1e-6
"""Seconds. A loop that moves further is that of a made-up constellation, or else the laser noise shows it too."""
_HARMLESS = 1e-9
"""Seconds. An error in a delay's course that leaves far less laser noise than the floor."""


def fill_pseudoranges(x: np.ndarray, ranges: np.ndarray, duration: float) -> tuple[np.ndarray, np.ndarray]:
    """The (points, 6) ranges at `x` from −1 to 1 with their NaN filled in, and the order of each link's doubt.

    A link's course may be wrong by a polynomial of that order. A point whose links do not reach all three spacecraft
    stays as it is.
    """
    patterns, which = np.unique(np.isfinite(ranges), axis=0, return_inverse=True)
    groups = [(known, which.ravel() == k) for k, known in enumerate(patterns) if _joins_all(known)]
    filled, orders = ranges.copy(), np.zeros(6, int)
    if all(known.all() for known, _ in groups):
        return filled, orders
    basis = legendre.legvander(x, min(highest_order(duration), (len(x) - 1) // 3))
    series, root, noise = _arms_and_loop(basis, ranges - NOMINAL_DELAY, groups, duration)
    for known, rows in groups:
        smooth = NOMINAL_DELAY + basis[rows] @ series @ _SHAPES.T
        through_clocks = DIFFERENCES @ np.linalg.pinv(DIFFERENCES[known])
        filled[rows] = np.where(known, ranges[rows], smooth + (ranges[rows] - smooth)[:, known] @ through_clocks.T)
        errors = np.linalg.norm((_SHAPES - through_clocks @ _SHAPES[known]) @ root, axis=2)
        doubtful = (errors > max(_HARMLESS, noise)) & ~known
        orders = np.maximum(orders, (doubtful * np.arange(len(series))[:, None]).max(axis=0))
    return filled, orders


def loop_bend(x: np.ndarray, ranges: np.ndarray, duration: float) -> tuple[int, float]:
    """The polynomial order up to which the loop of (points, 6) ranges bends more than LISA's can, or 0, and how far, s.

    Some link's bias then changes. The loop shows that a hundred times better than the laser noise, but not on which link.
    """
    order = min(highest_order(duration), len(x) // 16)
    if order < 2:
        return 0, 0.0
    axes, triangle = np.linalg.qr(legendre.legvander(x, order))
    loop, root = ranges @ LOOP, np.linalg.inv(triangle)
    series, noise = root @ (loop @ axes), np.std(loop - axes @ (loop @ axes))
    limits = _HARMLESS + 6 * np.hypot(noise * np.linalg.norm(root, axis=1), _usual_sizes(order + 1, duration)[:, 3])
    bent = 2 + np.flatnonzero(np.abs(series[2:]) > limits[2:])
    size = float(np.ptp(legendre.legval(x, series)))
    return (int(bent[-1]), size) if len(bent) and size < _MADE_UP else (0, 0.0)


def _usual_sizes(terms: int, duration: float) -> np.ndarray:
    """(terms, 4): the Legendre coefficients of LISA's arms and loop reach about so many seconds."""
    k = np.arange(1, terms)
    decay = np.exp(np.minimum(k * math.log(np.pi * _TURNS * duration) - scipy.special.gammaln(k + 1), 0))
    return np.vstack([_SIZES, np.outer(decay, _SWINGS)])


def _joins_all(known: np.ndarray) -> bool:
    return bool(np.count_nonzero(known[:3] | known[list(REVERSE[:3])]) >= 2)


def _arms_and_loop(
    basis: np.ndarray, ranges: np.ndarray, groups: list[tuple[np.ndarray, np.ndarray]], duration: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """Their (terms, 4) Legendre series, a (terms, 4, errors) root of its covariance, and the noise of a point, s."""
    designs, targets, scatter, count = [], [], 0.0, 0
    for known, rows in groups:
        clock_free = scipy.linalg.null_space(DIFFERENCES[known].T)
        data, (axes, triangle) = ranges[rows][:, known] @ clock_free, np.linalg.qr(basis[rows])
        designs.append(np.kron(triangle, clock_free.T @ _SHAPES[known]))
        targets.append((axes.T @ data).ravel())
        scatter, count = scatter + np.sum((data - axes @ (axes.T @ data)) ** 2), count + data.size - len(targets[-1])
    noise = max(math.sqrt(scatter / max(count, 1)), 0.1 * _HARMLESS)
    design, target = np.vstack(designs) / noise, np.concatenate(targets) / noise

    def fit(widths: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        axes, triangle = np.linalg.qr(np.vstack([design * widths.ravel(), np.eye(widths.size)]))
        root = widths.reshape(-1, 1) * np.linalg.inv(triangle)
        mean = root @ (target @ axes[: len(target)])
        return float(np.sum((design @ mean - target) ** 2)), mean.reshape(-1, 4), root.reshape(len(widths), 4, -1)

    widths = _usual_sizes(basis.shape[1], duration)
    usual, free = fit(widths), fit(np.minimum(_ANYTHING * widths, 1.0))
    _, series, root = usual if usual[0] < free[0] + scipy.special.chdtri(widths.size, 1e-6) else free
    return series, root, noise
