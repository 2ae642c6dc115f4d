"""Find every merger in a band's streams, one after the other, and tell them and the glitches apart."""

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy  # Its subpackages load on first use.

from pci_jax.blocks.mergers.band import without_signal
from pci_jax.blocks.mergers.bank import GRID, Bank, trial_shapes
from pci_jax.blocks.mergers.masses import best_masses
from pci_jax.blocks.mergers.misfits import (
    GLITCHES_UNSETTLED,
    NEAR,
    left_transient,
    loudest_near,
    outages,
    outdoes_glitch,
)
from pci_jax.blocks.mergers.reference import HarmonicReference
from pci_jax.blocks.mergers.refinement import anchored, explained_snr, refined
from pci_jax.blocks.mergers.scan import Candidate, scan
from pci_jax.blocks.mergers.signal import HarmonicBand
from pci_jax.blocks.mergers.whitening import FINE, levelled, noise_levels, whitened
from pci_jax.glitches.catalogue import refit_without
from pci_jax.glitches.removal import find_glitches
from pci_jax.glitches.survey import can_locate
from pci_jax.ranging.estimate import DelayEstimate, Refit
from pci_jax.sources.mergers.phenomd import SOLAR_TIME

TOTAL_MASSES = (1e5, 3e7)
_SHAPES, _MOST_ASYMMETRY = 256, 0.94
_LIKE_MASSES = 0.9
_MOST_FITS, _MOST_FAILURES, _MOST_ROUNDS = 60, 3, 4
_LONG_GAP = 1800.0
"""Seconds. A merger in a longer one is sought as one that comes after the data."""
_AT_EDGE = 1.5
"""Times the threshold that a candidate needs at the edge of the data, which scatters loud noise into the quiet frequencies."""
_ECHO = 0.6
"""The share of the SNR of something unexplained that a candidate at another time must exceed."""
_SETTLED = 3.0
"""SNR of the change of the mergers' fits below which the glitches need no new search."""
_LEFT = (
    "The residual holds a candidate of SNR {:.0f} at the time of a merger, {:.0f} s into the record. Either the waveform does "
    "not match that merger, or two merge together. Fainter mergers may have been missed."
)
_HIDDEN = (
    "The record holds something that is no merger, such as a glitch that was left in. So mergers of an SNR under {:.0f} may "
    "have been missed."
)

_log = logging.getLogger(__name__)


class Census(NamedTuple):
    """The mergers in a band's streams."""

    band: HarmonicBand
    bank: Bank
    fits: tuple[HarmonicReference, ...] = ()
    loudest_left: float = 0.0
    threshold: float = 0.0
    caveats: tuple[str, ...] = ()
    faint: tuple[tuple[float, float, float], ...] = ()
    """The time and the SNR of each candidate that was too faint, and the SNR of its fit."""

    @classmethod
    def of(cls, band: HarmonicBand) -> "Census":
        """Before any search."""
        shapes, harmonics = trial_shapes(_SHAPES, 1.0), band.harmonics
        # Unequal masses make more cycles, and need more templates.
        shapes[:, 0] = _MOST_ASYMMETRY * shapes[:, 0] ** 0.6
        chirp_masses = ((1 - shapes[:, :1] ** 2) / 4) ** 0.6 / SOLAR_TIME
        points = [
            np.arctanh(shapes[:, :1]),
            shapes[:, 1:],
            np.log(chirp_masses),
            np.tile(harmonics.middle, (_SHAPES, 1)),
        ]
        table = harmonics.table(harmonics.allowed(np.hstack(points)), few := np.geomspace(GRID[0], GRID[-1], 256))
        amplitudes, leads = scipy.interpolate.CubicSpline(np.log(few), np.stack(table[1::2])[:, :, 0], 2)(np.log(GRID))
        return cls(band, Bank(shapes, np.abs(amplitudes), leads, TOTAL_MASSES, band.merger.duration))

    @property
    def residual(self) -> np.ndarray:
        """The band's streams without the mergers."""
        return self.band.point.streams - sum(fit.streams for fit in self.fits)

    def snr(self, fit: HarmonicReference) -> float:
        """That of one of the fits, under the noise that all of them leave."""
        residual, power = self.residual, np.sum(np.abs(fit.streams[: len(self.band.frequencies)]) ** 2, 1)
        level = power @ noise_levels(self.band, self.band.hands(residual), FINE) / (power.sum() + 1e-300)
        return explained_snr(fit, residual + fit.streams) / float(level + 1e-300) ** 0.5

    def known_snr(self, candidate: Candidate) -> float:
        """That of the last fit of a `faint` candidate, plus what it has gained since. Infinite for a new one."""
        earlier = (each for each in self.faint[::-1] if _together(self.band, candidate.elapsed, each[0]))
        return next((fitted + max(candidate.snr - snr, 0) for _, snr, fitted in earlier), np.inf)

    def on(self, band: HarmonicBand) -> "Census":
        """The same mergers, fitted to other streams of the record."""
        fits = [
            fit._replace(band=band)
            if band.point.band is self.band.point.band
            else anchored(band, fit.values, float(np.linalg.norm(fit.streams)))
            for fit in self.fits
        ]
        return self._replace(band=band, fits=tuple(fits)).polished()

    def polished(self, anywhere: bool = False) -> "Census":
        """With each merger fitted to what the others leave, and without any that has faded."""
        census = self
        for fit in self.fits:
            new = refined(fit, census.residual + fit.streams, anywhere)
            census = census._replace(fits=tuple(new if each is fit else each for each in census.fits))
        return census._replace(fits=tuple(fit for fit in census.fits if census.snr(fit) > self.threshold))


