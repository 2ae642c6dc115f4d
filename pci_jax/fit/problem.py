"""One posterior from the parts that the blocks have found."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pci_jax.blocks.noise.block import NoiseSum
from pci_jax.blocks.noise.posterior import NoisePosterior
from pci_jax.blocks.parts import Group, Part, Smooth, Stepped
from pci_jax.blocks.scene import Scene
from pci_jax.compilation.quick_jit import setup_jit
from pci_jax.errors import InputError
from pci_jax.instrument.measurement import Measurement
from pci_jax.instrument.orbits import Orbits
from pci_jax.noise.model import NoiseModel
from pci_jax.noise.own import own_noise
from pci_jax.noise.regression import covariance_regression
from pci_jax.noise.subbands import first_whitener, subband_covariance
from pci_jax.posterior.compression import Reduction, compress, every_bin
from pci_jax.posterior.exact import ExactResidual, exact_residual
from pci_jax.posterior.mode import at_mode, find_mode, informed, starting_posterior
from pci_jax.posterior.model import Model
from pci_jax.posterior.posterior import Posterior
from pci_jax.ranging.result import DelayEstimate
from pci_jax.sources.source import Source
from pci_jax.streams.band import Band
from pci_jax.streams.edges import PolynomialEdges
from pci_jax.streams.linearised import Linearised

_SAME_NOISE = 0.01
"""The share by which the best delays may lower the streams' power before the noise is estimated again."""


class Components(NamedTuple):
    """The noise as a sum of components."""

    found: NoiseSum
    posterior: NoisePosterior
    """Its position begins with that of the problem's own."""
    spectrogram: Group


@dataclass(frozen=True, eq=False)
class Problem:
    """A posterior that is ready to sample, and how it came about."""

    posterior: Posterior
    """What `sample` draws from, and what samplers of your own take."""
    estimate: DelayEstimate
    """The delays from before any source was fitted."""
    measurement: Measurement
    """The record as it was given."""
    exact: ExactResidual
    parts: tuple[Part, ...] = ()
    caveats: tuple[str, ...] = ()
    stepping: "tuple[Problem, Posterior] | None" = None
    """If `posterior` shows a source in its position that needs steps of its own: the problem that has them, and that view."""
    components: Components | None = None
    """Without sources, `sample` draws the delays from these. `posterior` holds the Ψ that assumes nothing."""
    orbits: Orbits | None = None
    """The record's, if they are known."""
    cleaning: Model = field(default_factory=Model)
    """What the fit assumed of the delays, the linear terms and the glitches."""

    @property
    def sampled(self) -> "Problem":
        """The problem whose posterior `sample` draws from."""
        if self.stepping is None:
            return self
        problem, shown = self.stepping
        if self.posterior.priors is not shown.priors or self.posterior.noise is not shown.noise:
            raise InputError(
                "the posterior's priors or noise were replaced after its modes were mapped; give them in Model"
            )
        return replace(problem, posterior=problem.exact_posterior) if self.posterior.residual.exact else problem

    @property
    def warnings(self) -> tuple[str, ...]:
        """What is known to be wrong before the sampling."""
        return (*self.caveats, *self.estimate.caveats, *self.measurement.notes)

    @property
    def exact_posterior(self) -> Posterior:
        """The same posterior, in the same coordinates, without the compression."""
        if self.posterior.residual.exact:
            return self.posterior
        movers = {name: self.stepped[name].exact_mover(mover) for name, mover in self.posterior.movers.items()}
        return replace(self.posterior, residual=self.exact, movers=movers)

    @property
    def exact_is_affordable(self) -> bool:
        """Whether `sample` may turn to the `exact_posterior` unasked."""
        return all(part.exact_is_affordable for part in self.stepped.values())

    @property
    def source(self) -> Source:
        """The source in the posterior's position. Without any, this is the empty `Source`."""
        return Source() if self.exact.signal is None else self.exact.signal.source

    @property
    def stepped(self) -> dict[str, Stepped]:
        """The parts that have movers, by name."""
        return {part.name: part for part in self.parts if isinstance(part, Stepped)}

    def held(self, streams: Sequence[np.ndarray]) -> Posterior:
        """The exact posterior without movers, less the streams of each."""
        taken = jax.device_put(np.sum(streams, 0)) if streams else None
        return replace(self.posterior, residual=self.exact, movers={}, taken=taken)


