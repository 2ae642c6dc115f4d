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
from pci_jax.linalg.small import inverse3
from pci_jax.noise.blocks import BlockCovariance, hermitian_to_real, real_to_hermitian
from pci_jax.noise.model import State
from pci_jax.posterior.compressed import CompressedResidual
from pci_jax.posterior.posterior import Posterior
from pci_jax.streams.layout import MOST_BLOCKS


class Conditional(Protocol):
    """A pytree: the posterior of the position at one state."""

    def log_density(self, position: Float[Array, " dimensions"]) -> Float[Array, ""]: ...


class Target(Protocol):
    """A pytree with the methods of `Posterior` that a sweep needs."""

    def initial_state(self) -> State: ...
    def log_prior(self, position: Float[Array, " dimensions"]) -> Float[Array, ""]: ...
    def gibbs_step(self, key: Array, position: Float[Array, " dimensions"], state: State) -> State: ...
    def given(self, state: State) -> Conditional: ...


def target_of(posterior: Posterior) -> Target:
    """`DelayTarget` where that applies."""
    residual, noise = posterior.residual, posterior.noise
    if type(residual) is CompressedResidual and residual.signal is None and type(noise) is BlockCovariance:
        return _delay_target(posterior, residual, noise)
    return AnyTarget(posterior)


@pytree
class AnyTarget:
    """Any posterior."""

    posterior: Posterior

    def initial_state(self) -> State:
        return self.posterior.initial_state()

    def log_prior(self, position: Array) -> Array:
        return self.posterior.log_prior(position)

    def gibbs_step(self, key: Array, position: Array, state: State) -> State:
        return self.posterior.gibbs_step(key, position, state)

    def given(self, state: State) -> Conditional:
        noise = _KnownNoise(*self.posterior.noise.whiten(state, self.posterior.residual.blocks))
        return _AtState(replace(self.posterior.at_state(state), noise=noise), state)  # type: ignore[arg-type]


@pytree
class _KnownNoise:
    """All that a density asks of a noise model."""

    whiteners: Array
    shift: Array | None

    def whiten(self, state: State, blocks: Array) -> tuple[Array, Array | None]:
        return self.whiteners, self.shift


@pytree
class _AtState:
    posterior: Posterior
    state: State

    def log_density(self, position: Array) -> Array:
        return self.posterior.log_density(position, self.state)


@pytree
class DelayTarget:
    """Delays and blocks of noise, with no source. Each block's scatter is then a quadratic in the position.

    Empty blocks fill the number up to `MOST_BLOCKS`, so that records of any length share one compiled sampler.
    """

    moments: Float[Array, "blocks 3 3 terms terms"]
    """Between (1, position) on both sides, these give the rows' scatter as `hermitian_to_real` packs it."""
    remainder: Complex[Array, "blocks 3 3"]
    noise: BlockCovariance
    prior: Posterior
    """Without its data."""

    def initial_state(self) -> State:
        return self.noise.initial()

    def log_prior(self, position: Array) -> Array:
        return self.prior.log_prior(position)

    def gibbs_step(self, key: Array, position: Array, state: State) -> State:
        terms = jnp.append(1, position)
        scatter = jnp.tensordot(self.moments, jnp.outer(terms, terms), precision="highest")
        return self.noise.draw_given(key, self.remainder + real_to_hermitian(scatter))

    def given(self, state: State) -> Conditional:
        precisions = hermitian_to_real(inverse3(self.noise.covariances(state)))
        return _Quadratic(jnp.tensordot(precisions, self.moments, 3, precision="highest"), self.prior)


@pytree
class _Quadratic:
    misfit: Float[Array, "terms terms"]
    prior: Posterior

    def log_density(self, position: Array) -> Array:
        terms = jnp.append(1, position)
        total = self.prior.log_prior(position) - jnp.sum(terms[:, None] * self.misfit * terms[None])
        return jnp.where(jnp.isnan(total), -jnp.inf, total)


def _delay_target(posterior: Posterior, residual: CompressedResidual, noise: BlockCovariance) -> DelayTarget:
    residual, noise, mode, scale = jax.device_get((residual, noise, posterior.mode, posterior.scale))
    count = len(noise.counts)
    size = count if count == 1 else max(count, MOST_BLOCKS)
    columns = np.concatenate([(residual.rows + residual.slopes @ mode)[..., None], residual.slopes @ scale], -1)
    blocks = (columns[residual.blocks == block] for block in range(size))
    moments = np.stack([np.einsum("rsp,rtq->stpq", rows, rows.conj()) for rows in blocks])

    def filled(values: Array, filler: ArrayLike) -> Array:
        return jax.device_put(
            np.concatenate([values, np.full((size - count, *values.shape[1:]), filler, values.dtype)])
        )

    return DelayTarget(
        jax.device_put(moments.real + moments.imag),
        filled(residual.remainder, 0),
        replace(noise, scale=filled(noise.scale, np.eye(3)), counts=filled(noise.counts, noise.counts.max())),
        replace(posterior, residual=None, noise=None),  # type: ignore[arg-type]
    )
