"""Set up a posterior from a measurement: range, search, compress and whiten."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.distributions import Uniform

from pci_jax.errors import InputError
from pci_jax.fit.delays import model_delays
from pci_jax.fit.model import Model
from pci_jax.instrument.measurement import Measurement
from pci_jax.instrument.orbits import Orbits, analytic_orbits
from pci_jax.noise.blocks import block_covariance
from pci_jax.noise.regression import covariance_regression
from pci_jax.posterior.compression import compress, every_bin
from pci_jax.posterior.exact import ExactResidual
from pci_jax.posterior.mode import find_mode, informed, starting_posterior
from pci_jax.posterior.posterior import Posterior
from pci_jax.ranging.estimate import DelayEstimate
from pci_jax.search.detection import BinaryFitter, Detection
from pci_jax.search.templates import default_max_fdot, side_band
from pci_jax.sources.coordinates import SignalCoordinates
from pci_jax.streams.band import Band
from pci_jax.streams.edges import PolynomialEdges
from pci_jax.streams.layout import Layout

_BINARY_PRIORS = ("f0", "fdot", "ecliptic_latitude", "ecliptic_longitude")


@dataclass(frozen=True, eq=False)
class Problem:
    """A posterior that is ready to sample, and how it came about."""

    posterior: Posterior
    estimate: DelayEstimate
    """The delays from before any source was fitted."""
    measurement: Measurement
    exact: ExactResidual
    detection: Detection | None = None
    caveats: tuple[str, ...] = ()

    @property
    def exact_posterior(self) -> Posterior:
        """The same posterior, in the same coordinates, without the compression."""
        return replace(self.posterior, residual=self.exact)


def prepare_ranging(
    measurement: Measurement,
    band: tuple[float, float] | None = None,
    *,
    orbits: Orbits | None = None,
    model: Model = Model(),
) -> Problem:
    """The posterior of the delays and the noise, from `band` (Hz) or from all usable frequencies."""
    if model.covariance == "regression" or model.taper is not None:
        raise InputError("the covariance regression and the taper act on a source's band; ranging has a Ψ per block")
    _check_priors(model, ())
    estimate = model_delays(measurement, Layout(wide=band), band is None, orbits, model)
    return _finished(_delay_problem(measurement, estimate, model), model)


def prepare_binary(
    measurement: Measurement, band: tuple[float, float], *, orbits: Orbits | None = None, model: Model = Model()
) -> Problem:
    """The posterior of the delays, the noise and the loudest binary in `band` (Hz), which a search finds.

    If the band holds no source, the posterior has none, and the fit warns.
    """
    _check_priors(model, _BINARY_PRIORS)
    estimate = model_delays(measurement, Layout(narrow=band), model.whole_band, orbits, model)
    duration, warnings = len(measurement.links) * measurement.dt, []
    orbits = measurement.orbits if orbits is None else orbits
    if orbits is None:
        orbits = analytic_orbits(measurement.t0, duration)
        warnings.append(
            "No orbits were given, so the source's response assumes analytic ones that start at ecliptic longitude 0. "
            "Unless those are the true ones, the source's parameters are wrong: pass --orbits."
        )
    limit = default_max_fdot(band[1], duration)
    fdots = _bulk(model.priors["fdot"]) if "fdot" in model.priors else (-limit, limit)
    fitter = BinaryFitter(estimate.point, measurement, orbits, fdots)
    detection = fitter.detect()
    if detection.coordinates is None:
        problem = _delay_problem(measurement, estimate, replace(model, priors=_delay_priors(model)))
        return _finished(replace(problem, detection=detection, caveats=tuple(warnings)), model)

    f0, fdot = float(detection.coordinates.f0), float(detection.coordinates.fdot)
    room = side_band(f0, duration, abs(fdot))
    if not band[0] + room < f0 < band[1] - room:
        warnings.append(
            f"The source, at {f0:.7g} Hz, lies within {room:.2g} Hz of the band's edge, so part of it is left out and "
            "the search may have settled on a side lobe. Move the band."
        )
    defaults = {
        "f0": Uniform(min(band[0] + room, f0 - room), max(band[1] - room, f0 + room)),
        # A weak source's fdot spreads over the searched range, and NUTS diverges wherever it meets an edge.
        "fdot": Uniform(fdot - 4 * limit, fdot + 4 * limit),
    }
    if not fdots[0] < fdot < fdots[1] and "fdot" not in model.priors:
        warnings.append(
            f"The source's fdot, {fdot:.3g} Hz/s, lies outside the range that was searched. Widen that range."
        )
    peak, exact = fitter.posterior(
        detection.coordinates,
        defaults | dict(model.priors),
        model.amplitude_prior == "isotropic",
        model.covariance == "regression",
    )
    detection = detection._replace(snr=peak.snr)
    return _finished(Problem(peak.posterior, estimate, measurement, exact, detection, tuple(warnings)), model)


def prepare_signal(
    measurement: Measurement,
    band: tuple[float, float],
    signal: Callable[[dict[str, Array], Array], Array],
    start: Mapping[str, float],
    *,
    model: Model,
) -> Problem:
    """The posterior of the delays, the noise and the scalar parameters of any signal in `band` (Hz).

    `signal(parameters, frequencies)` is a JAX function that returns (bins, 6) link data at consecutive DFT bins, scaled
    like `to_fourier`. Every parameter needs an entry in `model.priors`, and one in `start` on the slope of the mode.
    """
    names = tuple(start)
    _check_priors(model, names)
    if missing := [name for name in names if name not in model.priors]:
        raise InputError(
            f"no prior for {', '.join(missing)}; give each parameter a NumPyro distribution in Model(priors=...)"
        )
    estimate = model_delays(measurement, Layout(narrow=band), model.whole_band, None, model)
    coordinates = SignalCoordinates(jnp.array([float(start[name]) for name in names]), names, signal)
    frequencies = estimate.band.links.frequencies
    shape = jax.eval_shape(signal, coordinates.parameters(jnp.zeros(len(names))), frequencies).shape
    if shape != (len(frequencies), 6):
        raise InputError(f"the signal has shape {shape}, but ({len(frequencies)}, 6) is needed: one row per frequency")
    exact = ExactResidual(estimate.band, jnp.asarray(estimate.coefficients), coordinates)
    widths = [np.ptp(_bulk(model.priors[name])) / 2 for name in names]
    scatter, mode = _scatter(estimate.band, estimate.point.streams), jnp.zeros(exact.delays.size + len(names))
    # The first covariance still holds the signal's power.
    for _ in range(3):
        noise = block_covariance(scatter, estimate.band.counts, estimate.band.diagonal)
        peak = find_mode(
            replace(starting_posterior(exact, noise, estimate.coefficients, coordinates, widths), mode=mode)
        )
        scatter, mode = peak.scatter, peak.posterior.mode
    return _finished(Problem(replace(peak.posterior, priors=dict(model.priors)), estimate, measurement, exact), model)


_scatter = jax.jit(Band.scatter)


def _delay_problem(measurement: Measurement, estimate: DelayEstimate, model: Model) -> Problem:
    point = estimate.point
    noise = block_covariance(_scatter(point.band, point.streams), point.band.counts, point.band.diagonal)
    residual = every_bin(point) if model.covariance == "regression" else compress(point)
    posterior = find_mode(starting_posterior(residual, noise, point.delays)).posterior
    return Problem(
        replace(posterior, priors=dict(model.priors)),
        estimate,
        measurement,
        ExactResidual(point.band, posterior.delays),
    )


def _finished(problem: Problem, model: Model) -> Problem:
    """The problem with the likelihood and the noise model that `model` asks for."""
    posterior = problem.exact_posterior if model.exact else problem.posterior
    if problem.estimate.elsewhere is not None:
        posterior = informed(posterior, problem.estimate.elsewhere)
    if model.covariance == "regression":
        edges = problem.estimate.band.edges
        assert isinstance(edges, PolynomialEdges)
        covariance = posterior.noise.covariances(posterior.noise.initial())[0]
        posterior = replace(posterior, noise=covariance_regression(covariance, edges.basis))
    if posterior.priors and not np.isfinite(_log_prior(posterior, posterior.initial_position)):
        values = posterior.parameters(posterior.initial_position)
        outside = [
            f"{name} = {values[name]}"
            for name, prior in posterior.priors.items()
            if not np.all(prior.support(values[name]))
        ]
        raise InputError(
            f"the best fit has {' and '.join(outside)}, outside its prior; widen the prior, or move the band"
        )
    return replace(problem, posterior=posterior)


_log_prior = jax.jit(Posterior.log_prior)


def _delay_priors(model: Model) -> dict[str, Any]:
    return {name: prior for name, prior in model.priors.items() if name == "delays"}


def _check_priors(model: Model, names: tuple[str, ...]) -> None:
    if unknown := [name for name in model.priors if name not in ("delays", *names)]:
        raise InputError(
            f"there is a prior for {', '.join(unknown)}, but the parameters are {', '.join(('delays', *names))}"
        )


def _bulk(prior: Any) -> tuple[float, float]:
    """The range that holds nearly all of a scalar prior."""
    draws = np.asarray(prior.sample(jax.random.key(0), (4096,)))
    return float(draws.min()), float(draws.max())
