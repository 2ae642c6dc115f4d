"""A user's source, which NUTS moves together with the delays."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from pci_jax.blocks.parts import Finder, Smooth
from pci_jax.blocks.scene import Scene
from pci_jax.compilation.quick_jit import setup_jit
from pci_jax.errors import InputError
from pci_jax.instrument.measurement import Measurement
from pci_jax.posterior.compressed import BandSignal
from pci_jax.posterior.exact import exact_residual
from pci_jax.posterior.likelihood import TOLERANCE, operator_error
from pci_jax.posterior.mode import Peak, refit_noise, starting_posterior
from pci_jax.posterior.model import Model
from pci_jax.posterior.placement import placed_signals
from pci_jax.posterior.posterior import Posterior
from pci_jax.posterior.preparation import with_reference
from pci_jax.posterior.residual import SourceSignal
from pci_jax.sources.coordinates import Coordinates, PlainCoordinates, plain_coordinates
from pci_jax.sources.priors import extent, on_any_branch, support_range
from pci_jax.sources.source import Function, Source, as_source
from pci_jax.sources.sum import numbered, sum_sources

_EXCLUDED, _CLEAR = -5.0, 2.0
"""σ from a prior's edge inwards to the best fit. Below the first the data exclude the prior, and it is refused."""


class Signal(Finder):
    """A block for `prepare_fit`: any signal with scalar parameters, from a start. NUTS moves it with the delays.

    Several are fitted as their `sum_sources`, so the names of signal k then gain the suffix _k.

    Args:
        source: A `Source`, or a JAX function as for `prepare_signal`.
        start: A value for each parameter, on the slope of the mode. Nothing is searched for.
        priors: A NumPyro distribution for each parameter to which neither the source nor the `Model` gives a range.
    """

    name, turn, needs_orbits = "signal", 0, False

    def __init__(
        self, source: Source | Function, start: Mapping[str, float], priors: Mapping[str, Any] | None = None
    ) -> None:
        self.given, self.source, self.start = source, as_source(source), _checked_start(start)
        self.priors, self.coordinates = dict(priors or {}), self.source.coordinates(self.start)

    @classmethod
    def summed(cls, signals: Sequence["Signal"]) -> "Signal":
        """Several as one."""
        start, priors = numbered(each.start for each in signals), numbered(each.priors for each in signals)
        return cls(sum_sources([each.given for each in signals]), start, priors) if signals[1:] else signals[0]

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(self.coordinates.names)

    def check(self, measurement: Measurement, band: tuple[float, float], model: Model) -> None:
        _widths(self.coordinates, model)

    def find(self, scene: Scene, last: Smooth | None) -> Smooth:
        part = _fitted(scene, self.source, self.coordinates, last)
        if last is None and (within := _within_priors(part.posterior, self.source, scene.model)) is not None:
            part = _fitted(scene, self.source, within, None)
        return part


def _fitted(scene: Scene, source: Source, coordinates: Coordinates, last: Smooth | None) -> Smooth:
    """At the likelihood's maximum nearest to the last one, or else to the coordinates' origin."""
    if last is not None and last.posterior.coordinates is not None:
        coordinates = last.posterior.coordinates
    point, model, likelihood, widths = scene.point, scene.model, scene.likelihood, _widths(coordinates, scene.model)
    narrow, wide = placed_signals(source, coordinates, point.band)

    def refined(residual: Any, noise: Any, last: Smooth | Peak | None) -> Peak:
        posterior = starting_posterior(residual, noise, point.delays, coordinates, widths)
        posterior = posterior if last is None else replace(posterior, mode=last.posterior.mode)
        return refit_noise(posterior, point.band.counts, point.band.diagonal, 2)

    amplitudes = jnp.zeros(len(coordinates.amplitude_priors), complex) if coordinates.amplitude_priors else None
    residual = replace(likelihood.data, signal=BandSignal(narrow, likelihood.operator), amplitudes=amplitudes)
    peak = refined(residual, likelihood.noise, last)
    if not math.isfinite(peak.misfit):
        raise InputError("a template vanishes at the start, or two are the same there; start nearer the mode")
    exact = exact_residual(point, wide, peak.amplitudes)
    use_exact = False
    if likelihood.finer is not None:
        best = np.asarray(peak.posterior.mode)[point.delays.size :], peak.amplitudes
        likelihood = with_reference(likelihood, point, _links(narrow, *best), _links(wide, *best))
        # Beside other blocks, whose rows are the likelihood's, `sample` judges the operator on the draws.
        use_exact = scene.alone and (
            model.exact or not operator_error(likelihood, likelihood.reference) < TOLERANCE / 2
        )
    residual = replace(residual, rows=likelihood.data.rows, amplitudes=peak.amplitudes)
    posterior = refined(exact if use_exact else residual, peak.posterior.noise, peak).posterior
    return Smooth(
        scene=scene, posterior=replace(posterior, priors=on_any_branch(model.priors, source.periodic)), exact=exact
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


_links = setup_jit(SourceSignal.links)


def _checked_start(start: Mapping[str, Any]) -> dict[str, float]:
    for name, value in start.items():
        if not isinstance(name, str) or np.ndim(value) or np.iscomplexobj(value) or not np.isfinite(value):
            raise InputError(f"the start has {name!r} = {value}, but a name and one finite, real number are needed")
    return {name: float(value) for name, value in start.items()}


def _widths(coordinates: Coordinates, model: Model) -> list[float]:
    """How far each offset may go."""
    declared = dict(zip(coordinates.names, coordinates.widths, strict=True))
    if missing := [name for name, width in declared.items() if width is None and name not in model.priors]:
        raise InputError(
            f"no prior for {', '.join(missing)}; give each parameter a NumPyro distribution in its priors, or a "
            "range in its Source's bounded or periodic"
        )
    return [width or float(np.ptp(extent(model.priors[name])[2:])) / 2 for name, width in declared.items()]
