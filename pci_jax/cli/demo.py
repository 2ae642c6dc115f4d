"""Simulate the paper's case, a year of HM Cnc in unequal noise, and fit it."""

import argparse
from typing import TYPE_CHECKING

from pci_jax.cli.fitting import add_sampling_arguments, run_fit
from pci_jax.cli.options import announce

if TYPE_CHECKING:
    from pci_jax.fit.problem import Problem


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_sampling_arguments(parser, default_out="demo")


def run(arguments: argparse.Namespace) -> None:
    from pci_jax.simulation.paper import PAPER_BAND, PAPER_TRUTH, paper_case

    def prepare() -> "Problem":
        from pci_jax.fit.prepare import prepare_binary
        from pci_jax.posterior.model import Model

        announce(arguments, "simulating a year of HM Cnc")
        measurement = paper_case(arguments.seed)
        announce(arguments, f"ranging, and searching {PAPER_BAND[0] * 1e3:.2f}–{PAPER_BAND[1] * 1e3:.2f} mHz")
        return prepare_binary(measurement, PAPER_BAND, model=Model(exact=arguments.exact))

    run_fit(arguments, prepare, PAPER_TRUTH)
