"""Set up a posterior from a measurement: range, search, compress and whiten."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from pci_jax.blocks.binaries.detection import Detection
from pci_jax.compilation.quick_jit import quick_jit
from pci_jax.errors import InputError
from pci_jax.fit.orbits import checked_delays
from pci_jax.instrument.measurement import Measurement
from pci_jax.instrument.orbits import Orbits
from pci_jax.noise.blocks import block_covariance
from pci_jax.noise.model import NoiseModel
from pci_jax.noise.own import own_noise
from pci_jax.noise.regression import covariance_regression
from pci_jax.posterior.compression import compress, every_bin
from pci_jax.posterior.exact import ExactResidual, exact_residual
from pci_jax.posterior.mode import find_mode, informed, starting_posterior
from pci_jax.posterior.model import Model
from pci_jax.posterior.posterior import Posterior
from pci_jax.ranging.estimate import DelayEstimate
from pci_jax.samplers.chains import Checkpoint, Draws, Sampler, run_chains
from pci_jax.sources.source import Source
from pci_jax.streams.band import Band
from pci_jax.streams.edges import PolynomialEdges
from pci_jax.streams.layout import Layout


@dataclass(frozen=True, eq=False, kw_only=True)
class Findings:
    """What a kind of `Problem` adds to its fit."""

    draws: Draws = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    dimensions: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """The names of the draws' axes after chain and draw."""
    summary: Mapping[str, Any] = field(default_factory=dict)
    """Further keys of summary.json."""
    estimates: Sequence[Mapping[str, float]] = ()
    """Those in `summary` whose convergence counts towards the verdict."""
    verdict: Mapping[str, bool] = field(default_factory=dict)
    warnings: Sequence[str] = ()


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
    detection: Detection | None = None
    caveats: tuple[str, ...] = ()

    has_exact_chains: ClassVar[bool] = True
    """Whether `chains` can draw from the `exact_posterior` too."""

    @property
    def warnings(self) -> tuple[str, ...]:
        """What is known to be wrong before the sampling."""
        return (*self.caveats, *self.estimate.caveats, *self.measurement.notes)

    @property
    def exact_posterior(self) -> Posterior:
        """The same posterior, in the same coordinates, without the compression."""
        return replace(self.posterior, residual=self.exact)

    @property
    def source(self) -> Source:
        """The source that is fitted. Without any, this is the empty `Source`."""
        return Source() if self.exact.signal is None else self.exact.signal.source

    def chains(self, seed: int, sampler: Sampler, checkpoint: Checkpoint | None) -> Draws:
        """The posterior's sites and the sampler's statistics. Names with a slash are for `findings` alone."""
        return run_chains(self.posterior, seed, sampler, checkpoint)

    def findings(self, chains: Draws, source: Draws, seed: int) -> Findings:
        """What the fit says beyond the posterior's own parameters. `source` has the physical draws of its source."""
        return Findings()


def prepare_ranging(
    measurement: Measurement,
    band: tuple[float, float] | None = None,
    *,
    orbits: Orbits | None = None,
    model: Model = Model(),
) -> Problem:
    """The posterior of the delays and the noise.

    Args:
        measurement: The record.
        band: The lowest and highest frequency, Hz. By default all that are usable.
        orbits: They give the delays a trend if pseudoranges do not, and tell the two directions of an arm apart.
        model: What to assume.
    """
    if model.covariance == "regression" or model.taper is not None:
        raise InputError("the covariance regression and the taper act on a source's band; ranging has a Ψ per block")
    check_priors(model, ())
    estimate = checked_delays(measurement, Layout(wide=band), band is None, orbits, model)
    return finished(delay_problem(measurement, estimate, model), model)


_scatter = quick_jit(Band.scatter)


def delay_problem(measurement: Measurement, estimate: DelayEstimate, model: Model) -> Problem:
    """The posterior of the delays and the noise alone."""
    point = estimate.point
    noise = block_covariance(_scatter(point.band, point.streams), point.band.counts, point.band.diagonal)
    residual = every_bin(point) if has_bin_noise(model) else compress(point)
    posterior = find_mode(starting_posterior(residual, noise, point.delays)).posterior
    return Problem(
        replace(posterior, priors=delay_priors(model)),
        estimate,
        measurement,
        exact_residual(point),
    )


def finished(problem: Problem, model: Model) -> Problem:
    """The problem with the likelihood and the noise model that `model` asks for."""
    posterior = problem.exact_posterior if model.exact else problem.posterior
    if problem.estimate.elsewhere is not None:
        posterior = informed(posterior, problem.estimate.elsewhere)
    if has_bin_noise(model):
        posterior = replace(posterior, noise=_bin_noise(posterior, problem.estimate.band, model))
    if posterior.priors and not np.isfinite(_log_prior(posterior, np.zeros(len(posterior.mode)))):
        values = posterior.delay_parameters(posterior.initial_position) | posterior.source_parameters(
            posterior.initial_position
        )
        outside = [
            f"{name} = {values[name]}"
            for name, prior in posterior.priors.items()
            if not np.all(prior.support(values[name]))
        ]
        raise InputError(
            f"the best fit has {' and '.join(outside)}, outside its prior; widen the prior, or move the band"
        )
    return replace(problem, posterior=posterior)


_log_prior = quick_jit(Posterior.log_prior)
_best_rows = quick_jit(Posterior.best_rows)


def has_bin_noise(model: Model) -> bool:
    """Whether the noise may vary from bin to bin, so that the bins cannot be compressed."""
    return model.covariance not in ("full", "diagonal")


def _bin_noise(posterior: Posterior, band: Band, model: Model) -> NoiseModel:
    """The model's noise, around the fit of a posterior with one covariance in each block."""
    if not callable(model.covariance):
        assert isinstance(band.edges, PolynomialEdges)
        return covariance_regression(
            posterior.noise.stored(posterior.noise.initial(), band.blocks)[0],
            band.edges.basis,
            share=min(float(band.counts[0] / band.edges.count), 1.0),
        )
    shares = (band.counts / jnp.bincount(band.blocks))[band.blocks]
    return own_noise(model.covariance(band.frequencies, _best_rows(posterior), shares), band.blocks)


def delay_priors(model: Model) -> dict[str, Any]:
    """The priors without those of any source."""
    return {name: prior for name, prior in model.priors.items() if name == "delays"}


def check_priors(model: Model, names: tuple[str, ...]) -> None:
    """Refuse a prior on anything but the delays and the source's `names`."""
    if unknown := [name for name in model.priors if name not in ("delays", *names)]:
        raise InputError(
            f"there is a prior for {', '.join(unknown)}, but the parameters are {', '.join(('delays', *names))}"
        )
