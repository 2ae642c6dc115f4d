"""The data of one fit: whitened, laser-free streams as a function of the delays."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from pci_jax.compilation.setup_jit import setup_jit
from pci_jax.linalg.fused import materialise
from pci_jax.linalg.precision import require_float64
from pci_jax.linalg.pytree import pytree, static
from pci_jax.linalg.small import cholesky3, dagger, matmul, matvec
from pci_jax.projection.tdi import Basis
from pci_jax.streams.edges import Edges
from pci_jax.streams.inpainter import Inpainter
from pci_jax.streams.links import Estimates, InpaintedLinks, Links
from pci_jax.streams.nuisance import Nuisance


@pytree
class Band:
    """The bins of a record that a fit uses, grouped in blocks that each have their own noise covariance. A pytree.

    Streams are whitened by the nominal noise, so a covariance of 1 is the nominal floor. If there is a narrow band,
    where a source may lie and `edges` acts, its bins come first and make up block 0.
    """

    links: Links
    bins: Int[Array, " bins"]
    """Indices into the links' frequencies."""
    own_whiteners: Complex[Array, "bins 3 3"] | None
    """None if the streams are those with which the links were inpainted."""
    blocks: Int[Array, " bins"]
    counts: Float[Array, " blocks"]
    """Number of independent bins in each block, less what gaps and edge terms take."""
    edges: Edges | None
    narrow: int = static()
    """Number of bins in the narrow band."""
    basis: Basis = static()
    diagonal: bool = static()
    """Whether the streams are taken to be uncorrelated."""
    nuisance: Nuisance | None = None
    """The linear terms, which `streams` and `signal_streams` integrate out."""
    clock_offsets: Float[Array, " 6"] | None = None
    """What the spacecraft's clocks add to each delay at mid-record, s. The links are on one common clock."""

    @property
    def frequencies(self) -> Float[Array, " bins"]:
        """Frequencies of the streams, Hz."""
        return _take(self.links.frequencies, self.bins)

    @property
    def whiteners(self) -> Complex[Array, "bins 3 3"]:
        """What whitens the basis's streams. Lower triangular."""
        return _inpainting_whiteners(self) if self.own_whiteners is None else self.own_whiteners

    @property
    def _inpainter(self) -> Inpainter:
        assert isinstance(self.links, InpaintedLinks)
        return self.links.inpainter

    def light_times(self, delays: Float[Array, "orders 6"]) -> Float[Array, "orders 6"]:
        """The delays on the common clock, which is what `links` and `basis` take."""
        require_float64(**{"the band's data": self.links.direct})
        return delays if self.clock_offsets is None else jnp.asarray(delays).at[0].add(-self.clock_offsets)

    def streams(self, delays: Float[Array, "orders 6"]) -> Complex[Array, "bins 3"]:
        """The whitened eigenstreams of the data. Row 0 of `delays` holds the delays at mid-record, in seconds."""
        delays = self.light_times(delays)
        return self._project(delays, self.links.data(delays))

    def signal_streams(
        self, delays: Float[Array, "orders 6"], signal: Complex[Array, "links_bins 6"]
    ) -> Complex[Array, "bins 3"]:
        """What `streams` holds of a signal, given as link data at `links.frequencies`."""
        delays = self.light_times(delays)
        return self._project(delays, self.links.recorded(delays, signal))

    def added(self, change: Complex[ArrayLike, "bins 6"]) -> "Band":
        """The band with a small change added to the links' Fourier data at `frequencies`. Pure, and differentiable."""
        direct = jnp.asarray(self.links.direct).at[self.bins].add(change)
        return replace(self, links=replace(self.links, direct=direct))

    def advance(self, delays: Float[ArrayLike, "orders 6"]) -> tuple["Band", Complex[Array, "bins 3"]]:
        """One iteration of the fit of gaps and flexing arms, and the streams as far as that has converged."""
        if not isinstance(self.links, InpaintedLinks):
            return self, _streams(self, delays)
        state, streams = _iterate(self, delays)
        return replace(self, links=replace(self.links, state=state)), streams

    def rows(self, delays: Float[Array, "orders 6"], index: Int[Array, " some"]) -> Complex[Array, "some 3 6"]:
        """The map from link data to streams at some of the bins."""
        if self.own_whiteners is None:
            return jnp.moveaxis(
                jnp.array([[entry[self.bins[index]] for entry in row] for row in self._inpainter.weights]), -1, 0
            )
        basis = self.basis(self.frequencies[index], self.links.basis_delays(self.light_times(delays)))
        return matmul(self.whiteners[index], dagger(basis))

    def scatter(self, streams: Complex[Array, "bins 3"]) -> Complex[Array, "blocks 3 3"]:
        """Σ e e† over each block."""
        return block_scatter(streams, self.blocks, len(self.counts))

    def _project(self, delays: Array, links: Array) -> Array:
        if self.own_whiteners is None:
            streams = self._inpainter.whiten(links.T)[:, self.bins].T
        else:
            rows = materialise(dagger(self.basis(self.frequencies, self.links.basis_delays(delays))))
            streams = matvec(self.whiteners, materialise(matvec(rows, materialise(links[self.bins]))))
        if self.edges is not None:
            streams = jnp.concatenate([self.edges.remove(streams[: self.narrow]), streams[self.narrow :]])
        return streams if self.nuisance is None else self.nuisance.remove(streams, self.blocks)


_streams = setup_jit(Band.streams)
_take = setup_jit(jnp.take)


@setup_jit
def _inpainting_whiteners(band: Band) -> Array:
    """The rows are these times an orthonormal basis."""
    rows = materialise(band.rows(jnp.zeros((1, 6)), jnp.arange(len(band.bins))))
    return cholesky3(materialise(matmul(rows, dagger(rows))))


@setup_jit
def _iterate(band: Band, delays: Array) -> tuple[Estimates, Array]:
    """Returns only what changes, since XLA would copy the rest."""
    assert isinstance(band.links, InpaintedLinks)
    delays = band.light_times(delays)
    state, links = band.links.iterate(delays)
    return state, band._project(delays, links)


def block_scatter(
    rows: Complex[Array, "rows 3"], blocks: Int[Array, " rows"], count: int
) -> Complex[Array, "blocks 3 3"]:
    """Σ e e† over the rows of each of `count` blocks."""
    outer = rows[:, :, None] * rows.conj()[:, None, :]
    return outer.sum(0, keepdims=True) if count == 1 else jax.ops.segment_sum(outer, blocks, count)
