"""Fit the six delays and the noise, from the whole usable band."""

import argparse
from typing import TYPE_CHECKING

from pci_jax.cli.fitting import add_delay_arguments, add_sampling_arguments, run_fit
from pci_jax.cli.inputs import add_input_arguments, read_inputs
from pci_jax.cli.options import add_band, announce

if TYPE_CHECKING:
    from pci_jax.fit.problem import Problem


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser)
    add_band(parser, required=False, help="frequencies to use, in Hz (default: all that are usable)")
    add_delay_arguments(parser)
    add_sampling_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    def prepare() -> "Problem":
        from pci_jax.fit.prepare import prepare_ranging
        from pci_jax.instrument.links import SPEED_OF_LIGHT
        from pci_jax.posterior.model import Model

        model = Model(
            blind=arguments.blind,
            delay_order=arguments.delay_order,
            exact=arguments.exact,
            glitches=not arguments.no_glitches,
        )
        measurement, orbits = read_inputs(arguments)
        announce(arguments, f"ranging on {len(measurement.links)} samples")
        problem = prepare_ranging(measurement, arguments.band, orbits=orbits, model=model)
        if len(errors := problem.estimate.errors[problem.estimate.measured] * SPEED_OF_LIGHT):
            announce(arguments, f"point estimate: Fisher errors of {errors.min():.3g} to {errors.max():.3g} m")
        return problem

    run_fit(arguments, prepare)
