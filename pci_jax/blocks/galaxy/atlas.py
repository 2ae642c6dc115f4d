"""Cut a band into cells, and run programs over many of them."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Complex, Float

from pci_jax.blocks.galaxy.population import FAINTEST, FREQUENCY, SIZE, SKY, Population
from pci_jax.blocks.galaxy.templates import LINK_ORDER, UNIT, Cell, Sources, Track, to_series
from pci_jax.blocks.scene import Scene
from pci_jax.compilation.batches import over_batches
from pci_jax.instrument.fourier import fourier_scale
from pci_jax.instrument.links import YEAR
from pci_jax.sources.binary import chirp_rate
from pci_jax.sources.sky import even_sky
from pci_jax.streams.linearised import counted_share, projection_at

SLOTS = 8
"""Binaries that a cell can hold."""
_FULL = 4
"""A new cell holds no more binaries that matter than this, if there is a gap to cut at."""
_NARROWEST, _WIDEST, _MARGIN = 8, 36, 12
"""Bins in a cell, and beside a signal in its window."""
_HEAVY = 0.6
"""Solar masses: a window has room for this chirp wherever in the cell it lies."""
_KNOTS = 0.01, 1e-4
"""The projection is interpolated over this share of the frequency, and at most over so many hertz."""


class Atlas:
    """The windows of a scene's narrow band, which all have one width."""

    def __init__(self, scene: Scene, population: Population, band: tuple[float, float], fastest: float | None) -> None:
        """For binaries in a band. `fastest` is the largest |fdot| that a user's prior allows."""
        point, record, self._fastest = scene.point, scene.measurement, fastest
        self.duration, self.count = scene.duration, point.band.narrow
        self.frequencies = np.asarray(point.band.frequencies)[: self.count]
        self.lowest = round(self.frequencies[0] * self.duration)
        self.span = (
            max(band[0] * self.duration, self.lowest),
            min(band[1] * self.duration, self.lowest + self.count - 1),
        )
        needed = 2 * self.sweep(self.span[1]) + _NARROWEST + _MARGIN
        width = min(size << max(math.ceil(math.log2(needed / size)), 0) for size in (64, 96))
        self.width = min(width, (self.count - 1) // 2 * 2)
        self.track = jax.device_put(Track.of(population, record, scene.orbits, self.width))

        knots = [0]
        while knots[-1] < self.count - 1:
            step = min(_KNOTS[0] * (self.lowest + knots[-1]), _KNOTS[1] * self.duration)
            knots.append(min(knots[-1] + max(round(step), 1), self.count - 1))
        rows = projection_at(point, np.array(knots), (np.arange(self.width) + 0.5) / self.width)
        rows = rows * counted_share(point.counted, self.width)[:, None, None, None]
        rows *= UNIT * fourier_scale(len(record.links), record.dt) * len(record.links) / (4 * self.width**0.5)
        rows = np.moveaxis(rows[..., LINK_ORDER], 0, -1)
        self._knots, self._rows = np.array(knots), np.stack([rows.real, rows.imag], 1).astype(np.float32)

    def doppler(self, frequency: Any) -> Any:
        """How many bins the orbit moves a line from its mean, which is given in bins too."""
        turned = min(np.pi * self.duration / YEAR, np.pi / 2)
        return 1.03e-4 * frequency * np.sin(turned) * (1 + turned**4 / 20) + 4 * self.duration / YEAR

    def sweep(self, frequency: float) -> float:
        """The same with a chirp."""
        fdot = chirp_rate(frequency / self.duration, _HEAVY) if self._fastest is None else self._fastest
        return float(self.doppler(frequency) + fdot * self.duration**2 / 2)

    def cut(self, marks: np.ndarray, rng: np.random.Generator) -> Float[np.ndarray, "cells 2"]:
        """The bounds of cells that cover the band. No binary passes from one to the next, so they meet far from the `marks`."""
        marks, edges = np.concatenate([[-np.inf], np.sort(marks), np.full(_FULL + 3, np.inf)]), [self.span[0]]
        while edges[-1] < self.span[1]:
            low = edges[-1]
            room = float(np.clip(self.width - 2 * (self.sweep(low) + _MARGIN), _NARROWEST, _WIDEST))
            ahead = marks[np.searchsorted(marks, low) :]
            trials = np.linspace(low + 2, max(min(low + room, ahead[_FULL + 2]), low + 2.5), 48)
            after = np.searchsorted(marks, trials)
            clear = np.minimum(trials - marks[after - 1], marks[after] - trials)
            crowding = np.maximum(np.searchsorted(ahead, trials) - _FULL, 0)
            merit = np.minimum(clear, 2.5) - 0.5 * crowding + (trials - low) / room + 0.2 * rng.random(len(trials))
            edges.append(self.span[1] if low + room >= self.span[1] <= ahead[_FULL] else trials[merit.argmax()])
        edges[-1] = self.span[1]
        return np.column_stack([edges[:-1], edges[1:]])

    def firsts(self, bounds: np.ndarray) -> np.ndarray:
        """The first bins of the cells' windows."""
        least, most = (self.lowest + 1) // 2, (self.lowest + self.count - self.width) // 2
        return 2 * np.clip(np.rint((bounds.mean(1) - self.width / 2) / 2).astype(int), least, most)

    def cells(self, bounds: np.ndarray, whiteners: Complex[np.ndarray, "cells 3 3"], rates: np.ndarray) -> Cell:
        """Not yet whitened. The `whiteners` only say how faint a binary may be."""
        firsts = self.firsts(bounds)
        place = np.interp(bounds.mean(1) - self.lowest, self._knots, np.arange(len(self._knots)))
        below = np.minimum(place.astype(int), len(self._knots) - 2)
        share = (place - below).astype(np.float32).reshape(-1, 1, 1, 1, 1, 1)
        cells = Cell(
            firsts, bounds, self._rows[below] * (1 - share) + self._rows[below + 1] * share, 0 * rates, np.log(rates)
        )
        probes = Sources(
            np.zeros((len(bounds), SLOTS, SIZE)), np.resize(np.eye(2, dtype=complex), (len(bounds), SLOTS, 2))
        )
        probes.points[..., FREQUENCY], probes.points[..., SKY] = bounds.mean(1)[:, None], even_sky(SLOTS)
        snrs = self.snrs(cells, whiteners, probes)
        return cells._replace(floor=np.log(FAINTEST / np.sqrt(np.mean(snrs**2, 1))))

    def bins(self, firsts: np.ndarray) -> np.ndarray:
        """The windows' places in the narrow band, (cells, width)."""
        return firsts[:, None] - self.lowest + np.arange(self.width)

    def series(self, streams: np.ndarray, cells: Cell, whiteners: np.ndarray) -> Complex[np.ndarray, "cells 3 times"]:
        """The whitened windows of the narrow band's streams."""
        return whiteners @ to_series(streams[self.bins(cells.first)])

    def signals(self, cells: Cell, sources: Sources) -> Complex[np.ndarray, "cells slots 3 times"]:
        """Of each cell's slots."""
        return self.over(_signals, (cells, sources), 64)

    def many_signals(
        self, cell: Cell, whitener: np.ndarray, sources: Sources
    ) -> Complex[np.ndarray, "binaries 3 times"]:
        """Whitened, of any number of binaries in one cell."""
        return over_batches(_many_signals, (self.track, cell, whitener), (sources,), 512)  # type: ignore[no-any-return]

    def snrs(self, cells: Cell, whiteners: np.ndarray, sources: Sources) -> Float[np.ndarray, "cells slots"]:
        return 2**0.5 * np.linalg.norm(whiteners[:, None] @ self.signals(cells, sources), axis=(2, 3))

    def over(self, function: Callable[..., Any], items: Any, batch: int, *shared: Any) -> Any:
        """`function(track, *shared, *items)` on batches of the items, which are smaller for a narrow band."""
        small = max(batch // 4, 1) if self.span[1] - self.span[0] < 64 * _WIDEST else batch
        return over_batches(function, (self.track, *shared), items, small)


def some(tree: Any, index: Any) -> Any:
    """Of each array in a pytree."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def slotted(bounds: np.ndarray, sources: Sources) -> Sources:
    """The binaries in the slots of their cells. A full cell drops the faintest."""
    sources = some(sources, np.argsort(-np.linalg.norm(sources.amplitudes, axis=1)))
    owners = np.searchsorted(bounds[:, 0], sources.points[:, FREQUENCY], "right") - 1
    inside = (owners >= 0) & (sources.points[:, FREQUENCY] < bounds[owners, 1])
    slots = Sources(np.zeros((len(bounds), SLOTS, SIZE)), np.zeros((len(bounds), SLOTS, 2), complex))
    slots.points[..., FREQUENCY], slots.points[..., SKY] = bounds.mean(1)[:, None], 3**-0.5
    index = np.flatnonzero(inside)
    index = index[(ranks := ranks_within(owners[index])) < SLOTS]
    for table, values in zip(slots, sources, strict=True):
        table[owners[index], ranks[ranks < SLOTS]] = values[index]
    return slots


def ranks_within(groups: np.ndarray) -> np.ndarray:
    """How many earlier entries each has in its group."""
    order, ranks = np.argsort(groups, kind="stable"), np.zeros(len(groups), int)
    ranks[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return ranks


def colours(firsts: np.ndarray, width: int) -> list[np.ndarray]:
    """Sets of cells whose windows have no bin in common, and which can therefore move at once."""
    ends, members = list[int](), list[list[int]]()
    for cell, first in enumerate(firsts):
        if (colour := int(np.argmin([*ends, first + 0.5]))) == len(ends):
            ends.append(0)
            members.append([])
        ends[colour] = first + width
        members[colour].append(cell)
    return [np.array(each) for each in members]


def _signals(track: Track, cells: Cell, sources: Sources) -> Any:
    return jax.vmap(jax.vmap(track.signal, (None, 0)))(cells, sources).astype(np.complex64)


def _many_signals(track: Track, cell: Cell, whitener: Any, sources: Sources) -> Any:
    return jax.vmap(track.signal, (None, 0))(cell.whitened(whitener), sources).astype(np.complex64)
