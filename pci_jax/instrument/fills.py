"""Gaps that another tool has filled: with a constant, the last value, a line or a cubic.

Laser noise changes from each sample to the next by far more than rounding. A stretch in which it does not was made up.
"""

import numpy as np

REACH = 5
"""Samples on either side that `filled_samples` needs to judge one."""
_LASER = 1e-17
"""A link whose second differences are typically below this, in fractional frequency, shows no laser noise."""
_SMOOTH = 1e-6
"""Laser noise gives two successive differences under this share of the typical one in 1 of 1e12 samples."""


def roughness(links: np.ndarray) -> np.ndarray:
    """(6,): the median size of each link's second differences, or 0 where that is below laser noise."""
    steps = np.abs(np.diff(links, 2, axis=0))
    steps = steps[~np.isnan(steps).any(axis=1)]
    typical = np.median(steps, axis=0) if len(steps) else np.zeros(6)
    return np.where(typical > _LASER, typical, 0)


def filled_samples(links: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """(samples,) True where any link was filled in, given the `roughness` of their real samples."""
    filled = np.zeros(len(links), bool)
    if not typical.any():
        return filled
    # One marker on all six links, such as 0 or −9999, shows even a single sample.
    same = np.flatnonzero(links[:, 0] == links[:, 1])
    filled[same] = (links[same] == links[same, :1]).all(axis=1)
    steps = links
    for order in (2, 4):
        steps = np.diff(steps, 2, axis=0)
        smooth = np.abs(steps) < _SMOOTH * typical
        start = np.flatnonzero((smooth[1:] & smooth[:-1]).any(axis=1))
        filled[np.add.outer(start, np.arange(order + 2))] = True
    return filled