def completed(census: Census, estimate: DelayEstimate) -> Census:
    """With every further candidate that a merger explains better than a glitch does."""
    band, failed, floor, caveats, loudest = census.band, list[float](), 0.0, tuple[str, ...](), 0.0
    candidates: list[Candidate] | None = None
    for _ in range(_MOST_FITS):
        if candidates is None:
            _log.info("searching for %s merger", "a further" if census.fits else "a")
            data, gain = whitened(band, census.residual)
            candidates, threshold = scan(census.bank, band.frequencies, data, gain, _outages(band))
            candidates = _clear_of_edges(band, candidates, threshold)
            census = census._replace(threshold=threshold)
        fresh = [each for each in candidates if not any(_together(band, each.elapsed, time) for time in failed)]
        if (
            not fresh
            or fresh[0].snr < max(0.9 * census.threshold, floor)
            or len(failed) >= _MOST_FAILURES + len(census.fits)
        ):
            loudest = max(loudest, fresh[0].snr if fresh else 0.0)
            break
        candidate = fresh[0]
        if (snr := census.known_snr(candidate)) < census.threshold:
            failed, loudest = [*failed, candidate.elapsed], max(loudest, snr)
            continue
        _log.info("fitting a candidate of SNR %.0f, %.0f s into the record", candidate.snr, candidate.elapsed)
        near = [fit for fit in census.fits if _together(band, candidate.elapsed, _elapsed(fit))]
        others = census._replace(fits=tuple(fit for fit in census.fits if not any(fit is each for each in near)))
        streams, levels = others.residual, noise_levels(band, band.hands(census.residual))
        templates = _rivals(others, levels, _elapsed(near[0])) if near else []
        nearby = [
            own for each in fresh if _together(band, each.elapsed, candidate.elapsed) for own in (each, *each.rivals)
        ]
        starts = best_masses(band, *levelled(band, streams, levels), templates or [candidate], nearby)
        fits = [refined(anchored(band, each, candidate.snr, np.inf), streams, anywhere=True) for each in starts]
        fit = _likeliest(fits + _exchanged(_likeliest(fits, streams), streams), streams)
        trial = others._replace(fits=(*others.fits, fit))
        snr, gained = trial.snr(fit), 2 * (np.linalg.norm(census.residual) ** 2 - np.linalg.norm(trial.residual) ** 2)
        double = any(_together(band, _elapsed(fit), _elapsed(other)) for other in others.fits)
        time = band.merger.start + min(candidate.elapsed, band.merger.duration)
        glitch = snr < loudest_near(estimate, time) and not outdoes_glitch(estimate, time, streams, fit.streams)
        if snr > census.threshold and gained > _SETTLED**2 and not (glitch or double) and _elapsed(fit) > 0:
            census, candidates = trial.polished() if others.fits else trial, None
            continue
        failed.append(candidate.elapsed)
        if (near or double) and candidate.snr > census.threshold:
            caveats += (_LEFT.format(candidate.snr, candidate.elapsed),)
        if near or double or glitch:
            # Long templates that merge hours later pick up a part of it too.
            floor = max(floor, _ECHO * candidate.snr)
        else:
            loudest = max(loudest, snr)
            census = census._replace(faint=(*census.faint, (candidate.elapsed, candidate.snr, snr)))
    if loudest > census.threshold or (floor > census.threshold and not caveats):
        caveats += (_HIDDEN.format(max(loudest, floor)),)
    kept = tuple(sorted((fit for fit in census.fits if census.snr(fit) > census.threshold), key=_elapsed))
    return census._replace(fits=kept, loudest_left=loudest, threshold=max(census.threshold, floor), caveats=caveats)


