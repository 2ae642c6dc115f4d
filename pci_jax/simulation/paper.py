"""The paper's case study."""

from pci_jax.instrument.links import LINKS, YEAR
from pci_jax.instrument.measurement import Measurement
from pci_jax.instrument.noise import NoiseLevels
from pci_jax.simulation.arms import DEFAULT_DELAYS
from pci_jax.simulation.settings import UNEQUAL_FACTORS
from pci_jax.simulation.simulate import simulate
from pci_jax.sources.binary import HM_CNC

PAPER_BAND = (6.20e-3, 6.24e-3)
PAPER_NOISES = {"equal": NoiseLevels(), "unequal": NoiseLevels(factors=UNEQUAL_FACTORS)}
PAPER_TRUTH = dict(zip(LINKS, map(float, DEFAULT_DELAYS), strict=True)) | HM_CNC._asdict()


def paper_case(seed: int, *, unequal: bool = True) -> Measurement:
    """A year of HM Cnc sampled at 20 mHz, with the paper's unequal noise or with equal noise."""
    return simulate(YEAR, 50.0, seed=seed, binaries=[HM_CNC], noise=PAPER_NOISES["unequal" if unequal else "equal"])
