"""A record, or a piece of it, on one clock."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pci_jax.instrument.clocks import OWNERS
from pci_jax.instrument.measurement import Measurement, check_orbits_cover
from pci_jax.instrument.orbits import Orbits
from pci_jax.streams.pseudoranges import complete_pseudoranges
from pci_jax.streams.resampling import PASS_BAND, REACH, resample
from pci_jax.streams.screening.faults import sentences
from pci_jax.streams.screening.record import screen
from pci_jax.streams.timing import Timing, own_clocks, solve_timing


class CommonClock(NamedTuple):
    """A record, with all that is needed to take pieces of it on TCB."""

    measurement: Measurement
    timing: Timing | None
    """None if the record is on one clock already."""
    elapsed: np.ndarray
    ranges: np.ndarray
    """The pseudoranges on that clock, at the times `elapsed` from the first stamp."""
    measured: np.ndarray
    """False for those that were filled in from other links."""

    @classmethod
    def of(cls, measurement: Measurement, orbits: Orbits | None) -> "CommonClock":
        """Solve for a record's clocks."""
        if (clocks := own_clocks(measurement)) is not None:
            timing, ranges = solve_timing(measurement, clocks, orbits)
        else:
            timing, ranges = None, complete_pseudoranges(measurement)
        return cls(measurement, timing, ranges.samples * measurement.dt, ranges.values, ranges.measured)

    def caveats(self) -> tuple[str, ...]:
        """One sentence for each thing that the clocks need and the record lacks."""
        whole, clocks = self.measurement, own_clocks(self.measurement)
        if self.timing is None or clocks is None:
            return ()
        offset, rate = np.linalg.norm(self.timing.errors[:2], axis=1)
        lacks = {
            "The record has no sidebands, so its clock noise stays in. The error bars include it.": clocks.noisy
            and (whole.sidebands is None or whole.beatnotes is None),
            f"The record has no time correlations, so its clocks are tied to TCB only within {offset:.2g} s, and their "
            f"rate within {rate:.1g}. The delays do not need that. The errors of the light times and of a binary "
            "include it.": not self.timing.tied,
            "The record has no pseudoranges, so its three clocks are not synchronised with each other.": clocks.drifting
            and not len(self.elapsed),
        }
        return tuple(sentence for sentence, lacking in lacks.items() if lacking)

    def piece(self, first: int, size: int) -> Measurement:
        """`size` samples from `first` on."""
        whole, dt = self.measurement, self.measurement.dt
        if self.timing is None and size == len(whole.links):
            return whole
        inside = (self.elapsed >= first * dt) & (self.elapsed <= (first + size) * dt)
        changes: dict[str, Any] = {
            "t0": whole.t0 + first * dt,
            "pseudoranges": np.where(self.measured, self.ranges, np.nan)[inside] if inside.any() else None,
            "pseudorange_times": whole.t0 + self.elapsed[inside] if inside.any() else None,
        }
        tables = {name: table for name in OWNERS if (table := getattr(whole, name)) is not None}
        if self.timing is None:
            changes |= {name: table[first : first + size] for name, table in tables.items()}
            return replace(whole, warm_up=max(whole.warm_up - first, 0), **changes)
        changes |= self._resampled(self.timing, tables, first, size)
        limit = whole.max_frequency and min(whole.max_frequency, PASS_BAND / dt)
        return replace(whole, warm_up=0, clocks=None, max_frequency=limit, **changes)

    def _resampled(self, timing: Timing, tables: dict[str, np.ndarray], first: int, size: int) -> dict[str, np.ndarray]:
        whole = self.measurement
        elapsed = whole.dt * np.arange(first, first + size)
        shifts = timing.offsets(elapsed) / whole.dt
        rates = np.gradient(shifts, axis=0)
        # One margin for all pieces and clocks gives one shape to compile.
        margin = 256 * math.ceil(
            (np.abs(timing.offsets(np.linspace(0, timing.duration))).max() / whole.dt + 2 * REACH) / 256
        )
        low, high = max(first - margin, whole.warm_up), min(first + size + margin, len(whole.links))
        results = {name: np.empty((size, table.shape[1])) for name, table in tables.items()}
        for clock in range(3):
            own = [(name, k) for name in tables for k, owner in enumerate(OWNERS[name]) if owner == clock]
            series = np.full((size + 2 * margin, len(own)), np.nan)
            for column, (name, k) in zip(series.T, own, strict=True):
                column[low - first + margin : high - first + margin] = tables[name][low:high, k]
            # A frequency is a phase over a time, and so changes with the clock's rate.
            moved = np.asarray(resample(series, shifts[:, clock], margin)) * (1 + rates[:, clock, None])
            for column, (name, k) in zip(moved.T, own, strict=True):
                results[name][:, k] = column
        return results


def synchronise(measurement: Measurement, *, orbits: Orbits | None = None) -> Measurement:
    """The record resampled from its spacecraft's own clocks to TCB. One without such clocks comes back as it is.

    Its pseudoranges become light travel times, biases and noise still in. Time stamps and length stay, and each gap and
    each end grows by 32 samples. Faulty angles, sidebands and pseudoranges become NaN, and its `notes` name them.

    Args:
        measurement: The record.
        orbits: They tell the two directions of an arm apart, which differ by up to 1.6 ms.
    """
    orbits = measurement.orbits if orbits is None else orbits
    if orbits is not None:
        check_orbits_cover(orbits, measurement)
    if own_clocks(measurement) is None:
        return measurement
    measurement, faults = screen(measurement)
    record = CommonClock.of(measurement, orbits).piece(0, len(measurement.links))
    return replace(record, notes=record.notes + sentences(faults))
