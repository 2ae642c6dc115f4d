"""The maxima of the likelihood for one more binary in a stretch of the band."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pci_jax.blocks.binaries.cluster import Cluster, ClusterFitter, Member
from pci_jax.blocks.binaries.modes import Landscape
from pci_jax.blocks.binaries.templates import Grid, Scanner
from pci_jax.blocks.binaries.window import Windows
from pci_jax.instrument.measurement import Measurement
from pci_jax.instrument.orbits import Orbits
from pci_jax.sources.coordinates import AmplitudePrior
from pci_jax.sources.priors import BinaryPriors
from pci_jax.streams.linearised import Linearised

ENTANGLED = 12
"""Bins within which two binaries can pass for one, or for two others."""
_MIRRORS = 4
"""A place and its mirror image, each with two chirps, which `climbed` tries anyway."""


class PeakFinder(NamedTuple):
    """Scans the grid, and climbs from its best templates."""

    scanner: Scanner
    close: Scanner
    """With narrower windows, which cost less."""
    fit: ClusterFitter
    priors: BinaryPriors

    @classmethod
    def of(
        cls,
        point: Linearised,
        measurement: Measurement,
        orbits: Orbits,
        grid: Grid,
        priors: BinaryPriors,
        amplitudes: AmplitudePrior,
    ) -> "PeakFinder":
        """For a band, under the nominal noise."""
        nodes = 2 ** math.ceil(math.log2(2 * (grid.reach + 2 * ENTANGLED)))
        scanners = (
            Scanner(point, measurement, orbits, grid._replace(nodes=n), often=True)
            for n in (max(grid.nodes, nodes), nodes)
        )
        return cls(
            next(scanners),
            next(scanners),
            ClusterFitter(
                Windows(point, measurement, orbits, grid.reach, grid.frequency, amplitudes), np.eye(3), grid.range
            ),
            priors,
        )

    def under(self, covariance: np.ndarray) -> "PeakFinder":
        """For streams of another noise covariance."""
        return self._replace(fit=self.fit._replace(whitener=np.linalg.inv(np.linalg.cholesky(covariance))))

    def templates(self, streams: np.ndarray, centre: float, half: int | None = None, count: int = 4) -> np.ndarray:
        """The loudest distinct templates within `half` bins of `centre`: rows of SNR, f0, fdot, latitude, longitude."""
        whitener, centre = self.fit.whitener, int(np.clip(round(centre), 0, len(streams) - 1))
        table = (self.scanner if half is None else self.close)(streams @ whitener.T, whitener, centre, half)
        table = table[np.argsort(-table[:, 0])[: 50 * count]]
        table = table[~(table[:, 0] < 0.6 * table[0, 0])]
        return table[self.fit.windows.phasing(table[0, 1:]).distinct(table[:, 1:], count)]

    def landscape(self, streams: np.ndarray, member: Member) -> Landscape:
        """A member's posterior, in streams that hold it and no other."""
        rows = np.asarray(member.window.span).conj().T @ streams[member.bins]
        return Landscape.of(member.window.signal, self.priors, rows, self.fit.whitener)

    def best_lookalike(self, streams: np.ndarray, member: Member) -> np.ndarray:
        """The highest maximum among the places that have a member's phase, anywhere on the sky."""
        landscape = self.landscape(streams, member)
        if len(starts := landscape.lookalikes(member.parameters)) <= _MIRRORS:
            return member.parameters
        modes = landscape.climb(starts)
        return np.asarray(modes.places[modes.gains.argmax()])

    def climbed(self, streams: np.ndarray, starts: Sequence[np.ndarray]) -> list[Cluster]:
        """The distinct maxima above some starts and above the best one's mirror image, the highest first."""
        peaks = sorted((self.fit(streams, [start]) for start in starts), key=lambda peak: -peak.gain)
        peaks = sorted([*peaks, self.fit(streams, [mirrored(peaks[0].starts[0])])], key=lambda peak: -peak.gain)
        kept: list[Cluster] = []
        for peak in peaks:
            if not any(self.alike(peak.starts[0], other.starts[0]) for other in kept):
                kept.append(peak)
        return kept

    def alike(self, first: np.ndarray, second: np.ndarray) -> bool:
        """Whether two maxima are one."""
        return bool(self.fit.windows.phasing(second).distances(first[None], second)[0] < 1 / 3)


def mirrored(parameters: np.ndarray) -> np.ndarray:
    """The binary across the ecliptic, which has the same Doppler shift."""
    return parameters * [1, 1, -1, 1]
