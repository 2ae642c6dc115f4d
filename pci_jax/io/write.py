"""Writing a measurement in this package's own HDF5 format."""

import io
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from pci_jax._version import __version__
from pci_jax.instrument.links import LINKS
from pci_jax.instrument.measurement import Measurement
from pci_jax.io.atomic import atomic_path
from pci_jax.io.formats.native import (
    ARRAYS,
    CLOCK_ARRAYS,
    CLOCK_SCALARS,
    FORMAT,
    FORMAT_VERSION,
    record_attributes,
    to_json,
)


def write_measurement(
    path: str | os.PathLike[str],
    measurement: Measurement,
    *,
    overwrite: bool = False,
    truth: Mapping[str, Any] | None = None,
) -> None:
    """Store every field of a measurement in HDF5.

    Args:
        path: The file.
        measurement: The record.
        overwrite: Replace a file that exists, which is otherwise refused.
        truth: JSON values for the attribute of that name, which no reader uses.
    """
    attributes = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "pci_jax_version": __version__,
        "link_order": " ".join(LINKS),
        "dt": measurement.dt,
        "truth": None if truth is None else to_json(dict(truth)),
    } | record_attributes(vars(measurement))
    # HDF5 does not survive a full disk, so the file is built in memory and written as plain bytes.
    with h5py.File(content := io.BytesIO(), "w") as file:
        file.attrs.update({name: value for name, value in attributes.items() if value is not None})
        for name in ARRAYS:
            if (values := getattr(measurement, name)) is not None:
                file[name] = values
        if (orbits := measurement.orbits) is not None:
            file["orbits/positions"] = np.asarray(orbits.positions)
            file["orbits/light_times"] = np.asarray(orbits.light_times)
            file["orbits"].attrs.update(t0=float(orbits.t0), dt=float(orbits.dt))
        if (clocks := measurement.clocks) is not None:
            scalars = {name: value for name in CLOCK_SCALARS if (value := getattr(clocks, name)) is not None}
            file.create_group("clocks").attrs.update(scalars)
            for name in CLOCK_ARRAYS if clocks.correlations is not None else ():
                file["clocks"][name] = getattr(clocks, name)
        if measurement.beatnotes is not None:
            file["beatnotes/times"], file["beatnotes/offsets"] = measurement.beatnotes
    with atomic_path(Path(path), overwrite=overwrite) as scratch:
        scratch.write_bytes(content.getvalue())
