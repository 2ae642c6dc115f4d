"""A coherent F-statistic search for a binary, over a band's frequencies, chirps and the whole sky.

The band is cut into windows a few Doppler widths wide, each of which becomes a short time series. For every sky
position and chirp, one FFT of the demodulated series gives the statistic at all frequencies of the window.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pci_jax.blocks.binaries.phasing import Extents, Phasing, inside
from pci_jax.compilation.quick_jit import quick_jit
from pci_jax.errors import InputError
from pci_jax.instrument.measurement import Measurement
from pci_jax.instrument.orbits import LinkGeometry, Orbits, link_geometry
from pci_jax.linalg.small import matmul
from pci_jax.sources.binary import chirp_rate, modulation_width
from pci_jax.sources.envelope import link_envelopes, sky_axes
from pci_jax.sources.priors import Extent
from pci_jax.streams.linearised import Linearised, counted_share, projection_in_time

FALSE_ALARM = 1e-3
GRID_LOSS = 0.8
"""The grid finds at least this share of a signal's SNR."""
_PHASE_STEP = 0.6
"""Spacing of the sky grid, as the rms phase difference between neighbours in radians."""
_CHUNK, _CHUNK_SAMPLES = 128, 2**22
"""Sky positions that are scanned at once, and the most samples of their chirps together."""
_MOST_DRIFT = 4000
"""Bins over which a template may chirp during the record. One sky position then takes about a gigabyte."""
_FINEST_SKY = 0.005
"""Radians. Templates that a prior pushes closer together than this are one."""


class Grid(NamedTuple):
    """The templates of a search."""

    sky: np.ndarray
    """(points, 2) latitudes and longitudes."""
    fdots: np.ndarray
    nodes: int
    reach: int
    """Half the width of a signal, in bins."""
    frequency: float
    """The highest that it serves."""
    range: tuple[float, float]
    """Of fdot."""
    part: float
    """The share of the record, in its middle, on which the templates lie. A power of two."""

    @property
    def cost(self) -> float:
        """The samples of one window's templates."""
        return 4 * len(self.sky) * len(self.fdots) * self.nodes * self.part

    def threshold(self, bins: int, false_alarm: float = FALSE_ALARM) -> float:
        """The SNR that noise alone exceeds, somewhere in a band of so many bins, with probability `false_alarm`."""
        # SNR²/2 is Gamma(2) in noise. Maximising between the templates counts as about ten times as many trials.
        log_trials = math.log(10 * 2 * bins * self.part * len(self.sky) * len(self.fdots) / false_alarm)
        return math.sqrt(2 * (log_trials + math.log(1 + log_trials)))


def side_band(frequency: float, duration: float, max_fdot: float) -> float:
    """How far from f0 a signal reaches, in Hz: Doppler shift, antenna pattern, resolution and chirp."""
    return modulation_width(frequency) + 2 / duration + max_fdot * duration


def default_max_fdot(frequency: float, duration: float) -> float:
    """The chirp of 1.2 solar masses, about the most for white dwarfs, or ten times what the record resolves."""
    return max(chirp_rate(frequency, 1.2), 10 / duration**2)


def chirp_range(frequency: float, duration: float, prior: Extent | None) -> tuple[float, float]:
    """The range of fdot to search: the prior's, or by default `default_max_fdot` with either sign."""
    limit = default_max_fdot(frequency, duration)
    low, high = (-limit, limit) if prior is None else (prior.low, prior.high)
    if prior is not None and not math.isfinite(high - low):
        low, high = max(low, -limit), min(high, limit)
    if not max(-low, high) * duration**2 <= _MOST_DRIFT:
        raise InputError(
            f"the chirps to search, {low:.3g} to {high:.3g} Hz/s, sweep up to {max(-low, high) * duration**2:,.0f} bins of "
            f"this record, but the limit is {_MOST_DRIFT:,}; keep --fdot, or the prior on fdot, within "
            f"±{_MOST_DRIFT / duration**2:.2g} Hz/s"
        )
    return low, high


