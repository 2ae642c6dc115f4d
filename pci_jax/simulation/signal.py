"""A binary's signal in the time domain, from the strain where each beam leaves and where it arrives."""

import math

import numpy as np
from scipy.interpolate import CubicSpline

from pci_jax.instrument.links import EMITTER, RECEIVER, SPEED_OF_LIGHT
from pci_jax.instrument.orbits import Orbits
from pci_jax.simulation.arms import orbit_spline
from pci_jax.sources.binary import Binary

_GEOMETRY_STEP = 7200.0
_CHUNK = 2**12


def _geometry(orbits: Orbits, latitude: float, longitude: float, times: np.ndarray) -> np.ndarray:
    """(times, 4, 6): the wave's lag behind the barycentre at emission and reception, and the + and × patterns."""
    positions = orbit_spline(orbits, orbits.positions, times[0], times[-1])
    light_times = orbit_spline(orbits, orbits.light_times, times[0], times[-1])(times)
    received = positions(times)[:, RECEIVER] / SPEED_OF_LIGHT
    emitted = positions(times[:, None] - light_times)[:, np.arange(6), EMITTER] / SPEED_OF_LIGHT
    beams = received - emitted
    beams /= np.linalg.norm(beams, axis=-1, keepdims=True)

    k = -np.array([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)])
    u = np.array([np.sin(longitude), -np.cos(longitude), 0.0])
    # (n·u + i n·v)² / 2(1 − n·k), in a form that stays finite for a beam along the wave.
    pattern = (1 + beams @ k) / 2 * np.exp(2j * np.arctan2(beams @ np.cross(k, u), beams @ u))
    return np.stack([light_times + emitted @ k, received @ k, pattern.real, pattern.imag], 1)


def link_signal(binary: Binary, orbits: Orbits, times: np.ndarray, epoch: float) -> np.ndarray:
    """(times, 6) fractional frequency shifts at increasing `times`. The binary's parameters hold at `epoch`."""
    f0, fdot, latitude, longitude, amplitude, inclination, polarisation, phase = np.asarray(binary, float)
    knots = np.linspace(times[0], times[-1], 4 + math.ceil((times[-1] - times[0]) / _GEOMETRY_STEP))
    geometry = CubicSpline(knots, _geometry(orbits, latitude, longitude, knots))
    plus, cross = -amplitude * (1 + np.cos(inclination) ** 2), -2 * amplitude * np.cos(inclination)
    cos, sin = np.cos(2 * polarisation), np.sin(2 * polarisation)

    signal = np.empty((len(times), 6))
    for start in range(0, len(times), _CHUNK):
        chunk = slice(start, start + _CHUNK)
        table = geometry(times[chunk])
        elapsed = (times[chunk] - epoch)[:, None, None] - table[:, :2]
        turns = (f0 + fdot / 2 * elapsed) * elapsed
        angle = 2 * np.pi * (turns - np.rint(turns)) - phase
        h_plus, h_cross = plus * np.cos(angle), cross * np.sin(angle)
        signal[chunk] = (cos * table[:, 2] + sin * table[:, 3]) * (h_plus[:, 0] - h_plus[:, 1])
        signal[chunk] += (cos * table[:, 3] - sin * table[:, 2]) * (h_cross[:, 0] - h_cross[:, 1])
    return signal
