"""One constant covariance for each subband of bins, with its conjugate Gibbs step."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from pci_jax.linalg.precision import refuse_rounding
from pci_jax.linalg.pytree import pytree, static
from pci_jax.linalg.small import cholesky3, dagger, inverse3, invert_lower3, logdet3, lower3, matmul, whitener3
from pci_jax.noise.gamma import draw_gamma
from pci_jax.noise.model import NoiseModel, State
from pci_jax.streams.band import subband_scatter

PRIOR_DEGREES = 5
"""ν0 = d + 2, as in the paper. The complex inverse-Wishart's mean is then Ψ0 / 2."""


def hermitian_to_real(hermitian: Complex[Array, "*batch 3 3"]) -> Float[Array, "*batch 3 3"]:
    """A Hermitian matrix as one real one: its symmetric real part plus its antisymmetric imaginary part."""
    return hermitian.real + hermitian.imag


def real_to_hermitian(packed: Float[Array, "*batch 3 3"]) -> Complex[Array, "*batch 3 3"]:
    """Inverse of `hermitian_to_real`."""
    transpose = jnp.swapaxes(packed, -1, -2)
    return jax.lax.complex(packed + transpose, packed - transpose) / 2


def draw_inverse_wishart(
    key: Array, scale: Complex[Array, "*batch 3 3"], degrees: ArrayLike
) -> Complex[Array, "*batch 3 3"]:
    """Draw from the complex inverse-Wishart density ∝ det(Ψ)^−(ν+3) exp(−tr(scale Ψ⁻¹)), whose mean is scale/(ν−3).

    Args:
        key: A JAX random key.
        scale: Hermitian and positive definite.
        degrees: ν, a scalar or one for each matrix.
    """
    refuse_rounding(scale)
    diagonal_key, lower_key = jax.random.split(key)
    real = scale.real.dtype
    shapes = jnp.stack([jnp.broadcast_to(jnp.asarray(degrees, real) - k, scale.shape[:-2]) for k in range(3)], -1)
    diagonal = jnp.sqrt(draw_gamma(diagonal_key, shapes))
    # Bartlett's factor A, for which A A† is complex Wishart with unit scale.
    below = jax.random.normal(lower_key, diagonal.shape, scale.dtype)
    (a00, a11, a22), (a10, a20, a21) = jnp.unstack(diagonal, axis=-1), jnp.unstack(below, axis=-1)
    bartlett = lower3(a00, a10, a11, a20, a21, a22)
    root = matmul(cholesky3(scale), dagger(invert_lower3(bartlett)))
    return matmul(root, dagger(root))


def _diagonal(matrices: Array) -> Array:
    return jnp.triu(jnp.tril(matrices))


