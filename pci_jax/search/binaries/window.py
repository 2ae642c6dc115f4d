"""A binary on a window of its own bins, so that its cost does not depend on the band or on the other binaries."""

import math

import jax
import numpy as np
import scipy.fft
from jaxtyping import Array, Complex, Int

from pci_jax.instrument.links import YEAR
from pci_jax.instrument.measurement import Measurement
from pci_jax.instrument.orbits import Orbits
from pci_jax.linalg.pytree import pytree
from pci_jax.search.nodes import NodeGrid, NodeSignal
from pci_jax.sources.envelope import sky_axes
from pci_jax.sources.galactic import BinaryCoordinates
from pci_jax.streams.linearised import Linearised, projection_in_time

DEPARTURE = 8.0
"""By how many bins a binary's frequency may ever differ from that of its window's reference."""
_SAME_FREQUENCY = 3e-4
"""The relative change of frequency over which one projection serves."""


@pytree
class Window:
    """A binary near a reference: its streams in the bins from `first` on are `span` times the signal's rows."""

    signal: NodeSignal
    span: Complex[Array | np.ndarray, "bins rows"]
    """Orthonormal columns."""
    first: Int[Array | np.ndarray, ""]


class Windows:
    """Makes the windows of one narrow band. All have the same shapes."""

    def __init__(self, point: Linearised, measurement: Measurement, orbits: Orbits, reach: int) -> None:
        """`reach` is half the width of a signal, in bins."""
        self.bins, self.duration = point.band.narrow, len(measurement.links) * measurement.dt
        self.width = min(max(8 * reach, 256), self.bins)
        self._point, self._first = point, round(float(point.band.frequencies[0]) * self.duration)
        # The nodes must follow the departure and the antenna pattern, whose harmonics grow with the frequency.
        top = (self._first + self.bins) / self.duration
        count = 8 * math.ceil((3 * DEPARTURE + 15 * self.duration / YEAR * (1 + int(top / 0.01) / 4)) / 8)
        self._grid = NodeGrid(
            point.counted, measurement, orbits, count, scipy.fft.next_fast_len(max(6 * self.width, 16 * reach))
        )
        self._projections: dict[int, np.ndarray] = {}

    def middle(self, parameters: np.ndarray) -> float:
        """Where in the band a binary of that f0 and fdot lies at mid-record, in bins."""
        return (parameters[0] + parameters[1] * self.duration / 2) * self.duration - self._first

    def cycles(self, parameters: np.ndarray) -> np.ndarray:
        """The phase at the constellation, in turns at each node, for rows of f0, fdot, latitude and longitude."""
        f0, fdot, latitude, longitude = parameters.T[..., None]
        x, y, z = self._grid.centres.T
        ahead = np.cos(latitude) * (x * np.cos(longitude) + y * np.sin(longitude)) + z * np.sin(latitude)
        return (f0 + fdot * (self._grid.elapsed + ahead) / 2) * (self._grid.elapsed + ahead)

    def departure(self, first: np.ndarray, second: np.ndarray) -> float:
        """By how many bins two binaries' frequencies at the constellation differ at most."""
        gained = np.subtract(*self.cycles(np.stack([first, second])))
        return float(np.abs(np.diff(gained) / np.diff(self._grid.elapsed)).max() * self.duration)

    def around(self, parameters: np.ndarray) -> Window:
        """The window whose reference has that f0, fdot, latitude and longitude."""
        coordinates = BinaryCoordinates(*jax.device_put((*parameters[:2], _sky_axes(*parameters[2:]))))
        middle = round(self.middle(parameters))
        first = int(np.clip(middle - self.width // 2, 0, self.bins - self.width))
        spectra = self._grid.spectra(coordinates, self._first + first + np.arange(self.width), self._first + middle)
        return Window(*self._grid.signal(coordinates, spectra, self._projection(middle)), np.array(first))

    def _projection(self, middle: int) -> np.ndarray:
        step = round(math.log((self._first + np.clip(middle, 0, self.bins)) / self.duration) / _SAME_FREQUENCY)
        if step not in self._projections:
            projection = projection_in_time(self._point, math.exp(step * _SAME_FREQUENCY), self._grid.fractions)
            self._projections[step] = np.asarray(projection)
        return self._projections[step]


_sky_axes = jax.jit(sky_axes)
