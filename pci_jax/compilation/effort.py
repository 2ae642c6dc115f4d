"""A switch for runs that repeat one fit so often that the compiler's time does not count."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_THOROUGH = ContextVar("thorough", default=False)


def is_thorough() -> bool:
    """Whether the caller is inside `thorough_compilation`."""
    return _THOROUGH.get()


@contextmanager
def thorough_compilation() -> Iterator[None]:
    """Make `setup_jit` and `quick_jit` act as `jax.jit`. Once compiled, a binary's fit then takes half the time."""
    token = _THOROUGH.set(True)
    try:
        yield
    finally:
        _THOROUGH.reset(token)
