"""This package's own HDF5 format for measurements."""

import json
from typing import Any

import h5py
import jax.numpy as jnp
import numpy as np

from pci_jax.errors import InputError
from pci_jax.instrument.measurement import check_dtype, checked_number
from pci_jax.instrument.noise import NoiseLevels
from pci_jax.instrument.orbits import Orbits
from pci_jax.io.hdf5 import attribute
from pci_jax.io.pseudoranges import thin_pseudoranges
from pci_jax.io.record import WORKING_SIZE, Record, check_finite, check_size
from pci_jax.linalg.precision import require_float64

FORMAT = "pci-jax measurement"
FORMAT_VERSION = 1
ARRAYS = ("links", "delayed", "pseudoranges", "pseudorange_times")
SCALARS = ("t0", "warm_up", "time_lag", "max_frequency", "detrended")


def open_native(file: h5py.File) -> Record:
    """The record in a file that `write_measurement` wrote."""
    version = attribute(file, "format_version")
    if version != FORMAT_VERSION:
        raise InputError(
            f"the file has format version {version}, but this release reads up to {FORMAT_VERSION}; upgrade pci-jax"
        )
    tables = {name: file[name] for name in ("links", "delayed") if name == "links" or name in file}
    size, dt = len(file["links"]), checked_number("dt", attribute(file, "dt"), "seconds", positive=True)
    check_size(size)
    for name, table in tables.items():
        check_dtype(name, table.dtype)
        if table.shape != (size, 6):
            raise InputError(f"{name} has shape {table.shape}, but ({size}, 6) is needed; write the file again")

    fields: dict[str, Any] = {name: file.attrs[name].item() for name in SCALARS if name in file.attrs}
    noise = json.loads(file.attrs["noise"])
    fields["noise"] = NoiseLevels(**noise | {"factors": tuple(noise["factors"])})
    fields["notes"] = tuple(json.loads(file.attrs["notes"]))
    if "pseudoranges" in file and "pseudorange_times" not in file and size > WORKING_SIZE:
        ranges = file["pseudoranges"]
        fields |= thin_pseudoranges(lambda start, stop: ranges[start:stop], size, dt, fields["t0"], fields["warm_up"])
    else:
        fields |= {name: file[name][()] for name in ("pseudoranges", "pseudorange_times") if name in file}
    if (orbits := file.get("orbits")) is not None:
        require_float64()
        positions, light_times = (jnp.asarray(orbits[name][()]) for name in ("positions", "light_times"))
        fields["orbits"] = Orbits(float(orbits.attrs["t0"]), float(orbits.attrs["dt"]), positions, light_times)

    def read(start: int, stop: int) -> np.ndarray:
        return np.hstack([check_finite(name, table[start:stop], start) for name, table in tables.items()])

    return Record(size, dt, read, fields, {"format": f"{FORMAT}, version {version}"})
