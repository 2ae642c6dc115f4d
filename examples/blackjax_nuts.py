"""BlackJAX's NUTS, with the Fisher matrix from `inner` as its mass matrix."""

import blackjax
import jax
import jax.numpy as jnp

from examples.case import START, likelihood, signal


def log_density(x: jax.Array) -> jax.Array:
    return likelihood.log_prob(signal(x))


slopes = jnp.moveaxis(jax.jit(jax.jacfwd(signal))(START), -1, 0)
fisher = jax.jit(jax.vmap(jax.vmap(likelihood.inner, (0, None)), (None, 0)))(slopes, slopes)
nuts = blackjax.nuts(log_density, step_size=0.5, inverse_mass_matrix=jnp.linalg.inv(fisher))


def step(state: blackjax.mcmc.hmc.HMCState, key: jax.Array) -> tuple:
    state, _ = nuts.step(key, state)
    return state, state.position


keys = jax.random.split(jax.random.key(0), 1100)
draws = jax.jit(lambda x: jax.lax.scan(step, nuts.init(x), keys)[1])(START)[100:]
print(draws.mean(0), draws.std(0))
