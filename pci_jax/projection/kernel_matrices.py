"""The likelihood as a few products of small matrices, for second derivatives and a 6×6 noise's own gradient.

Written out entry by entry, those would be formulas too long for XLA to compile well. The bins lie on the last axis
here, so that every loop over them vectorises.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from pci_jax.instrument.links import LINKS
from pci_jax.linalg.fused import cis_pi, materialise, rough_reciprocal


def _marks(*links: str) -> np.ndarray:
    """A row for each loop, which marks one link, or none."""
    return np.array([[float(link == name) for name in LINKS] for link in links])


# Loop k is y[_CLOSING] + D[_CLOSING] y[_INWARD] − y[_OUTWARD], which sees laser 1 alone.
_CLOSING, _INWARD, _OUTWARD = _marks("12", "13", "23", "32"), _marks("21", "31", "31", "21"), _marks("", "", "21", "31")
_QUATERNIONS = np.array(
    [[[-b, a, -d, c], [-c, d, a, -b], [-d, -c, b, a]] for a, b, c, d in np.eye(4)],
)


def _product(left: Inexact[Array, "m k #bins"], right: Inexact[Array, "k n #bins"]) -> Inexact[Array, "m n bins"]:
    return jnp.sum(left[:, :, None] * right[None], 1)


def _dagger(matrices: Inexact[Array, "m n bins"]) -> Inexact[Array, "n m bins"]:
    return matrices.conj().swapaxes(0, 1)


def _rows(delays: Float[Array, " 6"], frequencies: Float[Array, " bins"]) -> Complex[Array, "3 6 bins"]:
    """R with R M = 0: the conjugate of `null_basis`, before it is made orthonormal."""
    closing, inward, outward = ((marks @ delays)[:, None] for marks in (_CLOSING, _INWARD, _OUTWARD))
    paths, f = closing + (inward - outward), frequencies[None]
    loops = cis_pi(f * paths)
    weights = materialise(jnp.where(jnp.all(loops.im == 0, 0, keepdims=True), loops.re * paths, loops.im))
    weights *= rough_reciprocal(jnp.abs(weights).sum(0, keepdims=True))
    frame = jnp.sum(_QUATERNIONS[..., None] * weights[:, None, None], 0)
    phases = materialise(loops.join() * cis_pi(2 * f * outward).join())
    phasors = materialise(cis_pi(-2 * f * closing).join())
    links = (_CLOSING - _OUTWARD)[..., None] + _INWARD[..., None] * phasors[:, None]
    return _product(frame * phases[None], links)


def _eliminate(matrices: Complex[Array, "n n bins"]) -> tuple[Array, Float[Array, " bins"]]:
    """The Schur complement and the log-determinant of the leading 3×3 block, NaN unless that is positive."""
    log_determinant = jnp.zeros(matrices.shape[-1])
    for _ in range(3):
        pivot, column = matrices[0, 0].real, matrices[1:, :1]
        log_determinant += jnp.log(pivot)
        matrices = materialise(matrices[1:, 1:] - column * (1 / pivot)[None, None] * _dagger(column))
    return matrices, log_determinant


def matrix_cost(
    delays: Float[Array, " 6"],
    frequencies: Float[Array, " bins"],
    residual: Complex[Array, "bins 6"],
    link_psd: Inexact[Array, "bins 6"] | Inexact[Array, "bins 6 6"],
) -> Float[Array, ""]:
    """Σ_f [e† C⁻¹ e + log det C], for the Hermitian part of `link_psd`."""
    rows, noise = _rows(delays, frequencies), jnp.moveaxis(link_psd, 0, -1)
    weighted = rows * noise.real[None] if noise.ndim == 2 else _product(rows, (noise + _dagger(noise)) / 2)
    streams = _product(rows, residual.T[:, None])
    # Eliminating C from [[C, e], [e†, 0]] leaves −e† C⁻¹ e.
    top = jnp.concatenate([_product(weighted, _dagger(rows)), streams], 1)
    bottom = jnp.concatenate([_dagger(streams), jnp.zeros_like(streams[:1])], 1)
    corner, log_determinant = _eliminate(jnp.concatenate([top, bottom]))
    return jnp.sum(log_determinant - _eliminate(_product(rows, _dagger(rows)))[1] - corner[0, 0].real)
