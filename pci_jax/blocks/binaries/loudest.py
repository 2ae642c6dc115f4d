"""Set up the posterior of the loudest binary in a band."""

import logging
from dataclasses import dataclass, replace
from functools import partial

import jax
import numpy as np
import scipy.linalg
from numpyro.distributions import Uniform
from threadpoolctl import threadpool_limits

from pci_jax.blocks.binaries.detection import BinaryFitter
from pci_jax.blocks.binaries.modes import Landscape, Modes
from pci_jax.blocks.binaries.proposal import Proposal, fit_proposal
from pci_jax.blocks.binaries.templates import chirp_range, default_max_fdot, side_band
from pci_jax.blocks.caveats import told
from pci_jax.blocks.sky_modes import binary_sky, unresolved, weight_estimates
from pci_jax.errors import InputError
from pci_jax.fit.earlier import earlier_binary_chains, either_release, resuming_caveats
from pci_jax.fit.orbits import checked_delays, source_orbits
from pci_jax.fit.problem import Findings, Problem, check_priors, delay_priors, delay_problem, finished, has_bin_noise
from pci_jax.instrument.measurement import Measurement
from pci_jax.instrument.orbits import Orbits
from pci_jax.posterior.model import Model
from pci_jax.posterior.posterior import Posterior
from pci_jax.samplers.chains import Checkpoint, Draws, Sampler, run_chains
from pci_jax.samplers.tries import run_jumps
from pci_jax.sources.galactic import NONLINEAR, locate_places, places_at
from pci_jax.sources.priors import BinaryPriors
from pci_jax.streams.layout import Layout

_PROBES, _SPREAD = 128, 1.4
"""So many draws of the Gaussian at the mode, and so much wider, test whether the posterior is like it."""
_DEFORMED = 1.0
"""Nats, rms, by which it may differ from that Gaussian."""
_NEGLIGIBLE = 9.0
"""Nats by which another mode must fall short: one draw in 8,000."""
_CONFLICT = 15.0
"""Nats that four free parameters gain by chance less than once in 100,000 fits."""

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False, kw_only=True)
class BinaryProblem(Problem):
    """A `Problem` whose binary moves by NUTS if it has one nearly Gaussian mode, and otherwise jumps."""

    fitter: BinaryFitter
    proposal: Proposal | None

    def chains(self, seed: int, sampler: Sampler, checkpoint: Checkpoint | None) -> Draws:
        def run(checkpoint: Checkpoint | None) -> Draws:
            if self.proposal is None:
                return run_chains(self.posterior, seed, sampler, checkpoint)
            return run_jumps(self.posterior, self.proposal, seed, sampler, checkpoint)

        return either_release(checkpoint, run, partial(earlier_binary_chains, self, self.fitter, seed, sampler))

    def findings(self, chains: Draws, source: Draws, seed: int) -> Findings:
        labels, modes = binary_sky(source)
        doubt = unresolved(modes)
        return Findings(
            draws={"sky_mode": labels} if doubt else {},
            summary={"sky_modes": modes},
            estimates=weight_estimates(labels),
            warnings=[f"The sky position is unresolved: {doubt}"] * bool(doubt) + resuming_caveats(chains),
        )


