"""Test the noise against time, and find the stretches in which it is steady.

The record is cut wherever some interval's covariance differs from that of the rest of its stretch, in one group of
frequencies or in the power of all. A slow swell thus becomes a staircase, as fine as the data can tell.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from jaxtyping import Complex, Float

from pci_jax.noise.tiles import LASTING, Group, noise_groups
from pci_jax.streams.levelling import NoiseCourse
from pci_jax.streams.linearised import Linearised

SIGNIFICANT = 6.0
"""σ, for the most extreme of some 1e5 intervals and groups."""
_FIRST, _FURTHER, _AGAIN = 0.025, 0.015, 0.05
"""Relative errors that are added to those of the data, so that slight changes are left alone. Six times these are needed
to call the noise unsteady, to cut a stretch again, and to give up a course that was found before."""
_MOST_STRETCHES = 48
_STEP = 1.6
"""A larger ratio of powers is a step, which the tiles beside it must not blur. A smaller one is part of a swell."""


def revised_course(point: Linearised) -> NoiseCourse | None:
    """The point's own course if its streams are steady, or else the course that they show. None stands for steady noise."""
    groups = noise_groups(point, levelled=True)
    if point.course is not None:
        if not groups or _Sums(groups).best_cut(_AGAIN)[0] < SIGNIFICANT:
            return point.course
        groups = noise_groups(point, levelled=False)
    if not groups or (sums := _Sums(groups)).best_cut(_FIRST)[0] < SIGNIFICANT:
        return None
    bounds = sums.stretches()
    covariances = sums.covariances(bounds)
    return _course(bounds / sums.cells, groups, covariances, sums.counts[-1])


def is_steady(point: Linearised) -> bool:
    """Whether the streams show no change without their levelling."""
    groups = noise_groups(point, levelled=False)
    return not groups or _Sums(groups).best_cut(_FIRST)[0] < SIGNIFICANT


