"""Fit the six delays, the noise and a source, all at once: a galactic binary, all in a band, known ones, or a merger."""

import argparse
import pkgutil
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pci_jax.cli.fitting import add_delay_arguments, add_sampling_arguments, run_fit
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

_PREPARE = {source: f"pci_jax.fit.prepare:prepare_{source}" for source in ("binary", "binaries", "merger")}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser)
    parser.add_argument(
        "--source",
        choices=tuple(_PREPARE),
        help="the loudest binary in the band (default), all binaries in it, or one black-hole merger",
    )
    parser.add_argument(
        "--known", type=Path, metavar="TABLE", help="a CSV file of known binaries, to fit alone or beside a --source"
    )
    add_band(
        parser,
        required=False,
        help="frequencies in which to look, in Hz; only a merger and known binaries can do without",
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
        help="with --source binaries: the probability that noise alone gives one (default: 0.001)",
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
    options = {} if arguments.false_alarm is None else {"false_alarm": arguments.false_alarm}
    if options and source != "binaries":
        raise InputError(
            f"--false-alarm sets a catalogue's threshold, so it needs --source binaries, not {source or '--known'}"
        )

    def prepare() -> "Problem":
        from pci_jax.fit.orbits import WrongOrbits

        model, known = _model(arguments), arguments.known and _known(arguments.known)
        highest = 1.1 * known.frequencies.max() if known else 0.0
        measurement, orbits = read_inputs(
            arguments, arguments.whole_band or (source is not None and not arguments.band), highest
        )
        announce(arguments, f"ranging on {len(measurement.links)} samples" + ", and searching the band" * bool(source))
        try:
            if known:
                return _with_known(measurement, known, source, arguments.band, orbits, model, options)
            return pkgutil.resolve_name(_PREPARE[str(source)])(
                measurement, arguments.band, orbits=orbits, model=model, **options
            )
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


def _with_known(
    measurement: "Measurement",
    known: "KnownBinaries",
    source: str | None,
    band: tuple[float, float] | None,
    orbits: "Orbits | None",
    model: "Model",
    options: dict[str, float],
) -> "Problem":
    """A catalogue searches its own band, so the fit's can grow to hold the known binaries too."""
    from pci_jax.blocks.binaries.loudest import LoudestBinary
    from pci_jax.blocks.galaxy.block import Binaries
    from pci_jax.blocks.mergers.block import OneMerger
    from pci_jax.fit.prepare import prepare_fit

    blocks: list[Any] = [known]
    if source == "binaries" and band is not None:
        blocks.append(Binaries(band, false_alarm=options.get("false_alarm", Binaries().false_alarm)))
        low, high = known.own_band(measurement)
        band = min(low, band[0]), max(high, band[1])
    elif source is not None:
        blocks.append(LoudestBinary() if source == "binary" else OneMerger())
    return prepare_fit(measurement, blocks, band, orbits=orbits, model=model)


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
