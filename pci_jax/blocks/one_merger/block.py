"""The loudest black-hole merger, as a block."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pci_jax.blocks.caveats import told
from pci_jax.blocks.mergers.exploration import PARTICLES, Unsettled, explore, far_apart
from pci_jax.blocks.mergers.heterodyne import HeterodynedSignal, corrected_signal
from pci_jax.blocks.mergers.misfits import STUCK, is_stuck
from pci_jax.blocks.mergers.priors import branches, edge_caveats, periodic_priors, softened_priors
from pci_jax.blocks.one_merger.detection import MergerSearch, find_merger, separated
from pci_jax.blocks.one_merger.doubts import doubts, nothing_found, refusal
from pci_jax.blocks.one_merger.mover import MergerMover, state_at
from pci_jax.blocks.one_merger.reference import MergerBand, Reference
from pci_jax.blocks.one_merger.refinement import BestMerger, refined
from pci_jax.blocks.one_merger.target import MergerTarget
from pci_jax.blocks.parts import Finder, Findings, NamedSignal, Part, Retime, Stepped
from pci_jax.blocks.scene import Scene
from pci_jax.blocks.sky_modes import sky_modes, weight_estimates
from pci_jax.instrument.measurement import Measurement
from pci_jax.linalg.pytree import pytree
from pci_jax.posterior.compression import Reduction
from pci_jax.posterior.exact import ExactResidual, exact_residual
from pci_jax.posterior.mode import with_source
from pci_jax.posterior.model import Model
from pci_jax.posterior.posterior import Posterior
from pci_jax.posterior.residual import SignalRows, SourceSignal
from pci_jax.ranging.estimate import DelayEstimate, Refit
from pci_jax.samplers.chains import Draws
from pci_jax.samplers.convergence import describe
from pci_jax.samplers.mixture import Points
from pci_jax.samplers.tempering import Density
from pci_jax.sources.mergers.coordinates import LATITUDE, LONGITUDE, NAMES, check_quadrupolar, with_masses
from pci_jax.sources.mergers.merger import MASSES, SKY, Merger, Waveform
from pci_jax.sources.mergers.phenomd import imr_phenom_d
from pci_jax.sources.sky import direction

_HOTTEST, _HOT_SNR = 0.005, 20.0
"""The least inverse temperature, and the least SNR that it must leave for the heterodyning to hold."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Found(Stepped):
    """A merger at its best fit."""

    search: MergerSearch
    peak: BestMerger
    stepping: MergerMover | None = None
    root: np.ndarray | None = None
    """Of the covariance of its offsets over all modes."""

    exact_is_affordable = False

    @cached_property
    def streams(self) -> np.ndarray:
        return self.peak.reference.streams

    def signals(self) -> list[NamedSignal]:
        return [("merger", lambda: self.search.band.links(self.peak.reference.values))]

    def mapped(self, scene: Scene, whitener: np.ndarray) -> "Found":
        band, priors, reference = self.search.band, self.scene.model.priors, self.peak.reference
        doubted = doubts(
            self.search, self.peak._replace(reference=reference._replace(quiet=scene.point)), scene.estimate
        )
        caveats = told(doubted.caveats)
        if doubted.hopeless:
            raise refusal(self.search, self.peak, doubted)
        nodes = MergerTarget(reference.signal).nodes
        nodes = replace(nodes, coordinates=replace(nodes.coordinates, branches=branches(priors)))
        plain = MergerTarget(replace(reference.signal, links=nodes), periodic_priors(_own(priors)))
        rng, data, versions = np.random.default_rng(0), scene.point.streams[: len(band.frequencies)], []

        def improve(points: Points) -> Density:
            signal, span = _corrected(band, reference, plain.signal, points)
            versions.append((replace(plain, signal=signal), span))
            return versions[-1][0].density(span.conj().T @ data, whitener)

        along = reference.spline.coordinates(data), whitener
        softened = replace(plain, priors=softened_priors(_own(priors))).density(*along) if plain.priors else None
        try:
            # Particles that have collapsed onto a few points show in NumPy's arithmetic first.
            with np.errstate(over="raise", invalid="raise"):
                start = plain.density(*along), *_all_sky(rng, self.peak), (LATITUDE, LONGITUDE)
                mixture, points = explore(rng, *start, improve, softened=softened, persevere=not doubted.beyond)
                root = np.linalg.cholesky(np.cov(points.T))
        except (Unsettled, np.linalg.LinAlgError, FloatingPointError) as error:
            raise refusal(self.search, self.peak, doubted) from error
        caveats += told(edge_caveats(reference.evaluate(points[-PARTICLES:])[1], priors))
        (target, span), starts = versions[-1], np.vstack([np.zeros(len(NAMES)), far_apart(points, root)])
        mover = MergerMover(target, None, mixture, state_at(starts, target.evaluated(starts)))
        return replace(self, caveats=caveats, span=span, stepping=mover, root=root)

    def mover(self, reduction: Reduction) -> MergerMover:
        assert self.stepping is not None and self.span is not None
        return jax.device_put(replace(self.stepping, span=reduction.placed(self.span)))  # type: ignore[no-any-return]

    def exact_streams(self, mover: MergerMover, state: Draws) -> np.ndarray:
        return self.search.band.streams(self.peak.reference.values_at(state["offsets"]))

    def findings(self, draws: Draws, retime: Retime) -> Findings:
        draws, reference = retime(self.search.band.merger, draws), self.peak.reference
        masses = {name: with_masses(draws)[name] for name in MASSES[1:]}
        best = direction(*(reference.values[name] for name in SKY))
        labels, modes = sky_modes(np.asarray(reference.coordinates.frame), best, draws)
        entry = {name: describe((draws | masses)[name]) for name in (*MASSES, *NAMES[1:])}
        return self.known + Findings(
            source={name: draws[name] for name in NAMES},
            draws=masses | {"sky_mode": labels},
            units={name: Merger.units[name] for name in masses},
            summary={"sky_modes": modes, "merger": entry, "source": entry},
            estimates=[*entry.values(), *weight_estimates(labels)],
            warnings=[STUCK] * is_stuck(draws["chirp_mass"]),
        )

    def in_position(self, posterior: Posterior, mover: MergerMover) -> tuple[Posterior, ExactResidual]:
        assert self.root is not None
        target, point, frequencies = mover.target, self.scene.point, self.search.band.signal_frequencies
        signal = target.signal if mover.span is None else _Spanned(target.signal, mover.span)
        data, coordinates = replace(posterior.residual, signal=signal), target.nodes.coordinates  # type: ignore[type-var]
        padding = (0, len(point.band.links.frequencies) - len(frequencies))
        exact = exact_residual(
            point, SourceSignal(coordinates.merger, coordinates, jax.device_put(frequencies), padding)
        )
        return with_source(posterior, data, coordinates, self.root, target.priors), exact


