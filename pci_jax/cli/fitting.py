"""What the fitting commands share: their options, and the way from a prepared problem to the files in DIR."""

import argparse
import json
import sys
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pci_jax._version import __version__
from pci_jax.cli.options import add_output, add_quiet, add_step, announce, claimed
from pci_jax.errors import FitWarning, InputError

if TYPE_CHECKING:
    from pci_jax.fit.problem import Problem
    from pci_jax.io.checkpoint import CheckpointFile

_CHECKPOINT, _CHAINS = "checkpoint.npz", "chains.npz"
"""A run's progress has the first name, and the second once the run has finished."""
_SEARCH, _EARLY = "search.npz", "early.json"
"""The searches' progress, which is kept, and the sources that they have found, which the results replace."""
_RESULTS = (
    "summary.json",
    "posterior.nc",
    "report.html",
    "corner.png",
    "spectra.png",
    "traces.png",
    "sky.png",
    "delays.png",
    "glitches.png",
    "steps.png",
    "clocks.png",
    "couplings.png",
    "subtraction.png",
    "catalogue.csv",
    "waveform.png",
    "masses.png",
    "merger-sky.png",
    "noise.png",
    "sky-noise.png",
    "spectrogram.png",
    "correlations.png",
    "binary.png",
    "amplitudes.png",
    "whole-sky.png",
    _CHAINS,
)
_INCIDENTAL = ("run", "earlier_model", "out", "overwrite", "resume", "quiet", "l1", "l1_dt")
_SAMPLING = ("seed", "chains", "draws", "warmup", "float32")
_NUMBERED = "l1-*.h5", "merger-*-sky.fits"


def add_sampling_arguments(parser: argparse.ArgumentParser, default_out: str | None = None, forms: bool = True) -> None:
    """Add --out and the sampler's options. With `forms`, those include other forms of the likelihood."""
    add_output(parser, "DIR", default_out)
    parser.add_argument(
        "--resume", action="store_true", help="continue an interrupted run in DIR, or with more --draws a finished one"
    )
    add_quiet(parser)
    parser.add_argument(
        "--l1",
        nargs="*",
        metavar="PART",
        help="also write Mojito L1 files: of the residual and the summed signal, or of the parts that are named, such as a "
        "known binary or a number in the catalogue",
    )
    add_step(parser)
    group = parser.add_argument_group("sampling")
    group.add_argument("--chains", type=int, default=4, help="number of chains (default: 4)")
    group.add_argument("--draws", type=int, help="draws per chain (default: 1000, or 350 for the whole Galaxy)")
    group.add_argument("--warmup", type=int, help="warm-up steps per chain (default: 300, or 50 for the whole Galaxy)")
    if not forms:
        parser.set_defaults(float32=False)
        return
    group.add_argument("--exact", action="store_true", help="sample the exact likelihood, not the compressed one")
    group.add_argument("--float32", action="store_true", help="sample the compressed likelihood in single precision")


def add_delay_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options that say how the delays are found."""
    parser.add_argument("--orbits", type=Path, metavar="ORBIT_FILE", help="a lisaorbits file, version 2 or 3")
    parser.add_argument("--blind", action="store_true", help="ignore the pseudoranges; find delays from 7 to 10 s")
    parser.add_argument(
        "--delay-order", type=int, metavar="N", help="order of the polynomial correction to the delays' trend"
    )
    parser.add_argument("--no-glitches", action="store_true", help="do not look for glitches or take them out")
    parser.set_defaults(earlier_model=False)


def set_lengths(arguments: argparse.Namespace, warmup: int, draws: int) -> None:
    """Fill in those of the chains' lengths that the user has not given."""
    arguments.warmup = warmup if arguments.warmup is None else arguments.warmup
    arguments.draws = draws if arguments.draws is None else arguments.draws


def run_fit(
    arguments: argparse.Namespace, prepare: Callable[[], "Problem"], truth: Mapping[str, Any] | None = None
) -> None:
    """Prepare, sample, print and write a fit."""
    set_lengths(arguments, 300, 1000)
    with claimed(arguments.out):
        _run_fit(arguments, prepare, truth)


def search_checkpoint(arguments: argparse.Namespace) -> "CheckpointFile":
    """It only saves time, so one of another search or release is dropped."""
    from pci_jax.io.checkpoint import CheckpointFile

    identity = {name: value for name, value in _provenance(arguments)[1].items() if name not in _SAMPLING}
    checkpoint = CheckpointFile(arguments.out / _SEARCH, identity | {"version": __version__})
    try:
        checkpoint.load()
    except InputError:
        checkpoint.path.unlink()
    return checkpoint


