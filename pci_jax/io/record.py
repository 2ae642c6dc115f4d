"""A measurement that is still on disk, and how it comes into bounded memory."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from pci_jax.errors import InputError
from pci_jax.instrument.links import LINKS
from pci_jax.instrument.measurement import Measurement, checked_number, trend_degree
from pci_jax.instrument.trends import remove_trends
from pci_jax.io.fills import FillFinder
from pci_jax.streams.decimation import decimate, lowpass_taps

SIZE_LIMIT = 2**31
"""Most samples per series that a file may hold: 17 years at 4 Hz."""
MEMORY_SIZE = 2**23
"""Most samples per series that a reader returns."""
WORKING_SIZE = 2**21
"""Longer records are decimated toward this size, as far as the requested band allows."""
WIDTHS = {"links": 6, "delayed": 6, "sidebands": 12, "angular_rates": 12}
"""The fields of Measurement that have a row for each sample, and their columns."""
_CHUNK = 2**16
_PASS_BAND, _WIDEST_PASS_BAND = 0.25, 0.4


@dataclass(frozen=True)
class Record:
    """What every file format is opened as."""

    size: int
    dt: float
    read: Callable[[int, int], np.ndarray]
    """Samples from start to stop: the columns of each of the `tables` in turn, but see `reduce`."""
    fields: dict[str, Any]
    """Keyword arguments of Measurement."""
    facts: dict[str, str] = field(default_factory=dict)
    """What `pci-jax inspect` says about the file beyond that."""
    trends: tuple[str, ...] = ()
    """The tables that still have their megahertz offsets."""
    tables: tuple[str, ...] = ("links",)
    reduce: Callable[[np.ndarray], np.ndarray] | None = None
    """If given, `read` has 18 beatnotes in hertz in place of `links` and `delayed`, which this makes of them."""
    may_vanish: bool = False
    """Whether a series can be zero throughout, as the beatnote that locks a laser can. Otherwise it is then dead."""
    unfit: str = ""
    """Why the record can be read but not fitted, if its reader knows."""


class _Outline(Measurement):
    def __post_init__(self) -> None:
        """There are no samples to check."""


def outline(record: Record) -> Measurement:
    """The record's length, times and usable band around zeros that take no memory, for checks that need no samples."""
    fields = {name: record.fields[name] for name in ("t0", "max_frequency") if name in record.fields}
    return _Outline(np.broadcast_to(0.0, (record.size, 6)), record.dt, **fields)


def check_size(size: int) -> None:
    """Raise for a record that is empty or too long. Readers call this before they touch any sample."""
    if size < 2:
        raise InputError(f"the record has {size} samples, but a time series is needed")
    if size > SIZE_LIMIT:
        raise InputError(
            f"the record has {size:,} samples per series, above the limit of {SIZE_LIMIT:,} (17 years at 4 Hz); "
            "split or decimate it first"
        )


def check_finite(name: str, values: np.ndarray, start: int) -> np.ndarray:
    """`values`, which are samples from `start` on with the links on the last axis, unless one is infinite.

    Readers check before they add series up, since a sum of infinities is NaN and would pass for a gap.
    """
    if (infinite := np.isinf(values)).any():
        sample, link = np.argwhere(infinite)[0]
        raise InputError(
            f"{name} is infinite at sample {start + sample} of link {LINKS[link % 6]}; mark bad samples with NaN"
        )
    return values


def highest_kept(size: int, dt: float) -> float:
    """The frequency in Hz up to which a record can stay exact, once it is decimated enough to fit in memory."""
    least = math.ceil(size / MEMORY_SIZE)
    return _WIDEST_PASS_BAND / (least * dt) if least > 1 else math.inf


def plan_decimation(size: int, dt: float, max_frequency: float | None) -> tuple[int, float]:
    """The decimation factor, and the frequency in Hz up to which the result is exact."""
    least = math.ceil(size / MEMORY_SIZE)
    factors = range(least, least + least // 8 + 1)
    if max_frequency is not None:
        if max_frequency > (widest := highest_kept(size, dt)):
            raise InputError(
                f"keeping {size:,} samples good up to {max_frequency:g} Hz needs more than the {MEMORY_SIZE:,} that "
                f"are held in memory; end the band at or below {0.995 * widest:.3g} Hz, or use a shorter record"
            )
        most = max(least, int(min(math.ceil(size / WORKING_SIZE), _PASS_BAND / (max_frequency * dt))))
        factors = range(most, max(least, most // 2) - 1, -1)
    # A factor that divides the size keeps the record's duration, and with it the epoch of flexing delays.
    factor = next((factor for factor in factors if size % factor == 0), factors[0])
    return factor, max(max_frequency or 0.0, _PASS_BAND / (factor * dt))


def load(record: Record, max_frequency: float | None = None) -> Measurement:
    """Read the record in chunks, decimating it if it is long and removing its trends if it has any."""
    if max_frequency is not None:
        max_frequency = checked_number("max_frequency", max_frequency, "Hz", positive=True)
    fields = dict(record.fields)
    own_limit = fields.get("max_frequency") or 0.5 / record.dt
    factor, pass_band = plan_decimation(record.size, record.dt, max_frequency and min(max_frequency, own_limit))
    size, dt = math.ceil(record.size / factor), record.dt * factor
    finder = FillFinder(record)
    pieces = finder.chunks(_CHUNK)
    if factor > 1:
        taps = lowpass_taps(factor, pass_band * record.dt)
        pieces = decimate(finder.chunks(factor * max(_CHUNK // factor, 1)), taps, factor)
        fields["warm_up"] = math.ceil((fields.get("warm_up", 0) + len(taps) // 2) / factor)
        fields["max_frequency"] = min(own_limit, pass_band)
        if max_frequency is None:
            note = (
                f"The record's {record.size:,} samples were decimated by {factor} to fit in memory, "
                f"which leaves frequencies up to {fields['max_frequency']:.3g} Hz."
            )
            fields["notes"] = (*fields.get("notes", ()), note)

    tables = {name: np.empty((size, WIDTHS[name])) for name in record.tables}
    start, edges = 0, np.cumsum([WIDTHS[name] for name in tables])[:-1]
    for piece in pieces:
        for table, part in zip(tables.values(), np.hsplit(piece, edges), strict=True):
            table[start : start + len(piece)] = part
        start += len(piece)
    if record.trends:
        # Waiting threads cost these small products far more than they gain.
        with threadpool_limits(1, "blas"):
            remove_trends([tables[name] for name in record.trends], trend_degree(size * dt), fields.get("warm_up", 0))
    if "links" in record.trends:
        fields["detrended"] = True
    if record.unfit:
        fields["notes"] = (*fields.get("notes", ()), f"The file cannot be fitted alone: {record.unfit}.")
    fields = finder.amended(fields) | tables
    return Measurement(dt=dt, **fields)
