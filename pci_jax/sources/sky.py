"""Directions on the sky as unit vectors, in NumPy or in JAX."""

import math
from typing import Any

import numpy as np


def direction(latitude: Any, longitude: Any) -> Any:
    """Unit vectors, on a last axis."""
    xp = getattr(latitude, "__array_namespace__", lambda: np)()
    return xp.stack([xp.cos(latitude) * xp.cos(longitude), xp.cos(latitude) * xp.sin(longitude), xp.sin(latitude)], -1)


def sky_angles(directions: Any) -> tuple[Any, Any]:
    """The latitude, and the longitude from 0 to 2π, of vectors of any length."""
    xp, x, y, z = directions.__array_namespace__(), directions[..., 0], directions[..., 1], directions[..., 2]
    return xp.arctan2(z, xp.hypot(x, y)), xp.mod(xp.arctan2(y, x), 2 * math.pi)


def even_sky(count: int) -> np.ndarray:
    """(count, 3) directions that each have the same area to themselves: a Fibonacci lattice."""
    turns = np.arange(count)
    return np.asarray(direction(np.arcsin((2 * turns + 1) / count - 1), turns * math.pi * (3 - 5**0.5)))


def sky_frames(directions: np.ndarray) -> np.ndarray:
    """For each direction, the rows of an orthonormal frame: itself, east and north."""
    latitude, longitude = sky_angles(directions)
    east, north = direction(0 * latitude, longitude + math.pi / 2), direction(latitude + math.pi / 2, longitude)
    return np.stack([directions, east, north], -2)
