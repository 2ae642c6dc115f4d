"""Run the benchmarks, each in a process of its own, and print one table."""

import argparse
import importlib
import multiprocessing
import platform
import re
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np

from benchmarks.measure import Row, Skipped
from pci_jax.compilation.cores import usable_cores
from pci_jax.io.atomic import atomic_path

PAGE = Path(__file__).parents[1] / "docs" / "performance.md"
HEADINGS = ("Work", "Time", "Baseline", "Its time", "Ratio", "Target", "Compile", "Memory", "Note")


def available() -> list[str]:
    """The modules here that define `run`."""
    paths = sorted(Path(__file__).parent.glob("*.py"))
    return [path.stem for path in paths if re.search(r"^def run\(", path.read_text("utf-8"), re.MULTILINE)]


def _collect(name: str) -> tuple[list[Row], str]:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    try:
        rows = list(importlib.import_module(f"benchmarks.{name}").run())
    except Skipped as reason:
        return [], f"{name}: skipped, {reason}"
    resident = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return rows, f"{name}: the process peaked at {_scaled(resident, 'B')}, baselines included"


def _scaled(value: float | None, unit: str) -> str:
    if value is None:
        return ""
    prefixes = {"s": ((1, ""), (1e-3, "m"), (1e-6, "µ")), "B": ((1e9, "G"), (1e6, "M"), (1e3, "k"))}[unit]
    size, prefix = next((entry for entry in prefixes if value >= entry[0]), prefixes[-1])
    return f"{_rounded(value / size)} {prefix}{unit}"


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _cells(row: Row) -> tuple[str, ...]:
    ratio = target = ""
    if row.baseline_seconds is not None:
        gain = row.baseline_seconds / row.seconds
        ratio = f"{_rounded(gain)}×"
        if row.target is not None:
            target = f"{row.target:g}× {'met' if gain >= row.target else 'MISSED'}"
    times = _scaled(row.seconds, "s"), row.baseline, _scaled(row.baseline_seconds, "s")
    return row.work, *times, ratio, target, _scaled(row.compile_seconds, "s"), _scaled(row.peak_bytes, "B"), row.note


def table(rows: list[Row]) -> str:
    """The rows in Markdown, aligned so that a terminal shows them well too."""
    columns = zip(HEADINGS, *map(_cells, rows), strict=True)
    lines = list(zip(*(column for column in columns if any(column[1:]) or not rows), strict=True))
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, tuple("-" * width for width in widths))
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


def _machine() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    cores = usable_cores()
    return (
        f"{model[1] if model else platform.machine()}, {cores} cores, {jax.default_backend()} backend; "
        f"Python {platform.python_version()}, JAX {jax.__version__}, NumPy {np.__version__}"
    )


def written(page: str, name: str, text: str) -> str:
    """A page of the manual with a new text between the marks of one benchmark, which it gains at its end if it lacks them."""
    first, last = f"<!-- benchmark {name} -->", "<!-- end -->"
    before, found, rest = page.partition(first)
    if not found:
        before, rest = f"{page}\n### `{name}`\n\n", f"{last}\n"
    return f"{before}{first}\n\n{text}\n\n{rest[rest.index(last) :]}"


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(available())}; all by default")
    parser.add_argument("--write", action="store_true", help=f"put each table into {PAGE.name}; use an idle machine")
    arguments = parser.parse_args()
    names = arguments.names or available()
    if unknown := set(names) - set(available()):
        parser.error(f"no benchmark is called {', '.join(sorted(unknown))}; choose from {', '.join(available())}")
    # A spawned process cannot import the module that is running under the name __main__.
    collect = importlib.import_module("benchmarks.__main__")._collect
    rows, remarks, failed = [], [], False
    for name in names:
        print(f"running {name}", file=sys.stderr)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            try:
                found, remark = process.submit(collect, name).result()
            except Exception as error:
                found, remark, failed = [], f"{name}: FAILED, {error!r}{error.__cause__ or ''}", True
        rows += found
        if arguments.write and found:
            with atomic_path(PAGE, overwrite=True) as scratch:
                scratch.write_text(written(PAGE.read_text("utf-8"), name, f"{table(found)}\n\n{_machine()}."), "utf-8")
        remarks.append(remark)
    print(_machine(), table(rows), "\n".join(remarks), sep="\n\n")
    sys.exit(failed)


if __name__ == "__main__":
    main()
