"""What the studies share: their options, results that are kept as they come, and pictures."""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

from pci_jax.io.atomic import atomic_path

FORMAT_VERSION = 1
Row = dict[str, Any]


def options(description: str | None, count: int | None, parts: Iterable[str] = ()) -> argparse.Namespace:
    """Parse a study's command line, and switch on float64."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parts = list(parts)
    if parts:
        parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--count", type=int, default=count, help="seeds per case, from 0, in place of the study's own")
    parser.add_argument("--out", type=Path, default=Path("out/studies"), help="a rerun resumes from this folder")
    jax.config.update("jax_enable_x64", True)
    return parser.parse_args()


def collect(folder: Path, run: Callable[[int], Row], count: int) -> list[Row]:
    """`run(seed)` for each seed, unless `folder` already holds its result."""
    rows = []
    for seed in tqdm(range(count), desc=folder.name, disable=None):
        path = folder / f"{seed}.json"
        if not path.exists():
            text = json.dumps(
                {"format_version": FORMAT_VERSION, "row": run(seed)}, default=lambda x: np.asarray(x).tolist()
            )
            with atomic_path(path, overwrite=False) as scratch:
                scratch.write_text(text)
        rows.append(json.loads(path.read_text())["row"])
    return rows


def print_table(header: list[str], rows: Iterable[Iterable[Any]]) -> None:
    """As Markdown."""
    for cells in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |")


def save_figure(figure: Figure, path: Path) -> None:
    """As a small PNG, in place of the last run's."""
    with atomic_path(path, overwrite=True) as scratch:
        figure.savefig(scratch, dpi=80)


def process_cost(*words: object, cache: str) -> tuple[float, float, float]:
    """Wall seconds, CPU seconds and peak bytes of Python with these arguments. JAX keeps its programs in `cache`."""
    start, arguments = time.perf_counter(), [sys.executable, *map(str, words)]
    process = subprocess.Popen(
        arguments, stdout=subprocess.DEVNULL, env=os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{arguments} failed")
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024.0
