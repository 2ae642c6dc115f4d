"""A parameter's estimate from its draws, and whether its chains agree."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from tempfile import TemporaryDirectory
from types import ModuleType

import numpy as np


def describe(values: np.ndarray) -> dict[str, float]:
    """An estimate in summary.json, from draws with the axes (chain, draw)."""
    # Delays differ in the tenth digit, so sums count from the first draw.
    offsets = values - values[0, 0]
    low, high = np.quantile(values, [0.025, 0.975])
    numbers = {"mean": values[0, 0] + offsets.mean(), "sd": offsets.std(ddof=1), "q2.5": low, "q97.5": high}
    return {name: float(value) for name, value in (numbers | convergence(offsets)).items()}


def convergence(values: np.ndarray) -> dict[str, float]:
    """R-hat and the bulk effective sample size."""
    arviz = import_arviz()
    # ArviZ takes a series whose range is under 1e-15 for a constant.
    values = (values - values.mean()) / (values.std() or 1)
    return {"rhat": float(arviz.rhat(values)), "ess_bulk": float(arviz.ess(values))}


@contextmanager
def _temporary_cache() -> Iterator[None]:
    before = os.environ.get("XDG_CACHE_HOME")
    with TemporaryDirectory() as os.environ["XDG_CACHE_HOME"]:
        try:
            yield
        finally:
            del os.environ["XDG_CACHE_HOME"]
            os.environ.update({} if before is None else {"XDG_CACHE_HOME": before})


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