def search_grid(
    measurement: Measurement,
    orbits: Orbits,
    frequency: float,
    fdots: tuple[float, float],
    extents: Extents,
    part: float = 1.0,
) -> Grid:
    """Templates for frequencies up to `frequency`, chirps in the range `fdots`, and the sky inside the priors."""
    duration = len(measurement.links) * measurement.dt
    x = np.linspace(-1, 1, 128)
    times = measurement.t0 + (part * x + 1) / 2 * duration
    centre = np.asarray(link_geometry(orbits, times, np).midpoints).mean(axis=1)
    # The Doppler phase is linear in the source's direction within the ecliptic. Its mean and slope cost nothing.
    phase = 2 * np.pi * frequency * centre[:, :2]
    phase -= np.polynomial.polynomial.polyval(x, np.polynomial.polynomial.polyfit(x, phase, 1)).T
    strengths, axes = np.linalg.eigh(phase.T @ phase / len(x))
    # The least count resolves the antenna pattern. A little beyond the unit disc covers the ecliptic itself.
    counts = [max(5, math.ceil(math.sqrt(max(strength, 0)) / _PHASE_STEP)) for strength in strengths]
    plane = np.stack(np.meshgrid(*(np.arange(-n, n + 1) / n for n in counts)), -1).reshape(-1, 2) @ axes.T
    plane = plane[np.hypot(*plane.T) <= 1 + 0.5 / min(counts)]
    latitudes, longitudes = np.arccos(np.minimum(np.hypot(*plane.T), 1)), np.arctan2(plane[:, 1], plane[:, 0])
    sky = np.unique(np.column_stack([np.append(latitudes, -latitudes), np.tile(longitudes, 2)]), axis=0)
    if {"ecliptic_latitude", "ecliptic_longitude"} & extents.keys():
        sky = inside(np.pad(sky, ((0, 0), (2, 0))), extents)[:, 2:]
        sky = sky[np.unique(np.rint(sky / _FINEST_SKY), axis=0, return_index=True)[1]]
    steps = max(1, math.ceil((fdots[1] - fdots[0]) * (part * duration) ** 2 / 3.4))
    reach = math.ceil(side_band(frequency, duration, max(map(abs, fdots))) * duration)
    nodes = 2 ** math.ceil(math.log2(max(5 * reach, 64)))
    chirps = fdots[0] + (np.arange(steps) + 0.5) * (fdots[1] - fdots[0]) / steps
    return Grid(sky, chirps, nodes, reach, frequency, fdots, part)


