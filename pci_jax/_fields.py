"""Let `help` show what a class's fields mean. Python drops the docstring that follows an attribute."""

import ast
import inspect
import itertools
import textwrap
from contextlib import suppress
from typing import Any

_HEADING = "\n\nFields:\n"
_described: set[type] = set()


def with_fields(public: Any) -> Any:
    """A public object. If it is a class, its docstring now ends in those of its fields."""
    if not isinstance(public, type) or public in _described:
        return public
    _described.add(public)
    # An installation may lack its source.
    with suppress(OSError):
        (definition,) = ast.parse(inspect.getsource(public)).body
        fields = [
            f"{ast.unparse(field.target)}: {' '.join(str(text.value.value).split())}"
            for field, text in itertools.pairwise(getattr(definition, "body", ()))
            if isinstance(field, ast.AnnAssign) and isinstance(text, ast.Expr) and isinstance(text.value, ast.Constant)
        ]
        lines = (textwrap.fill(field, 100, initial_indent=" " * 4, subsequent_indent=" " * 8) for field in fields)
        public.__doc__ = inspect.cleandoc(public.__doc__ or "") + (_HEADING + "\n".join(lines)) * bool(fields)
    return public
