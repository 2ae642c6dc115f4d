"""Periodic angles, on the branch that keeps a posterior in one piece."""

from collections.abc import Mapping
from typing import Any

import numpy as np

_BINARY_PERIODS = {"ecliptic_longitude": 2 * np.pi, "polarisation": np.pi / 2, "phase": 2 * np.pi}


def nearest(angle: Any, centre: Any, period: float) -> Any:
    """The angle, moved by whole periods to within half a period of `centre`."""
    return angle - period * np.rint((angle - centre) / period)


def circular_mean(angle: Any, period: float) -> float:
    """From 0 to `period`."""
    return np.angle(np.exp(2j * np.pi * angle / period).mean()) % (2 * np.pi) * period / (2 * np.pi)


def contiguous_angles(values: Mapping[str, Any], like: Mapping[str, np.ndarray] | None = None) -> dict[str, Any]:
    """The same binaries as `values`, with their angles nearest to the circular means of the draws `like` (or their own).

    The longitude and the phase repeat after 2π. A quarter turn of the polarisation equals half a turn of the phase.
    """
    shifted = dict(values)
    if not all(name in values and (like is None or name in like) for name in _BINARY_PERIODS):
        return shifted
    for name, period in _BINARY_PERIODS.items():
        if name == "phase":
            shifted[name] = values[name] + 2 * (shifted["polarisation"] - values["polarisation"])
        centre = circular_mean(shifted[name], period) if like is None else like[name].mean()
        shifted[name] = nearest(shifted[name], centre, period)
    return shifted
