"""A binary on a window of its own bins, so that its cost does not depend on the band or on the other binaries."""

import math
from typing import Any

import jax
import numpy as np
import scipy.fft
from jaxtyping import Array, Complex, Int

from pci_jax.blocks.binaries.nodes import DEPARTURE, NodeGrid, NodeSignal, node_count
from pci_jax.blocks.binaries.phasing import Phasing
from pci_jax.instrument.measurement import Measurement
from pci_jax.instrument.orbits import Orbits
from pci_jax.linalg.pytree import pytree
from pci_jax.sources.coordinates import AmplitudePrior
from pci_jax.sources.envelope import sky_axes
from pci_jax.sources.galactic import BinaryCoordinates
from pci_jax.streams.linearised import Linearised

_SAME_FREQUENCY = 3e-4
"""The relative change of frequency over which one projection serves."""


@pytree
class Window:
    """A binary near a reference: its streams in the bins from `first` on are `span` times the signal's rows."""

    signal: NodeSignal
    span: Complex[Any, "bins rows"]
    """Orthonormal columns. In a mover, None stands for the identity."""
    first: Int[Array | np.ndarray, ""]


class Windows:
    """Makes the windows of one narrow band. All have the same shapes."""

    def __init__(
        self,
        point: Linearised,
        measurement: Measurement,
        orbits: Orbits,
        reach: int,
        frequency: float,
        prior: AmplitudePrior,
        departure: float = DEPARTURE,
    ) -> None:
        """For binaries up to a `frequency` that `reach` so many bins to either side, with a `prior` on their amplitudes."""
        self._prior = prior
        self.bins, self.duration = point.band.narrow, len(measurement.links) * measurement.dt
        self.width = min(max(8 * reach, 256), self.bins)
        self._first = round(float(point.band.frequencies[0]) * self.duration)
        count = node_count(self.duration, frequency, departure)
        self._grid = NodeGrid(
            point, measurement, orbits, count, scipy.fft.next_fast_len(max(6 * self.width, 16 * reach))
        )
        self._projections: dict[int, np.ndarray] = {}

    def middle(self, parameters: np.ndarray) -> float:
        """Where in the band a binary of that f0 and fdot lies at mid-record, in bins."""
        return (parameters[0] + parameters[1] * self.duration / 2) * self.duration - self._first

    def phasing(self, place: np.ndarray) -> Phasing:
        """Near a binary's frequency."""
        return Phasing(self._grid.elapsed, self._grid.centres, place[0])

    def departure(self, first: np.ndarray, second: np.ndarray) -> float:
        """By how many bins two binaries' frequencies at the constellation differ at most."""
        return float(self.phasing(first).departures(second[None], first)[0])

    def around(self, parameters: np.ndarray) -> Window:
        """The window whose reference has that f0, fdot, latitude and longitude."""
        f0, fdot, axes = jax.device_put((*parameters[:2], _sky_axes(*parameters[2:])))
        coordinates = BinaryCoordinates(f0, fdot, axes, self._prior)
        middle = round(self.middle(parameters))
        first = int(np.clip(middle - self.width // 2, 0, self.bins - self.width))
        spectra = self._grid.spectra(coordinates, self._first + first + np.arange(self.width), self._first + middle)
        return Window(*self._grid.signal(coordinates, spectra, self._projection(middle)), np.array(first))

    def _projection(self, middle: int) -> np.ndarray:
        step = round(math.log((self._first + np.clip(middle, 0, self.bins)) / self.duration) / _SAME_FREQUENCY)
        if step not in self._projections:
            self._projections[step] = self._grid.projection(math.exp(step * _SAME_FREQUENCY))
        return self._projections[step]


_sky_axes = jax.jit(sky_axes)
