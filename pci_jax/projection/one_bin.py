"""The likelihood of one bin, entry by entry. Each array holds one entry for all bins.

The basis is that of `null_basis` before it is made orthonormal: rows R with R M = 0. With C = R S R† and G = R R†,
the bin contributes (R r)† C⁻¹ (R r) + log det C − log det G.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from pci_jax.instrument.links import LINKS
from pci_jax.linalg.fused import cis_pi, columns, inverse_root, log, reciprocal, rough_reciprocal, stored
from pci_jax.linalg.ldl import Entries, factorise
from pci_jax.linalg.planar import Planar, split, total

_ORDER = [LINKS.index(link) for link in ("12", "13", "23", "32", "21", "31")]
"""The links that close the four loops, then the two that all loops share."""
_INWARD, _OUTWARD = (4, 5, 5, 4), {2: 4, 3: 5}
"""In that order, loop k is y[k] + D[k] y[_INWARD[k]] − y[_OUTWARD[k]]."""
_LOWER = [(k, m) for k in range(4) for m in range(k)]


class _Rows(NamedTuple):
    """R = [frame | shared] × diag(phases), with its columns in `_ORDER`."""

    frame: list[list[Array]]
    shared: list[list[Planar]]
    phases: list[Planar]
    gram_determinant: Array


def _rows(delays: list[Array], frequency: Array) -> _Rows:
    t12, t23, t31, t13, t32, t21 = delays
    paths = [t12 + t21, t13 + t31, t23 + (t31 - t21), t32 - (t31 - t21)]
    loops = [cis_pi(frequency * path) for path in paths]
    advance21, advance31 = cis_pi(2 * frequency * t21), cis_pi(2 * frequency * t31)

    # Where no loop sees the laser (f = 0, or f = n/τ for equal arms), the limit along f sets the direction.
    blind = sum(abs(loop.im) for loop in loops) == 0
    weights = [jnp.where(blind, loop.re * path, loop.im) for loop, path in zip(loops, paths, strict=True)]
    scale = rough_reciprocal(jnp.asarray(sum(map(abs, weights))))
    a, b, c, d = (weight * scale for weight in weights)
    frame = [[-b, a, -d, c], [-c, d, a, -b], [-d, -c, b, a]]

    g12, g13, g23, g32 = loops
    via21 = [g12.conj() * q12 - g23 * q23 + g32.conj() * q32 for q12, _, q23, q32 in frame]
    via31 = [g13.conj() * q13 + g23.conj() * q23 - g32 * q32 for _, q13, q23, q32 in frame]
    phases = [g12, g13, g23 * advance21, g32 * advance31, advance21, advance31]

    # G is a multiple of the identity plus a term of rank two.
    norm = a * a + b * b + c * c + d * d
    own21, own31 = (norm + sum(entry.power() for entry in via) for via in (via21, via31))
    cross = total(x.conj() * y for x, y in zip(via21, via31, strict=True))
    shared = [[x, y] for x, y in zip(via21, via31, strict=True)]
    return _Rows(frame, shared, phases, norm * (own21 * own31 - cross.power()))


def _project(rows: _Rows, links: list[Planar]) -> list[Planar]:
    """R times a vector in link order."""
    turned = [links[k] * phase for k, phase in zip(_ORDER, rows.phases, strict=True)]
    return [
        total(turned[k] * frame[k] for k in range(4)) + turned[4] * shared[0] + turned[5] * shared[1]
        for frame, shared in zip(rows.frame, rows.shared, strict=True)
    ]


def _independent_covariance(rows: _Rows, psd: list[Planar]) -> Entries:
    """C for a diagonal S, from which the phases drop out."""
    levels = [psd[k].re for k in _ORDER]

    def entry(i: int, j: int) -> Planar:
        shared = total(rows.shared[i][k] * levels[4 + k] * rows.shared[j][k].conj() for k in range(2))
        return Planar(sum((rows.frame[i][k] * levels[k] * rows.frame[j][k] for k in range(4)), shared.re), shared.im)

    return entry


def loop_noise(delays: list[Array], frequency: Array, psd: list[Planar]) -> list[Planar]:
    """The 4×4 covariance of the loops with their phases, from the Hermitian part of the 36 entries of S.

    Its 16 real numbers come as 8 complex ones: the lower triangle, then the diagonal in pairs.
    """
    phasors = [cis_pi(-2 * frequency * delays[link]) for link in _ORDER[:4]]

    def loop(k: int, links: Callable[[int], Planar]) -> Planar:
        value = links(k) + phasors[k] * links(_INWARD[k])
        return value - links(_OUTWARD[k]) if k in _OUTWARD else value

    def noise(i: int, j: int) -> Planar:
        return psd[6 * _ORDER[i] + _ORDER[j]] + psd[6 * _ORDER[j] + _ORDER[i]].conj()

    def entry(k: int, m: int) -> Planar:
        return loop(k, lambda i: loop(m, lambda j: noise(j, i)).conj()) * 0.5

    phases = _rows(delays, frequency).phases
    lower = [entry(k, m) * (phases[k] * phases[m].conj()) for k, m in _LOWER]
    return lower + [Planar(entry(k, k).re, entry(k + 1, k + 1).re) for k in (0, 2)]


def _correlated_covariance(rows: _Rows, noise: list[Planar]) -> Entries:
    """C from `loop_noise`."""
    loops = {(k, k): Planar(level, jnp.zeros_like(level)) for k, level in enumerate((*noise[6], *noise[7]))}
    for (k, m), value in zip(_LOWER, noise[:6], strict=True):
        loops[k, m], loops[m, k] = value, value.conj()
    half = [[total(loops[k, m] * row[m] for m in range(4)) for k in range(4)] for row in rows.frame]
    return lambda i, j: total(half[j][k] * rows.frame[i][k] for k in range(4))


def bin_terms(
    delays: list[Array], frequency: Array, residual: list[Planar], noise: list[Planar], loop_delays: list[Array] | None
) -> tuple[Array, Array]:
    """e† C⁻¹ e and log det C in an orthonormal basis, or NaN unless C is positive definite.

    For independent links, `noise` is the diagonal of S. Otherwise it is `loop_noise`, and `loop_delays` repeats the
    delays, so that the gradient comes in two parts: whole, it needs more live values than jaxlib 0.12 lets a loop hold.
    """
    rows = _rows(delays, frequency)
    if loop_delays is None:
        covariance = _independent_covariance(rows, noise)
    else:
        covariance = _correlated_covariance(_rows(loop_delays, frequency), noise)
    factors = factorise(covariance)
    (d0, d1, d2), (w0, w1, w2) = factors.pivots, factors.reciprocals
    e0, e1, e2 = factors.forward(_project(rows, residual))
    misfit = e0.power() * w0 + e1.power() * w1 + e2.power() * w2

    # Ratios of pivots cannot underflow, whatever the units of the PSD.
    log_determinant = 3 * log(d0) + log((d1 * w0) * (d2 * w0) * reciprocal(rows.gram_determinant))
    return misfit, jnp.where(d1 > 0, log_determinant, jnp.nan)


def orthonormal_streams(delays: list[Array], frequency: Array, links: list[Planar]) -> list[Planar]:
    """V† times a vector in link order, for V = `null_basis`."""
    rows = _rows(delays, frequency)
    factors = factorise(_independent_covariance(rows, [split(jnp.ones(()))] * 6))
    streams = zip(factors.forward(_project(rows, links)), factors.pivots, strict=True)
    return [stream * inverse_root(pivot) for stream, pivot in streams]


def whitened_rows(delays: list[Array], frequency: Array, noise: list[Planar]) -> tuple[list[list[Planar]], Array]:
    """The 3×6 entries of L⁻¹ R in link order and their summed power, where C = L L† comes from `loop_noise`."""
    rows = _rows(delays, frequency)
    factors = factorise(_correlated_covariance(rows, noise))
    first, second, third = map(inverse_root, factors.pivots)
    # Each entry has a loop of its own, which would otherwise repeat the factorisation.
    l10, l20, l21, upper, lower = columns(stored([*factors[:3], Planar(first, second), split(third)]))
    factors, scales = factors._replace(l10=l10, l20=l20, l21=l21), (*upper, lower.re)
    by_link = zip(
        *([*map(split, frame), *shared] for frame, shared in zip(rows.frame, rows.shared, strict=True)), strict=True
    )
    white = [
        [entry * scale for entry, scale in zip(factors.forward(column), scales, strict=True)] for column in by_link
    ]
    entries = [[white[k][i] * rows.phases[k] for k in map(_ORDER.index, range(6))] for i in range(3)]
    return entries, jnp.asarray(sum(entry.power() for column in white for entry in column))
