"""Simulate the paper's case, a year of HM Cnc in unequal noise, and fit it."""

import argparse
from functools import partial
from typing import TYPE_CHECKING

from pci_jax.cli.fitting import add_sampling_arguments, run_fit, set_lengths
from pci_jax.cli.options import announce

if TYPE_CHECKING:
    from pci_jax.fit.problem import Problem


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--everything",
        action="store_true",
        help="fit a merger, a dozen binaries, a glitch and the noise's components instead",
    )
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

    if arguments.everything:
        set_lengths(arguments, 50, 450)
        run_fit(arguments, partial(_everything, arguments))
    else:
        run_fit(arguments, prepare, PAPER_TRUTH)


def _everything(arguments: argparse.Namespace) -> "Problem":
    """With the waveform of one harmonic, which compiles in seconds."""
    from pci_jax.blocks.galaxy.block import Binaries
    from pci_jax.blocks.glitches import Glitches
    from pci_jax.blocks.mergers.block import Mergers
    from pci_jax.fit.prepare import prepare_fit
    from pci_jax.posterior.model import Model
    from pci_jax.simulation.small_sky import small_sky
    from pci_jax.sources.mergers.phenomd import imr_phenom_d

    announce(arguments, "simulating twelve days with a merger, a dozen binaries and a glitch")
    blocks: list[Binaries | Glitches | Mergers] = [Mergers(imr_phenom_d), Binaries(galactic=False), Glitches()]
    return prepare_fit(small_sky(arguments.seed), blocks, model=Model(exact=arguments.exact), components=[])
