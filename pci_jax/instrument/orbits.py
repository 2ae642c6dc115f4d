"""Spacecraft orbits, and the geometry of the links along them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, ArrayLike, Float

from pci_jax.instrument.links import EMITTER, NOMINAL_ARM, RECEIVER, SPEED_OF_LIGHT
from pci_jax.linalg.precision import require_float64

ASTRONOMICAL_UNIT = 149_597_870_700.0
_SOLAR_GM = 1.32712440041279419e20
_ORBITAL_RATE = math.sqrt(_SOLAR_GM / ASTRONOMICAL_UNIT**3)


class Orbits(NamedTuple):
    """Orbits sampled evenly in time, at four or more points, in barycentric ecliptic axes. A pytree."""

    t0: float
    """Time of the first point, s."""
    dt: float
    """Time between points, s."""
    positions: Float[Array, "times 3 3"]
    """Metres, by time, spacecraft and axis."""
    light_times: Float[Array, "times 6"]
    """Seconds, by time of reception and link."""


class LinkGeometry(NamedTuple):
    """The path of each link's beam, with lengths in light seconds."""

    midpoints: Float[Array, "times 6 3"]
    directions: Float[Array, "times 6 3"]
    light_times: Float[Array, "times 6"]


def interpolate(orbits: Orbits, table: Any, times: ArrayLike, xp: Any = jnp) -> Any:
    """Cubic interpolation of a table sampled like `orbits`, along its first axis, in JAX or NumPy."""
    table = xp.asarray(table)
    steps = (xp.asarray(times) - orbits.t0) / orbits.dt
    first = xp.clip(xp.floor(steps).astype(int) - 1, 0, len(table) - 4)
    x = (steps - first).reshape(steps.shape + (1,) * (table.ndim - 1))
    weights = (-(x - 1) * (x - 2) * (x - 3) / 6, x * (x - 2) * (x - 3) / 2, -x * (x - 1) * (x - 3) / 2)
    last = table[first + 3]
    return last + sum(weight * (table[first + k] - last) for k, weight in enumerate(weights))


def link_geometry(orbits: Orbits, times: Any, xp: Any = jnp) -> LinkGeometry:
    """Geometry of the beams that arrive at `times`, in seconds on the orbits' clock. With `xp=np` nothing compiles."""
    times = xp.asarray(times)
    light_times = interpolate(orbits, orbits.light_times, times, xp)
    received = interpolate(orbits, orbits.positions, times, xp)[:, RECEIVER, :]
    emitted = interpolate(orbits, orbits.positions, times[:, None] - light_times, xp)[:, np.arange(6), EMITTER, :]
    beams = received - emitted
    directions = beams / xp.linalg.norm(beams, axis=-1, keepdims=True)
    geometry = (received + emitted) / (2 * SPEED_OF_LIGHT), directions, light_times
    return LinkGeometry(*(geometry if xp is jnp else jax.device_put(geometry)))


def proper_rate(orbits: Orbits, start: float, stop: float) -> float:
    """The spacecraft's mean rate of proper time against TCB from `start` to `stop`, less 1.

    A constellation at rest is made up, has no Sun, and keeps TCB.
    """
    positions = np.asarray(orbits.positions)
    if not np.ptp(positions, axis=0).any():
        return 0.0
    path = scipy.interpolate.CubicSpline(float(orbits.t0) + float(orbits.dt) * np.arange(len(positions)), positions)
    times = np.linspace(start, stop, 256)
    energy = (path(times, 1) ** 2).sum(axis=-1) / 2 + _SOLAR_GM / np.linalg.norm(path(times), axis=-1)
    return float(-energy.mean() / SPEED_OF_LIGHT**2)


def analytic_orbits(start: float, duration: float, phase: float = 0.0) -> Orbits:
    """A rigid, equal-arm triangle that cartwheels around the Sun, to first order in the eccentricity.

    Args:
        start: First time to cover, s.
        duration: Seconds to cover.
        phase: The constellation's ecliptic longitude at time 0, rad.
    """
    require_float64()
    step = 43_200.0
    times = start + step * np.arange(-2, math.ceil(duration / step) + 3)
    eccentricity = NOMINAL_ARM / (2 * math.sqrt(3) * ASTRONOMICAL_UNIT)
    corner = 2 * np.pi * np.arange(3) / 3

    def positions(times: np.ndarray) -> np.ndarray:
        longitude = _ORBITAL_RATE * times[..., None] + phase
        turn = np.exp(1j * (2 * longitude - corner)) - 3 * np.exp(1j * corner)
        plane = np.exp(1j * longitude) + eccentricity / 2 * turn
        height = -math.sqrt(3) * eccentricity * np.cos(longitude - corner)
        return ASTRONOMICAL_UNIT * np.stack([plane.real, plane.imag, height], -1)

    return Orbits(float(times[0]), step, *jax.device_put((positions(times), light_times_between(positions, times))))


def light_times_between(positions: Callable[[np.ndarray], np.ndarray], times: np.ndarray) -> np.ndarray:
    """(times, 6) seconds in flat space, by time of reception. `positions` adds the axes (spacecraft, 3) to its times."""
    received, light_times = positions(times)[:, RECEIVER, :], np.zeros((len(times), 6))
    for _ in range(4):
        beams = received - positions(times[:, None] - light_times)[:, np.arange(6), EMITTER, :]
        light_times = np.linalg.norm(beams, axis=-1) / SPEED_OF_LIGHT
    return light_times
