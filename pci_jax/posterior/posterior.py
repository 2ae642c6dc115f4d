"""The posterior as pure functions of a whitened position and of the state that the Gibbs step draws."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from pci_jax.errors import InputError
from pci_jax.linalg.pytree import pytree, static
from pci_jax.linalg.small import matmul, matvec
from pci_jax.noise.blocks import BlockCovariance, State
from pci_jax.noise.regression import CovarianceRegression
from pci_jax.posterior.compressed import CompressedResidual
from pci_jax.posterior.exact import ExactResidual, Residual
from pci_jax.sources.amplitudes import (
    AmplitudeFit,
    draw_amplitudes,
    draw_log_variances,
    fit_amplitudes,
    log_evidence,
    typical_log_variances,
)
from pci_jax.sources.coordinates import BinaryCoordinates, Coordinates
from pci_jax.streams.linearised import DelayFactor


@pytree
class Posterior:
    """The posterior of the delays, a source and the noise. A pytree, whose methods work under jit, grad and vmap.

    A *position* is a real vector, 0 at the mode and whitened by the Fisher matrix. A *state* is a dictionary of the
    real arrays that `gibbs_step` draws: Ψ, and the latent variances of a binary's amplitude prior.
    """

    residual: ExactResidual | CompressedResidual
    noise: BlockCovariance | CovarianceRegression
    delays: Float[Array, "orders 6"]
    """The delays from which the residual's offsets count."""
    coordinates: Coordinates | None
    mode: Float[Array, " dimensions"]
    """Offsets at the mode: the flattened delays', then the coordinates'."""
    scale: Float[Array, "dimensions dimensions"]
    priors: dict[str, Any]
    isotropic: bool = static(default=True)
    elsewhere: DelayFactor | None = None
    """What the other pieces of a long record say of the delays."""

    @property
    def initial_position(self) -> Float[Array, " dimensions"]:
        """The mode."""
        return jnp.zeros_like(self.mode)

    def initial_state(self) -> State:
        """A state typical of the posterior."""
        state = self.noise.initial()
        if self.isotropic and isinstance(self.coordinates, BinaryCoordinates):
            fit = self.whitened(self.residual(*self.offsets(self.initial_position)), state)[1]
            assert fit is not None
            state["log_variances"] = typical_log_variances(fit)
        return state

    def log_density(self, position: Float[Array, " dimensions"], state: State) -> Float[Array, ""]:
        """Log-density of the position given the state, up to a constant. A binary's amplitudes are marginalised."""
        total = self.log_likelihood(position, state) + self.log_prior(position)
        return jnp.where(jnp.isnan(total), -jnp.inf, total)

    def log_likelihood(self, position: Float[Array, " dimensions"], state: State) -> Float[Array, ""]:
        """The likelihood's part of `log_density`."""
        rows, fit = self.whitened(self.residual(*self.offsets(position)), state)
        misfit = jnp.sum(rows.real**2 + rows.imag**2)
        return -misfit if fit is None else log_evidence(fit, state.get("log_variances")) - misfit

    def log_prior(self, position: Float[Array, " dimensions"]) -> Float[Array, ""]:
        """The prior's part of `log_density`. Parameters without a prior are flat, and the sky is isotropic."""
        values = self.parameters(position)
        total = (
            jnp.zeros((), position.dtype)
            if self.coordinates is None
            else self.coordinates.log_jacobian(self.offsets(position)[1])
        )
        if self.elsewhere is not None:
            total -= jnp.sum((self.elsewhere.root @ (self.offsets(position)[0].ravel() - self.elsewhere.mean)) ** 2) / 2
        for name, prior in self.priors.items():
            total += jnp.sum(jnp.where(prior.support(values[name]), prior.log_prob(values[name]), -jnp.inf))
        if isinstance(self.coordinates, BinaryCoordinates) and "ecliptic_latitude" in self.priors:
            total -= jnp.log(jnp.cos(values["ecliptic_latitude"]))
        return total

    def gibbs_step(self, key: Array, position: Float[Array, " dimensions"], state: State) -> State:
        """Draw the state given the position: the amplitudes' variances, the amplitudes, then the noise model."""
        variance_key, amplitude_key, noise_key = jax.random.split(key, 3)
        residual = self.residual(*self.offsets(position))
        fit = self.whitened(residual, state)[1]
        latent, amplitudes = {}, None
        if fit is not None:
            if self.isotropic:
                latent["log_variances"] = draw_log_variances(variance_key, fit, state["log_variances"])
            amplitudes = draw_amplitudes(amplitude_key, fit, latent.get("log_variances"))
        data = residual.at(amplitudes).rows, self.residual.blocks, self.residual.remainder
        if self.noise.repeats == 1:
            return latent | self.noise.draw(noise_key, state, *data)
        noise = {name: value for name, value in state.items() if name not in latent}
        keys = jax.random.split(noise_key, self.noise.repeats)
        return latent | jax.lax.scan(lambda last, key: (self.noise.draw(key, last, *data), None), noise, keys)[0]

    def parameters(self, position: Float[Array, " dimensions"]) -> dict[str, Array]:
        """The physical parameters at a position: `delays` in seconds, any `delay_corrections`, and the source's."""
        delay_offsets, offsets = self.offsets(position)
        delays = self.delays + delay_offsets
        values = {"delays": delays[0]} | ({"delay_corrections": delays[1:]} if len(delays) > 1 else {})
        return values if self.coordinates is None else values | self.coordinates.parameters(offsets)

    def amplitudes(self, key: Array, position: Float[Array, " dimensions"], state: State) -> dict[str, Array]:
        """Draw a binary's amplitude, inclination, polarisation and phase. Empty for other posteriors."""
        if not isinstance(self.coordinates, BinaryCoordinates):
            return {}
        delay_offsets, offsets = self.offsets(position)
        fit = self.whitened(self.residual(delay_offsets, offsets), state)[1]
        assert fit is not None
        return self.coordinates.amplitude_parameters(offsets, draw_amplitudes(key, fit, state.get("log_variances")))

    def single_precision(self) -> "Posterior":
        """This posterior in float32. Use the original's `parameters`, since float32 rounds a delay to 300 m."""
        if not isinstance(self.residual, CompressedResidual):
            raise InputError(
                "the exact likelihood needs float64: it subtracts laser noise 1e8 times louder than the signal, and "
                "float32 keeps only 7 digits; use the compressed likelihood for single precision"
            )
        if any(name.startswith("delay") for name in self.priors):
            raise InputError("a prior on the delays needs float64, since float32 rounds a delay to 300 m")
        if "f0" in self.priors:
            draws = self.priors["f0"].sample(jax.random.key(0), (256,))
            if draws.std() < 1e-5 * draws.mean():
                raise InputError(
                    "a prior on f0 narrower than 1e-5 of it needs float64, since float32 rounds f0 to 1e-7"
                )
        lower = {"f": jnp.float32, "c": jnp.complex64, "i": jnp.int32}
        return jax.tree.map(lambda leaf: (x := jnp.asarray(leaf)).astype(lower.get(x.dtype.kind, x.dtype)), self)

    def offsets(self, position: Float[Array, " dimensions"]) -> tuple[Float[Array, "orders 6"], Float[Array, " rest"]]:
        """The arguments of `residual` at a position."""
        flat = self.mode + jnp.matmul(self.scale, position, precision="highest")
        split = math.prod(self.delays.shape)
        return flat[:split].reshape(self.delays.shape), flat[split:]

    def whitened(self, residual: Residual, state: State) -> tuple[Complex[Array, "rows 3"], AmplitudeFit | None]:
        """The rows whitened by the state's noise, and the fit of a binary's amplitudes to them."""
        whiteners, shift = self.noise.whiten(state, self.residual.blocks)
        rows = matvec(whiteners, residual.rows if shift is None else residual.rows + shift)
        if residual.templates is None:
            return rows, None
        count = len(residual.templates)
        return rows, fit_amplitudes(rows[:count], matmul(whiteners[:count], residual.templates), residual.amplitudes)
