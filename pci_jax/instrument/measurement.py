"""A record of the six links: what every reader and the simulator return, and what every fit takes."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pci_jax.errors import InputError
from pci_jax.instrument.clocks import Clocks, checked_telemetry
from pci_jax.instrument.links import LINKS, YEAR
from pci_jax.instrument.noise import NoiseLevels
from pci_jax.instrument.orbits import Orbits

FEWEST_LINKS = 4
"""Three lasers fill three links, so it takes a fourth to leave a stream that is free of them."""

_LOST = (
    "which has lost the signal 8 digits below the laser noise; "
    "export the data again in float64 throughout (converting them now does not bring it back)"
)


class Ranged(NamedTuple):
    """What `clean` has found out about a record, whose pseudoranges are now its light times."""

    covariance: np.ndarray
    """(6, 6): of their constant errors, s²."""
    findings: dict[str, Any] | None
    """The summary's lists of glitches and other transients. None if they were not looked for."""
    clock_errors: np.ndarray | None
    """`Timing.errors`, if the record was on its own clocks."""


@dataclass(frozen=True, eq=False)
class Measurement:
    """Six evenly sampled link series in fractional frequency. The links are η = `links` + D(τ) `delayed`."""

    links: np.ndarray
    """(samples, 6) float64, in link order. A NaN is missing on its own link alone, and a whole link may be NaN."""
    dt: float
    """Sampling interval, s."""
    t0: float = field(default=0.0, kw_only=True)
    """Time stamp of the first sample, s. The source's f0, fdot and phase hold at this time."""
    delayed: np.ndarray | None = field(default=None, kw_only=True)
    """(samples, 6): the part of η that still needs its link's delay. None for a three-laser record."""
    pseudoranges: np.ndarray | None = field(default=None, kw_only=True)
    """(points, 6) measured delays in seconds, which may be biased, and NaN where missing."""
    pseudorange_times: np.ndarray | None = field(default=None, kw_only=True)
    """(points,) time stamps of the pseudoranges, s. By default they are sampled like the links."""
    warm_up: int = field(default=0, kw_only=True)
    """Number of samples at the start that filters and delay lines have not yet filled."""
    time_lag: float = field(default=0.0, kw_only=True)
    """Group delay of the anti-aliasing filters, s: a sample stamped t was taken at t − time_lag."""
    max_frequency: float | None = field(default=None, kw_only=True)
    """Highest frequency that is free of aliases and interpolation errors, Hz. None if unknown."""
    noise: NoiseLevels = field(default=NoiseLevels(), kw_only=True)
    """The nominal secondary noise. Fits estimate the noise; this only scales it and defines the floor."""
    detrended: bool = field(default=False, kw_only=True)
    """Whether a polynomial was taken from each series (total beatnotes). The fit then marginalises such trends."""
    breaks: tuple[float, ...] = field(default=(), kw_only=True)
    """Time stamps inside gaps at which those polynomials change. A fit finds the turns of a frequency plan by itself."""
    orbits: Orbits | None = field(default=None, kw_only=True)
    """The orbits, if the record brings its own."""
    notes: tuple[str, ...] = field(default=(), kw_only=True)
    """Caveats found while reading, which every fit repeats among its warnings."""
    pseudorange_period: float = field(default=0.0, kw_only=True)
    """If not 0, each link's pseudoranges are continuous but off by an unknown multiple of so many seconds."""
    clocks: Clocks | None = field(default=None, kw_only=True)
    """None if all samples are stamped in TCB."""
    sidebands: np.ndarray | None = field(default=None, kw_only=True)
    """(samples, 12): upper sidebands less carriers, over the modulation frequency, in two parts like the links."""
    beatnotes: tuple[np.ndarray, np.ndarray] | None = field(default=None, kw_only=True)
    """(points,) time stamps, and the (points, 12) megahertz offsets of `links` and `delayed` over the laser frequency."""
    angular_rates: np.ndarray | None = field(default=None, kw_only=True)
    """(samples, 12) rad/s: φ̇ of the six benches in link order, then η̇."""
    ranged: Ranged | None = field(default=None, kw_only=True)
    """Set by `clean`. A fit of sources then takes the delays and the glitches as found. None makes it find them anew."""

    def __post_init__(self) -> None:
        def store(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        store("dt", checked_number("dt", self.dt, "seconds", positive=True))
        store("t0", checked_number("t0", self.t0, "seconds"))
        store("time_lag", checked_number("time_lag", self.time_lag, "seconds"))
        if self.max_frequency is not None:
            store("max_frequency", checked_number("max_frequency", self.max_frequency, "Hz", positive=True))
        store("links", _checked_table("links", self.links))
        size = len(self.links)
        check_not_upcast("links", self.links[:: max(size // 256, 1)])
        if self.delayed is not None:
            store("delayed", _checked_table("delayed", self.delayed, size))
        for name in ("sidebands", "angular_rates"):
            if getattr(self, name) is not None:
                store(name, table := _checked_table(name, getattr(self, name), None, 12))
                # A program that cuts the links with `dataclasses.replace` need not know of these fields.
                if len(table) != size:
                    note = f"The {name} have {len(table)} samples and the links {size}, so they were left out."
                    store("notes", (*self.notes, note))
                    store(name, None)
        if self.beatnotes is not None:
            store("beatnotes", checked_telemetry("beatnotes", *self.beatnotes, 12))
        store("pseudorange_period", abs(checked_number("pseudorange_period", self.pseudorange_period, "seconds")))
        if not isinstance(self.warm_up, int | np.integer) or not 0 <= self.warm_up < size:
            raise InputError(f"warm_up is {self.warm_up}, but must be a whole number below the record's {size} samples")
        store("warm_up", int(self.warm_up))
        _check_enough_links(missing_links(self)[self.warm_up :])

        if self.pseudorange_times is not None:
            if self.pseudoranges is None:
                raise InputError("pseudorange_times is given without pseudoranges; pass both or neither")
            times = np.asarray(self.pseudorange_times, float)
            if times.ndim != 1 or not np.isfinite(times).all() or (np.diff(times) <= 0).any():
                raise InputError("pseudorange_times must be one axis of finite, increasing time stamps in seconds")
            store("pseudorange_times", times)
            size = len(times)
        if self.pseudoranges is not None:
            store("pseudoranges", _checked_table("pseudoranges", self.pseudoranges, size))


def missing_links(measurement: Measurement) -> np.ndarray:
    """(samples, 6) True where either part of a link is NaN."""
    missing = np.isnan(measurement.links)
    return missing if measurement.delayed is None else missing | np.isnan(measurement.delayed)


def trend_degree(duration: float) -> int:
    """Degree of the polynomial that a `detrended` record of `duration` seconds has lost from each series."""
    return 6 + round(60 * duration / YEAR)


def check_orbits_cover(orbits: Orbits, measurement: Measurement) -> None:
    """Raise unless the orbits span the record's time stamps."""
    first, last = float(orbits.t0), float(orbits.t0 + (len(orbits.positions) - 1) * orbits.dt)
    start, stop = measurement.t0, measurement.t0 + (len(measurement.links) - 1) * measurement.dt
    if start < first or stop > last:
        raise InputError(
            f"the orbits cover {first:.10g} to {last:.10g} s, but the data run from {start:.10g} to {stop:.10g} s; "
            "use the orbit file that the data were made with, and check that both count time from the same epoch"
        )


def checked_number(name: str, value: Any, unit: str, *, positive: bool = False) -> float:
    """`value` as a finite float, or an error that names it."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number) or (positive and number <= 0):
        raise InputError(f"{name} is {value}, but a {'positive' if positive else 'finite'} number in {unit} is needed")
    return number


def check_dtype(name: str, dtype: np.dtype) -> None:
    """Raise unless `dtype` holds real numbers with the digits of float64."""
    if dtype.kind != "f":
        raise InputError(f"{name} holds {dtype} values, but real float64 time series are needed")
    if dtype.itemsize < 8:
        raise InputError(f"{name} is stored in {dtype.name}, {_LOST}")


def check_not_upcast(name: str, values: np.ndarray) -> None:
    """Raise if a sample of float64 values has been through float32, even if it was printed as text since."""
    values = np.unique(values[(np.abs(values) > 1e-30) & (np.abs(values) < 1e30)])
    single = values.astype(np.float32)
    # Round numbers also fit in float32, but do not need its last bit.
    uses_last_bit = (single.view(np.uint32) & 1).sum() >= 8
    if uses_last_bit and (np.abs(values - single) < 0.02 * np.spacing(np.abs(single))).all():
        raise InputError(f"{name} holds values that were once rounded to float32, {_LOST}")


def _check_enough_links(missing: np.ndarray) -> None:
    if (most := 6 - int(missing.sum(axis=1).min())) < FEWEST_LINKS:
        dead = ", ".join(LINKS[link] for link in np.flatnonzero(missing.all(axis=0)))
        raise InputError(
            f"no sample has more than {most} links that are not NaN{dead and f' ({dead} never have data)'}, but "
            f"{FEWEST_LINKS} at once are needed to cancel three lasers; use a stretch of the mission that has them"
        )


def _checked_table(name: str, values: Any, size: int | None = None, width: int = 6) -> np.ndarray:
    try:
        table = np.asarray(values)
    except ValueError:
        raise InputError(
            f"{name} holds series of unequal lengths, but one (samples, {width}) array is needed"
        ) from None
    if table.ndim != 2 or table.shape[1] != width or not len(table) or size not in (None, len(table)):
        hint = "; transpose it" if table.ndim == 2 and len(table) == width else ""
        raise InputError(
            f"{name} has shape {table.shape}, but ({size or 'samples'}, {width}) is needed, "
            f"in link order {', '.join(LINKS)}{hint}"
        )
    check_dtype(name, table.dtype)
    table = table.astype(float, copy=False)
    if np.ma.is_masked(values):
        table = np.where(values.mask, np.nan, table)
    if (infinite := np.isinf(table)).any():
        sample, link = np.unravel_index(infinite.argmax(), table.shape)
        raise InputError(f"{name} is infinite at sample {sample} of link {LINKS[link % 6]}; mark bad samples with NaN")
    return table
