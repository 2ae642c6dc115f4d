"""Reduce the bins, once, to the rows of a `CompressedResidual`."""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Array, Complex

from pci_jax.instrument.links import YEAR
from pci_jax.instrument.measurement import Measurement
from pci_jax.instrument.orbits import Orbits, link_geometry
from pci_jax.posterior.compressed import CompressedResidual, NodeSignal
from pci_jax.sources.coordinates import AMPLITUDE_UNIT, BinaryCoordinates
from pci_jax.sources.envelope import source_turns
from pci_jax.streams.linearised import Linearised, counted_share, projection_in_time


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
    geometry = jax.jit(link_geometry)(orbits, measurement.t0 + elapsed)
    doppler = (f0 + fdot * elapsed) * (
        np.asarray(geometry.midpoints).mean(axis=1) @ np.asarray(coordinates.reference_axes)[0]
    )

    bins = np.rint(np.asarray(band.frequencies)[: band.narrow] * duration).astype(int)
    carrier = round(f0 * duration)
    cells = scipy.fft.next_fast_len(max(6 * band.narrow, 4096))
    fractions = (np.arange(cells) + 0.5) / cells
    vander = np.polynomial.chebyshev.chebvander
    cardinal = vander(2 * fractions - 1, count - 1) @ np.linalg.inv(vander(nodes, count - 1))
    turns = np.asarray(source_turns(f0, fdot, start + fractions * duration)) - carrier * fractions - cardinal @ doppler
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
    span, kernel = np.linalg.qr(np.asarray(band.edges.remove(jnp.asarray(spectra * factors[:, None]))))
    projection = projection_in_time(point, f0 + fdot * duration / 2, (nodes + 1) / 2) * AMPLITUDE_UNIT
    return NodeSignal(coordinates, geometry, *jax.device_put((elapsed, doppler, projection, kernel))), span


def compress(point: Linearised, source: tuple[NodeSignal, np.ndarray] | None = None) -> CompressedResidual:
    """Compress a band's linearised streams, with room for a binary if `node_signal`'s result is given."""
    blocks = np.asarray(point.band.blocks)
    columns = np.concatenate([point.slopes.reshape(len(blocks), -1), point.streams], 1)
    kept = columns.shape[1] - 3
    parts, owners, remainder = [], [], []
    for block, part in enumerate(np.split(columns, np.flatnonzero(np.diff(blocks)) + 1)):
        if block == 0 and source is not None:
            parts.append(source[1].conj().T @ part)
            owners.append(np.zeros(len(parts[0]), int))
            part = part - source[1] @ parts[0]
        triangle = np.asarray(np.linalg.qr(part, mode="r"))
        parts.append(triangle[:kept])
        owners.append(np.full(len(parts[-1]), block))
        remainder.append(triangle[kept:, kept:].T @ triangle[kept:, kept:].conj())
    rows = np.concatenate(parts)
    return CompressedResidual(
        rows=jnp.asarray(rows[:, kept:]),
        slopes=jnp.asarray(rows[:, :kept].reshape(len(rows), 3, -1)),
        blocks=jnp.asarray(np.concatenate(owners)),
        remainder=jnp.asarray(np.stack(remainder)),
        signal=None if source is None else source[0],
        amplitudes=None if source is None else jnp.zeros(2, complex),
    )


def every_bin(point: Linearised, source: tuple[NodeSignal, np.ndarray] | None = None) -> CompressedResidual:
    """Like `compress`, but with a row for each bin, as a noise model that varies from bin to bin needs."""
    return CompressedResidual(
        rows=jnp.asarray(point.streams),
        slopes=jnp.asarray(point.slopes),
        blocks=point.band.blocks,
        remainder=jnp.zeros((len(point.band.counts), 3, 3), complex),
        signal=None if source is None else replace(source[0], kernel=source[1] @ source[0].kernel),
        amplitudes=None if source is None else jnp.zeros(2, complex),
    )


def around_signal(
    point: Linearised, source: tuple[NodeSignal, np.ndarray], amplitudes: Array, signal: np.ndarray
) -> Linearised:
    """Swap the reference's exact streams, `signal`, for their node form, so only departures from it are approximate."""
    streams = point.streams.copy()
    streams[: len(signal)] += source[1] @ (np.asarray(_reference_rows(source[0], amplitudes))) - signal
    return point._replace(streams=streams)


@jax.jit
def _reference_rows(signal: NodeSignal, amplitudes: Array) -> Array:
    return signal.templates(jnp.zeros(4)) @ amplitudes
