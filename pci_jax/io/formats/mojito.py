"""Mojito L1 files, the LISA consortium's format for η, light travel times, orbits and noise estimates.

A data set comes as bricks that add up: one with the instrument's noise, and one for each kind of source.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import h5py
import jax.numpy as jnp
import numpy as np
import scipy

from pci_jax.errors import InputError
from pci_jax.instrument.fills import median_size, roughness
from pci_jax.instrument.links import LINKS, NOMINAL_DELAY
from pci_jax.instrument.measurement import FEWEST_LINKS, check_dtype, check_not_upcast, checked_number
from pci_jax.instrument.orbits import Orbits, light_times_between
from pci_jax.instrument.trends import OFFSET
from pci_jax.io.fills import probes
from pci_jax.io.formats.lisaorbits import are_triangles, to_ecliptic
from pci_jax.io.formats.mojito_noise import NOISE, noise_gains
from pci_jax.io.formats.native import record_fields
from pci_jax.io.hdf5 import attribute
from pci_jax.io.pseudoranges import thin_pseudoranges
from pci_jax.io.record import SIZE_LIMIT, Record, check_finite, check_size
from pci_jax.io.tables.units import pseudorange_scale
from pci_jax.linalg.precision import require_float64

_MOST_ORBIT_POINTS, _MOST_FREQUENCIES, _MOST_ESTIMATES = 2**14, 2**11, 32
OWN, OWN_VERSION = "pci_jax", 1
"""The group in which `write_l1` keeps what the format has no place for, and that group's format version."""
_LASER_EXCESS = 1e8
"""Laser noise has at least 1e11 times the secondary noise's power, so an estimate this far above it holds some."""
_FAINTEST = 1e-26
"""Fractional frequency below any wave that LISA can see, and above laser noise that was scaled to it twice."""
_SAME_ORBITS = 1e-5
"""Seconds within which the light times of two bricks agree if they were made on the same orbits."""


class _Sampling(NamedTuple):
    t0: float
    dt: float
    size: int

    def __str__(self) -> str:
        return f"{self.size:,} samples of {self.dt:g} s from {self.t0:.12g} s"


def is_mojito_file(file: h5py.File) -> bool:
    """Whether the file has Mojito's sampled group of observables."""
    return "tdis/sampling" in file


def open_mojito(files: Sequence[h5py.File]) -> Record:
    """The record of the bricks' summed η, with flagged samples as gaps and the light travel times as pseudoranges."""
    t0, dt, size = sampling = _sampling(files[0], "tdis")
    check_size(size)
    for file in files[1:]:
        if (other := _sampling(file, "tdis")) != sampling:
            raise InputError(
                f"it has {sampling}, but {file.filename} has {other}; bricks add up only on the same times, so take "
                "them all full or all reduced, from one data set"
            )
    bricks = [_Brick(file, size) for file in files]

    def read(start: int, stop: int) -> np.ndarray:
        return sum((brick.read(start, stop) for brick in bricks[1:]), bricks[0].read(start, stop))

    fields: dict[str, Any] = {"t0": t0} | _light_times(files, sampling)
    notes: list[str] = []
    delays = median_size(fields.get("pseudoranges", np.zeros((1, 6))))
    own = _own_fields(files)
    gains = None if own else _stated_gains(files, sampling, np.where(delays > 0, delays, NOMINAL_DELAY), notes)
    fields["noise"] = NOISE if gains is None else NOISE._replace(gains=gains)
    with_orbits = [file for file in files if "orbits/sc_position_1" in file]
    fields["orbits"] = next((orbits for file in with_orbits if (orbits := _orbits(file)) is not None), None)
    if with_orbits and fields["orbits"] is None:
        notes.append(
            "The file's orbits are not used: they need four or more positions of three spacecraft, but hold zeros or "
            "NaN, or too few. To fit a source, give --orbits."
        )

    samples = probes(read, size)
    has_trends = any((median_size(probe) > OFFSET).any() for probe in samples)
    lasers = any(roughness(probe).any() for probe in samples) or all(np.isnan(probe).all() for probe in samples)
    facts = {
        "format": f"Mojito L1 ({attribute(files[0], 'pipeline_name', 'unnamed pipeline')})",
        "series": "η, in hertz"
        + ", with offsets" * has_trends
        + f", summed over {len(files)} bricks" * (len(files) > 1),
        "noise": "lisainstrument's default levels"
        if gains is None
        else "the file's estimates, averaged over the record",
    }
    refusal = (
        "its links hold no laser noise, as in a signal brick, but the delays are measured from that noise; give the "
        "noise brick too, as in `pci-jax range NOISE.h5 SIGNAL.h5` (a list of paths in Python)"
    )
    if 0 < max(median_size(probe).max() for probe in samples) < _FAINTEST:
        refusal = "its η are too small to be in hertz, as the format asks; multiply fractional ones by laser_frequency"
    fields |= own | {"notes": (*own.get("notes", ()), *notes)}
    if own:
        facts["noise"] = "that of the record that was cleaned"
    return Record(size, dt, read, fields, facts, ("links",) * has_trends, unfit="" if lasers else refusal)


