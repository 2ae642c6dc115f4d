"""The datasets of a lisainstrument file: one series for each bench, and those that flight data add."""

from collections.abc import Callable, Mapping
from typing import Any

import h5py
import numpy as np

from pci_jax.errors import InputError
from pci_jax.instrument.beatnotes import reduce_beatnotes
from pci_jax.instrument.links import ADJACENT, LINKS, REVERSE
from pci_jax.instrument.measurement import check_dtype
from pci_jax.io.formats.lisainstrument_settings import levels
from pci_jax.io.record import check_finite

Reader = Callable[..., np.ndarray]
"""Gives the samples from start to stop, and for `bench_series` at a stride."""

_MODULATION = np.array([2.4e9] * 3 + [2.401e9] * 3)
_BEATNOTE_POINTS, _PROBES = 1024, 16


def absent_benches(file: h5py.File, name: str) -> list[str]:
    """The benches for which the file lacks this quantity."""
    node = file.get(name)
    if node is None:
        return list(LINKS)
    if isinstance(node, h5py.Group):
        return [link for link in LINKS if not isinstance(node.get(link), h5py.Dataset)]
    if not node.dtype.names:
        raise InputError(f"{name} is a plain array, but a series named for each bench is needed, like {name}/12")
    return [link for link in LINKS if link not in node.dtype.names]


def bench_series(file: h5py.File, name: str, size: int, *, coarse: bool = False) -> Reader:
    """A reader of (samples, 6) slices, with NaN for absent benches. For a `coarse` quantity float32 will do.

    Release 2 stores a group of six datasets, and release 1 a table of six fields.
    """
    node, absent = file.get(name), absent_benches(file, name)
    grouped = isinstance(node, h5py.Group)
    datasets = {link: node[link] if grouped else node for link in LINKS if link not in absent}
    for link, data in datasets.items():
        dtype = data.dtype if grouped else data.dtype[link]
        check_dtype(f"{name}/{link}", np.dtype(float) if coarse and dtype == np.float32 else dtype)
        # A constant, such as the beatnote of a noiseless lock, is stored once.
        if data.shape not in ((), (1,), (size,)):
            raise InputError(
                f"{name}/{link} has shape {data.shape}, but the file's settings give {size} samples; series of "
                "unequal lengths cannot be aligned, so export the file again"
            )

    def read(start: int, stop: int, stride: int = 1) -> np.ndarray:
        def part(data: h5py.Dataset) -> np.ndarray:
            return data[start:stop:stride] if data.shape == (size,) else data[()]

        values = np.full((6, len(range(start, stop, stride))), np.nan)
        table = part(node) if datasets and not grouped else None
        for link, data in datasets.items():
            values[LINKS.index(link)] = part(data) if table is None else table[link]
        return check_finite(name, values.T, start)

    return read


def read_sidebands(
    file: h5py.File, names: tuple[str, str, str], carriers: str, settings: Mapping[str, Any]
) -> Reader | None:
    """`Measurement.sidebands`, from the datasets that go with the pattern of the `carriers`. None if one is missing."""
    size, sidebands = settings["size"], carriers.replace("carrier", "usb")
    science, _, reference = names
    if not all(_varies(file, sidebands.format(name), size) for name in (science, reference)):
        return None
    modulation = levels(settings, "modulation_freqs")
    modulation = modulation if len(modulation) == 6 else _MODULATION
    series = [
        bench_series(file, each.format(name), size) for name in (science, reference) for each in (sidebands, carriers)
    ]

    def read(start: int, stop: int) -> np.ndarray:
        far_sideband, far_carrier, near_sideband, near_carrier = (each(start, stop) for each in series)
        near = (near_sideband - near_carrier) / modulation[list(ADJACENT)]
        # The second bench's modulation noise enters as its laser's noise does, and leaves by the same reduction.
        return np.hstack(reduce_beatnotes((far_sideband - far_carrier) / modulation[list(REVERSE)], near, near))

    return read


def read_beatnotes(
    file: h5py.File, names: tuple[str, str, str], settings: Mapping[str, Any], first: int, scale: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """`Measurement.beatnotes` from sample `first` on, or None if the file holds only fluctuations."""
    patterns = ("{}_carriers", "debug/{}_carrier_offsets", "{}_carrier_offsets")
    pattern = next((each for each in patterns if all(each.format(name) in file for name in names)), None)
    if pattern is None:
        return None
    size = settings["size"]
    series = [bench_series(file, pattern.format(name), size) for name in names]
    stride = max((size - first) // _BEATNOTE_POINTS, 1)
    offsets = np.hstack(reduce_beatnotes(*(each(first, size, stride) for each in series)))
    return settings["t0"] + settings["dt"] * np.arange(first, size, stride), offsets * scale


def read_angular_rates(file: h5py.File, science: str, size: int, sign: float) -> Reader | None:
    """`Measurement.angular_rates`, or None if the benches do not turn or all their angles are missing."""
    names = [f"{science}_dws_{angle}s" for angle in ("phi", "eta")]
    if not any(_varies(file, name, size) for name in names):
        return None
    series = [bench_series(file, name, size, coarse=True) for name in names]
    return lambda start, stop: sign * np.hstack([each(start, stop) for each in series])


def _varies(file: h5py.File, name: str, size: int) -> bool:
    values = bench_series(file, name, size, coarse=True)(0, size, max(size // _PROBES, 1))
    return len(np.unique(values[np.isfinite(values)])) > 6
