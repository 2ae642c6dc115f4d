"""Opening zip archives so that a damaged one is a refusal."""

import errno
import lzma
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pci_jax.errors import InputError

# A flipped bit in the directory looks like encryption or an unknown method, and one in an array's header like bad Python.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
    EOFError,
    RuntimeError,
    UnicodeDecodeError,
    tokenize.TokenError,
)


@contextmanager
def open_archive(path: Path, remedy: str) -> Iterator[zipfile.ZipFile]:
    """The archive, once its directory agrees with its members. Damage that shows inside the block raises InputError."""
    try:
        with zipfile.ZipFile(path) as archive:
            for entry in archive.infolist():
                if b"PK\x01\x02" in entry.comment + entry.extra:
                    raise zipfile.BadZipFile("its directory hides some of its members")
                archive.open(entry).close()
            yield archive
    except (*_DAMAGE, OSError) as error:
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
            raise
        raise InputError(f"{path} is truncated or damaged ({error}); {remedy}") from None
