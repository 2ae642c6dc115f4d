"""Whether what a fit leaves is the white Gaussian noise that it assumed."""

from typing import NamedTuple

import numpy as np
import scipy.special

_PARTS = 8


class ResidualTests(NamedTuple):
    """p-values, uniform on (0, 1) if the model is right."""

    whiteness_p: float
    """Of equal power in eight parts of each subband: a slope or a bump in the spectrum fails it."""
    gaussianity_p: float
    """Of Mardia's kurtosis of the bins: lines and other outliers fail it."""


def residual_tests(streams: np.ndarray, subbands: np.ndarray, counts: np.ndarray) -> ResidualTests:
    """Test residual streams (bins, 3), of whose bins `counts` are independent in each of the `subbands`."""
    chi2 = freedom = excess = variance = 0.0
    for subband, count in enumerate(counts):
        rows = streams[(subbands == subband) & streams.any(axis=1)]
        size, share = len(rows), min(count / len(rows), 1.0)
        weighted = rows @ np.linalg.pinv(rows.T @ rows.conj() / size).T
        power = np.sum(rows.conj() * weighted, axis=1).real
        chi2 += share * sum(
            (part.sum() - 3 * len(part)) ** 2 / (3 * len(part)) for part in np.array_split(power, _PARTS)
        )
        freedom += _PARTS - 1
        # The power over its subband's size is Beta(3, size - 3), which gives the mean of its square.
        excess += np.sum(power**2 - 12 * count / (count + 1))
        # Gaps and tapers correlate the bins. The power feels the square of that, the kurtosis only its fourth power.
        in_time = np.sum(np.fft.fft(rows, axis=0).conj() * np.fft.fft(weighted, axis=0), axis=1)
        variance += 24 * size * np.sum(np.abs(np.fft.ifft(in_time) / (3 * size)) ** 4)
    return ResidualTests(
        float(scipy.special.chdtrc(freedom, chi2)), float(2 * scipy.special.ndtr(-abs(excess) / variance**0.5))
    )
