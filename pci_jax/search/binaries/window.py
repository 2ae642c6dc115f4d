"""A binary on a window of its own bins, so that its cost does not depend on the band or on the other binaries."""

import math

import jax
import numpy as np
import scipy.fft
from jaxtyping import Array, Complex, Int

from pci_jax.compilation.setup_jit import setup_jit
from pci_jax.instrument.links import YEAR
from pci_jax.instrument.measurement import Measurement
from pci_jax.instrument.orbits import Orbits, link_geometry
from pci_jax.linalg.pytree import pytree
from pci_jax.search.nodes import NodeSignal
from pci_jax.sources.envelope import sky_axes
from pci_jax.sources.galactic import AMPLITUDE_UNIT, BinaryCoordinates
from pci_jax.streams.linearised import Linearised, counted_share, projection_in_time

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
        self.size, self.bins = len(measurement.links), point.band.narrow
        self.duration, self.width = self.size * measurement.dt, min(max(8 * reach, 256), self.bins)
        self._first = round(float(point.band.frequencies[0]) * self.duration)
        # The antenna pattern has harmonics up to 4 a year, and more once the arms are no longer short.
        top = (self._first + self.bins) / self.duration
        count = 8 * math.ceil((3 * DEPARTURE + 15 * self.duration / YEAR * (1 + int(top / 0.01) / 4)) / 8)
        nodes, start = np.polynomial.chebyshev.chebpts1(count), -measurement.dt / 2 - measurement.time_lag
        self._elapsed = start + (nodes + 1) / 2 * self.duration
        self._geometry = setup_jit(link_geometry)(orbits, measurement.t0 + self._elapsed)
        self._centres = np.asarray(self._geometry.midpoints).mean(axis=1)
        cells = scipy.fft.next_fast_len(max(6 * self.width, 16 * reach))
        self._fractions = (np.arange(cells) + 0.5) / cells
        self._times, self._share = start + self._fractions * self.duration, counted_share(point.counted, cells)
        vander = np.polynomial.chebyshev.chebvander
        self._cardinal = (vander(2 * self._fractions - 1, count - 1) @ np.linalg.inv(vander(nodes, count - 1))).T
        self._point, self._nodes = point, (nodes + 1) / 2
        self._projections: dict[int, np.ndarray] = {}

    def middle(self, parameters: np.ndarray) -> float:
        """Where in the band a binary of that f0 and fdot lies at mid-record, in bins."""
        return (parameters[0] + parameters[1] * self.duration / 2) * self.duration - self._first

    def cycles(self, parameters: np.ndarray) -> np.ndarray:
        """The phase at the constellation, in turns at each node, for rows of f0, fdot, latitude and longitude."""
        f0, fdot, latitude, longitude = parameters.T[..., None]
        x, y, z = self._centres.T
        ahead = np.cos(latitude) * (x * np.cos(longitude) + y * np.sin(longitude)) + z * np.sin(latitude)
        return (f0 + fdot * (self._elapsed + ahead) / 2) * (self._elapsed + ahead)

    def departure(self, first: np.ndarray, second: np.ndarray) -> float:
        """By how many bins two binaries' frequencies at the constellation differ at most."""
        gained = np.subtract(*self.cycles(np.stack([first, second])))
        return float(np.abs(np.diff(gained) / np.diff(self._elapsed)).max() * self.duration)

    def around(self, parameters: np.ndarray) -> Window:
        """The window whose reference has that f0, fdot, latitude and longitude."""
        (f0, fdot), axes = parameters[:2], np.asarray(_sky_axes(*parameters[2:]))
        middle, cells = round(self.middle(parameters)), len(self._fractions)
        first = int(np.clip(middle - self.width // 2, 0, self.bins - self.width))
        doppler = (f0 + fdot * self._elapsed) * (self._centres @ axes[0])
        turns = (f0 + fdot * self._times / 2) * self._times - (self._first + middle) * self._fractions
        reference = self._share * np.exp(2j * np.pi * (turns - doppler @ self._cardinal))
        offsets = first - middle + np.arange(self.width)
        # Half a cell and half a sample of shift, and the cells' own width.
        factors = np.exp(1j * np.pi * ((self._first + middle + offsets) / self.size - offsets / cells))
        factors *= np.sinc(offsets / cells) * math.sqrt(self.duration / 2) / cells
        span, kernel = np.linalg.qr(
            (scipy.fft.fft(reference * self._cardinal).take(offsets, 1, mode="wrap") * factors).T
        )
        coordinates = BinaryCoordinates(*jax.device_put((f0, fdot, axes)))
        arrays = jax.device_put((self._elapsed, doppler, self._projection(middle), kernel))
        return Window(NodeSignal(coordinates, self._geometry, *arrays), span, np.array(first))

    def _projection(self, middle: int) -> np.ndarray:
        step = round(math.log((self._first + np.clip(middle, 0, self.bins)) / self.duration) / _SAME_FREQUENCY)
        if step not in self._projections:
            projection = projection_in_time(self._point, math.exp(step * _SAME_FREQUENCY), self._nodes)
            self._projections[step] = np.asarray(projection) * AMPLITUDE_UNIT
        return self._projections[step]


_sky_axes = jax.jit(sky_axes)