@pytree
class SubbandCovariance(NoiseModel):
    """One constant Ψ per subband of bins, with an inverse-Wishart prior. With one subband, this is the paper's model."""

    scale: Complex[Array, "subbands 3 3"]
    """Ψ0."""
    counts: Float[Array, " subbands"]
    diagonal: bool = static(default=False)

    def initial(self) -> State:
        """The prior's mean."""
        return {"psi": hermitian_to_real(self._masked(self.scale) / (PRIOR_DEGREES - 3))}

    def covariances(self, state: State) -> Complex[Array, "subbands 3 3"]:
        """Ψ of each subband."""
        return real_to_hermitian(state["psi"])

    def spectrum(self, state: State, subbands: Int[Array, " rows"]) -> Complex[Array, "rows 3 3"]:
        return self.covariances(state)[subbands]

    def whiten(self, state: State, subbands: Int[Array, " rows"]) -> tuple[Complex[Array, "... 3 3"], Array | None]:
        whiteners = whitener3(self.covariances(state))
        return (whiteners if len(whiteners) == 1 else whiteners[subbands]), None

    def remainder_misfit(self, state: State, remainder: Complex[Array, "subbands 3 3"]) -> Float[Array, ""]:
        return jnp.sum(inverse3(self.covariances(state)).conj() * remainder).real

    def log_likelihoods(
        self,
        state: State,
        rows: Complex[Array, "rows 3"],
        subbands: Array,
        remainder: Array,
        counts: Float[Array, " subbands"],
    ) -> Float[Array, " subbands"]:
        psi = self.covariances(state)
        misfit = jnp.sum(inverse3(psi).conj() * self.scatter(rows, subbands, remainder), (1, 2)).real
        return -misfit - counts * (logdet3(psi) + 3 * np.log(np.pi))

    def stored_bins(self, subbands: np.ndarray) -> np.ndarray:
        """The middle of each subband."""
        sizes = np.bincount(subbands)
        return np.cumsum(sizes) - (sizes + 1) // 2

    def stored(self, state: State, subbands: Int[Array, " rows"]) -> Complex[Array, "stored 3 3"]:
        return self.covariances(state)

    def scatter(
        self, rows: Complex[Array, "rows 3"], subbands: Array, remainder: Array
    ) -> Complex[Array, "subbands 3 3"]:
        """Σ e e† of each subband, from a residual's rows and what they leave out."""
        return remainder + subband_scatter(rows, subbands, len(self.counts))

    def draw(
        self, key: Array, state: State, rows: Complex[Array, "rows 3"], subbands: Array, remainder: Array
    ) -> State:
        """Draw every Ψ from its conditional."""
        return self.draw_given(key, self.scatter(rows, subbands, remainder))

    def draw_given(self, key: Array, scatter: Complex[Array, "subbands 3 3"]) -> State:
        """`draw`, from the residual's `scatter`."""
        scale = self.scale + scatter
        if not self.diagonal:
            return {"psi": hermitian_to_real(draw_inverse_wishart(key, scale, PRIOR_DEGREES + self.counts))}
        shapes = jnp.tile((PRIOR_DEGREES - 2 + self.counts)[:, None], 3)
        return {"psi": _diagonal(scale.real / draw_gamma(key, shapes)[:, :, None])}

    def log_marginal(self, rows: Complex[Array, "rows 3"], subbands: Array, remainder: Array) -> Float[Array, ""]:
        """The log-likelihood with every Ψ integrated out, up to a constant."""
        # XLA would copy the determinant's derivative into the loop over the rows, but not into a matrix product.
        one = len(self.counts) == 1
        scatter = (
            remainder + jnp.matmul(rows.T, rows.conj(), precision="highest")[None]
            if one
            else self.scatter(rows, subbands, remainder)
        )
        scale = self._masked(self.scale + scatter)
        # Counting from the expected determinant keeps the sum small, and with it the rounding.
        expected = self._masked(self.scale) * (1 + self.counts / (PRIOR_DEGREES - 3))[:, None, None]
        return -jnp.sum((PRIOR_DEGREES - 2 * self.diagonal + self.counts) * (logdet3(scale) - logdet3(expected)))

    def _masked(self, matrices: Array) -> Array:
        return _diagonal(matrices) if self.diagonal else matrices


def subband_covariance(
    scatter: Complex[Array | np.ndarray, "subbands 3 3"], counts: Float[Array, " subbands"], diagonal: bool
) -> SubbandCovariance:
    """The model whose prior mean is a first fit's sample covariance, which is positive definite where a median is not."""
    scale = (PRIOR_DEGREES - 3) * np.asarray(scatter) / np.asarray(counts)[:, None, None]
    return SubbandCovariance(jax.device_put(scale), counts, diagonal)


def first_whitener(noise: SubbandCovariance) -> Complex[np.ndarray, "3 3"]:
    """That of the prior's mean in the first subband."""
    mean = np.asarray(noise.scale)[0] / (PRIOR_DEGREES - 3)
    return np.linalg.inv(np.linalg.cholesky(np.diag(np.diag(mean)) if noise.diagonal else mean))
