"""One of several mergers, from its best fit to its entry in the summary."""

import logging
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from pci_jax.blocks.caveats import told
from pci_jax.blocks.mergers.exploration import COMPONENTS, Unsettled, explore, far_apart
from pci_jax.blocks.mergers.heterodyne import corrected_signal
from pci_jax.blocks.mergers.misfits import STUCK, UNLIKELY, is_stuck, misfit
from pci_jax.blocks.mergers.mover import HarmonicMover, merger_state
from pci_jax.blocks.mergers.priors import edge_caveats, periodic_priors, softened_priors
from pci_jax.blocks.mergers.reference import HarmonicReference
from pci_jax.blocks.mergers.refinement import mismatch_at
from pci_jax.blocks.mergers.search import TOTAL_MASSES
from pci_jax.blocks.mergers.signal import Values
from pci_jax.blocks.mergers.starts import SKY_AXES, around_modes, eighths
from pci_jax.blocks.mergers.surrogate import Surrogate
from pci_jax.blocks.mergers.target import PERIODS, HarmonicTarget, intrinsic
from pci_jax.blocks.parts import Findings, NamedSignal, Retime, Stepped
from pci_jax.blocks.scene import Scene
from pci_jax.blocks.sky_modes import SkyDensity, sky_modes, weight_estimates
from pci_jax.errors import InputError
from pci_jax.linalg.pytree import pytree
from pci_jax.posterior.compression import Reduction
from pci_jax.samplers.chains import Draws
from pci_jax.samplers.convergence import describe
from pci_jax.samplers.mixture import Points
from pci_jax.samplers.tempering import Density
from pci_jax.sources.mergers.coordinates import MOST_SPIN, with_masses
from pci_jax.sources.mergers.harmonics import LEAST_RATIO
from pci_jax.sources.mergers.merger import MASSES, SKY, Merger
from pci_jax.sources.sky import direction

PARTICLES = 2048
_STRAYS = 0.02
_FURTHER_ROWS = 48
"""For what the basis misses near a gap."""
_DEGREES = 6
"""Of the chains' mixture. Its heavy tails reach the parts of the posterior that few particles have found."""
SCOPE = (
    f"The search covers total masses of {TOTAL_MASSES[0]:.0e} to {TOTAL_MASSES[1]:.0e} solar masses, mass ratios down to "
    f"1/{1 / LEAST_RATIO:.0f} and spins up to {MOST_SPIN}."
)

_log = logging.getLogger(__name__)


@pytree
class _Turning(Merger):
    periodic = {name: (0.0, period) for name, period in PERIODS.items()}  # noqa: RUF012


