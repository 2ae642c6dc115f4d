"""Every black-hole merger in a record, as a block."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np

from pci_jax.blocks.caveats import no_source
from pci_jax.blocks.mergers.part import SCOPE, HarmonicMerger
from pci_jax.blocks.mergers.reference import HarmonicReference
from pci_jax.blocks.mergers.refinement import anchored
from pci_jax.blocks.mergers.search import Census, completed, separated
from pci_jax.blocks.mergers.signal import HarmonicBand, Values
from pci_jax.blocks.parts import Finder, Findings, Part
from pci_jax.blocks.scene import Scene
from pci_jax.errors import InputError
from pci_jax.instrument.measurement import Measurement
from pci_jax.posterior.model import Model
from pci_jax.ranging.estimate import DelayEstimate, Refit
from pci_jax.sources.mergers.coordinates import NAMES
from pci_jax.sources.mergers.harmonics import Harmonics
from pci_jax.sources.mergers.merger import MASSES, Merger, Waveform
from pci_jax.sources.mergers.phenomxhm import imr_phenom_xhm

_NEWS = 100.0
"""SNR of the change of the other blocks' best fits above which the residual is searched again."""
_TIMED, _FORESEEN = 100.0, 0.05
"""An earlier fit is a start if it has the time to so many seconds, or to this share of the wait that is left."""

_log = logging.getLogger(__name__)


class Summarised(Protocol):
    """A `Fit` or `Results`."""

    @property
    def summary(self) -> Mapping[str, Any]: ...


@dataclass(frozen=True, eq=False, kw_only=True)
class MergerList(Part):
    """All that the search has found."""

    census: Census

    @cached_property
    def streams(self) -> np.ndarray:
        return self.census.band.point.streams - self.census.residual

    def split(self) -> list[Part]:
        each = (
            HarmonicMerger(scene=self.scene, name=f"merger_{k:02}", number=k, reference=fit, snr=self.census.snr(fit))
            for k, fit in enumerate(self.census.fits)
        )
        return [Part(scene=self.scene, known=self.known), *each]


class Mergers(Finder):
    """A block for `prepare_fit`: every black-hole merger that a search finds, also those that merge after the record's end.

    Args:
        waveform: As for `Merger`, with a row for each harmonic. Each row must go as exp(i m `phase`) / `distance_mpc` for
            a whole m, times a pattern that depends on the `inclination` alone. It is compiled once, outside the sampler.
        priors: NumPyro distributions by parameter name, in place of the defaults. Any other name is a further parameter
            of the waveform.
        start: A `Fit` or `Results` of an earlier, shorter record. Its mergers are refitted before anything is searched for.
    """

    name, turn, broad = "mergers", 0, True

    def __init__(
        self,
        waveform: Waveform = imr_phenom_xhm,
        *,
        priors: Mapping[str, Any] | None = None,
        start: Summarised | None = None,
    ) -> None:
        if not callable(waveform):
            raise InputError(f"the waveform is {waveform!r}, but a JAX function of (parameters, frequencies) is needed")
        if start is not None and "mergers" not in getattr(start, "summary", ()):
            raise InputError(
                "the start lists no mergers; give the results of a fit with Mergers(), or --source mergers"
            )
        self.waveform, self.priors = waveform, dict(priors or {})
        further = self.parameters[len(NAMES) :]
        if wrong := [name for name in further if name in MASSES or waveform is imr_phenom_xhm]:
            raise InputError(f"there is a prior for {', '.join(wrong)}, but the parameters are {', '.join(NAMES)}")
        self._earlier = [] if start is None else start.summary["mergers"]

    @property
    def parameters(self) -> tuple[str, ...]:
        return (*NAMES, *(name for name in self.priors if name not in NAMES))

    @cached_property
    def _harmonics(self) -> Harmonics:
        return Harmonics.of(self.waveform, {name: self.priors[name] for name in self.parameters[len(NAMES) :]})

    def check(self, measurement: Measurement, band: tuple[float, float], model: Model) -> None:
        if lacking := {name for entry in self._earlier for name in self.parameters if name not in entry["best"]}:
            raise InputError(
                f"the start's mergers lack {', '.join(sorted(lacking))}; give a fit with the same waveform"
            )
        _ = self._harmonics

    def while_ranging(
        self, scene: Scene, raw: DelayEstimate, refit: Refit, last: Part | None
    ) -> tuple[DelayEstimate, Part]:
        band, cleaned = self._band(scene), scene.estimate
        if isinstance(last, MergerList):
            census = last.census.on(band)
        else:
            census = self._searched(scene, Census.of(band), self._starts(band.merger))
        if scene.model.glitches:
            census, cleaned = separated(census, cleaned, raw, refit)
        return cleaned, _listed(replace(scene, estimate=cleaned), census)

    def find(self, scene: Scene, last: MergerList) -> Part:
        census = last.census.on(self._band(scene))
        if 2**0.5 * np.linalg.norm(scene.point.streams - last.scene.point.streams) > _NEWS:
            census = self._searched(scene, census)
        return _listed(scene, census)

    def _searched(self, scene: Scene, census: Census, starts: Sequence[Values] = ()) -> Census:
        """The census with the `starts` refitted and all further mergers, or else as a checkpoint holds it."""
        progress, band = scene.progress(self.name), census.band
        if (saved := progress.load()) is not None:
            _log.info("taking %d mergers from the saved search", len(saved["values"]))
            each = (dict(zip(self.parameters, own, strict=True)) for own in saved["values"])
            return census._replace(
                fits=tuple(map(partial(HarmonicReference.at, band), each, saved["mismatches"])),
                loudest_left=float(saved["loudest_left"]),
                threshold=float(saved["threshold"]),
                caveats=tuple(saved["caveats"].tolist()),
                faint=tuple(map(tuple, saved.get("faint", ()))),
            )
        if starts:
            census = census._replace(fits=tuple(anchored(band, own, 1.0) for own in starts)).polished(anywhere=True)
        census = completed(census, scene.estimate)
        found = {
            "values": [[fit.values[name] for name in self.parameters] for fit in census.fits],
            "mismatches": [fit.mismatch for fit in census.fits],
        } | {name: getattr(census, name) for name in ("loudest_left", "threshold", "caveats", "faint")}
        progress.save({name: np.asarray(value) for name, value in found.items()})
        return census

    def _band(self, scene: Scene) -> HarmonicBand:
        record = scene.estimate.record
        return HarmonicBand(
            scene.point, Merger(scene.orbits, record.t0 - record.time_lag, scene.duration), self._harmonics
        )

    def _starts(self, record: Merger) -> list[Values]:
        end = record.start + record.duration
        return [
            {name: np.float64(entry["best"][name]) for name in self.parameters}
            for entry in self._earlier
            if record.start < entry["best"]["time"]
            and entry["time"]["sd"] < max(_TIMED, _FORESEEN * (entry["best"]["time"] - end))
        ]


def _listed(scene: Scene, census: Census) -> MergerList:
    entry = {"snr": max(map(census.snr, census.fits), default=census.loudest_left), "threshold": census.threshold}
    known = Findings(summary={"merger_search": entry | {"searched_share": 1.0}, "mergers": []}, found=bool(census.fits))
    # Beside other blocks, a record without a merger is no surprise.
    nothing = (f"{no_source('merger', entry['snr'], census.threshold)} {SCOPE}",) * (not census.fits and scene.alone)
    return MergerList(scene=scene, known=known, census=census, caveats=nothing + census.caveats)
