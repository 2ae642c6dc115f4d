"""A parameter's estimate from its draws, and whether its chains agree."""

import math
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from tempfile import TemporaryDirectory
from types import ModuleType

import numpy as np
from numpyro.diagnostics import gelman_rubin
from scipy.special import ndtri


def describe(values: np.ndarray, present: np.ndarray | None = None) -> dict[str, float]:
    """An estimate in summary.json, from draws with the axes (chain, draw). Only those that are `present` give its moments."""
    # Delays differ in the tenth digit, so sums count from the first draw.
    offsets = values - values[0, 0]
    counted = offsets if present is None else offsets[present]
    low, high = np.quantile(values if present is None else values[present], [0.025, 0.975])
    numbers = {"mean": values[0, 0] + counted.mean(), "sd": counted.std(ddof=1), "q2.5": low, "q97.5": high}
    return {name: float(value) for name, value in (numbers | convergence(offsets)).items()}


def convergence(values: np.ndarray) -> dict[str, float]:
    """Rank-normalised split R-hat and the bulk effective sample size (Vehtari et al. 2021).

    They equal ArviZ's, whose import takes longer than the sampling of a short fit.
    """
    if not np.isfinite(values).all():
        return {"rhat": math.nan, "ess_bulk": math.nan}
    half = values.shape[1] // 2
    halves = np.concatenate([values[:, :half], values[:, -half:]])
    if not np.ptp(halves):
        return {"rhat": math.nan, "ess_bulk": float(halves.size)}
    bulk, tails = _normal_scores(halves), _normal_scores(np.abs(halves - np.median(halves)))
    return {"rhat": float(np.fmax(gelman_rubin(bulk), gelman_rubin(tails))), "ess_bulk": _effective_size(bulk)}


def _normal_scores(values: np.ndarray) -> np.ndarray:
    _, places, ties = np.unique(values, return_inverse=True, return_counts=True)
    ranks = np.cumsum(ties) - (ties - 1) / 2
    return np.asarray(ndtri((ranks - 3 / 8) / (values.size + 1 / 4)))[places]


def _effective_size(chains: np.ndarray) -> float:
    """By Geyer's monotone sequence, with the last even lag and the ceiling that NumPyro's estimate lacks."""
    length = chains.shape[1]
    power = np.abs(np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * length)) ** 2
    covariances = np.fft.irfft(power.mean(axis=0))[:length] / length
    within, pooled = covariances[0] * length / (length - 1), covariances[0] + chains.mean(axis=1).var(ddof=1)
    correlations = np.append(1, 1 - (within - covariances[1:]) / pooled)
    pairs = correlations[: (length - 1) // 2 * 2].reshape(-1, 2).sum(axis=1)
    last = int(np.argmax(np.append(pairs[:-1], 0) <= 0))
    rest = correlations[2 * last] if pairs[last] >= 0 else max(correlations[2 * last], 0)
    time = 2 * np.minimum.accumulate(pairs[:last]).sum() - 1 + rest
    return float(chains.size / max(time, 1 / math.log10(chains.size)))


@contextmanager
def _temporary_cache() -> Iterator[None]:
    # The cache's place follows HOME in ArviZ 0.23.0, and XDG_CACHE_HOME from then on.
    names = ("HOME", "XDG_CACHE_HOME")
    before = {name: os.environ[name] for name in names if name in os.environ}
    with TemporaryDirectory() as folder:
        os.environ.update(dict.fromkeys(names, folder))
        try:
            yield
        finally:
            for name in names:
                del os.environ[name]
            os.environ.update(before)


def import_arviz() -> ModuleType:
    """ArviZ, without its notices."""
    with warnings.catch_warnings():
        # ArviZ 0.23 announces its successor on import.
        warnings.simplefilter("ignore", FutureWarning)
        try:
            import arviz
        except OSError:
            # It also notes the day of that in the user's cache, which may not be writable.
            with _temporary_cache():
                import arviz
    return arviz
