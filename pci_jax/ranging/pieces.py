"""Long records, ranged piece by piece.

Within a piece the arms change little, and its work and memory are fixed. All pieces share the ranging biases and the
linear terms' coefficients. Each piece's likelihood of those is Gaussian, so one piece is kept whole and the others
become a factor on it.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import scipy.special

from pci_jax.instrument.links import NOMINAL_DELAY, SPEED_OF_LIGHT
from pci_jax.ranging.result import LASER_FREE, Biases, DelayEstimate, OtherPieces
from pci_jax.streams.coverage import present_samples, usual_link_sets
from pci_jax.streams.inpainting import contraction, largest_excursion
from pci_jax.streams.layout import usable_band
from pci_jax.streams.linearised import DelayFactor
from pci_jax.streams.pseudoranges import fit_course
from pci_jax.streams.synchronisation import CommonClock
from pci_jax.terms.linear import TermFit

_WHOLE, _WHOLE_IF_PLAIN = 2**20, 2**22
"""Most samples that are fitted at once: in general, and with constant delays and nothing to correct."""
_SAMPLES, _DURATION = 2**19, 8 * 86_400.0
"""Most that a piece holds."""
_FEWEST_POINTS, _LEAST_SHARE = 16, 0.05
"""A piece with fewer pseudoranges, or a smaller share of its samples, is left out."""
_OVERLAP = 0.04
_UNLIKELY = 1e-6


def plan_pieces(clock: CommonClock, top: float | None, seamless: bool = False) -> list[tuple[int, int]]:
    """First sample and size of each piece, from the middle outward, for a band up to `top` Hz or all that is usable."""
    whole = clock.measurement
    size, duration = len(whole.links), len(whole.links) * whole.dt
    if len(clock.elapsed) < _FEWEST_POINTS:
        return [(0, size)]
    series = fit_course(2 * clock.elapsed / duration - 1, clock.ranges, duration)
    plain = len(series) == 1 and clock.timing is None and whole.angular_rates is None
    top = top or usable_band(whole, series, None)[1]
    too_flexible = duration > _DURATION and any(
        contraction(top, series[0], largest_excursion(series), links) > 0.5 for links in usual_link_sets(whole)
    )
    if size <= (_WHOLE_IF_PLAIN if plain else _WHOLE) and not too_flexible:
        return [(0, size)]

    # An odd number puts one piece on the middle of the record.
    count = math.ceil(max(size / _SAMPLES, duration / _DURATION if too_flexible else 1)) // 2 * 2 + 1
    length, present = scipy.fft.prev_fast_len(size // count), present_samples(whole)
    firsts = (size - count * length) // 2 + length * np.argsort(np.abs(np.arange(count) - count // 2), kind="stable")
    if seamless and count > 1:
        length = scipy.fft.next_fast_len(math.ceil((1 + _OVERLAP) * size / count), real=True)
        firsts = np.linspace(0, size - length, count).astype(int)[np.argsort(np.argsort(firsts))]
    points = np.diff(np.searchsorted(clock.elapsed / whole.dt, np.add.outer(firsts, [0, length])))[:, 0]
    shares = np.array([present[first : first + length].mean() for first in firsts])
    usable = (points >= _FEWEST_POINTS) & (shares > _LEAST_SHARE)
    return [(int(first), length) for first in firsts[usable]] or [(0, size)]


class PieceSummary(NamedTuple):
    """All that is kept of a piece."""

    t0: float
    biases: Biases
    covariance: np.ndarray
    terms: TermFit | None
    power: float
    bins: float
    counted: int
    converged: bool
    caveats: tuple[str, ...]
    findings: Mapping[str, Any]

    @classmethod
    def of(cls, piece: DelayEstimate) -> "PieceSummary":
        """From a piece's estimate."""
        assert piece.biases is not None
        bins = float(np.sum(np.asarray(piece.band.counts)))
        return cls(
            piece.record.t0,
            piece.biases,
            piece.covariance,
            piece.terms and piece.terms.reported(),
            3 * bins * piece.residual_to_floor,
            bins,
            int(piece.point.counted.sum()),
            piece.converged,
            piece.caveats,
            piece.findings,
        )


