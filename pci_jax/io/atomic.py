"""Writes that either finish or leave the old file alone."""

import os
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from pci_jax.errors import InputError


def refuse_overwrite(path: Path) -> None:
    """Raise if something exists at `path`."""
    if path.exists():
        raise InputError(f"{path} already exists; choose another place, or pass --overwrite (overwrite=True in Python)")


@contextmanager
def atomic_path(path: Path, *, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which becomes `path` once the block ends without an error."""
    if not overwrite:
        refuse_overwrite(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{path.stem}.{uuid.uuid4().hex[:8]}{path.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        if overwrite or not _linked(scratch, path):
            scratch.replace(path)
    except OSError as error:
        # A failed write names no file, or the scratch one.
        if error.errno and error.filename in (None, str(scratch)):
            raise OSError(error.errno, os.strerror(error.errno), str(path)) from error
        raise
    finally:
        scratch.unlink(missing_ok=True)


def _linked(scratch: Path, path: Path) -> bool:
    """Give the file its name in a way that fails if another process was first. False where there are no hard links."""
    try:
        path.hardlink_to(scratch)
    except OSError:
        refuse_overwrite(path)
        return False
    return True


def write_files(directory: Path, contents: dict[str, bytes], overwrite: bool) -> list[Path]:
    """Write files that belong together: they appear in their order, but not until all of them are written."""
    with ExitStack() as stack:
        for name, content in reversed(contents.items()):
            stack.enter_context(atomic_path(directory / name, overwrite=overwrite)).write_bytes(content)
    return [directory / name for name in contents]
