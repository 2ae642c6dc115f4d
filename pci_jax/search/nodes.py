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

from pci_jax.compilation.setup_jit import setup_jit
from pci_jax.instrument.links import YEAR
from pci_jax.instrument.measurement import Measurement
from pci_jax.instrument.orbits import LinkGeometry, Orbits, link_geometry
from pci_jax.linalg.pytree import pytree
from pci_jax.linalg.small import matmul
from pci_jax.posterior.compressed import CompressedResidual
from pci_jax.posterior.compression import compress, every_bin
from pci_jax.posterior.residual import SignalRows
from pci_jax.sources.envelope import link_envelopes, source_turns
from pci_jax.sources.galactic import AMPLITUDE_UNIT, BinaryCoordinates
from pci_jax.streams.linearised import Linearised, counted_share, projection_in_time


@pytree
class NodeSignal:
    """A binary's rows, from its envelope at the nodes."""

    coordinates: BinaryCoordinates
    geometry: LinkGeometry
    elapsed: Float[Array, " nodes"]
    doppler: Float[Array, " nodes"]
    """The reference's Doppler phase in turns, which `kernel` holds instead of the envelope."""
    projection: Complex[Array, "nodes 3 6"]
    kernel: Complex[Array, "rows nodes"]

    on_bins = False

    def rows(self, offsets: Float[Array, " 4"], amplitudes: Array | None) -> SignalRows:
        return SignalRows(None, self.templates(offsets))

    def templates(self, offsets: Float[Array, " 4"]) -> Complex[Array, "rows 3 2"]:
        """The rows for a unit of each amplitude."""
        frequency = self.coordinates.f0 + offsets[0] + (self.coordinates.fdot + offsets[1]) * self.elapsed
        turns = source_turns(offsets[0], offsets[1], self.elapsed) + self.doppler
        envelopes = matmul(
            self.projection, link_envelopes(frequency, self.coordinates.axes(offsets), self.geometry, turns)
        )
        return jnp.matmul(self.kernel, envelopes.reshape(-1, 6), precision="highest").reshape(-1, 3, 2)


def node_signal(
    point: Linearised, measurement: Measurement, orbits: Orbits, coordinates: BinaryCoordinates
) -> tuple[NodeSignal, Complex[np.ndarray, "narrow rows"]]:
    """A binary's signal near the coordinates' reference, and the orthonormal vectors in the narrow band that it spans."""
    band, size, dt = point.band, len(measurement.links), measurement.dt
    duration, f0, fdot = size * dt, float(coordinates.f0), float(coordinates.fdot)
    # The antenna pattern has harmonics up to 4 a year, and more once the arms are no longer short.
    count = 8 * math.ceil((12 + 16 * duration / YEAR * (1 + int(f0 / 0.01) / 4)) / 8)
    nodes = np.polynomial.chebyshev.chebpts1(count)
    start = -dt / 2 - measurement.time_lag
    elapsed = start + (nodes + 1) / 2 * duration
    geometry = setup_jit(link_geometry)(orbits, measurement.t0 + elapsed)
    doppler = (f0 + fdot * elapsed) * (
        np.asarray(geometry.midpoints).mean(axis=1) @ np.asarray(coordinates.reference_axes)[0]
    )

    bins = np.rint(np.asarray(band.frequencies)[: band.narrow] * duration).astype(int)
    carrier = round(f0 * duration)
    cells = scipy.fft.next_fast_len(max(6 * band.narrow, 4096))
    fractions = (np.arange(cells) + 0.5) / cells
    vander = np.polynomial.chebyshev.chebvander
    cardinal = vander(2 * fractions - 1, count - 1) @ np.linalg.inv(vander(nodes, count - 1))
    turns = (
        np.asarray(setup_jit(source_turns)(f0, fdot, start + fractions * duration))
        - carrier * fractions
        - cardinal @ doppler
    )
    reference = counted_share(point.counted, cells) * np.exp(2j * np.pi * turns)
    offsets = bins - carrier
    spectra = scipy.fft.fft(reference * cardinal.T)[:, offsets].T
    # Half a cell and half a sample of shift, and the cells' own width.
    factors = (
        np.exp(1j * np.pi * (bins / size - offsets / cells))
        * np.sinc(offsets / cells)
        * math.sqrt(duration / 2)
        / cells
    )
    assert band.edges is not None
    span, kernel = np.linalg.qr(np.asarray(setup_jit(type(band.edges).remove)(band.edges, spectra * factors[:, None])))
    projection = np.asarray(projection_in_time(point, f0 + fdot * duration / 2, (nodes + 1) / 2)) * AMPLITUDE_UNIT
    return NodeSignal(coordinates, geometry, *jax.device_put((elapsed, doppler, projection, kernel))), span


def node_residual(point: Linearised, signal: NodeSignal, span: np.ndarray, per_bin: bool = False) -> CompressedResidual:
    """The residual for `node_signal`'s result, with amplitudes of zero."""
    if per_bin:
        signal = replace(signal, kernel=jax.device_put(span @ np.asarray(signal.kernel)))
    return replace(
        every_bin(point) if per_bin else compress(point, span),
        signal=signal,
        amplitudes=jax.device_put(np.zeros(2, complex)),
    )


def around_signal(
    point: Linearised, signal: NodeSignal, span: np.ndarray, amplitudes: Array, exact: np.ndarray
) -> Linearised:
    """Swap the reference's `exact` streams for their node form, so that only departures from it are approximate."""
    streams = point.streams.copy()
    streams[: len(span)] += span @ np.asarray(_reference_rows(signal, amplitudes))
    streams[: len(exact)] -= exact
    return point._replace(streams=streams)


@setup_jit
def _reference_rows(signal: NodeSignal, amplitudes: Array) -> Array:
    return signal.templates(jnp.zeros(4)) @ amplitudes
