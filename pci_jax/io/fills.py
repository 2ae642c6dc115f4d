"""Turn the gaps that another tool filled in back into gaps, while a record is read."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from pci_jax.instrument.fills import REACH, filled_samples, roughness
from pci_jax.io.pseudoranges import SPAN
from pci_jax.streams.holes import present_runs

_PROBES, _PROBE = 16, 128


class FillFinder:
    """Reads a record with NaN in the gaps that another tool filled in, and remembers those."""

    def __init__(self, read: Callable[[int, int], np.ndarray], size: int, first: int) -> None:
        """From `Record.read`, the record's size and its first sample after the warm-up."""
        self._read, self._size, self._first = read, size, first
        self.runs: list[tuple[int, int]] = []
        probes = np.unique(np.linspace(first, max(size - _PROBE, first), _PROBES).astype(int))
        self._typical = np.max([roughness(read(at, min(at + _PROBE, size))[:, :6]) for at in probes], axis=0)

    def read(self, start: int, stop: int) -> np.ndarray:
        """Like `Record.read`."""
        low = max(start - REACH, 0)
        values = self._read(low, min(stop + REACH, self._size))
        filled = filled_samples(values[:, :6], self._typical)[start - low : stop - low]
        filled[: max(self._first - start, 0)] = False
        values = values[start - low : stop - low]
        values[filled] = np.nan
        for first, last in (present_runs(filled) + start).tolist():
            joined = self.runs and self.runs[-1][1] == first
            self.runs.append((self.runs.pop()[0] if joined else first, last))
        return values

    def chunks(self, length: int) -> Iterator[np.ndarray]:
        """The record's samples, `length` at a time."""
        for start in range(0, self._size, length):
            yield self.read(start, min(start + length, self._size))

    def amended(self, fields: dict[str, Any], dt: float) -> dict[str, Any]:
        """Fields of Measurement, with a note on the fills found so far and without the slow telemetry inside them."""
        if not self.runs:
            return fields
        edges = np.array(self.runs)
        note = (
            f"Stretches that another tool filled with zeros, a constant or a smooth curve were taken as gaps: {len(edges)}, "
            f"with {np.diff(edges).sum():,} samples, the first from sample {edges[0, 0]}."
        )
        fields = fields | {"notes": (*fields.get("notes", ()), note)}
        starts, stops = fields.get("t0", 0.0) + dt * edges.T

        def blanked(times: np.ndarray, values: np.ndarray) -> np.ndarray:
            reach = min(SPAN, np.diff(times).min(initial=SPAN)) / 2 + dt
            touched = np.searchsorted(starts, times + reach) > np.searchsorted(stops, times - reach)
            return np.where(touched[:, None], np.nan, values)

        if (ranges := fields.get("pseudoranges")) is not None:
            times = fields.get("pseudorange_times", fields.get("t0", 0.0) + dt * np.arange(len(ranges)))
            fields["pseudoranges"] = blanked(times, ranges)
        if (beatnotes := fields.get("beatnotes")) is not None:
            fields["beatnotes"] = beatnotes[0], blanked(*beatnotes)
        return fields
