"""The NumPyro model, and its NUTS-within-Gibbs kernel."""

from collections.abc import Callable
from typing import Any

import jax
import numpyro
from jaxtyping import Array
from numpyro.distributions import Delta, Normal
from numpyro.infer import NUTS, HMCGibbs, init_to_value

from pci_jax.posterior.names import apart, distinct_names
from pci_jax.posterior.posterior import Posterior

NUTS_OPTIONS: dict[str, Any] = {"target_accept_prob": 0.9, "step_size": 0.5}
# NumPyro traces a model a dozen times, and jit keeps the first trace.
_initial_state = jax.jit(Posterior.initial_state)
_log_density = jax.jit(Posterior.log_density)
_parameters = jax.jit(Posterior.parameters)
_block_parameters = jax.jit(Posterior.block_parameters)


def pci_model(posterior: Posterior) -> dict[str, Array]:
    """The NumPyro model. It returns the physical parameters, so a larger model can call it and add sites and factors.

    The site `position` is for NUTS. The others are the state of `Posterior.gibbs_step`, whose priors live in that
    step, so sample this model with `pci_kernel`. Each parameter is recorded too, with the prefix source_ if a site has
    its name. Those of a block that takes its own steps are recorded as BLOCK_PARAMETER, such as `binaries_f0`.

    Args:
        posterior: The `posterior` of a `Problem`.
    """
    # Masked, so these distributions only give each site its shape and its first value.
    position = numpyro.sample("position", Normal(posterior.initial_position, 1).to_event(1).mask(False))
    state = {
        name: numpyro.sample(name, Delta(value, event_dim=value.ndim).mask(False))
        for name, value in _initial_state(posterior).items()
    }
    numpyro.factor("log_density", _log_density(posterior, position, state))
    parameters = _parameters(posterior, position)
    parameters |= apart(_block_parameters(posterior, state), parameters)
    sites = distinct_names(parameters, {"position", "log_density", *state})
    return {name: numpyro.deterministic(sites[name], value) for name, value in parameters.items()}


def pci_kernel(posterior: Posterior, model: Callable[..., Any] = pci_model, **nuts_options: Any) -> HMCGibbs:
    """NUTS on the position and on any further sites of `model`, and the Gibbs step for the blocks and the noise.

    Run it with `numpyro.infer.MCMC(kernel, ...).run(key, posterior)`.

    Args:
        posterior: The `posterior` of a `Problem`.
        model: A NumPyro model of the posterior that calls `pci_model`.
        **nuts_options: Passed to `numpyro.infer.NUTS`.
    """

    def gibbs_step(rng_key: Array, gibbs_sites: dict[str, Array], hmc_sites: dict[str, Array]) -> dict[str, Array]:
        return posterior.gibbs_step(rng_key, hmc_sites["position"], gibbs_sites)

    start = init_to_value(values={"position": posterior.initial_position})
    options = {"init_strategy": start} | NUTS_OPTIONS | nuts_options
    return HMCGibbs(NUTS(model, **options), gibbs_step, list(_initial_state(posterior)))
