"""The residual of every bin, computed afresh for each set of parameters."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from pci_jax.compilation.quick_jit import setup_jit
from pci_jax.instrument.delays import delay_phasors
from pci_jax.instrument.links import EMITTER
from pci_jax.linalg.fused import cis_pi, columns, stored
from pci_jax.linalg.precision import require_float64
from pci_jax.linalg.pytree import pytree
from pci_jax.linalg.small import matvec
from pci_jax.posterior.operator import SignalOperator, without_terms
from pci_jax.posterior.probing import fixed_operator
from pci_jax.posterior.residual import ResidualRows, SourceSignal
from pci_jax.projection.mixing import fit_lasers, null_basis
from pci_jax.projection.one_bin import orthonormal_streams
from pci_jax.streams.band import Band
from pci_jax.streams.linearised import Linearised
from pci_jax.streams.links import PlainLinks


class Tangent(NamedTuple):
    """The streams' derivatives in the delays and in a signal, at the reference delays.

    They change by a part in 1e9 for each metre, and cost far more than the streams if they are taken afresh.
    """

    slopes: Complex[Array, "delay_parameters bins 3"]
    operator: SignalOperator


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

    tangent: Tangent | None = None
    """For a band with polynomial edge terms."""

    exact = on_bins = True

    @property
    def subbands(self) -> Int[Array, " rows"]:
        return self.band.subbands

    @property
    def remainder(self) -> Complex[Array, "subbands 3 3"]:
        return jnp.zeros((len(self.band.counts), 3, 3), complex)

    def projection(self, delays: Float[Array, "orders 6"]) -> Callable[[Array], Array]:
        """The map from a signal's links to its rows."""
        return partial(narrow_signal, self.band, delays) if self.tangent is None else self.tangent.operator

    def __call__(self, delay_offsets: Float[Array, "orders 6"], offsets: Float[Array, " parameters"]) -> ResidualRows:
        require_float64(**{"the exact likelihood's data": self.band.links.direct, "its position": delay_offsets})
        delays = self.delays + delay_offsets
        if self.tangent is None:
            rows = self.band.streams(delays)
        else:
            held = jax.lax.stop_gradient(delay_offsets)
            rows = _plain_streams(self.band, self.delays + held)
            rows += jnp.sum(self.tangent.slopes * (delay_offsets - held).reshape(-1, 1, 1), 0)
        if self.signal is None:
            return ResidualRows(rows)
        return self.signal.rows(self.projection(delays), offsets, self.amplitudes).taken_from(rows, self.amplitudes)


def exact_residual(
    point: Linearised, signal: SourceSignal | None = None, amplitudes: Array | None = None
) -> ExactResidual:
    """The residual around a band's best delays."""
    band, tangent = point.band, None
    if isinstance(band.links, PlainLinks):
        operator = replace(fixed_operator(point), nuisance=band.nuisance)
        tangent = Tangent(_slopes(band, point.delays, operator), operator)
    return ExactResidual(band, jax.device_put(point.delays), signal, amplitudes, tangent)


def _plain_streams(band: Band, delays: Array) -> Array:
    """`Band.streams`, by the tuned kernel's loop if the basis is the usual one."""
    if band.basis is not null_basis:
        return band.streams(delays)
    assert band.edges is not None
    delays = band.light_times(delays)
    frequencies = band.links.frequencies
    links = [
        direct + cis_pi(-2 * frequencies * delay) * delayed
        for direct, delayed, delay in zip(
            columns(band.links.direct), columns(band.links.delayed), delays[0], strict=True
        )
    ]
    streams = matvec(band.whiteners, stored(orthonormal_streams(list(delays[0]), band.links.frequencies, links)))
    return without_terms(band.edges.remove(streams), band.nuisance, band.subbands)


@setup_jit
def _slopes(band: Band, delays: Array, operator: SignalOperator) -> Array:
    """Since V†M = 0 for all delays, a longer delay acts like one of its beam less the emitter's laser."""
    delays, frequencies = band.light_times(delays), band.links.frequencies
    phasors = delay_phasors(frequencies, delays[0])
    lasers = fit_lasers(phasors.T, band.links.data(delays).T, 0 * frequencies)
    beams = (
        -2j
        * jnp.pi
        * frequencies[:, None]
        * phasors
        * (band.links.delayed - jnp.stack([lasers[k] for k in EMITTER], 1))
    )
    return jax.vmap(lambda link: operator(beams * link[None]))(jnp.eye(6))


def narrow_signal(band: Band, delays: Array, links: Complex[Array, "links_bins 6"]) -> Complex[Array, "rows 3"]:
    """What the narrow band holds of a signal. Linear terms carry a little of that into all other bins."""
    streams = replace(band, nuisance=None).signal_streams(delays, links)[: band.narrow]
    return without_terms(streams, band.nuisance, band.subbands)
