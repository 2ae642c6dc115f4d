"""Angular rates across the samples that lack them."""

import numpy as np

from pci_jax.streams.holes import present_runs

_MOST_SAMPLES, _LONGEST = 128, 300.0


def level_samples(dt: float) -> int:
    """So many samples average an angle's jitter, and end before its slow wander below 1 mHz shows."""
    return max(min(_MOST_SAMPLES, int(_LONGEST / dt)), 2)


def bridged(rates: np.ndarray, missing: np.ndarray, dt: float) -> np.ndarray:
    """One series of rates, filled in so that the angle rests at its mean level while they are `missing`.

    Zeros would hold the angle wherever its jitter had just taken it. That is a jump in the phase, and as loud as a glitch.
    """
    rates, length = np.where(missing, 0, rates), level_samples(dt)
    for start, stop in present_runs(~missing):
        if start > 0:
            rates[start - 1] -= np.cumsum(rates[start : min(start + length, stop)]).mean()
        if stop < len(rates):
            angle = np.cumsum(rates[max(stop - length, start) : stop])
            rates[stop] -= angle[-1] - angle.mean()
    return rates
