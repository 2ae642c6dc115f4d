"""Time, memory and errors of `pci-jax range` on 1, 10 and 100 days of flexing arms, real clocks and tilts.

    python -m studies.long_records

The records are sampled every 1.25 s, which is what 100 days at 4 Hz are decimated to. Each command is a process of its
own, with an empty cache. The longest record takes 2 GB on disk, and a quarter of an hour to write and fit.
"""

import json
import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import h5py
import numpy as np

from pci_jax.instrument.links import LINKS, SPEED_OF_LIGHT
from studies.runner import Row, collect, options, print_table
from tests import peers

DAYS = (1, 10, 100)


def command(*words: object, cache: str) -> tuple[float, float, float]:
    """Wall seconds, CPU seconds and peak bytes of one command."""
    start, arguments = time.perf_counter(), [sys.executable, "-m", "pci_jax", *map(str, words)]
    process = subprocess.Popen(
        arguments, stdout=subprocess.DEVNULL, env=os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{arguments} failed")
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024.0


def run(folder: Path, index: int) -> Row:
    duration = 86_400.0 * DAYS[index]
    folder.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(dir=folder) as scratch:
        orbits, record, out = (Path(scratch) / name for name in ("orbits.h5", "record.h5", "fit"))
        peers.write_orbits(orbits, duration)
        settings = ["--duration", duration, "--dt", 1.25, "--t0", peers.START, "--orbits", orbits, "--seed", index]
        command(
            "simulate",
            "--out",
            record,
            "--no-binary",
            "--flexing",
            "--clocks",
            "--tilts",
            *settings,
            cache=f"{scratch}/a",
        )
        cost = command("range", record, "--out", out, "--quiet", cache=f"{scratch}/b")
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
