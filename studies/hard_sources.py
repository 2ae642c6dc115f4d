"""Whole fits of binaries at the poles, near the ecliptic, on the longitude's seam and at the band's edge."""

import math
import warnings
from functools import partial

import numpy as np

import pci_jax
from pci_jax.simulation.paper import PAPER_BAND
from studies import injections
from studies.runner import Row, collect, options, print_table

CASES = {
    "north-pole": {"ecliptic_latitude": math.pi / 2},
    "south-pole": {"ecliptic_latitude": -math.pi / 2},
    "ecliptic": {"ecliptic_latitude": 0.0},
    "mirror": {"ecliptic_latitude": 0.15},
    "seam": {"ecliptic_longitude": 0.0},
    "edge": {"f0": PAPER_BAND[0] + injections.ROOM / 2},
}
SNRS = (12, 100)


def run(case: str, snr: float, seed: int, sampler: pci_jax.Sampler = injections.SAMPLER) -> Row:
    """One fit, and whether its draws surround the truth in f0, fdot and sky position."""
    record, truth = injections.joint(300_000 + 1000 * list(CASES).index(case) + seed, snr, **CASES[case])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pci_jax.FitWarning)
        fit = pci_jax.sample(pci_jax.prepare_binary(record, PAPER_BAND), seed=seed, sampler=sampler)
    if "f0" not in fit.draws:
        return {"summary": fit.summary, "level": 1.0}
    draws, true = (
        np.asarray(fit.problem.posterior.coordinates.locate(values)).reshape(-1, 4) for values in (fit.draws, truth)
    )
    points = np.vstack([true, draws]) - draws.mean(axis=0)
    distances = np.linalg.norm(np.linalg.solve(np.linalg.cholesky(np.cov(draws.T)), points.T), axis=0)
    return {"summary": fit.summary, "truth": truth, "level": np.mean(distances[1:] < distances[0])}


def main() -> None:
    arguments = options(__doc__, 2, CASES)
    lines = []
    for case in arguments.only:
        for snr in SNRS:
            rows = collect(arguments.out / f"{case}-{snr}", partial(run, case, snr), arguments.count)
            summaries = [row["summary"] for row in rows]
            lines.append(
                [
                    case,
                    snr,
                    sum(row["level"] < 0.999 for row in rows),
                    sum(summary["verdict"]["converged"] for summary in summaries),
                    sum(bool(summary["warnings"]) for summary in summaries),
                    max(summary["diagnostics"]["compression_error"] for summary in summaries),
                ]
            )
    print_table(
        ["Source", "SNR", f"Truth inside, of {arguments.count}", "Converged", "Warned", "Compression error"], lines
    )


if __name__ == "__main__":
    main()
