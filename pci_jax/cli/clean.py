"""Turn raw telemetry into a Mojito L1 file: links and TDI on TCB, free of clock noise, tilts and glitches."""

import argparse
import sys
import warnings

from pci_jax.cli.fitting import add_delay_arguments
from pci_jax.cli.inputs import add_input_arguments, read_inputs
from pci_jax.cli.options import add_output, add_quiet, add_step, announce, check_directory
from pci_jax.errors import FitWarning, InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser)
    add_delay_arguments(parser)
    add_step(parser)
    add_output(parser, "L1_FILE")
    add_quiet(parser)
    parser.set_defaults(band=None)


def run(arguments: argparse.Namespace) -> None:
    from pci_jax.io.atomic import refuse_overwrite
    from pci_jax.io.l1 import write_l1
    from pci_jax.posterior.model import Model
    from pci_jax.products.clean import clean

    out = arguments.out
    check_directory(out.parent)
    if out.is_dir():
        raise InputError(f"{out} is a folder, but --out needs the name of a file")
    inputs = [path for path in (arguments.file, *arguments.bricks, arguments.orbits) if path and path.exists()]
    if out.exists() and any(map(out.samefile, inputs)):
        raise InputError(f"{out} is an input of this command; choose another --out")
    if not arguments.overwrite:
        refuse_overwrite(out)
    model = Model(blind=arguments.blind, delay_order=arguments.delay_order, glitches=not arguments.no_glitches)
    measurement, orbits = read_inputs(arguments)
    announce(arguments, f"ranging on {len(measurement.links)} samples")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        data = clean(measurement, orbits=orbits, dt=arguments.l1_dt, model=model)
    del measurement
    missing = ["No orbits were given, so those of the file are NaN. Pass --orbits."] * (data.orbits is None)
    for message in (*data.warnings, *missing):
        print(f"WARNING: {message}", file=sys.stderr)
    write_l1(out, data, overwrite=arguments.overwrite)
    glitches = (data.record_fields["ranged"].findings or {}).get("glitches", ())
    print(
        f"Wrote {out}: {len(data.eta):,} samples of {data.dt:g} s from TCB {data.t0:.12g} s. X2, Y2 and Z2 hold up to "
        f"{data.max_frequency:.3g} Hz, {data.tdi_flags.mean():.2%} of them is flagged, and "
        f"{len(glitches)} glitches were taken out."
    )
