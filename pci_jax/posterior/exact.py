"""The residual of every bin, computed afresh for each set of parameters."""

from dataclasses import replace
from functools import partial

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from pci_jax.linalg.precision import require_float64
from pci_jax.linalg.pytree import pytree
from pci_jax.posterior.operator import without_terms
from pci_jax.posterior.residual import Residual, SourceSignal
from pci_jax.streams.band import Band


@pytree
class ExactResidual:
    """One row per bin."""

    band: Band
    delays: Float[Array, "orders 6"]
    """The reference delays."""
    signal: SourceSignal | None = None
    """On the frequencies of the band's links."""
    amplitudes: Complex[Array, " amplitudes"] | None = None
    """The source's reference amplitudes."""

    exact = on_bins = True

    @property
    def blocks(self) -> Int[Array, " rows"]:
        return self.band.blocks

    @property
    def remainder(self) -> Complex[Array, "blocks 3 3"]:
        return jnp.zeros((len(self.band.counts), 3, 3), complex)

    def __call__(self, delay_offsets: Float[Array, "orders 6"], offsets: Float[Array, " parameters"]) -> Residual:
        require_float64(**{"the exact likelihood's data": self.band.links.direct, "its position": delay_offsets})
        delays = self.delays + delay_offsets
        rows = self.band.streams(delays)
        if self.signal is None:
            return Residual(rows)
        signal = self.signal.rows(partial(narrow_signal, self.band, delays), offsets, self.amplitudes)
        return signal.taken_from(rows, self.amplitudes)


def narrow_signal(band: Band, delays: Array, links: Complex[Array, "links_bins 6"]) -> Complex[Array, "rows 3"]:
    """What the narrow band holds of a signal. Linear terms carry a little of that into all other bins."""
    streams = replace(band, nuisance=None).signal_streams(delays, links)[: band.narrow]
    return without_terms(streams, band.nuisance, band.blocks)
