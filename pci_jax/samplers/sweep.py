"""One chain's sweep, as pure functions: the Gibbs step, then NumPyro's NUTS on the position.

This is `pci_kernel` without NumPyro's model, whose tracing would take longer than a short fit's sampling.
"""

from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, UInt32
from numpyro.infer import NUTS
from numpyro.infer.hmc import HMCState

from pci_jax.noise.model import State
from pci_jax.samplers.numpyro_kernel import NUTS_OPTIONS
from pci_jax.samplers.targets import Conditional, Target

STATISTICS = {
    "diverging": "diverging",
    "n_steps": "num_steps",
    "acceptance_rate": "accept_prob",
    "energy": "energy",
    "step_size": "adapt_state.step_size",
}
"""ArviZ's names for the sampler's statistics, and NumPyro's."""


class Chain(NamedTuple):
    """What one sweep hands to the next. Its random keys are plain integers, which a checkpoint can hold."""

    latent: State
    nuts: HMCState


def start(target: Target, position: Array, key: UInt32[Array, " 2"], state: State, warmup: int) -> Chain:
    """A chain at `position`, or at the mode if the prior excludes that. `state` replaces a part of the initial one."""
    position = jnp.where(jnp.isfinite(target.log_prior(position)), position, 0)
    # Each sweep renews the potential and its gradient, so any will do here.
    nuts = _nuts(lambda sites: sites["position"].sum(), jax.random.key(0), position, warmup)[1]
    # The adaptation needs its key only to search for a step size, which it is not asked to do.
    nuts = nuts._replace(rng_key=key, adapt_state=nuts.adapt_state._replace(rng_key=None))
    # Weak types would compile the sweep twice.
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), Chain(target.initial_state() | state, nuts))


def sweep(target: Target, chain: Chain, warmup: int) -> tuple[Chain, dict[str, Array]]:
    """The next state, and its sites and statistics. The step size and the masses adapt in the first `warmup` sweeps."""
    position = chain.nuts.z["position"]
    gibbs_key, nuts_key = jax.random.split(jax.random.wrap_key_data(chain.nuts.rng_key, impl="threefry2x32"))
    latent, conditional = target.advanced(gibbs_key, position, chain.latent)
    kernel, fresh = _nuts(partial(_potential, conditional), nuts_key, position, warmup)
    nuts = chain.nuts._replace(rng_key=nuts_key, potential_energy=fresh.potential_energy, z_grad=fresh.z_grad)
    nuts = kernel.sample(nuts, (), {})
    statistics = {name: attrgetter(field)(nuts) for name, field in STATISTICS.items()}
    return Chain(latent, nuts._replace(rng_key=jax.random.key_data(nuts.rng_key))), nuts.z | latent | statistics


@jax.jit
def _potential(conditional: Conditional, sites: dict[str, Array]) -> Array:
    """Under `jit`, so that it is traced and differentiated once."""
    return -conditional.log_density(sites["position"])


def _nuts(potential: Callable[..., Array], key: Array, position: Array, warmup: int) -> tuple[NUTS, HMCState]:
    kernel = NUTS(potential_fn=potential, dense_mass=[], **NUTS_OPTIONS)
    return kernel, kernel.init(key, warmup, {"position": position})
