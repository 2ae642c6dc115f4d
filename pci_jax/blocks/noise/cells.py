"""The streams' scatter matrices in cells of time and frequency, which are all that a fit of the noise needs of a record."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.fft
from jaxtyping import Complex, Float
from numpy.polynomial import legendre

from pci_jax.blocks.noise.component import NoiseComponent, checked_patterns
from pci_jax.glitches.whitening import tukey
from pci_jax.instrument.links import LinkSet
from pci_jax.noise.tiles import quiet_bins
from pci_jax.ranging.result import DelayEstimate
from pci_jax.streams.levelling import unlevelled
from pci_jax.streams.linearised import Linearised, counted_share, link_projection, served_samples

_RATIO, _WIDEST = 1.06, 8e-3
"""Of a cell's edges, and its greatest width in Hz."""
_NODES, _NODE_STEP = 3, 5e-4
"""At least so many frequencies stand for a cell's bins, at most so many hertz apart."""
_LONGEST = 8 * 86_400.0
_FEWEST_BINS = 4
_SLIGHT = 0.02
"""A set of links that serves less of a cell than this share is left out."""


class Cell(NamedTuple):
    """One stretch of time, in which one set of links serves."""

    start: float
    stop: float
    """Time stamps."""
    links: LinkSet
    scatter: Complex[np.ndarray, "bins 3 3"]
    """Σ e e†, with the nominal noise in any direction that missing links leave empty."""
    counts: Float[np.ndarray, " bins"]
    pulls: Complex[np.ndarray, "delay_parameters bins 3 3"]
    """The scatter's derivatives in the delays."""
    empty: Complex[np.ndarray, "bins 3 3"]
    """That nominal noise."""
    delays: Float[np.ndarray, " 6"]
    nodes: Float[np.ndarray, " nodes"]
    """Hz."""
    rows: Complex[np.ndarray, "nodes 3 6"]
    weights: Float[np.ndarray, "bins nodes"]

    def templates(self, component: NoiseComponent) -> Complex[np.ndarray, "patterns bins 3 3"]:
        """The streams' covariance for a unit of each of a component's gains."""
        patterns = checked_patterns(component, self.nodes, (self.start + self.stop) / 2, self.delays)
        projected = (self.rows @ patterns @ self.rows.conj().mT).reshape(len(patterns), -1, 9)
        return (self.weights @ projected).reshape(len(patterns), -1, 3, 3)


def cell_edges(low: float, high: float, duration: float) -> np.ndarray:
    """For a band, in Hz."""
    edges = [low]
    while edges[-1] < high:
        edges.append(edges[-1] + max(min((_RATIO - 1) * edges[-1], _WIDEST), _FEWEST_BINS / duration))
    return low + (np.array(edges) - low) * (high - low) / (edges[-1] - low)


