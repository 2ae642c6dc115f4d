"""Where in each window a binary may lie: the F-statistic on a grid of skies and chirps, by one FFT for all frequencies."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from pci_jax.blocks.binaries.templates import search_grid
from pci_jax.blocks.galaxy.atlas import Atlas, ranks_within
from pci_jax.blocks.galaxy.population import FREQUENCY, SKY
from pci_jax.blocks.galaxy.templates import Cell, Track
from pci_jax.blocks.scene import Scene
from pci_jax.compilation.batches import repeated
from pci_jax.linalg.fused import cis_pi, materialise
from pci_jax.sources.sky import direction

_SKIES, _PARTS, _PART, _PICKS = 96, 3, 24, 3
"""One item of the program has so many skies, and picks a few templates from each of its parts, of so many half bins."""
_CHIRP_STEP = 3.4
"""Bins of drift over the record."""
_SURE = 50.0
"""Nats. Beyond these the grid's errors exceed the noise, so its heights are scaled down to this."""
_LEAST = 4.3
"""The SNR of a template that is worth a climb."""
_ALIKE = 0.2
"""Cycles of Doppler phase that a climb can make up for."""


class Spots(NamedTuple):
    """Templates that stand out."""

    owners: Int[np.ndarray, " spots"]
    """The window of each."""
    places: Float[np.ndarray, "spots 5"]
    snrs: Float[np.ndarray, " windows"]
    """The best inside each cell."""
    loudest: Float[np.ndarray, " windows"]
    """The same anywhere in its window."""


