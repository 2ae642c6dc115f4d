"""The Bayes factor of a binary against noise alone, for sources too weak for the search."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Complex, Float
from numpyro.distributions import Distribution, Uniform

from pci_jax.errors import FitWarning, InputError
from pci_jax.fit.delays import model_delays
from pci_jax.instrument.measurement import Measurement, checked_number
from pci_jax.instrument.orbits import Orbits
from pci_jax.linalg.pytree import pytree, static
from pci_jax.linalg.small import matmul, matvec, whitener3
from pci_jax.posterior.compressed import CompressedResidual
from pci_jax.posterior.model import Model
from pci_jax.posterior.operator import SignalOperator
from pci_jax.posterior.preparation import band_likelihood
from pci_jax.ranging.estimate import LASER_FREE
from pci_jax.samplers.tempering import finite, temper
from pci_jax.sources.amplitudes import AmplitudeFit, draw_amplitudes, fit_amplitudes, log_evidence
from pci_jax.sources.binary import Binary, physical_amplitudes
from pci_jax.sources.galactic import NONLINEAR
from pci_jax.sources.spectrum import Response, binary_templates, record_response
from pci_jax.streams.band import subband_scatter
from pci_jax.streams.layout import Layout

_RUNS = 4
_BATCH = 125
"""Particles that are evaluated together, which bounds the memory."""
_MOST_ERROR = 0.5
"""Nats."""


@dataclass(frozen=True, eq=False)
class Evidence:
    """What `binary_evidence` returns."""

    log_bayes_factor: float
    """Natural logarithm of p(data | binary) / p(data | noise alone)."""
    error: float
    """Its Monte Carlo standard error, from the scatter of four independent runs."""
    draws: dict[str, np.ndarray]
    """Equally weighted posterior draws of the eight fields of `Binary`."""


@pytree
class WeakBinary:
    """A binary's prior, and its likelihood over that of noise alone, at fixed delays and Ψ.

    A position is (f0, fdot, latitude, longitude), with the latitude's sine in its place if the sky is isotropic.
    """

    streams: Complex[Array, "rows 3"]
    """Whitened."""
    whiteners: Complex[Array, "rows 3 3"]
    """Or one for all rows."""
    operator: SignalOperator
    response: Response
    amplitude_scale: Float[Array, ""]
    priors: list[Any]
    isotropic: bool = static()

    def log_prior(self, position: Float[Array, " 4"]) -> Float[Array, ""]:
        terms = [jnp.where(p.support(x), p.log_prob(x), -jnp.inf) for p, x in zip(self.priors, position, strict=True)]
        return jnp.stack(terms).sum()

    def log_likelihood(self, position: Float[Array, " 4"]) -> Float[Array, ""]:
        """With the amplitudes integrated out."""
        value = log_evidence(self._fit(position), jnp.zeros(2))
        # A template that vanishes in the band cannot be fitted, and explains the data just as noise does.
        return jnp.where(jnp.isfinite(value), value, 0)

    def binary(self, key: Array, position: Float[Array, " 4"]) -> Binary:
        """The binary at a position, with amplitudes drawn from their conditional."""
        amplitudes = draw_amplitudes(key, self._fit(position), jnp.zeros(2))
        return Binary(*self._physical(position), *physical_amplitudes(amplitudes * self.amplitude_scale))

    def _physical(self, position: Array) -> tuple[Array, Array, Array, Array]:
        f0, fdot, latitude, longitude = position
        return f0, fdot, jnp.arcsin(latitude) if self.isotropic else latitude, longitude

    def _fit(self, position: Array) -> AmplitudeFit:
        links = binary_templates(self.response, *self._physical(position))
        templates = jax.vmap(self.operator, -1, -1)(links)
        whiteners = self.whiteners[: len(templates)] * self.amplitude_scale
        return fit_amplitudes(self.streams[: len(templates)], matmul(whiteners, templates), 0.0)


def binary_evidence(
    measurement: Measurement,
    band: tuple[float, float],
    priors: Mapping[str, Any],
    amplitude_scale: float,
    *,
    orbits: Orbits | None = None,
    seed: int = 0,
    particles: int = 1000,
) -> Evidence:
    """The Bayes factor of one binary in a band against noise alone, by tempered SMC. Any record will do.

    The delays and Ψ are held at their best values for noise alone.

    Args:
        measurement: The record.
        band: The lowest and highest frequency, Hz.
        priors: Proper NumPyro distributions for `f0` and `fdot`, and for `ecliptic_latitude` and `ecliptic_longitude`
            unless the sky is isotropic.
        amplitude_scale: A strain: the rms of the complex Gaussian prior on each of the two `circular_amplitudes`.
        orbits: For the source's response. By default the record's own.
        seed: Seed of every random draw.
        particles: In each of four independent runs. At least 100.
    """
    if not isinstance(particles, int) or particles < 100:
        raise InputError(f"particles is {particles}, but a whole number, 100 or more, is needed")
    target = weak_binary(measurement, band, priors, amplitude_scale, orbits)
    rng = np.random.default_rng(seed)

    prior = finite(lambda points: np.asarray(_log_priors(target, points)))

    def density(points: np.ndarray) -> np.ndarray:
        return np.asarray(_log_priors(target, points) + _log_likelihoods(target, points))

    starts = (
        np.asarray(_prior_draws(jax.random.key(rng.integers(2**32)), target.priors, particles)) for _ in range(_RUNS)
    )
    clouds = [temper(rng, density, prior, start) for start in starts]
    logs = np.array([cloud.log_evidence for cloud in clouds])
    # Each run's evidence is unbiased, and its logarithm is not, so the mean is of the former.
    log_factor, error = scipy.special.logsumexp(logs) - math.log(_RUNS), logs.std(ddof=1) / math.sqrt(_RUNS)
    if error > _MOST_ERROR:
        warnings.warn(
            f"NOT CONVERGED: independent runs give log Bayes factors from {logs.min():.1f} to {logs.max():.1f}, so some "
            "miss a mode. Take more particles, or narrower priors.",
            FitWarning,
            stacklevel=2,
        )
    weights = np.repeat(scipy.special.softmax(logs), particles) / particles
    chosen = rng.choice(np.concatenate([cloud.points for cloud in clouds]), particles, p=weights)
    draws = _binaries(jax.random.fold_in(jax.random.key(seed), _RUNS), target, chosen)
    return Evidence(float(log_factor), float(error), jax.device_get(draws)._asdict())


def weak_binary(
    measurement: Measurement,
    band: tuple[float, float],
    priors: Mapping[str, Any],
    amplitude_scale: float,
    orbits: Orbits | None,
) -> WeakBinary:
    """Check the arguments of `binary_evidence`, and fit the delays and Ψ for noise alone."""
    scale = checked_number("amplitude_scale", amplitude_scale, "strain", positive=True)
    ordered = _ordered_priors(priors)
    given, orbits = orbits, measurement.orbits if orbits is None else orbits
    if orbits is None:
        raise InputError("the measurement carries no orbits, which a binary's response needs; pass orbits=...")
    f0, fdot = np.asarray(_prior_draws(jax.random.key(0), ordered, 4096)).T[:2]
    if not band[0] <= f0.min() <= f0.max() <= band[1]:
        raise InputError(
            f"the prior on f0 reaches from {f0.min():.7g} to {f0.max():.7g} Hz, but must lie inside the band, "
            f"{band[0]:g}–{band[1]:g} Hz; narrow the prior or widen the band"
        )
    estimate = model_delays(measurement, Layout(narrow=band), False, given, Model(), for_source=True)
    for caveat in estimate.caveats:
        warnings.warn(caveat, FitWarning, stacklevel=3)
    if not estimate.residual_to_floor < LASER_FREE:
        warnings.warn(
            f"The residual is {estimate.residual_to_floor:.3g} times the nominal floor, so the noise estimate holds laser "
            "noise or a loud source, and the Bayes factor cannot be trusted.",
            FitWarning,
            stacklevel=3,
        )
    likelihood = band_likelihood(estimate.point)[0]
    response = record_response(measurement, orbits, likelihood.frequencies, float(np.abs(fdot).max()))
    streams, whiteners = _whitened(likelihood.data, likelihood.noise.counts)
    isotropic = "ecliptic_latitude" not in priors
    return WeakBinary(streams, whiteners, likelihood.operator, response, jnp.asarray(scale), ordered, isotropic)


def _ordered_priors(priors: Mapping[str, Any]) -> list[Any]:
    if not {"f0", "fdot"} <= set(priors) <= set(NONLINEAR):
        raise InputError(
            f"there are priors for {', '.join(priors) or 'nothing'}, but f0 and fdot each need one, and only "
            "ecliptic_latitude and ecliptic_longitude may have one too"
        )
    for name, prior in priors.items():
        if not isinstance(prior, Distribution) or prior.shape() or type(prior).sample is Distribution.sample:
            raise InputError(
                f"the prior on {name} is {prior!r}, but a proper NumPyro distribution of a scalar is needed"
            )
    sky = {"ecliptic_latitude": Uniform(-1.0, 1.0), "ecliptic_longitude": Uniform(0.0, 2 * math.pi)}
    return [(sky | dict(priors))[name] for name in NONLINEAR]


def _prior_draws(key: Array, priors: list[Any], count: int) -> Array:
    keys = jax.random.split(key, len(priors))
    return jnp.stack([prior.sample(key, (count,)) for prior, key in zip(priors, keys, strict=True)], -1)


@jax.jit
def _whitened(data: CompressedResidual, counts: Array) -> tuple[Array, Array]:
    scatter = data.remainder + subband_scatter(data.rows, data.subbands, len(counts))
    whiteners = whitener3(scatter / counts[:, None, None])
    whiteners = whiteners if len(counts) == 1 else whiteners[data.subbands]
    return matvec(whiteners, data.rows), whiteners


@jax.jit
def _log_priors(target: WeakBinary, positions: Array) -> Array:
    return jax.vmap(target.log_prior)(positions)


@jax.jit
def _log_likelihoods(target: WeakBinary, positions: Array) -> Array:
    return jax.lax.map(target.log_likelihood, positions, batch_size=_BATCH)


@jax.jit
def _binaries(key: Array, target: WeakBinary, positions: Array) -> Binary:
    keys = jax.random.split(key, len(positions))
    return jax.lax.map(lambda pair: target.binary(*pair), (keys, positions), batch_size=_BATCH)
