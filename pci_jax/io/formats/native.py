"""This package's own HDF5 format for measurements."""

import json
from typing import Any

import h5py
import jax
import numpy as np

from pci_jax.errors import InputError
from pci_jax.instrument.clocks import Clocks
from pci_jax.instrument.measurement import check_dtype, checked_number
from pci_jax.instrument.noise import NoiseLevels
from pci_jax.instrument.orbits import Orbits
from pci_jax.io.formats.lisaorbits import orbit_tables
from pci_jax.io.hdf5 import attribute, read_whole
from pci_jax.io.pseudoranges import thin_pseudoranges
from pci_jax.io.record import WIDTHS, WORKING_SIZE, Record, check_finite, check_size

FORMAT = "pci-jax measurement"
FORMAT_VERSION = 3
"""Version 2 adds what flight data need, and 3 the noises' shapes, `proper_epoch` and `breaks`. Older ones still open."""
ARRAYS = (*WIDTHS, "pseudoranges", "pseudorange_times")
SCALARS = ("t0", "warm_up", "time_lag", "max_frequency", "detrended", "pseudorange_period")
CLOCK_SCALARS = ("correlation_sd", "noisy", "drifting", "proper_epoch")
CLOCK_ARRAYS = ("correlations", "correlation_times")


def open_native(file: h5py.File) -> Record:
    """The record in a file that `write_measurement` wrote."""
    version = attribute(file, "format_version")
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"the file has format version {version}, but this release reads up to {FORMAT_VERSION}; upgrade pci-jax"
        )
    tables = {name: file[name] for name in WIDTHS if name == "links" or name in file}
    size, dt = len(file["links"]), checked_number("dt", attribute(file, "dt"), "seconds", positive=True)
    check_size(size)
    for name, table in tables.items():
        check_dtype(name, table.dtype)
        if table.shape != (size, WIDTHS[name]):
            raise InputError(
                f"{name} has shape {table.shape}, but ({size}, {WIDTHS[name]}) is needed; write the file again"
            )

    try:
        fields = _fields(file, size, dt)
    except (TypeError, AttributeError, json.JSONDecodeError) as error:
        raise InputError(f"the file's attributes are damaged ({error}); write the file again") from None

    def read(start: int, stop: int) -> np.ndarray:
        return np.hstack([check_finite(name, table[start:stop], start) for name, table in tables.items()])

    return Record(size, dt, read, fields, {"format": f"{FORMAT}, version {version}"}, tables=tuple(tables))


def _fields(file: h5py.File, size: int, dt: float) -> dict[str, Any]:
    fields: dict[str, Any] = {name: file.attrs[name].item() for name in SCALARS if name in file.attrs}
    noise = json.loads(file.attrs["noise"])
    noise |= {
        name: np.array(level) if np.ndim(level) > 1 else tuple(level) for name, level in noise.items() if np.ndim(level)
    }
    fields["noise"] = NoiseLevels(**noise)
    fields["notes"] = tuple(json.loads(file.attrs["notes"]))
    fields["breaks"] = tuple(np.asarray(file.attrs.get("breaks", ()), float).tolist())
    ranges = file.get("pseudoranges")
    if size > WORKING_SIZE and "pseudorange_times" not in file and getattr(ranges, "shape", None) == (size, 6):
        fields |= thin_pseudoranges(lambda start, stop: ranges[start:stop], size, dt, fields["t0"], fields["warm_up"])
    else:
        fields |= {name: read_whole(file[name]) for name in ("pseudoranges", "pseudorange_times") if name in file}
    if (orbits := file.get("orbits")) is not None:
        tables = jax.device_put(orbit_tables(file, "orbits/positions", "orbits/light_times"))
        fields["orbits"] = Orbits(float(orbits.attrs["t0"]), float(orbits.attrs["dt"]), *tables)
    if (clocks := file.get("clocks")) is not None:
        scalars = {name: clocks.attrs[name].item() for name in CLOCK_SCALARS if name in clocks.attrs}
        arrays: dict[str, Any] = {name: read_whole(clocks[name]) for name in CLOCK_ARRAYS if name in clocks}
        fields["clocks"] = Clocks(**(scalars | arrays))
    if "beatnotes" in file:
        fields["beatnotes"] = read_whole(file["beatnotes/times"]), read_whole(file["beatnotes/offsets"])
    return fields
