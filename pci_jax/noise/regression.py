"""Hoff and Niu's covariance regression, C(f) = Ψ + Σ_r B_r x(f) x(f)† B_r†, for complex streams.

The model is that of e = Σ_r γ_r B_r x + ε, with unit normal γ_r in every bin and ε of covariance Ψ. Given the γ it is
a linear regression, so Ψ and B have conjugate conditionals. The paper's model has one term, which lets the spectrum
vary along one direction only; three let it vary along all.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from pci_jax.linalg.precision import require_float64
from pci_jax.linalg.pytree import pytree, static
from pci_jax.linalg.small import cholesky3, dagger, inverse3, matmul, matvec, whitener3
from pci_jax.noise.blocks import PRIOR_DEGREES, draw_inverse_wishart, hermitian_to_real, real_to_hermitian
from pci_jax.noise.model import NoiseModel, State

_PRIOR_VARIANCE = 10.0
"""Each column of B has the prior CN(0, this × Ψ)."""


def _split(values: Array) -> Array:
    return jnp.stack([values.real, values.imag], -1)


def _join(parts: Array) -> Array:
    return jax.lax.complex(parts[..., 0], parts[..., 1])


@pytree
class CovarianceRegression(NoiseModel):
    """The regression on one band, with its edge terms drawn as well, since they no longer separate from Ψ."""

    scale: Complex[Array, "3 3"]
    """Ψ0."""
    design: Float[Array, "bins powers"]
    """x(f)."""
    edge_basis: Float[Array, "bins terms"]
    rank: int = static()

    repeats = 20
    """Steps per sweep: the γ tie B to its last value, and a step costs less than a trajectory."""

    def initial(self) -> State:
        """The prior's mean of Ψ, and a B that is small but not at the saddle B = 0."""
        root = cholesky3(self.scale)[:, jnp.arange(self.rank) % 3, None]
        return {
            "psi": hermitian_to_real(self.scale / (PRIOR_DEGREES - 3)),
            "regression": _split(0.2 * root * jnp.ones((1, 1, self.design.shape[1]))),
            "edge_terms": jnp.zeros((self.edge_basis.shape[1], 3, 2)),
        }

    def covariances(self, state: State) -> Complex[Array, "5 3 3"]:
        """What is stored with each draw: C at the `stored_bins`."""
        return self._covariance(state, self.design[self.stored_bins(np.zeros(len(self.design), int))])

    def stored(self, state: State, blocks: Array) -> Complex[Array, "5 3 3"]:
        return self.covariances(state)

    def spectrum(self, state: State, blocks: Array) -> Complex[Array, "bins 3 3"]:
        return self._covariance(state, self.design)

    def whiten(self, state: State, blocks: Array) -> tuple[Complex[Array, "bins 3 3"], Complex[Array, "bins 3"]]:
        """Each bin's whitener, and the edge terms to add to the rows first."""
        return whitener3(self.spectrum(state, blocks)), self.edge_basis @ _join(state["edge_terms"])

    def draw(self, key: Array, state: State, rows: Complex[Array, "bins 3"], blocks: Array, remainder: Array) -> State:
        """Draw the edge terms, then the γ, then Ψ and B together."""
        keys = jax.random.split(key, 5)
        precision = inverse3(self._covariance(state, self.design))
        terms = self.edge_basis.shape[1]
        curvature = jnp.einsum("fk,fl,fst->kslt", self.edge_basis, self.edge_basis, precision).reshape(3 * terms, -1)
        pull = -(self.edge_basis.T @ matvec(precision, rows)).reshape(-1, 1)
        edge_terms = _draw_gaussian(keys[0], curvature, pull, jnp.eye(1)).reshape(terms, 3)
        streams = rows + self.edge_basis @ edge_terms

        # A prior draw of γ and ε, moved by its miss of the data, is a draw from the conditional.
        loadings = self._loadings(state, self.design)
        effects = jax.random.normal(keys[1], (len(rows), self.rank), complex)
        noise = jax.random.normal(keys[2], rows.shape, complex) @ cholesky3(real_to_hermitian(state["psi"])).T
        effects += matvec(dagger(loadings), matvec(precision, streams - matvec(loadings, effects) - noise))

        regressors = (effects[:, :, None] * self.design[:, None, :]).reshape(len(rows), -1)
        gram = dagger(regressors) @ regressors + jnp.eye(regressors.shape[1]) / _PRIOR_VARIANCE
        moments = dagger(regressors) @ streams
        misfit = dagger(streams) @ streams - dagger(moments) @ jnp.linalg.solve(gram, moments)
        psi = draw_inverse_wishart(keys[3], self.scale + misfit.conj(), PRIOR_DEGREES + len(rows))
        regression = _draw_gaussian(keys[4], gram, moments, cholesky3(psi)).T.reshape(3, self.rank, -1)
        return {"psi": hermitian_to_real(psi), "regression": _split(regression), "edge_terms": _split(edge_terms)}

    def _loadings(self, state: State, design: Array) -> Array:
        return jnp.einsum("srq,fq->fsr", _join(state["regression"]), design)

    def _covariance(self, state: State, design: Array) -> Array:
        loadings = self._loadings(state, design)
        return real_to_hermitian(state["psi"])[None] + matmul(loadings, dagger(loadings))


def _draw_gaussian(key: Array, curvature: Array, pull: Array, column_root: Array) -> Array:
    """A complex matrix of mean curvature⁻¹ pull, whose columns are correlated by `column_root`."""
    root = jnp.linalg.cholesky(curvature)
    noise = jax.random.normal(key, pull.shape, complex) @ column_root.T
    return jax.scipy.linalg.cho_solve((root, True), pull + root @ noise)


def covariance_regression(
    covariance: Complex[Array, "3 3"], edge_basis: Float[Array, "bins terms"], powers: int = 2, rank: int = 3
) -> CovarianceRegression:
    """Hoff and Niu's noise model, C(f) = Ψ + Σ_r B_r x x† B_r†, with x = (1, f, …) and f running from −1 to 1.

    Args:
        covariance: That of a first fit's whitened streams, on which the prior is centred.
        edge_basis: Orthonormal columns for the edge terms, which are drawn too.
        powers: Length of x.
        rank: Number of terms in the sum. The paper has one.
    """
    require_float64()
    design = jnp.vander(jnp.linspace(-1, 1, len(edge_basis)), powers, increasing=True)
    return CovarianceRegression(covariance, design, edge_basis, rank)
