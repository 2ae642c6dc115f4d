"""Fit the six delays, the noise and the sources, all at once: galactic binaries, black-hole mergers, or everything."""

import argparse
import pkgutil
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pci_jax.cli.fitting import add_delay_arguments, add_sampling_arguments, run_fit, search_checkpoint, set_lengths
from pci_jax.cli.inputs import add_input_arguments, read_inputs
from pci_jax.cli.options import add_band, announce
from pci_jax.errors import FitWarning, InputError

if TYPE_CHECKING:
    from pci_jax.blocks.known.block import KnownBinaries
    from pci_jax.fit.problem import Problem
    from pci_jax.instrument.measurement import Measurement
    from pci_jax.instrument.orbits import Orbits
    from pci_jax.posterior.model import Model
    from pci_jax.projection.tdi import Basis

_SOURCES = ("binary", "binaries", "merger", "mergers", "all")
_OWN_OPTIONS = {
    "false_alarm": ("binaries", "all"),
    "isotropic": ("binaries", "all"),
    "start": ("mergers", "all"),
    "background": ("all",),
}
_GALAXY_STEPS = 50, 350
"""Warm-up steps and draws for the whole Galaxy, whose every sweep makes some ten thousand moves."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser)
    parser.add_argument(
        "--source",
        choices=_SOURCES,
        help="the loudest binary in the band (default), all binaries, one black-hole merger with IMRPhenomD, all mergers "
        "with IMRPhenomXHM, or all binaries, mergers and glitches with the noise's components",
    )
    parser.add_argument(
        "--known", type=Path, metavar="TABLE", help="a CSV file of known binaries, to fit alone or beside a --source"
    )
    parser.add_argument(
        "--start", type=Path, metavar="DIR", help="with --source mergers or all: begin at the mergers of an earlier fit"
    )
    add_band(
        parser,
        required=False,
        help="frequencies in which to look, in Hz; only --source binary needs them",
    )
    add_delay_arguments(parser)
    group = parser.add_argument_group("model")
    group.add_argument("--whole-band", action="store_true", help="let all usable frequencies serve the delays")
    group.add_argument(
        "--fdot",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="range of the chirp's search, and a uniform prior in place of that of real binaries, in Hz/s",
    )
    group.add_argument(
        "--false-alarm",
        type=float,
        metavar="P",
        help="with --source binaries or all: the probability that noise alone gives one (default: 0.001)",
    )
    group.add_argument(
        "--isotropic",
        action="store_true",
        help="with --source binaries or all: do not favour the Galaxy's disc on the sky",
    )
    group.add_argument(
        "--background",
        action="store_true",
        help="with --source all: add an isotropic power law, with a limit and a Bayes factor",
    )
    group.add_argument(
        "--basis",
        default="pci",
        metavar="NAME",
        help="pci (default), xyz, sagnac, aet, or module:function for a TDI matrix of your own",
    )
    group.add_argument(
        "--covariance",
        choices=("full", "diagonal", "regression"),
        default="full",
        help="a constant Ψ (default), its diagonal alone, or the Hoff–Niu regression on frequency",
    )
    group.add_argument(
        "--taper", metavar="WINDOW", help="use the paper's tapered delay operator: hann, hann2, hann3, ..."
    )
    group.add_argument("--p0", type=int, default=3, help="half-width of the taper's band, in bins (default: 3)")
    add_sampling_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    source = arguments.source or ("binary" if arguments.known is None else None)
    if arguments.band is None and source == "binary":
        raise InputError(f"--source {source} needs the frequencies in which to look: give --band LOW HIGH, in Hz")
    for option, takers in _OWN_OPTIONS.items():
        if (given := getattr(arguments, option)) is not None and given is not False and source not in takers:
            flag = "--" + option.replace("_", "-")
            raise InputError(f"{flag} needs --source {' or '.join(takers)}, not {source or '--known'}")
    if source == "all" or (source == "binaries" and arguments.band is None):
        set_lengths(arguments, *_GALAXY_STEPS)

    def prepare() -> "Problem":
        from pci_jax.fit.orbits import WrongOrbits

        model, known = _model(arguments), arguments.known and _known(arguments.known)
        highest = 1.1 * known.frequencies.max() if known else 0.0
        measurement, orbits = read_inputs(
            arguments, arguments.whole_band or (source is not None and not arguments.band), highest
        )
        announce(arguments, f"ranging on {len(measurement.links)} samples" + ", and searching the band" * bool(source))
        try:
            return _problem(arguments, source, known, measurement, orbits, model)
        except WrongOrbits as error:
            error.add_note(f"The orbits are those in {arguments.orbits or arguments.file}.")
            raise

    run_fit(arguments, prepare)


def _known(path: Path) -> "KnownBinaries":
    from pci_jax.io.known import read_known_binaries

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        known = read_known_binaries(path)
    for each in caught:
        print(f"WARNING: {each.message}", file=sys.stderr)
    return known


def _problem(
    arguments: argparse.Namespace,
    source: str | None,
    known: "KnownBinaries | None",
    measurement: "Measurement",
    orbits: "Orbits | None",
    model: "Model",
) -> "Problem":
    from pci_jax.blocks.binaries.loudest import LoudestBinary
    from pci_jax.blocks.galaxy.block import Binaries
    from pci_jax.blocks.glitches import Glitches
    from pci_jax.blocks.mergers.block import Mergers
    from pci_jax.blocks.noise.sky import Background
    from pci_jax.blocks.one_merger.block import OneMerger
    from pci_jax.fit.prepare import prepare_binary, prepare_fit, prepare_merger
    from pci_jax.io.results import read_results

    band, blocks = arguments.band, list[Any]([known] if known else [])
    if source in ("binary", "merger"):
        if not known:
            return (prepare_binary if source == "binary" else prepare_merger)(
                measurement, band, orbits=orbits, model=model
            )
        blocks.append(LoudestBinary() if source == "binary" else OneMerger())
    if source in ("mergers", "all"):
        blocks.append(Mergers(start=arguments.start and read_results(arguments.start)))
    if source in ("binaries", "all"):
        options = {} if arguments.false_alarm is None else {"false_alarm": arguments.false_alarm}
        blocks.append(Binaries(band, galactic=not arguments.isotropic, **options))
        if known and band:
            # A catalogue searches its own band, so the fit's can grow to hold the known binaries too.
            low, high = known.own_band(measurement)
            band = min(low, band[0]), max(high, band[1])
    blocks += [Glitches()] * (source == "all" and model.glitches)
    components = [Background()] * arguments.background if source == "all" else None
    checkpoint = search_checkpoint(arguments) if source in ("binaries", "mergers", "all") else None
    return prepare_fit(
        measurement, blocks, band, orbits=orbits, model=model, components=components, checkpoint=checkpoint
    )


def _model(arguments: argparse.Namespace) -> "Model":
    from numpyro.distributions import Uniform

    from pci_jax.posterior.model import Model

    priors = {}
    if arguments.fdot is not None:
        if not -1e-9 < arguments.fdot[0] < arguments.fdot[1] < 1e-9:
            raise InputError(
                f"--fdot {arguments.fdot[0]:g} {arguments.fdot[1]:g} is no range of chirps; give LOW < HIGH in Hz/s"
            )
        priors["fdot"] = Uniform(*arguments.fdot)
    return Model(
        basis=_own_basis(arguments.basis) if ":" in arguments.basis else arguments.basis,
        covariance=arguments.covariance,
        taper=None if arguments.taper is None else (arguments.taper, arguments.p0),
        exact=arguments.exact,
        whole_band=arguments.whole_band,
        widen=not arguments.earlier_model,
        blind=arguments.blind,
        delay_order=arguments.delay_order,
        priors=priors,
        glitches=not arguments.no_glitches,
    )


def _own_basis(name: str) -> "Basis":
    """The function that `module:function` names, once it has been traced as a fit will trace it."""
    import jax
    import numpy as np

    try:
        basis = pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"--basis {name} names no importable function ({error}); check PYTHONPATH") from error
    needed = "a JAX function of (frequencies, delays) that returns an array of shape (bins, 6, 3) is needed"
    try:
        shape = getattr(jax.eval_shape(basis, np.ones(5), np.ones(6)), "shape", None)
    except Exception as error:
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        raise InputError(f"--basis {name} fails with {cause}; {needed}") from error
    if shape != (5, 6, 3):
        raise InputError(f"--basis {name} returns the shape {shape} for 5 bins, but {needed}")
    return basis
