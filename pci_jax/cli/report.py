"""Open the results in a folder: print their estimates, and draw the report if it is missing."""

import argparse
import sys
from pathlib import Path

from pci_jax.cli.options import claimed


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="what a fit wrote: summary.json and posterior.nc")
    parser.add_argument("--out", type=Path, metavar="OTHER", help="where to write (default: DIR)")
    parser.add_argument("--overwrite", action="store_true", help="replace the report and the plots that are there")
    parser.add_argument(
        "--lisacattools", action="store_true", help="also write the binaries for lisacattools, in a subfolder"
    )


def run(arguments: argparse.Namespace) -> None:
    from pci_jax.io.atomic import write_files
    from pci_jax.io.lisacattools import write_lisacattools
    from pci_jax.io.results import read_results
    from pci_jax.report.html import report_files
    from pci_jax.report.table import terminal_table

    results, out = read_results(arguments.folder), arguments.out or arguments.folder
    print(terminal_table(results.summary, None, results.units), flush=True)
    for message in results.warnings:
        print(f"WARNING: {message}", file=sys.stderr)
    if not (arguments.overwrite or arguments.lisacattools) and (out / "report.html").exists():
        print(f"{out / 'report.html'} is there already. To draw it anew, pass --overwrite or another --out.")
        return
    with claimed(out):
        written = (
            write_lisacattools(out / "lisacattools", results, overwrite=arguments.overwrite)
            if arguments.lisacattools
            else []
        )
        if arguments.overwrite or not (out / "report.html").exists():
            files = report_files(results, None, {}, arguments.folder)
            missing = {
                name: content for name, content in files.items() if arguments.overwrite or not (out / name).exists()
            }
            written += write_files(out, missing, arguments.overwrite)
    print(f"Wrote {', '.join(str(path.relative_to(out)) for path in written)} to {out}")
