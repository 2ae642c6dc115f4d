"""Noise that stands in for the streams that missing links leave empty.

Five links give two streams and four give one. The rest are filled with white noise that neither a signal nor a delay
reaches. That adds a constant to the log-likelihood, and lets every noise model, search and sampler keep to three
streams with a covariance of full rank.
"""

from dataclasses import replace

import jax
import numpy as np
import scipy.fft

from pci_jax.projection.subsets import along, lost_directions
from pci_jax.streams.band import Band
from pci_jax.streams.linearised import Linearised, counted_share, served_samples

_CLIP = 8.0
"""A bin with so many times the mean power holds a signal, and does not count towards a level."""
_PRIOR_BINS = 3.0
"""The nominal level weighs as much as so many bins in the estimate of a level."""


def padded(band: Band, counted: np.ndarray, streams: np.ndarray | None = None) -> Band:
    """The band with its padding, at the nominal level or else at the level that the `streams` of its data show.

    A stream that is empty for only part of the record shares its Ψ with the padding, so their levels must agree. In the
    others, that keeps the padding from hiding an excess over the floor.
    """
    if band.stream_count == 3 and band.splice is None:
        return band
    bins, subbands, served = np.asarray(band.bins), np.asarray(band.subbands), served_samples(band, counted)
    size = scipy.fft.next_fast_len(2 * len(band.links.frequencies), real=True)
    white = np.random.default_rng(0).normal(scale=size**-0.5, size=(3, size))

    def noise(samples: np.ndarray) -> np.ndarray:
        return scipy.fft.rfft(white * np.sqrt(np.abs(counted_share(samples, size))))[:, bins]

    def amplitude(directions: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """Of the data in some directions, where nominal noise would have the `expected` power."""
        if streams is None:
            return np.ones(len(bins))
        power = np.sum(np.abs(along(directions, streams.T)) ** 2, axis=0)
        return np.sqrt([_level(power[subbands == k], expected[subbands == k]) for k in range(len(band.counts))])[
            subbands
        ]

    rows = np.array([[np.asarray(entry)[bins] for entry in row] for row in band.weights])
    lost = [lost_directions(rows, part.used) for part in band.parts]

    def filled(directions: np.ndarray) -> np.ndarray:
        """Each set fills the directions as far as they are not among its own lost ones."""
        return np.sum(
            [
                samples.mean() * np.sum(np.abs(direction - along(own, direction)) ** 2, axis=0)
                for samples, own in zip(served, lost, strict=True)
                for direction in directions
            ],
            axis=0,
        )

    live = np.eye(3, dtype=complex)[: band.stream_count, :, None] * np.ones(len(bins))
    padding = noise(counted) * amplitude(live, filled(live))
    padding[: band.stream_count] = 0
    for directions, samples in zip(lost, served, strict=True):
        if len(directions):
            padding += along(directions, noise(samples)) * amplitude(directions, filled(directions))
    if band.edges is not None:
        padding[:, : band.narrow] = np.asarray(band.edges.remove(padding[:, : band.narrow].T)).T
    return replace(band, padding=jax.device_put(padding.T))


def repadded(point: Linearised, residual: np.ndarray) -> Linearised:
    """A point without linear terms, with its padding at the level of a `residual` that holds the old one."""
    old = np.asarray(point.band.padding)
    band = padded(point.band, point.counted, residual - old)
    change = np.asarray(band.padding) - old
    if band.unmeasured is not None:
        change[: band.unmeasured.count * len(point.delays), 2] = 0
    return point._replace(band=band, streams=point.streams + change)


def _level(power: np.ndarray, expected: np.ndarray) -> float:
    """The noise's power over the `expected`, in bins of which a few may hold signals."""
    level = np.median(power / expected) / np.log(2)
    for _ in range(3):
        quiet = power <= _CLIP * level * expected
        level = power[quiet].sum() / expected[quiet].sum()
    return float((power[quiet].sum() + _PRIOR_BINS) / (expected[quiet].sum() + _PRIOR_BINS))
