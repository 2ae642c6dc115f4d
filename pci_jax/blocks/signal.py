"""Set up the posterior of a user's source."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pci_jax.errors import InputError
from pci_jax.fit.orbits import checked_delays
from pci_jax.fit.problem import Problem, check_priors, finished, has_bin_noise
from pci_jax.instrument.measurement import Measurement
from pci_jax.instrument.orbits import Orbits
from pci_jax.posterior.compressed import BandSignal
from pci_jax.posterior.exact import exact_residual
from pci_jax.posterior.likelihood import TOLERANCE, operator_error
from pci_jax.posterior.mode import Peak, refit_noise, starting_posterior
from pci_jax.posterior.model import Model
from pci_jax.posterior.placement import placed_signals
from pci_jax.posterior.posterior import Posterior
from pci_jax.posterior.preparation import band_likelihood, with_reference
from pci_jax.posterior.residual import SourceSignal
from pci_jax.ranging.result import DelayEstimate
from pci_jax.sources.coordinates import Coordinates, PlainCoordinates, plain_coordinates
from pci_jax.sources.priors import extent, on_any_branch, support_range
from pci_jax.sources.source import Function, Source, as_source
from pci_jax.streams.layout import Layout

_EXCLUDED, _CLEAR = -5.0, 2.0
"""σ from a prior's edge inwards to the best fit. Below the first the data exclude the prior, and it is refused."""


def prepare_signal(
    measurement: Measurement,
    band: tuple[float, float],
    signal: Source | Function,
    start: Mapping[str, float],
    *,
    model: Model = Model(),
    orbits: Orbits | None = None,
) -> Problem:
    """The posterior of the delays, the noise and the scalar parameters of any signal in a band.

    The likelihood is that of `prepare_likelihood`, or the exact one if the signal is too wide for that.

    Args:
        measurement: The record.
        band: The lowest and highest frequency, Hz.
        signal: A `Source`, or a JAX function `(parameters, frequencies)` that returns (bins, 6) link data at
            consecutive DFT bins, scaled like `to_fourier`.
        start: A value for each parameter, on the slope of the mode. Nothing is searched for.
        model: What to assume. Its `priors` need an entry for each parameter to which the source gives no range.
        orbits: They give the delays a trend if pseudoranges do not, and tell the two directions of an arm apart.
    """
    source = as_source(signal)
    coordinates = source.coordinates(_checked_start(start))
    _widths(coordinates, model)
    estimate = checked_delays(measurement, Layout(narrow=band), model.whole_band, orbits, model)
    problem = _problem(measurement, estimate, source, coordinates, model)
    if (within := _within_priors(problem.posterior, source, model)) is not None:
        problem = _problem(measurement, estimate, source, within, model)
    return finished(problem, model)


def _problem(
    measurement: Measurement, estimate: DelayEstimate, source: Source, coordinates: Coordinates, model: Model
) -> Problem:
    """At the likelihood's maximum nearest to the coordinates' origin."""
    point, widths = estimate.point, _widths(coordinates, model)
    narrow, wide = placed_signals(source, coordinates, point.band)
    likelihood = band_likelihood(point, has_bin_noise(model))[0]

    def refined(residual: Any, last: Peak | None) -> Peak:
        noise = likelihood.noise if last is None else last.posterior.noise
        posterior = starting_posterior(residual, noise, point.delays, coordinates, widths)
        posterior = posterior if last is None else replace(posterior, mode=last.posterior.mode)
        return refit_noise(posterior, point.band.counts, point.band.diagonal, 2)

    amplitudes = jnp.zeros(len(coordinates.amplitude_priors), complex) if coordinates.amplitude_priors else None
    residual = replace(likelihood.data, signal=BandSignal(narrow, likelihood.operator), amplitudes=amplitudes)
    peak = refined(residual, None)
    if not math.isfinite(peak.misfit):
        raise InputError("a template vanishes at the start, or two are the same there; start nearer the mode")
    exact = exact_residual(point, wide, peak.amplitudes)
    use_exact = False
    if likelihood.finer is not None:
        best = np.asarray(peak.posterior.mode)[point.delays.size :], peak.amplitudes
        likelihood = with_reference(likelihood, point, _links(narrow, *best), _links(wide, *best))
        use_exact = model.exact or not operator_error(likelihood, likelihood.reference) < TOLERANCE / 2
    peak = refined(
        exact if use_exact else replace(residual, rows=likelihood.data.rows, amplitudes=peak.amplitudes), peak
    )
    return Problem(
        replace(peak.posterior, priors=on_any_branch(model.priors, source.periodic)), estimate, measurement, exact
    )


def _within_priors(posterior: Posterior, source: Source, model: Model) -> Coordinates | None:
    """Coordinates that never meet an edge of a prior that cuts into the posterior, or None if none does."""
    if not isinstance(posterior.coordinates, PlainCoordinates):
        return None
    count, start, bounded = posterior.delays.size, {}, dict(source.bounded)
    best = posterior.source_parameters(posterior.initial_position)
    errors = np.linalg.norm(posterior.scale[count:], axis=1)
    for name, error in zip(posterior.coordinates.names, errors, strict=True):
        start[name] = float(best[name])
        low, high = support_range(model.priors[name]) if name in model.priors else (-math.inf, math.inf)
        inward = min(start[name] - low, high - start[name]) / error
        if math.isfinite(high - low) and _EXCLUDED < inward < _CLEAR and name not in (*bounded, *source.periodic):
            margin = min(error, (high - low) / 4)
            start[name], bounded[name] = float(np.clip(start[name], low + margin, high - margin)), (low, high)
    return (
        None
        if bounded == dict(source.bounded)
        else plain_coordinates(start, bounded, source.periodic, source.amplitudes)
    )


_links = jax.jit(SourceSignal.links)


def _checked_start(start: Mapping[str, Any]) -> dict[str, float]:
    for name, value in start.items():
        if not isinstance(name, str) or np.ndim(value) or np.iscomplexobj(value) or not np.isfinite(value):
            raise InputError(f"the start has {name!r} = {value}, but a name and one finite, real number are needed")
    return {name: float(value) for name, value in start.items()}


def _widths(coordinates: Coordinates, model: Model) -> list[float]:
    """How far each offset may go."""
    check_priors(model, coordinates.names)
    declared = dict(zip(coordinates.names, coordinates.widths, strict=True))
    if missing := [name for name, width in declared.items() if width is None and name not in model.priors]:
        raise InputError(
            f"no prior for {', '.join(missing)}; give each parameter a NumPyro distribution in Model(priors=...), or a "
            "range in its Source's bounded or periodic"
        )
    return [width or float(np.ptp(extent(model.priors[name])[2:])) / 2 for name, width in declared.items()]
