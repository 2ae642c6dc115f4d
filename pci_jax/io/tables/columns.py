"""A measurement from named columns, whatever holds them."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from pci_jax.errors import InputError
from pci_jax.instrument.links import LINKS
from pci_jax.instrument.measurement import FEWEST_LINKS, Measurement, check_dtype, checked_number
from pci_jax.instrument.trends import OFFSET
from pci_jax.io.pseudoranges import thin_pseudoranges
from pci_jax.io.record import Record, check_finite, check_size, load
from pci_jax.io.tables.names import meaning
from pci_jax.io.tables.sampling import even_sampling
from pci_jax.io.tables.units import SCALES, SECONDS, check_digits, link_unit, pseudorange_scale

_SETTINGS = ("dt", "t0", "unit")
_PSEUDORANGES = tuple(f"pseudorange {link}" for link in LINKS)
_PROBE = 256


class _Column(NamedTuple):
    name: str
    unit: str | None
    values: Any
    """Anything with a shape and a dtype that can be sliced, so that a file can stay on disk."""


def measurement_from_columns(
    columns: Any,
    *,
    dt: float | None = None,
    t0: float | None = None,
    unit: str | None = None,
    max_frequency: float | None = None,
) -> Measurement:
    """A measurement from named series, whose names are matched as in a CSV file.

    Args:
        columns: A dict, DataFrame or structured array with four to six links ("12", "y_12", "ETA12", …). Times
            ("time"), pseudoranges ("mpr_12", …) and a "gap" or "valid" column are optional.
        dt: Sampling interval in seconds, needed if there are no times.
        t0: Time stamp of the first sample, s.
        unit: "hz" or "fractional", for plain series that do not state it.
        max_frequency: Hz. A long record is decimated while it is read, and stays exact up to here.
    """
    names = columns.keys() if hasattr(columns, "keys") else getattr(getattr(columns, "dtype", None), "names", None)
    if names is None:
        raise InputError(
            f"columns is a {type(columns).__name__} without names; pass a dict of series, "
            f"or Measurement(links, dt) for a (samples, 6) array in link order {', '.join(LINKS)}"
        )
    named = [(str(name), _array(columns[name])) for name in names]
    return load(open_columns(named, "arrays", dt=dt, t0=t0, unit=unit), max_frequency)


def open_columns(
    named: Iterable[tuple[str, Any]], kind: str, *, dt: float | None, unit: str | None, t0: float | None = None
) -> Record:
    """The record in (name, values) pairs from a container of this `kind`."""
    columns, ignored = _match(named)
    settings = {role: _setting(columns.pop(role)) for role in _SETTINGS if role in columns}
    links = [link for link in LINKS if link in columns]
    size = _common_size(columns, columns[links[0]])
    t0, dt = _sampling(columns.get("time"), _agreed("t0", t0, settings), _agreed("dt", dt, settings))

    def raw(start: int, stop: int) -> np.ndarray:
        values = _stack(columns, LINKS, start, stop)
        values[_gaps(columns, start, stop)] = np.nan
        return check_finite("the link series", values, start)

    probes = _probes(raw, size)
    unit = link_unit(probes.values(), [unit, settings.get("unit"), *(columns[link].unit for link in links)])
    scale = SCALES[unit]
    for link, values in probes.items():
        check_digits(f"column {columns[link].name!r}", values, scale, dt)

    fields: dict[str, Any] = {"t0": t0}
    if ignored and (absent := [link for link in LINKS if link not in links]):
        fields["notes"] = (
            f"No series is named for link {', '.join(absent)}, and these were ignored: {_listed(ignored)}.",
        )
    if ranged := [role for role in _PSEUDORANGES if role in columns]:

        def ranges(start: int, stop: int) -> np.ndarray:
            values = _stack(columns, _PSEUDORANGES, start, stop)
            values[_gaps(columns, start, stop)] = np.nan
            return check_finite("the pseudorange", values, start)

        fields |= thin_pseudoranges(ranges, size, dt, t0)
    if "pseudoranges" in fields:
        typical = float(np.nanmedian(fields["pseudoranges"]))
        fields["pseudoranges"] *= pseudorange_scale(typical, {columns[role].unit for role in ranged})
    has_trends = any(np.median(np.abs(probe)) * scale > OFFSET for probe in probes.values())
    facts = {
        "format": kind,
        "series": f"{', '.join(columns[link].name for link in links)}, in "
        + ("hertz" if unit == "hz" else "fractional frequency")
        + (", with offsets" if has_trends else ""),
    } | ({"ignored": _listed(ignored)} if ignored else {})
    return Record(size, dt, lambda start, stop: raw(start, stop) * scale, fields, facts, ("links",) * has_trends)


def _probes(read: Callable[[int, int], np.ndarray], size: int) -> dict[str, np.ndarray]:
    """A few samples of each link, from the first part of the record that has enough links."""
    for start in range(0, size, 2**16):
        series = zip(LINKS, read(start, min(start + 2**16, size)).T, strict=True)
        probes = {link: known[-_PROBE:] for link, values in series if len(known := values[~np.isnan(values)]) > 1}
        if len(probes) >= FEWEST_LINKS:
            return probes
    raise InputError(
        f"every sample has a gap, or NaN on more than {6 - FEWEST_LINKS} links, but {FEWEST_LINKS} at once are needed to "
        "cancel three lasers"
    )


def _array(values: Any) -> np.ndarray:
    array = np.asarray(values)
    return np.where(values.mask, np.nan, array) if np.ma.is_masked(values) else array


def _listed(names: list[str]) -> str:
    return ", ".join(map(repr, names[:12])) + (", …" if len(names) > 12 else "") if names else "nothing"


def _match(named: Iterable[tuple[str, Any]]) -> tuple[dict[str, _Column], list[str]]:
    """The columns by role, and the names of the others."""
    columns: dict[str, _Column] = {}
    ignored = []
    for name, values in named:
        if (found := meaning(name)) is None:
            ignored.append(name)
        elif found.role in columns:
            raise InputError(f"{columns[found.role].name!r} and {name!r} both stand for {found.role}; keep only one")
        else:
            columns[found.role] = _Column(name, found.unit, values)
    if 6 - len(missing := [link for link in LINKS if link not in columns]) < FEWEST_LINKS:
        raise InputError(
            f"there is no series for link {', '.join(missing)} among "
            f"{_listed([column.name for column in columns.values()] + ignored)}; links are matched by name, never by "
            f"position, and {FEWEST_LINKS} or more are needed, so name them like 12, y_12 or ETA12"
        )
    if "mask" in columns:
        raise InputError(
            f"in {columns['mask'].name!r}, 1 could mark the good samples or the bad ones; "
            "rename it 'valid' (1 is good) or 'gap' (1 is bad)"
        )
    return columns, ignored


def _setting(column: _Column) -> Any:
    """The one value of a scalar, or of a column that repeats it."""
    values = np.unique(np.asarray(column.values[:_PROBE] if column.values.shape else column.values[()]))
    if len(values) != 1:
        raise InputError(f"{column.name!r} holds {len(values)} different values, but one is needed")
    value = values.tolist()[0]
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _agreed(name: str, given: float | None, settings: Mapping[str, Any]) -> float | None:
    stated = [value for value in (given, settings.get(name)) if value is not None]
    numbers = {checked_number(name, value, "seconds", positive=name == "dt") for value in stated}
    if len(numbers) > 1:
        raise InputError(f"{name} is given as {given}, but the data say {settings[name]}; drop or correct {name}")
    return min(numbers, default=None)


def _common_size(columns: Mapping[str, _Column], first: _Column) -> int:
    for role, (name, _, values) in sorted(columns.items()):
        if len(values.shape) != 1:
            raise InputError(f"{name!r} has shape {values.shape}, but a series with one axis is needed")
        if values.shape != first.values.shape:
            raise InputError(
                f"{name!r} has {values.shape[0]} samples and {first.name!r} has {first.values.shape[0]}; "
                "series of unequal lengths cannot be aligned, so pad missing samples with NaN"
            )
        if role in LINKS or role in _PSEUDORANGES:
            check_dtype(repr(name), values.dtype)
        elif values.dtype.kind not in "biuf":
            raise InputError(f"{name!r} holds {values.dtype} values, but numbers are needed (times in seconds)")
    check_size(size := first.values.shape[0])
    return size


def _sampling(times: _Column | None, t0: float | None, dt: float | None) -> tuple[float, float]:
    if times is None:
        if dt is None:
            raise InputError("there is no column of times; add one named 'time', or pass --dt SECONDS (dt= in Python)")
        return t0 or 0.0, dt
    if times.unit not in SECONDS:
        raise InputError(f"the times in {times.name!r} are in {times.unit!r}, but seconds are needed; convert them")
    first, dt = even_sampling(times.name, times.values, dt)
    if t0 is not None and abs(t0 - first) > 1e-3 * dt:
        raise InputError(
            f"t0 is {t0:.12g} s, but the times in {times.name!r} start at {first:.12g} s; drop one of them"
        )
    return first, dt


def _stack(columns: Mapping[str, _Column], roles: Iterable[str], start: int, stop: int) -> np.ndarray:
    absent = np.full(stop - start, np.nan)
    return np.array([columns[role].values[start:stop] if role in columns else absent for role in roles], float).T


def _gaps(columns: Mapping[str, _Column], start: int, stop: int) -> np.ndarray:
    gaps = np.asarray(columns["flags"].values[start:stop]) != 0 if "flags" in columns else np.zeros(stop - start, bool)
    for role, bad in (("gap", 1), ("valid", 0)):
        if role in columns:
            flags = np.asarray(columns[role].values[start:stop])
            if (other := (flags != 0) & (flags != 1)).any():
                raise InputError(
                    f"{columns[role].name!r} is {flags[other][0]} at sample {start + other.argmax()}, "
                    "but only 0 and 1 (or false and true) are allowed"
                )
            gaps |= flags == bad
    return gaps
