"""Outliers, and stuck or dead stretches, in the angles and the sidebands.

Both are steady noise. So each series is judged against its own usual size, and that against the other benches'.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.polynomial import Legendre

from pci_jax.instrument.links import LINKS
from pci_jax.instrument.measurement import Measurement, missing_links, trend_degree
from pci_jax.streams.angles import level_samples
from pci_jax.streams.clock_noise import missing_sidebands, too_few_sidebands
from pci_jax.streams.holes import present_runs
from pci_jax.streams.screening.faults import MISSING, STRAY, STUCK, Fault, faults_of, spread

_OUTLIER = 7.5
"""Standard deviations. Gaussian noise gets so far in one of 1e13 samples."""
_BLOCK, _QUIET, _LOUD = 32, 0.1, 30.0
"""A block of so many samples is silent below this share of the usual size. A whole series is stray above that multiple."""
_FEWEST_SAMPLES = 16 * _BLOCK
_SIDEBAND_SAMPLES = 8
"""A mean of so many samples is rid of most of a sideband's readout noise, which rises with frequency."""
_ROUGHNESS = np.array([1.0, -4.0, 6.0, -4.0, 1.0])
"""Fourth differences are blind to the trend that a stuck stretch leaves in a detrended series."""

Slow = Callable[[np.ndarray], np.ndarray]
"""Flags the samples of a series that stand out only at low frequencies, where they do the most harm."""


def screen_angles(measurement: Measurement) -> tuple[Measurement, list[Fault]]:
    """The record with NaN for its faulty angular rates, and those faults."""
    if measurement.angular_rates is None or len(measurement.links) - measurement.warm_up < _FEWEST_SAMPLES:
        return measurement, []
    names = [f"angle {angle} of bench {link}" for angle in ("φ (phi)", "η (eta)") for link in LINKS]
    length = level_samples(measurement.dt)
    rates, faults = _screened(measurement, measurement.angular_rates, names, 12, lambda rate: _bumps(rate, length, 0))
    outcome = "Those samples are left out, and their tilt-to-length noise stays in."
    record = measurement if rates is None else replace(measurement, angular_rates=rates)
    return record, [fault._replace(outcome=outcome) for fault in faults]


def screen_sidebands(measurement: Measurement) -> tuple[Measurement, list[Fault]]:
    """The record with NaN for its faulty sidebands, or without any if too few are left, and those faults."""
    if measurement.sidebands is None or len(measurement.links) - measurement.warm_up < _FEWEST_SAMPLES:
        return measurement, []
    names = [f"sidebands of link {link}" for link in LINKS * 2]
    degree = trend_degree(len(measurement.links) * measurement.dt) if measurement.detrended else None
    table, faults = _screened(
        measurement, measurement.sidebands, names, 6, lambda series: _bumps(series, _SIDEBAND_SAMPLES, 2), degree
    )
    if not faults:
        return measurement, []
    record = measurement if table is None else replace(measurement, sidebands=table)
    usable = ~too_few_sidebands(missing_links(record))
    lost = float(too_few_sidebands(missing_sidebands(record))[usable].mean())
    outcome = "The other links' sidebands measure the clock noise there."
    if lost > 0.5:
        record, outcome = replace(record, sidebands=None), "Too few sidebands are left to use any."
    elif lost:
        outcome = f"For {100 * lost:.2g}% of the record, too few are left to remove the clock noise, and that is a gap."
    return record, [fault._replace(outcome=outcome, carriers=True) for fault in faults]


