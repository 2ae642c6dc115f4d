"""Gamma variates for a whole array at once. On a CPU, `jax.random.gamma` loops over its elements."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def draw_gamma(key: Array, shapes: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """Marsaglia and Tsang's rejection method. It accepts over 95% of its tries."""
    # Below 1, a variate of the next higher shape is scaled down.
    centre = jnp.where(shapes < 1, shapes + 1, shapes) - 1 / 3

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        tries, draws = carry
        uniform = jax.random.uniform(jax.random.fold_in(key, tries), (3, *shapes.shape), shapes.dtype)
        normal = 2**0.5 * jax.lax.erf_inv(2 * uniform[0] - 1)
        step = normal / jnp.sqrt(9 * centre)
        # In this form the bound keeps its digits for large shapes, in single precision too.
        bound = normal**2 / 2 + centre * (3 * (jnp.log1p(step) - step) - step**2 * (3 + step))
        accepted = jnp.log(uniform[1]) < bound
        value = centre * (1 + step) ** 3 * jnp.where(shapes < 1, uniform[2] ** (1 / shapes), 1)
        return tries + 1, jnp.where((draws < 0) & accepted, value, draws)

    pending = jnp.where(jnp.isfinite(shapes) & (shapes > 0), -jnp.ones_like(shapes), jnp.nan)
    return jax.lax.while_loop(lambda carry: jnp.any(carry[1] < 0), attempt, (jnp.uint32(0), pending))[1]
