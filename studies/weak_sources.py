"""P–P tests of the joint fit on binaries that the search finds at SNR 10 to 20, with and without a warning.

A choice by the true SNR would be a prior that the fit does not know. A choice by the search's SNR depends on the data
alone, and leaves the ranks of a right posterior uniform.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

import pci_jax
from pci_jax.simulation.calibration import assess, run_trial
from pci_jax.simulation.paper import PAPER_BAND
from studies import injections
from studies.calibration import trial_of
from studies.runner import Row, collect, options, print_table

FOUND_SNRS = (10, 20)
OPTIMAL_SNRS = (6, 24)
"""Noise moves an SNR by about 1, so no source outside this range is found inside the other."""
GROUPS: dict[str, Callable[[Row], bool]] = {
    "All": lambda summary: True,
    "No warning": lambda summary: not summary["warnings"],
    "A second mode": lambda summary: any("second mode" in warning for warning in summary["warnings"]),
    "Not converged": lambda summary: not summary["verdict"]["converged"],
}


def run(seed: int, sampler: pci_jax.Sampler = injections.SAMPLER) -> Row:
    """One record's trial and summary, or nothing if the search's SNR is out of range."""
    injection = injections.weak(400_000 + seed, OPTIMAL_SNRS)
    problem = pci_jax.prepare_binary(injection[0], PAPER_BAND)
    if not FOUND_SNRS[0] < problem.detection.snr < FOUND_SNRS[1]:
        return {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pci_jax.FitWarning)
        fit = pci_jax.sample(problem, seed=seed, sampler=sampler)
    # Without its verdict, a fit that did not converge is ranked like any other.
    unjudged = replace(fit, summary=fit.summary | {"verdict": {}})
    return {"trial": run_trial(lambda _: injection, lambda _: unjudged, seed), "summary": fit.summary}


def main() -> None:
    arguments = options(__doc__, 300)
    rows = [row for row in collect(arguments.out / "weak", run, arguments.count) if row]
    lines = []
    for name, belongs in GROUPS.items():
        if not (group := [row for row in rows if belongs(row["summary"])]):
            continue
        trials = [trial_of(row) for row in group]
        result = assess(trials)
        worst = min(result.p_values, key=result.p_values.get)
        lines.append(
            [
                name,
                len(group),
                sum(row["summary"]["diagnostics"]["divergences"] > 0 for row in group),
                result.combined_p,
                f"{result.p_values[worst]:.2g}, {worst}",
                np.sqrt(np.mean([trial.errors**2 for trial in trials])),
                sum(np.abs(trial.errors).max() > 5 for trial in trials),
            ]
        )
    print_table(["Fits", "Count", "Diverged", "Combined p", "Smallest p", "rms error / σ", "Off by over 5σ"], lines)


if __name__ == "__main__":
    main()
