"""A P–P test of `prepare_binary` and `sample` over a week to two years, SNR 8 to 1,000, 1 to 15 mHz and the whole sky.

The rules were fixed before the study ran. Seeds count from 0 until 200 binaries are ranked. One that the search misses is
left out if its optimal SNR is under 12, since that choice rests on the data alone, and is a failure otherwise. A fit that
does not converge is sampled once more with four times the draws, and then is a failure too.
"""

from collections.abc import Callable

import numpy as np
from matplotlib.figure import Figure

import pci_jax
from pci_jax.simulation.calibration import assess
from pci_jax.sources.sky import direction
from studies import calibration, injections
from studies.runner import Row, collect, options, print_table, save_figure

FAINT = 12.0
DAY = 86_400.0
GROUPS: dict[str, Callable[[Row], bool]] = {
    "All": lambda row: True,
    "Under 30 days": lambda row: row["duration"] < 30 * DAY,
    "30 to 120 days": lambda row: 30 * DAY <= row["duration"] < 120 * DAY,
    "Over 120 days": lambda row: row["duration"] >= 120 * DAY,
    "SNR under 30": lambda row: row["snr"] < 30,
    "SNR over 300": lambda row: row["snr"] > 300,
    "Sky unresolved": lambda row: any("unresolved" in warning for warning in row["summary"].get("warnings", ())),
}


def prepare(record: pci_jax.Measurement) -> pci_jax.Problem:
    return pci_jax.prepare_binary(record, injections.band_of(len(record.links) * record.dt, record.dt))


def describe(fit: pci_jax.Fit, truth: Row) -> Row:
    """The record's length, the optimal SNR, and the share of the draws within 0.3 rad of the truth."""
    record, binary = fit.problem.measurement, pci_jax.Binary(*(truth[name] for name in pci_jax.Binary._fields))
    duration = len(record.links) * record.dt
    row = {"duration": duration, "snr": injections.optimal_snrs([binary], truth["delays"], record.orbits, duration)[0]}
    if "f0" in fit.draws:
        cosines = direction(fit.draws["ecliptic_latitude"], fit.draws["ecliptic_longitude"]) @ direction(*binary[2:4])
        row["near"] = np.mean(cosines > np.cos(0.3))
    return row


STUDY = calibration.Study(200, injections.any_binary, prepare, (), describe=describe)


def ranked(row: Row) -> bool:
    return row["summary"].get("verdict", {}).get("source_found", True) or row["snr"] > FAINT


def main() -> None:
    arguments, rows = options(__doc__, STUDY.count), []
    while missing := arguments.count - sum(map(ranked, rows)):
        rows = collect(arguments.out / "binaries", lambda seed: calibration.run(STUDY, seed), len(rows) + missing)
    print(f"Not found, and left out: SNR {sorted(round(row['snr'], 1) for row in rows if not ranked(row))}")
    rows, lines = list(filter(ranked, rows)), []
    for name, belongs in GROUPS.items():
        if group := list(filter(belongs, rows)):
            trials = [calibration.trial_of(row) for row in group]
            result, spread = assess(trials), np.sqrt(np.nanmean([trial.errors**2 for trial in trials]))
            worst, again = min(result.p_values, key=result.p_values.get), sum("longer" in row for row in group)
            smallest = f"{result.p_values[worst]:.2g}, {worst}"
            lines.append([name, len(group), again, len(result.failures), result.combined_p, smallest, spread])
    print_table(["Binaries", "Count", "Sampled again", "Failures", "Combined p", "Smallest p", "rms error / σ"], lines)
    result, figure = assess(list(map(calibration.trial_of, rows))), Figure((5.5, 5), layout="constrained")
    for seed, reason in result.failures.items():
        print(f"Seed {seed}: {reason}")
    print(f"{sum(not row.get('near') for row in rows)} truths have no draw within 0.3 rad")
    calibration.draw_pp(figure.add_subplot(), "binaries", result)
    save_figure(figure, arguments.out / "validation-binaries.png")


if __name__ == "__main__":
    main()
