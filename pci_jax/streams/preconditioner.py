"""A preconditioner for the fit of many holes.

Where M is weak, at f = n/τ and towards 0 Hz, an inpainting rings for about a thousand seconds, and the rings of two holes
that are closer than that nearly cancel. Each hole has a few dozen such modes. Their curvature matrix is close to that
of a Markov chain in time, so conditioning each hole on the few before it nearly inverts it (Vecchia's approximation).
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float, Int

from pci_jax.streams.holes import Holes

_FAR_MODES, _NEIGHBOURS = 96, 2


class Preconditioner(NamedTuple):
    """Rows of L, where Lᵀ L is nearly the inverse curvature in the holes' far-reaching modes."""

    far: tuple[Float[Array | np.ndarray, "_ far"], ...]
    """For each width of hole, those modes as orthonormal combinations of all."""
    groups: Int[Array | np.ndarray, "holes group"]
    """Each hole's neighbours, then itself."""
    factors: Float[Array | np.ndarray, "holes far group far"]

    def precondition(self, gradient: list[Array]) -> list[Array]:
        """The approximate inverse curvature times a gradient. Parts beyond the holes' own pass through."""
        pulls = jnp.concatenate([part @ far for part, far in zip(gradient, self.far, strict=False)])
        white = jnp.einsum("hmgn,hgn->hm", self.factors, pulls[self.groups])
        change = (-pulls).at[self.groups].add(jnp.einsum("hmgn,hm->hgn", self.factors, white))
        parts = jnp.split(change, np.cumsum([len(part) for part in gradient[: len(self.far) - 1]], dtype=int))
        steps = [old + part @ far.T for old, part, far in zip(gradient, parts, self.far, strict=False)]
        return steps + gradient[len(steps) :]


def precondition_holes(
    holes: Sequence[Holes], streams: Sequence[np.ndarray], bins: np.ndarray, counts: np.ndarray, size: int
) -> Preconditioner | None:
    """The preconditioner of holes in a record of `size` samples, or None if there is only one.

    `streams` holds the (bins, 3, modes) whitened spectra of each width's modes, for a hole that starts at sample 0,
    on `bins` that each stand for `counts` of them.
    """
    kinds = np.repeat(np.arange(len(holes)), [len(kind.samples) for kind in holes])
    if len(kinds) < 2:
        return None
    widths = np.array([kind.samples.shape[1] for kind in holes])
    starts = np.concatenate([np.asarray(kind.samples)[:, 0] for kind in holes])

    def overlap(first: np.ndarray, second: np.ndarray, shift: float, distance: float) -> np.ndarray:
        """Each sampled bin is spread into a triangle, or distant holes would alias."""
        factor = np.exp(-2j * np.pi * bins * shift / size) * np.sinc((counts - 1) * distance / size) ** 2
        return first.view(float) @ (second * np.repeat(factor, 3)).view(float).T

    streams = [np.ascontiguousarray(modes.reshape(-1, modes.shape[-1]).T) for modes in streams]
    far = []
    for width, modes in zip(widths, streams, strict=True):
        live = np.flatnonzero(modes.any(axis=1))
        reach = np.zeros((len(live), len(live)))
        for lag in width + widths.min() * np.array([1.7, 2.7]):
            shared = overlap(modes[live], modes[live], lag, lag)
            reach += shared @ shared.T + shared.T @ shared
        vectors = scipy.linalg.eigh(reach)[1][:, -_FAR_MODES:]
        far.append(np.zeros((len(modes), _FAR_MODES)))
        far[-1][live, : vectors.shape[1]] = vectors
    spectra = [(basis.T @ modes.view(float)).view(complex) for modes, basis in zip(streams, far, strict=True)]

    # The chain starts after the longest stretch without a hole, since the DFT joins the record's ends.
    order = np.argsort(starts)
    order = np.roll(order, -np.diff(starts[order], prepend=starts.max() - size).argmax()).tolist()

    @cache
    def block(earlier: int, later: int) -> np.ndarray:
        shift = float((starts[later] - starts[earlier]) % size)
        distance = shift + (widths[kinds[later]] - widths[kinds[earlier]]) / 2
        return overlap(spectra[kinds[earlier]], spectra[kinds[later]], shift, distance)

    groups = np.zeros((len(order), _NEIGHBOURS + 1), int)
    factors = np.zeros((len(order), _FAR_MODES, _NEIGHBOURS + 1, _FAR_MODES))
    for rank, hole in enumerate(order):
        group = order[max(rank - _NEIGHBOURS, 0) : rank + 1]
        curvature = np.eye(len(group) * _FAR_MODES) * (1 + 1e-6)
        for i, j in zip(*np.triu_indices(len(group), 1), strict=True):
            curvature.reshape(len(group), _FAR_MODES, len(group), -1)[i, :, j] = block(group[i], group[j])
        last = np.eye(len(curvature))[:, -_FAR_MODES:]
        rows = scipy.linalg.solve_triangular(scipy.linalg.cholesky(curvature), last).T
        groups[hole, -len(group) :] = group
        factors[hole, :, -len(group) :] = rows.reshape(_FAR_MODES, len(group), -1)
    return Preconditioner(tuple(far), groups, factors)
