"""Gaussians that are like a binary's posterior near some place, and the cells' proposals that are made of them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from pci_jax.blocks.galaxy.atlas import Atlas, ranks_within, some
from pci_jax.blocks.galaxy.moves import Proposal
from pci_jax.blocks.galaxy.population import CHIRP, FREQUENCY, LOUDNESS, PLACE, SIZE, SKY
from pci_jax.blocks.galaxy.templates import Cell, Sources, Track, inner_products
from pci_jax.compilation.batches import repeated
from pci_jax.linalg.least_squares import descend
from pci_jax.sources.stochastic import GALACTIC_CENTRE

COMPONENTS = 48
_DIFFERENCES = np.array([2e-3, 5e-3, 5e-4, 5e-4, 5e-4])
_STEPS = 12
_SAME = 0.15
"""Nats within which two climbs in one window have reached the same peak."""
_BROAD = np.array([2.0, 1.5, 0.55, 0.55, 0.55, 0.35, 0.9])


class Peaks(NamedTuple):
    """Places that a proposal should cover."""

    sources: Sources
    weights: Float[np.ndarray, " peaks"]
    """About how many binaries each stands for."""


def climbed(
    atlas: Atlas,
    cells: Cell,
    whiteners: np.ndarray,
    series: np.ndarray,
    owners: np.ndarray,
    places: np.ndarray,
    variances: tuple[float, float] = (np.inf, np.inf),
    least: np.ndarray | None = None,
) -> Peaks:
    """The distinct maxima of the posterior above some places, each in the window of its owner.

    `variances` are those of the two amplitudes' priors. A maximum must gain the `least` nats of its window.
    """
    if not len(owners):
        return Peaks(Sources(np.zeros((0, SIZE)), np.zeros((0, 2), complex)), np.zeros(0))

    def model(places: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, ...]:
        return _quadratics(atlas, repeated((cells, whiteners, series), owners[starts]), places, np.array([variances]))

    def allowed(places: np.ndarray, starts: np.ndarray) -> np.ndarray:
        places[:, FREQUENCY] = np.clip(places[:, FREQUENCY], *cells.bounds[owners[starts]].T)
        places[:, CHIRP] = places[:, CHIRP].clip(-25, 25)
        places[:, SKY] /= np.linalg.norm(places[:, SKY], axis=1, keepdims=True)
        return places

    places, (misfits, _, curvatures, amplitudes, _, gains) = descend(
        model,
        places,
        lambda _, damping, diagonal: damping * diagonal,
        lambda _, damping, better: np.where(better, damping / 5, 6 * damping + 0.1),
        damping=0.02,
        steps=_STEPS,
        settled=0.03,
        allowed=allowed,
    )
    order = np.lexsort((misfits, owners))
    order = order[np.append(True, (np.diff(owners[order]) > 0) | (np.diff(misfits[order]) > _SAME))]
    order = order[np.isfinite(misfits[order]) & (least is None or gains[order] > least[owners[order]])]
    logs, best = -misfits[order] - np.linalg.slogdet(curvatures[order])[1] / 2, np.full(len(series), -np.inf)
    np.maximum.at(best, owners[order], logs)
    # A neighbour that moves can favour another peak, so even a low one keeps a share.
    weights = (0.1 + 0.5 * np.exp((logs - best[owners[order]]) / 3)) * np.clip((gains[order] - 8) / 10, 0.1, 1)
    return Peaks(Sources(np.pad(places[order], ((0, 0), (0, SIZE - PLACE))), amplitudes[order]), weights)


def proposals(
    rng: np.random.Generator, atlas: Atlas, cells: Cell, whiteners: np.ndarray, peaks: Peaks, draws: Peaks
) -> Proposal:
    """For each cell, from those of the peaks and of earlier draws that lie in it. Peaks take at most half its components."""
    count = len(cells.first)
    peaks, first = _inside(cells, some(peaks, np.argsort(-peaks.weights)), np.full(count, COMPONENTS // 2))
    room = COMPONENTS - 1 - np.bincount(first, minlength=count)
    draws, second = _inside(cells, some(draws, rng.permutation(len(draws.weights))), room)
    (sources, weights), owners = (
        jax.tree.map(lambda *pair: np.concatenate(pair), peaks, draws),
        np.append(first, second),
    )

    shares, means = np.zeros((count, COMPONENTS)), np.zeros((count, COMPONENTS, SIZE))
    shares[:, 0], means[..., SKY], means[..., LOUDNESS] = 0.3, 0.3 * GALACTIC_CENTRE, cells.floor[:, None]
    roots = np.tile(np.diag(_BROAD), (count, COMPONENTS, 1, 1))
    if len(owners):
        index = owners, 1 + ranks_within(owners)
        shares[index] = weights
        means[index], roots[index] = _gaussians(atlas, cells, whiteners, sources, owners)
    return Proposal(
        shares,
        means,
        roots,
        np.moveaxis(np.linalg.inv(roots), 1, -1),
        -np.linalg.slogdet((2 * np.pi) ** 0.5 * roots)[1],
    )


def _inside(cells: Cell, peaks: Peaks, room: np.ndarray) -> tuple[Peaks, np.ndarray]:
    """The first peaks in each cell, with the weight of all that it holds, and their cells."""
    frequencies = peaks.sources.points[:, FREQUENCY]
    owners = np.searchsorted(cells.bounds[:, 0], frequencies, "right") - 1
    inside = (owners >= 0) & (frequencies <= cells.bounds[owners, 1])
    peaks, owners = some(peaks, inside), owners[inside]
    kept = ranks_within(owners) < room[owners]
    whole, part = (np.bincount(owners, peaks.weights * share, len(room)) for share in (1, kept))
    return some(peaks._replace(weights=peaks.weights * whole[owners] / part[owners]), kept), owners[kept]


def _gaussians(
    atlas: Atlas, cells: Cell, whiteners: np.ndarray, sources: Sources, owners: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Means and roots, from the Fisher matrix and the prior."""
    places, silence = sources.points[:, :PLACE].copy(), np.zeros((1, 3, atlas.width), complex)
    places[:, SKY] /= np.linalg.norm(places[:, SKY], axis=1, keepdims=True)
    items = *repeated((cells, whiteners), owners), repeated(silence, 0 * owners)
    variances = 2 * np.abs(sources.amplitudes) ** 2
    _, _, curvatures, _, noise, _ = _quadratics(atlas, items, places, variances, sources.amplitudes)
    powers, roots = np.abs(sources.amplitudes) ** 2 + noise, np.zeros((len(places), SIZE, SIZE))
    # A hand that is lost in the noise may be any amount weaker.
    lost, tilt = (powers < 5 * noise).any(1), np.log(powers[:, 0] / powers[:, 1]) / 8
    loudness = np.maximum(np.log(powers.sum(1)) / 2 - 0.05, cells.floor[owners] + 0.15)
    roots[:, :PLACE, :PLACE] = 1.1 * np.linalg.inv(np.linalg.cholesky(curvatures)).mT
    roots[:, -2, -2], roots[:, -1, -1] = 0.42, np.where(lost, 0.5, 0.28)
    return np.column_stack([places, loudness, tilt + lost * 0.25 * np.tanh(4 * tilt)]), roots


