"""The search for every binary in a band, in rounds that treat all cells at once.

Each round estimates the noise from the residual, scans for what is left and for other modes of what is there, and lets the
sampler's own move choose among those. Then the catalogue is subtracted exactly.
"""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Complex

from pci_jax.blocks.galaxy.atlas import Atlas, colours, slotted, some
from pci_jax.blocks.galaxy.moves import Proposal, moved
from pci_jax.blocks.galaxy.peaks import Peaks, climbed, proposals
from pci_jax.blocks.galaxy.population import FAINTEST, FREQUENCY, PLACE, SIZE, SKY
from pci_jax.blocks.galaxy.scan import Scanner, with_antipodes
from pci_jax.blocks.galaxy.templates import Cell, Sources, Track, to_bins
from pci_jax.blocks.scene import Scene
from pci_jax.compilation.batches import repeated
from pci_jax.noise.colour import Colour
from pci_jax.sources.binary import Binary
from pci_jax.sources.sky import even_sky
from pci_jax.sources.spectrum import Response, summed_links

MOST_ROUNDS = 16
PASSES = 8
"""Over all cells in a round. Each leaves a draw."""
NOTABLE = 5.2
"""A cell in which no template has this SNR is left alone. Noise has it in a few of a hundred."""
_MOVES = 5
"""For each binary in a pass."""
_REHEARSALS = 12, 20
"""Passes before the sampling, after each of which its proposal is made anew."""
_SKIES, _WORSE = 16, 6.0
"""Starts of the climbs to where a binary is face on, and the nats that such a place may lose."""
_HOT = 14.0
"""The noise is taken to be so loud that what is left has at most this SNR. A loud binary then cannot be held in a wrong mode
by others that make up for it, and its side bands are gone before anything fainter is judged."""
_CALM = 3
"""Rounds for which a cell is searched after its last news."""
NEWS = 7.0
"""The SNR of a template in the residual, or of a change of the data, that is news."""
_NEARBY, _FEWEST_BINS = 0.04, 400
"""The prior expects binaries as densely as they were found within this share of the frequency."""
_CROWD = 0.035
"""Binaries in a bin. In a denser crowd each needs more evidence, since every faint one that is fitted takes up some of the
foreground, and the search would go on lowering its own noise until blends pass for binaries."""

_log = logging.getLogger(__name__)
NONE = Sources(np.zeros((0, SIZE)), np.zeros((0, 2), complex))


class Census(NamedTuple):
    """The state of a search."""

    draws: tuple[Sources, ...] = (NONE,) * PASSES
    """The last is the reference."""
    peaks: Peaks = Peaks(NONE, np.zeros(0))
    marks: np.ndarray = np.zeros(0)
    """The frequencies of the binaries that matter."""
    settled: bool = True
    loudest_left: float = 0.0

    @property
    def kernels(self) -> Peaks:
        """All draws, as centres of proposals."""
        sources = joined(*self.draws)
        return Peaks(sources, np.full(len(sources.points), 1 / len(self.draws)))


