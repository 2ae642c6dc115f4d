"""The data of one fit: whitened, laser-free streams as a function of the delays."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from pci_jax.compilation.quick_jit import setup_jit
from pci_jax.instrument.links import ALL_LINKS, LinkSet
from pci_jax.linalg.fused import materialise
from pci_jax.linalg.precision import require_float64
from pci_jax.linalg.pytree import pytree, static
from pci_jax.linalg.small import dagger, matmul, matvec
from pci_jax.projection.tdi import Basis
from pci_jax.streams.edges import Edges
from pci_jax.streams.inpainter import Weights
from pci_jax.streams.levelling import Levelling
from pci_jax.streams.links import Estimates, InpaintedLinks, Links
from pci_jax.streams.nuisance import Nuisance
from pci_jax.streams.splice import Splice
from pci_jax.streams.unmeasured import Unmeasured

_BATCH = 1024
"""Bins of the one program that gives any of a band's rows."""


@pytree
class Band:
    """The bins of a record that a fit uses, grouped in subbands that each have their own noise covariance. A pytree.

    Streams are whitened by the nominal noise, so a covariance of 1 is the nominal floor. If there is a narrow band,
    where a source may lie and `edges` acts, its bins come first and make up subband 0.
    """

    links: Links
    bins: Int[Array, " bins"]
    """Indices into the links' frequencies."""
    own_whiteners: Complex[Array, "bins 3 3"] | None
    """None if the streams are those with which the links were inpainted."""
    subbands: Int[Array, " bins"]
    counts: Float[Array, " subbands"]
    """Number of independent bins in each subband, less what gaps and edge terms take."""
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
    splice: Splice | None = None
    """Further sets of links, if links come and go."""
    padding: Complex[Array, "bins 3"] | None = None
    """Noise in the streams that missing links leave empty."""
    unmeasured: Unmeasured | None = None
    """If a link is missing throughout. Its prior takes the first bins of the last stream, which is then all padding."""
    levelling: Levelling | None = None
    """If the noise changes in time."""

    @property
    def frequencies(self) -> Float[Array, " bins"]:
        """Frequencies of the streams, Hz."""
        return _take(self.links.frequencies, self.bins)

    @property
    def whiteners(self) -> Complex[Array, "bins 3 3"]:
        """What whitens the basis's streams. Lower triangular."""
        return _inpainting_whiteners(self) if self.own_whiteners is None else self.own_whiteners

    @property
    def parts(self) -> tuple[InpaintedLinks, ...]:
        """The inpainted links of each set."""
        assert isinstance(self.links, InpaintedLinks)
        return (self.links,) if self.splice is None else (self.links, *self.splice.others)

    @property
    def used(self) -> LinkSet:
        """The links that count at some time."""
        if not isinstance(self.links, InpaintedLinks):
            return ALL_LINKS
        return tuple(sorted({link for part in self.parts for link in part.used}))

    @property
    def stream_count(self) -> int:
        """How many of the streams, from the first on, hold data at some time."""
        return len(self.used) - 3

    @property
    def weights(self) -> Weights:
        """`rows` on all bins of the inpainted links."""
        return self.parts[0].inpainter.weights if self.splice is None else self.splice.weights

    def light_times(self, delays: Float[Array, "orders 6"]) -> Float[Array, "orders 6"]:
        """The delays on the common clock, which is what `links` and `basis` take."""
        delays = self._on_common_clock(delays)
        return delays if self.unmeasured is None else self.unmeasured.held(delays)

    def streams(self, delays: Float[Array, "orders 6"]) -> Complex[Array, "bins 3"]:
        """The whitened eigenstreams of the data. Row 0 of `delays` holds the delays at mid-record, in seconds."""
        times = self.light_times(delays)
        return self._project(times, [part.data(times) for part in self._sets], self._filler(delays))

    def signal_streams(
        self, delays: Float[Array, "orders 6"], signal: Complex[Array, "links_bins 6"]
    ) -> Complex[Array, "bins 3"]:
        """What `streams` holds of a signal, given as link data at `links.frequencies`."""
        delays = self.light_times(delays)
        return self._project(delays, [part.recorded(delays, signal) for part in self._sets])

    def added(self, change: Complex[ArrayLike, "bins 6"]) -> "Band":
        """The band with a small change added to the links' Fourier data at `frequencies`. Pure, and differentiable."""
        return self._with(
            [replace(part, direct=jnp.asarray(part.direct).at[self.bins].add(change)) for part in self._sets]
        )

    def advance(self, delays: Float[ArrayLike, "orders 6"]) -> tuple["Band", Complex[Array, "bins 3"]]:
        """One iteration of the fit of gaps and flexing arms, and the streams as far as that has converged."""
        if not isinstance(self.links, InpaintedLinks):
            return self, _streams(self, delays)
        states, streams = _iterate(self, delays)
        return self._with([replace(part, state=state) for part, state in zip(self.parts, states, strict=True)]), streams

    def rows(
        self, delays: Float[ArrayLike, "orders 6"], index: Int[ArrayLike, " some"]
    ) -> Complex[np.ndarray, "some 3 6"]:
        """In NumPy: the map from link data to streams at some bins, before any levelling, with all links that are `used`."""
        index = np.asarray(index)
        if self.own_whiteners is None:
            bins = np.asarray(self.bins)[index]
            return np.moveaxis(np.array([[np.asarray(entry)[bins] for entry in row] for row in self.weights]), -1, 0)
        batches = np.pad(index, (0, -len(index) % _BATCH), "edge").reshape(-1, _BATCH)
        return np.concatenate([_own_rows(self, delays, batch) for batch in batches])[: len(index)]

    def scatter(self, streams: Complex[Array, "bins 3"]) -> Complex[Array, "subbands 3 3"]:
        """Σ e e† over each subband."""
        return subband_scatter(streams, self.subbands, len(self.counts))

    def whitened(self, links: Sequence[Complex[Array, "links_bins 6"]]) -> Complex[Array, "3 links_bins"]:
        """The streams on all bins of the inpainted links, from the data of each of the `parts`."""
        streams = [part.inpainter.whiten(own.T) for part, own in zip(self.parts, links, strict=True)]
        return streams[0] if self.splice is None else self.splice.join(streams)

    def shaped(self, streams: Complex[Array, "bins 3"]) -> Complex[Array, "bins 3"]:
        """Whitened streams after the levelling, and without their edge terms."""
        streams = streams if self.levelling is None else self.levelling(streams)
        if self.edges is None:
            return streams
        return jnp.concatenate([self.edges.remove(streams[: self.narrow]), streams[self.narrow :]])

    @property
    def _sets(self) -> Sequence[Links]:
        return self.parts if isinstance(self.links, InpaintedLinks) else (self.links,)

    def _with(self, sets: Sequence[Any]) -> "Band":
        return replace(self, links=sets[0], splice=self.splice and replace(self.splice, others=tuple(sets[1:])))

    def _on_common_clock(self, delays: Array) -> Array:
        require_float64(**{"the band's data": self.links.direct})
        return delays if self.clock_offsets is None else jnp.asarray(delays).at[0].add(-self.clock_offsets)

    def _filler(self, delays: Array) -> Array | None:
        """The padding, with the prior in it."""
        if self.padding is None or self.unmeasured is None:
            return self.padding
        misfit = self.unmeasured.misfit(self._on_common_clock(delays))
        return self.padding.at[: len(misfit), 2].set(misfit.astype(complex))

    def _project(self, delays: Array, links: Sequence[Array], filler: Array | None = None) -> Array:
        if self.own_whiteners is None:
            streams = self.whitened(links)[:, self.bins].T
        else:
            rows = materialise(dagger(self.basis(self.frequencies, self.links.basis_delays(delays))))
            streams = matvec(self.whiteners, materialise(matvec(rows, materialise(links[0][self.bins]))))
        streams = self.shaped(streams) if filler is None else self.shaped(streams) + filler
        return streams if self.nuisance is None else self.nuisance.remove(streams, self.subbands)


