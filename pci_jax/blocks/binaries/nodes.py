"""A binary in a few dozen rows, whatever the width of the band.

Near its best parameters a binary differs from the reference signal by an envelope that a few Chebyshev nodes describe.
All that can change then lies in a small subspace of the bins, and the rows are the coordinates in it.
"""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Array, Complex, Float

from pci_jax.compilation.quick_jit import setup_jit
from pci_jax.instrument.links import YEAR
from pci_jax.instrument.measurement import Measurement
from pci_jax.instrument.orbits import LinkGeometry, Orbits, link_geometry
from pci_jax.linalg.pytree import pytree
from pci_jax.linalg.small import matmul
from pci_jax.posterior.compressed import CompressedResidual
from pci_jax.posterior.compression import Reduction, compress, every_bin
from pci_jax.posterior.residual import SignalRows
from pci_jax.sources.envelope import link_envelopes, source_turns
from pci_jax.sources.galactic import AMPLITUDE_UNIT, BinaryCoordinates
from pci_jax.streams.linearised import Linearised, projection_shares, smooth_projections

DEPARTURE = 8.0
"""By how many bins a binary that roams between its modes may ever differ in frequency from its reference."""


@pytree
class NodeSignal:
    """A binary's rows, from its envelope at the nodes."""

    coordinates: BinaryCoordinates
    geometry: LinkGeometry
    elapsed: Float[Array, " nodes"]
    doppler: Float[Array, " nodes"]
    """The reference's Doppler phase in turns, which `kernel` holds instead of the envelope."""
    projection: Complex[Array, "terms nodes 3 6"]
    """In several terms where links come and go or the noise changes, since no one polynomial could follow a jump."""
    kernel: Complex[Array, "rows columns"]

    on_bins = False

    def rows(self, offsets: Float[Array, " 4"], amplitudes: Array | None) -> SignalRows:
        return SignalRows(None, self.templates(offsets))

    def templates(self, offsets: Float[Array, " 4"]) -> Complex[Array, "rows 3 2"]:
        """The rows for a unit of each amplitude."""
        frequency = self.coordinates.f0 + offsets[0] + (self.coordinates.fdot + offsets[1]) * self.elapsed
        turns = source_turns(offsets[0], offsets[1], self.elapsed) + self.doppler
        links = link_envelopes(frequency, self.coordinates.axes(offsets), self.geometry, turns)
        envelopes = matmul(self.projection, links[None])
        return jnp.matmul(self.kernel, envelopes.reshape(-1, 6), precision="highest").reshape(-1, 3, 2)


class NodeGrid:
    """A record's Chebyshev nodes, and the finer cells on which an envelope through them goes to Fourier bins."""

    def __init__(self, point: Linearised, measurement: Measurement, orbits: Orbits, count: int, cells: int) -> None:
        self.size, self.duration = len(measurement.links), len(measurement.links) * measurement.dt
        nodes, start = np.polynomial.chebyshev.chebpts1(count), -measurement.dt / 2 - measurement.time_lag
        self.fractions = (nodes + 1) / 2
        self.elapsed = start + self.fractions * self.duration
        self.geometry = link_geometry(orbits, measurement.t0 + self.elapsed, np)
        self.centres = np.asarray(self.geometry.midpoints).mean(axis=1)
        self._cells = (np.arange(cells) + 0.5) / cells
        self._point, self._times = point, start + self._cells * self.duration
        self._shares = projection_shares(point, cells)
        vander = np.polynomial.chebyshev.chebvander
        self._cardinal = (vander(2 * self._cells - 1, count - 1) @ np.linalg.inv(vander(nodes, count - 1))).T

    def spectra(
        self, coordinates: BinaryCoordinates, bins: np.ndarray, carrier: int
    ) -> Complex[np.ndarray, "bins columns"]:
        """For each term of the projection and each node, the reference's phase under an envelope of 1 there.

        `carrier` is a bin near that signal.
        """
        f0, fdot, cells, offsets = float(coordinates.f0), float(coordinates.fdot), len(self._cells), bins - carrier
        turns = (f0 + fdot * self._times / 2) * self._times - carrier * self._cells
        reference = self._shares * np.exp(2j * np.pi * (turns - self._doppler(coordinates) @ self._cardinal))
        # Half a cell and half a sample of shift, and the cells' own width.
        factors = np.exp(1j * np.pi * (bins / self.size - offsets / cells))
        factors *= np.sinc(offsets / cells) * math.sqrt(self.duration / 2) / cells
        series = (reference[:, None] * self._cardinal).reshape(-1, cells)
        return np.asarray(scipy.fft.fft(series).take(offsets, 1, mode="wrap") * factors).T

    def projection(self, frequency: float) -> Complex[np.ndarray, "terms nodes 3 6"]:
        """From the links' envelopes to the streams, near one frequency."""
        return smooth_projections(self._point, frequency, self.fractions)

    def signal(
        self, coordinates: BinaryCoordinates, spectra: np.ndarray, projection: np.ndarray
    ) -> tuple[NodeSignal, np.ndarray]:
        """The binary's rows, and the orthonormal vectors along which they lie in the bins of the `spectra`."""
        span, kernel = np.linalg.qr(spectra)
        arrays = self.elapsed, self._doppler(coordinates), projection * AMPLITUDE_UNIT, kernel
        return NodeSignal(coordinates, self.geometry, *jax.device_put(arrays)), span

    def _doppler(self, coordinates: BinaryCoordinates) -> np.ndarray:
        frequency = float(coordinates.f0) + float(coordinates.fdot) * self.elapsed
        return np.asarray(frequency * (self.centres @ np.asarray(coordinates.reference_axes)[0]))