@pytree
class _Spanned:
    signal: HeterodynedSignal
    span: Array | np.ndarray

    on_bins = False

    def rows(self, offsets: Array, amplitudes: Array | None) -> SignalRows:
        return SignalRows(jnp.asarray(self.span) @ self.signal.rows_of(self.signal.links(offsets)), None)


class OneMerger(Finder):
    """The block of `prepare_merger`. Its waveform must have the parameters of the default, and one harmonic."""

    name, turn, parameters = "merger", 0, NAMES

    def __init__(self, waveform: Waveform = imr_phenom_d) -> None:
        self.waveform = waveform

    def check(self, measurement: Measurement, band: tuple[float, float], model: Model) -> None:
        check_quadrupolar(self.waveform)

    def while_ranging(
        self, scene: Scene, raw: DelayEstimate, refit: Refit, last: Part | None
    ) -> tuple[DelayEstimate, Part]:
        search, cleaned = self._search(scene), scene.estimate
        if scene.model.glitches:
            search, cleaned = separated(search, cleaned, raw, refit)
        return cleaned, self._part(replace(scene, estimate=cleaned), search)

    def find(self, scene: Scene, last: Part | None) -> Part:
        if not isinstance(last, Found):
            return self._part(scene, self._search(scene))
        peak = refined(band := MergerBand(scene.point, last.search.band.merger), last.peak.reference.values)
        return self._part(
            scene, last.search._replace(band=band, peak=peak, snr=last.search.snr * peak.snr / last.peak.snr)
        )

    def _search(self, scene: Scene) -> MergerSearch:
        record = scene.estimate.record
        return find_merger(
            scene.estimate, Merger(scene.orbits, record.t0 - record.time_lag, scene.duration, self.waveform)
        )

    def _part(self, scene: Scene, search: MergerSearch) -> Part:
        entry = {"snr": search.snr, "threshold": search.threshold, "searched_share": 1.0}
        known = Findings(summary={"search": entry}, found=search.peak is not None)
        if search.peak is not None:
            return Found(scene=scene, known=known, name=self.name, search=search, peak=search.peak)
        return Part(scene=scene, known=known, caveats=tuple(nothing_found(search, scene.estimate)))


def _own(priors: Mapping[str, Any]) -> dict[str, Any]:
    return {name: prior for name, prior in priors.items() if name in NAMES}


def _all_sky(rng: np.random.Generator, peak: BestMerger) -> tuple[Density, Points, float]:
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


def _corrected(
    band: MergerBand, reference: Reference, signal: HeterodynedSignal, points: Points
) -> tuple[HeterodynedSignal, np.ndarray]:
    departures, values = reference.evaluate(points)

    def exact(draw: int) -> np.ndarray:
        return (band.streams({name: column[draw] for name, column in values.items()}) - reference.streams)[
            : len(band.frequencies)
        ]

    return corrected_signal(reference.spline, signal, departures, exact)
