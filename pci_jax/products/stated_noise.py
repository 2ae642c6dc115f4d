"""The noise that level 1 data state: the streams' measured covariance, in the links and in X2, Y2 and Z2."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from pci_jax.compilation.quick_jit import setup_jit
from pci_jax.instrument.noise import link_psd
from pci_jax.noise.tiles import quiet_bins
from pci_jax.products.level1 import NoiseEstimate
from pci_jax.products.michelson import michelson_rows
from pci_jax.ranging.result import DelayEstimate
from pci_jax.streams.levelling import NoiseCourse

POINTS = 1500
"""Frequencies. X2's zeros are 30 mHz apart, and these follow them to about 1 Hz."""
_FEWEST_BINS, _RATIO = 200, 1.15
"""Of a group of bins that has one estimate, and of its edges."""
_DAY, _CHANGING, _MOST_TIMES = 86_400.0, 32, 64


class PieceNoise(NamedTuple):
    """The noise of a record or one of its pieces, on the frequencies of the whole."""

    start: float
    duration: float
    frequencies: Float[np.ndarray, " bins"]
    nominal: Complex[np.ndarray, "bins 6 6"]
    gain: Complex[np.ndarray, "bins 6 3"]
    """From the streams to the links' mean under the nominal noise."""
    psi: Complex[np.ndarray, "bins 3 3"]
    """Of the levelled streams."""
    course: NoiseCourse | None

    @classmethod
    def of(cls, estimate: DelayEstimate, frequencies: np.ndarray) -> "PieceNoise":
        """Lines are left out."""
        record, point = estimate.record, estimate.point
        own, delays = np.asarray(point.band.frequencies), np.polynomial.legendre.legval(0, estimate.fitted_series())
        nominal = np.asarray(setup_jit(link_psd)(frequencies, delays, record.noise))
        rows = point.band.rows(point.delays, np.searchsorted(own, frequencies).clip(0, len(own) - 1))
        # The nearest bin's rows whiten the noise at these frequencies only roughly.
        white = rows @ nominal @ rows.conj().mT + np.diag(np.arange(3) >= point.band.stream_count)
        rows = np.linalg.solve(np.linalg.cholesky(white), rows)

        quiet = quiet_bins(point.streams)
        streams, own, edges = point.streams[quiet], own[quiet], [0]
        while (edge := max(edges[-1] + _FEWEST_BINS, np.searchsorted(own, _RATIO * own[edges[-1]]))) < len(
            own
        ) - _FEWEST_BINS:
            edges.append(int(edge))
        groups = [slice(*ends) for ends in pairwise([*edges, len(own)])]
        means = np.array([(streams[some].T @ streams[some].conj()).ravel() / len(own[some]) for some in groups])
        knots = np.log([own[some].mean() for some in groups])
        psi = np.stack([np.interp(np.log(frequencies), knots, entry) for entry in means.T], 1).reshape(-1, 3, 3)
        span = record.t0 - record.time_lag, len(record.links) * record.dt
        return cls(*span, frequencies, nominal, nominal @ rows.conj().mT, psi / point.counted.mean(), point.course)

    def links_at(self, time: float) -> Complex[np.ndarray, "bins 6 6"]:
        """The data measure three of the links' six dimensions. Given those, the others keep their nominal noise."""
        psi = self.psi
        if self.course is not None:
            fraction = np.clip([(time - self.start) / self.duration], 0, 1)
            undo = np.linalg.inv(self.course.at(fraction, self.frequencies)[0])
            psi = undo @ psi @ undo.conj().mT
        return np.asarray(self.nominal + self.gain @ (psi - np.eye(3)) @ self.gain.conj().mT)


def stated_noise(pieces: Sequence[PieceNoise], times: np.ndarray, light_times: np.ndarray) -> NoiseEstimate:
    """For a record with those `times` and (samples, 6) light times: once a day, or more often if the noise changes."""
    changing = any(piece.course is not None for piece in pieces)
    count = int(np.clip(round(np.ptp(times) / _DAY), _CHANGING if changing else 2, _MOST_TIMES))
    middles, frequencies = times[0] + (np.arange(count) + 0.5) / count * np.ptp(times), pieces[0].frequencies
    eta, xyz = [], []
    for time in middles:
        eta.append(min(pieces, key=lambda piece: abs(piece.start + piece.duration / 2 - time)).links_at(time))
        rows = michelson_rows(frequencies, light_times[np.searchsorted(times, time)])
        xyz.append(rows @ eta[-1] @ rows.conj().mT)
    return NoiseEstimate(middles, frequencies, np.array(eta), np.array(xyz))
