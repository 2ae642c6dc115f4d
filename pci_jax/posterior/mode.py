"""Find a posterior's mode, and whiten its coordinates there."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array

from pci_jax.compilation.quick_jit import setup_jit
from pci_jax.linalg.least_squares import descend_once
from pci_jax.linalg.small import matvec
from pci_jax.noise.model import NoiseModel
from pci_jax.noise.subbands import subband_covariance
from pci_jax.posterior.posterior import Posterior
from pci_jax.posterior.residual import ResidualRows, Residuals
from pci_jax.sources.coordinates import Coordinates
from pci_jax.streams.band import subband_scatter
from pci_jax.streams.linearised import DelayFactor, Linearised

_MOST_STEPS = 60
_DELAY_WIDTH = 1e-4
"""Seconds: far more than the delays can move once they are fitted."""


class Peak(NamedTuple):
    """A local maximum."""

    posterior: Posterior
    """Centred and whitened at the maximum."""
    misfit: float
    """Minus the log-likelihood of the residual's rows."""
    amplitudes: Array | None
    scatter: Array
    """Σ e e† of each subband, without the signal."""
    snr: float


@setup_jit
def _quadratic_model(posterior: Posterior) -> tuple[Array, Array, Array, Array | None, Array, Array]:
    """Misfit, gradient and Gauss–Newton curvature at position 0, with the amplitudes at their best everywhere."""
    state = posterior.noise.initial()
    whiteners, _ = posterior.noise.whiten(state, posterior.residual.subbands)

    def rows_at(position: Array) -> tuple[Array, tuple[Array, Array | None, ResidualRows]]:
        residual = posterior.rows_at(position)
        fit = posterior.whitened(residual, state)[1]
        best = None if fit is None else fit.best
        rows = residual.at(best).rows
        return matvec(whiteners, rows).ravel(), (rows, best, residual)

    slopes, (rows, best, residual) = jax.jacfwd(rows_at, has_aux=True)(posterior.initial_position)
    white = matvec(whiteners, rows).ravel()
    power = jnp.zeros(())
    if best is not None and residual.templates is not None:
        power = jnp.sum(jnp.abs(matvec(whiteners[: len(residual.templates)], residual.templates @ best)) ** 2)
    remainder = posterior.residual.remainder
    scatter = remainder + subband_scatter(rows, posterior.residual.subbands, len(remainder))
    # The coordinates' own measure holds a bounded parameter back from its bound.
    measure, pull = jax.value_and_grad(posterior.log_jacobian)(posterior.initial_position, ())
    return (
        jnp.sum(jnp.abs(white) ** 2) - measure,
        2 * (white.conj() @ slopes).real - pull,
        2 * (slopes.conj().T @ slopes).real,
        best,
        scatter,
        jnp.sqrt(2 * power),
    )


def starting_posterior(
    residual: Residuals,
    noise: NoiseModel,
    delays: np.ndarray,
    coordinates: Coordinates | None = None,
    widths: Sequence[float] = (),
) -> Posterior:
    """A posterior for `find_mode`, centred on the references. `widths` says how far each of the coordinates' offsets may go."""
    scale = np.diag([*[_DELAY_WIDTH] * delays.size, *widths])
    reference, mode, scale = jax.device_put((delays, np.zeros(len(scale)), scale))
    return Posterior(residual, noise, reference, coordinates, mode, scale, {})


def find_mode(posterior: Posterior) -> Peak:
    """Levenberg–Marquardt ascent of the likelihood from the posterior's position 0.

    The columns of `posterior.scale` must be as wide as each parameter may be. They act as a broad Gaussian prior,
    which keeps the steps and the whitening finite in directions that the data leave open.
    """
    widths = np.asarray(posterior.scale)

    def model(point: np.ndarray) -> tuple[Any, ...]:
        moved = replace(posterior, mode=jax.device_put(np.asarray(posterior.mode) + widths @ point))
        found = jax.device_get(_quadratic_model(moved))
        return *found[:3], (moved, found)

    posterior, found = descend_once(model, len(widths), least_damping=1e-4, steps=_MOST_STEPS, settled=5e-4)
    misfit, _, curvature, amplitudes, scatter, snr = found
    scale = widths @ np.linalg.cholesky(_inverse(curvature + np.eye(len(curvature))))
    return Peak(
        replace(posterior, scale=jax.device_put(scale)),
        float(misfit),
        jax.device_put(amplitudes),
        jax.device_put(scatter),
        float(snr),
    )


def refit_noise(posterior: Posterior, counts: Array, diagonal: bool, passes: int) -> Peak:
    """`find_mode` several times, each under the noise that the last one left. The first noise may hold the signal."""
    peak = find_mode(posterior)
    for _ in range(passes - 1):
        noise = subband_covariance(peak.scatter, counts, diagonal)
        peak = find_mode(replace(posterior, noise=noise, mode=peak.posterior.mode))
    return peak


def at_mode(point: Linearised, posterior: Posterior) -> Linearised:
    """The streams at a posterior's best delays. The first delays were fitted with the sources in, and loud ones pull them."""
    return point._replace(streams=point.streams + point.slopes @ np.asarray(posterior.mode)[: point.delays.size])


def with_source(
    posterior: Posterior, residual: Residuals, coordinates: Coordinates, root: np.ndarray, priors: Mapping[str, Any]
) -> Posterior:
    """A posterior of the delays, given a source that is centred on its coordinates' origin and whitened by `root`."""
    mode, scale = np.pad(posterior.mode, (0, len(root))), scipy.linalg.block_diag(posterior.scale, root)
    mode, scale = jax.device_put((mode, scale))
    own = {"coordinates": coordinates, "priors": posterior.priors | dict(priors), "movers": {}}
    return replace(posterior, residual=residual, mode=mode, scale=scale, **own)  # type: ignore[arg-type]


def informed(posterior: Posterior, factor: DelayFactor) -> Posterior:
    """The posterior times a Gaussian factor on its delays, centred and whitened anew."""
    mode, scale, count = np.asarray(posterior.mode), np.asarray(posterior.scale), len(factor.mean)
    slopes = np.asarray(factor.root) @ scale[:count]
    covariance = np.linalg.inv(np.eye(len(mode)) + slopes.T @ slopes)
    step = covariance @ slopes.T @ np.asarray(factor.root @ (factor.mean - mode[:count]))
    mode, scale = jax.device_put((mode + scale @ step, scale @ np.linalg.cholesky(covariance)))
    return replace(posterior, mode=mode, scale=scale, other_pieces=jax.device_put(factor))


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """Of a positive definite matrix whose diagonal spans many decades."""
    scale = 1 / np.sqrt(np.diag(matrix))
    return np.linalg.inv(matrix * np.outer(scale, scale)) * np.outer(scale, scale)
