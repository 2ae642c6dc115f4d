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
_SAME_PHASE, _SAME_LATITUDE = 1.0, 0.25
"""Radians: templates whose phases (rms) and latitudes are closer than these climb to the same maximum."""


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
            Scanner(point, measurement, orbits, grid._replace(nodes=n)) for n in (max(grid.nodes, nodes), nodes)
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
        phases, least = 2 * np.pi * self.fit.windows.cycles(table[:, 1:]), 0.6 * table[0, 0]
        chosen: list[np.ndarray] = []
        while len(table) and len(chosen) < count and not table[0, 0] < least:
            chosen.append(table[0])
            apart = (np.std(phases - phases[0], axis=1) > _SAME_PHASE) | (
                np.abs(table[:, 3] - table[0, 3]) > _SAME_LATITUDE
            )
            table, phases = table[apart], phases[apart]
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
        phases = 2 * np.pi * self.fit.windows.cycles(np.stack([first, second]))
        return bool(np.std(phases[0] - phases[1]) < _SAME_PHASE / 3 and abs(first[2] - second[2]) < _SAME_LATITUDE / 3)


def mirrored(parameters: np.ndarray) -> np.ndarray:
    """The binary across the ecliptic, which has the same Doppler shift."""
    return parameters * [1, 1, -1, 1]
