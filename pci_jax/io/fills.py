"""Turn the gaps that another tool filled in back into gaps, while a record is read."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from pci_jax.instrument.fills import REACH, filled_values, median_size, roughness
from pci_jax.instrument.links import LINKS
from pci_jax.instrument.noise import LASER_FREQUENCY
from pci_jax.instrument.trends import OFFSET
from pci_jax.io.pseudoranges import SPAN
from pci_jax.streams.holes import present_runs

if TYPE_CHECKING:
    from pci_jax.io.record import Record

_PROBES, _PROBE = 16, 128
_ROUNDING = 5e-23
"""A few units in the last place of a beatnote of 25 MHz, in fractional frequency."""


def probes(read: Callable[[int, int], np.ndarray], size: int, first: int = 0) -> list[np.ndarray]:
    """A few short stretches, spread over the record from sample `first` on."""
    starts = np.unique(np.linspace(first, max(size - _PROBE, first), _PROBES).astype(int))
    return [read(start, min(start + _PROBE, size)) for start in starts]


class FillFinder:
    """Reads a record's tables with NaN in the gaps that another tool filled in, and remembers those."""

    def __init__(self, record: "Record") -> None:
        self._record, self._first = record, record.fields.get("warm_up", 0)
        self._width, self._unit = (6, 1.0) if record.reduce is None else (18, LASER_FREQUENCY)
        self._runs: list[list[np.ndarray]] = [[] for _ in range(12)]
        """The starts and ends of the fills in each column of `links` and of `delayed`."""
        samples = [probe[:, : self._width] / self._unit for probe in probes(record.read, record.size, self._first)]
        self._typical = np.max([roughness(probe) for probe in samples], axis=0)
        if record.reduce is not None:
            self._typical[np.any([_locking(probe) for probe in samples], axis=0)] = 0
        self._level = np.max([median_size(probe) for probe in samples], axis=0)

    @property
    def found(self) -> bool:
        """Whether any fill was met so far."""
        return any(self._runs)

    def read(self, start: int, stop: int) -> np.ndarray:
        """Samples from start to stop: the columns of each of the record's `tables` in turn."""
        record, low = self._record, max(start - REACH, 0)
        values, own = record.read(low, min(stop + REACH, record.size)), slice(start - low, stop - low)
        filled = self._filled(values[:, : self._width] / self._unit)[own]
        filled[: max(self._first - start, 0)] = False
        series, others = np.hsplit(values[own], [self._width])
        series[filled] = np.nan
        values = values[own] if record.reduce is None else np.hstack([record.reduce(series), others])
        if filled.any():
            self._blank(values, filled, start)
        return values

    def _filled(self, series: np.ndarray) -> np.ndarray:
        filled = filled_values(series, self._typical)
        if self._typical.any():
            # A series without laser noise shows a fill only by losing its offset, or by being nothing but zeros.
            for column in np.flatnonzero(self._typical == 0):
                if (level := self._level[column]) > OFFSET:
                    filled[:, column] |= np.abs(series[:, column]) < 0.01 * level
                elif not self._record.may_vanish:
                    filled[:, column] |= series[:, column] == 0
        return filled

    def _blank(self, values: np.ndarray, filled: np.ndarray, start: int) -> None:
        """Take the other series of each filled link for filled too."""
        reduce = self._record.reduce
        lost = np.tile(filled, 2) if reduce is None else np.isnan(reduce(np.where(filled, np.nan, 0.0)))
        prompt, delayed = np.hsplit(lost, 2)
        masks = {"links": [prompt], "delayed": [delayed], "sidebands": [lost], "angular_rates": [prompt, prompt]}
        values[np.hstack([mask for name in self._record.tables for mask in masks[name]])] = np.nan
        for runs, link in zip(self._runs, lost.T, strict=True):
            runs.extend(present_runs(link) + start)

    def chunks(self, length: int) -> Iterator[np.ndarray]:
        """The record's samples, `length` at a time."""
        for start in range(0, self._record.size, length):
            yield self.read(start, min(start + length, self._record.size))

    def amended(self, fields: dict[str, Any]) -> dict[str, Any]:
        """Fields of Measurement, with a note on the fills found so far and without the slow telemetry inside them."""
        if not self.found:
            return fields
        edges, dt, t0 = _joined([run for runs in self._runs for run in runs]), self._record.dt, fields.get("t0", 0.0)
        names = [link for k, link in enumerate(LINKS) if self._runs[k] or self._runs[k + 6]]
        where = "" if len(names) == 6 else f" on link{'s' * (len(names) > 1)} {', '.join(names)}"
        note = (
            f"Stretches{where} that are filled with zeros, a constant or a smooth curve were taken as gaps: {len(edges)}, "
            f"with {np.diff(edges).sum():,} samples, the first from sample {edges[0, 0]}."
        )
        fields = fields | {"notes": (*fields.get("notes", ()), note)}

        def touched(times: np.ndarray, edges: np.ndarray) -> np.ndarray:
            reach, (starts, stops) = min(SPAN, np.diff(times).min(initial=SPAN)) / 2 + dt, t0 + dt * edges.T
            return np.searchsorted(starts, times + reach) > np.searchsorted(stops, times - reach)

        def blanked(times: np.ndarray, values: np.ndarray) -> np.ndarray:
            masks = [touched(times, _joined(runs)) for runs in self._runs[: values.shape[1]]]
            return np.where(np.stack(masks, 1), np.nan, values)

        if (ranges := fields.get("pseudoranges")) is not None:
            times = fields.get("pseudorange_times", t0 + dt * np.arange(len(ranges)))
            fields["pseudoranges"] = blanked(times, ranges)
        if (beatnotes := fields.get("beatnotes")) is not None:
            fields["beatnotes"] = beatnotes[0], blanked(*beatnotes)
        return fields


def _locking(beatnotes: np.ndarray) -> np.ndarray:
    """Which of the 18 beatnotes are as smooth as a fill because they lock a laser. The scheme may change in a record.

    Five lasers are locked, two or three of them through science interferometers. Any other smooth set is a fault.
    """
    steps = np.diff(beatnotes, 2, axis=0)
    dead = np.isnan(steps).all(axis=0)
    smooth = (median_size(steps) < _ROUNDING) & ~dead
    science, test_mass, reference = smooth.reshape(3, 6).sum(axis=1)
    return smooth & (5 - dead.sum() <= science + reference <= 5 and science <= 3 and reference <= 3 and not test_mass)


def _joined(runs: list[np.ndarray]) -> np.ndarray:
    """(runs, 2): the starts and ends of the union of runs that may touch or overlap."""
    starts, stops = np.sort(np.array(runs, int).reshape(-1, 2), axis=0).T
    apart = np.flatnonzero(starts[1:] > stops[:-1])
    return np.stack([np.append(starts[:1], starts[apart + 1]), np.append(stops[apart], stops[-1:])], 1)
