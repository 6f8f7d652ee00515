"""Surveyed points, as a spreadsheet or a person saves them."""

import csv
import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from ..checks import Array
from .text import blaming, read_text

_HEADING = re.compile(r"([xyz])(?:[\W_]+(\w+)\W*)?", re.IGNORECASE)
_COMMENT = re.compile(r"^\s*(#+(\s|$)|#(?=[A-Z]?[a-z])|%+)")  # not #1, nor a spreadsheet's #REF!
_PER_METRE = {None: 1, "m": 1, "cm": 100, "mm": 1000}
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_TOTAL = re.compile(r"(grand )?(total|sum)s?:?", re.IGNORECASE)


def _separator(line: str) -> str:
    if re.fullmatch(r"(\s*+[-+]?\d++(,\d++)?( ++|$)){3}", line):  # decimal commas between spaces
        return " "
    return next((mark for mark in "\t;|" if mark in line), "," if line.count(",") > 1 else " ")


def _cells(line: str, separator: str) -> list[str]:
    cells = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _number(cell: str) -> float | None:
    with suppress(ValueError):
        return value if np.isfinite(value := float(cell.replace(",", "."))) else None
    return None


def _refuse_thousands(cells: list[tuple[int, str]]) -> None:
    """In cm or mm, 2,125 may be two thousand, unless another number shows that its mark is the decimal one."""
    for mark in ".,":
        marked = [(number, cell) for number, cell in cells if mark in cell]
        if marked and all(_THOUSANDS.fullmatch(cell) for _, cell in marked):
            number, cell = marked[0]
            raise ValueError(
                f"{cell} in line {number} can be read two ways; write no mark between thousands, or use metres"
            )


def read_points(path: str | Path) -> Array:
    """(n, 3) positions in metres, from a text file with x, y and z on each line.

    Under a heading that names x, y and z, they may stand in any order among other columns, and be in cm or mm.
    """
    points: list[list[float]] = []
    columns: list[tuple[int, int]] = []  # the place of x, y and z, and their units in a metre
    small: list[tuple[int, str]] = []  # each cell in cm or mm, and its line
    n_columns, separator, total = 0, "", np.zeros(3)
    with blaming(path):
        for number, line in enumerate(read_text(path, 2**20).split("\n"), 1):
            bare = _COMMENT.sub("", line)  # NumPy writes its heading as a comment
            try:
                cells = _cells(bare, separator or _separator(bare))
            except csv.Error as error:
                raise ValueError(f"line {number} cannot be read: {error}") from error
            named = [(match[1].lower(), i, match[2]) for i, c in enumerate(cells) if (match := _HEADING.fullmatch(c))]
            if sorted(axis for axis, _, _ in named) == ["x", "y", "z"]:
                units = [unit and unit.lower() for _, _, unit in sorted(named)]
                if not set(units) <= set(_PER_METRE):
                    raise ValueError(f"line {number} names a unit other than m, cm or mm")
                columns = [(i, _PER_METRE[unit]) for (_, i, _), unit in zip(sorted(named), units, strict=True)]
                n_columns, separator = len(cells), _separator(bare)
                continue
            units = [cells[i].strip("[]()").lower() for i, _ in columns if i < len(cells)]
            if not points and len(units) == 3 and set(units) <= set(_PER_METRE):  # a row of units under the heading
                columns = [(i, _PER_METRE[unit]) for (i, _), unit in zip(columns, units, strict=True)]
                continue
            values = [_number(cell) for cell in cells]
            filled = [(i, 1) for i, cell in enumerate(cells) if cell]
            is_title = not (points or columns) and not any(value is not None for value in values[:1] + values[2:3])
            if not filled or is_title or bare != line:
                continue
            chosen = [(values[i] if i < len(values) else None, unit) for i, unit in columns or filled]
            point = [value / unit for value, unit in chosen if value is not None]
            if len(chosen) != 3 or len(point) != 3 or (columns and filled[-1][0] >= n_columns):
                raise ValueError(
                    f"line {number} is not a point: {line.strip()[:60]!r}; write x, y and z in metres, "
                    "or name those columns in a heading"
                )
            if points and any(map(_TOTAL.fullmatch, cells)) and np.allclose(point, total, atol=0.01):
                continue
            total += point
            points.append(point)
            small += [(number, cells[i]) for i, unit in columns if unit > 1]
        _refuse_thousands(small)
        if not points:
            raise ValueError("there are no points; write x, y and z in metres on each line")
    return np.array(points)