def prepare_binary(
    measurement: Measurement, band: tuple[float, float], *, orbits: Orbits | None = None, model: Model = Model()
) -> Problem:
    """The posterior of the delays, the noise and the loudest binary in a band, which a search finds inside the priors.

    If the band holds no source, the posterior has none, and the fit warns. If the sky has several modes, `sample` passes
    between them. The problem's `posterior` is centred on the heaviest, where a gradient sampler of your own will stay.

    Args:
        measurement: The record.
        band: The lowest and highest frequency, Hz.
        orbits: For the source's response. By default the record's own, or else `analytic_orbits`, with a warning.
        model: What to assume.
    """
    check_priors(model, NONLINEAR)
    duration, priors = len(measurement.links) * measurement.dt, BinaryPriors.of(model.priors)
    extents = priors.extents
    fdots = chirp_range(band[1], duration, extents.get("fdot"))
    if "f0" in extents and not (extents["f0"].low < band[1] and extents["f0"].high > band[0]):
        raise InputError(
            f"the prior on f0 lies from {extents['f0'].low:.7g} to {extents['f0'].high:.7g} Hz, but must reach into the "
            f"band, {band[0]:g}–{band[1]:g} Hz; move either"
        )
    given, (orbits, caveats) = orbits, source_orbits(measurement, orbits)
    estimate = checked_delays(measurement, Layout(narrow=band), model.whole_band, given, model, for_source=True)
    fitter = BinaryFitter(estimate.point, measurement, orbits, fdots, priors, model.amplitude_prior)

    # NumPy's threads would only wait for each other on these small matrices, and stall XLA's.
    with threadpool_limits(1, "blas"):
        detection = fitter.detect()
        if detection.modes is None:
            problem = delay_problem(measurement, estimate, model)
            return finished(replace(problem, detection=detection, caveats=caveats), model)
        # The search knew the noise only with the source still in.
        free, exact, _ = fitter.posterior(detection.modes.places[0], has_bin_noise(model))
        landscape = fitter.landscape(detection.modes.places[0], free.posterior)
        modes = landscape.modes(detection.modes.places)
        peak, posterior, proposal = free, free.posterior, None
        if not _is_gaussian(posterior, landscape, modes):
            _log.info("mapping the binary's posterior over the sky")
            peak, exact, landscape = fitter.posterior(modes.places[0], has_bin_noise(model), roaming=True)
            posterior = _whitened(peak.posterior, modes)
            proposal = fit_proposal(np.random.default_rng(0), landscape, modes)

    f0, fdot = modes.places[0, :2]
    room, doubts = side_band(f0, duration, abs(fdot)), []
    if not band[0] + room < f0 < band[1] - room:
        doubts.append(
            f"The source, at {f0:.7g} Hz, lies within {room:.2g} Hz of the band's edge, so part of it is left out and "
            "the search may have settled on a side lobe. Move the band."
        )
    if abs(fdot) > default_max_fdot(band[1], duration) and "fdot" not in extents:
        doubts.append(
            f"The source's fdot, {fdot:.3g} Hz/s, lies outside the range that was searched. Widen that range."
        )
    if extents and (gain := _gain_outside(free.posterior, landscape, modes)) > _CONFLICT:
        doubts.append(
            f"The data conflict with the prior on {' or '.join(extents)}: without it the binary fits {gain:.0f} nats better. "
            "The draws keep to the prior."
        )
    in_band = {"f0": Uniform(min(band[0] + room, f0 - room), max(band[1] - room, f0 + room))}
    posterior = replace(posterior, priors=in_band | delay_priors(model) | priors.near(f0).given)
    detection = detection._replace(snr=peak.snr, modes=modes)
    found = posterior, estimate, measurement, exact, detection, caveats + told(doubts)
    return finished(BinaryProblem(*found, fitter=fitter, proposal=proposal), model)


def _is_gaussian(posterior: Posterior, landscape: Landscape, modes: Modes) -> bool:
    """Whether NUTS, in coordinates that the likelihood has whitened, will reach all of the posterior and meet no edge."""
    mode, scale = np.asarray(posterior.mode)[-4:], np.asarray(posterior.scale)[-4:]
    units = np.linalg.norm(scale, axis=1)
    root = np.linalg.cholesky((scale @ scale.T) / np.outer(units, units))
    steps = _SPREAD * np.random.default_rng(0).normal(size=(_PROBES, 4))
    places = places_at(posterior.coordinates, mode + steps @ root.T * units)  # type: ignore[arg-type]
    excess = landscape(places).log_density + np.sum(steps**2, 1) / 2
    others = modes.places[modes.log_weights > modes.log_weights[0] - _NEGLIGIBLE]
    distances = np.linalg.solve(root, ((locate_places(posterior.coordinates, others) - mode) / units).T)  # type: ignore[arg-type]
    return bool(np.isfinite(excess).all() and excess.std() < _DEFORMED and np.linalg.norm(distances, axis=0).max() < 3)


def _whitened(posterior: Posterior, modes: Modes) -> Posterior:
    """A posterior that is centred on the heaviest mode, whitened by the Gaussian there."""
    root = modes.some(slice(1)).gaussians(lambda places: locate_places(posterior.coordinates, places))[1][0]  # type: ignore[arg-type]
    lower = np.asarray(np.linalg.qr(root.T, mode="r")).T
    scale = scipy.linalg.block_diag(np.asarray(posterior.scale)[:-4, :-4], lower * np.sign(np.diag(lower)))
    return replace(posterior, scale=jax.device_put(scale))


def _gain_outside(free: Posterior, landscape: Landscape, modes: Modes) -> float:
    """The nats by which the likelihood's own maximum beats the best of the modes."""
    gains = landscape(np.vstack([places_at(free.coordinates, np.asarray(free.mode)[None, -4:]), modes.places])).gain  # type: ignore[arg-type]
    return float(gains[0] - gains[1:].max())
