"""From draws in which binaries come, go and swap slots, to rows that are each one binary.

Binaries are told apart by their signals. The parameters would not do, since one signal can come from places far apart.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Int

MATCH = 0.9
"""The overlap at which two signals are one binary's, as in the LISA Data Challenges."""
_MEMBER, _CORE = 0.6, 0.8
"""The least overlap with a row's mean signal at which a binary belongs to the row, and at which it shapes that mean."""
_BLENDING, _OFTEN = 0.4, 0.2
"""A row is a blend if in so many draws another binary has this overlap with it, at any phase."""
_SEEDS, _ROUNDS = 160, 3


class Label(NamedTuple):
    """One binary among a cell's draws."""

    members: Int[np.ndarray, " draws"]
    """Its number among the signals in each draw, or −1 where it is absent."""
    best: int
    """The member whose signal is nearest to their mean."""
    snr: float
    probability: float
    """The share of the draws that hold a binary which matches the best."""
    blended: bool


def labelled(signals: Complex[np.ndarray, "binaries samples"], owners: np.ndarray, draws: int) -> Iterator[Label]:
    """The rows that are more likely real than not. The signals are whitened, and `owners` are the numbers of their draws."""
    norms = np.linalg.norm(signals, axis=1)
    units, free = (signals / norms[:, None]).view(norms.dtype), np.ones(len(signals), bool)
    while free.sum() > draws / 2:
        seeds = np.flatnonzero(free)
        seeds = units[seeds[np.linspace(0, len(seeds) - 1, _SEEDS).astype(int)]]
        alike = seeds @ seeds.T > _CORE
        mean = seeds[alike[alike.sum(1).argmax()]].mean(0)
        for _ in range(_ROUNDS):
            overlaps = units @ mean / np.linalg.norm(mean) * free
            members = _one_a_draw(overlaps, owners, draws)
            held = members[members >= 0]
            core = held[overlaps[held] >= min(_CORE, overlaps.max())]
            mean = norms[core] @ units[core] / len(core)
        if len(held) < draws / 8:
            return
        free[held] = False
        best = held[np.argmin(norms[held] ** 2 - 2 * norms[held] * (units[held] @ mean))]
        products = units.view(signals.dtype) @ units[best].view(signals.dtype).conj()
        others = np.abs(products) > _BLENDING
        others[held] = False
        probability, blended = (
            np.sum(products.real[held] > MATCH) / draws,
            len(np.unique(owners[others])) > _OFTEN * draws,
        )
        if probability > 0.5:
            yield Label(members, int(best), float(2**0.5 * norms[best]), float(probability), blended)


def _one_a_draw(overlaps: np.ndarray, owners: np.ndarray, draws: int) -> np.ndarray:
    """The binary of each draw that has the largest overlap, if that is enough."""
    members, order = np.full(draws, -1), np.argsort(-overlaps)
    order = order[overlaps[order] >= min(_MEMBER, overlaps.max())]
    held, firsts = np.unique(owners[order], return_index=True)
    members[held] = order[firsts]
    return members
