"""A fit that outlives its terminal and a damaged cache, and stops in good order when a scheduler says so."""

import glob
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from typing import Any, TextIO, cast

_CACHE_FAULT = r"Error (?:reading|writing) persistent compilation cache entry for '(.+?)': (.*)"


class Terminated(KeyboardInterrupt):
    """SIGTERM, which saves a sampler's progress as Ctrl-C does."""


class _Forgiving:
    """A text stream that drops what it can no longer deliver."""

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        self._attempt("write", text)
        return len(text)

    def flush(self) -> None:
        self._attempt("flush")

    def _attempt(self, method: str, *arguments: str) -> None:
        if self._stream is None:
            return
        try:
            getattr(self._stream, method)(*arguments)
        except OSError:
            # Python flushes the stream once more as it exits, and would fail the command for that.
            with suppress(OSError), open(os.devnull, "w") as sink:  # noqa: PTH123
                os.dup2(sink.fileno(), self._stream.fileno())

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


def _terminate(number: int, frame: object) -> None:
    raise Terminated


@contextmanager
def unattended() -> Iterator[None]:
    """Inside the block a closed terminal or pipe costs only the messages, and SIGTERM raises `Terminated`."""
    handlers: dict[int, Any] = {}
    if threading.current_thread() is threading.main_thread():
        handlers[signal.SIGTERM] = _terminate
        if hasattr(signal, "SIGHUP"):
            handlers[signal.SIGHUP] = signal.SIG_IGN
    before = {number: signal.signal(number, handler) for number, handler in handlers.items()}
    out, errors = (cast(TextIO, _Forgiving(stream)) for stream in (sys.stdout, sys.stderr))
    try:
        with redirect_stdout(out), redirect_stderr(errors):
            yield
    finally:
        out.flush()
        errors.flush()
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)


@contextmanager
def healing_cache(folder: Path) -> Iterator[None]:
    """Delete compiled code that JAX cannot read or write. It would keep such an entry, and warn of it in every run."""
    show, named = warnings.showwarning, False

    def heal(message: Warning | str, *details: Any, **more: Any) -> None:
        nonlocal named
        if not (match := re.match(_CACHE_FAULT, str(message))):
            return show(message, *details, **more)
        with suppress(OSError):
            for entry in folder.glob(f"{glob.escape(match[1])}-*-cache"):
                entry.unlink()
        if not named:
            print(f"the cache in {folder} is damaged or full ({match[2]}), so code is compiled anew", file=sys.stderr)
        named = True

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _CACHE_FAULT)
        warnings.showwarning = heal  # type: ignore[assignment]
        yield
