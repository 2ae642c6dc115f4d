"""The loudest binary in a band. NUTS moves it if it has one nearly Gaussian mode. If not, it takes its own steps."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial
from numpyro.distributions import Uniform

from pci_jax.blocks.binaries.detection import BinaryFitter, Detection
from pci_jax.blocks.binaries.modes import Landscape, Modes
from pci_jax.blocks.binaries.mover import BinaryMover, ExactBinary, binary_state
from pci_jax.blocks.binaries.nodes import DEPARTURE, NodeSignal, reference_rows
from pci_jax.blocks.binaries.phasing import inside
from pci_jax.blocks.binaries.proposal import fit_proposal
from pci_jax.blocks.binaries.templates import chirp_range, default_max_fdot, side_band
from pci_jax.blocks.caveats import no_source
from pci_jax.blocks.parts import Finder, Findings, NamedSignal, Part, Retime, Smooth, Stepped
from pci_jax.blocks.scene import Scene
from pci_jax.blocks.sky_modes import binary_sky, unresolved, weight_estimates
from pci_jax.compilation.quick_jit import setup_jit
from pci_jax.errors import InputError
from pci_jax.instrument.measurement import Measurement
from pci_jax.posterior.compression import Reduction
from pci_jax.posterior.exact import ExactResidual, exact_residual, narrow_signal
from pci_jax.posterior.mode import with_source
from pci_jax.posterior.model import Model
from pci_jax.posterior.posterior import Posterior
from pci_jax.posterior.residual import SourceSignal
from pci_jax.samplers.chains import Draws
from pci_jax.sources.binary import Binary
from pci_jax.sources.galactic import NONLINEAR, locate_places, places_at
from pci_jax.sources.priors import BinaryPriors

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
class Sharp(Smooth):
    """A binary with one mode."""

    fitter: BinaryFitter
    modes: Modes

    def findings(self, draws: Draws, retime: Retime) -> Findings:
        return _with_sky(super().findings(draws, retime))


@dataclass(frozen=True, eq=False, kw_only=True)
class Roaming(Stepped):
    """A binary that passes between its modes."""

    fitter: BinaryFitter
    modes: Modes
    priors: dict[str, Any]
    signal: NodeSignal
    """Around the best fit."""
    whole: SourceSignal
    """The same on the bins of the band's links."""
    amplitudes: np.ndarray
    stepping: BinaryMover | None = None

    @cached_property
    def streams(self) -> np.ndarray:
        return self.scene.streams(self._links(np.zeros(4), self.amplitudes))

    def signals(self) -> list[NamedSignal]:
        return [("source", partial(self._links, np.zeros(4), self.amplitudes))]

    def mapped(self, scene: Scene, whitener: np.ndarray) -> "Roaming":
        assert self.span is not None
        _log.info("mapping the binary's posterior over the sky")
        best = np.asarray(reference_rows(self.signal, self.amplitudes))
        rows = self.span.conj().T @ scene.point.streams[: len(self.span)] + best
        landscape = Landscape.of(self.signal, self.fitter.priors, rows, whitener)
        proposal = fit_proposal(np.random.default_rng(0), landscape, self.modes)
        starts = landscape(inside(proposal.chart.places(proposal.mixture.means), landscape.extents))
        states = binary_state(np.vstack([np.zeros(4), starts.offsets]), np.vstack([self.amplitudes, starts.amplitudes]))
        return replace(self, stepping=BinaryMover(self.signal, None, self.priors, proposal, best, states))

    def mover(self, reduction: Reduction) -> BinaryMover:
        assert self.stepping is not None and self.span is not None
        return jax.device_put(replace(self.stepping, span=reduction.placed(self.span)))  # type: ignore[no-any-return]

    def exact_mover(self, mover: BinaryMover) -> ExactBinary:
        project = Partial(narrow_signal, self.scene.point.band, self.scene.point.delays)
        return ExactBinary(
            mover.signal, None, mover.priors, mover.proposal, np.zeros((1, 3)), mover.states, self.whole, project
        )

    def exact_streams(self, mover: BinaryMover, state: Draws) -> np.ndarray:
        return self.scene.streams(self._links(state["offsets"], state["real"] + 1j * state["imag"]))

    def findings(self, draws: Draws, retime: Retime) -> Findings:
        draws = retime(self.whole.source, draws)
        return _with_sky(self.known + Findings(source={name: draws[name] for name in Binary._fields}))

    def in_position(self, posterior: Posterior, mover: BinaryMover) -> tuple[Posterior, ExactResidual]:
        """It is centred on the heaviest mode, and whitened by the Gaussian there."""
        data, signal, best = posterior.residual, self.signal, np.asarray(mover.best)
        if mover.span is not None:
            signal, best = replace(signal, kernel=mover.span @ signal.kernel), np.asarray(mover.span) @ best
        rows = np.asarray(data.rows) + np.pad(best, ((0, len(data.subbands) - len(best)), (0, 0)))  # type: ignore[attr-defined]
        rows, amplitudes = jax.device_put((rows, self.amplitudes))
        root = self.modes.some(slice(1)).gaussians(partial(locate_places, signal.coordinates))[1][0]
        lower = np.asarray(np.linalg.qr(root.T, mode="r")).T
        data = replace(data, rows=rows, signal=signal, amplitudes=amplitudes)  # type: ignore[type-var]
        exact = exact_residual(self.scene.point, self.whole, amplitudes)
        return with_source(posterior, data, signal.coordinates, lower * np.sign(np.diag(lower)), self.priors), exact

    def _links(self, offsets: np.ndarray, amplitudes: np.ndarray) -> Any:
        return setup_jit(SourceSignal.links)(self.whole, offsets, amplitudes)


