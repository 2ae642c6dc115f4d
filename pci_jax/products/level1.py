"""Level 1 data: the links and their Michelson combinations on TCB, with what a pipeline needs beside them."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from pci_jax.instrument.measurement import Measurement
from pci_jax.instrument.orbits import Orbits
from pci_jax.projection.tdi import XYZ_TO_AET
from pci_jax.ranging.unsteady import CHANGING

_MOST_RANGES = 4096


class NoiseEstimate(NamedTuple):
    """One-sided spectral matrices of fractional frequency, 1/Hz, with S_ij = E[y_i y_j*]."""

    times: Float[np.ndarray, " times"]
    """Evenly spaced, s."""
    frequencies: Float[np.ndarray, " bins"]
    """Evenly spaced in their logarithm, Hz."""
    eta: Complex[np.ndarray, "times bins 6 6"]
    """Without the lasers."""
    xyz: Complex[np.ndarray, "times bins 3 3"]


@dataclass(frozen=True, eq=False, kw_only=True)
class L1Data:
    """What `clean` and `reconstruct` return, and `write_l1` writes. All series are in fractional frequency."""

    t0: float
    """TCB of the first sample, s."""
    dt: float
    """Sampling interval, s."""
    eta: Float[np.ndarray, "samples 6"]
    """The links, with their laser noise."""
    xyz: Float[np.ndarray, "samples 3"]
    """X2, Y2 and Z2."""
    eta_flags: np.ndarray
    """(samples,): True where `eta` is only filled in."""
    tdi_flags: np.ndarray
    """The same for `xyz`."""
    light_times: Float[np.ndarray, "samples 6"]
    """Seconds, by time of reception."""
    max_frequency: float
    """Hz. Above it, `xyz` fades to zero."""
    orbits: Orbits | None
    """If they are known."""
    noise: NoiseEstimate | None = None
    """As measured: its `times` and `frequencies`, and the spectral matrices `eta` and `xyz` there. None for a signal."""
    warnings: tuple[str, ...] = ()
    """Everything that is wrong with the data."""
    record_fields: dict[str, Any] = field(default_factory=dict)
    """Further fields of its `measurement`."""

    @property
    def times(self) -> Float[np.ndarray, " samples"]:
        """TCB, s."""
        return self.t0 + self.dt * np.arange(len(self.eta))

    @property
    def aet(self) -> Float[np.ndarray, "samples 3"]:
        """A2, E2 and T2."""
        return self.xyz @ XYZ_TO_AET

    @property
    def notes(self) -> tuple[str, ...]:
        """The warnings that a fit of these data would not find for itself."""
        return tuple(message for message in self.warnings if not message.startswith(CHANGING))

    def measurement(self) -> Measurement:
        """The links as a record. A fit of sources in it does not synchronise, range or look for glitches again."""
        some = slice(None, None, 1 + len(self.eta) // _MOST_RANGES)
        return Measurement(
            np.where(self.eta_flags[:, None], np.nan, self.eta),
            self.dt,
            t0=self.t0,
            pseudoranges=self.light_times[some],
            pseudorange_times=self.times[some],
            orbits=self.orbits,
            notes=self.notes,
            **self.record_fields,
        )
