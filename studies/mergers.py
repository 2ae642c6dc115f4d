"""Whole fits of mergers from LALSuite and lisagwresponse: light and heavy, weak and loud, with a gap or a glitch.

Each record is ten days at 0.25 Hz with flexing arms. The seed draws the noise, the time, the sky and the orientation.
"""

import tempfile
import time
import warnings
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

import pci_jax
from pci_jax.blocks.sky_modes import sky_eighths
from pci_jax.instrument.links import LINKS, SPEED_OF_LIGHT
from pci_jax.sources.mergers.merger import SKY
from pci_jax.sources.sky import direction
from studies.runner import Row, collect, options, print_table
from studies.transients import glitch_links, kick
from tests.peers import START, write_orbits
from tests.sources.mergers.injections import USUAL, peer_links

DURATION, DT = 864_000.0, 4.0
CASES: dict[str, dict[str, float]] = {
    "usual": {},
    "light": {"mass_1": 7e4, "mass_2": 3.5e4, "distance_mpc": 2e4},
    "heavy": {"mass_1": 7.5e6, "mass_2": 2e6},
    "equal": {"mass_1": 5e5, "mass_2": 5e5},
    "weak": {"distance_mpc": 2e6},
    "gap": {"gap": 3600.0},
    "glitch": {"kick": 1e-10},
    "glitch alone": {"kick": 1e-12, "distance_mpc": 1e12},
}
"""What differs from the usual merger. A gap lasts five minutes, and a kick, in m/s, comes ten minutes before the merger."""
CHECKED = ("chirp_mass", "mass_1", "mass_2", "spin_1", "spin_2", "time")


@cache
def keplerian_orbits(duration: float) -> pci_jax.Orbits:
    """From lisaorbits."""
    with tempfile.TemporaryDirectory() as folder:
        write_orbits(Path(folder, "orbits.h5"), duration)
        return pci_jax.read_orbits(Path(folder, "orbits.h5"))


def merger_record(
    seed: int, duration: float = DURATION, dt: float = DT, **changes: float
) -> tuple[pci_jax.Measurement, Row]:
    """A record with its orbits, and its true values."""
    rng, orbits = np.random.default_rng(seed), keplerian_orbits(duration)
    truth = USUAL | dict(
        zip(("ecliptic_longitude", "polarisation", "phase"), rng.uniform(0, 2 * np.pi, 3), strict=True)
    )
    truth |= {"ecliptic_latitude": np.arcsin(rng.uniform(-1, 1)), "inclination": np.arccos(rng.uniform(-1, 1))}
    truth |= {"time": START + duration * rng.uniform(0.3, 0.95)} | changes
    truth["chirp_mass"] = (truth["mass_1"] * truth["mass_2"]) ** 0.6 / (truth["mass_1"] + truth["mass_2"]) ** 0.2
    record = pci_jax.simulate(duration, dt, seed=seed, delays=orbits, t0=START)
    times, delays = START + dt * np.arange(len(record.links)), pci_jax.true_delays(orbits, record)
    links = record.links + peer_links(orbits, truth, times)
    if "kick" in truth:
        shape = partial(kick, truth["time"] - 600, 20.0)
        links += truth["kick"] / SPEED_OF_LIGHT * glitch_links("test mass", 1, shape, times, delays)
    if "gap" in truth:
        links[np.abs(times - truth["time"] + truth["gap"]) < 150] = np.nan
    return replace(record, links=links), truth | dict(zip(LINKS, delays, strict=True))


def true_sky_mode(fit: pci_jax.Fit, truth: Row) -> int | None:
    """The index of the mode whose eighth of the sky holds the truth, if that has any draw."""
    reference = fit.problem.parts[0].peak.reference
    best = direction(*(reference.values[name] for name in SKY))
    eighth = partial(sky_eighths, np.asarray(reference.coordinates.frame), best)
    inside = eighth(direction(*(fit.draws[name] for name in SKY))) == eighth(direction(*(truth[name] for name in SKY)))
    return int(fit.draws["sky_mode"][inside][0]) if inside.any() else None


def judged(fit: pci_jax.Fit, truth: Row) -> Row:
    """How a fit compares with the truth. `sky` is the angle to the nearest draw, in the 90% radii of that draw's mode."""
    summary = fit.summary
    estimates = summary["delays"] | {name: summary["merger"][name] for name in CHECKED if "merger" in summary}
    row: dict[str, Any] = summary["diagnostics"] | summary["verdict"] | {"snr": summary["search"]["snr"]}
    row |= {"errors": {name: (each["mean"] - truth[name]) / each["sd"] for name, each in estimates.items()}}
    row |= {"glitches": len(summary["glitches"]), "warnings": summary["warnings"]}
    if "merger" in summary:
        cosines = direction(*(fit.draws[name] for name in SKY)) @ direction(*(truth[name] for name in SKY))
        mode = summary["sky_modes"][fit.draws["sky_mode"].flat[cosines.argmax()]]
        row |= {"sky": np.arccos(cosines.max()) / max(mode["radius"], 1e-9), "true_weight": mode["weight"]}
        row |= {"weights": [mode["weight"] for mode in summary["sky_modes"]]}
    return row


def run(case: str, seed: int) -> Row:
    record, truth = merger_record(seed, **CASES[case])
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pci_jax.FitWarning)
        fit = pci_jax.sample(pci_jax.prepare_merger(record))
    return judged(fit, truth) | {"cpu_seconds": time.process_time() - start}


def main() -> None:
    arguments = options(__doc__, 1, CASES)
    header = [
        "Case",
        "SNR",
        "Largest error, σ",
        "R-hat",
        "Modes over 1%",
        "True mode's weight",
        "Likelihood's error, nat",
    ]
    table = [
        [
            case,
            row["snr"] if row["source_found"] else "none found",
            max(map(abs, row["errors"].values())),
            f"{row['max_rhat']:.3f}",
            sum(weight > 0.01 for weight in row.get("weights", ())),
            row.get("true_weight", ""),
            row["compression_error"],
        ]
        for case in arguments.only
        for row in collect(arguments.out / "mergers" / case, partial(run, case), arguments.count)
    ]
    print_table(header, table)


if __name__ == "__main__":
    main()
