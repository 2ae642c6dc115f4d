"""Set up the posterior of a black-hole merger."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from pci_jax.blocks.caveats import told
from pci_jax.blocks.mergers.detection import MergerSearch, find_merger, separated
from pci_jax.blocks.mergers.doubts import doubts, nothing_found, refusal
from pci_jax.blocks.mergers.exploration import PARTICLES, Unsettled, explore
from pci_jax.blocks.mergers.heterodyne import corrected_residual, heterodyned_residual
from pci_jax.blocks.mergers.priors import branches, edge_caveats, periodic_priors, softened_priors
from pci_jax.blocks.mergers.reference import MergerBand
from pci_jax.blocks.mergers.refinement import Peak
from pci_jax.blocks.sky_modes import sky_modes, weight_estimates
from pci_jax.errors import InputError
from pci_jax.fit.orbits import checked_delays, source_orbits
from pci_jax.fit.problem import Findings, Problem, check_priors, delay_problem, finished, has_bin_noise
from pci_jax.instrument.measurement import Measurement
from pci_jax.instrument.orbits import Orbits
from pci_jax.posterior.exact import exact_residual
from pci_jax.posterior.model import Model
from pci_jax.posterior.posterior import Posterior
from pci_jax.posterior.residual import Residuals, SourceSignal
from pci_jax.ranging.estimate import DelayEstimate, Refine, Refit
from pci_jax.ranging.start import orbit_course
from pci_jax.samplers.chains import Checkpoint, Draws, Sampler
from pci_jax.samplers.convergence import describe
from pci_jax.samplers.mixture import Mixture, Points
from pci_jax.samplers.multiple_try import run_tries
from pci_jax.samplers.tempering import Density
from pci_jax.sources.mergers.coordinates import LATITUDE, LONGITUDE, NAMES, check_quadrupolar
from pci_jax.sources.mergers.merger import MASSES, SKY, Merger, Waveform
from pci_jax.sources.mergers.phenomd import imr_phenom_d
from pci_jax.sources.sky import direction
from pci_jax.streams.layout import Layout, usable_band

WIDEST_BAND = (1e-4, 0.09)
"""Hz. The streams' basis turns quickly above it, and test-mass noise hides a merger below it."""
_HOTTEST, _HOT_SNR = 0.005, 20.0
"""The least inverse temperature, and the least SNR that it must leave for the heterodyning to hold."""
_LEAST_ACCEPTANCE = 0.01
_STUCK = (
    "NOT CONVERGED: a chain has hardly moved, so more draws are unlikely to help. It has found a place that the search "
    "for the modes missed, as happens when the waveform does not match the signal."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class MergerProblem(Problem):
    """A `Problem` whose chains pass between the modes on the sky, if the search has found a merger."""

    search: MergerSearch
    mixture: Mixture | None = None

    has_exact_chains = False

    def chains(self, seed: int, sampler: Sampler, checkpoint: Checkpoint | None) -> Draws:
        if self.mixture is None:
            return super().chains(seed, sampler, checkpoint)
        return run_tries(self.posterior, self.mixture, seed, sampler, checkpoint)

    def findings(self, chains: Draws, source: Draws, seed: int) -> Findings:
        _, snr, threshold, peak, _ = self.search
        summary: dict[str, Any] = {"search": {"snr": snr, "threshold": threshold, "searched_share": 1.0}}
        if peak is None:
            return Findings(summary=summary, verdict={"source_found": False})
        heavier = source["chirp_mass"] * (1 + source["mass_ratio"]) ** 0.2 / source["mass_ratio"] ** 0.6
        masses = {"mass_1": heavier, "mass_2": heavier * source["mass_ratio"]}
        best = direction(*(peak.reference.values[name] for name in SKY))
        labels, summary["sky_modes"] = sky_modes(np.asarray(peak.reference.coordinates.frame), best, source)
        summary["merger"] = {name: describe((source | masses)[name]) for name in (*MASSES, *NAMES[1:])}
        return Findings(
            draws=masses | {"sky_mode": labels},
            units={name: Merger.units[name] for name in masses},
            summary=summary | {"source": summary["merger"]},
            estimates=[*summary["merger"].values(), *weight_estimates(labels)],
            verdict={"source_found": True},
            warnings=[_STUCK] if chains["acceptance_rate"].mean(1).min() < _LEAST_ACCEPTANCE else [],
        )


def prepare_merger(
    measurement: Measurement,
    band: tuple[float, float] | None = None,
    *,
    orbits: Orbits | None = None,
    model: Model = Model(),
    waveform: Waveform = imr_phenom_d,
) -> Problem:
    """The posterior of the delays, the noise and the loudest merger in the record, which a search finds.

    If the record holds no merger, the posterior has none, and the fit warns. It also warns, or refuses, if the merger
    seems to lie beyond the prior, the searched masses or the record.

    Args:
        measurement: The record.
        band: The lowest and highest frequency, Hz. By default all that is usable from 0.1 to 90 mHz.
        orbits: For the source's response. By default the record's own, or else `analytic_orbits`, with a warning.
        model: What to assume.
        waveform: As for `Merger`. It must have the parameters of the default, and only its dominant harmonic.
            `prepare_signal` fits a `Merger` with any other.
    """
    check_priors(model, NAMES)
    if model.exact or has_bin_noise(model) or model.taper is not None:
        raise InputError(
            "a merger is sampled on the heterodyned likelihood, which is checked against the exact one and needs one Ψ for "
            "its band; drop --exact, the taper and any covariance but full or diagonal"
        )
    check_quadrupolar(waveform)
    duration, (assumed, caveats) = len(measurement.links) * measurement.dt, source_orbits(measurement, orbits)
    searches = []

    def with_merger(clean: Refine | None) -> Refine:
        def refine(raw: DelayEstimate, refit: Refit) -> DelayEstimate:
            cleaned = raw if clean is None else clean(raw, refit)
            search = find_merger(cleaned, Merger(assumed, raw.record.t0 - raw.record.time_lag, duration, waveform))
            search, cleaned = (search, cleaned) if clean is None else separated(search, cleaned, raw, refit)
            searches.append(search)
            return cleaned

        return refine

    layout = Layout(narrow=_default_band(measurement, assumed) if band is None else band)
    estimate = checked_delays(measurement, layout, model.whole_band, orbits, model, with_merger, for_source=True)
    return _problem(measurement, estimate, searches[0], model, caveats)


def _default_band(measurement: Measurement, orbits: Orbits) -> tuple[float, float]:
    delays, trend = orbit_course(measurement, orbits)
    top = min(usable_band(measurement, delays[None], trend)[1], WIDEST_BAND[1])
    return max(min(WIDEST_BAND[0], top / 100), 8 / (len(measurement.links) * measurement.dt)), top


def _problem(
    measurement: Measurement, estimate: DelayEstimate, search: MergerSearch, model: Model, caveats: tuple[str, ...]
) -> MergerProblem:
    point, peak = estimate.point, search.peak
    quiet = estimate if peak is None else replace(estimate, point=point._replace(streams=peak.reference.quiet.streams))
    delays = finished(delay_problem(measurement, quiet, model), model)
    if peak is None:
        caveats = told(nothing_found(search, estimate))
        return MergerProblem(delays.posterior, estimate, measurement, delays.exact, caveats=caveats, search=search)
    doubted = doubts(search, peak, estimate)
    caveats += told(doubted.caveats)
    if doubted.hopeless:
        raise refusal(search, peak, doubted)
    band, reference = search.band, peak.reference
    unit = scipy.linalg.block_diag(np.asarray(delays.posterior.scale), np.eye(len(NAMES)))
    posterior: Posterior = replace(
        delays.posterior,
        residual=heterodyned_residual(quiet.point, reference.spline, reference.signal),
        coordinates=replace(reference.coordinates, branches=branches(model.priors)),
        mode=jnp.pad(delays.posterior.mode, (0, len(NAMES))),
        scale=jnp.asarray(unit),
        priors=periodic_priors(model.priors),
    )
    rng, improve = np.random.default_rng(0), partial(_corrected, band, peak)
    options: dict[str, Any] = {"softened": softened_priors(model.priors), "persevere": not doubted.beyond}
    try:
        # Particles that have collapsed onto a few points show in NumPy's arithmetic first.
        with np.errstate(over="raise", invalid="raise"):
            posterior, mixture, points = explore(
                rng, posterior, *_all_sky(rng, peak), (LATITUDE, LONGITUDE), improve, **options
            )
    except (Unsettled, np.linalg.LinAlgError, FloatingPointError) as error:
        raise refusal(search, peak, doubted) from error
    caveats += told(edge_caveats(reference.evaluate(points[-PARTICLES:])[1], model.priors))
    frequencies = band.signal_frequencies
    padding = (0, len(point.band.links.frequencies) - len(frequencies))
    exact = exact_residual(
        point, SourceSignal(band.merger, reference.coordinates, jax.device_put(frequencies), padding)
    )
    return MergerProblem(posterior, estimate, measurement, exact, caveats=caveats, search=search, mixture=mixture)


def _all_sky(rng: np.random.Generator, peak: Peak) -> tuple[Density, Points, float]:
    """A density of the offsets that is flat on the sky and like the heated peak in all else, draws of it, and that heat."""
    hottest = float(np.clip((_HOT_SNR / peak.snr) ** 2, _HOTTEST, 1))
    widths = np.array(peak.reference.coordinates.widths)
    covariance = np.linalg.inv(hottest * peak.fisher * np.outer(widths, widths) + np.eye(len(NAMES)))
    rest, points = np.setdiff1d(np.arange(len(NAMES)), [LATITUDE, LONGITUDE]), np.zeros((PARTICLES, len(NAMES)))
    root = 1.3 * widths[rest, None] * np.linalg.cholesky(covariance[np.ix_(rest, rest)])
    points[:, rest] = rng.normal(size=(PARTICLES, len(rest))) @ root.T
    points[:, LATITUDE] = rng.uniform(-np.pi / 2, np.pi / 2, PARTICLES) - float(
        peak.reference.coordinates.origin[LATITUDE]
    )
    points[:, LONGITUDE] = rng.uniform(-3 * np.pi / 4, 5 * np.pi / 4, PARTICLES)
    return lambda points: -np.sum(np.linalg.solve(root, points[:, rest].T) ** 2, 0) / 2, points, hottest


def _corrected(band: MergerBand, peak: Peak, points: Points) -> Residuals:
    reference = peak.reference
    departures, values = reference.evaluate(points)

    def exact(draw: int) -> np.ndarray:
        return (band.streams({name: column[draw] for name, column in values.items()}) - reference.streams)[
            : len(band.frequencies)
        ]

    return corrected_residual(reference.quiet, reference.spline, reference.signal, departures, exact)
