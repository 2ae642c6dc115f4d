"""A band's windows, loudest first, and long records by way of their middle stretch.

The templates of two years at 15 mHz take the better part of an hour. Those of a quarter of the record take a second, and
find any source of twice the threshold. Each doubling of the stretch then needs only the templates that match the last.
"""

import logging
from collections.abc import Iterator

import numpy as np
import scipy.ndimage

from pci_jax.blocks.binaries.phasing import Extents
from pci_jax.blocks.binaries.templates import Grid, Scanner, search_grid
from pci_jax.instrument.measurement import Measurement
from pci_jax.instrument.orbits import Orbits
from pci_jax.streams.linearised import Linearised

_BUDGET, _CHEAP = 4e9, 5e7
"""Template samples: what a stretch's windows may take together, about two minutes of one core, and what needs no shortcut."""
_FALSE_LEADS = 0.1
"""The chance that noise in a stretch is followed up in vain."""
_MATCHING = 1.5
"""Radians of phase, rms, within which a template matches."""
_SLACK = 3
"""Bins by which a template's frequency may differ from its source's, since the other parameters lie on a grid."""

_log = logging.getLogger(__name__)


def search(
    point: Linearised, whitener: np.ndarray, measurement: Measurement, orbits: Orbits, grid: Grid, extents: Extents
) -> Iterator[tuple[np.ndarray, float]]:
    """Templates of the whole record in one window after another, and the share of the band that is searched so far."""
    streams, frequencies = point.streams[: point.band.narrow] @ whitener.T, np.asarray(point.band.frequencies)
    grids = [grid]
    while grids[0].cost > _CHEAP and grids[0].nodes * grids[0].part > 64:
        grids.insert(0, search_grid(measurement, orbits, grid.frequency, grid.range, extents, grids[0].part / 2))
    scanners = [Scanner(point, measurement, orbits, each) for each in grids]

    duration, possible = scanners[0].duration, np.ones(len(streams), bool)
    if "f0" in extents:
        ends = np.add(extents["f0"][2:], np.multiply(grid.range, duration / 2)) + np.array([-_SLACK, _SLACK]) / duration
        possible = (frequencies[: len(streams)] >= ends[0]) & (frequencies[: len(streams)] <= ends[1])
    for level, scan in enumerate(scanners):
        for centre, searched in _windows(streams, possible, scan):
            table = scan(streams, whitener, centre, possible=possible)
            if scan.grid.part < 1 and table[:, 0].max() < scan.grid.threshold(len(streams), _FALSE_LEADS):
                continue
            for shorter, longer in zip(scanners[level:], grids[level + 1 :], strict=False):
                _log.info("following a candidate of SNR %.0f into a longer stretch", table[:, 0].max())
                matching = shorter.matching(longer, table[table[:, 0].argmax(), 1:], _MATCHING)
                table = Scanner(point, measurement, orbits, matching)(streams, whitener, centre, possible=possible)
            yield table[np.argsort(-table[:, 0], kind="stable")], searched


def _windows(streams: np.ndarray, possible: np.ndarray, scan: Scanner) -> Iterator[tuple[int, float]]:
    """Their central bins, within the budget, and the share of the possible bins that they cover."""
    power = scipy.ndimage.uniform_filter1d(np.sum(np.abs(streams) ** 2, axis=1), scan.grid.reach, mode="constant")
    unsearched = possible.copy()
    for _ in range(max(1, int(_BUDGET / scan.grid.cost))):
        if not unsearched.any():
            return
        centre = int(np.argmax(np.where(unsearched, power, -1)))
        unsearched[max(centre - scan.half, 0) : centre + scan.half + 1] = False
        yield centre, 1 - unsearched.sum() / possible.sum()
