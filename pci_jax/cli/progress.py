"""What a command says while it works."""

import logging
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO

PATIENCE = 7.0
"""Seconds of silence after which a command says that it is still working."""


class _Watched:
    """A text stream that remembers when it was last written to."""

    def __init__(self, stream: TextIO) -> None:
        self.stream, self.written, self.line_open = stream, time.monotonic(), False

    def write(self, text: str) -> int:
        self.written, self.line_open = time.monotonic(), not text.endswith("\n") if text else self.line_open
        return self.stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


@contextmanager
def narrated() -> Iterator[None]:
    """Show the package's log on standard error, and break any long silence there."""
    watched, done, start = _Watched(sys.stderr), threading.Event(), time.monotonic()
    logger, handler = logging.getLogger("pci_jax"), logging.StreamHandler(watched)

    def keep_talking() -> None:
        while not done.wait(PATIENCE / 10):
            if time.monotonic() - watched.written > PATIENCE:
                watched.write("\n" * watched.line_open + f"  still working, {time.monotonic() - start:.0f} s in\n")
                watched.flush()

    talker, level = threading.Thread(target=keep_talking, daemon=True), logger.level
    sys.stderr = watched
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    talker.start()
    try:
        yield
    finally:
        done.set()
        talker.join()
        logger.setLevel(level)
        logger.removeHandler(handler)
        sys.stderr = watched.stream
