"""Reading a measurement from any supported file."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import h5py

from pci_jax.errors import InputError
from pci_jax.instrument.measurement import Measurement
from pci_jax.io.formats.containers import hdf5_columns, npz_columns
from pci_jax.io.formats.lisainstrument import is_simulator_file, open_simulator
from pci_jax.io.formats.lisaorbits import is_orbit_file
from pci_jax.io.formats.mojito import is_mojito_file, open_mojito
from pci_jax.io.formats.native import FORMAT, open_native
from pci_jax.io.formats.text import text_columns
from pci_jax.io.hdf5 import attribute, broken_links, check_file, open_hdf5
from pci_jax.io.record import Record, load
from pci_jax.io.tables.columns import open_columns

_FOREIGN = {
    rb"\x1f\x8b|BZh\d|\xfd7zXZ|\x28\xb5\x2f\xfd|.{257}ustar": "this is a compressed file or a tar archive; unpack it first",
    rb"version https://git-lfs": "this is Git LFS's pointer to the data; fetch them with git lfs pull",
    rb"(?i)\s*<(!doctype html|html)": "this is a web page, such as a failed login leaves; download the file again",
    rb"\x93NUMPY": "this is one bare NumPy array; save the links under their names with numpy.savez",
    rb"\0{512}": "the file starts with zeros, as an unfinished copy does; copy it again",
}
"""What often stands in a measurement's place, by its first bytes."""


def read_measurement(
    path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    *,
    max_frequency: float | None = None,
    unit: str | None = None,
    dt: float | None = None,
) -> Measurement:
    """The measurement in a lisainstrument, Mojito or pci-jax file, or in named links in .npz, plain HDF5 or text.

    Args:
        path: The file, or a list of Mojito bricks to add up. Its content decides the format, not its name.
        max_frequency: Hz. A long record is decimated while it is read, and stays exact up to here.
        unit: "hz" or "fractional", for plain series that do not state it.
        dt: Sampling interval in seconds, for plain series without times.
    """
    paths = [Path(path)] if isinstance(path, str | os.PathLike) else [Path(each) for each in path]
    if not paths:
        raise InputError("the list of files is empty; give one file, or several Mojito bricks")
    with open_record(*paths, unit=unit, dt=dt) as record:
        return load(record, max_frequency)


@contextmanager
def open_record(path: Path, *bricks: Path, unit: str | None = None, dt: float | None = None) -> Iterator[Record]:
    """The record in a file and any further bricks, readable inside the block. Refusals from the block name the file."""
    paths = (path, *bricks)
    for each in paths:
        check_file(each)
    with path.open("rb") as stream:
        signature = stream.read(512)
    try:
        if bricks:
            _check_bricks(paths)
        if signature.startswith(b"\x89HDF") or h5py.is_hdf5(path):
            with ExitStack() as stack:
                files = [stack.enter_context(open_hdf5(each)) for each in paths]
                record = _hdf5_record(files, unit, dt)
                notes = [f"The file is incomplete: {broken}." for file in files if (broken := broken_links(file))]
                yield replace(record, fields=record.fields | {"notes": (*record.fields.get("notes", ()), *notes)})
        elif signature.startswith((b"PK\x03", b"PK\x05")):
            with npz_columns(path) as columns:
                yield open_columns(columns, "NumPy archive", unit=unit, dt=dt)
        else:
            _refuse_foreign(signature)
            yield open_columns(text_columns(path), "text table", unit=unit, dt=dt)
    except InputError as error:
        if str(error).startswith(tuple(f"{each} " for each in paths)):
            raise
        raise InputError(f"{path}: {error}") from None


def _refuse_foreign(start: bytes) -> None:
    for pattern, cause in _FOREIGN.items():
        if re.match(pattern, start, re.DOTALL):
            raise InputError(cause)


def _check_bricks(paths: Sequence[Path]) -> None:
    for k, path in enumerate(paths):
        if any(path.samefile(other) for other in paths[:k]):
            raise InputError(f"{path} is given twice, which would double what it holds; name each brick once")
        if h5py.is_hdf5(path):
            with open_hdf5(path) as file:
                if is_mojito_file(file):
                    continue
        raise InputError(
            f"{path} is not a Mojito brick, and only those are added up; give one file, and orbits with --orbits"
        )


def _hdf5_record(files: list[h5py.File], unit: str | None, dt: float | None) -> Record:
    if is_orbit_file(file := files[0]):
        raise InputError("this is an orbit file, but measurements are needed; orbits go to --orbits or read_orbits")
    if str(attribute(file, "format")) == FORMAT:
        record = open_native(file)
    elif is_mojito_file(file):
        record = open_mojito(files)
    elif is_simulator_file(file):
        record = open_simulator(file)
    else:
        return open_columns(hdf5_columns(file), "plain HDF5", unit=unit, dt=dt)
    if unit is not None or dt not in (None, record.dt):
        raise InputError(f"this file states its own unit and sampling ({record.dt:g} s); drop --unit and --dt")
    return record
