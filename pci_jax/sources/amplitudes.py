"""Marginalise and draw a source's complex amplitudes.

A binary's isotropic prior, uniform in amplitude, cos(inclination), polarisation and phase, has the density |a_R a_L|^(-3/2)
in the circular amplitudes. That is exactly a mixture of Gaussians of variances v_R and v_L, with a density v^(1/4) in
each log v. Given the variances the amplitudes integrate in closed form, so the prior needs no reweighting, whose
weights would have no finite variance for a face-on binary.
"""

from collections.abc import Sequence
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

    best: Complex[Array, " amplitudes"]
    covariance: Complex[Array, "amplitudes amplitudes"]
    gain: Float[Array, ""]
    """Log-likelihood at `best`, less that at the reference amplitudes."""


def _invert(matrix: Array) -> tuple[Array, Array]:
    """Inverse and log-determinant of a small positive definite matrix, without LAPACK."""
    if len(matrix) == 2:
        a, b, d = matrix[0, 0].real, matrix[0, 1], matrix[1, 1].real
        determinant = a * d - (b * b.conj()).real
        return jnp.array([[d, -b], [-b.conj(), a]]) / determinant, jnp.log(determinant)

    def eliminate(both: Array, k: Array) -> tuple[Array, Array]:
        pivot = both[k, k].real
        row = both[k] / pivot
        return (both - jnp.outer(both[:, k], row)).at[k].set(row), jnp.log(pivot)

    both, logs = jax.lax.scan(eliminate, jnp.hstack([matrix, jnp.eye(len(matrix))]), jnp.arange(len(matrix)))
    return both[:, len(matrix) :], logs.sum()


def _root(matrix: Array) -> Array:
    """The lower Cholesky factor."""
    columns = []
    for k in range(len(matrix)):
        columns.append(matrix[:, k] / jnp.sqrt(matrix[k, k].real))
        matrix = matrix - jnp.outer(columns[-1], columns[-1].conj())
    return jnp.tril(jnp.stack(columns, 1))


def fit_amplitudes(
    residual: Complex[Array, "rows 3"],
    templates: Complex[Array, "rows 3 amplitudes"],
    reference: Complex[Array, " amplitudes"] | float,
) -> AmplitudeFit:
    """Fit whitened templates to a whitened residual, from which the `reference` amplitudes are already gone."""
    columns = jnp.concatenate([templates, residual[:, :, None]], -1).reshape(residual.size, -1)
    return fit_moments(jnp.sum(columns[:, :-1, None].conj() * columns[:, None, :], 0), reference)


def fit_moments(
    moments: Complex[Array, "amplitudes columns"], reference: Complex[Array, " amplitudes"] | float
) -> AmplitudeFit:
    """`fit_amplitudes`, from each template's inner products with all of them and then with the residual."""
    covariance, _ = _invert(moments[:, :-1])
    step = matvec(covariance, moments[:, -1])
    return AmplitudeFit(reference + step, covariance, jnp.vdot(moments[:, -1], step).real)


def log_evidence(fit: AmplitudeFit, log_variances: Float[Array, " amplitudes"] | None) -> Float[Array, ""]:
    """The likelihood's integral over Gaussian priors of the given variances, or over a flat prior for None."""
    flat = fit.gain + log_volume(fit)
    if log_variances is None:
        return flat
    inverse, logdet = _invert(fit.covariance + jnp.diag(jnp.exp(log_variances)))
    return flat - jnp.vdot(fit.best, matvec(inverse, fit.best)).real - logdet


def typical_log_variances(fit: AmplitudeFit) -> Float[Array, " amplitudes"]:
    """Where the posterior of the variances lies."""
    return jnp.log(jnp.abs(fit.best) ** 2 + jnp.diagonal(fit.covariance).real)


def following_evidence(fit: AmplitudeFit, latent: Float[Array, " amplitudes"] | None) -> Float[Array, ""]:
    """`log_evidence` times the isotropic prior of the variances, or under a flat prior for None.

    `latent` is the log-variances less their typical values. Held fixed, it lets them follow a jump to another mode.
    """
    variances = None if latent is None else typical_log_variances(fit) + latent
    total = log_evidence(fit, variances) + (0 if variances is None else variances.sum() / 4)
    return jnp.where(jnp.isfinite(total), total, -jnp.inf)


def draw_log_variances(
    key: Array, fit: AmplitudeFit, log_variances: Float[Array, " amplitudes"], hands: Sequence[int]
) -> Float[Array, " amplitudes"]:
    """Update the variances at `hands`, with the amplitudes marginalised, by resampling among candidates and the present."""
    centres = typical_log_variances(fit)
    for hand, hand_key in zip(hands, jax.random.split(key, len(hands)), strict=True):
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


def displaced(fit: AmplitudeFit, steps: Complex[Array, " amplitudes"]) -> Complex[Array, " amplitudes"]:
    """The amplitudes that lie `steps` from the best ones, in units of their errors."""
    return fit.best + matvec(_root(fit.covariance), steps)


def displacement(fit: AmplitudeFit, amplitudes: Complex[Array, " amplitudes"]) -> Complex[Array, " amplitudes"]:
    """The inverse of `displaced`."""
    return matvec(_root(fit.covariance).conj().T, matvec(_invert(fit.covariance)[0], amplitudes - fit.best))


def log_volume(fit: AmplitudeFit) -> Float[Array, ""]:
    """Log of the amplitudes' volume per unit of the steps of `displaced`."""
    return _invert(fit.covariance)[1]


def draw_amplitudes(
    key: Array, fit: AmplitudeFit, log_variances: Float[Array, " amplitudes"] | None
) -> Complex[Array, " amplitudes"]:
    """Draw the amplitudes under Gaussian priors of the given variances, or under a flat prior for None."""
    first, second = jax.random.normal(key, (2, len(fit.best)), fit.best.dtype)
    flat = displaced(fit, first)
    if log_variances is None:
        return flat
    # A precision-weighted mean of a draw from the likelihood and one from the prior, free of cancellation.
    variances = jnp.exp(log_variances)
    inverse, _ = _invert(fit.covariance + jnp.diag(variances))
    return variances * matvec(inverse, flat) + matvec(fit.covariance, matvec(inverse, jnp.sqrt(variances) * second))
