"""A binary's periodic angles, on the branch that keeps a posterior in one piece.

The longitude and the phase repeat after 2π. A quarter turn of the polarisation equals half a turn of the phase.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np


def _nearest(angle: Any, centre: Any, period: float) -> Any:
    return angle - period * np.rint((angle - centre) / period)


def _circular_mean(angle: np.ndarray, period: float) -> float:
    return np.angle(np.exp(2j * np.pi * angle / period).mean()) % (2 * np.pi) * period / (2 * np.pi)


def contiguous_angles(values: Mapping[str, Any], like: Mapping[str, np.ndarray] | None = None) -> dict[str, Any]:
    """The same signals as `values`, with their angles nearest to the circular means of the draws `like` (or their own)."""
    if "polarisation" not in values or (like is not None and "polarisation" not in like):
        return dict(values)
    shifted = dict(values)
    for name, period in (("ecliptic_longitude", 2 * np.pi), ("polarisation", np.pi / 2), ("phase", 2 * np.pi)):
        if name == "phase":
            shifted[name] = values[name] + 2 * (shifted["polarisation"] - values["polarisation"])
        centre = _circular_mean(shifted[name], period) if like is None else like[name].mean()
        shifted[name] = _nearest(shifted[name], centre, period)
    return shifted
