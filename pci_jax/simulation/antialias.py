"""The Kaiser filter that precedes downsampling."""

import numpy as np
import scipy

PASSBAND = 0.8
"""Fraction of the output's Nyquist frequency below which the filter is flat and lets no alias in."""

# Aliased laser noise does not cancel, and it starts 160 dB above the secondary noise.
_ATTENUATION = 240.0


def kaiser_taps(oversampling: int) -> np.ndarray:
    """Taps of the symmetric low-pass filter for downsampling by this factor. Their number is odd."""
    if oversampling == 1:
        return np.ones(1)
    count, beta = scipy.signal.kaiserord(_ATTENUATION, 2 * (1 - PASSBAND) / oversampling)
    # Kaiser's formula for the length is a fit that falls short at this attenuation.
    half = int(np.ceil(0.53 * count / oversampling)) * oversampling
    return scipy.signal.firwin(2 * half + 1, 1 / oversampling, window=("kaiser", beta))


def downsample(series: np.ndarray, taps: np.ndarray, oversampling: int) -> np.ndarray:
    """Every `oversampling`-th output of the filter, from the first one for which `series` fills all the taps."""
    if oversampling == 1:
        return series
    return np.sum([np.correlate(series[k::oversampling], taps[k::oversampling]) for k in range(oversampling)], 0)