def _quadratics(
    atlas: Atlas,
    windows: tuple[Any, ...],
    places: np.ndarray,
    variances: np.ndarray,
    amplitudes: np.ndarray | None = None,
) -> tuple[np.ndarray, ...]:
    """The misfit with its gradient and its curvature, then the best amplitudes, their noise, and the nats that they gain.

    The `windows` are each place's cell, whitener and series. The amplitudes' priors have the `variances` plus that noise.
    """
    products, prior, slope, precision = atlas.over(_products, (*windows, places), 32)
    gram = products[:, :2, :2] + 1e-7 * np.trace(products[:, :2, :2], axis1=1, axis2=2)[:, None, None] * np.eye(2)
    noise = np.einsum("pii->pi", np.linalg.inv(gram)).real
    covariance = np.linalg.inv(gram + np.eye(2) / (variances + noise)[:, None])
    best = (covariance @ products[:, :2, -1:])[..., 0]
    # Each change of the signal, less what its amplitudes take up, against the other changes and the data.
    rest = products[:, 2:, 2:] - products[:, 2:, :2] @ covariance @ products[:, :2, 2:]
    mixing = np.zeros((len(places), 2 * PLACE + 1, PLACE + 1), complex)
    mixing[:, np.arange(2 * PLACE), np.arange(2 * PLACE) // 2] = np.tile(
        best if amplitudes is None else amplitudes, PLACE
    )
    mixing[:, -1, -1] = 1
    across = np.tile(np.eye(PLACE + 1), (len(places), 1, 1))
    across[:, SKY, SKY] -= places[:, SKY, None] * places[:, None, SKY]
    moments = 2 * across @ (mixing.conj().mT @ rest @ mixing).real @ across
    gains, gradients = (
        np.vecdot(best, products[:, :2, -1]).real,
        -moments[:, :-1, -1] - (across[:, :-1, :-1] @ slope[..., None])[..., 0],
    )
    curvatures = np.nan_to_num(moments[:, :-1, :-1] * (1 + 1e-9 * np.eye(PLACE))) + precision
    return -gains - prior, np.nan_to_num(gradients), curvatures, best, noise, gains


def _products(track: Track, *items: Any) -> tuple[Array, ...]:
    def one(cell: Cell, whitener: Array, series: Complex[Array, "3 times"], place: Array) -> tuple[Array, ...]:
        """The inner products of both templates, their derivatives and the data; and the prior with its derivatives."""
        shifted = place[None] + np.vstack([np.zeros(PLACE), np.diag(_DIFFERENCES)])
        templates = jax.vmap(track.templates, (None, 0))(cell.whitened(whitener), shifted)
        slopes = (templates[1:] - templates[:1]) / _DIFFERENCES[:, None, None, None, None]
        planes = jnp.concatenate(
            [templates[0], slopes.reshape(-1, 2, *series.shape), jnp.stack([series.real, series.imag])[None]]
        )
        prior = jax.value_and_grad(track.population.log_place)(place)
        return inner_products(planes, planes), *prior, track.population.precision(place)

    return jax.vmap(one)(*items)  # type: ignore[no-any-return]
