"""The one move of a catalogue: it draws up to two neighbouring binaries anew, with their amplitudes integrated out.

A move picks a frequency, and near it two sides, each a binary or nothing. Each side gets a few tries that are exchangeable
with what it holds, and the choice of holding nothing. One pair is then drawn from the table of all pairs, by its weight in
the posterior. So births, deaths, splits, merges and joint steps are all entries of that table, and it leaves the
posterior invariant however poor the proposal is.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from pci_jax.blocks.galaxy.population import FREQUENCY, SIZE
from pci_jax.blocks.galaxy.templates import Cell, Sources, Track, combined, inner_products, own_products
from pci_jax.linalg.fused import materialise

TRIES = 6
"""On each side, with the present point."""
_REACH = 3.0
"""Bins to either side of the frequency that is picked."""
_TAKEN = 0.85
"""The chance that a side takes a binary, if there is one."""
_FAR, _SHORTEST = 0.55, 0.03
"""The share of the sides whose tries are independent, and the shortest stride of the others."""
_BROAD = 0.04


class Proposal(NamedTuple):
    """A cell's mixture of Gaussians. The first is as broad as the prior, and follows the frequency that is picked."""

    weights: Float[Any, "*batch components"]
    means: Float[Any, "*batch components 7"]
    roots: Float[Any, "*batch components 7 7"]
    whiteners: Float[Any, "*batch 7 7 components"]
    """Upper triangular."""
    log_heights: Float[Any, "*batch components"]

    def around(self, focus: Array) -> "Proposal":
        """With the components near a frequency alone."""
        weights = self.weights * (jnp.abs(self.means[:, FREQUENCY] - focus) < _REACH + 0.5)
        weights = weights.at[0].set(_BROAD)
        return self._replace(weights=weights / weights.sum(), means=self.means.at[0, FREQUENCY].set(focus))

    def terms(self, point: Array) -> Float[Array, " components"]:
        """Each component's part of the density."""
        offsets = point[:, None] - materialise(self.means.T)
        squares = sum(sum(self.whiteners[j, k] * offsets[k] for k in range(j, SIZE)) ** 2 for j in range(SIZE))
        return materialise(self.weights * jnp.exp(self.log_heights - squares / 2))

    def tries(self, point: Array, present: Array, luck: Array, normal: Array) -> tuple[Array, Array]:
        """A side's points, and their log-densities. One that holds nothing starts from a draw, which it does not use.

        Near tries share a centre. Each is one Crank–Nicolson step from it, within a component that the point could have
        come from, and so is the present point.
        """

        def placed(component: Array, white: Array) -> Array:
            return self.means[component] + jnp.sum(self.roots[component] * white[None], 1)

        fresh = jax.vmap(placed)(jax.vmap(_pick, (None, 0))(self.weights, luck[:TRIES]), normal[:TRIES])
        point = materialise(jnp.where(present, point, fresh[0]))
        own, stride = _pick(self.terms(point) + 1e-300, luck[TRIES]), _SHORTEST ** luck[TRIES + 1]
        white = jnp.sum(self.whiteners[..., own] * (point - self.means[own])[None], 1)
        kept = jnp.sqrt(1 - stride**2)
        near = jax.vmap(placed, (None, 0))(
            own, kept * (kept * white + stride * normal[TRIES])[None] + stride * normal[1:TRIES]
        )
        points = materialise(jnp.vstack([point, jnp.where(luck[TRIES + 2] < _FAR, fresh[1:], near)]))
        return points, jnp.log(jax.vmap(self.terms)(points).sum(1) + 1e-300)


def moved(
    key: Array,
    count: Any,
    track: Track,
    cell: Cell,
    proposal: Proposal,
    sources: Sources,
    series: Complex[Array, "3 times"],
) -> tuple[Sources, Complex[Array, "3 times"]]:
    """A cell's slots after `count` moves, and the residual that they leave. The cell and the residual are whitened."""

    def one(number: Array, carry: tuple[Sources, Array]) -> tuple[Sources, Array]:
        return _move(jax.random.fold_in(key, number), track, cell, proposal, *carry)

    return jax.lax.fori_loop(0, count, one, (sources, series))  # type: ignore[no-any-return]


