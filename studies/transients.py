"""Glitches in the links, from formulas in time."""

from collections.abc import Callable

import numpy as np

from pci_jax.instrument.links import REVERSE

Shape = Callable[[np.ndarray], np.ndarray]


def glitch_links(kind: str, link: int, shape: Shape, times: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """A function of time in one readout, or in one test mass and so in both links of its arm."""
    links = np.zeros((len(times), 6))
    links[:, link] = shape(times)
    if kind == "test mass":
        links[:, REVERSE[link]] = shape(times - delays[REVERSE[link]])
    return links


def kick(time: float, width: float, times: np.ndarray) -> np.ndarray:
    """The velocity after an acceleration t exp(−t / width)."""
    x = np.maximum(times - time, 0) / width
    return 1 - (1 + x) * np.exp(-x)


def phase_jump(time: float, width: float, times: np.ndarray) -> np.ndarray:
    """The frequency during a jump in phase."""
    return np.exp(-(((times - time) / width) ** 2) / 2)
