"""Mojito L1 files, the LISA consortium's format for η, light travel times and orbits."""

from typing import Any

import h5py
import jax.numpy as jnp
import numpy as np
import scipy

from pci_jax.errors import InputError
from pci_jax.instrument.links import LINKS
from pci_jax.instrument.measurement import FEWEST_LINKS, check_dtype, check_not_upcast, checked_number
from pci_jax.instrument.noise import NoiseLevels
from pci_jax.instrument.orbits import Orbits, light_times_between
from pci_jax.io.formats.lisaorbits import to_ecliptic
from pci_jax.io.hdf5 import attribute
from pci_jax.io.pseudoranges import thin_pseudoranges
from pci_jax.io.record import Record, check_finite, check_size
from pci_jax.linalg.precision import require_float64

NOISE = NoiseLevels(
    readout=6.35e-12,
    acceleration=0.0,
    test_mass=2.4e-15,
    test_mass_readout=1.42e-12,
    reference_readout=3.32e-12,
    backlink=3e-12,
)
"""The file states no levels, so these are the mission's allocations, as lisainstrument has them."""
_MOST_ORBIT_POINTS = 2**14


def is_mojito_file(file: h5py.File) -> bool:
    """Whether the file has Mojito's sampled group of observables."""
    return "tdis/sampling" in file


def open_mojito(file: h5py.File) -> Record:
    """The record of the six η, with flagged samples as gaps and the light travel times as pseudoranges."""
    held = [name for link in LINKS if (name := f"tdis/eta_{link}") in file]
    if len(held) < FEWEST_LINKS:
        raise InputError(
            f"this Mojito file holds {', '.join(held) or 'TDI combinations'} only, but {FEWEST_LINKS} or more of the "
            "links tdis/eta_ij are needed"
        )
    t0, dt, size = _sampling(file, "tdis")
    check_size(size)
    scale = 1 / checked_number("laser_frequency", attribute(file, "laser_frequency"), "Hz", positive=True)
    etas, flags = _link_series(file, "tdis/eta", size), file.get("tdis/eta_flags")
    if flags is not None and flags.shape != (size,):
        raise InputError(f"tdis/eta_flags has shape {flags.shape}, but ({size},) is needed; write the file again")
    check_not_upcast(held[0], file[held[0]][:: max(size // 256, 1)])

    def read(start: int, stop: int) -> np.ndarray:
        values = np.stack([eta[start:stop] for eta in etas], 1) * scale
        if flags is not None:
            values[flags[start:stop] != 0] = np.nan
        return check_finite("tdis/eta", values, start)

    fields: dict[str, Any] = {"t0": t0, "noise": NOISE}
    if any(f"ltts/ltt_{link}" in file for link in LINKS):
        first, step, count = _sampling(file, "ltts")
        times = _link_series(file, "ltts/ltt", count)
        low, high = np.clip(np.ceil((t0 - first + np.array([0, size * dt])) / step).astype(int), 0, count).tolist()

        def light_times(start: int, stop: int) -> np.ndarray:
            return np.stack([own[low + start : low + stop] for own in times], 1)

        fields |= thin_pseudoranges(light_times, high - low, step, first + low * step)
    if "orbits/sc_position_1" in file:
        fields["orbits"] = _orbits(file)
    facts = {
        "format": f"Mojito L1 ({attribute(file, 'pipeline_name', 'unnamed pipeline')})",
        "series": "η, in hertz" + ("" if flags is None else ", with quality flags"),
    }
    return Record(size, dt, read, fields, facts)


def _sampling(file: h5py.File, group: str) -> tuple[float, float, int]:
    stated = file[f"{group}/sampling"].attrs
    t0, dt, size = (
        checked_number(f"{name} of {group}/sampling", stated.get(name), unit, positive=name != "t0")
        for name, unit in (("t0", "seconds"), ("dt", "seconds"), ("size", "samples"))
    )
    return t0, dt, int(size)


def _link_series(file: h5py.File, prefix: str, size: int) -> list[Any]:
    """Six series to slice, of NaN for the links that the file lacks."""
    names = [f"{prefix}_{link}" for link in LINKS]
    return [_datasets(file, [name], (size,))[0] if name in file else np.broadcast_to(np.nan, size) for name in names]


def _datasets(file: h5py.File, names: list[str], shape: tuple[int, ...]) -> list[h5py.Dataset]:
    for name in names:
        if name not in file or file[name].shape != shape:
            found = f"has shape {file[name].shape}" if name in file else "is missing"
            raise InputError(f"{name} {found}, but its group's sampling needs shape {shape}; write the file again")
        check_dtype(name, file[name].dtype)
    return [file[name] for name in names]


def _orbits(file: h5py.File) -> Orbits:
    require_float64()
    t0, dt, size = _sampling(file, "orbits")
    stride = -(-size // _MOST_ORBIT_POINTS)
    tables = _datasets(file, [f"orbits/sc_position_{k}" for k in "123"], (size, 3))
    positions, dt = np.stack([table[::stride] for table in tables], 1), dt * stride
    if len(positions) < 4 or not np.isfinite(positions).all():
        raise InputError("the orbits need four or more positions, all finite; write the file again, or delete them")
    # The format asks for equatorial axes, but lisaorbits 2 gives ecliptic ones. The orbit's own pole tells which.
    pole = np.cross(positions[0].mean(axis=0), positions[1].mean(axis=0))
    if abs(pole[2]) < np.cos(0.2) * np.linalg.norm(pole):
        positions = to_ecliptic(positions)
    times = t0 + dt * np.arange(len(positions))
    return Orbits(
        t0,
        dt,
        jnp.asarray(positions),
        jnp.asarray(light_times_between(scipy.interpolate.CubicSpline(times, positions), times)),
    )