def _move(
    key: Array, track: Track, cell: Cell, proposal: Proposal, sources: Sources, series: Array
) -> tuple[Sources, Array]:
    slots = len(sources.points)
    sizes = np.cumsum([2 * (TRIES + 1) * SIZE + 8, 2 * (TRIES + 3), slots])
    normal, luck, order, (where, shift, first, second, choice) = jnp.split(
        materialise(jax.random.uniform(key, (sizes[-1] + 5,), minval=2.0**-53)), sizes
    )
    normal = materialise(2**0.5 * jax.lax.erf_inv(2 * normal - 1))

    component, (low, high) = _pick(proposal.weights, where), cell.bounds
    focus = jnp.where(component, proposal.means[component, FREQUENCY] + 3 * (shift - 0.5), low + shift * (high - low))
    low, high = jnp.maximum(low, focus - _REACH), jnp.minimum(high, focus + _REACH)
    held, others, rest = _taken(sources, (low, high), order, jnp.stack([first, second]))

    points, log_proposals = jax.vmap(proposal.around(focus).tries)(
        held.points, held.present, luck.reshape(2, -1), normal[8:].reshape(2, -1, SIZE)
    )
    flat, population = points.reshape(-1, SIZE), track.population
    templates = jax.vmap(track.templates, (None, 0))(cell, flat).reshape(2, TRIES, 2, 2, *series.shape)
    data = materialise(series + jax.vmap(combined)(templates[:, 0], held.amplitudes).sum(0))
    weights = jax.vmap(population.log_density, (0, None))(flat, cell.floor).reshape(2, -1) - log_proposals
    inside = (points[..., FREQUENCY] >= low) & (points[..., FREQUENCY] < high)
    weights = materialise(jnp.where(inside, weights + cell.log_rate - np.log(TRIES), -jnp.inf))

    scales = materialise(jnp.sqrt(jax.vmap(population.variances)(flat)).reshape(2, TRIES, 2))
    table = _Pairs.of(templates, scales, data)
    weights, real = jnp.pad(weights, ((0, 0), (0, 1))), np.arange(TRIES + 1) < TRIES
    heights = (
        table.log_evidence + weights[0, :, None] + weights[1, None] + _log_chance(real[:, None], real[None], others)
    )
    room = rest.present.sum() + real[:, None] + real[None] <= slots
    heights = materialise(jnp.where(room & ~jnp.isnan(heights), heights, -jnp.inf)).ravel()
    chosen = jnp.stack(jnp.divmod(_pick(jnp.exp(heights - heights.max()), choice), TRIES + 1))

    sides, index = np.arange(2), jnp.minimum(chosen, TRIES - 1)
    amplitudes = table.amplitudes(chosen, jax.lax.complex(normal[:4], normal[4:8]) / 2**0.5) * scales[sides, index]
    new = Sources(points[sides, index], materialise(jnp.where(chosen[:, None] < TRIES, amplitudes, 0)))
    return _put(rest, new), data - jax.vmap(combined)(templates[sides, index], new.amplitudes).sum(0)


def _pick(weights: Array, luck: Array) -> Array:
    """An index, by its weight."""
    sums = jnp.sum(jnp.where(np.tri(len(weights), dtype=bool), weights[None], 0), 1)
    return jnp.minimum(jnp.sum(sums < luck * sums[-1]), len(weights) - 1)


def _taken(sources: Sources, span: tuple[Array, Array], order: Array, luck: Array) -> tuple[Sources, Array, Sources]:
    """What each side holds, how many other binaries lie in the span, and the slots without the sides' binaries."""
    frequencies, sides, amplitudes = sources.points[:, FREQUENCY], [], sources.amplitudes
    free = sources.present & (frequencies >= span[0]) & (frequencies < span[1])
    for own in luck:
        slot = jnp.argmax(order * free)
        taken = free & (np.arange(len(free)) == slot) & (own < _TAKEN)
        sides.append(Sources(sources.points[slot], jnp.where(taken.any(), amplitudes[slot], 0)))
        free, amplitudes = free & ~taken, jnp.where(taken[:, None], 0, amplitudes)
    return jax.tree.map(lambda *pair: jnp.stack(pair), *sides), free.sum(), sources._replace(amplitudes=amplitudes)