def combine(kept: DelayEstimate, others: Sequence[PieceSummary], size: int) -> DelayEstimate:
    """The estimate from all pieces of a record of `size` samples."""
    every = [own := PieceSummary.of(kept), *others]
    caveats = [message for piece in every for message in piece.caveats]
    kept, disagreement = _with_shared_biases(kept, others)
    if disagreement:
        caveats.append(
            f"The ranging biases differ by up to {disagreement * SPEED_OF_LIGHT:.3g} m between the record's {len(every)} "
            "pieces, which their errors do not explain. The delays and the biases are those of the middle piece alone."
        )
    fits = [piece.terms for piece in every if piece.terms is not None]
    terms = _pooled(fits)
    if terms is not None and _disagree(fits, terms):
        terms = own.terms
        caveats.append(
            f"The tilt-to-length couplings differ between the record's {len(every)} pieces, which their errors do not "
            "explain. Those of the middle piece are reported."
        )
    caveats += [
        f"LASER NOISE MAY BE LEFT IN the piece from time stamp {piece.t0:.0f} s: its residual is {ratio:.3g} times the floor."
        for piece in others
        if not (ratio := piece.power / (3 * piece.bins)) < LASER_FREE
    ]
    elsewhere = size - len(kept.point.counted)
    in_order = sorted(every, key=lambda piece: piece.t0)
    keys = dict.fromkeys(key for piece in every for key in piece.findings)
    return replace(
        kept,
        converged=all(piece.converged for piece in every),
        terms=terms,
        others=OtherPieces(
            len(others),
            sum(piece.power for piece in others),
            sum(piece.bins for piece in others),
            elsewhere - sum(piece.counted for piece in others),
            elsewhere,
        ),
        caveats=tuple(dict.fromkeys(caveats)),
        findings={key: _listed([piece.findings.get(key, ()) for piece in in_order]) for key in keys},
    )


def _listed(lists: Sequence[Sequence[Any]]) -> list[Any]:
    """The pieces' findings in turn. A transient that two overlapping pieces have found counts once."""
    items: list[Any] = []
    for own in lists:
        times = np.array([item["time"] for item in items if "time" in item])
        items += [item for item in own if not np.any(np.abs(times - item.get("time", np.nan)) < NOMINAL_DELAY)]
    return items


def _with_shared_biases(kept: DelayEstimate, others: Sequence[PieceSummary]) -> tuple[DelayEstimate, float]:
    """The estimate with what the others say of its biases, and 0. If they disagree: as it was, and by how much, s."""
    assert kept.biases is not None
    size, point = len(kept.covariance), kept.point
    offsets, informations, shared = np.zeros((len(others), size)), np.zeros((len(others), size, size)), np.zeros(6)
    for piece, offset, information in zip(others, offsets, informations, strict=True):
        links = np.flatnonzero(np.isfinite(kept.biases.values + piece.biases.values))
        # A larger bias means a shorter delay.
        offset[links] = (kept.biases.values - piece.biases.values)[links]
        information[np.ix_(links, links)] = np.linalg.inv(piece.covariance[np.ix_(links, links)])
        shared[links] += 1
    pull, information = np.einsum("pab,pb->a", informations, offsets), informations.sum(axis=0)
    covariance = np.linalg.solve(np.eye(size) + kept.covariance @ information, kept.covariance)
    step = covariance @ pull
    scatter = np.einsum("pa,pab,pb->", offsets, informations, offsets) - step @ pull
    if scipy.special.chdtrc(shared.sum(), scatter) < _UNLIKELY:
        return kept, float(np.ptp(np.vstack([offsets, np.zeros(size)]), axis=0).max())
    values, axes = np.linalg.eigh(information)
    moved = point._replace(
        delays=point.delays + step.reshape(point.delays.shape), streams=point.streams + point.slopes @ step
    )
    biases = Biases(kept.biases.values - step[:6], kept.biases.sd / np.sqrt(1 + shared))
    factor = DelayFactor(np.linalg.lstsq(information, pull)[0] - step, np.sqrt(values.clip(0))[:, None] * axes.T)
    return replace(kept, point=moved, covariance=covariance, biases=biases, other_pieces=factor), 0.0


def _disagree(fits: Sequence[TermFit], pooled: TermFit) -> bool:
    """Whether the pieces' coefficients scatter around the pooled ones by more than their errors allow."""
    scatter = freedom = 0.0
    widths = pooled.prior_sd
    for fit in fits:
        variances, axes = np.linalg.eigh(fit.covariance / np.outer(widths, widths))
        # Where the prior dominates a piece, its mean says nothing.
        informed = variances < 0.1
        scatter += np.sum((((fit.mean - pooled.mean) / widths) @ axes)[informed] ** 2 / variances[informed])
        freedom += informed.sum()
    return bool(scipy.special.chdtrc(freedom, scatter) < _UNLIKELY)


def _pooled(fits: Sequence[TermFit]) -> TermFit | None:
    """The product of the pieces' posteriors, with the prior counted once."""
    if not fits:
        return None
    widths = fits[0].prior_sd
    informations = np.linalg.inv([fit.covariance / np.outer(widths, widths) for fit in fits])
    covariance = np.linalg.inv(informations.sum(axis=0) - (len(fits) - 1) * np.eye(len(widths)))
    shares = widths[:, None] * (covariance @ informations) / widths
    mean, slopes = np.einsum("pab,pb->a", shares, [fit.mean for fit in fits]), shares[0] @ fits[0].slopes
    # The other pieces share only the biases with the first, and no correction to its delays' course.
    for share, fit in zip(shares[1:], fits[1:], strict=True):
        slopes[:, :6] += share @ fit.slopes[:, :6]
    return TermFit(fits[0].groups, mean, covariance * np.outer(widths, widths), slopes)
