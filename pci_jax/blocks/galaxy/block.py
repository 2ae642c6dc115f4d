"""All the binaries in a band, as a block."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import scipy

from pci_jax.blocks.binaries.templates import FALSE_ALARM, chirp_range, default_max_fdot, search_grid
from pci_jax.blocks.galaxy.atlas import SLOTS, Atlas, slotted, some
from pci_jax.blocks.galaxy.findings import Row, catalogue_findings, foreground, rows_of, search_findings, window_error
from pci_jax.blocks.galaxy.mover import MOVES, CatalogueMover, plan_sweep, sources_of, state_of
from pci_jax.blocks.galaxy.population import Population
from pci_jax.blocks.galaxy.survey import NEWS, NONE, NOTABLE, Census, Survey, joined
from pci_jax.blocks.galaxy.templates import Cell, to_bins
from pci_jax.blocks.parts import Finder, Findings, Part, Retime, Stepped
from pci_jax.blocks.scene import Scene
from pci_jax.errors import InputError
from pci_jax.instrument.measurement import Measurement
from pci_jax.noise.colour import Colour
from pci_jax.posterior.compression import Reduction
from pci_jax.posterior.model import Model
from pci_jax.samplers.chains import Draws
from pci_jax.sources.binary import Binary, chirp_rate
from pci_jax.sources.priors import extent
from pci_jax.sources.spectrum import record_response
from pci_jax.streams.layout import check_band

_HIGHEST = 0.025
"""Hz: where a search without a band ends. White dwarfs merge before they get there."""
_SCANNED = -0.5, 1.0
"""Solar chirp masses: the usual range of fdot, with the sign of the chirp."""
_ALONE, _CROWDED, _NEAR = 1.5, 4.0, 2.5
"""Moves in a sweep for a binary, and for one that has another within so many bins."""
_FEWEST_VISITS, _MOST_EFFORT = 24, 8
"""A small catalogue's sweep is repeated until it has so many visits, but at most so many times. That costs little, and in a
short record a binary has much of the sky to cross."""
_UNSETTLED = (
    "NOT CONVERGED: the search still changed the catalogue when it stopped. The band may hold more binaries than this record "
    "resolves, or something that is no binary."
)
_FULL = (
    "NOT CONVERGED: {} stretches of the band hold as many binaries as they have room for, so some may be missing there. The "
    "first begins at {:.7g} Hz."
)
_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False, kw_only=True)
class Catalogue(Stepped):
    """The binaries that a search has left in its last draw, and where it has seen others."""

    survey: Survey
    census: Census
    reference: np.ndarray
    """That draw's streams."""
    stepping: CatalogueMover | None = None
    whiteners: np.ndarray | None = None
    rest: Scene | None = None
    """Without any block's reference."""

    exact_is_affordable = False

    @property
    def streams(self) -> np.ndarray:  # type: ignore[override]
        return self.reference

    def mapped(self, scene: Scene, whitener: np.ndarray) -> "Catalogue":
        atlas, census, rng = self.survey.atlas, self.census, np.random.default_rng(0)
        _log.info("mapping the modes of %d binaries", len(census.marks))
        bounds = atlas.cut(census.marks, rng)
        held = np.mean([slotted(bounds, draw).present.sum(1) for draw in census.draws], 0)
        bounds = bounds[slotted(bounds, census.draws[-1]).present.any(1) | (held > 0.2)]
        whiteners = Colour.of(scene.point, scene.point.streams).whiteners(bounds.mean(1) / atlas.duration)
        cells = atlas.cells(bounds, whiteners, self.survey.rates(bounds, census.marks))
        visits = _visits(cells, census.marks)
        effort = int(np.clip(_FEWEST_VISITS // visits.sum(), 1, _MOST_EFFORT))
        proposal, starts = self.survey.rehearsed(census, cells, whiteners, scene.point.streams[: atlas.count], effort)
        draws = joined(some(slotted(bounds, census.draws[-1]), None), starts)
        kept, reference = np.zeros(atlas.count, bool), np.zeros((atlas.count, 3), complex)
        kept[atlas.bins(cells.first)] = True
        np.add.at(reference, atlas.bins(cells.first), to_bins(atlas.signals(cells, some(draws, 0)).sum(1)))
        lanes = plan_sweep(cells.first, effort * visits, atlas.width)
        mover = CatalogueMover(
            atlas.track,
            cells,
            proposal,
            cells.first - atlas.lowest,
            lanes,
            state_of(cells, draws),
            reference,
            len(lanes),
        )
        return replace(self, stepping=mover, whiteners=whiteners, rest=scene, kept=kept)

    def preview(self) -> dict[str, list[dict[str, Any]]]:
        assert self.stepping is not None and self.whiteners is not None
        slots = sources_of(self.stepping.cells, self.stepping.initial())
        snrs = self.survey.atlas.snrs(self.stepping.cells, self.whiteners, slots)
        fields = np.array(self.survey.binaries(some(slots, snrs > NEWS))).T.tolist()
        entries = (
            {"snr": snr, "best": dict(zip(Binary._fields, own, strict=True))}
            for own, snr in zip(fields, snrs[snrs > NEWS].tolist(), strict=True)
        )
        return {"sources": sorted(entries, key=lambda entry: entry["best"]["f0"])}

    def mover(self, reduction: Reduction) -> CatalogueMover:
        assert self.stepping is not None
        places, reference = (
            (np.cumsum(reduction.kept) - 1)[self.stepping.places],
            self.stepping.reference[reduction.kept],
        )
        return jax.device_put(replace(self.stepping, places=places, reference=reference))  # type: ignore[no-any-return]

    def exact_streams(self, mover: CatalogueMover, state: Draws) -> None:
        return None

    def findings(self, draws: Draws, retime: Retime) -> Findings:
        assert self.stepping is not None and self.whiteners is not None and self.rest is not None
        _log.info("telling the binaries apart")
        cells, survey, rows = self.stepping.cells, self.survey, list[Row]()
        for k, whitener in enumerate(self.whiteners):
            own = sources_of(some(cells, [k]), {name: value[:, :, [k]] for name, value in draws.items()})
            rows += rows_of(survey, some(cells, k), whitener, some(own, np.s_[:, :, 0]))
        reference, last = (sources_of(cells, state) for state in (self.stepping.initial(), some(draws, (0, -1))))
        listed = joined(NONE, *(some(row.draws, np.s_[0, -1:]) for row in rows if row.present[0, -1]))
        snrs, missed = [row.label.snr for row in rows], window_error(survey, cells, reference, last)
        full = np.flatnonzero((draws["real"] != 0).any(-1).sum(-1).mean((0, 1)) > SLOTS - 0.1)
        crowding = [_FULL.format(len(full), cells.bounds[k, 0] / survey.atlas.duration) for k in full[:1]]
        return (
            catalogue_findings(survey, rows, retime)
            + search_findings(survey, self.census, snrs, missed)
            + foreground(survey, self.rest.less(survey.streams(listed) - self.reference).point)
            + Findings(warnings=crowding, complete=not crowding)
        )


class Binaries(Finder):
    """A block for `prepare_fit`: every galactic binary in a band, with their number free, as in `prepare_binaries`.

    Args:
        band: Where to search, Hz. By default the fit's band, or without one all usable frequencies up to 25 mHz.
        false_alarm: The probability that noise alone gives a binary.
        priors: A NumPyro distribution for `fdot` in place of that of real binaries. It also sets the range of the search.
        galactic: Whether the prior on the sky follows the Galaxy's disc and bulge, with an isotropic tail. If not, it is
            isotropic.
    """

    name, turn, parameters, broad = "binaries", 2, ("fdot",), True

    def __init__(
        self,
        band: tuple[float, float] | None = None,
        *,
        false_alarm: float = FALSE_ALARM,
        priors: Mapping[str, Any] | None = None,
        galactic: bool = True,
    ) -> None:
        if not 0 < false_alarm < 1:
            raise InputError(f"the false-alarm probability is {false_alarm}, but must lie between 0 and 1")
        self.band, self.false_alarm, self.priors, self.galactic = band, false_alarm, dict(priors or {}), galactic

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
        survey, census = self._survey(scene), Census()
        news = np.ones(survey.atlas.count, bool)
        if isinstance(last, Catalogue):
            census, changes = last.census, (scene.point.streams - last.scene.point.streams)[: len(news)]
            power = scipy.ndimage.uniform_filter1d(np.sum(np.abs(changes) ** 2, 1), survey.atlas.width)
            # The changes of another block's fit are spread over the band, and matter only where they could pass for a binary.
            news = (
                2 * power * survey.atlas.width > (NEWS if scene.point.course is last.scene.point.course else -1) * NEWS
            )
        census, streams = survey.run(census, news)
        caveats = (_UNSETTLED,) * (not census.settled)
        if len(census.draws[-1].points) and (len(census.marks) or census.loudest_left > NOTABLE + 1):
            return Catalogue(
                scene=scene, caveats=caveats, name=self.name, survey=survey, census=census, reference=streams
            )
        known = catalogue_findings(survey, [], lambda _, draws: draws) + search_findings(survey, census, [])
        return Part(scene=scene, caveats=caveats, known=known + foreground(survey, scene.point))

    def carried(self, scene: Scene, earlier: Part) -> Part | None:
        if not isinstance(earlier, Catalogue):
            return None
        return replace(earlier, reference=self._survey(scene).streams(earlier.census.draws[-1]))

    def _survey(self, scene: Scene) -> Survey:
        record, prior, duration = scene.measurement, scene.model.priors.get("fdot"), scene.duration
        frequencies = np.asarray(scene.point.band.frequencies)[: scene.point.band.narrow]
        low, high = self.band or scene.band or (0.0, _HIGHEST)
        low, high = max(low, frequencies[0]), min(high, frequencies[-1])
        given = None if prior is None else chirp_range(high, duration, extent(prior))
        population = Population.of(prior, self.galactic, scene.model.amplitude_prior == "isotropic")
        atlas = Atlas(scene, population, (low, high), given and max(map(abs, given)))
        fastest = atlas.width / duration**2

        def chirps(frequencies: Any, thorough: bool) -> np.ndarray:
            if given is not None:
                return np.tile(given, (len(frequencies), 1))
            if thorough:
                ranges = np.outer([default_max_fdot(each, duration) for each in frequencies], [-1, 1])
            else:
                ranges = np.stack([np.sign(mass) * chirp_rate(frequencies, abs(mass)) for mass in _SCANNED], 1)
            return ranges.clip(-fastest / 2, fastest / 2)

        grid = search_grid(record, scene.orbits, high, given or chirp_range(high, duration, None), {})
        threshold = grid.threshold(round((high - low) * duration), self.false_alarm)
        response = record_response(record, scene.orbits, scene.point.band.links.frequencies, fastest, high)
        return Survey(scene, atlas, response, chirps, self.false_alarm, threshold)


def _visits(cells: Cell, marks: np.ndarray) -> np.ndarray:
    """How often a sweep comes to each cell. A binary that overlaps another moves less at a time."""
    marks = np.sort(marks)
    gaps = np.diff(marks, prepend=-np.inf, append=np.inf)
    moves = np.append(0, np.cumsum(np.where(np.minimum(gaps[1:], gaps[:-1]) < _NEAR, _CROWDED, _ALONE)))
    return np.rint(np.diff(moves[np.searchsorted(marks, cells.bounds)])[:, 0] / MOVES).clip(1).astype(int)