class _Sums:
    """All groups' running sums, at the edges of the finest group's cells."""

    def __init__(self, groups: Sequence[Group]) -> None:
        self.cells = max(len(group.counts) for group in groups)
        self.streams = groups[0].scatter.shape[-1]
        self._widths = np.array([self.cells / len(group.counts) for group in groups])

        def running(values: np.ndarray) -> np.ndarray:
            sums = np.concatenate([0 * values[:1], np.cumsum(values, 0), values.sum(0, keepdims=True)])
            whole, part = np.divmod(np.linspace(0, len(values), self.cells + 1) + 0.5, 1)
            index = whole.astype(int)
            return (sums[index].T * (1 - part) + sums[index + 1].T * part).T

        self.scatter = np.stack([running(group.scatter) for group in groups], 1)
        self.counts = np.stack([running(group.counts) for group in groups], 1)

    def within(
        self, first: int, stop: int, edges: np.ndarray, sharp: Sequence[bool] = (True, True)
    ) -> tuple[np.ndarray, np.ndarray]:
        """The scatter and the counts up to some edges in a stretch, without the tiles that reach over a `sharp` end."""
        margins = np.outer(sharp, np.rint(1.4 * self._widths).astype(int))
        low, groups = np.minimum(first + margins[0], stop), np.arange(len(self._widths))
        index = np.clip(edges[:, None], low, np.maximum(stop - margins[1], low))
        return self.scatter[index, groups] - self.scatter[low, groups], self.counts[index, groups] - self.counts[
            low, groups
        ]

    def stretches(self) -> np.ndarray:
        """Their bounds, in cells."""
        bounds, cuts = {0, self.cells}, dict[tuple[int, int], tuple[float, int, int]]()
        while len(bounds) < _MOST_STRETCHES:
            spans = list(pairwise(sorted(bounds)))
            cuts = {span: cuts.get(span) or self.best_cut(_FURTHER, *span) for span in spans}
            score, *edges = max(cuts.values())
            if score < SIGNIFICANT:
                break
            bounds |= set(edges)
        return np.array(sorted(bounds))

    def best_cut(self, tolerance: float, first: int = 0, stop: int | None = None) -> tuple[float, int, int]:
        """The significance, start and stop of the interval that differs most from the rest of a stretch."""
        stop = self.cells if stop is None else stop
        if (size := stop - first) < 2 * LASTING:
            return 0.0, first, stop
        scatter, counts = self.within(first, stop, np.arange(first, stop + 1))
        roots = _power(_mean(scatter[-1], counts[-1]), -0.5)
        white = roots @ scatter @ roots - counts[..., None, None] * np.eye(self.streams)
        sums = (white.real + white.imag).reshape(*counts.shape, -1)

        def contrasts(starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """The sums over some intervals, and their variances in steady noise: 0 where a side is too short to count."""
            lengths, inside = (
                np.minimum(stops - starts, size - (stops - starts))[:, None],
                counts[stops] - counts[starts],
            )
            variances = inside * (1 - inside / np.maximum(counts[-1], 1e-9))
            return sums[stops] - sums[starts], variances * (lengths >= (LASTING - 1) * self._widths)

        def best(starts: np.ndarray, stops: np.ndarray) -> tuple[int, int]:
            # A cut leaves no sliver beside it.
            starts, stops = np.broadcast_arrays(
                starts * (starts >= LASTING), np.where(stops > size - LASTING, size, stops)
            )
            found, variances = contrasts(starts, stops)
            chosen = np.sum(
                (variances > 1) * (np.sum(found**2, -1) / np.maximum(variances, 1) - found.shape[-1]), 1
            ).argmax()
            return int(starts[chosen]), int(stops[chosen])

        lengths = np.unique(np.geomspace(LASTING, size, int(2 * np.log2(size))).astype(int))
        each = [np.append(np.arange(0, size - length, max(length // 4, 1)), size - length) for length in lengths]
        starts, stops = np.concatenate(each), np.concatenate([own + n for own, n in zip(each, lengths, strict=True)])
        if (score := float(significance(*contrasts(starts, stops), tolerance).max())) < SIGNIFICANT:
            return score, first, stop
        start, end = best(starts, stops)
        for _ in range(2):
            start, end = best(np.arange(max(end, 1)), np.array([end]))
            start, end = best(np.array([start]), np.arange(start + 1, size + 1))
        return score * (0 < end - start < size), first + start, first + end

    def covariances(self, bounds: np.ndarray) -> Complex[np.ndarray, "stretches groups streams streams"]:
        """Where a group has too few tiles to tell, it has its mean shape, and follows the power of the other groups."""
        rough = np.linalg.slogdet(_mean(np.diff(self.scatter[bounds], axis=0), np.diff(self.counts[bounds], axis=0)))[1]
        jumps = np.average(np.abs(rough - np.roll(rough, 1, 0)), 1, self.counts[-1]) > self.streams * np.log(_STEP)
        ends = np.column_stack([jumps, np.roll(jumps, -1)]).tolist()
        each = [
            self.within(*span, np.array(span[1:]), sharp)
            for span, sharp in zip(pairwise(bounds.tolist()), ends, strict=True)
        ]
        scatter, counts = map(np.concatenate, zip(*each, strict=True))
        unit, own = np.eye(self.streams), _mean(scatter, counts)
        # Each stretch weighs by its length and not by its power, or the loudest would set the shape.
        levels = np.trace(own, axis1=2, axis2=3).real[..., None, None]
        mean = _mean((own / levels * counts[..., None, None]).sum(0), counts.sum(0))
        white = _power(mean, -0.5) @ own @ _power(mean, -0.5)
        powers = np.trace(white, axis1=2, axis2=3).real / self.streams
        shapes = white / powers[..., None, None] - unit
        shapes *= _trust(counts * np.sum(np.abs(shapes) ** 2, (2, 3)), self.streams**2 - 1)[..., None, None]

        logs, common = np.log(powers), np.zeros((len(powers), 1))
        for _ in range(4):
            typical = np.average(logs - common, 0, counts + 1e-9)
            common = np.average(logs - typical, 1, counts + 1e-9, keepdims=True)
        logs = logs - typical - common
        logs = typical + common + logs * _trust(self.streams * counts * logs**2, 1)
        return _power(mean, 0.5) @ ((unit + shapes) * np.exp(logs)[..., None, None]) @ _power(mean, 0.5)


def significance(sums: np.ndarray, weights: np.ndarray, tolerance: float) -> Float[np.ndarray, " intervals"]:
    """In σ. The (intervals, groups, entries) `sums` of whitened covariances have the variance `weights` in steady noise."""
    entries = sums.shape[-1]
    streams, safe = round(entries**0.5), np.maximum(weights, 1e-9)
    # Sums over few tiles have longer tails than a Gaussian.
    variances = (1 + 24 / safe) / safe + tolerance**2
    squares = np.where(weights > 0, np.sum(sums**2, -1) / safe**2 / variances, 0)
    each = np.sqrt(2 * squares.max(1)) - np.sqrt(2 * entries - 1)
    total = streams * safe.sum(1)
    change = np.sum(np.where(weights > 0, sums[..., :: streams + 1].sum(-1), 0), 1) / total
    together = np.abs(change) / np.sqrt((1 + 24 / total) / total + tolerance**2)
    return np.maximum(each, together * (weights > 0).any(1))


def _trust(squares: np.ndarray, freedom: int) -> np.ndarray:
    """The share to keep of a departure with that χ², after James and Stein. It is 0 up to about 2σ."""
    return np.maximum(1 - (freedom + 2.5 * (2 * freedom) ** 0.5) ** 2 / np.maximum(squares, 1e-9) ** 2, 0)


def _mean(scatter: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """A covariance, which is positive definite even without any tiles."""
    # Inside a gap both are differences of running sums, and so hold nothing but rounding errors.
    mean = scatter * ((counts > 1e-6) / np.maximum(counts, 1e-6))[..., None, None]
    traces = np.trace(mean, axis1=-2, axis2=-1).real
    ridge = np.where(traces > 0, traces * (1e-9 + 0.01 / np.maximum(counts, 1) ** 2), 1)
    return np.asarray(mean + ridge[..., None, None] * np.eye(scatter.shape[-1]))


def _power(matrices: np.ndarray, exponent: float) -> np.ndarray:
    values, axes = np.linalg.eigh(matrices)
    return np.asarray((axes * values[..., None, :] ** exponent) @ axes.conj().mT)


def _course(bounds: np.ndarray, groups: Sequence[Group], covariances: np.ndarray, counts: np.ndarray) -> NoiseCourse:
    """All stretches are levelled to the one that is nearest to the nominal noise."""
    streams, traces = covariances.shape[-1], np.trace(covariances, axis1=2, axis2=3).real
    # A long stretch is known best, so it wins among nearly equal ones.
    reference = np.argmin(np.abs(np.log(traces / streams)).mean(1) - 0.1 * np.diff(bounds))
    root, inverse = _power(covariances[reference], 0.5), _power(covariances[reference], -0.5)
    relative = inverse @ covariances @ inverse
    table = np.tile(np.eye(3, dtype=complex), (*traces.shape, 1, 1))
    table[..., :streams, :streams] = root @ _power(relative, -0.5) @ inverse

    # A change is placed to about a cell of the groups that show it.
    logs = np.log(np.linalg.eigvalsh(relative))
    evidence = counts * np.sum((logs - np.roll(logs, 1, 0)) ** 2, 2) + 1e-9
    widths = evidence.sum(1) / (evidence @ [len(group.counts) for group in groups])
    lengths = np.diff(bounds)
    widths = np.minimum(widths, np.minimum(lengths, np.roll(lengths, 1)) / 2)
    return NoiseCourse.of(
        bounds, widths, np.array([group.frequency for group in groups]), traces / traces[reference], table
    )