def record_cells(estimate: DelayEstimate, columns: np.ndarray, edges: np.ndarray) -> list[Cell]:
    """From the `raw_columns` of a record or one of its pieces. Bins that hold a line are left out."""
    point, record = estimate.point, estimate.record
    band, duration = point.band, len(record.links) * record.dt
    frequencies = np.asarray(band.frequencies)[: columns.shape[1]]
    kept = quiet_bins(columns[0, :, : band.stream_count])
    # Each stretch of these complex series has the band's spectrum again, on fewer bins.
    series = scipy.fft.ifft(columns * kept[:, None], scipy.fft.next_fast_len(len(kept)), axis=1, norm="ortho")
    size = series.shape[1]
    index, weights = _nodes(frequencies, edges)
    places = np.searchsorted(frequencies, edges)
    density = np.diff(np.append(0, np.cumsum(kept))[places]) / np.maximum(np.diff(places), 1)
    served = [counted_share(samples, size) for samples in served_samples(band, point.counted)]

    def cells(first: int, stop: int) -> Iterator[Cell]:
        middle, taper = np.array([(first + stop) / 2 / size]), tukey(stop - first + 2, 0.04)[1:-1]
        bounds = np.searchsorted(frequencies[0] + np.arange(stop - first) * size / (stop - first) / duration, edges)
        bounds = np.minimum(bounds, round(len(kept) * (stop - first) / size))
        for links, share in zip(band.parts, served, strict=True):
            own, share = replace(band, links=links, splice=None), share[first:stop]
            window = taper if band.splice is None else taper * (share > 0.5)
            if (mean := np.mean(window**2 * share)) < _SLIGHT:
                continue
            # A window lowers the number of independent bins by less than it lowers their power.
            gain = mean / np.mean(window**4 * share)
            spectra = scipy.fft.fft(series[:, first:stop] * window[:, None], axis=1, norm="ortho")
            products = gain * np.stack([spectra[:, a:b].mT @ spectra[0, a:b].conj() for a, b in pairwise(bounds)], 1)
            counts = gain * mean * density * np.diff(bounds)
            rows = link_projection(own, point.delays, point.trend, index, middle)[0]
            left = np.linalg.svd(rows)[0][..., len(links.used) - 3 :]
            empty = np.tensordot(weights, left @ left.conj().mT, 1)
            start, end = record.t0 + np.array([first, stop]) / size * duration
            scatter, pulls = products[0] + counts[:, None, None] * empty, products[1:] + products[1:].conj().mT
            delays = legendre.legval(2 * middle[0] - 1, estimate.fitted_series())
            yield Cell(start, end, links.used, scatter, counts, pulls, empty, delays, frequencies[index], rows, weights)

    spans = np.rint(size * _spans(point, duration)).astype(int)
    return [cell for first, stop in spans if stop - first > 16 for cell in cells(first, stop)]


def raw_columns(point: Linearised) -> Complex[np.ndarray, "columns bins 3"]:
    """The streams and then their slopes, without padding or levelling."""
    band = point.band
    streams = point.streams if band.padding is None else point.streams - np.asarray(band.padding)
    columns = np.concatenate([streams[None], np.moveaxis(point.slopes, -1, 0)]) * (np.arange(3) < band.stream_count)
    return columns if band.levelling is None else np.array([unlevelled(band.levelling, each) for each in columns])


def cell_frequencies(cells: Sequence[Cell], edges: np.ndarray) -> Float[np.ndarray, " bins"]:
    """The mean of each cell's bins."""
    means = cells[0].weights @ cells[0].nodes
    return np.where(means > 0, means, (edges[1:] + edges[:-1]) / 2)


def _nodes(frequencies: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some of the bins, and the weights that average those over each cell."""
    firsts = np.searchsorted(frequencies, edges)
    sizes = np.diff(firsts)
    counts = np.minimum(sizes, np.maximum(_NODES, np.ceil(np.diff(edges) / _NODE_STEP).astype(int)))
    index = [firsts[k] + (np.arange(count) + 0.5) * sizes[k] // max(count, 1) for k, count in enumerate(counts)]
    owners = np.repeat(np.arange(len(sizes)), counts)
    return np.concatenate(index).astype(int), (owners == np.arange(len(sizes))[:, None]) / np.maximum(counts, 1)[
        :, None
    ]


def _spans(point: Linearised, duration: float) -> Float[np.ndarray, "cells 2"]:
    """Fractions of the record. None holds a change of the noise, nor the times at which a step in it may lie."""
    stretches = np.array([[0.0, 1.0]])
    if (course := point.course) is not None:
        logs = np.log(course.powers)
        margins = course.widths * (np.abs(logs - np.roll(logs, 1, 0)).max(1) > 0.5)
        margins = np.concatenate([[0], margins[1:], [0]])
        stretches = np.column_stack([(course.bounds + margins)[:-1], (course.bounds - margins)[1:]])
    cuts = [np.linspace(start, stop, 1 + math.ceil((stop - start) * duration / _LONGEST)) for start, stop in stretches]
    return np.array([span for own in cuts for span in pairwise(own)])
