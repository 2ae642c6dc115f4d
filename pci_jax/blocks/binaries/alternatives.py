"""Other explanations of a few binaries that lie within some bins of each other.

Their tracks in frequency cross during the year, so a fit can follow one track up to a crossing and another after it.
No small step leads out of such a maximum, and what it leaves looks like further binaries.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from pci_jax.blocks.binaries.cluster import Cluster, with_members
from pci_jax.blocks.binaries.peaks import ENTANGLED, PeakFinder, mirrored

_BRANCHES, _HOPS = 2, 24


def best_alternative(
    finder: PeakFinder, streams: np.ndarray, starts: Sequence[np.ndarray], price: float, rng: np.random.Generator
) -> Cluster:
    """The cluster of the highest score that is found for the streams, with no more members than `starts`."""
    score, fit = partial(Cluster.score, price=price), finder.fit
    tried = [fit(streams, starts)]
    for k, start in enumerate(starts):
        tried += [fit(streams, [*starts[:k], *change, *starts[k + 1 :]]) for change in ([], [mirrored(start)])]
    if len(starts) > 1:
        tried += _regrown(finder, streams, fit.windows.middle(np.mean(starts, 0)), len(starts), price)
    for count in range(2, len(starts) + 1):
        best = max((cluster for cluster in tried if len(cluster.members) == count), key=score)
        for _ in range(_HOPS):
            best = max(best, fit(streams, _kicked(finder, best, rng)), key=score)
        tried.append(best)
    return max(tried, key=score)


def _regrown(finder: PeakFinder, streams: np.ndarray, centre: float, count: int, price: float) -> Iterator[Cluster]:
    """Clusters of up to `count` binaries that are found afresh one by one, keeping the best few at each size."""
    clusters = [Cluster()]
    for _ in range(count):
        grown = []
        for old in clusters:
            left = with_members(streams, old.members, -1)
            table = finder.templates(left, centre, 2 * ENTANGLED)
            peaks = finder.climbed(left, list(table[:, 1:]))[:_BRANCHES] if table[0, 0] ** 2 > price / 2 else []
            grown += [finder.fit(streams, old.starts + peak.starts) for peak in peaks]
        clusters = sorted(grown, key=lambda cluster: -cluster.gain)[:_BRANCHES]
        yield from clusters


def _kicked(finder: PeakFinder, cluster: Cluster, rng: np.random.Generator) -> list[np.ndarray]:
    """A start that is a radian or two of phase away, in a direction that the data fix badly."""
    covariance, places = finder.fit.covariance(cluster), np.array(cluster.starts)
    widths = np.sqrt(np.diag(covariance))
    steps = (
        widths * (np.linalg.cholesky(covariance / np.outer(widths, widths)) @ rng.normal(size=len(widths)))
    ).reshape(-1, 4)
    # The sky's offsets move a source east and south.
    steps = np.column_stack([steps[:, :2], -steps[:, 3], steps[:, 2] / np.maximum(np.cos(places[:, 2]), 0.1)])
    phasing = finder.fit.windows.phasing
    phases = [phasing(at).mismatch((at + 1e-3 * step)[None], at) for at, step in zip(places, steps, strict=True)]
    sizes = np.maximum(phases, 2e-3 * np.abs(steps[:, 2:3]))
    return list(places + steps * rng.uniform(0.5, 3) * 1e-3 / sizes)
