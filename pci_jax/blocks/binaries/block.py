"""All the binaries in a band, as a block."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from pci_jax.blocks.binaries.cluster import Member
from pci_jax.blocks.binaries.entries import Entry, catalogue_entry
from pci_jax.blocks.binaries.findings import catalogue_findings, survey_caveats
from pci_jax.blocks.binaries.mover import BinariesMover, ExactBinaries
from pci_jax.blocks.binaries.peaks import PeakFinder
from pci_jax.blocks.binaries.survey import Survey, summed_links
from pci_jax.blocks.binaries.templates import FALSE_ALARM, chirp_range, search_grid
from pci_jax.blocks.parts import Finder, Findings, NamedSignal, Part, Retime, Stepped
from pci_jax.blocks.scene import Scene
from pci_jax.errors import InputError
from pci_jax.instrument.measurement import Measurement
from pci_jax.posterior.compression import Reduction
from pci_jax.posterior.model import Model
from pci_jax.samplers.chains import Draws
from pci_jax.sources.galactic import GalacticBinary
from pci_jax.sources.priors import BinaryPriors, Extent, extent
from pci_jax.sources.spectrum import record_response
from pci_jax.streams.layout import check_band

_HIGHEST = 0.02
"""Hz: where a search without a band ends. Very few binaries lie above it, and its cost grows steeply with its top."""
_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False, kw_only=True)
class Catalogue(Stepped):
    """Binaries that each move on their own window of bins."""

    members: tuple[Member, ...]
    source: GalacticBinary
    """On the bins of the band's links."""
    entries: tuple[Entry, ...] = ()

    @cached_property
    def streams(self) -> np.ndarray:
        return self.scene.streams(summed_links(self.source, self.members))

    def signals(self) -> list[NamedSignal]:
        name = None if self.listed_in_sources else "source"
        return [(name, partial(summed_links, self.source, [member])) for member in self.members]

    def mover(self, reduction: Reduction) -> BinariesMover:
        windows, bins = [entry.window for entry in self.entries], len(reduction.kept)
        if self.span is None:
            windows = [replace(each, first=np.array(reduction.row(int(each.first)))) for each in windows]
        else:
            windows = [replace(windows[0], span=reduction.placed(self.span))]
        return BinariesMover.of(self.entries, windows, reduction.kept.sum() + reduction.basis.shape[1], bins)

    def exact_mover(self, mover: BinariesMover) -> ExactBinaries:
        return ExactBinaries.like(mover, self.source, self.scene.point)


@dataclass(frozen=True, eq=False, kw_only=True)
class Surveyed(Catalogue):
    """The catalogue of a `Survey`."""

    survey: Survey
    false_alarm: float

    exact_is_affordable, listed_in_sources = False, True

    def mapped(self, scene: Scene, whitener: np.ndarray) -> "Surveyed":
        _log.info("mapping the modes of %d binaries", len(self.members))
        residual, kept = scene.point.streams[: scene.point.band.narrow], np.zeros(scene.point.band.narrow, bool)
        for member in self.members:
            kept[member.bins] = True
        entries = (catalogue_entry(self.survey, member, residual, k) for k, member in enumerate(self.members))
        return replace(self, entries=tuple(entries), kept=kept)

    def exact_streams(self, mover: BinariesMover, state: Draws) -> None:
        return None

    def findings(self, draws: Draws, retime: Retime) -> Findings:
        return catalogue_findings(self.survey, self.entries, self.false_alarm, draws, retime)


class Binaries(Finder):
    """A block for `prepare_fit`: every galactic binary that a search finds, as in `prepare_binaries`.

    Args:
        band: Where to search, Hz. By default the fit's band, or without one all usable frequencies up to 20 mHz.
        false_alarm: The probability that noise alone gives a binary.
        priors: A NumPyro distribution for `fdot`, which also sets the range of the search.
    """

    name, turn, parameters = "binaries", 2, ("fdot",)

    def __init__(
        self,
        band: tuple[float, float] | None = None,
        *,
        false_alarm: float = FALSE_ALARM,
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        if not 0 < false_alarm < 1:
            raise InputError(f"the false-alarm probability is {false_alarm}, but must lie between 0 and 1")
        self.band, self.false_alarm, self.priors = band, false_alarm, dict(priors or {})

    def check(self, measurement: Measurement, band: tuple[float, float], model: Model) -> None:
        low, high = self.band or band
        check_band(measurement, (low, high))
        if not band[0] <= low < high <= band[1]:
            raise InputError(
                f"the binaries' band, {low:g}–{high:g} Hz, must lie inside the fit's, {band[0]:g}–{band[1]:g} Hz; change either"
            )
        if "fdot" in model.priors:
            chirp_range(high, len(measurement.links) * measurement.dt, extent(model.priors["fdot"]))

    def find(self, scene: Scene, last: Part | None) -> Part:
        record, point, priors = scene.measurement, scene.point, BinaryPriors.of(scene.model.priors)
        band = self.band or scene.band or (0.0, _HIGHEST)
        frequencies = np.asarray(scene.likelihood.frequencies)
        bins = range(*np.searchsorted(frequencies, np.add(band, np.array([-1e-6, 1e-6]) / scene.duration)))
        band = max(band[0], frequencies[0] - 1 / scene.duration), min(band[1], frequencies[-1] + 1 / scene.duration)
        fdots = chirp_range(band[1], scene.duration, priors.extents.get("fdot"))
        grid = search_grid(record, scene.orbits, band[1], fdots, priors.extents)

        def binary(frequencies: ArrayLike) -> GalacticBinary:
            response = record_response(record, scene.orbits, frequencies, 2 * max(map(abs, fdots)), band[1])
            return GalacticBinary(response, scene.model.amplitude_prior)

        finder = PeakFinder.of(point, record, scene.orbits, grid, priors, scene.model.amplitude_prior)
        survey = Survey(
            scene.likelihood, binary(frequencies), finder, grid.threshold(len(bins), self.false_alarm), bins
        )
        survey.run()
        for f0, fdot, _, _ in (member.parameters for member in survey.members):
            _check_chirp(f0, fdot, priors.near(f0).extents["fdot"], survey)
        caveats = tuple(survey_caveats(survey, band))
        if not survey.members:
            known = catalogue_findings(survey, (), self.false_alarm, {}, lambda _, draws: draws)
            return Part(scene=scene, caveats=caveats, known=known)
        source = binary(point.band.links.frequencies)
        own = {"members": tuple(survey.members), "source": source, "survey": survey, "false_alarm": self.false_alarm}
        return Surveyed(scene=scene, caveats=caveats, name=self.name, **own)  # type: ignore[arg-type]


def _check_chirp(f0: float, fdot: float, prior: Extent, survey: Survey) -> None:
    """A binary's window reaches only a few bins from its best fit."""
    slack = 10 / survey.windows.duration**2
    if not prior.low - slack < fdot < prior.high + slack:
        raise InputError(
            f"the binary at {f0:.7g} Hz has an fdot of {fdot:.3g} Hz/s, far outside its prior of {prior.low:.3g} to "
            f"{prior.high:.3g} Hz/s; widen the prior"
        )
