"""Files as compression, links, file systems and damage leave them."""

import errno
import gzip
import os
import sys

import h5py
import numpy as np
import pytest

from pci_jax import CheckpointFile, InputError, read_measurement, read_orbits
from pci_jax.io.atomic import atomic_path
from tests import peers
from tests.io.twins import links, named

COLUMNS = named(links())


@pytest.fixture
def plain(tmp_path):
    with h5py.File(path := tmp_path / "links.h5", "w") as file:
        file.update(COLUMNS)
    return path


def assert_read(path):
    record = read_measurement(path, dt=1.0)
    np.testing.assert_array_equal(record.links, links())
    assert record.notes == ()


def test_a_missing_filter_is_named(plain, monkeypatch):
    monkeypatch.setitem(sys.modules, "hdf5plugin", None)
    if h5py.h5z.filter_avail(32015):
        pytest.skip("this HDF5 library has Zstd")
    with h5py.File(plain, "r+") as file:
        del file["y12"]
        packed = file.create_dataset("y12", (300,), float, chunks=(300,), compression=32015, allow_unknown_filter=True)
        packed.id.write_direct_chunk((0,), bytes(100))
    with pytest.raises(InputError, match=r"compressed with Zstd.*pip install hdf5plugin"):
        read_measurement(plain, dt=1.0)


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOSYS, 524])
def test_a_file_system_without_locks(plain, monkeypatch, number):
    opened = h5py.File.__init__

    def lockless(self, name, *arguments, locking=None, **options):
        if isinstance(name, os.PathLike) and locking is not False:
            raise OSError(number, f"Unable to synchronously open file (unable to lock file, errno = {number})")
        opened(self, name, *arguments, locking=locking, **options)

    monkeypatch.setattr(h5py.File, "__init__", lockless)
    assert_read(plain)


@pytest.mark.parametrize("kind", ["external link", "virtual dataset"])
def test_data_in_other_files(plain, tmp_path, kind):
    with h5py.File(path := tmp_path / "index.h5", "w") as file:
        file["itself"], file["eta/12"] = h5py.SoftLink("/"), h5py.SoftLink("/y12")
        for name in COLUMNS:
            if kind == "external link":
                file[name] = h5py.ExternalLink(plain.name, name)
            else:
                layout = h5py.VirtualLayout((300,), float)
                layout[:] = h5py.VirtualSource(plain.name, name, (300,))
                file.create_virtual_dataset(name, layout)
    assert_read(path)
    plain.unlink()
    with pytest.raises(InputError, match=rf"{kind} .*links\.h5, which cannot be opened"):
        read_measurement(path, dt=1.0)


def test_a_link_that_is_lost_with_another_file_is_named(plain):
    with h5py.File(plain, "r+") as file:
        del file["y31"]
        file["y31"] = h5py.ExternalLink("elsewhere.h5", "y31")
    (note,) = read_measurement(plain, dt=1.0).notes
    assert "y31 is an external link to y31 in elsewhere.h5" in note


def test_big_endian_and_unwritten_orbits(tmp_path):
    peers.write_orbits(path := tmp_path / "orbits.h5", 1000)
    expected = read_orbits(path)
    with h5py.File(path, "r+") as file:
        for name in ("tcb/x", "tcb/ltt"):
            file[name] = file.pop(name)[()].astype(">f8")
    for found, own in zip(read_orbits(path), expected, strict=True):
        np.testing.assert_array_equal(found, own)
    with h5py.File(path, "r+") as file:
        file["tcb/x"][-1] = 0
    with pytest.raises(InputError, match="has zeros"):
        read_orbits(path)


def test_a_link_to_nowhere(tmp_path):
    (tmp_path / "links.h5").symlink_to("unmounted/links.h5")
    with pytest.raises(InputError, match=r"is a link to unmounted/links\.h5, which does not exist"):
        read_measurement(tmp_path / "links.h5")


def damaged_directories(path):
    """Spoil each byte of the first two entries of a zip file's directory, and of its end record, in turn."""
    content = path.read_bytes()
    start = content.index(b"PK\x01\x02")
    for place in (*range(start, start + 106), *range(len(content) - 22, len(content))):
        for flip in (0x01, 0x8C):
            path.write_bytes(content[:place] + bytes([content[place] ^ flip]) + content[place + 1 :])
            yield


def outcomes(path, read, expected):
    for _ in damaged_directories(path):
        try:
            np.testing.assert_equal(read(), expected)
            yield "unharmed"
        except InputError as error:
            yield "named" if "damaged" in str(error) else str(error)


def test_a_damaged_zip_directory_is_named_or_harmless(tmp_path):
    np.savez(path := tmp_path / "links.npz", **named(links(8)))
    assert set(outcomes(path, lambda: read_measurement(path, dt=1.0).links, links(8))) == {"named", "unharmed"}
    checkpoint = CheckpointFile(tmp_path / "checkpoint.npz", {})
    checkpoint.save(COLUMNS)
    assert set(outcomes(checkpoint.path, checkpoint.load, COLUMNS)) == {"named", "unharmed"}


def test_a_file_that_appears_during_a_write_is_kept(tmp_path):
    with pytest.raises(InputError, match="already exists"), atomic_path(tmp_path / "a", overwrite=False) as scratch:
        scratch.write_text("ours")
        (tmp_path / "a").write_text("theirs")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["theirs"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (gzip.compress(b"y12,y23"), "unpack it"),
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:0\n", "git lfs pull"),
        (b"\n<!DOCTYPE html><title>Sign in</title>", "a web page"),
        (b"\x93NUMPY\x01\x00", "numpy.savez"),
        (bytes(4096), "unfinished copy"),
    ],
    ids=range(5),
)
def test_what_stands_in_a_files_place_is_named(tmp_path, content, cause):
    (tmp_path / "links.h5").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_measurement(tmp_path / "links.h5")
