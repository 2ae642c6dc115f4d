"""Set up the posterior of a user's source."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pci_jax.errors import InputError
from pci_jax.fit.model import Model
from pci_jax.fit.orbits import checked_delays
from pci_jax.fit.problem import Problem, check_priors, finished, has_bin_noise
from pci_jax.instrument.measurement import Measurement
from pci_jax.instrument.orbits import Orbits
from pci_jax.posterior.compressed import BandSignal
from pci_jax.posterior.exact import exact_residual
from pci_jax.posterior.likelihood import TOLERANCE, operator_error
from pci_jax.posterior.mode import Peak, refit_noise, starting_posterior
from pci_jax.posterior.preparation import band_likelihood, with_reference
from pci_jax.posterior.residual import SourceSignal
from pci_jax.sources.coordinates import Coordinates
from pci_jax.sources.priors import extent, on_any_branch
from pci_jax.sources.source import Function, Source, as_source
from pci_jax.streams.band import Band
from pci_jax.streams.layout import Layout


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
    widths = _widths(coordinates, model)
    estimate = checked_delays(measurement, Layout(narrow=band), model.whole_band, orbits, model)
    point = estimate.point
    narrow, wide = _signals(source, coordinates, point.band)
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
        raise InputError("the signal is not finite at the start, or a template vanishes there; start nearer the mode")
    exact = exact_residual(point, wide, peak.amplitudes)
    if likelihood.finer is not None:
        best = np.asarray(peak.posterior.mode)[point.delays.size :], peak.amplitudes
        likelihood = with_reference(likelihood, point, _links(narrow, *best), _links(wide, *best))
        model = replace(
            model, exact=model.exact or not operator_error(likelihood, likelihood.reference) < TOLERANCE / 2
        )
    residual = replace(residual, rows=likelihood.data.rows, amplitudes=peak.amplitudes)
    peak = refined(exact if model.exact and likelihood.finer is not None else residual, peak)
    priors = on_any_branch(model.priors, source.periodic)
    return finished(Problem(replace(peak.posterior, priors=priors), estimate, measurement, exact), model)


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


def _signals(source: Source, coordinates: Coordinates, band: Band) -> tuple[SourceSignal, SourceSignal]:
    """The source for the narrow band, and for the links, whose bins may reach further.

    A source that is built on a `response` knows only one of the two sets of bins, which then serves for both.
    """
    wide, first = band.links.frequencies, int(np.asarray(band.bins)[0])
    narrow, above = jnp.asarray(np.asarray(wide)[first:][: band.narrow]), len(wide) - first - band.narrow
    faults = [_fault(source, coordinates, frequencies) for frequencies in (narrow, wide)]
    if faults[0] and faults[1]:
        raise faults[0]
    return (
        SourceSignal(source, coordinates, *((wide, (-first, -above)) if faults[0] else (narrow, (0, 0)))),
        SourceSignal(source, coordinates, *((narrow, (first, above)) if faults[1] else (wide, (0, 0)))),
    )


def _fault(source: Source, coordinates: Coordinates, frequencies: Array) -> Exception | None:
    """Why a source cannot be evaluated on some bins, if so."""

    def parts(offsets: Array, frequencies: Array) -> tuple[Array | None, Array | None]:
        values = coordinates.parameters(offsets)
        return source.links(values, frequencies), source.templates(values, frequencies)

    try:
        links, templates = jax.eval_shape(parts, np.zeros(len(coordinates.names)), frequencies)
    except (TypeError, ValueError) as error:
        return error
    shape, count = (len(frequencies), 6), len(coordinates.amplitude_priors)
    if (links is not None or not count) and getattr(links, "shape", None) != shape:
        return InputError(
            f"the signal has shape {getattr(links, 'shape', None)}, but {shape} is needed: one row per frequency"
        )
    if (found := getattr(templates, "shape", None)) != (needed := (*shape, count) if count else None):
        return InputError(
            f"the templates have shape {found}, but {needed} is needed: one row per frequency, and one template for each of "
            f"the source's {count} amplitudes"
        )
    return None
