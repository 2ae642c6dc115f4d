"""The components' best fit by Fisher scoring, and the Gaussian around it."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from pci_jax.blocks.noise.likelihood import NoiseLikelihood, matrices_of, planes
from pci_jax.compilation.quick_jit import quick_jit
from pci_jax.linalg.least_squares import descend_once

_MOST_STEPS = 200
_NORMS = np.repeat([1.0, 2**0.5], [3, 6])
"""With these, the planes of a matrix have its Frobenius norm."""
_BASIS = matrices_of(np.eye(9)[..., None, None])[:, 0, 0]


class Best(NamedTuple):
    """A maximum of the posterior over some of the parameters."""

    vector: np.ndarray
    log_density: float
    precision: np.ndarray
    """The Fisher matrix of all parameters, with their prior's."""
    log_evidence: float
    """The posterior's integral over those that were free, after Laplace."""


def best_fit(
    likelihood: NoiseLikelihood, start: np.ndarray, free: np.ndarray | None = None, settled: float = 1e-3
) -> Best:
    """The maximum nearest to a start. Only the parameters that are `free` move, until a step promises under `settled` nats."""
    free = np.ones(len(start), bool) if free is None else free

    def model(step: np.ndarray) -> tuple[Any, ...]:
        vector = start.copy()
        vector[free] += step
        (value, gradient), covariance, slopes = jax.device_get(quick_jit(_linearised)(likelihood, vector))
        if not np.isfinite(value) or not np.isfinite(slopes).all():
            return np.inf, 0 * step, np.eye(len(step)), None
        white = whitened(likelihood, covariance, slopes)
        fisher = white @ white.T
        return -value, -gradient[free], fisher[np.ix_(free, free)], (vector, float(value), fisher + np.eye(len(vector)))

    found = descend_once(model, int(free.sum()), least_damping=1e-5, steps=_MOST_STEPS, settled=settled)
    if found is None:
        return Best(start, -np.inf, np.eye(len(start)), -np.inf)
    volume = np.linalg.slogdet(found[2][np.ix_(free, free)] / (2 * np.pi))[1]
    return Best(*found, found[1] - volume / 2)  # type: ignore[call-arg]


def covariance_at(likelihood: NoiseLikelihood, vector: np.ndarray) -> Float[np.ndarray, "9 times bins"]:
    """From the program that the fit has compiled."""
    return np.asarray(quick_jit(_linearised)(likelihood, vector)[1])


def slopes_at(likelihood: NoiseLikelihood, vector: np.ndarray) -> Float[np.ndarray, "size 9 times bins"]:
    """Of that covariance."""
    return np.asarray(quick_jit(_linearised)(likelihood, vector)[2])


def whitened(
    likelihood: NoiseLikelihood,
    covariance: Float[np.ndarray, "9 times bins"],
    changes: Float[np.ndarray, "some 9 times bins"],
) -> Float[np.ndarray, "some entries"]:
    """Changes of the covariance as vectors whose products are their Fisher matrix."""
    whiteners = np.linalg.inv(np.linalg.cholesky(matrices_of(covariance)))
    maps = planes(whiteners @ _BASIS[:, None, None] @ whiteners.conj().mT) * _NORMS[:, None, None]
    maps = (maps * np.sqrt(np.asarray(likelihood.counts))).transpose(2, 3, 1, 0)
    return np.asarray((maps @ changes.transpose(2, 3, 1, 0)).reshape(-1, len(changes)).T)


def _linearised(likelihood: NoiseLikelihood, vector: Array) -> tuple[Any, Array, Array]:
    """The log-density with its gradient, and the covariance with its slopes."""
    covariance, along = jax.linearize(likelihood.covariance, vector)
    return jax.value_and_grad(likelihood.log_density)(vector), covariance, jax.vmap(along)(np.eye(len(vector)))
