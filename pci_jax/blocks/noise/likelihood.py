"""The likelihood of the noise's components, as pure functions whose cost does not grow with the record.

Hermitian 3×3 matrices are nine real planes on the first axis: the diagonal, then the real and the imaginary parts below it.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, pairwise

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from pci_jax.blocks.noise.component import Parameters
from pci_jax.linalg.pytree import pytree

_BELOW = (1, 2, 2), (0, 0, 1)


def planes(matrices: Complex[np.ndarray, "... times bins 3 3"]) -> Float[np.ndarray, "... 9 times bins"]:
    """From Hermitian matrices."""
    below = matrices[..., *_BELOW]
    return np.moveaxis(np.concatenate([np.einsum("...ss->...s", matrices).real, below.real, below.imag], -1), -1, -3)


def matrices_of(values: Float[np.ndarray, "... 9 times bins"]) -> Complex[np.ndarray, "... times bins 3 3"]:
    """The inverse of `planes`."""
    entries = np.moveaxis(values, -3, -1)
    lower = np.zeros((*entries.shape[:-1], 3, 3), complex)
    lower[..., *_BELOW] = entries[..., 3:6] + 1j * entries[..., 6:]
    return lower + lower.conj().mT + entries[..., :3, None] * np.eye(3)


@pytree
class NoiseLikelihood:
    """A complex Wishart density in each cell. Its argument is the components' `Parameters`, one vector after the other."""

    parameters: tuple[Parameters, ...]
    templates: tuple[Float[Array, "bins times 9 patterns"], ...]
    """In this order a step is one batched matrix product, which is 20 times faster than a sum over the first axis."""
    fixed: Float[Array, "9 times bins"]
    """The covariance that has no parameters."""
    frequencies: Float[Array, " bins"]
    scatter: Float[Array, "9 times bins"]
    counts: Float[Array, "times bins"]

    @property
    def places(self) -> list[slice]:
        """Of each component in the vector."""
        return [slice(*ends) for ends in pairwise(accumulate((each.size for each in self.parameters), initial=0))]

    def gains(self, component: int, own: Float[Array, " size"]) -> Float[Array, "patterns #times bins"]:
        """Of one component, at its part of the vector."""
        parameters = self.parameters[component]
        gains = parameters.gains(parameters.values(own), self.frequencies)
        return jnp.reshape(gains, (self.templates[component].shape[-1], -1, len(self.frequencies)))

    def patterns(self, component: int) -> Float[np.ndarray, "patterns 9 times bins"]:
        """A component's templates, in NumPy."""
        return np.asarray(self.templates[component]).T

    def scaled(self, component: int, factors: Float[np.ndarray, " #bins"] | float) -> "NoiseLikelihood":
        """With a component's templates times some factors. Nothing compiles anew for it."""
        templates = list(self.templates)
        templates[component] = jax.device_put((self.patterns(component) * factors).T)
        return replace(self, templates=tuple(templates))

    def covariance(self, vector: Float[Array, " size"]) -> Float[Array, "9 times bins"]:
        """The sum of all components."""
        total = self.fixed
        for k, (place, templates) in enumerate(zip(self.places, self.templates, strict=True)):
            gains = self.gains(k, vector[place])
            if gains.shape[1] == 1:
                total += jnp.einsum("ftxk,kf->xtf", templates, gains[:, 0])
            else:
                total += jnp.einsum("ftxk,ktf->xtf", templates, gains)
        return total

    def log_density(self, vector: Float[Array, " size"], scatter: Array | None = None) -> Float[Array, ""]:
        """The log-likelihood up to a constant, plus the normalised log-prior."""
        prior = sum(each.log_prior(vector[place]) for each, place in zip(self.parameters, self.places, strict=True))
        return prior - _misfit(self.covariance(vector), self.scatter if scatter is None else scatter, self.counts)


def _misfit(covariance: Sequence[Array] | Array, scatter: Array, counts: Array) -> Array:
    """Σ [tr(C⁻¹ S) + n log det C − 3 n], by the adjugate. It is NaN unless every C is positive definite."""
    a, b, c, x, y, z, u, v, w = covariance
    adjugate = (
        b * c - z**2 - w**2,
        a * c - y**2 - v**2,
        a * b - x**2 - u**2,
        2 * (y * z + v * w - c * x),
        2 * (x * z - u * w - b * y),
        2 * (x * y + u * v - a * z),
        2 * (v * z - y * w - c * u),
        2 * (x * w + u * z - b * v),
        2 * (x * v - u * y - a * w),
    )
    determinant = a * adjugate[0] + (x * adjugate[3] + y * adjugate[4] + u * adjugate[6] + v * adjugate[7]) / 2
    determinant = jnp.where((a > 0) & (adjugate[2] > 0), determinant, jnp.nan)
    trace = sum(entry * scatter[k] for k, entry in enumerate(adjugate))
    return jnp.sum(trace / determinant + counts * (jnp.log(determinant) - 3))
