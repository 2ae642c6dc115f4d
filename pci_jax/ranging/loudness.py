"""Links whose own noise lies far above what the record states."""

from typing import NamedTuple

import numpy as np

from pci_jax.instrument.noise import independent_psd
from pci_jax.ranging.drifts import in_time
from pci_jax.ranging.result import LASER_FREE, DelayEstimate

_LOUD, _ALONE = 6.0, 4.0
"""A loud link's power over that stated, and over that of the third quietest link."""
_RAISED = 1.3
"""The least residual over the floor that such a link causes."""
_PARTS, _BINS, _FEWEST_BINS = 4, 1000, 400
_CELL = 32
_COHERENT = 0.3
"""Laser noise that a wrong delay leaves is a real multiple of the slope in that delay, and has 1. Other noise has 0."""


class Loudness(NamedTuple):
    """What the links' own noise must be multiplied by, in power, and between which time stamps it is high."""

    factors: np.ndarray
    start: float
    stop: float


def find_loud_links(estimate: DelayEstimate) -> Loudness | None:
    """The loud links, if they explain a lasting excess in the streams."""
    point, record = estimate.point, estimate.record
    # A source may fill its own band, and others lie mostly in the lowest quarter of the rest, as kicks do.
    wide = np.arange(point.band.narrow, len(point.streams))
    order = wide[len(wide) // 4 :]
    if len(wide) < _FEWEST_BINS or not np.mean(np.abs(point.streams[order]) ** 2) > _RAISED * point.counted.mean():
        return None
    upper = np.isin(np.arange(len(point.streams)), order)[:, None]
    series = in_time(point, point.streams * upper)
    power = np.sum(np.abs(series[:, : series.shape[1] // _CELL * _CELL]) ** 2, axis=0).reshape(-1, _CELL).mean(axis=1)
    if power[power >= (high := np.quantile(power, 0.9))].mean() > 2.5 * high:
        return None

    some = order[np.linspace(0, len(order) - 1, min(len(order), _PARTS * _BINS)).astype(int)]
    levels = np.sqrt(np.asarray(independent_psd(np.asarray(point.band.frequencies)[some], record.noise)))
    rows = point.band.rows(point.delays, some) * levels[:, None]
    streams = point.streams[some] / np.sqrt(point.counted.mean())
    fits = [_excess(*part) for part in zip(np.array_split(rows, _PARTS), np.array_split(streams, _PARTS), strict=True)]
    excess, errors = np.median(fits, axis=0)
    # A binary raises one part of the band, and a link's noise all of them.
    least = np.min([own for own, _ in fits], axis=0)
    loud = (least > excess / 2) & (1 + excess > max(_LOUD, _ALONE * (1 + np.sort(excess)[2]))) & (excess > 3 * errors)
    if not loud.any() or (1 + excess[~loud]).max() > LASER_FREE:
        return None
    for link in np.flatnonzero(loud):
        products = np.sum(in_time(point, point.slopes[..., link] * upper / 3e8).conj() * series, axis=0).astype(complex)
        if abs(np.sum(products**2)) > _COHERENT * np.sum(np.abs(products) ** 2):
            return None
    cells = np.flatnonzero(power > (high + 3 * upper.mean()) / 2)
    span = np.array([cells[0], cells[-1] + 1]) / len(power) if len(cells) else np.array([0, 1])
    return Loudness(np.where(loud, 1 + excess, 1), *(record.t0 + span * len(record.links) * record.dt))


def _excess(rows: np.ndarray, streams: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The likeliest a ≥ 0, and its errors, for streams of covariance 1 + Σ a v v†, where v is a link's column of `rows`."""
    excess = np.zeros(6)
    for _ in range(12):
        weighted = np.linalg.solve(np.eye(3) + (rows * excess) @ rows.conj().mT, rows).conj().mT
        overlaps, pulls = weighted @ rows, np.einsum("fls,fs->fl", weighted, streams)
        fisher = np.sum(np.abs(overlaps) ** 2, axis=0) + np.diag(1e-6 / (1 + excess) ** 2)
        score = np.sum(np.abs(pulls) ** 2 - np.einsum("fll->fl", overlaps).real, axis=0)
        scale = np.outer(1 + excess, 1 + excess)
        covariance = scale * np.linalg.inv(scale * fisher)
        excess = np.maximum(excess + covariance @ score, 0)
    return excess, np.sqrt(np.diag(covariance))
