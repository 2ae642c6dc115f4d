"""Opening HDF5 files so that a missing, foreign or damaged one is a refusal that names the cause."""

import errno
import importlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from pci_jax.errors import InputError

TELEMETRY_LIMIT = 2**23
"""Most rows of a side series that is read whole."""
_FILTERS = {
    307: "BZip2",
    32001: "Blosc",
    32004: "LZ4",
    32008: "Bitshuffle",
    32013: "ZFP",
    32015: "Zstd",
    32026: "Blosc2",
}
_UNDECODABLE = (OSError, KeyError, RuntimeError, UnicodeDecodeError)


def check_file(path: Path) -> None:
    """Raise unless `path` is a file with something in it."""
    if not path.is_file():
        found = "is a folder" if path.is_dir() else "is not a regular file" if path.exists() else "does not exist"
        if path.is_symlink() and not path.exists():
            found = f"is a link to {path.readlink()}, which does not exist"
        raise InputError(f"{path} {found}; give the path of a file")
    if not path.stat().st_size:
        raise InputError(f"{path} is empty; copy or write it again")


@contextmanager
def open_hdf5(path: Path) -> Iterator[h5py.File]:
    """The file, open for reading. What the HDF5 library cannot decode inside the block raises InputError."""
    try:
        with _opened(path) as file:
            unknown = _unknown_filters(file)
            try:
                yield file
            except (*_UNDECODABLE, InputError) as error:
                if broken := broken_links(file):
                    raise InputError(f"{path} is incomplete: {broken}; copy those files along with it") from None
                if unknown and isinstance(error, OSError):
                    raise InputError(
                        f"{path} is compressed with {', '.join(unknown)}, a filter that this HDF5 library lacks; "
                        "pip install hdf5plugin, or write the file with gzip"
                    ) from None
                raise
    except PermissionError:
        raise
    except BlockingIOError:
        raise InputError(f"{path} is locked by a program that is still writing it; wait until that ends") from None
    except _UNDECODABLE as error:
        if "already open for write" in str(error):
            raise InputError(
                f"{path} is marked as open for writing; wait until its writer ends, or if that crashed, run h5clear -s on it"
            ) from None
        raise InputError(f"{path} is truncated or damaged ({error}); copy or write it again") from None


def _opened(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r")
    except OSError as error:
        # Many cluster file systems have no locks, and each says so with another number.
        if error.errno == errno.EAGAIN or "unable to lock" not in str(error).lower():
            raise
    return h5py.File(path, "r", locking=False)


def members(group: h5py.Group, prefix: str = "", above: tuple[h5py.Group, ...] = ()) -> Iterator[tuple[str, Any]]:
    """The datasets at any depth, through links too, with their paths. A link that leads nowhere stands for itself."""
    for name in group:
        try:
            node = group[name]
        except _UNDECODABLE:
            node = group.get(name, getlink=True)
        if not isinstance(node, h5py.Group):
            yield f"{prefix}{name}", node
        elif node not in (*above, group):
            yield from members(node, f"{prefix}{name}/", (*above, group))


def broken_links(file: h5py.File) -> str:
    """Which of the file's datasets lie in other files that cannot be opened, in words. Empty if none does."""
    broken = []
    for name, node in members(file):
        if isinstance(node, h5py.ExternalLink):
            broken.append(f"{name} is an external link to {node.path} in {node.filename}")
        elif isinstance(node, h5py.Dataset) and node.is_virtual:
            # HDF5 reads an absent source as the fill value, and says nothing.
            sources = {source.file_name for source in node.virtual_sources()} - {"."}
            folder = Path(node.file.filename).parent
            for source in map(Path, sorted(sources)):
                if not any(place.exists() for place in (source, folder / source, folder / source.name)):
                    broken.append(f"{name} is a virtual dataset with data in {source}")
    return (
        f"{broken[0]}, which cannot be opened" + f" (and {len(broken) - 1} more)" * (len(broken) > 1) if broken else ""
    )


def _unknown_filters(file: h5py.File) -> list[str]:
    """The file's compression filters that HDF5 lacks, even with those of the package hdf5plugin if that is installed."""
    plists = [node.id.get_create_plist() for _, node in members(file) if isinstance(node, h5py.Dataset)]
    codes = {plist.get_filter(k)[0] for plist in plists for k in range(plist.get_nfilters())}
    if not all(map(h5py.h5z.filter_avail, codes)):
        with suppress(ImportError):
            importlib.import_module("hdf5plugin")
    return [_FILTERS.get(code, f"number {code}") for code in sorted(codes) if not h5py.h5z.filter_avail(code)]


def read_whole(dataset: h5py.Dataset) -> np.ndarray:
    """A side series of up to 12 columns, unless it declares more than memory should hold."""
    if dataset.shape is None or dataset.size > 12 * TELEMETRY_LIMIT or max(dataset.shape, default=1) > TELEMETRY_LIMIT:
        raise InputError(
            f"{dataset.name.lstrip('/')} has shape {dataset.shape}, but the limit for such a series is "
            f"{TELEMETRY_LIMIT:,} rows; thin it out, or write the file again"
        )
    return np.asarray(dataset[()])


def attribute(file: h5py.Group, name: str, default: Any = None) -> Any:
    """An attribute, with byte strings decoded."""
    value = file.attrs.get(name, default)
    return value.decode(errors="replace") if isinstance(value, bytes) else value