@dataclass(frozen=True, eq=False, kw_only=True)
class HarmonicMerger(Stepped):
    """A merger at its best fit."""

    number: int
    """In order of time, from 0."""
    reference: HarmonicReference
    snr: float
    stepping: HarmonicMover | None = None

    exact_is_affordable = False

    @cached_property
    def streams(self) -> np.ndarray:
        return self.reference.streams

    def signals(self) -> list[NamedSignal]:
        return [(f"merger-{self.number}", lambda: self.reference.band.links(self.reference.values))]

    def preview(self) -> dict[str, list[dict[str, Any]]]:
        best = {name: float(value) for name, value in with_masses(self.reference.values).items()}
        return {"mergers": [{"snr": self.snr, "best": best}]}

    def mapped(self, scene: Scene, whitener: np.ndarray) -> "HarmonicMerger":
        reference, priors, rng = self.reference, self.scene.model.priors, np.random.default_rng(0)
        data, origin = scene.point.streams[: len(reference.band.frequencies)], np.asarray(reference.target.origin)
        caveats = told(self._doubts(data))
        # Each version of the target has its span, and the data along that.
        versions = [(replace(reference.target, priors=periodic_priors(priors, PERIODS)), None, reference.along(data))]

        def on_best_branch(target: HarmonicTarget, points: Points) -> tuple[np.ndarray, np.ndarray]:
            heights = versions[-1][0].log_densities(points, versions[-1][2], whitener)
            chosen = np.arange(len(points)), np.argmax(heights + rng.gumbel(size=heights.shape), 1)
            found = target.evaluated(points)
            return found.rows[chosen], found.values[chosen]

        def improve(points: Points) -> Density:
            offsets, harmonics = intrinsic(points), reference.band.harmonics
            surrogate = Surrogate.fit(harmonics, reference.nodes, intrinsic(origin), mismatch_at(self.snr), offsets)
            target = replace(versions[0][0], surrogate=surrogate)
            departures, values = on_best_branch(target, points)
            target, span = corrected_signal(
                reference.basis,
                target,
                departures,
                lambda k: (self._exactly(target, values[k]) - self.streams)[: len(data)],
                _FURTHER_ROWS,
            )
            versions[1:] = [(target, span, span.conj().T @ data)]  # type: ignore[list-item]
            return target.density(versions[-1][2], whitener)

        plain, _, along = versions[0]
        softened = replace(plain, priors=softened_priors(priors, PERIODS)).density(along, whitener) if priors else None
        _log.info("merger %d, of SNR %.0f", self.number, self.snr)
        try:
            # Particles that have collapsed onto a few points show in NumPy's arithmetic first.
            with np.errstate(over="raise", invalid="raise"):
                base, hottest, places, leap = around_modes(reference, data, self.snr)
                start = plain.density(along, whitener), base.log_density, base.draw(rng, PARTICLES), hottest
                mixture, points = explore(
                    rng,
                    *start,
                    SKY_AXES,
                    improve,
                    softened=softened,
                    persevere=True,
                    leaps=(places.leap, leap),
                    modes_of=partial(eighths, origin),
                )
                root = np.linalg.cholesky(np.cov(points.T))
        except (Unsettled, np.linalg.LinAlgError, FloatingPointError) as error:
            raise InputError(
                f"{self._called} cannot be sampled: its posterior lies too far from the best fit for the heterodyned "
                f"likelihood. {SCOPE} Fit any other with prepare_signal and a Merger"
            ) from error
        # A stray particle has no component of the mixture, without which a chain could not leave it.
        covered = (heights := mixture.log_density(points)) > np.quantile(heights, _STRAYS)
        (target, span, _), starts = versions[-1], np.vstack([0 * origin, far_apart(points[covered], root)])
        rows, values = on_best_branch(target, np.vstack([starts, points[-PARTICLES:]]))
        caveats += told(edge_caveats(dict(zip(target.names, values.T, strict=True)), priors, LEAST_RATIO, PERIODS))
        rows[0], values[0] = 0, [reference.values[name] for name in target.names]
        states = merger_state(starts, jax.device_get(target).corrected(rows[: len(starts)]), values[: len(starts)])
        # The basis is as large as the span, and no longer needed.
        reference = reference._replace(basis=reference.basis._replace(vectors=np.zeros((0, 0), complex)))
        return replace(
            self,
            caveats=caveats,
            reference=reference,
            span=span,
            stepping=HarmonicMover(target, None, replace(mixture.padded(COMPONENTS), degrees=_DEGREES), states, places),
        )

    def mover(self, reduction: Reduction) -> HarmonicMover:
        assert self.stepping is not None and self.span is not None
        return jax.device_put(replace(self.stepping, span=reduction.placed(self.span)))  # type: ignore[no-any-return]

    def exact_streams(self, mover: HarmonicMover, state: Draws) -> np.ndarray:
        return self._exactly(mover.target, state["values"])

    def findings(self, draws: Draws, retime: Retime) -> Findings:
        reference, record, names = self.reference, self.reference.band.merger, self.reference.target.names
        if "offsets" in draws:
            draws = dict(zip(names, np.moveaxis(draws["values"], -1, 0), strict=True))
        assert self.stepping is not None
        draws = self._aligned(self.stepping.target, draws)
        draws = with_masses(retime(_Turning(record.orbits, record.start, record.duration), draws))
        best = direction(*(reference.values[name] for name in SKY))
        labels, listed = sky_modes(np.asarray(reference.target.frame), best, draws)
        entry = {name: describe(draws[name]) for name in (*MASSES, *names[1:])}
        more = self.preview()["mergers"][0] | {
            "sky_modes": listed,
            "sky_area": SkyDensity.of(labels, *(draws[name] for name in SKY)).area(),
        }
        if np.median(wait := draws["time"] - record.start - record.duration) > 0:
            more["time_to_merger"] = describe(wait)
        named = {f"merger_{name}": value[..., None] for name, value in (draws | {"sky_mode": labels}).items()}
        return Findings(
            draws=named,
            units={f"merger_{name}": unit for name, unit in Merger.units.items()},
            dimensions=dict.fromkeys(named, ("merger",)),
            summary={"mergers": [entry | more]},
            estimates=[*entry.values(), *weight_estimates(labels)],
            warnings=[STUCK] * is_stuck(draws["chirp_mass"]),
        )

    @property
    def _called(self) -> str:
        elapsed = self.reference.values["time"] - self.reference.band.merger.start
        return f"merger {self.number}, of SNR {self.snr:.0f} and {elapsed:.0f} s into the record,"

    def _aligned(self, target: HarmonicTarget, values: Values) -> Values:
        """Some draws, with the time and the phase at which the waveform itself is what the chains have fitted."""
        reference, harmonics = self.reference, self.reference.band.harmonics
        origin, points = intrinsic(np.asarray(reference.target.origin)), harmonics.point(values)
        missed = target.surrogate.missed(harmonics, reference.nodes, origin, points.reshape(len(origin), -1).T)
        lag, turn = missed.T.reshape(2, *points.shape[1:])
        return values | {"time": values["time"] + lag, "phase": (values["phase"] + turn) % PERIODS["phase"]}

    def _doubts(self, residual: np.ndarray) -> list[str]:
        values, called, found = with_masses(self.reference.values), self._called.replace("merger", "Merger", 1), []
        if misfit(self.streams[: len(residual)], residual) < UNLIKELY:
            found.append(
                f"{called} does not match the signal at all frequencies (p < {UNLIKELY:g}), so its parameters may be far off."
            )
        if not 0.8 * TOTAL_MASSES[0] < (total := values["mass_1"] + values["mass_2"]) < 1.2 * TOTAL_MASSES[1]:
            found.append(f"{called} has {total:.3g} solar masses in all, so the search may have missed a better fit.")
        return [f"{doubt} {SCOPE}" for doubt in found]

    def _exactly(self, target: HarmonicTarget, values: np.ndarray) -> np.ndarray:
        return self.reference.band.streams(self._aligned(target, self.reference.named(values)))
