"""Keep a slow trace on disk, beside JAX's compiled code. JAX's own cache saves only the compilation."""

import hashlib
import importlib.util
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax


def stored_trace(function: Callable[..., Any], identity: str, *like: Any) -> Callable[..., Any]:
    """The function, for arguments of the shapes of `like`. The `identity` must change whenever what it computes does."""
    folder = jax.config.values["jax_compilation_cache_dir"]
    # JAX needs flatbuffers to write a trace.
    if not folder or "://" in folder or importlib.util.find_spec("flatbuffers") is None:
        return function
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), like)
    name = hashlib.sha256(f"{identity} {shapes} {jax.__version__} {jax.default_backend()}".encode()).hexdigest()
    path = Path(folder) / f"trace-{name}"
    try:
        saved = path.read_bytes()
    except OSError:
        saved = b""
    if hashlib.sha256(saved[32:]).digest() != saved[:32]:
        trace = bytes(jax.export.export(jax.jit(function))(*shapes).serialize())
        saved = hashlib.sha256(trace).digest() + trace
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            (draft := path.with_suffix(f".{os.getpid()}")).write_bytes(saved)
            draft.replace(path)
    # Even a new trace is read back, so that every run compiles the same program.
    return jax.export.deserialize(bytearray(saved[32:])).call
