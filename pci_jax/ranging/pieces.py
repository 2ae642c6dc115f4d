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

from pci_jax.instrument.links import SPEED_OF_LIGHT
from pci_jax.ranging.result import LASER_FREE, Biases, DelayEstimate, OtherPieces
from pci_jax.streams.inpainting import contraction, largest_excursion
from pci_jax.streams.layout import usable_band
from pci_jax.streams.linearised import DelayFactor
from pci_jax.streams.links import present_samples
from pci_jax.streams.pseudoranges import fit_course
from pci_jax.streams.synchronisation import CommonClock
from pci_jax.terms.linear import TermFit

_WHOLE, _WHOLE_IF_PLAIN = 2**20, 2**22
"""Most samples that are fitted at once: in general, and with constant delays and nothing to correct."""
_SAMPLES, _DURATION = 2**19, 8 * 86_400.0
"""Most that a piece holds."""
_FEWEST_POINTS, _LEAST_SHARE = 16, 0.05
"""A piece with fewer pseudoranges, or a smaller share of its samples, is left out."""
_UNLIKELY = 1e-6


def plan_pieces(clock: CommonClock, top: float | None) -> list[tuple[int, int]]:
    """First sample and size of each piece, from the middle outward, for a band up to `top` Hz or all that is usable."""
    whole = clock.measurement
    size, duration = len(whole.links), len(whole.links) * whole.dt
    if len(clock.elapsed) < _FEWEST_POINTS:
        return [(0, size)]
    series = fit_course(2 * clock.elapsed / duration - 1, clock.ranges, duration)
    plain = len(series) == 1 and clock.timing is None and whole.angular_rates is None
    top = top or usable_band(whole, series, None)[1]
    too_flexible = duration > _DURATION and contraction(top, series[0], largest_excursion(series)) > 0.5
    if size <= (_WHOLE_IF_PLAIN if plain else _WHOLE) and not too_flexible:
        return [(0, size)]

    # An odd number puts one piece on the middle of the record.
    count = math.ceil(max(size / _SAMPLES, duration / _DURATION if too_flexible else 1)) // 2 * 2 + 1
    length, present = scipy.fft.prev_fast_len(size // count), present_samples(whole)
    firsts = (size - count * length) // 2 + length * np.argsort(np.abs(np.arange(count) - count // 2), kind="stable")
    points = np.diff(np.searchsorted(clock.elapsed / whole.dt, np.add.outer(firsts, [0, length])))[:, 0]
    shares = np.array([present[first : first + length].mean() for first in firsts])
    usable = (points >= _FEWEST_POINTS) & (shares > _LEAST_SHARE)
    return [(int(first), length) for first in firsts[usable]] or [(0, size)]


class Digest(NamedTuple):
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
    def of(cls, piece: DelayEstimate) -> "Digest":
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


def combine(kept: DelayEstimate, others: Sequence[Digest], size: int) -> DelayEstimate:
    """The estimate from all pieces of a record of `size` samples."""
    every = [own := Digest.of(kept), *others]
    informations = np.linalg.inv([piece.covariance for piece in every])
    # A larger bias means a shorter delay.
    offsets = own.biases.values - np.array([piece.biases.values for piece in every])
    pull, information = np.einsum("pab,pb->a", informations, offsets), informations[1:].sum(axis=0)
    covariance = np.linalg.inv(informations.sum(axis=0))
    step, point = covariance @ pull, kept.point
    factor = DelayFactor(np.linalg.solve(information, pull) - step, np.linalg.cholesky(information).T)

    caveats = [message for piece in every for message in piece.caveats]
    scatter = np.einsum("pa,pab,pb->", offsets - step, informations, offsets - step)
    if scipy.special.chdtrc(6 * len(others), scatter) < _UNLIKELY:
        caveats.append(
            f"The ranging biases differ by up to {np.ptp(offsets, axis=0).max() * SPEED_OF_LIGHT:.3g} m between the "
            f"record's {len(every)} pieces, which their errors do not explain. The delays assume constant biases."
        )
    caveats += [
        f"LASER NOISE MAY BE LEFT IN the piece from time stamp {piece.t0:.0f} s: its residual is {ratio:.3g} times the floor."
        for piece in others
        if not (ratio := piece.power / (3 * piece.bins)) < LASER_FREE
    ]
    elsewhere = size - len(point.counted)
    in_order = sorted(every, key=lambda piece: piece.t0)
    keys = dict.fromkeys(key for piece in every for key in piece.findings)
    return replace(
        kept,
        point=point._replace(delays=point.delays + step, streams=point.streams + point.slopes @ step),
        covariance=covariance,
        converged=all(piece.converged for piece in every),
        terms=_pooled([piece.terms for piece in every if piece.terms is not None]),
        biases=Biases(own.biases.values - step, own.biases.sd / math.sqrt(len(every))),
        elsewhere=factor,
        others=OtherPieces(
            len(others),
            sum(piece.power for piece in others),
            sum(piece.bins for piece in others),
            elsewhere - sum(piece.counted for piece in others),
            elsewhere,
        ),
        caveats=tuple(dict.fromkeys(caveats)),
        findings={key: [item for piece in in_order for item in piece.findings.get(key, ())] for key in keys},
    )


def _pooled(fits: Sequence[TermFit]) -> TermFit | None:
    """The product of the pieces' posteriors, with the prior counted once."""
    if not fits:
        return None
    widths = fits[0].prior_sd
    informations = np.linalg.inv([fit.covariance / np.outer(widths, widths) for fit in fits])
    covariance = np.linalg.inv(informations.sum(axis=0) - (len(fits) - 1) * np.eye(len(widths)))
    shares = widths[:, None] * (covariance @ informations) / widths
    mean, slopes = (
        sum(share @ getattr(fit, name) for share, fit in zip(shares, fits, strict=True)) for name in ("mean", "slopes")
    )
    return TermFit(fits[0].groups, np.asarray(mean), covariance * np.outer(widths, widths), np.asarray(slopes))
