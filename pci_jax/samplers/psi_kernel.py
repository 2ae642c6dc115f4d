"""The Gibbs step for the noise covariance Ψ, as a kernel in BlackJAX's style."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Array, Complex, Float

from pci_jax.noise.model import State
from pci_jax.posterior.posterior import Posterior


class GibbsState(NamedTuple):
    """The two arguments of `Posterior.log_density`."""

    position: Float[Array, " dimensions"]
    """0 at the mode, and whitened by the Fisher matrix."""
    latent: State
    """What the Gibbs step draws, as from `Posterior.initial_state`."""


class PsiInfo(NamedTuple):
    """What a Ψ step drew."""

    psi: Complex[Array, "subbands 3 3"]
    """Relative to the nominal noise."""


class Kernel(NamedTuple):
    """`init(position) -> state` and `step(key, state) -> (state, info)`, like BlackJAX's `SamplingAlgorithm`."""

    init: Callable[..., GibbsState]
    step: Callable[[Array, GibbsState], tuple[GibbsState, Any]]


def psi_kernel(posterior: Posterior) -> Kernel:
    """A pure kernel that draws Ψ from its conditional and leaves the position alone.

    Alternate it with any kernel that moves the position under `posterior.log_density(position, state.latent)`.

    Args:
        posterior: The `posterior` of a `Problem`.
    """

    def init(position: Float[Array, " dimensions"], rng_key: Array | None = None) -> GibbsState:
        return GibbsState(position, posterior.initial_state())

    def step(key: Array, state: GibbsState) -> tuple[GibbsState, PsiInfo]:
        latent = posterior.gibbs_step(key, state.position, state.latent)
        return state._replace(latent=latent), PsiInfo(posterior.noise.stored(latent, posterior.residual.subbands))

    return Kernel(init, step)
