"""A table of known binaries, as programs and spreadsheets write it."""

import csv
import io
import math
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from numpyro.distributions import Normal

from pci_jax.blocks.known.block import KnownBinaries
from pci_jax.blocks.known.priors import REQUIRED
from pci_jax.errors import FitWarning, InputError
from pci_jax.io.formats.text import DELIMITERS, cell_number, is_comment, split_line, text_encoding
from pci_jax.io.hdf5 import check_file
from pci_jax.sources.binary import Binary

_LARGEST = 2**26
_HEADING = re.compile(r"(.*?)\s*(?:[\[(]\s*(.*?)\s*[\])])?")
_SPELLINGS = {"polarization": "polarisation", "polarization_sd": "polarisation_sd"}
_COLUMNS = ("name", *Binary._fields, *(f"{name}_sd" for name in Binary._fields))
_AROUND_A_UNIT = "[]() -"
_DEGREE = math.pi / 180
_UNITS = {
    "f0": {"hz": 1.0, "mhz": 1e-3, "uhz": 1e-6, "µhz": 1e-6, "μhz": 1e-6, "nhz": 1e-9},
    "fdot": {"hz/s": 1.0, "hz^2": 1.0, "hz2": 1.0, "1/s^2": 1.0, "s^-2": 1.0},
    "amplitude": {"strain": 1.0, "1": 1.0},
}
_ANGLES = {
    "rad": 1.0,
    "radian": 1.0,
    "radians": 1.0,
    "deg": _DEGREE,
    "degree": _DEGREE,
    "degrees": _DEGREE,
    "°": _DEGREE,
}

Row = tuple[int, list[str]]


def read_known_binaries(path: str | os.PathLike[str]) -> KnownBinaries:
    """The block of the binaries in a CSV file, with the columns name, f0, ecliptic_latitude and ecliptic_longitude.

    The other fields of `Binary` are optional. A value is held fixed, unless a column NAME_sd makes it the mean of a
    Gaussian prior. An empty cell leaves the default. Units are SI and radians, unless a heading has another in brackets.

    Args:
        path: The file.
    """
    check_file(path := Path(path))
    try:
        return KnownBinaries(dict(_binaries(path)))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _binaries(path: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    (_, headings), *rows = _rows(_text(path))
    columns, names = _columns(headings), set[str]()
    if ignored := [heading for k, heading in enumerate(headings) if heading and k not in columns]:
        warnings.warn(f"{path} has columns that are not used: {', '.join(ignored)}.", FitWarning, stacklevel=3)
    if rows and _holds_units(rows[0], columns):
        units = rows.pop(0)
        columns |= {k: (key, _cell(units, k).strip(_AROUND_A_UNIT) or unit) for k, (key, unit) in columns.items()}
    if not rows:
        raise InputError("there are no binaries under the header; add a row for each")
    for row in rows:
        if any(row[1][len(headings) :]) or len(row[1]) <= max(k for k, (key, _) in columns.items() if key in REQUIRED):
            raise InputError(
                f"line {row[0]} has {len(row[1])} cells, but the header has {len(headings)}; put quotes around a name or a "
                "number that holds the separator"
            )
        # An apostrophe is how spreadsheets, and catalogue.csv, keep a name from being read as a formula.
        name = next(re.sub(r"^'(?=[-=+@\d])", "", _cell(row, k)) for k, (key, _) in columns.items() if key == "name")
        if not name or name in names:
            raise InputError(f"line {row[0]} has the name {name!r}, but each binary needs one of its own")
        names.add(name)
        yield (
            name,
            _priors(row[0], {key: _value(row, k, key, unit) for k, (key, unit) in columns.items() if key != "name"}),
        )


def _text(path: Path) -> str:
    with path.open("rb") as file:
        content = file.read(_LARGEST + 1)
    refusal = InputError("this is no small text table; save the binaries as CSV")
    if len(content) > _LARGEST or content.startswith((b"PK\x03", b"\xd0\xcf\x11\xe0", b"\x89HDF", b"\x1f\x8b")):
        raise refusal
    try:
        encoding = text_encoding(path)
    except InputError:
        raise refusal from None
    try:
        return content.decode(encoding)
    except UnicodeDecodeError:
        return content.decode("cp1252" if encoding == "utf-8-sig" else encoding, errors="replace")


def _rows(text: str) -> list[Row]:
    """The header and the rows below it, each with the number of its line."""
    lines = io.StringIO(text.rstrip("\x1a"), newline=None).readlines()
    found = list(_headers(lines))
    if not found:
        raise InputError(f"no line is a header with the columns name, {', '.join(REQUIRED)}; add one")
    number, delimiter, headings = next((each for each in found if not is_comment(lines[each[0] - 1])), found[-1])
    body = ["\n" if is_comment(line) else line for line in lines[number:]]
    if delimiter == " ":
        rows = [(number + k, split_line(line, " ")) for k, line in enumerate(body, 1)]
    else:
        reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True)
        rows = [(number + reader.line_num, cells) for cells in reader]
    rows = [(line, [cell.strip() for cell in cells]) for line, cells in [(number, headings), *rows]]
    return rows[:1] + [row for row in rows[1:] if any(row[1]) and row[1] != rows[0][1]]


