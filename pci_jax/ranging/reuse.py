"""What the fit of a record passes on to that of the same record less some glitches or a signal.

The gaps' modes and the streams of the linear terms take most of a fit's time, and neither depends on what was subtracted,
or on the noise's course.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile
from typing import NamedTuple

import jax
import numpy as np

from pci_jax.compilation.quick_jit import setup_jit
from pci_jax.instrument.measurement import Measurement, missing_links
from pci_jax.streams.band import Band
from pci_jax.streams.layout import Layout, lay_out, levelled
from pci_jax.streams.linearised import Linearised
from pci_jax.streams.links import link_spectra
from pci_jax.terms.linear import LinearTerm, term_streams

_NEAR = 1e-5
"""Seconds that the delays may lie from those for which a band was laid out."""


class _Laid(NamedTuple):
    record: Measurement
    layout: Layout
    delays: np.ndarray
    trend: np.ndarray | None


class Reuse:
    """`lay_out` and `term_streams`, which keep what they can of the last fit."""

    def __init__(self) -> None:
        self._laid: _Laid | None = None
        self._point: Linearised | None = None
        self._terms: Sequence[LinearTerm] = ()
        # The streams of the kept terms, and of the latest ones, before they are `shaped`.
        self._columns = self._latest = np.zeros(0)

    def lay_out(
        self, record: Measurement, layout: Layout, delays: np.ndarray, trend: np.ndarray | None
    ) -> tuple[Band, np.ndarray]:
        """The last band with this record's data, if nothing else has changed. Otherwise a new one."""
        wanted = _Laid(record, layout, delays, trend)
        if self._point is None or self._laid is None or not _alike(self._laid, wanted):
            self._laid, self._point, self._terms = wanted, None, ()
            return lay_out(*wanted)
        band, parts = self._point.band, []
        if layout.course is not self._point.course:
            band = levelled(band, layout.course, len(record.links) * record.dt)
        for part in band.parts:
            direct, delayed = link_spectra(record, np.asarray(part.present), slice(len(part.frequencies)))
            parts.append(replace(part, direct=jax.device_put(direct), delayed=jax.device_put(delayed.T)))
        splice = band.splice and replace(band.splice, others=tuple(parts[1:]))
        return replace(band, links=parts[0], splice=splice, nuisance=None), self._point.counted

    def term_streams(self, point: Linearised, terms: Sequence[LinearTerm]) -> np.ndarray:
        """Those of the leading terms that the last fit had too are not computed again."""
        same = [new for new, _ in takewhile(lambda pair: pair[0] is pair[1], zip(terms, self._terms, strict=False))]
        plain = point._replace(band=replace(point.band, levelling=None, edges=None))
        parts = [self._columns[: sum(len(term.coefficients.labels) for term in same)]] * bool(same)
        parts += [term_streams(plain, terms[len(same) :])] if len(same) < len(terms) else []
        self._latest = parts[0] if len(parts) == 1 else np.concatenate(parts)
        if _is_plain(point.band):
            return self._latest
        return np.array([setup_jit(Band.shaped)(point.band, column) for column in self._latest])

    def keep(self, point: Linearised, terms: Sequence[LinearTerm]) -> None:
        """Note a converged fit on the last band. One with whiteners of its own is quick to lay out, or rare."""
        band, latest, self._latest = point.band, self._latest, np.zeros(0)
        if band.own_whiteners is None:
            self._point, self._terms = point, terms
            # The band's own copy saves memory.
            self._columns = np.asarray(band.nuisance.columns) if band.nuisance and _is_plain(band) else latest


def _is_plain(band: Band) -> bool:
    return band.levelling is None and band.edges is None


def _alike(old: _Laid, new: _Laid) -> bool:
    def settings(laid: _Laid) -> tuple[object, ...]:
        return laid.layout._replace(course=None), laid.record.noise, laid.record.breaks, laid.delays.shape

    return (
        settings(old) == settings(new)
        and old.trend is new.trend
        and bool(np.abs(new.delays - old.delays).max() < _NEAR)
        and np.array_equal(missing_links(old.record), missing_links(new.record))
    )
