"""One chain's sweep, as pure functions: the Gibbs step, then NumPyro's NUTS on the position.

This is `pci_kernel` without NumPyro's model, whose tracing would take longer than a short fit's sampling.
"""

from collections.abc import Callable
from operator import attrgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, UInt32
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import ParamInfo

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


def start(target: Target, position: Float[Array, " dimensions"], key: UInt32[Array, " 2"], warmup: int) -> Chain:
    """A chain at `position`, or at the mode if the prior excludes that."""
    position = jnp.where(jnp.isfinite(target.log_prior(position)), position, 0)
    nuts = _nuts(position, warmup)[0]._replace(rng_key=key, energy=jnp.zeros((), position.dtype))
    # Weak types would compile the sweep twice.
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), Chain(target.initial_state(), nuts))


def sweep(target: Target, chain: Chain, warmup: int) -> tuple[Chain, dict[str, Array]]:
    """The next state, and its sites and statistics. The step size and the masses adapt in the first `warmup` sweeps."""
    sites = chain.nuts.z
    gibbs_key, nuts_key = jax.random.split(jax.random.wrap_key_data(chain.nuts.rng_key, impl="threefry2x32"))
    latent = target.gibbs_step(gibbs_key, sites["position"], chain.latent)
    conditional = target.given(latent)
    energy, gradient = jax.value_and_grad(_potential, 1)(conditional, sites)
    nuts = chain.nuts._replace(rng_key=nuts_key, potential_energy=energy, z_grad=gradient)
    nuts = _nuts(sites["position"], warmup)[1](nuts, (conditional,))
    statistics = {name: attrgetter(field)(nuts) for name, field in STATISTICS.items()}
    return Chain(latent, nuts._replace(rng_key=jax.random.key_data(nuts.rng_key))), nuts.z | latent | statistics


@jax.jit
def _potential(conditional: Conditional, sites: dict[str, Array]) -> Array:
    """Under `jit`, so that it is traced and differentiated once."""
    return -conditional.log_density(sites["position"])


def _nuts(position: Array, warmup: int) -> tuple[HMCState, Callable[..., HMCState]]:
    """NumPyro's first state and its transition, which it builds only along with that state."""
    initial, transition = hmc(potential_fn_gen=lambda given: lambda sites: _potential(given, sites))
    # Each sweep renews the potential and its gradient, so zeros will do.
    sites: Any = ParamInfo(
        {"position": position}, jnp.zeros((), position.dtype), {"position": jnp.zeros_like(position)}
    )
    state = initial(sites, warmup, trajectory_length=None, dense_mass=[], model_args=(None,), **NUTS_OPTIONS)
    # The adaptation needs its key only to search for a step size, which it is not asked to do.
    return state._replace(adapt_state=state.adapt_state._replace(rng_key=None)), transition