class LoudestBinary(Finder):
    """The block of `prepare_binary`."""

    name, parameters = "binary", NONLINEAR

    def check(self, measurement: Measurement, band: tuple[float, float], model: Model) -> None:
        extents = BinaryPriors.of(model.priors).extents
        chirp_range(band[1], len(measurement.links) * measurement.dt, extents.get("fdot"))
        if "f0" in extents and not (extents["f0"].low < band[1] and extents["f0"].high > band[0]):
            raise InputError(
                f"the prior on f0 lies from {extents['f0'].low:.7g} to {extents['f0'].high:.7g} Hz, but must reach into the "
                f"band, {band[0]:g}–{band[1]:g} Hz; move either"
            )

    def find(self, scene: Scene, last: Part | None) -> Part:
        assert scene.band is not None
        model, (low, high), priors = scene.model, scene.band, BinaryPriors.of(scene.model.priors)
        fdots = chirp_range(high, scene.duration, priors.extents.get("fdot"))
        fitter = BinaryFitter(scene.point, scene.measurement, scene.orbits, fdots, priors, model.amplitude_prior)
        if (detection := fitter.detect()).modes is None:
            return Part(scene=scene, known=_detected(detection))
        # The search knew the noise only with the source still in.
        free, exact = fitter.posterior(detection.modes.places[0], model.has_bin_noise)
        landscape = fitter.landscape(detection.modes.places[0], free.posterior)
        modes = landscape.modes(detection.modes.places)
        f0, fdot = modes.places[0, :2]
        room = side_band(f0, scene.duration, abs(fdot))
        own = {"f0": Uniform(min(low + room, f0 - room), max(high - room, f0 + room))} | priors.near(f0).given
        caveats = tuple(_doubts(scene, priors, free.posterior, landscape, modes))
        found: dict[str, Any] = {"scene": scene, "caveats": caveats, "fitter": fitter, "modes": modes}
        if _is_gaussian(free.posterior, landscape, modes):
            known = _detected(detection._replace(snr=free.snr))
            return Sharp(posterior=replace(free.posterior, priors=own), exact=exact, known=known, **found)
        landscape, (signal, span) = (
            fitter.landscape(modes.places[0], free.posterior),
            fitter.signal(modes.places[0], DEPARTURE),
        )
        assert exact.signal is not None
        whole = SourceSignal(exact.signal.source, signal.coordinates, scene.point.band.links.frequencies)
        found |= {"amplitudes": landscape(modes.places[:1]).amplitudes[0], "signal": signal, "whole": whole}
        return Roaming(
            name=self.name, span=span, priors=own, known=_detected(detection._replace(snr=modes.snr)), **found
        )


def _detected(detection: Detection) -> Findings:
    snr, threshold, searched, modes = detection
    rest = f" Only the loudest {searched:.0%} of the band was searched: split it." if searched < 1 else ""
    return Findings(
        summary={"search": {"snr": float(snr), "threshold": threshold, "searched_share": float(searched)}},
        found=modes is not None,
        warnings=[no_source("binary", snr, threshold) + rest] if modes is None else [],
    )


def _with_sky(findings: Findings) -> Findings:
    labels, modes = binary_sky(findings.source)
    doubt = unresolved(modes)
    return findings + Findings(
        draws={"sky_mode": labels} if doubt else {},
        summary={"sky_modes": modes},
        estimates=weight_estimates(labels),
        warnings=[f"The sky position is unresolved: {doubt}"] * bool(doubt),
    )


def _doubts(scene: Scene, priors: BinaryPriors, free: Posterior, landscape: Landscape, modes: Modes) -> Iterator[str]:
    assert scene.band is not None
    (f0, fdot), (low, high) = modes.places[0, :2], scene.band
    if not low + (room := side_band(f0, scene.duration, abs(fdot))) < f0 < high - room:
        yield (
            f"The source, at {f0:.7g} Hz, lies within {room:.2g} Hz of the band's edge, so part of it is left out and "
            "the search may have settled on a side lobe. Move the band."
        )
    if abs(fdot) > default_max_fdot(high, scene.duration) and "fdot" not in priors.extents:
        yield f"The source's fdot, {fdot:.3g} Hz/s, lies outside the range that was searched. Widen that range."
    if priors.extents and (gain := _gain_outside(free, landscape, modes)) > _CONFLICT:
        yield (
            f"The data conflict with the prior on {' or '.join(priors.extents)}: without it the binary fits {gain:.0f} nats "
            "better. The draws keep to the prior."
        )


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


def _gain_outside(free: Posterior, landscape: Landscape, modes: Modes) -> float:
    """The nats by which the likelihood's own maximum beats the best of the modes."""
    gains = landscape(np.vstack([places_at(free.coordinates, np.asarray(free.mode)[None, -4:]), modes.places])).gain  # type: ignore[arg-type]
    return float(gains[0] - gains[1:].max())
