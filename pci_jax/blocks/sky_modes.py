"""A source's modes on the sky, and their weights.

A binary's are the hills in the density of its draws. A merger's are known beforehand. A constellation that stands still,
with arms far shorter than the wavelength, cannot tell a direction from its mirror image in its own plane, nor from those
a quarter turn away about its normal. So each of a merger's modes has an eighth of the sky to itself.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy  # Its subpackages load on first use.
from scipy.spatial import KDTree

from pci_jax.samplers.chains import Draws
from pci_jax.samplers.convergence import convergence
from pci_jax.sources.sky import direction, even_sky, sky_angles

_CHECKED = 0.01
"""The chains must agree on the weight of a mode that has this much."""
_CELLS, _SMOOTHING, _SADDLE = 3000, 0.1, 0.3
"""A binary's draws are counted in so many cells, and smoothed over so many radians. Two hills are one mode unless the pass
between them is below this share of the lower one."""
_STRAY = 0.004
"""The draws of a lighter hill join the nearest mode."""
_HANDFUL, _NARROWER = 8, 0.7
"""The fewest draws that give a mode a shape, and its kernels' width over Scott's, which would blur a curved one."""
_UNRESOLVED = 0.3
"""Radians within which 90% of a resolved binary's draws lie."""


class SkyDensity(NamedTuple):
    """A smooth density of some draws: Gaussian kernels in each mode's own equal-area projection."""

    frames: list[np.ndarray]
    """Of each mode, with its centre as the last row."""
    kernels: list[Any]
    weights: np.ndarray

    @classmethod
    def of(cls, labels: np.ndarray, latitudes: np.ndarray, longitudes: np.ndarray) -> "SkyDensity":
        """`labels` gives each draw's mode. One with a handful of draws is left out."""
        directions, frames, kernels = direction(latitudes, longitudes), [], []
        for label in np.unique(labels):
            if len(np.unique(own := directions[labels == label], axis=0)) >= _HANDFUL:
                frames.append(np.linalg.qr(own.mean(0)[:, None], "complete")[0].T[::-1])
                frames[-1] *= np.sign(frames[-1][2] @ own.mean(0))
                local = own @ frames[-1].T
                plane = local[:, :2] * np.sqrt(2 / (1 + local[:, 2:]))
                kernels.append(scipy.stats.gaussian_kde(plane.T, _NARROWER * len(own) ** (-1 / 6)))
        counts = np.array([kernel.n for kernel in kernels])
        return cls(frames, kernels, counts / counts.sum())

    def area(self, share: float = 0.9) -> float:
        """Square degrees of the smallest region that holds a share of the draws."""
        if not self.kernels:
            return float("nan")
        each = [weight * kernel(kernel.dataset) for weight, kernel in zip(self.weights, self.kernels, strict=True)]
        densities = np.sort(np.concatenate(each))[::-1]
        return float(np.sum(1 / densities[: round(share * len(densities))]) / len(densities) * np.degrees(1) ** 2)

    def directions(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """About so many draws of it, as unit vectors."""
        parts = []
        for frame, kernel, weight in zip(*self, strict=True):
            plane = kernel.resample(round(weight * count), rng).T
            squares = np.minimum(np.sum(plane**2, 1, keepdims=True), 4)
            parts.append(np.hstack([plane * np.sqrt(1 - squares / 4), 1 - squares / 2]) @ frame)
        return np.concatenate(parts)


def sky_modes(frame: np.ndarray, best: np.ndarray, draws: Draws) -> tuple[np.ndarray, list[dict[str, Any]]]:
    """Each draw's mode, counted from the heaviest, and the modes as summary.json lists them.

    `frame` has the constellation's axes as rows, and `best` is the best fit's direction.
    """
    directions = direction(draws["ecliptic_latitude"], draws["ecliptic_longitude"])
    return _listed(sky_eighths(frame, best, directions), directions, draws, ("time", "distance_mpc", "inclination"))


def binary_sky(draws: Draws) -> tuple[np.ndarray, list[dict[str, Any]]]:
    """`sky_modes` for a binary."""
    directions = direction(draws["ecliptic_latitude"], draws["ecliptic_longitude"])
    labels = _hills(directions.reshape(-1, 3)).reshape(directions.shape[:2])
    return _listed(labels, directions, draws, ("f0", "fdot", "amplitude", "inclination"))


def unresolved(modes: list[dict[str, Any]]) -> str:
    """How a binary's sky falls short of one compact mode, or nothing."""
    heaviest = modes[0]
    if len(modes) == 1 and heaviest["radius"] < _UNRESOLVED:
        return ""
    subject = (
        f"it has {len(modes)} modes. The heaviest, of weight {heaviest['weight']:.2f}," if modes[1:] else "its one mode"
    )
    return (
        f"{subject} has 90% of its draws within {heaviest['radius']:.2f} rad. A mean may lie where no draw does: see "
        "sky_modes."
    )


def sky_eighths(frame: np.ndarray, best: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """In which eighth of the sky each direction lies: its quarter turns from `best`, plus 4 below the constellation."""
    (x, y, z), (best_x, best_y, _) = np.moveaxis(directions @ frame.T, -1, 0), frame @ best
    turns = np.rint(np.angle((x + 1j * y) * (best_x - 1j * best_y)) / (np.pi / 2)).astype(int) % 4
    return turns + 4 * (z < 0)


def weight_estimates(labels: np.ndarray) -> list[dict[str, float]]:
    """Whether the chains agree on how often they are in each mode that matters."""
    members = (labels == k for k in range(labels.max() + 1))
    return [convergence(1.0 * inside) for inside in members if _CHECKED < inside.mean() < 1 - _CHECKED]


@functools.cache
def _sky_cells() -> tuple[np.ndarray, KDTree, list[list[int]]]:
    tree = KDTree(cells := even_sky(_CELLS))
    return cells.astype(np.float32), tree, tree.query(cells, 7)[1].tolist()


def _hills(directions: np.ndarray) -> np.ndarray:
    """A number for each direction, the same for those on one hill. Cells join a hill from the densest down."""
    if np.linalg.norm(directions - directions.mean(0), axis=1).max() < 2 * _SMOOTHING:
        return np.zeros(len(directions), int)
    cells, tree, neighbours = _sky_cells()
    owners = tree.query(directions)[1]
    held, counts = np.unique(owners, return_counts=True)
    # Single precision is far finer than the counts, and much faster.
    nearness = cells @ cells[held].T
    density = np.exp(np.maximum((nearness - 1) / _SMOOTHING**2, -40)) @ counts.astype(np.float32)
    heights, tops = density.tolist(), dict[int, int]()

    def top(cell: int) -> int:
        """A hill has the number of its highest cell."""
        while tops[cell] != cell:
            cell = tops[cell]
        return cell

    for cell in np.argsort(-density)[: np.count_nonzero(density > 1e-3)].tolist():
        *others, tops[cell] = sorted(
            {top(own) for own in neighbours[cell] if own in tops}, key=heights.__getitem__
        ) or [cell]
        tops.update((other, tops[cell]) for other in others if heights[cell] > _SADDLE * heights[other])
    hills = np.array([top(cell) for cell in held.tolist()])
    heavy = np.bincount(hills, counts)[hills] >= min(_STRAY * len(directions), counts.max())
    return np.asarray(hills[heavy][nearness[:, heavy].argmax(1)][owners])


def _listed(
    groups: np.ndarray, directions: np.ndarray, draws: Draws, names: tuple[str, ...]
) -> tuple[np.ndarray, list[dict[str, Any]]]:
    """The groups numbered from the heaviest, and each one's entry, with the medians of the `names`."""
    labels = np.argsort(np.argsort(-np.bincount(groups.ravel()), kind="stable"))[groups]
    members = [labels == k for k in range(labels.max() + 1)]
    return labels, [
        _mode(inside, directions) | {name: float(np.median(draws[name][inside])) for name in names}
        for inside in members
    ]


def _mode(inside: np.ndarray, directions: np.ndarray) -> dict[str, Any]:
    weight, centre = float(inside.mean()), directions[inside].mean(0)
    centre /= np.linalg.norm(centre)
    effective = inside.size if inside.all() else min(convergence(1.0 * inside)["ess_bulk"], inside.size)
    return {
        "weight": weight,
        "weight_sd": float(np.sqrt(weight * (1 - weight) / effective)),
        "ecliptic_latitude": float(sky_angles(centre)[0]),
        "ecliptic_longitude": float(sky_angles(centre)[1]),
        "radius": float(np.quantile(np.arccos(np.minimum(directions[inside] @ centre, 1)), 0.9)),
    }
