"""Time and memory of `pci-jax clean` on 1 and 10 days at 4 Hz, with flexing arms, real clocks and tilts.

    python -m studies.clean_memory

Each command is a process of its own, with an empty cache. The longer record and its L1 file take 2 GB on disk.
"""

from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from studies.long_records import flight_record
from studies.runner import Row, collect, options, print_table, process_cost

DAYS = (1, 10)


def run(folder: Path, index: int) -> Row:
    folder.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(dir=folder) as scratch:
        record, out = flight_record(Path(scratch), DAYS[index], 0.25, index), Path(scratch, "l1.h5")
        cost = process_cost("-m", "pci_jax", "clean", record, "--out", out, "--quiet", cache=f"{scratch}/b")
        return {"cost": cost, "bytes": [record.stat().st_size, out.stat().st_size]}


def main() -> None:
    arguments = options(__doc__, len(DAYS))
    rows = collect(arguments.out / "clean-memory", partial(run, arguments.out), arguments.count)
    lines = [
        [days, row["cost"][1], *(size / 1e9 for size in (row["cost"][2], *row["bytes"]))]
        for days, row in zip(DAYS, rows, strict=False)
    ]
    print_table(["Days", "CPU s", "Peak GB", "Record GB", "L1 file GB"], lines)


if __name__ == "__main__":
    main()