def _run_fit(arguments: argparse.Namespace, prepare: Callable[[], "Problem"], truth: Mapping[str, Any] | None) -> None:
    out = arguments.out
    saved = next((out / name for name in (_CHECKPOINT, _CHAINS) if arguments.resume and (out / name).exists()), None)
    if saved is not None and saved.name == _CHAINS and arguments.overwrite:
        saved = None
    if not (arguments.overwrite or saved):
        _refuse_earlier_run(out)
    from pci_jax.io.checkpoint import CheckpointFile

    (provenance, identity), resumed = _provenance(arguments), saved is not None
    checkpoint, earlier = CheckpointFile(out / _CHECKPOINT, identity), None
    if saved is not None:
        # Another run's checkpoint is refused here, not after the ranging and the search.
        before = CheckpointFile(saved, identity).read()[0]
        fewer = before.get("draws", arguments.draws) < arguments.draws
        if saved.name == _CHAINS and not fewer:
            _refuse_earlier_run(out)
        arrays = CheckpointFile(saved, identity | ({"draws": before["draws"]} if fewer else {})).load()
        earlier = arrays if fewer else None
        if "no_glitches" in identity and "no_glitches" not in before:
            # The checkpoint predates the glitch search, so its draws are those of the record with its glitches.
            arguments.no_glitches = provenance["options"]["no_glitches"] = True
            arguments.earlier_model = True
            del identity["no_glitches"]
        _may_replace(arguments, provenance, resumed)
    from pci_jax.samplers.chains import Sampler

    sampler = Sampler(
        chains=arguments.chains,
        draws=arguments.draws,
        warmup=arguments.warmup,
        single_precision=arguments.float32,
        progress=not arguments.quiet,
    )
    problem = prepare()
    from pci_jax.cli.parts import check_parts, chosen_parts, write_parts
    from pci_jax.fit.sample import sample
    from pci_jax.io.results import write_preview, write_results
    from pci_jax.report.html import write_report
    from pci_jax.report.table import terminal_table

    check_parts(problem, arguments.l1, arguments.l1_dt)
    if earlier is not None:
        checkpoint.save(earlier)
    if arguments.resume:
        announce(arguments, f"resuming from {saved}" if resumed else f"no checkpoint in {out}: starting anew")
    if arguments.overwrite and not resumed:
        checkpoint.path.unlink(missing_ok=True)
    elif not resumed:
        # Without locks, another run may have taken the directory in the meantime.
        _refuse_earlier_run(out)
    try:
        if write_preview(out / _EARLY, problem):
            announce(arguments, f"the sources that the search has found are in {out / _EARLY}")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)
            fit = sample(problem, seed=arguments.seed, sampler=sampler, checkpoint=checkpoint)
        truth = None if truth is None else fit.on_branch(truth)
        print(terminal_table(fit.summary, truth, fit.units), flush=True)
        for message in fit.warnings:
            print(f"WARNING: {message}", file=sys.stderr)
        replace = _may_replace(arguments, provenance, resumed)
        write_results(out, fit, provenance=provenance, overwrite=replace)
        written = write_report(out, fit, provenance=provenance, truth=truth, overwrite=replace)
        written += write_parts(out, fit, chosen_parts(fit, arguments.l1), arguments.l1_dt, replace)
    except (OSError, MemoryError, KeyboardInterrupt) as error:
        if checkpoint.path.exists():
            error.add_note(f"The progress is saved in {checkpoint.path}. Repeat the command with --resume to go on.")
        raise
    names = [
        "posterior.nc",
        "summary.json",
        *["catalogue.csv"] * ("sources" in fit.summary),
        *(
            name
            for k in range(len(fit.summary.get("mergers", ())))
            if (out / (name := f"merger-{k}-sky.fits")).exists()
        ),
        *(path.name for path in written),
    ]
    for stale in {*_RESULTS, _EARLY, *_numbered(out) * replace} - set(names):
        (out / stale).unlink(missing_ok=True)
    with suppress(InputError):
        # Without locks the checkpoint may be another run's by now, and then does not load.
        if checkpoint.load() is not None:
            checkpoint.path.replace(out / _CHAINS)
    print(f"Wrote {', '.join(names)} to {out}")


def _may_replace(arguments: argparse.Namespace, provenance: Mapping[str, Any], resumed: bool) -> bool:
    """Whether results in DIR may be replaced: on request, or by the run that began to write them. Raises for others'."""
    out = arguments.out
    if arguments.overwrite or not (out / "summary.json").exists():
        return bool(arguments.overwrite or resumed)
    with suppress(ValueError, KeyError, TypeError):
        theirs = json.loads((out / "summary.json").read_bytes())["provenance"]
        before, now = (each["options"] | each["fingerprints"] for each in (theirs, json.loads(json.dumps(provenance))))
        if resumed and all(now.get(name) == value for name, value in before.items() if name != "draws"):
            return True
    raise InputError(
        f"{out} holds the results of another run. To keep both, move {_CHECKPOINT} to a new directory and repeat the "
        "command with that as --out and with --resume; or pass --resume --overwrite to replace them"
    )


def _numbered(out: Path) -> list[str]:
    return [path.name for pattern in _NUMBERED for path in out.glob(pattern)]


def _refuse_earlier_run(out: Path) -> None:
    if (out / _CHECKPOINT).exists():
        raise InputError(f"{out} holds an interrupted run; continue it with --resume, or replace it with --overwrite")
    if found := [name for name in _RESULTS if (out / name).exists()] + _numbered(out):
        longer = ", or extend it with --resume and more --draws" * (_CHAINS in found)
        raise InputError(
            f"{out} already holds {found[0]} from a finished run; choose another directory, or pass --overwrite{longer}"
        )


def _provenance(arguments: argparse.Namespace) -> tuple[dict[str, Any], dict[str, Any]]:
    """What the results record of the run, and the part of it that decides the draws."""
    from pci_jax.io.fingerprint import fingerprint

    given = {name: value for name, value in vars(arguments).items() if name not in _INCIDENTAL}
    bricks = {f"brick_{k}": path for k, path in enumerate(given.pop("bricks", ()), 1)}
    # A checkpoint compares only the names that it holds, so it must hold their number.
    given |= bricks | ({"bricks": len(bricks)} if "bricks" in arguments else {})
    inputs = {
        name: fingerprint(value / "summary.json" if name == "start" else value)
        for name, value in given.items()
        if isinstance(value, Path)
    }
    options = {name: str(value) if isinstance(value, Path) else value for name, value in given.items()}
    return {
        "command": arguments.command,
        "seed": arguments.seed,
        "options": options,
        "fingerprints": inputs,
    }, options | inputs
