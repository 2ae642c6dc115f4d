"""The posterior with Ψ integrated out: one log-density of one real vector, for any sampler or optimiser.

Ψ and a binary's amplitudes cannot both be integrated in closed form, so the amplitudes join the position. They count
from their best values at the other parameters, in units of their errors there. That map is exact, and unlike one
linear whitening it follows the turn of their phase with the frequency and the sky position.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from pci_jax.errors import InputError
from pci_jax.linalg.pytree import pytree
from pci_jax.noise.blocks import BlockCovariance
from pci_jax.posterior.exact import Residual
from pci_jax.posterior.posterior import Posterior
from pci_jax.sources.amplitudes import displaced, log_volume
from pci_jax.sources.coordinates import BinaryCoordinates


@pytree
class MarginalPosterior:
    """What `marginalise` returns. A pytree, whose methods work under jit, grad and vmap.

    A position is that of the `Posterior`, and then four more numbers if there is a binary. Each is about N(0, 1).
    """

    _posterior: Posterior

    @property
    def initial_position(self) -> Float[Array, " dimensions"]:
        """The Gauss–Newton point."""
        return jnp.pad(
            self._posterior.initial_position, (0, 4 * isinstance(self._posterior.coordinates, BinaryCoordinates))
        )

    def log_density(self, position: Float[Array, " dimensions"]) -> Float[Array, ""]:
        """Log-density of the position, up to a constant. −∞ outside the priors."""
        posterior = self._posterior
        assert isinstance(posterior.noise, BlockCovariance)
        residual, log_jacobian = self._residual(position)
        total = posterior.noise.log_marginal(residual.rows, posterior.residual.blocks, posterior.residual.remainder)
        total += log_jacobian + posterior.log_prior(self._shared(position))
        return jnp.where(jnp.isnan(total), -jnp.inf, total)

    def parameters(self, position: Float[Array, " dimensions"]) -> dict[str, Array]:
        """The physical parameters at a position, with a binary's amplitude, inclination, polarisation and phase."""
        posterior, shared = self._posterior, self._shared(position)
        values = posterior.parameters(shared)
        if not isinstance(posterior.coordinates, BinaryCoordinates):
            return values
        amplitudes = jnp.asarray(self._residual(position)[0].amplitudes)
        return values | posterior.coordinates.amplitude_parameters(posterior.offsets(shared)[1], amplitudes)

    def _shared(self, position: Array) -> Array:
        if position.shape != self.initial_position.shape:
            raise InputError(
                f"the position has shape {position.shape}, but {self.initial_position.shape} is needed; start from "
                "this object's initial_position, and use jax.vmap for many"
            )
        return position[: len(self._posterior.mode)]

    def _residual(self, position: Array) -> tuple[Residual, Array | float]:
        """The residual at the position's amplitudes, and the log of their volume per unit of the position."""
        posterior = self._posterior
        residual = posterior.residual(*posterior.offsets(self._shared(position)))
        fit = posterior.whitened(residual, posterior.noise.initial())[1]
        if fit is None:
            return residual, 0.0
        steps = jax.lax.complex(position[-4:-2], position[-2:]) / 2**0.5
        return residual.at(displaced(fit, steps)), log_volume(fit)


def marginalise(posterior: Posterior) -> MarginalPosterior:
    """The posterior with every block's Ψ integrated out under its inverse-Wishart prior, so with no Gibbs step."""
    if not isinstance(posterior.noise, BlockCovariance):
        raise InputError(
            'the covariance regression has no closed-form integral; use Model(covariance="full") or "diagonal", or '
            "sample with nuts_within_gibbs"
        )
    if isinstance(posterior.coordinates, BinaryCoordinates) and posterior.isotropic:
        raise InputError(
            "this binary has the isotropic amplitude prior, which needs the Gibbs step; prepare it with "
            'Model(amplitude_prior="flat"), or sample with nuts_within_gibbs'
        )
    return MarginalPosterior(posterior)
