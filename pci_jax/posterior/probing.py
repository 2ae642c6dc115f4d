"""Measure a `SignalOperator`, by sending tones through the exact map from links to streams."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
import scipy.fft
from jaxtyping import Array, Complex, Float

from pci_jax.compilation.quick_jit import setup_jit
from pci_jax.posterior.operator import Modulation, SignalOperator, Tails
from pci_jax.projection.mixing import mixing_matrix
from pci_jax.streams.band import Band
from pci_jax.streams.linearised import Linearised

_MARGIN = 64
"""Bins by which the grid for flexing alone exceeds the band on each side: more than flexing spreads a line."""


def fixed_operator(point: Linearised) -> SignalOperator:
    """The operator without modulations or linear terms. It is exact for a band with polynomial edge terms."""
    band = point.band
    assert band.edges is not None
    rows = np.moveaxis(band.rows(point.delays, np.arange(band.narrow)), 0, -1)
    operator = SignalOperator(jax.device_put(rows), (), None, band.edges, None, band.subbands)
    if point.course is None:
        return operator
    duration = len(point.counted) * band.parts[0].dt
    return replace(operator, levelling=point.course.on(np.asarray(band.frequencies)[: band.narrow], duration))


def refinements(
    point: Linearised, fixed: SignalOperator, loudness: Float[np.ndarray, " bins"]
) -> Iterator[list[SignalOperator]]:
    """For inpainted links, ever longer lists of operators, from the cheapest to the best.

    The first knows of flexing alone. The others are exact at one frequency, at two, and so on. That is Newton's
    interpolation, with each frequency where the last operator's error times `loudness` is largest.
    """
    prober, count = _Prober.of(point), len(loudness)
    if point.band.own_whiteners is not None:
        rotation = np.moveaxis(np.asarray(fixed.rows), -1, 0) @ np.linalg.inv(prober.parts)[..., :3]
        fixed = replace(fixed, rotation=jax.device_put(rotation))
    fixed = replace(fixed, rows=jax.device_put(np.moveaxis(prober.parts, 0, -1)))
    operators: list[SignalOperator] = []
    terms: tuple[Modulation, ...] = ()
    weights, size = np.ones(count), scipy.fft.next_fast_len(2 * count, real=True)
    while True:
        node = int(np.argmax(np.abs(weights) * loudness))
        weights, (direct, image) = weights / weights[node], prober.respond(node)
        if not terms:
            short = scipy.fft.next_fast_len(count + 2 * _MARGIN, real=True)
            flexing = prober.in_time(direct[:, 3:], node, (count - short) // 2 - node, short)
            operators.append(replace(fixed, modulations=(Modulation(*jax.device_put((weights, flexing, None))),)))
            fixed = replace(fixed, tails=prober.tails(node))
        direct = prober.in_time(direct, node, -(size // 2), size)
        image = prober.in_time(image, -node, count - size // 2, size)
        for term in terms:
            share = np.asarray(term.weights)[node]
            direct, image = direct - share * np.asarray(term.direct), image - share * np.asarray(term.image)
        terms += (Modulation(*jax.device_put((weights, direct, image))),)
        operators.append(replace(fixed, modulations=terms))
        yield list(operators)
        weights = weights * (np.arange(count) - node)


class _Prober(NamedTuple):
    """Bins count from the narrow band's first."""

    point: Linearised
    reached: np.ndarray
    """The bins on which the response is read. A tone at one end of the band stands for those at the other."""
    rows: Complex[np.ndarray, "reached 3 6"]
    parts: Complex[np.ndarray, "bins 6 6"]

    @classmethod
    def of(cls, point: Linearised) -> "_Prober":
        band, first = point.band, int(np.asarray(point.band.bins)[0])
        reach = band.narrow + 2 * _MARGIN
        bins = np.arange(max(first - reach, 1), min(first + 2 * reach, len(band.links.frequencies)))
        plain = replace(band, bins=jax.device_put(bins), own_whiteners=None)
        rows = plain.rows(point.delays, np.arange(len(bins)))
        return cls(point, bins - first, rows, _with_lasers(point, rows[first - bins[0] :][: band.narrow]))

    def respond(self, node: int) -> tuple[np.ndarray, np.ndarray]:
        """What gaps and flexing add to the streams, (3, 6, reached), for each part of a tone, and for its conjugate."""
        band, first = self.point.band, int(np.asarray(self.point.band.bins)[0])

        def change(links: np.ndarray) -> np.ndarray:
            tone = np.zeros((len(band.links.frequencies), 6), complex)
            tone[first + node] = links
            recorded = np.asarray(_recorded(band, self.point.delays, tone))[:, first + self.reached]
            return recorded - np.einsum("fsl,fl->sf", self.rows, tone[first + self.reached])

        tones = np.linalg.pinv(self.parts[node], rtol=1e-13).T
        plain, turned = (np.stack([change(phase * tone) / phase for tone in tones], 1) for phase in (1, 1j))
        return (plain + turned) / 2, (plain - turned) / 2

    def tails(self, node: int) -> Tails:
        """For a line near `node`."""
        band, first = self.point.band, int(np.asarray(self.point.band.bins)[0])
        count, bins = band.narrow, np.arange(len(band.links.frequencies)) - first
        width = max(count // 16, 4)
        shape = 1 / (bins - np.clip(node, 2 * width, count - 2 * width) - 0.5)
        hann = np.pad(np.hanning(width + 2)[1:-1], (0, count - width))
        windows, responses = np.stack([hann, hann[::-1]]), []
        for beyond in (bins < 0, bins >= count):
            for link in np.eye(6, dtype=complex):
                recorded = np.asarray(_recorded(band, self.point.delays, np.outer(beyond * shape, link)))
                responses.append(recorded[:, first:][:, :count])
        return Tails(*jax.device_put((windows / (windows @ shape[first:][:count])[:, None], np.array(responses))))

    def in_time(self, spectra: np.ndarray, origin: int, lowest: int, size: int) -> np.ndarray:
        """The series whose harmonics, `size` of them from `lowest` on, are the bins counted from `origin`."""
        harmonics, placed = self.reached - origin, np.zeros((*spectra.shape[:-1], size), complex)
        kept = (harmonics >= lowest) & (harmonics < lowest + size)
        placed[..., harmonics[kept] % size] = spectra[..., kept]
        return size * scipy.fft.ifft(placed)


def _with_lasers(point: Linearised, rows: Complex[np.ndarray, "bins 3 6"]) -> Complex[np.ndarray, "bins 6 6"]:
    """The rows, then those of the lasers' least-squares fit, on which flexing acts. The scale evens out its effect."""
    band = point.band
    frequencies = np.asarray(band.frequencies)[: band.narrow]
    mixing = np.asarray(_mixing(band, frequencies, point.delays)) * np.isin(range(6), band.used)[:, None]
    fit = np.linalg.solve(mixing.conj().mT @ mixing + 1e-12 * np.eye(3), mixing.conj().mT)
    return np.concatenate([rows, fit * (frequencies * np.linalg.norm(rows, axis=(1, 2)))[:, None, None]], 1)


@setup_jit
def _recorded(band: Band, delays: Array, links: Array) -> Array:
    return band.whitened([part.recorded(band.light_times(delays), links) for part in band.parts])


@setup_jit
def _mixing(band: Band, frequencies: Array, delays: Array) -> Array:
    return mixing_matrix(frequencies, band.links.basis_delays(band.light_times(delays)))
