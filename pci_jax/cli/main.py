"""Entry point of the pci-jax command. JAX is imported only once a subcommand runs."""

import argparse
import atexit
import gc
import hashlib
import importlib
import io
import os
import platform
import re
import shutil
import sys
import tempfile
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path

from pci_jax._version import __version__
from pci_jax.cli.progress import narrated
from pci_jax.cli.surroundings import Terminated, healing_cache, unattended
from pci_jax.errors import InputError

COMMANDS = ("demo", "infer", "range", "noise", "clean", "report", "inspect", "simulate", "reproduce")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="pci-jax", description="Principal Component Interferometry for LISA.")
    parser.add_argument("--version", action="version", version=f"pci-jax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name in COMMANDS:
        module = importlib.import_module(f"pci_jax.cli.{name}")
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(command)
        command.add_argument("--seed", type=_seed, default=0, help="seed of every random draw (default: 0)")
        command.set_defaults(run=module.run)
    return parser


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """The options in a command line, with the command itself as `run`."""
    return _parser().parse_args([_as_value(word) for word in argv])


def _seed(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**63:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 to 2^63 - 1")
    return int(text)


def _as_value(word: str) -> str:
    """argparse takes -1e-14 for an option, unless it starts with a space."""
    return f" {word}" if re.fullmatch(r"-[\d.]+[eE][-+]?\d+", word) else word


def _processor() -> str:
    """A name for this kind of CPU. Nodes of a cluster share a home, and XLA loads code that another one compiled."""
    try:
        features = re.findall(r"^(?:flags|Features)\s*:(.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)[:1]
    except OSError:
        features = [platform.processor()]
    return f"{platform.machine()}-{hashlib.sha256(''.join(features).encode()).hexdigest()[:8]}"


def _cache_folder() -> Path:
    """The user's cache. If that cannot be written, one that lasts for this run, which ArviZ and Matplotlib get too."""
    try:
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        (cache / "pci-jax").mkdir(parents=True, exist_ok=True)
        for folder in (cache, cache / "pci-jax"):
            tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        cache = Path(tempfile.mkdtemp(prefix="pci-jax-"))
        atexit.register(shutil.rmtree, cache, ignore_errors=True)
        os.environ["XDG_CACHE_HOME"] = str(cache)
        os.environ.setdefault("MPLCONFIGDIR", str(cache / "matplotlib"))
    return cache / "pci-jax"


def _configure_process() -> Path:
    """Set up JAX and its neighbours for a command, and return the folder of its compiled code."""
    # Our matrices are small, and the waiting threads of NumPy's and SciPy's BLAS would stall each other and XLA.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # No command opens a window, and Matplotlib fails on import for a backend that it cannot find, such as a notebook's.
    os.environ["MPLBACKEND"] = "agg"
    # Imports and traces make millions of lasting objects, which the collector would go through again and again.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    import jax

    jax.config.update("jax_enable_x64", True)
    if platforms := os.environ.get("JAX_PLATFORMS"):
        try:
            jax.devices()
        except (RuntimeError, AssertionError):
            raise InputError(f"JAX_PLATFORMS is {platforms!r}, but JAX finds no such device here; unset it") from None
    cache = _cache_folder()
    if jax.config.values["jax_compilation_cache_dir"] is None:
        jax.config.update("jax_compilation_cache_dir", str(cache / _processor()))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    return Path(jax.config.values["jax_compilation_cache_dir"] or cache)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command.

    The status is 0 on success, 2 for a refusal, 1 if a file or the memory fails, 130 after Ctrl-C and 143 after SIGTERM.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A σ that the terminal's encoding lacks must not end a fit.
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = parse(sys.argv[1:] if argv is None else argv)
    # A command without --out has nothing to give but what it prints.
    with unattended() if "out" in arguments else nullcontext():
        try:
            with (
                nullcontext() if getattr(arguments, "quiet", False) else narrated(),
                healing_cache(_configure_process()),
            ):
                arguments.run(arguments)
        except (InputError, OSError, MemoryError, KeyboardInterrupt) as error:
            status, cause = _failure(error)
            print(f"pci-jax {arguments.command}: {cause}", *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
            return status
    return 0


def _failure(error: BaseException) -> tuple[int, str]:
    """The exit status, and what to tell the user."""
    if isinstance(error, KeyboardInterrupt):
        return (143, "terminated") if isinstance(error, Terminated) else (130, "interrupted")
    if isinstance(error, MemoryError):
        return 1, f"out of memory ({error}); take a narrower --band, a shorter record or fewer draws"
    return 2 if isinstance(error, InputError) else 1, str(error)