@dataclass(frozen=True, eq=False)
class Survey:
    """What does not change while a scene is searched."""

    scene: Scene
    atlas: Atlas
    response: Response
    """On the bins of the band's links."""
    chirps: Callable[[np.ndarray, bool], np.ndarray]
    """The ranges of fdot to scan at some frequencies: the usual ones, or all that are possible."""
    false_alarm: float
    threshold: float
    """The SNR that noise reaches with that probability."""

    def binaries(self, sources: Sources) -> Binary:
        """The physical parameters."""
        return self.atlas.over(_binaries, (sources,), 1024) if len(sources.points) else Binary(*np.zeros((8, 0)))  # type: ignore[no-any-return]

    def streams(self, sources: Sources) -> Complex[np.ndarray, "bins 3"]:
        """Of some binaries together, exactly."""
        if not len(sources.points):
            return np.zeros_like(self.scene.point.streams)
        return self.scene.streams(summed_links(self.response, self.binaries(sources)))

    def rates(self, bounds: np.ndarray, marks: np.ndarray) -> np.ndarray:
        """Binaries that the prior expects in a bin of each cell.

        In noise a Bayes factor has a mean of 1. So where nothing was found, and the prior expects `false_alarm` binaries in
        the whole band, the odds of one pass 1 with at most that probability.
        """
        middles, (low, high) = bounds.mean(1), self.atlas.span
        ends = np.clip(middles + np.outer([-1, 1], np.maximum(_NEARBY * middles, _FEWEST_BINS)), low, high)
        found = np.diff(np.searchsorted(np.sort(marks), ends), axis=0)[0]
        density = found / (ends[1] - ends[0])
        return np.asarray((self.false_alarm / (high - low) + density) * np.exp(-((density / _CROWD) ** 2)))

    def run(self, census: Census, news: np.ndarray) -> tuple[Census, Complex[np.ndarray, "bins 3"]]:
        """The census after searching where the narrow band's bins have `news`, and its reference's streams."""
        atlas, scanner, progress = self.atlas, Scanner(self.scene, self.atlas), self.scene.progress("binaries")
        # `heard` has the amplitude of the loudest template that was left in each bin. As the noise falls, it may come to matter.
        done, unrest, heard, changes = 0, _CALM * news.astype(int), np.where(news, np.inf, 0.0), np.zeros(0)
        layout = jax.tree.structure((done, unrest, heard, changes, census))
        if (saved := progress.load()) is not None:
            done, unrest, heard, changes, census = jax.tree.unflatten(layout, [saved[key][()] for key in sorted(saved)])
            _log.info("taking the search for binaries up after round %d", done)
        streams = self.streams(census.draws[-1])
        for number in range(done, MOST_ROUNDS):
            rng = np.random.default_rng(number)
            residual = (self.scene.point.streams - streams)[: atlas.count]
            bounds = atlas.cut(census.marks, rng)
            whiteners = Colour.of(self.scene.point, residual).whiteners(bounds.mean(1) / atlas.duration)
            cells = atlas.cells(bounds, whiteners, self.rates(bounds, census.marks))
            edges = np.append(bounds[:, 0], atlas.span[1] + 1).astype(int) - atlas.lowest
            owners = np.searchsorted(edges, np.arange(atlas.count), "right") - 1
            noise = np.exp(cells.floor) / FAINTEST
            loud = np.maximum.reduceat(heard[: edges[-1]], edges[:-1]) / noise
            restless = np.maximum.reduceat(unrest[: edges[-1]], edges[:-1]) > 0
            held = slotted(bounds, census.draws[-1]).present.any(1)
            live = (restless & (held | (loud > NOTABLE))) | ((loud > NEWS) & ~held)
            if not live.any():
                return census._replace(settled=True), streams
            own, white = some((cells, whiteners), live)
            census, snrs, changes = self._round(rng, scanner, census, own, white, residual, thorough=number in (1, 3))
            streams = self.streams(census.draws[-1])

            within, rank = np.append(live, False)[owners], (np.cumsum(live) - 1)[owners.clip(max=len(live) - 1)]
            heard = np.where(within, (snrs * noise[live])[rank], heard)
            unrest = (unrest - 1).clip(0)
            unrest[atlas.bins(own.first[changes > NEWS])] = _CALM
            _log.info(
                "search, round %d: %d binaries, after a look at %d cells", number + 1, len(census.marks), live.sum()
            )
            leaves = jax.tree.leaves((number + 1, unrest, heard, changes, census))
            progress.save({f"{k:03}": np.asarray(leaf) for k, leaf in enumerate(leaves)})
        return census._replace(settled=not (changes > _HOT).any()), streams

    def rehearsed(
        self, census: Census, cells: Cell, whiteners: np.ndarray, residual: np.ndarray, effort: int
    ) -> tuple[Proposal, Sources]:
        """The proposal for the sampling, and draws to start it from. The narrow band's `residual` lacks the reference.

        Each pass takes `effort` times the moves of the search's.
        """
        rng, residual, slots = np.random.default_rng(1), residual.copy(), slotted(cells.bounds, census.draws[-1])
        peaks = joined(census.peaks, *self._face_on(cells, whiteners, slots, residual) if effort > 1 else ())
        proposal, passes = proposals(rng, self.atlas, cells, whiteners, peaks, census.kernels), []
        for count in _REHEARSALS:
            for _ in range(count):
                passes.append(slots := self._passed(rng, cells, whiteners, proposal, slots, residual, effort))
            kernels = census._replace(draws=tuple(some(each, each.present) for each in passes)).kernels
            proposal = proposals(rng, self.atlas, cells, whiteners, peaks, kernels)
        return proposal, jax.tree.map(lambda *each: np.stack(each), *passes[::-4])

    def _face_on(self, cells: Cell, whiteners: np.ndarray, slots: Sources, residual: np.ndarray) -> Iterator[Peaks]:
        """The places where one hand alone explains a binary.

        In a short record most of the sky fits about equally well. But the prior has narrow spikes where a hand vanishes.
        """
        signals = whiteners[:, None] @ self.atlas.signals(cells, slots)
        own, slot = np.nonzero(2**0.5 * np.linalg.norm(signals, axis=(2, 3)) > NEWS)
        left = self.atlas.series(residual, cells, whiteners)[own]
        data = left + signals[own, slot]
        least = np.sum(np.abs(data) ** 2 - np.abs(left) ** 2, (1, 2)) - _WORSE
        owners = np.repeat(np.arange(len(own)), _SKIES)
        places = slots.points[own, slot, :PLACE][owners]
        places[:, SKY] = np.tile(even_sky(_SKIES), (len(own), 1))
        for variances in ((np.inf, 0.0), (0.0, np.inf)):
            yield climbed(self.atlas, some(cells, own), whiteners[own], data, owners, places.copy(), variances, least)

    def _round(
        self,
        rng: np.random.Generator,
        scanner: Scanner,
        census: Census,
        cells: Cell,
        whiteners: np.ndarray,
        residual: np.ndarray,
        thorough: bool,
    ) -> tuple[Census, np.ndarray, np.ndarray]:
        """The census after a round in some cells, the SNR that each had left, and that of the gain in each window."""
        atlas, count = self.atlas, len(cells.first)
        slots, series = slotted(cells.bounds, census.draws[-1]), atlas.series(residual, cells, whiteners)
        signals = whiteners[:, None] @ atlas.signals(cells, slots)

        # Beside each residual, a window for each binary that has it back in, to look for its other modes.
        owners, slot = np.nonzero(2**0.5 * np.linalg.norm(signals, axis=(2, 3)) > NOTABLE)
        places, index = slots.points[owners, slot, FREQUENCY], np.append(np.arange(count), owners)
        reach = np.outer(2 + atlas.doppler(places), [-1, 1])
        windows, data = some(cells, index), np.concatenate([series, series[owners] + signals[owners, slot]])
        windows.bounds[count:] = np.clip(places[:, None] + reach, *cells.bounds[owners].T[..., None])
        chirps = self.chirps(windows.bounds.mean(1) / atlas.duration, thorough)
        spots = scanner(rng, windows, whiteners[index], data, chirps, np.where(np.arange(len(index)) < count, 2, 3))
        spots = with_antipodes(atlas, spots, np.arange(count, len(index)), slots.points[owners, slot, :PLACE])

        cooling = np.minimum(_HOT / spots.loudest[:count].clip(1), 1)
        cells, whiteners = cells._replace(floor=cells.floor - np.log(cooling)), whiteners * cooling[:, None, None]
        peaks = climbed(atlas, some(cells, index), whiteners[index], data * cooling[index, None, None], *spots[:2])
        proposal = proposals(rng, atlas, cells, whiteners, peaks, census.kernels)
        before, passes = np.linalg.norm(series, axis=(1, 2)), []
        for _ in range(PASSES):
            passes.append(slots := self._passed(rng, cells, whiteners, proposal, slots, residual))
        whiteners = whiteners / cooling[:, None, None]
        gains = before**2 - np.linalg.norm(atlas.series(residual, cells, whiteners), axis=(1, 2)) ** 2

        def outside(frequencies: np.ndarray) -> np.ndarray:
            return np.searchsorted(cells.bounds.ravel(), frequencies, "right") % 2 == 0  # type: ignore[no-any-return]

        marks = slots.points[atlas.snrs(cells, whiteners, slots) > FAINTEST][:, FREQUENCY]
        draws = (
            joined(some(old, outside(old.points[:, FREQUENCY])), some(new, new.present))
            for old, new in zip(census.draws, passes, strict=True)
        )
        peaks = joined(some(census.peaks, outside(census.peaks.sources.points[:, FREQUENCY])), peaks)
        marks, left = np.append(census.marks[outside(census.marks)], marks), float(spots.snrs[:count].max())
        changes = np.where(cooling < 1, spots.loudest[:count], np.sqrt(np.abs(2 * gains)))
        return Census(tuple(draws), peaks, marks, False, left), spots.snrs[:count], changes

    def _passed(
        self,
        rng: np.random.Generator,
        cells: Cell,
        whiteners: np.ndarray,
        proposal: Proposal,
        slots: Sources,
        residual: np.ndarray,
        effort: int = 1,
    ) -> Sources:
        """The slots after a visit to each cell. The `residual` follows them."""
        atlas, slots = self.atlas, jax.tree.map(np.copy, slots)
        counts = effort * _MOVES * (1 + slots.present.sum(1))
        for own in colours(cells.first, atlas.width):
            # The cells of a batch take as many moves as the fullest.
            own = own[np.argsort(counts[own], kind="stable")]
            series, keys = (
                atlas.series(residual, some(cells, own), whiteners[own]),
                rng.integers(2**32, size=(len(own), 2)),
            )
            items = keys.astype(np.uint32), *repeated((counts, cells, whiteners, proposal, slots), own), series
            (slots.points[own], slots.amplitudes[own]), left = atlas.over(_visit, items, 16)
            residual[atlas.bins(cells.first[own])] += to_bins(np.linalg.inv(whiteners[own]) @ (left - series))
        return slots  # type: ignore[no-any-return]


def _visit(track: Track, keys: Array, counts: Array, *items: Any) -> Any:
    def one(key: Array, cell: Cell, whitener: Array, *rest: Any) -> Any:
        return moved(
            jax.random.wrap_key_data(key, impl="threefry2x32"), counts.max(), track, cell.whitened(whitener), *rest
        )

    return jax.vmap(one)(keys, *items)


def _binaries(track: Track, sources: Sources) -> Binary:
    return jax.vmap(track.binary)(sources)


def joined(*trees: Any) -> Any:
    """Pytrees, one after the other along their first axis."""
    return jax.tree.map(lambda *parts: np.concatenate(parts), *trees)
