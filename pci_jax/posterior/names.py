"""Keep a source's names apart from those of the package, so that no name is forbidden."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any


def distinct_names(names: Iterable[str], taken: Collection[str]) -> dict[str, str]:
    """Each name itself, or if that is `taken`, with the prefix source_ as often as it takes to be new."""
    chosen = {name: name for name in names}
    for name in sorted(name for name in chosen if name in taken):
        new = name
        while new in taken or new in chosen.values():
            new = f"source_{new}"
        chosen[name] = new
    return chosen


def apart(values: Mapping[str, Any], taken: Collection[str]) -> dict[str, Any]:
    """The values under their `distinct_names`."""
    return {name: values[own] for own, name in distinct_names(values, taken).items()}
