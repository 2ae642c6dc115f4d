"""This package's own HDF5 format for measurements."""

import json
from collections.abc import Mapping
from typing import Any

import h5py
import jax
import numpy as np

from pci_jax.errors import InputError
from pci_jax.instrument.clocks import Clocks
from pci_jax.instrument.measurement import Ranged, check_dtype, checked_number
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


def record_attributes(fields: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a measurement's fields that are stored as attributes."""
    attributes = {name: fields[name] for name in ("breaks", *SCALARS) if fields.get(name) is not None}
    attributes |= {
        name: to_json(fields[name]._asdict()) for name in ("noise", "ranged") if fields.get(name) is not None
    }
    return attributes | {"notes": to_json(fields["notes"])}


def record_fields(attributes: h5py.AttributeManager) -> dict[str, Any]:
    """The inverse of `record_attributes`."""
    fields: dict[str, Any] = {name: attributes[name].item() for name in SCALARS if name in attributes}
    if "noise" in attributes:
        noise = json.loads(attributes["noise"])
        noise |= {
            name: np.array(level) if np.ndim(level) > 1 else tuple(level)
            for name, level in noise.items()
            if np.ndim(level)
        }
        fields["noise"] = NoiseLevels(**noise)
    if "ranged" in attributes:
        ranged = json.loads(attributes["ranged"])
        errors = ranged["clock_errors"] and np.array(ranged["clock_errors"])
        fields["ranged"] = Ranged(np.array(ranged["covariance"]), ranged["findings"], errors)
    fields["notes"] = tuple(json.loads(attributes["notes"]))
    return fields | {"breaks": tuple(np.asarray(attributes.get("breaks", ()), float).tolist())}


def to_json(value: Any) -> str:
    """With arrays as lists."""

    def plain(item: Any) -> Any:
        if not hasattr(item, "tolist"):
            raise InputError(f"truth holds a {type(item).__name__}, but only what JSON can store is allowed")
        return item.tolist()

    return json.dumps(value, default=plain)


def _fields(file: h5py.File, size: int, dt: float) -> dict[str, Any]:
    fields = record_fields(file.attrs)
    if "noise" not in fields:
        raise KeyError("noise")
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
