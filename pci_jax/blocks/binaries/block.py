"""Set up the posterior of all the binaries in a band."""

import logging
from dataclasses import dataclass, replace
from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex
from threadpoolctl import threadpool_limits

from pci_jax.blocks.binaries.entries import Entry, catalogue_entry
from pci_jax.blocks.binaries.findings import catalogue_findings, survey_caveats
from pci_jax.blocks.binaries.mover import run_catalogue
from pci_jax.blocks.binaries.peaks import PeakFinder
from pci_jax.blocks.binaries.survey import Survey, summed_links
from pci_jax.blocks.binaries.templates import FALSE_ALARM, chirp_range, search_grid
from pci_jax.blocks.caveats import told
from pci_jax.errors import InputError
from pci_jax.fit.earlier import earlier_catalogue_chains, either_release
from pci_jax.fit.orbits import checked_delays, source_orbits
from pci_jax.fit.problem import Findings, Problem, delay_priors, finished, has_bin_noise
from pci_jax.instrument.measurement import Measurement
from pci_jax.instrument.orbits import Orbits
from pci_jax.linalg.pytree import pytree
from pci_jax.posterior.exact import ExactResidual, exact_residual
from pci_jax.posterior.mode import refit_noise, starting_posterior
from pci_jax.posterior.model import Model
from pci_jax.posterior.posterior import Posterior
from pci_jax.posterior.preparation import band_likelihood, with_reference
from pci_jax.posterior.residual import SourceSignal
from pci_jax.samplers.chains import Checkpoint, Draws, Sampler
from pci_jax.sources.galactic import GalacticBinary
from pci_jax.sources.priors import BinaryPriors, Extent
from pci_jax.sources.source import Source
from pci_jax.sources.spectrum import record_response
from pci_jax.streams.layout import Layout
from pci_jax.streams.linearised import Linearised

_log = logging.getLogger(__name__)


@pytree
class BestFit(Source):
    """The sum of a catalogue's best fits. The sampler moves each binary away from its own."""

    signal: Complex[Array, "bins 6"]

    def links(self, parameters: dict[str, Array], frequencies: Array) -> Array:
        return self.signal


@dataclass(frozen=True, eq=False, kw_only=True)
class CatalogueProblem(Problem):
    """Its `posterior` is that of the delays and the noise, with the binaries at their best fits."""

    entries: tuple[Entry, ...]
    survey: Survey
    false_alarm: float

    has_exact_chains = False

    def chains(self, seed: int, sampler: Sampler, checkpoint: Checkpoint | None) -> Draws:
        if sampler.single_precision:
            raise InputError(
                "a catalogue needs float64, since a loud binary's likelihood has too many digits; drop --float32"
            )
        if not self.entries:
            return super().chains(seed, sampler, checkpoint)
        return either_release(
            checkpoint,
            partial(run_catalogue, self.posterior, self.entries, seed, sampler),
            partial(earlier_catalogue_chains, self.posterior, self.entries, self.survey.finder, seed, sampler),
        )

    def findings(self, chains: Draws, source: Draws, seed: int) -> Findings:
        errors = self.estimate.timing_errors(np.random.default_rng([seed, 2]), chains["position"].shape[:2])
        return catalogue_findings(self.survey, self.entries, self.false_alarm, chains, errors)


