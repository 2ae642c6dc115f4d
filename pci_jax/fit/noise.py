"""A fit of the noise's components and the delays."""

import re
from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np
import scipy.linalg
from jaxtyping import Array
from threadpoolctl import threadpool_limits

from pci_jax.blocks.noise.block import fit_components
from pci_jax.blocks.noise.cells import Cell, cell_edges, raw_columns, record_cells
from pci_jax.blocks.noise.component import NoiseComponent
from pci_jax.blocks.noise.findings import noise_findings
from pci_jax.blocks.noise.instrument import SHAPE_SD, ShapePrior
from pci_jax.blocks.noise.sky import FOREGROUND_BAND, Foreground
from pci_jax.blocks.noise.spectrogram import Tiles, spectrogram
from pci_jax.blocks.parts import Findings, Group
from pci_jax.blocks.scene import Scene
from pci_jax.compilation.quick_jit import quick_jit
from pci_jax.errors import InputError
from pci_jax.fit.delays import model_delays
from pci_jax.fit.orbits import source_orbits
from pci_jax.fit.problem import Components, Problem, assembled
from pci_jax.instrument.links import NOMINAL_DELAY
from pci_jax.instrument.measurement import Measurement
from pci_jax.instrument.orbits import Orbits
from pci_jax.noise.colour import frequency_groups
from pci_jax.noise.model import State
from pci_jax.posterior.model import Model
from pci_jax.posterior.posterior import Posterior
from pci_jax.ranging.estimate import DelayEstimate, Refit
from pci_jax.samplers.chains import Checkpoint, Draws, Sampler, run_nuts
from pci_jax.streams.layout import Layout, check_band, usable_band

_FEWEST_BINS = 50
_LOWEST, _LOWEST_BIN = 1e-4, 12
"""Hz, and the bin below which a record's ends and trends take up much of the noise."""


def prepare_noise(
    measurement: Measurement,
    components: Sequence[NoiseComponent] = (),
    band: tuple[float, float] | None = None,
    *,
    orbits: Orbits | None = None,
    model: Model = Model(),
    shape_sd: float | tuple[float, float] = SHAPE_SD,
    foreground: bool | None = None,
) -> Problem:
    """The posterior of the delays and of the noise as a sum: six readouts, six test masses and any other components.

    Each readout and test mass has a level and a smooth spectrum. The levels that the record states play no part.

    Args:
        measurement: The record.
        components: What else the noise holds, such as `Background()` or a `NoiseComponent` of your own.
        band: The lowest and highest frequency, Hz. By default all that is usable from 0.1 mHz up.
        orbits: For the foreground's response. By default the record's own.
        model: What to assume. It can have no priors, and no covariance but the default.
        shape_sd: How far the spectra may stray from the shapes that the record states: the prior's σ of the ten
            coefficients of a spline in ln ASD. A limit on a background rests on it. The six noises of a kind share one
            spline of this width. Each has another of its own, for which the data choose this width, a third of it or a
            tenth. A pair of numbers gives both widths, and 0 holds the shapes.
        foreground: Whether to add the Galaxy's `Foreground`. By default it is added if there are orbits, and if the data
            call for it with a log Bayes factor over 5.
    """
    check_components(components, model)
    shape_priors = _shape_priors(shape_sd)
    duration = len(measurement.links) * measurement.dt
    top = usable_band(measurement, np.full((1, 6), NOMINAL_DELAY), None)[1]
    low, high = band or (min(max(_LOWEST, _LOWEST_BIN / duration), top / 4), top)
    check_band(measurement, (low, high))
    edges, cells, tiles = cell_edges(low, high, duration), list[Cell](), list[Tiles]()

    def collect(cleaned: DelayEstimate, raw: DelayEstimate, refit: Refit) -> DelayEstimate:
        own, tile = _digested(cleaned, edges, duration)
        cells.extend(own)
        tiles.append(tile)
        return cleaned

    known, given, optional = measurement.orbits if orbits is None else orbits, list(components), list[NoiseComponent]()
    if not any(isinstance(component, Foreground) for component in components) and low < FOREGROUND_BAND[1]:
        if foreground and known is None:
            raise InputError("the foreground turns with the constellation, so it needs the orbits; pass --orbits")
        if known is not None and foreground is not False:
            (given if foreground else optional).append(Foreground(known))
    estimate = model_delays(measurement, Layout(wide=(low, high)), band is None, orbits, model, collect)
    with threadpool_limits(1, "blas"):
        problem = assembled(
            Scene(estimate, measurement, source_orbits(measurement, orbits)[0], band, model, True), [], (), orbits
        )
        found = fit_components(cells, edges, estimate.record.noise, shape_priors, given, optional)
        posterior = found.posterior(np.asarray(problem.posterior.scale))
    return replace(problem, components=Components(found, posterior, spectrogram(found, tiles)))


def with_components(problem: Problem, components: Sequence[NoiseComponent]) -> Problem:
    """A problem of some sources, with the components of the noise that those leave. A catalogue is taken out as one draw."""
    point, record = problem.estimate.point, problem.estimate.record
    residual = point._replace(streams=point.streams - sum(part.streams for part in problem.parts))
    frequencies, duration = np.asarray(point.band.frequencies)[: point.band.narrow], len(record.links) * record.dt
    edges, given = cell_edges(max(frequencies[0], _LOWEST_BIN / duration), frequencies[-1], duration), list(components)
    if (
        problem.orbits is not None
        and edges[0] < FOREGROUND_BAND[1]
        and not any(isinstance(own, Foreground) for own in given)
    ):
        given.append(Foreground(problem.orbits))
    cells, tile = _digested(replace(problem.estimate, point=residual), edges, duration)
    with threadpool_limits(1, "blas"):
        found = fit_components(cells, edges, record.noise, _shape_priors(SHAPE_SD), given, [])
        size = problem.posterior.delays.size
        posterior = found.posterior(np.asarray(problem.posterior.scale)[:size, :size])
    return replace(problem, components=Components(found, posterior, spectrogram(found, [tile])))


