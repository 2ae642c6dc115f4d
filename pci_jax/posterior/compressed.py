"""The residual reduced to a few dozen rows, whatever the width of the band.

Within kilometres of the best delays the eigenstreams are linear in them, and near its best parameters a binary
differs from the reference signal by an envelope that a few Chebyshev nodes describe. All that can change then lies in
a small subspace of the bins. The rows are the coordinates in it, and hold no laser noise, so float32 is enough.
"""

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from pci_jax.instrument.orbits import LinkGeometry
from pci_jax.linalg.pytree import pytree
from pci_jax.linalg.small import matmul, matvec
from pci_jax.posterior.exact import Residual
from pci_jax.sources.coordinates import BinaryCoordinates
from pci_jax.sources.envelope import link_envelopes, source_turns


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

    def templates(self, offsets: Float[Array, " 4"]) -> Complex[Array, "rows 3 2"]:
        """The rows for a unit of each amplitude."""
        frequency = self.coordinates.f0 + offsets[0] + (self.coordinates.fdot + offsets[1]) * self.elapsed
        turns = source_turns(offsets[0], offsets[1], self.elapsed) + self.doppler
        envelopes = matmul(
            self.projection, link_envelopes(frequency, self.coordinates.axes(offsets), self.geometry, turns)
        )
        return jnp.matmul(self.kernel, envelopes.reshape(-1, 6), precision="highest").reshape(-1, 3, 2)


@pytree
class CompressedResidual:
    """Stands in for `ExactResidual` near the point where it was made."""

    rows: Complex[Array, "rows 3"]
    """At the reference delays, with the reference signal still in."""
    slopes: Complex[Array, "rows 3 delay_parameters"]
    blocks: Int[Array, " rows"]
    remainder: Complex[Array, "blocks 3 3"]
    """Scatter outside the subspace, which no parameter changes."""
    signal: NodeSignal | None
    amplitudes: Complex[Array, " 2"] | None

    def __call__(self, delay_offsets: Float[Array, "orders 6"], offsets: Float[Array, " parameters"]) -> Residual:
        rows = self.rows + matvec(self.slopes, delay_offsets.reshape(1, -1))
        if self.signal is None:
            return Residual(rows)
        templates = self.signal.templates(offsets)
        return Residual(rows, templates).at(self.amplitudes)
