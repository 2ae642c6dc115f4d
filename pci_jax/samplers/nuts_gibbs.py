"""NUTS within Gibbs under BlackJAX."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from pci_jax.posterior.posterior import Posterior
from pci_jax.samplers.psi_kernel import GibbsState, Kernel, psi_kernel


def nuts_within_gibbs(
    posterior: Posterior, step_size: ArrayLike = 0.5, inverse_mass_matrix: Float[Array, "..."] | None = None
) -> Kernel:
    """A pure kernel whose step is `psi_kernel`'s, then BlackJAX's NUTS on the position. Its info is that of NUTS.

    Nothing adapts. The position is whitened, so the default unit mass matrix suits any nearly Gaussian posterior.

    Args:
        posterior: The `posterior` of a `Problem`.
        step_size: Of the leapfrog, in the position's units of one σ.
        inverse_mass_matrix: (dimensions,) or (dimensions, dimensions).
    """
    import blackjax

    psi = psi_kernel(posterior)
    metric = jnp.ones_like(posterior.mode) if inverse_mass_matrix is None else inverse_mass_matrix

    def step(key: Array, state: GibbsState) -> tuple[GibbsState, Any]:
        psi_key, nuts_key = jax.random.split(key)
        latent = psi.step(psi_key, state)[0].latent
        nuts = blackjax.nuts(lambda position: posterior.log_density(position, latent), step_size, metric)
        # The density has changed with Ψ, so the last step's value and gradient cannot be kept.
        moved, info = nuts.step(nuts_key, nuts.init(state.position))
        return GibbsState(moved.position, latent), info

    return Kernel(psi.init, step)