def _log_chance(first: np.ndarray, second: np.ndarray, others: Array) -> Array:
    """That `_taken` would pick just these sides, were they what the move ends with."""

    def side(real: np.ndarray, available: Array) -> Array:
        return jnp.where(real, _TAKEN / jnp.maximum(available, 1), jnp.where(available > 0, 1 - _TAKEN, 1.0))

    return jnp.log(side(first, others + first + second) * side(second, others + second))


def _put(sources: Sources, new: Sources) -> Sources:
    """With the binaries of both sides in the first empty slots."""
    for point, amplitudes, present in zip(*new, new.present, strict=True):
        here = (present & (np.arange(len(sources.points)) == jnp.argmin(sources.present)))[:, None]
        sources = Sources(
            jnp.where(here, point[None], sources.points), jnp.where(here, amplitudes[None], sources.amplitudes)
        )
    return sources


class _Pairs(NamedTuple):
    """For each pair of tries, the Gaussian of its four amplitudes over their priors' widths. The last tries are nothing."""

    factor: dict[tuple[int, int], Array]
    """Cholesky's, of the precision."""
    white: list[Array]
    """The mean, times the factor's adjoint."""

    @classmethod
    def of(cls, templates: Array, scales: Array, data: Array) -> "_Pairs":
        powers, mixed, pulls = jax.vmap(jax.vmap(own_products, (0, None)), (0, None))(templates, data)
        across = inner_products(*templates.reshape(2, -1, 2, *data.shape)[::-1]).reshape(TRIES, 2, TRIES, 2)
        across = materialise(across * scales[1, :, :, None, None] * scales[0, None, None])
        powers, mixed, pulls = powers * scales**2, mixed * scales.prod(2), pulls * scales

        def spread(side: int, values: Array) -> Array:
            return jnp.broadcast_to(jnp.expand_dims(jnp.pad(values, (0, 1)), 1 - side), (TRIES + 1, TRIES + 1))

        def entry(row: int, column: int) -> Array:
            if row // 2 != column // 2:
                return jnp.pad(across[:, row % 2, :, column].T, (0, 1))
            return (
                spread(row // 2, powers[row // 2, :, row % 2]) + 1
                if row == column
                else spread(row // 2, mixed[row // 2])
            )

        factor, white = dict[tuple[int, int], Array](), list[Array]()
        for row in range(4):
            for column in range(row + 1):
                left = entry(row, column) - sum(factor[row, k] * factor[column, k].conj() for k in range(column))
                own = jnp.sqrt(left.real) if row == column else left * (1 / factor[column, column])
                factor[row, column] = materialise(own)
            left = spread(row // 2, pulls[row // 2, :, row % 2]) - sum(factor[row, k] * white[k] for k in range(row))
            white.append(materialise(left * (1 / factor[row, row])))
        return cls(factor, white)

    @property
    def log_evidence(self) -> Array:
        volume = self.factor[0, 0] * self.factor[1, 1] * self.factor[2, 2] * self.factor[3, 3]
        return sum(each.real**2 + each.imag**2 for each in self.white) - 2 * jnp.log(volume)

    def amplitudes(self, pair: Array, noise: Complex[Array, " 4"]) -> Complex[Array, "2 2"]:
        """A draw, by side and hand."""
        (factor, white), drawn = jax.tree.map(lambda table: table[pair[0], pair[1]], self), dict[int, Array]()
        for row in reversed(range(4)):
            left = white[row] + noise[row] - sum(factor[k, row].conj() * drawn[k] for k in drawn)
            drawn[row] = left * (1 / factor[row, row])
        return jnp.stack([drawn[row] for row in range(4)]).reshape(2, 2)