def node_count(duration: float, frequency: float, departure: float) -> int:
    """How many nodes follow the antenna pattern, and a frequency that is up to `departure` bins from the reference's."""
    # The pattern has harmonics up to 4 a year, and more once the arms are no longer short.
    turns = duration / YEAR * (1 + int(frequency / 0.01) / 4)
    return 8 * math.ceil((3 * departure + 15 * turns if departure else 12 + 16 * turns) / 8)


def node_signal(
    point: Linearised, measurement: Measurement, orbits: Orbits, coordinates: BinaryCoordinates, departure: float = 0.0
) -> tuple[NodeSignal, Complex[np.ndarray, "narrow rows"]]:
    """A binary's signal near the coordinates' reference, and the orthonormal vectors in the narrow band that it spans."""
    band, duration = point.band, len(measurement.links) * measurement.dt
    f0, fdot = float(coordinates.f0), float(coordinates.fdot)
    count = node_count(duration, f0, departure)
    grid = NodeGrid(point, measurement, orbits, count, scipy.fft.next_fast_len(max(6 * band.narrow, 4096)))
    bins = np.rint(np.asarray(band.frequencies)[: band.narrow] * duration).astype(int)
    assert band.edges is not None
    spectra = setup_jit(type(band.edges).remove)(band.edges, grid.spectra(coordinates, bins, round(f0 * duration)))
    return grid.signal(coordinates, np.asarray(spectra), grid.projection(f0 + fdot * duration / 2))


def node_residual(point: Linearised, signal: NodeSignal, span: np.ndarray, per_bin: bool = False) -> CompressedResidual:
    """The residual for `node_signal`'s result, with amplitudes of zero."""
    if per_bin:
        signal = replace(signal, kernel=jax.device_put(span @ np.asarray(signal.kernel)))
    return replace(
        every_bin(point) if per_bin else compress(point, Reduction.of(np.zeros(len(span), bool), [span])),
        signal=signal,
        amplitudes=jax.device_put(np.zeros(2, complex)),
    )


def around_signal(
    point: Linearised, signal: NodeSignal, span: np.ndarray, amplitudes: Array, exact: np.ndarray
) -> Linearised:
    """Swap the reference's `exact` streams for their node form, so that only departures from it are approximate."""
    streams = point.streams.copy()
    streams[: len(span)] += span @ np.asarray(reference_rows(signal, amplitudes))
    streams[: len(exact)] -= exact
    return point._replace(streams=streams)


@setup_jit
def reference_rows(signal: NodeSignal, amplitudes: Array) -> Array:
    """At the coordinates' origin."""
    return signal.templates(jnp.zeros(4)) @ amplitudes