def _digested(estimate: DelayEstimate, edges: np.ndarray, duration: float) -> tuple[list[Cell], Tiles]:
    """Of a record of this `duration`, or of one of its pieces."""
    point, record, own = estimate.point, estimate.record, slice(estimate.band.narrow or None)
    columns, length = raw_columns(point)[:, own], len(record.links) * record.dt
    span, frequencies = record.t0 + np.array([0, length]), np.asarray(point.band.frequencies)[own]
    return record_cells(estimate, columns, edges), Tiles.of(
        columns[0], frequencies, point.counted, span, edges, length / duration
    )


def component_draws(
    problem: Problem, seed: int, sampler: Sampler, checkpoint: Checkpoint | None
) -> tuple[Draws, Findings]:
    """NUTS on the components and the delays: its chains, and what they say of the noise."""
    assert problem.components is not None
    (found, posterior, tiles), own = problem.components, problem.posterior
    mode, scale = np.append(own.mode, posterior.mode), scipy.linalg.block_diag(own.scale, posterior.scale)
    chains = run_nuts(
        posterior, {"delays": np.asarray(own.delays), "mode": mode, "scale": scale}, seed, sampler, checkpoint
    )
    with threadpool_limits(1, "blas"):
        findings = noise_findings(found, posterior, chains["position"])
    return chains, findings + Findings(
        groups={"spectrogram": tiles} | ({"parts": _powers(problem)} if problem.parts else {})
    )


def with_states(posterior: Posterior, chains: Draws, seed: int) -> Draws:
    """The components' chains as those of a posterior of the delays, with a Ψ for each draw."""
    positions = chains["position"][..., : len(posterior.mode)]
    key = np.random.default_rng([seed, 5]).integers(2**32, size=2, dtype=np.uint32)
    return chains | {"position": positions} | jax.device_get(quick_jit(_states)(posterior, key, positions))  # type: ignore[no-any-return]


def _powers(problem: Problem) -> Group:
    """The mean power of the data, of each kind of source and of the residual, over the nominal floor."""
    point, kinds = problem.estimate.point, dict[str, np.ndarray]()
    for part in (part for part in problem.parts if part.streams.any()):
        name = re.sub(r"^merger_\d+$", "mergers", getattr(part, "name", "source"))
        kinds[name] = kinds.get(name, 0) + part.streams
    frequencies = np.asarray(point.band.frequencies)
    edges = frequency_groups(frequencies[: point.band.narrow], _FEWEST_BINS)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.asarray(np.add.reduceat(values[: edges[-1]], edges[:-1]) / np.diff(edges))

    def power(streams: np.ndarray) -> tuple[tuple[str], np.ndarray, dict[str, str]]:
        plain = streams if point.course is None else point.course.coloured(frequencies, streams)
        return (
            ("frequency",),
            mean(np.mean(np.abs(plain) ** 2, 1)) * point.band.narrow / float(point.band.counts[0]),
            {},
        )

    every = {"data": point.streams, **kinds, "residual": point.streams - sum(kinds.values())}
    return Group({name: power(streams) for name, streams in every.items()}, {"frequency": mean(frequencies)}, {})


def _states(posterior: Posterior, key: Array, positions: Array) -> State:
    keys = jax.random.split(jax.random.wrap_key_data(key, impl="threefry2x32"), positions.shape[:2])
    state = posterior.initial_state()

    def draw(own: tuple[Array, Array]) -> State:
        return posterior.gibbs_step(*own, state)

    return jax.lax.map(lambda chain: jax.lax.map(draw, chain), (keys, positions))  # type: ignore[no-any-return]


def check_components(components: Sequence[NoiseComponent], model: Model) -> None:
    """Refuse what a fit of the components cannot take."""
    if not isinstance(components, Sequence) or not all(isinstance(each, NoiseComponent) for each in components):
        raise InputError(
            f"the components are {components!r}, but a list of NoiseComponent is needed, such as [Background()]"
        )
    names = ["noise", "delay", "psi", *(component.name for component in components)]
    if len(set(names)) < len(names) or not all(isinstance(name, str) and name for name in names):
        raise InputError(
            f"the components are called {names[3:]}, but each needs a name of its own, other than {names[:3]}"
        )
    if model.priors or model.exact or model.covariance != "full" or model.taper is not None or model.basis != "pci":
        raise InputError(
            "the model has priors, exact=True, a taper, a basis or a covariance, but a fit of the noise's components takes "
            "none of those; give each component its own priors"
        )


def _shape_priors(shape_sd: float | tuple[float, float]) -> list[ShapePrior]:
    widths = np.atleast_1d(shape_sd)
    if widths.shape not in ((1,), (2,)) or widths.dtype.kind not in "fi" or not ((widths >= 0) & (widths <= 3)).all():
        raise InputError(
            f"shape_sd is {shape_sd!r}, but one or two numbers from 0 to 3 are needed; the default is {SHAPE_SD}"
        )
    owns = widths[1:] if len(widths) == 2 else widths[0] / np.array([1, 3, 10])
    return [ShapePrior(float(widths[0]), own) for own in dict.fromkeys(owns.astype(float).tolist())]
