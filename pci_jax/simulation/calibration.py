"""Whether posteriors have the right centres and widths, from injections that are drawn from the prior."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.stats

from pci_jax.errors import FitWarning, InputError
from pci_jax.fit.result import Fit
from pci_jax.instrument.links import LINKS

Inject = Callable[[int], tuple[Any, Mapping[str, Any]]]
Fitter = Callable[[Any], Fit | Mapping[str, Any]]

_STAND_INS = 256
_NULL_STUDIES = 3999


class Calibration(NamedTuple):
    """The result of a calibration study. Parameters that are arrays appear entry by entry, as in `delays[12]`."""

    ranks: dict[str, np.ndarray]
    """For each seed, the share of the posterior below the truth: uniform if all is well. 0 where the fit failed."""
    p_values: dict[str, float]
    """Of the Anderson–Darling distance of each parameter's ranks from uniform. No p-value is below 1/4000."""
    combined_p: float
    """Of the sum of those distances, allowing for the parameters' correlations."""
    failures: dict[int, str]
    """Seeds whose fit failed, and why."""


class Trial(NamedTuple):
    """What a study keeps of one injection. The last axis of each array follows `names`."""

    seed: int
    names: tuple[str, ...]
    ranks: np.ndarray
    errors: np.ndarray
    """Posterior mean less truth, in posterior standard deviations."""
    stand_ins: np.ndarray
    """Ranks of some of the posterior's own draws. If the posterior is right, the truth's are like these."""
    failure: str = ""


def calibrate(inject: Inject, fit: Fitter, seeds: Iterable[int] = range(200)) -> Calibration:
    """Fit an injection for each seed, and test whether the truths lie in the posteriors as often as they should.

    A fit fails if it raises `InputError`, finds no source, leaves laser noise or does not converge. Failures count
    against the p-values.

    Args:
        inject: `inject(seed)` draws parameters from the fit's prior, and returns data and a dictionary of those to
            check.
        fit: `fit(data)` returns a `Fit`, or a dictionary of draws with axes (chain, draw, ...).
        seeds: One for each injection.
    """
    return assess([run_trial(inject, fit, seed) for seed in seeds])


def run_trial(inject: Inject, fit: Fitter, seed: int) -> Trial:
    """Make and fit one injection."""
    data, truth = inject(seed)
    truth = {name: np.asarray(value, float) for name, value in truth.items()}
    if not truth or not all(np.isfinite(value).all() for value in truth.values()):
        raise InputError(f"the truth for seed {seed} is {truth}, but a dictionary of finite parameters is needed")
    names = tuple(_label(name, index) for name, value in truth.items() for index in np.ndindex(value.shape))

    def failed(reason: str) -> Trial:
        return Trial(seed, names, np.zeros(len(names)), np.full(len(names), np.nan), np.empty((0, len(names))), reason)

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)
            result = fit(data)
    except InputError as error:
        return failed(f"refused: {error}")
    if isinstance(result, Fit) and not all(result.summary["verdict"].values()):
        return failed(" ".join(result.warnings))

    draws = {name: np.asarray(value) for name, value in (result.draws if isinstance(result, Fit) else result).items()}
    for name, value in truth.items():
        if name not in draws or draws[name].ndim < 2 or draws[name].shape[2:] != value.shape:
            raise InputError(
                f"the truth has {name} of shape {value.shape}, but the draws are "
                f"{ {key: part.shape for key, part in draws.items()} }; each needs the axes (chain, draw, ...)"
            )
    if isinstance(result, Fit):
        truth = result.on_branch(truth)
    offsets = np.hstack([(draws[name] - value).reshape(-1, np.size(value)) for name, value in truth.items()])
    if not (np.isfinite(offsets).all() and np.ptp(offsets, axis=0).all()):
        return failed("some draws are not finite, or never move")
    ranks = (np.sum(offsets < 0, axis=0) + 0.5) / (len(offsets) + 1)
    own = (scipy.stats.rankdata(offsets, axis=0) - 0.5) / len(offsets)
    stand_ins = own[np.linspace(0, len(own) - 1, min(_STAND_INS, len(own))).astype(int)]
    return Trial(seed, names, ranks, offsets.mean(axis=0) / offsets.std(axis=0), stand_ins)


def assess(trials: Sequence[Trial]) -> Calibration:
    """Compare the study with many in which each truth is replaced by a draw from its posterior."""
    if len({trial.names for trial in trials}) != 1 or len({trial.seed for trial in trials}) != len(trials):
        raise InputError(
            f"there are {len(trials)} injections, but at least one is needed, each with a seed of its own and all with "
            "the same parameters"
        )
    names, ranks = trials[0].names, np.array([trial.ranks for trial in trials])
    pools = [trial.stand_ins for trial in trials if not trial.failure] or [np.full((1, len(names)), 0.5)]
    rng = np.random.default_rng(0)
    # Failed fits have no posterior, so others lend theirs.
    lent = [pools[index % len(pools)] for index in range(len(trials))]
    null = _distance(np.stack([pool[rng.integers(len(pool), size=_NULL_STUDIES)] for pool in lent], axis=1))
    observed = _distance(ranks)

    def p_value(null: np.ndarray, observed: np.ndarray) -> float:
        return float((1 + np.sum(null >= observed)) / (1 + _NULL_STUDIES))

    return Calibration(
        dict(zip(names, ranks.T, strict=True)),
        {name: p_value(null[:, k], observed[k]) for k, name in enumerate(names)},
        p_value(null.sum(axis=1), observed.sum()),
        {trial.seed: trial.failure for trial in trials if trial.failure},
    )


def _distance(ranks: np.ndarray) -> np.ndarray:
    """Anderson–Darling's A² of (..., injections, parameters) ranks. It feels a wrong width sooner than KS does."""
    ordered = np.clip(np.sort(ranks, axis=-2), 1e-5, 1 - 1e-5)
    count = ranks.shape[-2]
    weights = 2 * np.arange(count)[:, None] + 1
    return -count - np.mean(weights * np.log(ordered) + weights[::-1] * np.log1p(-ordered), axis=-2)


def _label(name: str, index: tuple[int, ...]) -> str:
    if name == "delays" and len(index) == 1 and index[0] < len(LINKS):
        return f"delays[{LINKS[index[0]]}]"
    return f"{name}[{','.join(map(str, index))}]" if index else name
