"""Frozen dataclasses that JAX can trace."""

import copy
from dataclasses import dataclass, field
from typing import Any, TypeVar, dataclass_transform

import jax

_Class = TypeVar("_Class", bound=type)
_Part = TypeVar("_Part")


def static(**options: Any) -> Any:
    """A field that is part of the compiled program's shape, not one of its inputs."""
    return field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: _Class) -> _Class:
    """Make a class a frozen dataclass and a pytree."""
    return jax.tree_util.register_dataclass(dataclass(frozen=True, eq=False)(cls))  # type: ignore[return-value]


@jax.tree_util.register_static
class _Constant:
    """Stands in for an object that JAX cannot flatten, and makes it part of the compiled program."""

    def __init__(self, held: object) -> None:
        self._held = held

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._held, name)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Constant) and other._held is self._held

    def __hash__(self) -> int:
        return id(self._held)


def traceable(part: _Part) -> _Part:
    """A user's object as a field of a pytree, whether or not it is a pytree itself.

    If it is not, a copy is held, so that code compiled for its old attributes is never used for new ones.
    """
    return _Constant(copy.copy(part)) if jax.tree_util.all_leaves([part]) else part  # type: ignore[return-value]
