"""Adaptive tempered sequential Monte Carlo under BlackJAX, with moves that need no tuning and no gradient."""

import math
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_TARGET_ESS = 0.8
_MOVES = 12
"""Metropolis steps of each particle at each temperature."""
_SHORTEST_MOVE = 0.05
_MOST_TEMPERATURES = 500
BATCH = 125
"""Particles that are evaluated together, which bounds the memory."""


class Target(Protocol):
    """A pytree with a prior and a likelihood."""

    def log_prior(self, position: Array) -> Array: ...
    def log_likelihood(self, position: Array) -> Array: ...


class Population(NamedTuple):
    """Weighted draws from the posterior."""

    particles: Float[Array, "particles dimensions"]
    weights: Float[Array, " particles"]
    log_evidence: float
    """Log of the likelihood's mean over the prior. NaN if the tempering stalled."""


def tempered_smc(key: Array, target: Target, particles: Float[Array, "particles dimensions"]) -> Population:
    """Temper `particles`, which are drawn from the prior, to the posterior."""
    from blackjax.smc.tempered import TemperedSMCState

    state = TemperedSMCState(particles, jnp.ones(len(particles)) / len(particles), jnp.zeros(()))
    log_evidence = 0.0
    for stage in range(_MOST_TEMPERATURES):
        state, increment = _temper(jax.random.fold_in(key, stage), target, state)
        log_evidence += float(increment)
        if state.tempering_param > 1 - 1e-12:
            return Population(state.particles, state.weights, log_evidence)
    return Population(state.particles, state.weights, math.nan)


@jax.jit
def _temper(key: Array, target: Target, state: Any) -> tuple[Any, Array]:
    import blackjax
    from blackjax.mcmc import random_walk

    cloud_key, step_key = jax.random.split(key)
    cloud = state.particles[blackjax.smc.resampling.systematic(cloud_key, state.weights, len(state.weights))]

    def difference(key: Array, position: Array) -> Array:
        """Differences of particles have the shape of each mode, and at full length they lead from one to another."""
        first, second, length = jax.random.uniform(key, (3,))
        pair = cloud[(jnp.stack([first, second]) * len(cloud)).astype(int)]
        return jnp.minimum(_SHORTEST_MOVE ** (1.2 * length - 0.2), 1) * (pair[0] - pair[1])

    def move(key: Array, walker: Any, log_density: Any) -> tuple[Any, Any]:
        return random_walk.build_additive_step()(key, walker, log_density, difference)

    smc = blackjax.adaptive_tempered_smc(
        target.log_prior,
        target.log_likelihood,
        move,
        random_walk.init,
        {},
        blackjax.smc.resampling.systematic,
        _TARGET_ESS,
        num_mcmc_steps=_MOVES,
        batch_size=BATCH,
    )
    state, info = smc.step(step_key, state)
    return state, info.log_likelihood_increment