def prepare_binaries(
    measurement: Measurement,
    band: tuple[float, float],
    *,
    orbits: Orbits | None = None,
    model: Model = Model(),
    false_alarm: float = FALSE_ALARM,
) -> Problem:
    """The posterior of the delays, the noise and every binary in a band that a search finds.

    Only `sample` moves the binaries: the problem's `posterior` holds them at their best fits.

    Args:
        measurement: The record.
        band: The lowest and highest frequency, Hz.
        orbits: For the source's response. By default the record's own, or else `analytic_orbits`, with a warning.
        model: What to assume.
        false_alarm: The probability that noise alone gives a binary.
    """
    _check(model, false_alarm)
    duration, priors = len(measurement.links) * measurement.dt, BinaryPriors.of(model.priors)
    fdots = chirp_range(band[1], duration, priors.extents.get("fdot"))
    given, (orbits, caveats) = orbits, source_orbits(measurement, orbits)
    estimate = checked_delays(measurement, Layout(narrow=band), model.whole_band, given, model, for_source=True)
    point, grid = estimate.point, search_grid(measurement, orbits, band[1], fdots, priors.extents)

    def binary(frequencies: Array) -> GalacticBinary:
        response = record_response(measurement, orbits, frequencies, 2 * max(map(abs, fdots)))
        return GalacticBinary(response, model.amplitude_prior)

    _log.info("measuring what the record does to a signal")
    likelihood = band_likelihood(point)[0]
    # NumPy's threads would only wait for each other on these small matrices, and stall XLA's.
    with threadpool_limits(1, "blas"):
        finder = PeakFinder.of(point, measurement, orbits, grid, priors, model.amplitude_prior)
        threshold = grid.threshold(point.band.narrow, false_alarm)
        survey = Survey(likelihood, binary(likelihood.frequencies), finder, threshold)
        survey.run()
        for f0, fdot, _, _ in (member.parameters for member in survey.members):
            _check_chirp(f0, fdot, priors.near(f0).extents["fdot"], survey)
        caveats += told(survey_caveats(survey, band))
        posterior, exact = _instrument(survey, point, binary(point.band.links.frequencies))
        residual = survey.streams + point.slopes[: point.band.narrow] @ np.asarray(posterior.mode)
        _log.info("mapping the modes of %d binaries", len(survey.members))
        entries = [catalogue_entry(survey, member, residual, k) for k, member in enumerate(survey.members)]
    posterior = replace(posterior, priors=delay_priors(model))
    own = {"entries": tuple(entries), "survey": survey, "false_alarm": false_alarm}
    return finished(CatalogueProblem(posterior, estimate, measurement, exact, None, caveats, **own), model)  # type: ignore[arg-type]


def _instrument(survey: Survey, point: Linearised, wide: GalacticBinary) -> tuple[Posterior, ExactResidual]:
    """The posterior of the delays and the noise. The best fits go out exactly, with their tails beyond the band."""
    band, likelihood = point.band, survey.likelihood
    best = BestFit(jnp.asarray(summed_links(wide, survey.members)))
    coordinates = best.coordinates({})
    if likelihood.finer is not None and survey.members:
        likelihood = with_reference(
            likelihood, point, jnp.asarray(summed_links(survey.source, survey.members)), best.signal
        )
    posterior = starting_posterior(likelihood.data, likelihood.noise, point.delays, coordinates, [])
    exact = exact_residual(point, SourceSignal(best, coordinates, band.links.frequencies))
    return refit_noise(posterior, band.counts, band.diagonal, 2).posterior, exact


def _check(model: Model, false_alarm: float) -> None:
    if not 0 < false_alarm < 1:
        raise InputError(f"the false-alarm probability is {false_alarm}, but must lie between 0 and 1")
    if has_bin_noise(model) or model.exact or model.taper is not None:
        raise InputError(
            "the model asks for the exact likelihood, a taper or noise that varies from bin to bin, but a catalogue fits "
            'each binary on its own bins under one covariance, "full" or "diagonal"; drop those, or fit one binary'
        )
    if unknown := [name for name in model.priors if name not in ("delays", "fdot")]:
        raise InputError(
            f"there is a prior for {', '.join(unknown)}, but a catalogue takes priors only for the delays and for fdot"
        )


def _check_chirp(f0: float, fdot: float, prior: Extent, survey: Survey) -> None:
    """A binary's window reaches only a few bins from its best fit."""
    slack = 10 / survey.windows.duration**2
    if not prior.low - slack < fdot < prior.high + slack:
        raise InputError(
            f"the binary at {f0:.7g} Hz has an fdot of {fdot:.3g} Hz/s, far outside its prior of {prior.low:.3g} to "
            f"{prior.high:.3g} Hz/s; widen the prior"
        )