class Scanner:
    """Evaluates a grid's templates, one window of the narrow band at a time."""

    def __init__(
        self, point: Linearised, measurement: Measurement, orbits: Orbits, grid: Grid, often: bool = False
    ) -> None:
        """If it will be called `often`, it is worth optimising in full."""
        self._often = often
        self.point, self.grid, self.duration = point, grid, len(measurement.links) * measurement.dt
        self.half = grid.nodes // 2 - grid.reach
        """How many bins to either side of its centre a window serves."""
        self._first = round(float(point.band.frequencies[0]) * self.duration)
        self._stretch = slice(round(grid.nodes * (1 - grid.part) / 2), round(grid.nodes * (1 + grid.part) / 2))
        self._fractions = (np.arange(grid.nodes)[self._stretch] + 0.5) / grid.nodes
        self._elapsed = elapsed = self._fractions * self.duration - measurement.time_lag
        self._geometry = link_geometry(orbits, measurement.t0 + elapsed, np)
        self._share = counted_share(point.counted, grid.nodes)[self._stretch]
        # Chirps pivot about the middle of the record, which keeps them centred in the window.
        self._chirps = np.exp(-1j * np.pi * grid.fdots[:, None] * (elapsed - self.duration / 2) ** 2)
        chunk = int(np.clip(_CHUNK_SAMPLES // self._chirps.size, 1, _CHUNK))
        self._sky = np.pad(grid.sky, ((0, -len(grid.sky) % chunk), (0, 0)), mode="edge").reshape(-1, chunk, 2)

    def matching(self, grid: Grid, place: np.ndarray, radians: float) -> Grid:
        """A part of another grid, with all that is within an rms phase of one place on this scanner's stretch."""
        phasing = Phasing(self._elapsed, np.asarray(self._geometry.midpoints).mean(1), place[0])
        places = np.pad(grid.sky, ((0, 0), (2, 0)))
        places[:, 1] = phasing.matched_chirps(places, place).clip(*grid.range)
        mismatch = phasing.mismatch(phasing.matched(places, place), place)
        places = places[mismatch <= max(radians, mismatch.min())]
        reach = radians * phasing.resolution[1]
        chirps = grid.fdots[(grid.fdots > places[:, 1].min() - reach) & (grid.fdots < places[:, 1].max() + reach)]
        return grid._replace(sky=places[:, 2:], fdots=chirps)

    def __call__(
        self,
        streams: np.ndarray,
        whitener: np.ndarray,
        centre: int,
        half: int | None = None,
        possible: np.ndarray | None = None,
    ) -> np.ndarray:
        """The best template at each sky position, among those within `half` bins of the bin `centre` at mid-record.

        A template is a row of SNR, f0, fdot, latitude and longitude. `whitener` (3, 3) has whitened the `streams`.
        `possible` marks the bins in which a template may lie.
        """
        nodes, duration, half = self.grid.nodes, self.duration, min(half or self.half, self.half)
        frequency = (self._first + centre) / duration
        bins = centre + np.arange(nodes) - nodes // 2
        window = streams.take(bins, 0, mode="clip") * ((bins >= 0) & (bins < len(streams)))[:, None]
        window *= np.exp(1j * np.pi * (np.arange(nodes) / nodes - 0.5))[:, None]
        series = np.fft.ifft(np.fft.ifftshift(window, axes=0), axis=0, norm="ortho")[self._stretch]
        projection = whitener @ projection_in_time(self.point, frequency, self._fractions)
        offsets = np.fft.fftfreq(2 * len(series), 1 / nodes)
        allowed = (np.abs(offsets) <= half + 1) & (centre + offsets >= 0) & (centre + offsets < len(streams))
        if possible is not None:
            allowed &= possible.take(np.rint(centre + offsets).astype(int), mode="clip")
        data = series, self._share, projection / np.abs(projection).max(), self._geometry, frequency
        scan = (jax.jit if self._often else quick_jit)(_scan)
        statistic, chirp, shift = (np.asarray(part).ravel() for part in scan(*data, self._chirps, allowed, self._sky))
        fdot = self.grid.fdots[chirp]
        f0 = frequency + offsets[shift] / duration - fdot * duration / 2
        return np.column_stack([np.sqrt(2 * np.nan_to_num(statistic)), f0, fdot, self._sky.reshape(-1, 2)])


def _scan(
    series: Array,
    share: Array,
    projection: Array,
    geometry: LinkGeometry,
    frequency: Array,
    chirps: Array,
    allowed: Array,
    sky: Array,
) -> tuple[Array, Array, Array]:
    """For each sky position: the largest SNR²/2, and the indices of its chirp and frequency."""

    def single(array: Array) -> Array:
        return jnp.asarray(array, jnp.complex64 if jnp.iscomplexobj(array) else jnp.float32)

    series, share, projection, geometry, frequency, chirps, sky = jax.tree.map(
        single, (series, share, projection, geometry, frequency, chirps, sky)
    )
    nodes = len(series)

    def best(position: Array) -> tuple[Array, Array, Array]:
        envelopes = link_envelopes(jnp.full(nodes, frequency), sky_axes(*position), geometry, jnp.zeros_like(share))
        right, left = jnp.moveaxis(matmul(projection, envelopes), -1, 0)

        def inner(a: Array, b: Array) -> Array:
            return jnp.sum(share[:, None] * a.conj() * b)

        right /= jnp.sqrt(inner(right, right).real)
        left -= inner(right, left) * right
        left /= jnp.sqrt(inner(left, left).real + 1e-12)
        demodulated = jnp.stack([jnp.sum(hand.conj() * series, -1) for hand in (right, left)])
        spectra = jnp.fft.fft(demodulated[:, None, :] * chirps[None], 2 * nodes)
        statistic = jnp.where(allowed[None], jnp.sum(spectra.real**2 + spectra.imag**2, 0), 0)
        chirp = jnp.argmax(statistic.max(axis=1))
        return statistic[chirp].max(), chirp, jnp.argmax(statistic[chirp])

    return jax.lax.map(jax.vmap(best), sky)
