"""Delimited text, as programs and spreadsheets write it."""

import codecs
import csv
import itertools
import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pci_jax.errors import InputError
from pci_jax.instrument.links import LINKS
from pci_jax.io.tables.names import meaning

TEXT_LIMIT = 2**31
"""Largest text file in bytes. Unlike the other formats, text is held in memory."""
_PREAMBLE, _BATCH, _LONGEST_LINE = 200, 2**12, 2**16
DELIMITERS = ("\t", ";", "|", ",", " ")
# Spreadsheet errors such as #N/A and #DIV/0! are cells.
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|//)")
_WORDS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
_WORDS |= dict.fromkeys(("", "na", "n/a", "#n/a", "null", "none", "-", "--"), math.nan)
_SPELLING = str.maketrans({",": ".", "−": "-", "d": "e"})
_FORMATS = "a lisainstrument or pci-jax HDF5 file, or named links in .npz, HDF5 or CSV, is needed"

Line = tuple[int, str]


def text_columns(path: Path) -> list[tuple[str, np.ndarray]]:
    """The columns of a text table. Those whose names have no role are returned empty."""
    encoding = text_encoding(path)
    if (size := path.stat().st_size) > TEXT_LIMIT:
        raise InputError(
            f"the file has {size / 2**30:.1f} GiB of text, above the limit of {TEXT_LIMIT / 2**30:g} GiB; "
            "store it as HDF5 or .npz, which are streamed"
        )
    # Names and numbers are ASCII, so a title in an unknown code page does no harm.
    with path.open(encoding=encoding, errors="replace") as file:
        lines = enumerate(iter(lambda: file.readline(_LONGEST_LINE), ""), 1)
        head = list(itertools.islice(lines, _PREAMBLE))
        header, names = _header(head)
        body = (line for line in itertools.chain(head[header:], lines) if not is_comment(line[1]))
        return _Table(names).parse(body)


def text_encoding(path: Path) -> str:
    """From the file's first bytes."""
    with path.open("rb") as file:
        start = file.read(4096)
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    for encoding in ("utf-8-sig", "utf-16-le", "utf-16-be"):
        text = start.decode(encoding, errors="replace")
        if "\0" not in text and sum(" " <= letter <= "~" or letter.isspace() for letter in text) > 0.7 * len(text):
            return encoding
    raise InputError(f"the file is neither HDF5, .npz nor text; {_FORMATS}")


def is_comment(text: str) -> bool:
    """Whether a line is one."""
    return _COMMENT.match(text) is not None


def split_line(text: str, delimiter: str) -> list[str]:
    """A line's cells."""
    if delimiter == " ":
        return [cell.strip("\"'") for cell in re.findall(r'"[^"]*"|\S+(?:\s+[\[(][^\])]*[\])])?', text)]
    if '"' in text:
        return next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    return text.rstrip("\n").split(delimiter)


def _header(head: list[Line]) -> tuple[int, list[str]]:
    """The number of the line that names the most links, and its names. A title may name links too, but comes first."""
    best: tuple[tuple[int, bool, int], list[str]] = ((1, True, _PREAMBLE + 1), [])
    for number, text in head:
        for delimiter in DELIMITERS:
            names = [name.strip() for name in split_line(text.lstrip("#%/ "), delimiter)]
            roles = {found.role for name in names if (found := meaning(name))}
            if (rank := (len(roles.intersection(LINKS)), not is_comment(text), number)) > best[0]:
                best = rank, names
    if not best[1]:
        raise InputError(
            f"none of the first {_PREAMBLE} lines is a header that names the links, like time,y12,y23,y31,y13,y32,y21; "
            f"columns are never matched by position, and {_FORMATS}"
        )
    return best[0][2], best[1]


