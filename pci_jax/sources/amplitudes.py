"""Marginalise and draw a binary's two complex amplitudes.

The isotropic prior, uniform in amplitude, cos(inclination), polarisation and phase, has the density |a_R a_L|^(-3/2)
in the circular amplitudes. That is exactly a mixture of Gaussians of variances v_R and v_L, with a density v^(1/4) in
each log v. Given the variances the amplitudes integrate in closed form, so the prior needs no reweighting, whose
weights would have no finite variance for a face-on binary.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from pci_jax.linalg.small import matvec

_CANDIDATES = 32
_SPREAD = 4.5
"""Width of the proposal for log v. Above 4, its tails are heavier than the target's."""
_REACH = 30.0


class AmplitudeFit(NamedTuple):
    """The likelihood of the amplitudes, a complex Gaussian."""

    best: Complex[Array, " 2"]
    covariance: Complex[Array, "2 2"]
    gain: Float[Array, ""]
    """Log-likelihood at `best`, less that at the reference amplitudes."""


def _invert(matrix: Array) -> tuple[Array, Array]:
    """Inverse and log-determinant of a Hermitian 2×2 matrix."""
    a, b, d = matrix[0, 0].real, matrix[0, 1], matrix[1, 1].real
    determinant = a * d - (b * b.conj()).real
    return jnp.array([[d, -b], [-b.conj(), a]]) / determinant, jnp.log(determinant)


def fit_amplitudes(
    residual: Complex[Array, "rows 3"], templates: Complex[Array, "rows 3 2"], reference: Complex[Array, " 2"] | float
) -> AmplitudeFit:
    """Fit whitened templates to a whitened residual, from which the `reference` amplitudes are already gone."""
    columns = jnp.concatenate([templates, residual[:, :, None]], -1).reshape(-1, 3)
    moments = jnp.sum(columns[:, :2, None].conj() * columns[:, None, :], 0)
    covariance, _ = _invert(moments[:, :2])
    step = matvec(covariance, moments[:, 2])
    return AmplitudeFit(reference + step, covariance, jnp.vdot(moments[:, 2], step).real)


def log_evidence(fit: AmplitudeFit, log_variances: Float[Array, " 2"] | None) -> Float[Array, ""]:
    """The likelihood's integral over Gaussian priors of the given variances, or over a flat prior for None."""
    flat = fit.gain + log_volume(fit)
    if log_variances is None:
        return flat
    inverse, logdet = _invert(fit.covariance + jnp.diag(jnp.exp(log_variances)))
    return flat - jnp.vdot(fit.best, matvec(inverse, fit.best)).real - logdet


def typical_log_variances(fit: AmplitudeFit) -> Float[Array, " 2"]:
    """Where the posterior of the variances lies."""
    return jnp.log(jnp.abs(fit.best) ** 2 + jnp.diagonal(fit.covariance).real)


def draw_log_variances(key: Array, fit: AmplitudeFit, log_variances: Float[Array, " 2"]) -> Float[Array, " 2"]:
    """Update each variance with the amplitudes marginalised, by resampling among candidates and the present value."""
    centres = typical_log_variances(fit)
    for hand, hand_key in enumerate(jax.random.split(key)):
        proposal_key, choice_key = jax.random.split(hand_key)
        offsets = jax.random.logistic(proposal_key, (_CANDIDATES,), centres.dtype) * _SPREAD
        offsets = offsets.at[0].set(log_variances[hand] - centres[hand])
        trials = (
            jnp.tile(log_variances, (_CANDIDATES, 1))
            .at[:, hand]
            .set(centres[hand] + jnp.clip(offsets, -_REACH, _REACH))
        )
        weights = jax.vmap(log_evidence, (None, 0))(fit, trials) + trials[:, hand] / 4
        weights -= jax.scipy.stats.logistic.logpdf(offsets / _SPREAD)
        log_variances = trials[
            jax.random.categorical(choice_key, jnp.where(jnp.abs(offsets) < _REACH, weights, -jnp.inf))
        ]
    return log_variances


def displaced(fit: AmplitudeFit, steps: Complex[Array, " 2"]) -> Complex[Array, " 2"]:
    """The amplitudes that lie `steps` from the best ones, in units of their errors."""
    scale = jnp.sqrt(fit.covariance[0, 0].real)
    shared = fit.covariance[1, 0] / scale
    rest = jnp.sqrt((fit.covariance[1, 1] - shared * shared.conj()).real)
    return fit.best + jnp.stack([scale * steps[0], shared * steps[0] + rest * steps[1]])


def log_volume(fit: AmplitudeFit) -> Float[Array, ""]:
    """Log of the amplitudes' volume per unit of the steps of `displaced`."""
    return _invert(fit.covariance)[1]


def draw_amplitudes(key: Array, fit: AmplitudeFit, log_variances: Float[Array, " 2"] | None) -> Complex[Array, " 2"]:
    """Draw the amplitudes under Gaussian priors of the given variances, or under a flat prior for None."""
    first, second = jax.random.normal(key, (2, 2), fit.best.dtype)
    flat = displaced(fit, first)
    if log_variances is None:
        return flat
    # A precision-weighted mean of a draw from the likelihood and one from the prior, free of cancellation.
    variances = jnp.exp(log_variances)
    inverse, _ = _invert(fit.covariance + jnp.diag(variances))
    return variances * matvec(inverse, flat) + matvec(fit.covariance, matvec(inverse, jnp.sqrt(variances) * second))
