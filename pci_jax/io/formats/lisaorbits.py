"""Orbit files of lisaorbits."""

import math
import os
from pathlib import Path

import h5py
import jax.numpy as jnp
import numpy as np

from pci_jax.errors import InputError
from pci_jax.instrument.measurement import checked_number
from pci_jax.instrument.orbits import Orbits
from pci_jax.io.hdf5 import attribute, check_file, open_hdf5
from pci_jax.linalg.precision import require_float64

_OBLIQUITY = math.radians(84_381.406 / 3600)
_POINT_LIMIT = 2**24


def is_orbit_file(file: h5py.File) -> bool:
    """Whether lisaorbits wrote this file, in any version."""
    return "tcb/x" in file or "tcb/sc_1" in file


def read_orbits(path: str | os.PathLike[str]) -> Orbits:
    """The orbits in a file of lisaorbits 2 (ecliptic axes) or 3 (equatorial axes), in ecliptic axes.

    Args:
        path: The file.
    """
    path = Path(path)
    check_file(path)
    if not h5py.is_hdf5(path):
        raise InputError(f"{path} is not an HDF5 file; an orbit file written by lisaorbits 2 or 3 is needed")
    with open_hdf5(path) as file:
        if not is_orbit_file(file):
            raise InputError(f"{path} has no dataset tcb/x; an orbit file written by lisaorbits 2 or 3 is needed")
        version = str(attribute(file, "version", "unknown"))
        major = version.partition(".")[0]
        if major not in ("2", "3"):
            raise InputError(
                f"{path} is from lisaorbits version {version}, whose axes and layout are not known here; "
                "write it with lisaorbits 2 or 3"
            )
        t0 = checked_number(f"t0 in {path}", attribute(file, "t0"), "seconds")
        dt = checked_number(f"dt in {path}", attribute(file, "dt"), "seconds", positive=True)
        positions, light_times = orbit_tables(file, "tcb/x", "tcb/ltt")
    return Orbits(t0, dt, jnp.asarray(to_ecliptic(positions) if major == "3" else positions), jnp.asarray(light_times))


def orbit_tables(file: h5py.File, *names: str) -> tuple[np.ndarray, np.ndarray]:
    """The positions and the light times under these two names, checked, and in the machine's own byte order."""
    shapes = [getattr(file.get(name), "shape", None) for name in names]
    points = shapes[0][0] if shapes[0] else 0
    if shapes != [(points, 3, 3), (points, 6)] or not 4 <= points <= _POINT_LIMIT:
        raise InputError(
            f"{file.filename} has {names[0]} of shape {shapes[0]} and {names[1]} of shape {shapes[1]}, but (times, 3, 3) "
            f"and (times, 6) are needed, with 4 to {_POINT_LIMIT:,} times; write the orbits again"
        )
    positions, light_times = (file[name][()].astype(file[name].dtype.newbyteorder("=")) for name in names)
    if not (are_triangles(positions) and np.isfinite(light_times).all() and light_times.any(axis=1).all()):
        raise InputError(
            f"{file.filename} has zeros, NaN or infinities among its positions or light travel times; write the orbits again"
        )
    require_float64(positions=positions, light_times=light_times)
    return positions, light_times


def are_triangles(positions: np.ndarray) -> bool:
    """Whether (times, 3, 3) positions are always those of three separate spacecraft, unlike a table's unwritten rows."""
    return bool(np.isfinite(positions).all() and (positions != np.roll(positions, 1, axis=1)).any(axis=2).all())


def to_ecliptic(vectors: np.ndarray) -> np.ndarray:
    """Vectors on the last axis, from equatorial (ICRS) to ecliptic axes."""
    cos, sin = math.cos(_OBLIQUITY), math.sin(_OBLIQUITY)
    return vectors @ np.array([[1, 0, 0], [0, cos, -sin], [0, sin, cos]])