class _Table:
    """The rows under one header."""

    def __init__(self, names: list[str]) -> None:
        while not names[-1]:
            names = names[:-1]
        self.names = names
        self.roles = {k: found.role for k, name in enumerate(names) if (found := meaning(name))}
        self.used = [k for k, role in self.roles.items() if role != "unit"]
        self.marks: dict[str, Line] = {}

    def parse(self, lines: Iterator[Line]) -> list[tuple[str, np.ndarray]]:
        rows, blocks = self._rows(lines), []
        while batch := list(itertools.islice(rows, _BATCH)):
            blocks.append(self._numbers(batch))
        if not blocks:
            raise InputError("there are no rows of numbers under the header; export the file again")
        columns = {k: np.concatenate([block[:, n] for block in blocks]) for n, k in enumerate(self.used)}
        return [(name, columns.get(k, np.empty(0))) for k, name in enumerate(self.names) if self.roles.get(k) != "unit"]

    def _rows(self, lines: Iterator[Line]) -> Iterator[tuple[int, list[str]]]:
        delimiter, hole, previous = None, None, None
        width = len(self.names)
        for number, text in lines:
            if not text.strip(' \t\n,;|"\x1a\xa0'):
                hole = hole or (number if previous and text.strip(" \n") else None)
                continue
            if hole and "time" not in self.roles.values():
                raise InputError(
                    f"line {hole} has only empty cells, which without a column of times could be a gap or nothing; "
                    "write NaN in its cells, or delete it"
                )
            delimiter = delimiter or next((d for d in DELIMITERS if len(split_line(text, d)) >= width), ",")
            cells = split_line(text, delimiter)
            if len(cells) < width or any(cell.strip() for cell in cells[width:]):
                raise InputError(
                    f"line {number} has {len(cells)} cells, but the header has {width}: the file is truncated, its "
                    "columns have unequal lengths, or commas are both decimal marks and separators; correct that line"
                )
            if previous is None and self._take_units(cells):
                continue
            if previous and not text.endswith("\n") and self.roles.get(width - 1) in LINKS:
                _check_last_cell(number, cells[-1].strip(), previous[-1].strip())
            previous = cells
            yield number, [cells[k] for k in self.used]

    def _take_units(self, cells: list[str]) -> bool:
        """Move a row of units into the names, if that is what these cells are."""
        units = {k: cells[k].strip(" []()") for k in self.used}
        if not all(cell_number(unit) is None or unit in ("", "-", "1") for unit in units.values()):
            return False
        timeless = any(self.roles[k] == "time" and unit in ("", "-") for k, unit in units.items())
        if not timeless and all(cell_number(unit) is not None for unit in units.values()):
            return False
        for k, unit in units.items():
            if unit.strip("-") and self.roles[k] not in ("gap", "valid", "flags"):
                self.names[k] += f" [{unit}]"
        return True

    def _numbers(self, batch: list[tuple[int, list[str]]]) -> np.ndarray:
        for number, cells in batch:
            joined = "".join(cells)
            for mark in ".,":
                if mark not in self.marks and mark in joined:
                    self.marks[mark] = number, next(cell for cell in cells if mark in cell).strip()
        if len(self.marks) == 2:
            found = " and ".join(f"{cell!r} on line {number}" for number, cell in self.marks.values())
            raise InputError(
                f"the numbers have both points and commas ({found}), so either could separate thousands; "
                "use one decimal mark and no thousands separators"
            )
        try:
            return np.array([cells for _, cells in batch], float)
        except ValueError:
            values = [[cell_number(cell) for cell in cells] for _, cells in batch]
        for (number, cells), row in zip(batch, values, strict=True):
            if None in row:
                n = row.index(None)
                raise InputError(
                    f"line {number} has {cells[n].strip()[:40]!r} under {self.names[self.used[n]]!r}, but a number is "
                    "needed (times in seconds); correct it, or start the line with # if it is a comment"
                )
        return np.array(values, float)


def cell_number(cell: str) -> float | None:
    """NaN for an empty cell, and None for one that holds no number."""
    cell = cell.strip().strip("'").lower()
    try:
        return _WORDS[cell] if cell in _WORDS else float(cell.translate(_SPELLING))
    except ValueError:
        return None


def _check_last_cell(number: int, cell: str, above: str) -> None:
    """A file that stops inside its last number still parses, with lost digits or a wrong exponent."""
    value, usual = cell_number(cell), cell_number(above)
    if value and usual and (len(cell) < len(above) - 6 or abs(value) > 1e8 * abs(usual)):
        raise InputError(
            f"line {number} ends in {cell!r}, so the file seems truncated; copy it again, or drop that line"
        )