def _own_fields(files: Sequence[h5py.File]) -> dict[str, Any]:
    """Those of the record that `clean` has made one of the bricks from, if it has."""
    for file in files:
        if OWN in file and (version := attribute(file[OWN], "format_version")) != OWN_VERSION:
            raise InputError(f"{file.filename} has format version {version}, from a newer pci-jax; upgrade to read it")
        if OWN in file and "noise" in file[OWN].attrs:
            return record_fields(file[OWN].attrs)
    return {}


class _Brick:
    """One file's η, in fractional frequency."""

    def __init__(self, file: h5py.File, size: int) -> None:
        held = [name for link in LINKS if (name := f"tdis/eta_{link}") in file]
        if len(held) < FEWEST_LINKS:
            raise InputError(
                f"{file.filename} holds {', '.join(held) or 'TDI combinations'} only, but {FEWEST_LINKS} or more of "
                "the links tdis/eta_ij are needed"
            )
        self._scale, self._etas = 1 / _laser_frequency(file), _link_series(file, "tdis/eta", size)
        self._flags = _dataset(file, "tdis/eta_flags", (size,)) if "tdis/eta_flags" in file else None
        check_not_upcast(f"{held[0]} of {file.filename}", file[held[0]][:: max(size // 256, 1)])

    def read(self, start: int, stop: int) -> np.ndarray:
        values = np.stack([eta[start:stop] for eta in self._etas], 1) * self._scale
        if self._flags is not None:
            values[self._flags[start:stop] != 0] = np.nan
        return check_finite("tdis/eta", values, start)


def _laser_frequency(file: h5py.File) -> float:
    return checked_number(
        f"laser_frequency of {file.filename}", attribute(file, "laser_frequency"), "Hz", positive=True
    )


def _numbers(file: h5py.File, group: str, **units: str) -> list[float]:
    stated = file[group].attrs if group in file else {}
    return [
        checked_number(f"{name} of {group}", stated.get(name), unit, positive=name != "t0")
        for name, unit in units.items()
    ]


def _sampling(file: h5py.File, group: str) -> _Sampling:
    t0, dt, size = _numbers(file, f"{group}/sampling", t0="seconds", dt="seconds", size="samples")
    return _Sampling(t0, dt, int(size))


def _link_series(file: h5py.File, prefix: str, size: int) -> list[Any]:
    """Six series to slice, of NaN for the links that the file lacks."""
    names = [f"{prefix}_{link}" for link in LINKS]
    series = [_dataset(file, name, (size,)) if name in file else np.broadcast_to(np.nan, size) for name in names]
    for name, own in zip(names, series, strict=True):
        check_dtype(name, own.dtype)
    return series


def _dataset(file: h5py.File, name: str, shape: tuple[int, ...]) -> h5py.Dataset:
    if (actual := getattr(file.get(name), "shape", None)) != shape:
        found = "is missing" if actual is None else f"has shape {actual}"
        raise InputError(
            f"{file.filename} is inconsistent: {name} {found}, but its group's sampling needs shape {shape}; "
            "write the file again"
        )
    if max(shape) > SIZE_LIMIT:
        raise InputError(f"{name} has shape {shape}, but the limit is {SIZE_LIMIT:,} rows; write the file again")
    return file[name]


def _light_times(files: Sequence[h5py.File], record: _Sampling) -> dict[str, Any]:
    """The first brick's that has any, as pseudoranges."""
    found = [(file.filename, fields) for file in files if (fields := _thinned_light_times(file, record))]
    for name, other in found[1:]:
        times, ranges = found[0][1]["pseudorange_times"], found[0][1]["pseudoranges"]
        for own, theirs in zip(ranges.T, other["pseudoranges"].T, strict=True):
            apart = np.abs(own - np.interp(times, other["pseudorange_times"], theirs, np.nan, np.nan))
            if (apart > _SAME_ORBITS).any():
                raise InputError(
                    f"the light times of {found[0][0]} and {name} differ by up to {np.nanmax(apart):.2g} s, so they "
                    "were made on different orbits; take all bricks from one data set"
                )
    return found[0][1] if found else {}


def _thinned_light_times(file: h5py.File, record: _Sampling) -> dict[str, Any]:
    if not any(f"ltts/ltt_{link}" in file for link in LINKS):
        return {}
    first, step, count = _sampling(file, "ltts")
    series = _link_series(file, "ltts/ltt", count)
    ends = np.ceil((record.t0 - first + np.array([0, record.size * record.dt])) / step)
    low, high = (int(end) for end in np.clip(ends, 0, count))

    def read(start: int, stop: int) -> np.ndarray:
        return np.stack([own[low + start : low + stop] for own in series], 1)

    if fields := thin_pseudoranges(read, high - low, step, first + low * step):
        fields["pseudoranges"] *= pseudorange_scale(float(np.nanmedian(fields["pseudoranges"])), {None})
    return fields


def _stated_gains(
    files: Sequence[h5py.File], record: _Sampling, delays: np.ndarray, notes: list[str]
) -> np.ndarray | None:
    """`NoiseLevels.gains` for the sum of the bricks' noise estimates. Those that cannot be used add to the `notes`."""
    tables = []
    for file in files:
        frequencies, matrices = _mean_estimate(file, record)
        if len(frequencies):
            gains = noise_gains(frequencies, matrices, delays)
            if np.median(gains.max(axis=1)) < _LASER_EXCESS:
                tables.append(np.column_stack([frequencies, gains]))
            else:
                notes.append("The file's noise_estimates/eta are as loud as laser noise, so they do not set the floor.")
        elif "noise_estimates" in file and not tables and len(files) == 1:
            notes.append("The file's noise_estimates hold no values for eta, so the floor is that of default levels.")
    for other in tables[1:]:
        for column, own in zip(tables[0].T[1:], other.T[1:], strict=True):
            column += np.interp(np.log(tables[0][:, 0]), np.log(other[:, 0]), own)
    return tables[0] if tables else None


def _mean_estimate(file: h5py.File, record: _Sampling) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies that have an estimate, and the links' spectral matrices there, averaged over the record."""
    if "noise_estimates/eta" not in file:
        return np.empty(0), np.empty((0, 6, 6))
    first, step, count = _sampling(file, "noise_estimates")
    low, high, size = _numbers(file, "noise_estimates/log_frequency_sampling", fmin="Hz", fmax="Hz", size="points")
    estimates = _dataset(file, "noise_estimates/eta", (count, int(size), 6, 6))
    times = record.t0 + record.size * record.dt * (np.arange(_MOST_ESTIMATES) + 0.5) / _MOST_ESTIMATES
    rows, weights = np.unique(np.clip(np.round((times - first) / step), 0, count - 1).astype(int), return_counts=True)
    stride = -(-int(size) // _MOST_FREQUENCIES)
    frequencies = low * (high / low) ** (np.arange(0, size, stride) / max(size - 1, 1))
    total, counts = np.zeros((len(frequencies), 6, 6), complex), np.zeros((len(frequencies), 6, 6))
    for row, weight in zip(rows, weights, strict=True):
        matrices = np.asarray(estimates[row, ::stride], complex)
        # The format's own writer leaves zeros where it was given no estimate.
        stated = np.einsum("fii->fi", matrices).real > 0
        known = stated[:, :, None] & stated[:, None] & np.isfinite(matrices)
        total[known] += weight * matrices[known]
        counts += weight * known
    mean = np.divide(total, counts * _laser_frequency(file) ** 2, out=np.full_like(total, np.nan), where=counts > 0)
    absent = np.isnan(np.einsum("fii->fi", mean))
    mean[absent[:, :, None] | absent[:, None]] = np.nan
    kept = (~absent).sum(axis=1) >= FEWEST_LINKS
    return frequencies[kept], mean[kept]


def _orbits(file: h5py.File) -> Orbits | None:
    """None if the positions are not those of a constellation."""
    require_float64()
    t0, dt, size = _sampling(file, "orbits")
    stride = -(-size // _MOST_ORBIT_POINTS)
    tables = [_dataset(file, f"orbits/sc_position_{k}", (size, 3)) for k in "123"]
    check_dtype("orbits/sc_position_1", tables[0].dtype)
    positions, dt = np.stack([table[::stride] for table in tables], 1, dtype=float), dt * stride
    if len(positions) < 4 or not are_triangles(positions):
        return None
    # The format asks for equatorial axes, but lisaorbits 2 gives ecliptic ones. The orbit's own pole tells which.
    pole = np.cross(positions[0].mean(axis=0), positions[1].mean(axis=0))
    if abs(pole[2]) < np.cos(0.2) * np.linalg.norm(pole):
        positions = to_ecliptic(positions)
    times = t0 + dt * np.arange(len(positions))
    light_times = light_times_between(scipy.interpolate.CubicSpline(times, positions), times)
    return Orbits(t0, dt, jnp.asarray(positions), jnp.asarray(light_times))