def assembled(scene: Scene, parts: Sequence[Part], caveats: tuple[str, ...], orbits: Orbits | None) -> Problem:
    """The problem of the delays, the noise and all parts. The scene's streams still hold them, and `orbits` are the user's."""
    stepped = [part for part in parts if isinstance(part, Stepped)]
    quiet = scene.less(np.sum([part.streams for part in stepped], 0))
    smooth = next((part for part in parts if isinstance(part, Smooth)), None)
    posterior, exact = (
        (_instrument(quiet.point), exact_residual(scene.point)) if smooth is None else (smooth.posterior, smooth.exact)
    )
    if stepped:
        rest = quiet if smooth is None else quiet.less(smooth.streams)
        rest, whitener = rest.at(at_mode(rest.point, posterior)), first_whitener(posterior.noise)  # type: ignore[arg-type]
        stepped = [part.mapped(rest, whitener) for part in stepped]
    # A signal on the bins needs the rows that its operator fills.
    on_bins = smooth is not None or any(part.kept is True for part in stepped)
    kept = np.full(scene.point.band.narrow, on_bins or scene.model.has_bin_noise)
    kept = reduce(np.logical_or, (part.kept for part in stepped), kept)
    reduction = Reduction.of(kept, [part.span for part in stepped if part.span is not None])
    if smooth is None and (stepped or scene.model.has_bin_noise):
        if on_bins:
            data = quiet.likelihood.data
        elif scene.model.has_bin_noise:
            data = every_bin(quiet.point)
        else:
            data = compress(quiet.point, reduction)
        posterior = replace(posterior, residual=data)
    priors = posterior.priors | dict(scene.model.priors)
    posterior = replace(posterior, priors=priors, movers={part.name: part.mover(reduction) for part in stepped})
    caveats += tuple(caveat for part in stepped for caveat in part.caveats if caveat not in caveats)
    parts = *(part for part in parts if not isinstance(part, Stepped)), *sorted(stepped, key=lambda part: part.name)
    problem, model = Problem(posterior, scene.estimate, scene.measurement, exact, parts, caveats), scene.model
    cleaning = Model(blind=model.blind, delay_order=model.delay_order, terms=model.terms, glitches=model.glitches)
    return _finished(replace(problem, orbits=orbits or scene.measurement.orbits, cleaning=cleaning), model)


def _instrument(point: Linearised) -> Posterior:
    """The posterior of the delays and the noise, in streams without any source."""
    band = point.band
    scatter = np.asarray(setup_jit(Band.scatter)(band, point.streams))
    start = starting_posterior(compress(point), subband_covariance(scatter, band.counts, band.diagonal), point.delays)
    peak = find_mode(start)
    # A loud source pulls the first delays, and so leaves some laser noise in the streams.
    if np.trace(peak.scatter[0]).real < (1 - _SAME_NOISE) * np.trace(scatter[0]).real:
        noise = subband_covariance(peak.scatter, band.counts, band.diagonal)
        peak = find_mode(replace(start, noise=noise, mode=peak.posterior.mode))
    return peak.posterior


def _finished(problem: Problem, model: Model) -> Problem:
    """The problem with the likelihood and the noise model that `model` asks for."""
    posterior = problem.posterior
    if problem.estimate.other_pieces is not None:
        posterior = informed(posterior, problem.estimate.other_pieces)
    if model.has_bin_noise:
        posterior = replace(posterior, noise=_bin_noise(posterior, problem.estimate.band, model))
    if posterior.priors and not np.isfinite(setup_jit(Posterior.log_prior)(posterior, np.zeros(len(posterior.mode)))):
        mode = posterior.initial_position
        values = posterior.delay_parameters(mode) | posterior.source_parameters(mode)
        outside = [
            f"{name} = {values[name]}"
            for name, prior in posterior.priors.items()
            if not np.all(prior.support(values[name]))
        ]
        raise InputError(
            f"the best fit has {' and '.join(outside)}, outside its prior; widen the prior, or move the band"
        )
    return replace(problem, posterior=posterior)


def _bin_noise(posterior: Posterior, band: Band, model: Model) -> NoiseModel:
    """The model's noise, around the fit of a posterior with one covariance in each subband."""
    if not callable(model.covariance):
        assert isinstance(band.edges, PolynomialEdges)
        return covariance_regression(
            posterior.noise.stored(posterior.noise.initial(), band.subbands)[0],
            band.edges.basis,
            share=min(float(band.counts[0] / band.edges.count), 1.0),
        )
    shares = (band.counts / jnp.bincount(band.subbands))[band.subbands]
    rows = setup_jit(Posterior.best_rows)(replace(posterior, movers={}))
    return own_noise(model.covariance(band.frequencies, rows, shares), band.subbands)