def separated(census: Census, cleaned: DelayEstimate, raw: DelayEstimate, refit: Refit) -> tuple[Census, DelayEstimate]:
    """The mergers and the fit without the glitches, each found in what the other leaves.

    `cleaned` is `raw` without the glitches that were found with the mergers still in, and so may lack a part of one.
    """
    if not census.fits or not can_locate(raw.point):
        return census, cleaned
    caveats = GLITCHES_UNSETTLED
    for _ in range(_MOST_ROUNDS):
        _log.info("looking for glitches under the mergers")
        links = np.sum([census.band.links(fit.values) for fit in census.fits], 0)
        cleaned = refit_without(find_glitches(without_signal(raw, census.band.merger, links), refit), raw, refit)
        if cleaned.point is not census.band.point:
            census = census.on(replace(census.band, point=cleaned.point))
        change = census.band.point.streams - census.residual - census.band.seen(links)
        if 2**0.5 * np.linalg.norm(change) < _SETTLED or not census.fits:
            caveats = ()
            break
    caveats += tuple(caveat for fit in census.fits for caveat in left_transient(cleaned, fit.values["time"]))
    return census._replace(caveats=census.caveats + caveats), cleaned


def _likeliest(fits: list[HarmonicReference], streams: np.ndarray) -> HarmonicReference:
    """Allowing for the prior's volume, which goes as the mass ratio."""
    return max(fits, key=lambda fit: explained_snr(fit, streams) ** 2 / 2 + np.log(fit.values["mass_ratio"]))


def _exchanged(fit: HarmonicReference, streams: np.ndarray) -> list[HarmonicReference]:
    """For like masses, the fit from where the two bodies have changed places.

    A climb that has given each spin to the wrong body heads for a mass ratio above 1, and stops at that edge.
    """
    if (own := fit.values)["mass_ratio"] < _LIKE_MASSES:
        return []
    start = own | {"spin_1": own["spin_2"], "spin_2": own["spin_1"], "phase": own["phase"] + np.pi}
    return [refined(anchored(fit.band, start, explained_snr(fit, streams) + 1, np.inf), streams)]


def _rivals(others: Census, levels: np.ndarray, elapsed: float) -> list[Candidate]:
    """Other starts for a merger whose fit has left something: for each mass ratio, and from its inspiral alone.

    Loud harmonics can blend into a burst that a template of quite other masses matches best.
    """
    band, found = others.band, []
    data, gain = levelled(band, others.residual, levels)
    for cuts in ([], [(min(elapsed - NEAR / 2, band.merger.duration), elapsed + NEAR)]):
        candidates, threshold = scan(others.bank, band.frequencies, data, gain, cuts, only_ahead=bool(cuts))
        for best in [each for each in candidates if _together(band, each.elapsed, elapsed)][:1]:
            found += [each for each in (best, *best.rivals) if each.snr > threshold]
    return found


def _outages(band: HarmonicBand) -> list[tuple[float, float]]:
    _, *later = outages(band.point.counted, band.merger.duration)
    return [each for each in later if each.stop - each.start > _LONG_GAP]


def _clear_of_edges(band: HarmonicBand, candidates: list[Candidate], threshold: float) -> list[Candidate]:
    """Those that lie away from the gaps and the record's ends, or are too loud to come from them."""
    edges = np.ravel(outages(band.point.counted, band.merger.duration))
    return [
        each for each in candidates if each.snr > _AT_EDGE * threshold or np.abs(edges - each.elapsed).min() >= NEAR
    ]


def _elapsed(fit: HarmonicReference) -> float:
    return fit.values["time"] - fit.band.merger.start


def _together(band: HarmonicBand, one: float, other: float) -> bool:
    """Whether two times of a merger may be one. Beyond the record's end they are known less well."""
    return abs(one - other) < NEAR + 0.3 * max(one - band.merger.duration, other - band.merger.duration, 0)
