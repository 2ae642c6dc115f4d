"""The best fit by Optax, and its errors from the Hessian."""

import jax
import jax.numpy as jnp
import optax

from examples.case import START, likelihood, signal


def loss(x: jax.Array) -> jax.Array:
    return -likelihood.log_prob(signal(x))


optimiser = optax.adam(optax.cosine_decay_schedule(0.02, 500))


@jax.jit
def step(x: jax.Array, state: optax.OptState) -> tuple:
    change, state = optimiser.update(jax.grad(loss)(x), state)
    return x + change, state


best, state = jnp.array(START), optimiser.init(START)
for _ in range(500):
    best, state = step(best, state)
errors = jnp.sqrt(jnp.diag(jnp.linalg.inv(jax.jit(jax.hessian(loss))(best))))
print(best, errors, "off by at most", likelihood.check(signal(best)), "nat")
