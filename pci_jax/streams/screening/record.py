"""All the screens, one after the other."""

from pci_jax.instrument.measurement import Measurement
from pci_jax.streams.screening.faults import Fault
from pci_jax.streams.screening.ranges import screen_pseudoranges
from pci_jax.streams.screening.series import screen_angles, screen_sidebands


def screen(measurement: Measurement) -> tuple[Measurement, list[Fault | str]]:
    """The record without its sensors' faults, and what `sentences` makes warnings of. A sound record comes back as it is."""
    faults: list[Fault | str] = []
    # The pseudoranges come last, since undoing a clock's reset resamples the other series and would smear their faults.
    for step in (screen_angles, screen_sidebands, screen_pseudoranges):
        measurement, found = step(measurement)
        faults += found
    return measurement, faults
