"""A posterior in the form in which a sweep costs least.

NUTS takes many steps at one state, so whatever depends on the state alone is computed before it starts.
"""

from dataclasses import replace
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from pci_jax.linalg.pytree import pytree
from pci_jax.linalg.small import inverse3, matmul
from pci_jax.noise.model import State
from pci_jax.noise.subbands import SubbandCovariance, hermitian_to_real, real_to_hermitian
from pci_jax.posterior.compressed import CompressedResidual
from pci_jax.posterior.posterior import Posterior
from pci_jax.streams.layout import MOST_SUBBANDS


class Conditional(Protocol):
    """A pytree: the posterior of the position at one state."""

    def log_density(self, position: Float[Array, " dimensions"]) -> Float[Array, ""]: ...


class Target(Protocol):
    """A pytree with what a sweep needs of a `Posterior`."""

    def initial_state(self) -> State: ...
    def log_prior(self, position: Float[Array, " dimensions"]) -> Float[Array, ""]: ...
    def advanced(self, key: Array, position: Float[Array, " dimensions"], state: State) -> tuple[State, Conditional]:
        """The state after a Gibbs step, and the position's density there."""


def target_of(posterior: Posterior) -> Target:
    """`DelayTarget` where that applies."""
    residual, noise = posterior.residual, posterior.noise
    if (
        _is_quadratic(posterior)
        and type(noise) is SubbandCovariance
        and not posterior.movers
        and posterior.taken is None
    ):
        return _delay_target(posterior, residual, noise)  # type: ignore[arg-type]
    return AnyTarget(posterior)


def _is_quadratic(posterior: Posterior) -> bool:
    return type(posterior.residual) is CompressedResidual and posterior.residual.signal is None


@pytree
class AnyTarget:
    """Any posterior."""

    posterior: Posterior

    def initial_state(self) -> State:
        return self.posterior.initial_state()

    def log_prior(self, position: Array) -> Array:
        return self.posterior.log_prior(position)

    def advanced(self, key: Array, position: Array, state: State) -> tuple[State, Conditional]:
        state, held = self.posterior.advanced(key, position, state)
        whiteners, shift = held.noise.whiten(state, held.residual.subbands)
        if not _is_quadratic(held):
            return state, _AtState(replace(held, noise=_KnownNoise(whiteners, shift)), state)  # type: ignore[arg-type]
        rows = held.rows_at(held.initial_position).rows + (0 if shift is None else shift)
        columns = matmul(whiteners, jnp.concatenate([rows[..., None], held.residual.slopes], -1))  # type: ignore[attr-defined]
        parts = jnp.concatenate([columns.real, columns.imag]).reshape(-1, columns.shape[-1])
        scale = jax.scipy.linalg.block_diag(jnp.ones((1, 1), parts.dtype), held.scale)
        moments = jnp.matmul(parts.T, parts, precision="highest")
        return state, _Quadratic(jnp.einsum("pi,pq,qj->ij", scale, moments, scale, precision="highest"), _prior(held))


@pytree
class _KnownNoise:
    """All that a density asks of a noise model."""

    whiteners: Array
    shift: Array | None

    def whiten(self, state: State, subbands: Array) -> tuple[Array, Array | None]:
        return self.whiteners, self.shift


@pytree
class _AtState:
    posterior: Posterior
    state: State

    def log_density(self, position: Array) -> Array:
        return self.posterior.log_density(position, self.state)


@pytree
class DelayTarget:
    """Delays and subbands of noise, with no source. Each subband's scatter is then a quadratic in the position.

    Empty subbands fill the number up to `MOST_SUBBANDS`, so that records of any length share one compiled sampler.
    """

    moments: Float[Array, "subbands 3 3 terms terms"]
    """Between (1, position) on both sides, these give the rows' scatter as `hermitian_to_real` packs it."""
    remainder: Complex[Array, "subbands 3 3"]
    noise: SubbandCovariance
    prior: Posterior
    """Without its data."""

    def initial_state(self) -> State:
        return self.noise.initial()

    def log_prior(self, position: Array) -> Array:
        return self.prior.log_prior(position)

    def advanced(self, key: Array, position: Array, state: State) -> tuple[State, Conditional]:
        terms = jnp.append(1, position)
        scatter = jnp.tensordot(self.moments, jnp.outer(terms, terms), precision="highest")
        state = self.noise.draw_given(key, self.remainder + real_to_hermitian(scatter))
        precisions = hermitian_to_real(inverse3(self.noise.covariances(state)))
        return state, _Quadratic(jnp.tensordot(precisions, self.moments, 3, precision="highest"), self.prior)


@pytree
class _Quadratic:
    misfit: Float[Array, "terms terms"]
    prior: Posterior

    def log_density(self, position: Array) -> Array:
        terms = jnp.append(1, position)
        total = self.prior.log_prior(position) - jnp.sum(terms[:, None] * self.misfit * terms[None])
        return jnp.where(jnp.isnan(total), -jnp.inf, total)


def _delay_target(posterior: Posterior, residual: CompressedResidual, noise: SubbandCovariance) -> DelayTarget:
    residual, noise, mode, scale = jax.device_get((residual, noise, posterior.mode, posterior.scale))
    count = len(noise.counts)
    size = count if count == 1 else max(count, MOST_SUBBANDS)
    columns = np.concatenate([(residual.rows + residual.slopes @ mode)[..., None], residual.slopes @ scale], -1)
    subbands = (columns[residual.subbands == subband] for subband in range(size))
    moments = np.stack([np.einsum("rsp,rtq->stpq", rows, rows.conj()) for rows in subbands])

    def filled(values: Array, filler: ArrayLike) -> Array:
        return jax.device_put(
            np.concatenate([values, np.full((size - count, *values.shape[1:]), filler, values.dtype)])
        )

    return DelayTarget(
        jax.device_put(moments.real + moments.imag),
        filled(residual.remainder, 0),
        replace(noise, scale=filled(noise.scale, np.eye(3)), counts=filled(noise.counts, noise.counts.max())),
        _prior(posterior),
    )


def _prior(posterior: Posterior) -> Posterior:
    return replace(posterior, residual=None, noise=None, taken=None)  # type: ignore[arg-type]
