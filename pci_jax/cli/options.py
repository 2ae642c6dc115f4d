"""Options that several commands share."""

import argparse
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from pci_jax.errors import InputError


def add_output(parser: argparse.ArgumentParser, metavar: str, default: str | None = None) -> None:
    """Add --out and --overwrite."""
    where = "where to write" + (f" (default: {default})" if default else "")
    parser.add_argument("--out", type=Path, required=default is None, default=default, metavar=metavar, help=where)
    parser.add_argument("--overwrite", action="store_true", help="replace what an earlier run wrote there")


def check_directory(out: Path) -> None:
    """Raise, before any work, unless `out` is or can become a directory to write in."""
    nearest = next(path for path in (out, *out.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise InputError(
            f"{nearest} is a {'file' if nearest.exists() else 'link to nothing'}, but --out needs a directory"
        )
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise PermissionError(f"{nearest} cannot be written to; choose another --out")


@contextmanager
def claimed(out: Path) -> Iterator[None]:
    """Keep other runs out of a directory, where the file system has locks. One that is made for nothing goes again."""
    check_directory(out)
    made = [path for path in (out, *out.parents) if not path.exists()]
    out.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        try:
            import fcntl

            # A lock on the directory itself leaves no file behind, however the run ends.
            stack.callback(os.close, handle := os.open(out, os.O_RDONLY))
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"another run is working in {out}; wait until it ends, or choose another --out") from None
        except (ImportError, OSError):
            pass
        try:
            yield
        finally:
            with suppress(OSError):
                for path in made:
                    path.rmdir()


def add_quiet(parser: argparse.ArgumentParser) -> None:
    """Add --quiet."""
    parser.add_argument("--quiet", action="store_true", help="show no progress")


def announce(arguments: argparse.Namespace, step: str) -> None:
    """Say what the command does next."""
    if not arguments.quiet:
        print(step, file=sys.stderr, flush=True)


def add_band(parser: argparse.ArgumentParser, *, required: bool, help: str) -> None:
    """Add --band."""
    parser.add_argument("--band", type=float, nargs=2, metavar=("LOW", "HIGH"), required=required, help=help)


def add_step(parser: argparse.ArgumentParser) -> None:
    """Add --l1-dt."""
    parser.add_argument(
        "--l1-dt",
        type=float,
        metavar="SECONDS",
        help="sampling interval of the L1 data, a whole multiple of the input's",
    )
