"""The posterior with Ψ integrated out: one log-density of one real vector, for any sampler or optimiser.

Ψ and a source's linear amplitudes cannot both be integrated in closed form, so the amplitudes join the position. They
count from their best values at the other parameters, in units of their errors there. That map is exact, and unlike one
linear whitening it follows the turn of their phase with the other parameters.
"""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from pci_jax.errors import InputError
from pci_jax.linalg.pytree import pytree
from pci_jax.posterior.posterior import Posterior
from pci_jax.posterior.residual import ResidualRows
from pci_jax.sources.amplitudes import AmplitudeFit, displaced, displacement, log_volume


@pytree
class MarginalPosterior:
    """What `marginalise` returns. A pytree, whose methods work under jit, grad and vmap.

    A position is that of the `Posterior`, and then two more numbers for each complex amplitude, so four for a binary.
    Each is about N(0, 1).
    """

    _posterior: Posterior

    @property
    def initial_position(self) -> Float[Array, " dimensions"]:
        """The Gauss–Newton point."""
        return jnp.pad(self._posterior.initial_position, (0, 2 * len(self._posterior.amplitude_priors)))

    def log_density(self, position: Float[Array, " dimensions"]) -> Float[Array, ""]:
        """Log-density of the position, up to a constant. −∞ outside the priors."""
        residual, fit = self._residual(position)
        total = self._log_joint(self._shared(position), residual) + (0 if fit is None else log_volume(fit))
        return jnp.where(jnp.isnan(total), -jnp.inf, total)

    def parameters(self, position: Float[Array, " dimensions"]) -> dict[str, Array]:
        """The physical parameters at a position, with the amplitudes: all eight fields of a `Binary`."""
        posterior, shared = self._posterior, self._shared(position)
        if not posterior.amplitude_priors:
            return posterior.parameters(shared)
        amplitudes = jnp.asarray(self._residual(position)[0].amplitudes)
        return posterior.parameters(shared) | posterior.amplitude_parameters(shared, amplitudes)

    def position(self, parameters: Mapping[str, ArrayLike]) -> Float[Array, " dimensions"]:
        """The inverse of `parameters`. Delays that are left out stay at the mode's."""
        shared = self._posterior.position(parameters)
        if not self._posterior.amplitude_priors:
            return shared
        fit = self._fit(shared)[1]
        assert fit is not None
        steps = 2**0.5 * displacement(fit, self._located(shared, parameters)[0])
        return jnp.concatenate([shared, steps.real, steps.imag])

    def physical_log_density(self, parameters: Mapping[str, ArrayLike]) -> Float[Array, ""]:
        """`log_density` as a density in the physical parameters, which are given as for `position`."""
        posterior = self._posterior
        shared = posterior.position(parameters)
        amplitudes, log_jacobian = self._located(shared, parameters) if posterior.amplitude_priors else (None, 0)
        residual = posterior.rows_at(shared).at(amplitudes)
        return posterior.physical(self._log_joint(shared, residual) + log_jacobian, shared)

    def _log_joint(self, shared: Array, residual: ResidualRows) -> Array:
        """A density in the posterior's position and the residual's amplitudes."""
        posterior = self._posterior
        total = posterior.noise.log_marginal(residual.rows, posterior.residual.subbands, posterior.residual.remainder)
        if (log_variances := posterior.log_variances({})) is not None:
            total -= jnp.sum((residual.amplitudes * jnp.conj(residual.amplitudes)).real * jnp.exp(-log_variances))
        return total + posterior.log_prior(shared)

    def _located(self, shared: Array, parameters: Mapping[str, ArrayLike]) -> tuple[Array, Array]:
        coordinates = self._posterior.coordinates
        assert coordinates is not None
        try:
            amplitudes, log_jacobian = coordinates.locate_amplitudes(parameters)
        except KeyError as error:
            raise InputError(f"the parameters lack {error}; a marginal posterior needs the amplitudes too") from None
        return amplitudes / coordinates.amplitude_units(self._posterior.offsets(shared)[1]), log_jacobian

    def _shared(self, position: Array) -> Array:
        if position.shape != self.initial_position.shape:
            raise InputError(
                f"the position has shape {position.shape}, but {self.initial_position.shape} is needed; start from "
                "this object's initial_position, and use jax.vmap for many"
            )
        return position[: len(self._posterior.mode)]

    def _fit(self, shared: Array) -> tuple[ResidualRows, AmplitudeFit | None]:
        posterior = self._posterior
        residual = posterior.rows_at(shared)
        return residual, posterior.whitened(residual, posterior.noise.initial())[1]

    def _residual(self, position: Array) -> tuple[ResidualRows, AmplitudeFit | None]:
        """The residual at the position's amplitudes, and their fit."""
        residual, fit = self._fit(self._shared(position))
        if fit is None:
            return residual, None
        steps = jax.lax.complex(*jnp.split(position[len(self._posterior.mode) :], 2)) / 2**0.5
        return residual.at(displaced(fit, steps)), fit


def marginalise(posterior: Posterior) -> MarginalPosterior:
    """The posterior with every subband's Ψ integrated out under its inverse-Wishart prior, so with no Gibbs step.

    Blocks that only that step moves, such as a catalogue's binaries, are held at their best fits.

    Args:
        posterior: The `posterior` of a `Problem`.
    """
    subbands, remainder = posterior.residual.subbands, posterior.residual.remainder
    # A noise model without a closed form refuses here, not at the first call.
    jax.eval_shape(
        lambda: posterior.noise.log_marginal(jnp.zeros((len(subbands), 3), remainder.dtype), subbands, remainder)
    )
    if "isotropic" in posterior.amplitude_priors:
        raise InputError(
            "this binary has the isotropic amplitude prior, which needs the Gibbs step; prepare it with "
            'Model(amplitude_prior="flat"), or sample with nuts_within_gibbs'
        )
    return MarginalPosterior(posterior.at_state())