_streams = setup_jit(Band.streams)
_take = setup_jit(jnp.take)


@setup_jit
def _own_rows(band: Band, delays: Array, index: Array) -> Array:
    basis = band.basis(band.frequencies[index], band.links.basis_delays(band.light_times(delays)))
    return matmul(band.whiteners[index], dagger(basis))


def _inpainting_whiteners(band: Band) -> Array:
    """The rows are these times an orthonormal basis. A stream of padding alone gets the scale of the first."""
    rows = band.rows(np.zeros((1, 6)), np.arange(len(band.bins)))
    gram = rows @ rows.conj().mT
    gram += gram[:, :1, :1] * np.diag(np.arange(3) >= band.stream_count)
    return jax.device_put(np.linalg.cholesky(gram))


@setup_jit
def _iterate(band: Band, delays: Array) -> tuple[Sequence[Estimates], Array]:
    """Returns only what changes, since XLA would copy the rest."""
    times = band.light_times(delays)
    states, links = zip(*(part.iterate(times) for part in band.parts), strict=True)
    return states, band._project(times, links, band._filler(delays))


def subband_scatter(
    rows: Complex[Array, "rows 3"], subbands: Int[Array, " rows"], count: int
) -> Complex[Array, "subbands 3 3"]:
    """Σ e e† over the rows of each of `count` subbands."""
    outer = rows[:, :, None] * rows.conj()[:, None, :]
    return outer.sum(0, keepdims=True) if count == 1 else jax.ops.segment_sum(outer, subbands, count)
