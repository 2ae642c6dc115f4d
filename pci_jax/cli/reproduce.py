"""Redo the paper's runs, and draw its seven figures."""

import argparse
import json
import sys
from functools import partial

from pci_jax.cli.options import add_output, add_quiet, announce, check_directory
from pci_jax.io.atomic import refuse_overwrite, write_files

_FIGURES = (
    "1-eigenvalues.png",
    "2-eigenstreams.png",
    "3-sensitivity.png",
    "4-delays.png",
    "5-frequency.png",
    "6-sky.png",
    "7-bands.png",
)
_NUMBERS = "numbers.json"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_output(parser, "DIR")
    parser.add_argument(
        "--quick", action="store_true", help="shorter chains, and fewer records for the delays' scatter"
    )
    add_quiet(parser)


def run(arguments: argparse.Namespace) -> None:
    out = arguments.out
    check_directory(out)
    if not arguments.overwrite:
        for name in (*_FIGURES, _NUMBERS):
            refuse_overwrite(out / name)
    from pci_jax.report.canvas import plain_style, png
    from pci_jax.report.paper import paper_figures
    from pci_jax.simulation.reproduction import numbers, reproduce

    results = reproduce(arguments.seed, arguments.quick, partial(announce, arguments))
    for name, fit in results.fits.items():
        for message in fit.warnings:
            print(f"WARNING ({name}): {message}", file=sys.stderr)
    with plain_style():
        files = dict(zip(_FIGURES, map(png, paper_figures(results)), strict=True))
    files[_NUMBERS] = (json.dumps(numbers(results), indent=2) + "\n").encode()
    write_files(out, files, arguments.overwrite)
    print(f"Wrote {', '.join(files)} to {out}")
