"""Whole commands as processes, from the file to the report, beside a process in which pytdi evaluates X2, Y2 and Z2."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.cases import instrument_file
from benchmarks.measure import Row

_PYTDI = """
import sys
import pytdi
from pytdi.michelson import X2, Y2, Z2

data = pytdi.Data.from_instrument(sys.argv[1])
for variable in (X2, Y2, Z2):
    variable.build(**data.args)(data.measurements)
"""
_ORDER = ("import", "read", "trace", "compile", "compute", "sample", "report")


def _process_seconds(*arguments: object, cache: Path) -> float:
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    start = time.perf_counter()
    command = [sys.executable, *map(str, arguments)]
    subprocess.run(command, env=environment | {"XDG_CACHE_HOME": str(cache)}, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start


def command_row(work: str, cache: Path, *arguments: object) -> Row:
    """Time a command. Its cache, and that of Matplotlib's fonts, lie in `cache`."""
    with TemporaryDirectory() as out:
        phases = Path(out, "phases.json")
        seconds = _process_seconds("-m", "benchmarks.phases", phases, *arguments, "--out", out, "--quiet", cache=cache)
        spent = json.loads(phases.read_text())
    return Row(work, seconds, note=", ".join(f"{phase} {spent.get(phase, 0):.1f}" for phase in _ORDER))


def run() -> Iterator[Row]:
    """PCI_JAX_FLEXING may name the file to range. Otherwise six hours at 4 Hz are simulated."""
    path = os.environ.get("PCI_JAX_FLEXING") or instrument_file(6, flexing=True)[0]
    other = instrument_file(4, flexing=True)[0]
    with TemporaryDirectory() as folder:
        caches = Path(folder)
        pytdi = min(_process_seconds("-c", _PYTDI, path, cache=caches / "pytdi") for _ in range(2))
        command_row("warming", caches / "warm", "range", other, "--seed", 1)
        for work, cache, arguments, most in (
            ("range, empty cache", "cold", ("range", path), 2),
            ("range, cache from another file", "warm", ("range", path), 1.2),
            ("demo, empty cache", "demo", ("demo",), 3),
            ("demo, cache from another seed", "demo", ("demo", "--seed", 1), None),
        ):
            row = command_row(work, caches / cache, *arguments)
            yield row._replace(baseline="pytdi X2, Y2, Z2", baseline_seconds=pytdi, target=most and 1 / most)
