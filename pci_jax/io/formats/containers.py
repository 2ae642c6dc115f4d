"""The named arrays in .npz and plain HDF5 files, left on disk until they are sliced."""

import math
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

from pci_jax.errors import InputError
from pci_jax.io.archive import open_archive
from pci_jax.io.hdf5 import members
from pci_jax.io.tables.names import meaning


class _Field:
    """One field of a table."""

    def __init__(self, table: Any, name: str) -> None:
        self._table, self._name = table, name
        self.shape, self.dtype = table.shape, table.dtype[name]

    def __getitem__(self, rows: Any) -> np.ndarray:
        return self._table[rows][self._name]


class _Member:
    """An array in a zip archive. NumPy's own reader would load all of it."""

    def __init__(self, stream: zipfile.ZipExtFile | IO[bytes]) -> None:
        short = np.lib.format.read_magic(stream) == (1, 0)
        header = np.lib.format.read_array_header_1_0 if short else np.lib.format.read_array_header_2_0
        self.shape, _, self.dtype = header(stream)
        self._stream, self._origin = stream, stream.tell()
        self._cached = range(0), np.empty(0, self.dtype)

    def __getitem__(self, rows: Any) -> np.ndarray:
        if self.dtype.hasobject:
            raise InputError("the archive holds pickled objects, which are not read; save plain arrays of numbers")
        wanted = range(math.prod(self.shape))[rows if self.shape else slice(None)]
        # Fields of a table, and neighbouring chunks, ask for rows again, and going back means inflating from the start.
        held, values = self._cached
        if not held.start <= wanted.start <= held.stop:
            self._move(self._origin + wanted.start * self.dtype.itemsize)
            held, values = range(wanted.start, wanted.start), values[:0]
        if wanted.stop > held.stop:
            data = self._stream.read(length := (wanted.stop - held.stop) * self.dtype.itemsize)
            if len(data) < length:
                raise EOFError("an array ends early")
            held, values = (
                wanted,
                np.concatenate([values[wanted.start - held.start :], np.frombuffer(data, self.dtype)]),
            )
        self._cached = held, values
        return values[wanted.start - held.start : wanted.stop - held.start]

    def _move(self, position: int) -> None:
        """Seek by reading: Python 3.12 and 3.13.0 lose their place when several members of one archive skip ahead."""
        if position < self._stream.tell():
            self._stream.seek(0)
            self._stream.read(self._origin)
        while (rest := position - self._stream.tell()) and self._stream.read(min(rest, 2**24)):
            pass


def _with_fields(name: str, values: Any) -> list[tuple[str, Any]]:
    fields = values.dtype.names
    return [(f"{name}/{field}", _Field(values, field)) for field in fields] if fields else [(name, values)]


@contextmanager
def npz_columns(path: Path) -> Iterator[list[tuple[str, Any]]]:
    """The arrays in an .npz file. Damage that shows inside the block raises InputError."""
    with open_archive(path, "copy or write it again") as archive, ExitStack() as streams:
        columns = []
        for name in archive.namelist():
            if name.endswith(".npy"):
                try:
                    member = _Member(streams.enter_context(archive.open(name)))
                except (ValueError, SyntaxError) as error:
                    raise zipfile.BadZipFile(error) from None
                columns += _with_fields(name.removesuffix(".npy"), member)
        if not columns:
            raise InputError("this zip archive holds no NumPy arrays; unpack it, or save a spreadsheet as CSV")
        yield columns


def hdf5_columns(file: h5py.File) -> list[tuple[str, Any]]:
    """The datasets at any depth, and dt, t0 and unit from the attributes of the file, its links or their groups."""
    columns: list[tuple[str, Any]] = []
    owners, seen = [file], set()
    for path, node in members(file):
        # Links can give one dataset several names.
        if isinstance(node, h5py.Dataset) and node.shape is not None and (key := (node, meaning(path))) not in seen:
            seen.add(key)
            columns.extend(own := _with_fields(path, node))
            if any((found := meaning(name)) and found.role.isdecimal() for name, _ in own):
                owners.extend([node, file[path.rpartition("/")[0] or "/"]])
    settings = {
        (name, str(owner.attrs[name])): np.asarray(owner.attrs[name])
        for owner in owners
        for name in owner.attrs
        if (found := meaning(name)) and found.role in ("dt", "t0", "unit")
    }
    return columns + [(name, value) for (name, _), value in settings.items()]
