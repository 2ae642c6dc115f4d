"""Names that netCDF, HDF5 and xarray's trees accept, for parameters that a user is free to name."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

Variables = Mapping[str, tuple[tuple[str, ...], np.ndarray, dict[str, str]]]
_FORBIDDEN = re.compile(r"[/\x00-\x1f\x7f\ud800-\udfff]|^\W|\s$")
"""A slash makes a group, and netCDF allows no control character, no leading punctuation and no trailing space."""
_LONGEST = 240
"""Bytes. netCDF allows 256."""


def storable(
    variables: Variables, coordinates: Mapping[str, Any], attributes: dict[str, Any]
) -> tuple[Variables, Mapping[str, Any], dict[str, Any]]:
    """The arguments of an `xarray.Dataset` under such names. A variable that changes keeps its own as `long_name`."""
    names = _legal_names([*variables, *coordinates, *(axis for axes, _, _ in variables.values() for axis in axes)])
    renamed = {
        names[name]: (
            tuple(names[axis] for axis in axes),
            values,
            own if names[name] == name else own | {"long_name": name if name.isprintable() else ascii(name)},
        )
        for name, (axes, values, own) in variables.items()
    }
    return renamed, {names[name]: labels for name, labels in coordinates.items()}, attributes


def _legal_names(given: Iterable[str]) -> dict[str, str]:
    chosen = {name: name for name in given}
    for name in chosen:
        new = _FORBIDDEN.sub("_", unicodedata.normalize("NFC", name)).encode()[:_LONGEST].decode(errors="ignore") or "_"
        while new != name and new in chosen.values():
            new += "_"
        chosen[name] = new
    return chosen
