"""The stretch of the streams around one candidate."""

import math
from collections.abc import Sequence
from copy import copy

import numpy as np

from pci_jax.glitches.whitening import Whitened
from pci_jax.terms.glitches import CHANNELS, Pulse

REACH = 0.15
"""`Excerpt.reach` over the window's length."""
_EDGE_SHAPES = 24
"""Impulses on each link at each end of a nearby gap. A distant gap gets an eighth as many, or one if it is short."""
_NEARBY_GAPS, _KEPT = 6, 64
_BENDS = (2, 3, 4)
"""A polynomial that ends at a gap shows there as a step, and as an impulse integrated so many times."""
_FAINTEST = 1e-3
"""The share of an impulse's amplitude below which its ringing outside a gap is neglected."""


class Excerpt:
    """Streams and pulses as flat vectors, without what the gaps hide.

    The inpainting of a gap rings into the samples around it. That ringing is some combination of the responses to
    impulses in the gap, so all of those are projected out. So are the ends of the trends, which the fit bends towards
    any glitch in the record.
    """

    def __init__(self, streams: Whitened, centre: int, *, distant_gaps: bool = True) -> None:
        self.state = streams.state(centre)
        self.response = response = streams.local(self.state)
        self.centre, self.duration = centre * response.step, streams.response.size * response.step
        offsets = (np.arange(response.size) + response.size // 2) % response.size - response.size // 2
        # A sample's place in the window is its number modulo the window's length, so pulses keep their own times.
        offsets = np.roll(offsets, centre % response.size)
        self.samples, self.times = (centre + offsets) % streams.response.size, (centre + offsets) * response.step
        self.reach = REACH * response.size * response.step
        """Pulses within so many seconds of the centre are fitted together."""
        self._channels = {channel: response.channel(index) for index, channel in enumerate(CHANNELS)}
        self._detrended = streams.detrended
        self.counted, own = streams.counted[self.samples], streams.owners[self.samples] == self.state[0]
        if own.mean() > 0.5:
            # These links have a gap wherever others serve, and it rings like any other.
            self.counted &= own
        self._farthest = math.inf if distant_gaps else self.reach / 2
        self._ringing, self._units = self._gap_modes(), dict[Pulse, np.ndarray]()

    def span(self, reach: float) -> tuple[float, float]:
        """The record's times within `reach` of the centre. The window itself runs on from its end to its start."""
        return max(self.centre - reach, 0.0), min(self.centre + reach, self.duration)

    def with_gap(self, start: float, stop: float) -> "Excerpt":
        """The window as it would be if the record had one more gap, s."""
        other = copy(self)
        other.counted = self.counted & ((self.times < start) | (self.times > stop))
        other._ringing, other._units = other._gap_modes(), {}
        return other

    def visible(self, series: np.ndarray) -> np.ndarray:
        """(..., 3, samples) as vectors."""
        if self._ringing is None:
            return series.reshape(*series.shape[:-2], -1)
        vectors = np.where(np.broadcast_to(self.counted, series.shape), series, 0).reshape(*series.shape[:-2], -1)
        # Reading the modes takes most of a search's time. Only the part that is taken away has their single precision.
        scale = np.abs(vectors).max(axis=-1, keepdims=True) + 1e-300
        return vectors - scale * (((vectors / scale).astype(np.float32) @ self._ringing.T) @ self._ringing)

    def series(self, pulses: Sequence[Pulse]) -> np.ndarray:
        """(3, samples): the sum of some pulses, gaps or no gaps."""
        spectra = np.zeros((3, len(self.response.frequencies)), complex)
        for pulse in pulses:
            spectra += (
                self._channels[pulse.channel] * (pulse.amplitude * pulse.spectrum(self.response.frequencies))[None]
            )
        return self.response.series(spectra)

    def vector(self, *pulses: Pulse) -> np.ndarray:
        """What is visible of the sum of some pulses."""
        total = np.zeros(3 * self.response.size)
        for pulse in pulses:
            # A fit asks for the same pulse again and again, with other amplitudes.
            unit = pulse._replace(amplitude=1.0)
            self._units[unit] = self._units.pop(unit) if unit in self._units else self.visible(self.series([unit]))
            total += pulse.amplitude * self._units[unit]
            if len(self._units) > _KEPT:
                del self._units[next(iter(self._units))]
        return total

    def snr(self, *pulses: Pulse) -> float:
        """Of their sum."""
        return float(np.linalg.norm(self.vector(*pulses)))

    def slopes(self, pulse: Pulse) -> np.ndarray:
        """The vectors of `Pulse.slopes`."""
        spectra = pulse.slopes(self.response.frequencies)[:, None] * self._channels[pulse.channel][None]
        return self.visible(self.response.series(spectra))

    def _gap_modes(self) -> np.ndarray | None:
        if self.counted.all():
            return None
        response, order = self.response, np.argsort(self.times)
        changes = np.flatnonzero(np.diff(np.concatenate([[True], self.counted[order], [True]]))).reshape(-1, 2)
        gaps = self.times[order][np.stack([changes[:, 0], changes[:, 1] - 1], axis=1)]
        distances = np.maximum(gaps[:, 0] - self.centre, self.centre - gaps[:, 1])
        depth = max(2 * response.delays.max(), _EDGE_SHAPES * response.step)
        nearest = [k for k in np.argsort(distances)[:_NEARBY_GAPS] if distances[k] < self._farthest]
        if not nearest:
            return None
        times, ends = [], []
        for rank, k in enumerate(nearest):
            (start, stop), near = gaps[k], rank < 2 and distances[k] < self.reach / 2
            # From afar only the lowest frequencies show, and to them a short gap is one point.
            point = distances[k] > self.reach / 2 and stop - start < self.reach / 5
            count = _EDGE_SHAPES if near else 1 if point else _EDGE_SHAPES // 8
            inward = min(depth, (stop - start) / 2) * (np.arange(count) + 0.5) / count
            times += [*(start + inward), *(stop - inward)]
            ends += [(start + stop) / 2] if point else [start, stop]
        shifts, edges = (np.unique(np.rint(np.divide(each, response.step)).astype(int)) for each in (times, ends))
        # Where impulses go, by how often they are integrated.
        places = {0: shifts, 1: shifts[:: math.ceil(len(shifts) / 12)]} | dict.fromkeys(_BENDS * self._detrended, edges)
        rows, size = response.rows[response.rows.any(axis=(1, 2))], response.size
        tails: np.ndarray = np.empty((sum(map(len, places.values())), len(rows), 3, size))
        free = iter(tails)
        for integrals, own in places.items():
            shape = response.series(rows / ((2j * np.pi * response.frequencies) ** integrals)[None, None])
            twice = np.tile(shape / np.linalg.norm(shape, axis=(1, 2), keepdims=True), 2)
            for first in -own % size:
                np.multiply(twice[..., first : first + size], self.counted[None, None], out=next(free))
        tails = tails.reshape(-1, 3 * size)
        values, axes = np.linalg.eigh(tails @ tails.T)
        seen = values > _FAINTEST**2
        return ((axes[:, seen] / np.sqrt(values[seen])[None]).T @ tails).astype(np.float32)
