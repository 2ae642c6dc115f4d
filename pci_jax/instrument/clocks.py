"""What a record says about the three clocks that stamp its samples."""

from dataclasses import dataclass

import numpy as np

from pci_jax.errors import InputError
from pci_jax.instrument.links import EMITTER, RECEIVER

OWNERS = {"links": RECEIVER, "delayed": EMITTER, "sidebands": RECEIVER + EMITTER, "angular_rates": RECEIVER * 2}
"""The spacecraft whose clock stamps each column of each of a record's tables."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Clocks:
    """Marks a record in which each spacecraft has a clock of its own, and holds what ties them to TCB."""

    correlations: np.ndarray | None = None
    """(points, 3): each clock's reading less TCB as the ground measured it, s. NaN where missing."""
    correlation_times: np.ndarray | None = None
    """(points,) TCB, s."""
    correlation_sd: float = 1e-3
    """Standard deviation of one of the correlations, s."""
    noisy: bool = True
    """Whether the beatnotes hold clock noise."""
    drifting: bool = True
    """False if each clock keeps its spacecraft's proper time exactly."""
    proper_epoch: float | None = None
    """If given, the record is put on the spacecraft's mean proper time, which equalled TCB at this time, s. That is for a
    simulation whose waves keep proper time. Light times stay in TCB."""

    def __post_init__(self) -> None:
        if self.correlations is not None or self.correlation_times is not None:
            times, values = checked_telemetry("correlations", self.correlation_times, self.correlations, 3)
            object.__setattr__(self, "correlations", values)
            object.__setattr__(self, "correlation_times", times)
        if not 0 <= self.correlation_sd < np.inf:
            raise InputError(f"correlation_sd is {self.correlation_sd}, but finite seconds, 0 or more, are needed")


def checked_telemetry(name: str, times: object, values: object, width: int) -> tuple[np.ndarray, np.ndarray]:
    """A few rows of `width` values and their times as arrays, or an error that names them."""
    times, values = np.asarray(times, float), np.asarray(values, float)
    ordered = times.ndim == 1 and np.isfinite(times).all() and (np.diff(times) > 0).all()
    if not ordered or values.shape != (len(times), width) or np.isinf(values).any():
        raise InputError(
            f"{name} and their times have shapes {values.shape} and {times.shape}, but (points, {width}) values without "
            "infinities are needed, at (points,) increasing times in seconds"
        )
    return times, values
