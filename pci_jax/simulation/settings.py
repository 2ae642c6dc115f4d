"""The simulator's options."""

import math
from dataclasses import dataclass
from itertools import pairwise
from numbers import Integral

from pci_jax.errors import InputError
from pci_jax.instrument.links import LINKS

_PAPER_FACTORS = {"12": 4.0, "23": 0.25, "31": 16.0, "13": 0.1, "21": 0.4, "32": 1.0}
UNEQUAL_FACTORS = tuple(_PAPER_FACTORS[link] for link in LINKS)
"""The paper's unequal noise factors α in link order, for `NoiseLevels(factors=...)`."""


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How a record is made. The defaults give exact delays and no filter, gaps or periodicity."""

    laser: float = 1.0
    """Amplitude of the laser noise, relative to the paper's."""
    lagrange_order: int | None = None
    """Delay the lasers in the time domain with a Lagrange filter of this order. None delays them exactly."""
    oversampling: int = 1
    """Above 1: make the noise at this multiple of the sampling rate, then Kaiser-filter and downsample it."""
    periodic: bool = False
    """Make the noise repeat with the record's length, so that the record has no edge terms."""
    gaps: tuple[tuple[float, float], ...] = ()
    """Intervals [start, stop) to fill with NaN, in seconds after the first sample."""
    ranging_bias: float = 600.0
    """Each link's pseudoranges are off by a constant that is uniform within ± this many metres."""
    ranging_noise: float = 1.0
    """Standard deviation of each pseudorange, m."""
    test_mass_factors: tuple[float, ...] = (1.0,) * 6
    """On the power of each bench's `NoiseLevels.test_mass`, in link order. The record does not state them."""
    loudness: tuple[tuple[float, float], ...] = ()
    """Pairs of seconds after the first sample and a factor on the instrument's secondary noise then, in amplitude.

    The factor is linear in between, so a step is two pairs a few minutes apart. The record does not state it.
    """

    def __post_init__(self) -> None:
        for name in ("laser", "ranging_bias", "ranging_noise"):
            if not 0 <= getattr(self, name) < math.inf:
                raise InputError(f"{name} is {getattr(self, name)}, but a finite number, 0 or more, is needed")
        for name in ("oversampling",) if self.lagrange_order is None else ("oversampling", "lagrange_order"):
            if not isinstance(getattr(self, name), Integral) or getattr(self, name) < 1:
                raise InputError(f"{name} is {getattr(self, name)}, but a whole number, 1 or more, is needed")
        if len(self.test_mass_factors) != 6 or not all(0 <= factor < math.inf for factor in self.test_mass_factors):
            raise InputError(
                f"test_mass_factors is {self.test_mass_factors}, but six finite numbers, 0 or more, are needed"
            )
        pairs = all(hasattr(pair, "__len__") and len(pair) == 2 and 0 <= pair[1] < math.inf for pair in self.loudness)
        if not pairs or not all(first[0] < second[0] for first, second in pairwise(self.loudness)):
            raise InputError(f"loudness is {self.loudness}, but pairs (seconds, factor) are needed, in order of time")
        for gap in self.gaps:
            if not hasattr(gap, "__len__") or len(gap) != 2 or not gap[0] < gap[1]:
                raise InputError(f"a gap is {gap}, but (start, stop) in seconds, with start before stop, is needed")
