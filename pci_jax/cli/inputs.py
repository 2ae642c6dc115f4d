"""The measurement file of a command, and the options that say how to read it."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pci_jax.cli.options import announce
from pci_jax.errors import InputError

if TYPE_CHECKING:
    from pci_jax.instrument.measurement import Measurement
    from pci_jax.instrument.orbits import Orbits

_HEADROOM = 2.5
"""How far above a band a decimated record should reach: gaps cost less when their edges are fitted up there."""


def add_input_arguments(parser: argparse.ArgumentParser) -> None:
    """Add FILE and the options for files that do not describe themselves."""
    parser.add_argument(
        "file",
        type=Path,
        metavar="FILE",
        help="a lisainstrument, Mojito or pci-jax file, or named links in .npz, HDF5 or CSV",
    )
    parser.add_argument("bricks", type=Path, nargs="*", metavar="BRICK", help="further Mojito bricks, to add to FILE")
    group = parser.add_argument_group("for plain .npz, HDF5 and text files")
    group.add_argument("--unit", choices=("hz", "fractional"), type=str.lower, help="unit of the link series")
    group.add_argument("--dt", type=float, metavar="SECONDS", help="sampling interval, if the file has no times")


def input_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The options above, as keyword arguments of `open_record`."""
    return {"unit": arguments.unit, "dt": arguments.dt}


def read_inputs(
    arguments: argparse.Namespace, whole_band: bool = False, highest: float = 0.0
) -> tuple["Measurement", "Orbits | None"]:
    """The measurement in FILE, decimated to what --band and `highest` need unless `whole_band`, and any orbits in --orbits.

    A band or orbits that do not suit the record are refused before its samples are read, which can take minutes.
    """
    from pci_jax.instrument.measurement import check_orbits_cover
    from pci_jax.io.formats.lisaorbits import read_orbits
    from pci_jax.io.read import open_record
    from pci_jax.io.record import highest_kept, load, outline, plan_decimation
    from pci_jax.streams.layout import check_band

    band, orbits = arguments.band, None if arguments.orbits is None else read_orbits(arguments.orbits)
    with open_record(arguments.file, *arguments.bricks, **input_options(arguments)) as record:
        if record.unfit:
            raise InputError(record.unfit)
        empty = outline(record)
        if band is not None:
            check_band(empty, band)
        if orbits is not None:
            check_orbits_cover(orbits, empty)
        if (band is None and not highest) or whole_band:
            factor, kept = plan_decimation(record.size, record.dt, None)
            if factor > 1:
                announce(
                    arguments, f"decimating {record.size:,} samples to fit in memory, which keeps up to {kept:.3g} Hz"
                )
            measurement = load(record, kept if factor > 1 else None)
        else:
            top = max(highest, band[1] if band else 0.0)
            measurement = load(record, max(top, min(_HEADROOM * top, highest_kept(record.size, record.dt))))
    return _without_flight_terms(measurement) if arguments.earlier_model else measurement, orbits


def _without_flight_terms(measurement: "Measurement") -> "Measurement":
    """The record as the release saw it that knew no clocks and no tilts, for a checkpoint that it wrote."""
    notes = measurement.notes
    if measurement.clocks is not None or measurement.angular_rates is not None:
        notes += (
            "The checkpoint predates the correction of clocks and tilts, so both are left in. Fit the file anew.",
        )
    noise = measurement.noise._replace(step=0.0, angle=0.0, modulation=0.0)
    return replace(
        measurement, clocks=None, sidebands=None, beatnotes=None, angular_rates=None, noise=noise, notes=notes
    )
