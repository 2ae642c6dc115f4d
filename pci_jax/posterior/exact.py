"""The residual of every bin, computed afresh for each set of parameters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from pci_jax.linalg.precision import require_float64
from pci_jax.linalg.pytree import pytree
from pci_jax.linalg.small import matvec
from pci_jax.sources.coordinates import BinaryCoordinates, Coordinates, SignalCoordinates
from pci_jax.sources.spectrum import Response
from pci_jax.streams.band import Band


class Residual(NamedTuple):
    """Rows whose scatter, block by block, is that of the eigenstreams less the signal."""

    rows: Complex[Array, "rows 3"]
    templates: Complex[Array, "source_rows 3 2"] | None = None
    """What a unit more of each of a binary's amplitudes takes from the first rows."""
    amplitudes: Complex[Array, " 2"] | float = 0.0
    """Those that are already taken out."""

    def at(self, amplitudes: Complex[Array, " 2"] | None) -> "Residual":
        """The residual for other amplitudes of a binary. Without a binary, nothing changes."""
        if self.templates is None or amplitudes is None:
            return self
        change = matvec(self.templates, (amplitudes - self.amplitudes)[None])
        return Residual(self.rows.at[: len(change)].add(-change), self.templates, amplitudes)


@pytree
class ExactResidual:
    """One row per bin."""

    band: Band
    delays: Float[Array, "orders 6"]
    """The reference delays."""
    coordinates: Coordinates | None = None
    response: Response | None = None
    amplitudes: Complex[Array, " 2"] | None = None
    """A binary's reference amplitudes."""

    @property
    def blocks(self) -> Int[Array, " rows"]:
        return self.band.blocks

    @property
    def remainder(self) -> Complex[Array, "blocks 3 3"]:
        """Scatter that the rows leave out: none."""
        return jnp.zeros((len(self.band.counts), 3, 3), complex)

    def __call__(self, delay_offsets: Float[Array, "orders 6"], offsets: Float[Array, " parameters"]) -> Residual:
        require_float64(**{"the exact likelihood's data": self.band.links.direct, "its position": delay_offsets})
        delays = self.delays + delay_offsets
        rows = self.band.streams(delays)
        if isinstance(self.coordinates, SignalCoordinates):
            signal = self.coordinates.function(self.coordinates.parameters(offsets), self.band.links.frequencies)
            return Residual(rows - self.band.signal_streams(delays, signal))
        if isinstance(self.coordinates, BinaryCoordinates):
            assert self.response is not None
            hands = jnp.moveaxis(self.coordinates.templates(self.response, offsets), -1, 0)
            streams = jax.vmap(lambda links: self.band.signal_streams(delays, links)[: self.band.narrow])(hands)
            templates = jnp.moveaxis(streams, 0, -1)
            return Residual(rows, templates).at(self.amplitudes)
        return Residual(rows)
