"""Writing level 1 data as a Mojito L1 file."""

import io
import os
from pathlib import Path

import h5py
import numpy as np
import scipy

from pci_jax._version import __version__
from pci_jax.instrument.links import LINKS
from pci_jax.io.atomic import atomic_path, refuse_overwrite
from pci_jax.io.formats.lisaorbits import to_ecliptic
from pci_jax.io.formats.mojito import OWN, OWN_VERSION
from pci_jax.io.formats.native import record_attributes
from pci_jax.products.level1 import L1Data, NoiseEstimate
from pci_jax.projection.tdi import XYZ_TO_AET

LASER_FREQUENCY = 2.816e14
"""Hz, as in the consortium's simulations."""
_SPARE_POINTS = 4


def write_l1(path: str | os.PathLike[str], data: L1Data, *, overwrite: bool = False) -> None:
    """Write a Mojito L1 file, which the consortium's tools and `read_measurement` open.

    Args:
        path: The file.
        data: From `clean` or `reconstruct`.
        overwrite: Replace a file that exists, which is otherwise refused.
    """
    if not overwrite:
        refuse_overwrite(Path(path))
    # HDF5 does not survive a full disk, so the file is built in memory and written as plain bytes.
    with h5py.File(content := io.BytesIO(), "w") as file:
        file.attrs.update(
            pipeline_name="pci-jax", laser_frequency=LASER_FREQUENCY, lolipops_version=f"pci-jax {__version__}"
        )
        own = file.create_group(OWN)
        own.attrs.update(format_version=OWN_VERSION, tdi_max_frequency=data.max_frequency)
        own.attrs.update(record_attributes(data.record_fields | {"notes": data.notes}))

        tdis, ltts = (_sampled(file, name, data.t0, data.dt, len(data.eta)) for name in ("tdis", "ltts"))
        names = *(f"eta_{link}" for link in LINKS), "X2", "Y2", "Z2", "A2", "E2", "T2"
        for name, series in zip(names, (*data.eta.T, *data.xyz.T, *data.aet.T), strict=True):
            tdis[name] = series * LASER_FREQUENCY
        for name, flags in (("eta_flags", data.eta_flags), ("tdi_flags", data.tdi_flags)):
            tdis.create_dataset(name, data=flags, dtype="i8", compression="gzip", compression_opts=1)
        for link, series in zip(LINKS, data.light_times.T, strict=True):
            ltts[f"ltt_{link}"], ltts[f"ltt_derivative_{link}"] = series, np.gradient(series, data.dt)
        _write_orbits(file, data)
        _write_noise(file, data)
    with atomic_path(Path(path), overwrite=overwrite) as scratch:
        scratch.write_bytes(content.getbuffer())


def _sampled(file: h5py.File, name: str, t0: float, dt: float, size: int) -> h5py.Group:
    group = file.create_group(name)
    group.create_group("sampling").attrs.update(t0=float(t0), dt=float(dt), size=size)
    return group


def _write_orbits(file: h5py.File, data: L1Data) -> None:
    """Their points around the record, in equatorial axes. Orbits that are not known are NaN."""
    ends = data.t0 + np.array([0, len(data.eta) * data.dt])
    if data.orbits is None:
        times, positions = ends, np.full((2, 3, 3), np.nan)
        velocities = positions
    else:
        positions = np.asarray(data.orbits.positions) @ to_ecliptic(np.eye(3)).T
        times = float(data.orbits.t0) + float(data.orbits.dt) * np.arange(len(positions))
        first, stop = (np.searchsorted(times, ends) + np.array([-_SPARE_POINTS, _SPARE_POINTS])).clip(0)
        times, positions = times[first:stop], positions[first:stop]
        velocities = scipy.interpolate.make_interp_spline(times, positions, min(5, len(times) - 1))(times, 1)
    group = _sampled(file, "orbits", times[0], times[1] - times[0], len(times))
    for k in range(3):
        group[f"sc_position_{k + 1}"], group[f"sc_velocity_{k + 1}"] = positions[:, k], velocities[:, k]


def _write_noise(file: h5py.File, data: L1Data) -> None:
    """A signal has zeros, as the format's own signal bricks do."""
    times, frequencies, eta, xyz = data.noise or NoiseEstimate(
        data.times[[0, -1]], np.array([1e-2, 1]) * data.max_frequency, np.zeros((2, 2, 6, 6)), np.zeros((2, 2, 3, 3))
    )
    group = _sampled(file, "noise_estimates", times[0], times[1] - times[0], len(times))
    grid = {"fmin": frequencies[0], "fmax": frequencies[-1], "size": len(frequencies)}
    group.create_group("log_frequency_sampling").attrs.update(grid)
    for name, matrices in (("eta", eta), ("XYZ", xyz), ("AET", XYZ_TO_AET.T @ xyz @ XYZ_TO_AET)):
        group[name] = (matrices * LASER_FREQUENCY**2).astype(complex)
