"""Say what a measurement or orbit file holds, and which command fits it."""

import argparse

from pci_jax.cli.inputs import add_input_arguments, input_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    from pci_jax.io.describe import describe

    rows = describe(arguments.file, *arguments.bricks, **input_options(arguments))
    width = max(len(label) for label, _ in rows)
    for label, text in rows:
        print(f"{label:<{width}}  {text}")
