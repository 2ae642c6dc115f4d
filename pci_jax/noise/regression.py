"""Hoff and Niu's covariance regression, C(f) = Ψ + Σ_r B_r x(f) x(f)† B_r†, for complex streams.

The model is that of e = Σ_r γ_r B_r x + ε, with unit normal γ_r in every bin and ε of covariance Ψ. Given the γ it is
a linear regression, so Ψ and B have conjugate conditionals. The paper's model has one term, which lets the spectrum
vary along one direction only; three let it vary along all.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from pci_jax.errors import InputError
from pci_jax.linalg.fused import columns, inverse_root, materialise, pack, stored
from pci_jax.linalg.planar import Planar, split, total
from pci_jax.linalg.precision import require_float64
from pci_jax.linalg.pytree import pytree, static
from pci_jax.linalg.small import cholesky3, dagger, inverse3, matmul, matvec, whitener3
from pci_jax.noise.model import NoiseModel, State
from pci_jax.noise.subbands import PRIOR_DEGREES, draw_inverse_wishart, hermitian_to_real, real_to_hermitian

_PRIOR_VARIANCE = 10.0
"""Each column of B has the prior CN(0, this × Ψ)."""
_STEPS = 16
"""In each draw, since the γ tie B to its last value."""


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
    share: float = static(default=1.0)
    """Of the record that gaps leave. They lower every bin's power to this share, and as few bins stay independent."""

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
        """Draw the edge terms, and then several times the γ, and Ψ and B together."""
        edge_key, key = jax.random.split(key)
        edge_terms = self._draw_edge_terms(edge_key, state, rows)
        # Only as many bins as are independent may speak, or the covariance would come out surer than it is.
        some = (
            np.linspace(0, len(rows) - 1, round(self.share * len(rows))).round().astype(int)
            if self.share < 1
            else slice(None)
        )
        kept, rows = (
            replace(self, design=self.design[some]),
            (rows + self.edge_basis @ edge_terms)[some] / self.share**0.5,
        )
        streams = columns(materialise(rows))

        def step(last: tuple[Array, Array], keys: Array) -> tuple[tuple[Array, Array], None]:
            gram, moments, scatter = kept._normal_equations(kept._draw_effects(keys[0], *last, streams), streams)
            misfit = scatter - dagger(moments) @ jax.scipy.linalg.solve(gram, moments, assume_a="pos")
            psi = draw_inverse_wishart(keys[1], self.scale + misfit.conj(), PRIOR_DEGREES + len(rows))
            return (psi, _draw_gaussian(keys[2], gram, moments, cholesky3(psi)).T.reshape(3, self.rank, -1)), None

        start = real_to_hermitian(state["psi"]), _join(state["regression"])
        psi, regression = jax.lax.scan(step, start, jax.random.split(key, (_STEPS, 3)))[0]
        return {"psi": hermitian_to_real(psi), "regression": _split(regression), "edge_terms": _split(edge_terms)}

    def _draw_edge_terms(self, key: Array, state: State, rows: Array) -> Complex[Array, "terms 3"]:
        precision = materialise(inverse3(self._covariance(state, self.design)))
        bins, terms = self.edge_basis.shape
        products = (self.edge_basis[:, :, None] * self.edge_basis[:, None, :]).reshape(bins, -1)
        curvature = (products.T @ precision.reshape(bins, 9)).reshape(terms, terms, 3, 3).swapaxes(1, 2)
        pull = -(self.edge_basis.T @ matvec(precision, rows)).reshape(-1, 1)
        return _draw_gaussian(key, curvature.reshape(3 * terms, -1), pull, jnp.eye(1)).reshape(terms, 3)

    def _draw_effects(self, key: Array, psi: Array, regression: Array, streams: list[Planar]) -> list[Planar]:
        """The γ. For loadings A = Σ_q B_q x_q, their precision is 1 + A† Ψ⁻¹ A, and their pull A† Ψ⁻¹ e."""
        x, ranks = list(self.design.T), range(self.rank)
        weighted = materialise(jnp.einsum("srq,st->rqt", regression.conj(), inverse3(psi)))
        curvatures = materialise(jnp.einsum("rqt,tup->ruqp", weighted, regression))

        def dot(coefficients: Array, series: Sequence[Any]) -> Planar:
            return total(split(each) * entry for each, entry in zip(coefficients.ravel(), series, strict=True))

        pull = [dot(weighted[r], [stream * power for power in x for stream in streams]) for r in ranks]
        precision = [
            [dot(curvatures[r, u], [p * q for p in x for q in x]) + split(jnp.array(float(r == u))) for u in ranks]
            for r in ranks
        ]
        # These numbers take much of a step's time, and single precision halves it.
        noise = materialise(jax.random.normal(key, (self.rank, 2, len(self.design)), jnp.float32)).astype(float)
        return columns(stored(_draw_entrywise(precision, pull, [Planar(*parts) * 0.5**0.5 for parts in noise])))

    def _normal_equations(self, effects: list[Planar], streams: list[Planar]) -> tuple[Array, Array, Array]:
        """X† X with the prior's part, X† e and e† e, for the regressors X = γ x."""
        regressors = [effect * power for effect in effects for power in self.design.T]
        parts, count = materialise(pack(jax.tree.leaves(regressors + streams))), len(regressors)
        # A real product is several times faster than a complex one.
        real = parts.T @ parts
        products = jax.lax.complex(real[::2, ::2] + real[1::2, 1::2], real[::2, 1::2] - real[1::2, ::2])
        gram = products[:count, :count] + jnp.eye(count) / _PRIOR_VARIANCE
        return gram, products[:count, count:], products[count:, count:]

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


def _draw_entrywise(curvature: list[list[Planar]], pull: list[Planar], noise: list[Planar]) -> list[Planar]:
    """A vector of mean curvature⁻¹ pull in every bin, by eliminating one entry after another."""
    if not pull:
        return []
    scale = inverse_root(curvature[0][0].re)
    slopes = [entry * scale**2 for entry in curvature[0][1:]]
    rest = _draw_entrywise(
        [[entry - row[0] * slope for entry, slope in zip(row[1:], slopes, strict=True)] for row in curvature[1:]],
        [entry - slope.conj() * pull[0] for entry, slope in zip(pull[1:], slopes, strict=True)],
        noise[1:],
    )
    shifts = (-slope * entry for slope, entry in zip(slopes, rest, strict=True))
    return [total([(pull[0] * scale + noise[0]) * scale, *shifts]), *rest]


def covariance_regression(
    covariance: Complex[Array, "3 3"],
    edge_basis: Float[Array, "bins terms"],
    powers: int = 2,
    rank: int = 3,
    *,
    share: float = 1.0,
) -> CovarianceRegression:
    """Hoff and Niu's noise model, C(f) = Ψ + Σ_r B_r x x† B_r†, with x = (1, f, …) and f running from −1 to 1.

    Args:
        covariance: That of a first fit's whitened streams, on which the prior is centred.
        edge_basis: Orthonormal columns for the edge terms, which are drawn too.
        powers: Length of x.
        rank: Number of terms in the sum. The paper has one.
        share: The part of the record that gaps leave.
    """
    require_float64()
    if not 0 < share <= 1:
        raise InputError(f"share is {share}, but the part of the record that gaps leave must be above 0 and at most 1")
    design = jax.device_put(np.vander(np.linspace(-1, 1, len(edge_basis)), powers, increasing=True))
    return CovarianceRegression(covariance, design, edge_basis, rank, share)