class Scanner:
    """The grids of a band, one for each octave."""

    def __init__(self, scene: Scene, atlas: Atlas) -> None:
        self._atlas, top = atlas, atlas.span[1]
        self._tops, chunks = top / 2.0 ** np.arange(4)[::-1], []
        for own in self._tops:
            skies = direction(*search_grid(scene.measurement, scene.orbits, own / atlas.duration, (0, 0), {}).sky.T)
            chunks.append(np.resize(skies, (math.ceil(len(skies) / _SKIES), _SKIES, 3)))
        self._skies, self._counts = np.concatenate(chunks), np.array([len(each) for each in chunks])

    def __call__(
        self,
        rng: np.random.Generator,
        cells: Cell,
        whiteners: np.ndarray,
        series: Complex[np.ndarray, "windows 3 times"],
        chirps: Float[np.ndarray, "windows 2"],
        picks: np.ndarray,
    ) -> Spots:
        """For each part of each cell up to so many `picks`, at random among the best. `chirps` is the range of fdot."""
        atlas = self._atlas
        octaves = np.searchsorted(self._tops, cells.bounds.mean(1)).clip(max=len(self._tops) - 1)
        steps = np.ceil(np.diff(chirps)[:, 0] * atlas.duration**2 / _CHIRP_STEP).clip(1).astype(int)
        owners = np.repeat(np.arange(len(series)), steps * self._counts[octaves])
        chunk, step = np.divmod(ranks_within(owners), steps[owners])
        fdots = chirps[owners, 0] + np.diff(chirps)[owners, 0] * (step + 0.5) / steps[owners]
        centre, width = jax.device_get(atlas.track.population).chirp_scale(cells.bounds[owners, 0] / atlas.duration)
        skies = repeated(self._skies, (np.cumsum(self._counts) - self._counts)[octaves[owners]] + chunk)
        luck = repeated(rng.gumbel(size=(64, _SKIES)), rng.integers(64, size=len(owners)))
        items = *repeated((cells, whiteners, series), owners), np.arcsinh((fdots - centre) / width), skies, luck
        places, heights, bonuses, tops = atlas.over(_scan, items, 8)

        best = np.maximum.reduceat(tops, np.searchsorted(owners, np.arange(len(series))))
        scores = heights * np.minimum(_SURE / best[owners, :1, None].clip(1), 1) + bonuses
        groups = np.broadcast_to(owners[:, None, None] * _PARTS + np.arange(_PARTS)[:, None], scores.shape).ravel()
        order = np.argsort(-scores.ravel())
        order = order[(heights.ravel()[order] > _LEAST**2 / 2) & np.isfinite(scores.ravel()[order])]
        order = order[ranks_within(groups[order]) < picks[groups[order] // _PARTS]]
        return Spots(groups[order] // _PARTS, places.reshape(-1, places.shape[-1])[order], *np.sqrt(2 * best.T))


def with_antipodes(atlas: Atlas, spots: Spots, owners: np.ndarray, places: Float[np.ndarray, "binaries 5"]) -> Spots:
    """With the opposite side of the sky for each of some binaries, where the orbit bends too little to tell the two apart.

    For a loud binary the grid is too coarse to show that both fit.
    """
    skies, opposite = places[:, SKY] / np.linalg.norm(places[:, SKY], axis=1, keepdims=True), places.copy()
    cycles = 2 * places[:, FREQUENCY] / atlas.duration * np.ptp(skies @ np.asarray(atlas.track.bend), axis=1)
    opposite[:, SKY], alike = -skies, cycles < _ALIKE
    return spots._replace(
        owners=np.append(spots.owners, owners[alike]), places=np.vstack([spots.places, opposite[alike]])
    )


def _scan(track: Track, *items: Array) -> tuple[Array, ...]:
    return jax.lax.map(lambda item: _item(track, *item), items)  # type: ignore[no-any-return]


def _item(
    track: Track, cell: Cell, whitener: Array, series: Array, chirp: Array, skies: Array, luck: Array
) -> tuple[Array, ...]:
    """The picks' places, their SNR²/2 and what chance and the prior add to that; then the two best SNR²/2."""
    cell, series, count = cell.whitened(whitener), series.astype(np.complex64), series.shape[1]
    places = jnp.column_stack([jnp.tile(jnp.stack([cell.bounds[0], chirp]), (len(skies), 1)), skies])
    half = cis_pi(-track.times).join()

    def statistic(place: Array) -> Array:
        planes = track.templates(cell, place)
        re, im = planes[:, 0], planes[:, 1]
        powers = jnp.sum(re * re + im * im, (1, 2))
        cross = jax.lax.complex(jnp.sum(re[0] * re[1] + im[0] * im[1]), jnp.sum(re[0] * im[1] - im[0] * re[1]))
        x, y = series.real[None], series.imag[None]
        right, left = materialise(
            jax.lax.complex(*(sum(part[:, s] for s in range(3)) for part in (re * x + im * y, re * y - im * x)))
        )
        rest = jnp.maximum(powers[1] - abs(cross) ** 2 / powers[0], 1e-5 * powers[1])
        hands = jnp.stack([right * powers[0] ** -0.5, (left - cross.conj() / powers[0] * right) * rest**-0.5])
        spectra = jnp.fft.fft(jnp.stack([hands, hands * half[None]], 1))
        return sum(hand.real**2 + hand.imag**2 for hand in spectra).T.ravel()  # type: ignore[union-attr]

    table, offsets = materialise(jnp.nan_to_num(jax.vmap(statistic)(places))), np.arange(_PARTS * _PART) / 2
    inside = jnp.where(
        (offsets < cell.bounds[1] - cell.bounds[0])[None], table[:, np.arange(len(offsets)) % (2 * count)], 0
    )
    inside = inside.reshape(len(skies), _PARTS, _PART)
    heights, bonuses = inside.max(2).T, jax.vmap(track.population.log_place)(places) + luck
    picks = jax.lax.top_k(heights * jnp.minimum(_SURE / (heights.max() + 1), 1) + bonuses[None], _PICKS)[1]
    parts = np.arange(_PARTS)[:, None]
    shifts = (inside[picks, parts].argmax(2) + parts * _PART) / 2
    found = places[picks].at[..., FREQUENCY].add(shifts)
    return found, heights[parts, picks], bonuses[picks], jnp.stack([heights.max(), table.max()])