def _screened(
    measurement: Measurement, table: np.ndarray, names: list[str], alive: int, slow: Slow, degree: int | None = None
) -> tuple[np.ndarray | None, list[Fault]]:
    """The table without its faults, or None if it loses no sample, and those faults.

    The first `alive` columns must vary, and the others may be constant. `degree` is that of the trends they have lost.
    """
    first, screened, faults = measurement.warm_up, None, []
    stamps, absent = measurement.t0 + measurement.dt * np.arange(first, len(table)), missing_links(measurement)[first:]
    for column, (least, usual) in enumerate(_usual_roughness(table[first:])):
        series = table[first:, column].copy()
        stuck, stray = _rough_or_silent(series, least, usual)
        stuck &= column < alive
        missing = np.isnan(series)
        series[stuck | stray] = np.nan
        if degree is not None and (stuck | stray).any():
            series = _detrended(series, degree)
            if not spread(series) <= _LOUD * usual:
                # It came back at another level, and there is no telling which side is right.
                stray, stuck = ~missing, np.zeros_like(stuck)
        stray |= slow(series)
        flags = {MISSING: missing, STUCK: stuck, STRAY: stray & ~stuck}
        # A link that is missing needs no sensors.
        faults += faults_of(names[column], stamps, {kind: own & ~absent[:, column % 6] for kind, own in flags.items()})
        if (stuck | stray).any():
            screened = table.copy() if screened is None else screened
            screened[first:, column] = np.where(stray, np.nan, series)
    return screened, faults


def _usual_roughness(table: np.ndarray) -> np.ndarray:
    """(12, 2): a low and a usual value for the standard deviation of each column's fourth differences.

    A column that is unlike the others of its six, as one that is faulty for most of the time is, gets theirs.
    """
    rows = np.arange(0, len(table) - 4, 1 + len(table) // 8192)
    steps = sum(weight * table[rows + k] for k, weight in enumerate(_ROUGHNESS))
    sizes = np.array([spread(own[own != 0]) for own in np.transpose(steps)]).reshape(2, 6)
    common = np.array([[np.quantile(own[own > 0], 0.5, method="lower") if own.any() else 0] for own in sizes])
    sizes = np.where((sizes < _QUIET * common) | (sizes > _LOUD * common), common, sizes)
    return np.column_stack([np.minimum(sizes, common).ravel(), sizes.ravel()])


def _rough_or_silent(series: np.ndarray, least: float, usual: float) -> tuple[np.ndarray, np.ndarray]:
    """Which samples lie in a silent stretch, and which stand out from their neighbours."""
    steps = np.pad(np.abs(np.convolve(series, _ROUGHNESS, "valid")), 2, constant_values=usual)
    blocks = np.pad(steps, (0, -len(steps) % _BLOCK), "reflect").reshape(-1, _BLOCK)
    silent = np.repeat(blocks.mean(axis=1) <= _QUIET * least, _BLOCK)[: len(steps)]
    present = ~np.isnan(series)
    return _grown(silent, _BLOCK) & present, _grown(steps > _OUTLIER * usual, 2) & present


def _grown(flags: np.ndarray, margin: int) -> np.ndarray:
    """The flags, with a margin around each run, and without the stretches between runs that are too short to trust."""
    if not flags.any():
        return flags
    for start, stop in present_runs(flags):
        flags[max(start - margin, 0) : stop + margin] = True
    for start, stop in present_runs(~flags):
        flags[start:stop] = stop - start < _BLOCK
    return flags


def _bumps(series: np.ndarray, length: int, order: int) -> np.ndarray:
    """Where triangular means over ± `length` samples stand out, after differences of that `order`."""
    flags, rising = np.zeros(len(series), bool), np.arange(length)
    for first in (0, length // 2):
        blocks = series[first : first + (len(series) - first) // length * length].reshape(-1, length)
        means = np.diff(blocks[:-1] @ rising + blocks[1:] @ (length - rising), order)
        if np.isfinite(means).sum() >= _BLOCK:
            for start in first + length * np.flatnonzero(np.abs(means) > _limit(means)):
                flags[start : start + (2 + order) * length] = True
    return flags & ~np.isnan(series)


def _limit(values: np.ndarray) -> float:
    """The size of an outlier, with room for the error of a spread from few values."""
    return _OUTLIER * spread(values) * (1 + 1 / np.sqrt(np.isfinite(values).sum()))


def _detrended(series: np.ndarray, degree: int) -> np.ndarray:
    """The series less its own trend. The one that it lost before was fitted to its faults as well."""
    known = np.flatnonzero(~np.isnan(series))
    if len(known) <= _BLOCK * degree:
        return np.full_like(series, np.nan)
    some = known[:: 1 + len(known) // 100_000]
    return series - Legendre.fit(some, series[some], degree, full=True)[0](np.arange(len(series)))
