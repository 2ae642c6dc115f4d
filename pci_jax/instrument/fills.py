"""Gaps that another tool has filled: with a constant, the last value, a line or a cubic.

Laser noise changes from each sample to the next by far more than rounding. A stretch in which it does not was made up.
"""

import numpy as np

REACH = 5
"""Samples on either side that `filled_values` needs to judge one."""
_LASER = 1e-17
"""A link whose second differences are typically below this, in fractional frequency, shows no laser noise."""
_SMOOTH = 1e-6
"""Laser noise gives two successive differences under this share of the typical one in 1 of 1e12 samples."""


def roughness(series: np.ndarray) -> np.ndarray:
    """The median size of each column's second differences, or 0 where that is below laser noise."""
    typical = median_size(np.diff(series, 2, axis=0))
    return np.where(typical > _LASER, typical, 0)


def median_size(series: np.ndarray) -> np.ndarray:
    """The median of each column's absolute values that are not NaN, or 0 if it has none."""
    known = (np.abs(column[~np.isnan(column)]) for column in series.T)
    return np.array([np.median(column) if len(column) else 0.0 for column in known])


def filled_values(series: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """Like the (samples, columns) `series`: True where one was filled in, given the `roughness` of their real samples."""
    filled = np.zeros_like(series, bool)
    for column in np.flatnonzero(typical):
        steps, own = np.ascontiguousarray(series[:, column]), filled[:, column]
        own[steps == 0] = True
        for order in (2, 4):
            steps = np.diff(steps, 2)
            smooth = np.abs(steps) < _SMOOTH * typical[column]
            own[np.add.outer(np.flatnonzero(smooth[1:] & smooth[:-1]), np.arange(order + 2))] = True
    if np.count_nonzero(typical) > 1:
        # One marker on all series, such as −9999, shows even a single sample.
        rough, present = series[:, typical > 0], ~np.isnan(series[:, typical > 0])
        marked = (np.fmin.reduce(rough, axis=1) == np.fmax.reduce(rough, axis=1)) & (present.sum(axis=1) > 1)
        # A locked laser's beatnote cannot show a fill, so it goes when all the others do.
        judged = filled[:, typical > 0]
        filled[marked | (judged.any(axis=1) & (judged | ~present).all(axis=1))] = True
    return filled


def filled_samples(links: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """(samples,) True where any link has `filled_values`."""
    return np.asarray(filled_values(links, typical).any(axis=1))
