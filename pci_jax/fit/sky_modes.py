"""The modes of a short signal on the sky, and their weights.

A constellation that stands still, with arms far shorter than the wavelength, cannot tell a direction from its mirror image
in its own plane, nor from those a quarter turn away about its normal. So each mode has an eighth of the sky to itself.
"""

from typing import Any

import numpy as np

from pci_jax.fit.convergence import convergence
from pci_jax.samplers.chains import Draws

_CHECKED = 0.01
"""The chains must agree on the weight of a mode that has this much."""


def sky_modes(frame: np.ndarray, best: np.ndarray, draws: Draws) -> tuple[np.ndarray, list[dict[str, Any]]]:
    """Each draw's mode, counted from the heaviest, and the modes as summary.json lists them.

    `frame` has the constellation's axes as rows, and `best` is the best fit's direction.
    """
    directions = direction(draws["ecliptic_latitude"], draws["ecliptic_longitude"])
    eighths = sky_eighths(frame, best, directions)
    order = np.argsort(-np.bincount(eighths.ravel(), minlength=8), kind="stable")
    labels = np.argsort(order)[eighths]
    return labels, [_mode(labels == k, directions, draws) for k in range(labels.max() + 1)]


def sky_eighths(frame: np.ndarray, best: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """In which eighth of the sky each direction lies: its quarter turns from `best`, plus 4 below the constellation."""
    (x, y, z), (best_x, best_y, _) = np.moveaxis(directions @ frame.T, -1, 0), frame @ best
    turns = np.rint(np.angle((x + 1j * y) * (best_x - 1j * best_y)) / (np.pi / 2)).astype(int) % 4
    return turns + 4 * (z < 0)


def weight_estimates(labels: np.ndarray) -> list[dict[str, float]]:
    """Whether the chains agree on how often they are in each mode that matters."""
    members = (labels == k for k in range(labels.max() + 1))
    return [convergence(1.0 * inside) for inside in members if _CHECKED < inside.mean() < 1 - _CHECKED]


def direction(latitude: Any, longitude: Any) -> np.ndarray:
    """Unit vectors, on a last axis."""
    return np.stack([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)], -1)


def _mode(inside: np.ndarray, directions: np.ndarray, draws: Draws) -> dict[str, Any]:
    weight, centre = float(inside.mean()), directions[inside].mean(0)
    centre /= np.linalg.norm(centre)
    effective = inside.size if inside.all() else min(convergence(1.0 * inside)["ess_bulk"], inside.size)
    return {
        "weight": weight,
        "weight_sd": float(np.sqrt(weight * (1 - weight) / effective)),
        "ecliptic_latitude": float(np.arcsin(centre[2])),
        "ecliptic_longitude": float(np.arctan2(centre[1], centre[0]) % (2 * np.pi)),
        "radius": float(np.quantile(np.arccos(np.minimum(directions[inside] @ centre, 1)), 0.9)),
    } | {name: float(np.median(draws[name][inside])) for name in ("time", "distance_mpc", "inclination")}