def _headers(lines: list[str]) -> Iterator[tuple[int, str, list[str]]]:
    for number, line in enumerate(lines[:200], 1):
        for delimiter in DELIMITERS:
            headings = split_line(line.lstrip("#%/ "), delimiter)
            if {"name", *REQUIRED} <= {_key(heading)[0] for heading in headings}:
                yield number, delimiter, headings


def _key(heading: str) -> tuple[str, str]:
    """A column's name as `Binary` spells it, and its unit."""
    name, unit = _HEADING.fullmatch(" ".join(heading.split()).strip("'")).groups("")  # type: ignore[union-attr]
    name = re.sub(r"[\s-]+", "_", name.lower())
    return _SPELLINGS.get(name, name), unit


def _columns(headings: list[str]) -> dict[int, tuple[str, str]]:
    columns = {k: key for k, key in enumerate(map(_key, headings)) if key[0] in _COLUMNS}
    keys = [key for key, _ in columns.values()]
    if twice := [key for key in keys if keys.count(key) > 1]:
        raise InputError(f"the column {twice[0]} is there twice; keep one")
    # An error without a unit of its own has that of its value.
    units = dict(columns.values())
    return {k: (key, unit or units.get(key.removesuffix("_sd"), "")) for k, (key, unit) in columns.items()}


def _holds_units(row: Row, columns: dict[int, tuple[str, str]]) -> bool:
    """A row with a name and no numbers is a binary that lacks them."""
    cells = {key: _cell(row, k) for k, (key, _) in columns.items()}
    numbers = [cell_number(cells[key]) for key in REQUIRED]
    unnamed = not cells["name"].strip(_AROUND_A_UNIT)
    return all(number is None or (unnamed and math.isnan(number)) for number in numbers)


def _cell(row: Row, column: int) -> str:
    return row[1][column] if column < len(row[1]) else ""


def _value(row: Row, column: int, key: str, unit: str) -> float:
    """NaN for an empty cell."""
    factors = {"": 1.0} | _UNITS.get(key.removesuffix("_sd"), _ANGLES)
    if unit.lower() not in factors:
        raise InputError(f"the column {key} is in {unit!r}, but one of {', '.join(list(factors)[1:])} is needed")
    cell = _cell(row, column)
    if (value := cell_number(cell)) is None or math.isinf(value) or cell.lower() in ("true", "false", "yes", "no"):
        raise InputError(f"line {row[0]} has {cell[:40]!r} under {key}, but a number is needed; correct it")
    return value * factors[unit.lower()]


def _priors(line: int, values: dict[str, float]) -> dict[str, Any]:
    priors = {}
    for name in Binary._fields:
        value, sd = values.get(name, math.nan), values.get(f"{name}_sd", math.nan)
        if math.isnan(value) and (name in REQUIRED or sd > 0):
            raise InputError(f"line {line} has no {name}; fill it in")
        if sd < 0:
            raise InputError(f"line {line} has {name}_sd = {sd:g}, but 0 or more is needed")
        if not math.isnan(value):
            priors[name] = Normal(value, sd) if sd > 0 else value
    return priors
