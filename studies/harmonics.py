"""`Mergers` on IMRPhenomXHM from LALSuite and lisagwresponse: a P–P test, the corners of its range, and early warning.

The P–P test's rules were fixed before it ran. Seeds count from 1,000, since lower ones serve to tune. A fit that does not
converge is sampled once more with four times the draws, and then is a failure, as is one that is refused or does not list
exactly one merger. A failure has the rank 0 in every parameter. The test passes if the combined p is over 0.01.
"""

import time
import warnings
from dataclasses import replace
from functools import partial

import numpy as np

import pci_jax
from pci_jax.blocks.sky_modes import sky_eighths
from pci_jax.sources.mergers.merger import SKY
from pci_jax.sources.sky import direction
from studies import calibration, merger_prior
from studies.injections import Injection
from studies.mergers import CHECKED, merger_record
from studies.runner import Row, collect, options, print_table
from tests.peers import START

DAY = 86_400.0
RANKED = ("chirp_mass", "mass_ratio", "spin_1", "spin_2", "distance_mpc", "inclination", "time", "ecliptic_latitude")
SAMPLER = pci_jax.Sampler(chains=2, warmup=20, draws=580, progress=False)
CORNERS: dict[str, dict[str, float]] = {
    "light": {"mass_1": 7.5e4, "mass_2": 3e4, "distance_mpc": 2e4, "dt": 4.0},
    "heavy": {"mass_1": 2.4e7, "mass_2": 6e6, "distance_mpc": 2e4},
    "lopsided": {"mass_1": 1.5e6, "mass_2": 5e4, "distance_mpc": 2e4},
    "weak": {"distance_mpc": 2.5e6},
    "loud": {"distance_mpc": 8e3},
}
"""What differs from the usual merger, in a record of a day."""
WAITS = {"three weeks": 21 * DAY, "two weeks": 14 * DAY, "a week": 7 * DAY, "a day": DAY, "an hour": 3600.0}
_WARNING_RECORD = 45 * DAY
_FIRST_SEED = 1000


def errors(entry: Row, truth: Row) -> dict[str, float]:
    """Of one of a summary's `mergers`, in σ."""
    return {name: (entry[name]["mean"] - truth[name]) / entry[name]["sd"] for name in (*CHECKED, "distance_mpc")}


def sky(fit: pci_jax.Fit, truth: Row) -> Row:
    """The weights of the sky's modes, and that of the one which holds the truth."""
    (part,) = fit.problem.stepped.values()
    eighth = partial(
        sky_eighths, np.asarray(part.reference.target.frame), direction(*(part.reference.values[name] for name in SKY))
    )
    drawn, true = (
        direction(*(fit.draws[f"merger_{name}"] for name in SKY)),
        direction(*(np.ravel(truth[name]) for name in SKY)),
    )
    weights = [mode["weight"] for mode in fit.summary["mergers"][0]["sky_modes"]]
    return {"weights": weights, "true_weight": np.mean(eighth(drawn) == eighth(true))}


def _injection(seed: int) -> Injection:
    record, truth = merger_prior.injection(seed, harmonics=True)
    return record, {f"merger_{name}": np.array([truth[name]]) for name in RANKED}


def _one_merger(record: pci_jax.Measurement) -> pci_jax.Problem:
    problem = pci_jax.prepare_fit(record, [pci_jax.Mergers()])
    if len(problem.stepped) != 1:
        raise pci_jax.InputError(f"{len(problem.stepped)} mergers were found")
    return problem


def _ranked(number: int) -> Row:
    seed = _FIRST_SEED + number
    truth = merger_prior.drawn(seed, harmonics=True)
    return calibration.run(
        calibration.Study(0, _injection, _one_merger, (), SAMPLER, lambda fit, _: {"sky": sky(fit, truth)}), seed
    )


def _judged(
    record: pci_jax.Measurement, truth: Row, start: pci_jax.Fit | None = None
) -> tuple[pci_jax.Fit, list[object]]:
    began = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pci_jax.FitWarning)
        fit = pci_jax.sample(pci_jax.prepare_fit(record, [pci_jax.Mergers(start=start)]), sampler=SAMPLER)
    found, checks = fit.summary["mergers"], fit.summary["diagnostics"]
    if len(found) != 1:
        return fit, [f"{len(found)} found", *[""] * 6, time.perf_counter() - began]
    worst, entry = max(map(abs, errors(found[0], truth).values())), found[0]
    figures = [
        entry["snr"],
        worst,
        f"{checks['max_rhat']:.3f}",
        checks["compression_error"],
        entry["time"]["sd"],
        entry["sky_area"],
    ]
    return fit, [*figures, sky(fit, truth)["true_weight"], time.perf_counter() - began]


def _corner(name: str, seed: int) -> Row:
    return {"cells": _judged(*merger_record(seed, DAY, **{"dt": 10.0, "harmonics": True} | CORNERS[name]))[1]}


def _warning(seed: int) -> Row:
    """The usual merger at a redshift of about 1.5. The record grows, and each fit starts from the last."""
    merges = START + _WARNING_RECORD - 1800
    (record, truth), fit, rows = (
        merger_record(seed, _WARNING_RECORD, 20.0, harmonics=True, distance_mpc=1.1e4, time=merges),
        None,
        {},
    )
    for name, wait in WAITS.items():
        size = round((merges - wait - START) / record.dt)
        fit, rows[name] = _judged(
            replace(record, links=record.links[:size], pseudoranges=record.pseudoranges[:size]), truth, fit
        )
    return rows


def main() -> None:
    arguments = options(__doc__, None, ("calibration", "corners", "warning"))
    folder, count = arguments.out / "harmonics", arguments.count
    header = [
        "SNR",
        "Largest error, σ",
        "R-hat",
        "Likelihood's error, nat",
        "σ of the time, s",
        "90% area, deg²",
        "True mode's weight",
        "Seconds",
    ]
    if "corners" in arguments.only:
        rows = (
            [name, *row["cells"]]
            for name in CORNERS
            for row in collect(folder / name, partial(_corner, name), count or 1)
        )
        print_table(["Case", *header], rows)
    if "warning" in arguments.only:
        rows = (
            [name, *cells] for row in collect(folder / "warning", _warning, count or 1) for name, cells in row.items()
        )
        print_table(["Before the merger", *header], rows)
    if "calibration" in arguments.only:
        trials = collect(folder / "calibration", _ranked, count or 100)
        calibration.print_ranks(trials)
        print(f"{sum('longer' in row for row in trials)} were sampled again")
        calibration.print_sky_modes([row["sky"] for row in trials if "sky" in row])


if __name__ == "__main__":
    main()
