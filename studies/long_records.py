"""Time, memory and errors of `pci-jax range` on 1, 10 and 100 days of flexing arms, real clocks and tilts.

    python -m studies.long_records

The records are sampled every 1.25 s, which is what 100 days at 4 Hz are decimated to. Each command is a process of its
own, with an empty cache. The longest record takes 2 GB on disk, and a quarter of an hour to write and fit.
"""

import json
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import h5py
import numpy as np

from pci_jax.instrument.links import LINKS, SPEED_OF_LIGHT
from studies.runner import Row, collect, options, print_table, process_cost
from tests import peers

DAYS = (1, 10, 100)


def flight_record(folder: Path, days: float, dt: float, seed: int) -> Path:
    """A file of our own simulator, with flexing arms, clocks and tilts."""
    orbits, record = folder / "orbits.h5", folder / "record.h5"
    peers.write_orbits(orbits, 86_400.0 * days)
    settings = "--duration", 86_400.0 * days, "--dt", dt, "--t0", peers.START, "--orbits", orbits, "--seed", seed
    effects = "--no-binary", "--flexing", "--clocks", "--tilts"
    process_cost("-m", "pci_jax", "simulate", "--out", record, *effects, *settings, cache=f"{folder}/a")
    return record


def run(folder: Path, index: int) -> Row:
    folder.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(dir=folder) as scratch:
        record, out = flight_record(Path(scratch), DAYS[index], 1.25, index), Path(scratch, "fit")
        cost = process_cost("-m", "pci_jax", "range", record, "--out", out, "--quiet", cache=f"{scratch}/b")
        with h5py.File(record) as file:
            truth = json.loads(file.attrs["truth"])
        return {"cost": cost, "truth": truth, "summary": json.loads((out / "summary.json").read_text("utf-8"))}


def main() -> None:
    arguments, lines = options(__doc__, len(DAYS)), []
    rows = collect(arguments.out / "long-records", partial(run, arguments.out), arguments.count)
    for days, row in zip(DAYS, rows, strict=False):
        summary, truth, (wall, cpu, peak) = row["summary"], row["truth"], row["cost"]
        pairs = [(summary["delays"], truth["delays_at_middle"]), (summary["ranging_biases"], truth["ranging_biases"])]
        pairs += [(summary["ttl"][kind], values) for kind, values in truth["ttl"].items()]
        worst = max(
            abs(found[link]["mean"] - true[link]) / found[link]["sd"] for found, true in pairs for link in LINKS
        )
        sd = np.max([summary["ranging_biases"][link]["sd"] for link in LINKS]) * SPEED_OF_LIGHT
        floor, top = summary["diagnostics"]["residual_to_floor"], summary["data"]["band"][1]
        lines.append(
            [days, summary["pieces"], wall, cpu, peak / 1e9, top, float(sd), worst, floor, len(summary["warnings"])]
        )
    print_table(["Days", "Pieces", "Wall s", "CPU s", "GB", "Top Hz", "σ m", "Worst", "Floor", "Warnings"], lines)


if __name__ == "__main__":
    main()
