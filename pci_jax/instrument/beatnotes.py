"""From the interferometers of six lasers to the three-laser model."""

import numpy as np

from pci_jax.instrument.links import ADJACENT, REVERSE


def reduce_beatnotes(
    science: np.ndarray, test_mass: np.ndarray, reference: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The parts a and b of the η variables, η = a + D(τ) b, from beatnotes with the six benches on the last axis.

    η is free of bench motion and of the lasers on benches 13, 32 and 21. The parts stay apart because b carries
    laser noise, so that its delay is part of the fit. A NaN reaches only the links that pass through its own bench.
    """
    motion = (reference - test_mass) / 2
    # On the second bench of each spacecraft: its own laser minus that of the first bench.
    # Both reference interferometers measure that, with opposite signs, so one will do if the other is dead.
    adjacent = reference[..., ADJACENT]
    second_laser = np.where(np.isnan(adjacent), -reference, (adjacent - reference) / 2)
    second_laser[..., :3] = 0
    return science + motion + second_laser, (motion - second_laser)[..., REVERSE]
