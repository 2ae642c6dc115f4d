"""The maxima of the likelihood for one more binary in a stretch of the band."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pci_jax.instrument.measurement import Measurement
from pci_jax.instrument.orbits import Orbits
from pci_jax.search.binaries.cluster import Cluster, ClusterFitter
from pci_jax.search.binaries.window import Windows
from pci_jax.search.templates import Grid, Scanner
from pci_jax.streams.linearised import Linearised

GRID_LOSS = 0.8
"""The grid finds at least this share of a signal's SNR."""
ENTANGLED = 12
"""Bins within which two binaries can pass for one, or for two others."""
_SAME_PHASE, _SAME_DIRECTION = 1.0, 0.3
"""Radians: templates whose phases (rms) and directions are closer than these climb to the same maximum."""


class PeakFinder(NamedTuple):
    """Scans the grid, and climbs from its best templates."""

    scanner: Scanner
    close: Scanner
    """With narrower windows, which cost less."""
    fit: ClusterFitter

    @classmethod
    def of(
        cls, point: Linearised, measurement: Measurement, orbits: Orbits, grid: Grid, fdots: tuple[float, float]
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
            ClusterFitter(Windows(point, measurement, orbits, grid.reach), np.eye(3), fdots),
        )

    def under(self, covariance: np.ndarray) -> "PeakFinder":
        """For streams of another noise covariance."""
        return self._replace(fit=self.fit._replace(whitener=np.linalg.inv(np.linalg.cholesky(covariance))))

    def templates(self, streams: np.ndarray, centre: float, half: int | None = None, count: int = 4) -> np.ndarray:
        """The loudest distinct templates within `half` bins of `centre`: rows of SNR, f0, fdot, latitude, longitude."""
        whitener, centre = self.fit.whitener, int(np.clip(round(centre), 0, len(streams) - 1))
        table = (self.scanner if half is None else self.close)(streams @ whitener.T, whitener, centre, half)
        table = table[np.argsort(-table[:, 0])[: 50 * count]]
        table, chosen = table[~(table[:, 0] < 0.6 * table[0, 0])], []
        for _ in range(count):
            if len(table):
                chosen.append(table[0])
                table = table[self._distances(table[:, 1:], table[0, 1:]) > 1]
        return np.array(chosen)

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
        return bool(self._distances(first[None], second)[0] < 1 / 3)

    def _distances(self, places: np.ndarray, other: np.ndarray) -> np.ndarray:
        """In units of the distance between maxima. In a short record only the direction tells them apart."""
        phases = 2 * np.pi * (self.fit.windows.cycles(places) - self.fit.windows.cycles(other[None]))
        (_, _, latitude, longitude), (_, _, north, east) = places.T, other
        cosine = np.sin(latitude) * np.sin(north) + np.cos(latitude) * np.cos(north) * np.cos(longitude - east)
        return np.maximum(np.std(phases, axis=1) / _SAME_PHASE, np.arccos(cosine.clip(-1, 1)) / _SAME_DIRECTION)


def mirrored(parameters: np.ndarray) -> np.ndarray:
    """The binary across the ecliptic, which has the same Doppler shift."""
    return parameters * [1, 1, -1, 1]
