"""Fit the six delays and the noise's components: each readout and test mass, the Galaxy, and a background if asked."""

import argparse
from typing import TYPE_CHECKING

from pci_jax.cli.fitting import add_delay_arguments, add_sampling_arguments, run_fit
from pci_jax.cli.inputs import add_input_arguments, read_inputs
from pci_jax.cli.options import add_band, announce

if TYPE_CHECKING:
    from pci_jax.fit.problem import Problem


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser)
    add_band(parser, required=False, help="frequencies to use, in Hz (default: all that are usable from 0.1 mHz up)")
    add_delay_arguments(parser)
    group = parser.add_argument_group("components")
    group.add_argument(
        "--background", action="store_true", help="add an isotropic power law, with a limit and a Bayes factor"
    )
    group.add_argument(
        "--foreground",
        action=argparse.BooleanOptionalAction,
        help="add the Galaxy's foreground or leave it out (default: add it if there are orbits and the data call for it)",
    )
    group.add_argument(
        "--shape-sd",
        type=float,
        nargs="+",
        default=[0.3],
        metavar="SD",
        help="how far the spectra may stray from their stated shapes, in ln ASD: all six of a kind together, and "
        "optionally each alone (default: 0.3, and the data choose the second)",
    )
    add_sampling_arguments(parser, forms=False)


def run(arguments: argparse.Namespace) -> None:
    def prepare() -> "Problem":
        from pci_jax.blocks.noise.sky import Background
        from pci_jax.fit.noise import prepare_noise
        from pci_jax.posterior.model import Model

        model = Model(blind=arguments.blind, delay_order=arguments.delay_order, glitches=not arguments.no_glitches)
        measurement, orbits = read_inputs(arguments)
        announce(arguments, f"ranging on {len(measurement.links)} samples")
        options = {"shape_sd": arguments.shape_sd, "foreground": arguments.foreground}
        components = [Background()] if arguments.background else []
        return prepare_noise(measurement, components, arguments.band, orbits=orbits, model=model, **options)

    run_fit(arguments, prepare)
