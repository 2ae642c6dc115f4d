"""The light travel times of a simulated constellation: constant, drifting, or along orbits."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike
from scipy.interpolate import CubicSpline, PPoly

from pci_jax.errors import InputError
from pci_jax.instrument.links import LINKS, NOMINAL_DELAY, SPEED_OF_LIGHT, YEAR
from pci_jax.instrument.measurement import Measurement
from pci_jax.instrument.orbits import Orbits
from pci_jax.simulation.clocks import ClockErrors, pseudoranges

_ARMS = {"12": 2.4915e9, "23": 2.5102e9, "31": 2.4983e9}
# A triangle of area A that turns once a year adds ±2ΩA/c² to a trip around it, a third of that on each link.
_SAGNAC = 2 * (2 * math.pi / YEAR) * (math.sqrt(3) / 4 * NOMINAL_DELAY**2) / 3

DEFAULT_DELAYS = np.array(
    [
        _ARMS[link] / SPEED_OF_LIGHT + _SAGNAC if link in _ARMS else _ARMS[link[::-1]] / SPEED_OF_LIGHT - _SAGNAC
        for link in LINKS
    ]
)
"""Delays of a rigid, rotating constellation with unequal arms, in seconds and in link order."""
DEFAULT_DELAYS.flags.writeable = False


class Drift(NamedTuple):
    """Delays that change at a steady rate, in link order."""

    delays: ArrayLike | tuple[float, ...]
    """Seconds, at the middle of the record: the time stamp t0 + duration / 2."""
    rates: ArrayLike | tuple[float, ...]
    """Seconds per second. LISA's reach 3e-8."""


Arms = ArrayLike | tuple[float, ...] | list[float] | Drift | Orbits


def six_numbers(values: object, name: str) -> np.ndarray:
    """One finite number for each link, or an error that names them."""
    array = np.asarray(values, float)
    if array.shape != (6,) or not np.isfinite(array).all():
        raise InputError(f"{name} is {values}, but six finite numbers are needed, in link order {', '.join(LINKS)}")
    return array


def orbit_spline(orbits: Orbits, table: ArrayLike, start: float, stop: float) -> CubicSpline:
    """A spline in time through a table sampled like `orbits`, which must cover `start` to `stop`."""
    values = np.asarray(table, float)
    times = float(orbits.t0) + float(orbits.dt) * np.arange(len(values))
    if start < times[0] or stop > times[-1]:
        raise InputError(
            f"the orbits cover {times[0]:.0f} to {times[-1]:.0f} s, but the record needs {start:.0f} to {stop:.0f} s; "
            "change t0 or the duration, or give longer orbits"
        )
    return CubicSpline(times, values)


def delay_curve(arms: Arms, start: float, stop: float) -> PPoly:
    """The six delays as a function of time, for a record that is taken from `start` to `stop`."""
    if isinstance(arms, Orbits):
        return orbit_spline(arms, arms.light_times, start, stop)
    delays, rates = arms if isinstance(arms, Drift) else (arms, np.zeros(6))
    delays, rates = six_numbers(delays, "delays"), six_numbers(rates, "rates")
    if not ((delays > 0) & (delays < 1e4)).all():
        raise InputError(f"delays is {delays}, but seconds between 0 and 1e4 are needed; divide metres by c")
    if (np.abs(rates) > 1e-3).any():
        raise InputError(f"rates is {rates}, but seconds per second, at most 1e-3, are needed; divide m/s by c")
    return PPoly(np.stack([rates, delays])[:, None], [(start + stop) / 2, stop])


def true_delays(delays: Arms, measurement: Measurement, clocks: ClockErrors | None = None) -> np.ndarray:
    """The six delays in seconds that a fit should report for a simulated record.

    Args:
        delays: As given to `simulate`.
        measurement: What `simulate` returned.
        clocks: As given to `simulate`.
    """
    start = measurement.t0 - measurement.time_lag
    stop = start + len(measurement.links) * measurement.dt
    curve, middle = delay_curve(delays, start, stop), (start + stop) / 2
    return curve(middle) if clocks is None else pseudoranges(np.array([middle]), curve, clocks.polynomial(middle))[0]
