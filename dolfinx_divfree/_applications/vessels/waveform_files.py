"""A table of times and flow rates, as spreadsheets, scripts and SimVascular write it. Serial.

The rows of the table begin at the first line that has two numbers. The lines before it are
headings. SimVascular's first line has the count of the rows and that of the Fourier modes.
"""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dolfinx_divfree._arrays import FloatArray
from dolfinx_divfree._meshes.readers.reading import RefusalError
from dolfinx_divfree._meshes.readers.text import read_text

type Columns = Sequence[int | str]

_MOST_BYTES = 50_000_000
"""A period of a million rows is shorter. A larger file is something else."""
_COMMENT = re.compile(r"#(?![A-Z]\S*[!?]|N/A).*")
"""A spreadsheet's error, such as ``#DIV/0!``, is none."""
_NUMBER = re.compile(r"[-+]?(\d+(\.\d*|,\d+)?|\.\d+)([eEdD][-+]?\d+)?")
"""With a decimal point or a decimal comma, and with the exponent of C or of Fortran."""
_LIKE_A_TIME = re.compile(rf"{_NUMBER.pattern}|#.*|nan|-?inf(inity)?|n/?a|null", re.IGNORECASE)
"""A number, or what programs write for one that they lack."""
_BETWEEN_BLANKS = re.compile(rf"{_NUMBER.pattern}(\s+{_NUMBER.pattern})+")
"""A row of numbers with blanks between them, in which a comma must be a decimal one."""


@dataclass(frozen=True)
class Table:
    """A file's two columns, and whether its name or its first line shows it to be SimVascular's."""

    times: FloatArray
    rates: FloatArray
    is_simvascular: bool


class _Line(NamedTuple):
    """A line that is not empty: its number in the file, from 1, and its fields."""

    number: int
    fields: list[str]

    @property
    def numeric(self) -> list[int]:
        """The places of the fields that are numbers."""
        return [place for place, field in enumerate(self.fields) if _NUMBER.fullmatch(field)]

    def field(self, place: int) -> str:
        """Return a field, which is empty beyond the line's end."""
        return self.fields[place] if place < len(self.fields) else ""


def read_table(path: Path, columns: Columns | None) -> Table:
    """Return a file's times and rates, or raise :class:`RefusalError` with the line at fault."""
    if path.stat().st_size > _MOST_BYTES:
        raise RefusalError(f"it has over {_MOST_BYTES:,} bytes; give one period alone")
    texts = enumerate(read_text(path).replace("\N{MINUS SIGN}", "-").split("\n"), 1)
    lines = [_Line(number, _fields(_COMMENT.sub("", text))) for number, text in texts]
    lines = [line for line in lines if any(line.fields)]
    first = _first_row(lines)
    headings, rows = lines[:first], lines[first:]
    is_flow = path.suffix.lower() == ".flow"
    has_counts = _begins_with_counts(rows, is_flow)
    rows = rows[has_counts:]
    if len(rows) < 4:
        raise RefusalError("it needs four rows or more, each with a time and a flow rate")

    places = _chosen_places(columns, headings) if columns else _numeric_places(rows)
    times, rates = _values(rows, places)
    falls = np.flatnonzero(np.diff(times) <= 0)
    if falls.size:
        if (np.diff(rates) > 0).all():
            raise RefusalError(
                f"its times must come first; swap its columns, or give columns=({places[1]}, "
                f"{places[0]})"
            )
        n = falls[0]
        raise RefusalError(
            f"its times must rise, but line {rows[n + 1].number} has {times[n + 1]:g} after "
            f"{times[n]:g}; correct or delete one of those two rows"
        )
    return Table(times, rates, has_counts or is_flow)


def _fields(line: str) -> list[str]:
    """Split a line at the first kind of separator that it has."""
    # Tabs and spaces that only align numbers leave no empty fields between them.
    if _BETWEEN_BLANKS.fullmatch(line.strip()):
        return line.split()
    for separator in "\t;,":
        if separator in line:
            row = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True))
            return [field.strip() for field in row]
    return line.replace('"', "").split()


def _first_row(lines: list[_Line]) -> int:
    """Return the place of the table's first row. One that is spoilt must not pass for a heading."""
    first = next((n for n, line in enumerate(lines) if len(line.numeric) > 1), len(lines))
    for n, line in enumerate(lines[:first]):
        begins_like_a_time = _LIKE_A_TIME.fullmatch(next(filter(None, line.fields)))
        # A title may have a number in it, but it does not come between the headings and the rows.
        follows_headings = 0 < n == first - 1 and len(line.fields) == len(lines[n - 1].fields)
        if line.numeric and (begins_like_a_time or follows_headings):
            return n
    return first


def _begins_with_counts(rows: list[_Line], is_flow: bool) -> bool:
    """Return whether the first row is SimVascular's line of counts, and check the count if so."""
    if len(rows) < 2 or not rows[1].numeric:
        return False
    counts = list(filter(None, rows[0].fields))
    if len(counts) != 2 or not all(map(str.isdecimal, counts)):
        return False
    # A time would be less than the next one.
    is_no_time = int(counts[0]) > _value(rows[1].fields[rows[1].numeric[0]])
    is_right = int(counts[0]) == len(rows) - 1
    if is_no_time and is_flow and not is_right:
        raise RefusalError(
            f"line {rows[0].number} counts {counts[0]} rows, and {len(rows) - 1} follow; it may be "
            "cut short, or else correct that count"
        )
    return is_no_time and is_right


def _numeric_places(rows: list[_Line]) -> list[int]:
    """Return the two columns that hold numbers in most rows, or refuse a table with more."""
    counts = np.bincount([place for row in rows for place in row.numeric])
    places = np.flatnonzero(counts > len(rows) / 2).tolist()
    if len(places) > 2:
        raise RefusalError(
            f"it has numbers in {len(places)} columns; choose those of the time and the flow rate, "
            f"as columns=({places[0]}, {places[1]}) does, or delete the others"
        )
    if len(places) < 2:
        raise RefusalError("it needs two columns of numbers: a time and a flow rate")
    for row in rows:
        if len(row.numeric) > 2:
            raise RefusalError(
                f"line {row.number} has more than two numbers; delete the others, or choose the "
                f"time and the flow rate, as columns=({places[0]}, {places[1]}) does"
            )
    return [int(place) for place in places]


def _chosen_places(columns: Columns, headings: list[_Line]) -> list[int]:
    """Return the places of the user's two columns."""
    if isinstance(columns, str) or len(columns) != 2 or columns[0] == columns[1]:
        raise RefusalError(f"columns must name two, for the time and the rate, not {columns!r}")
    place_of = {name: place for line in headings for place, name in enumerate(line.fields) if name}
    for column in columns:
        if column not in place_of and not (isinstance(column, int) and column >= 0):
            known = ", ".join(map(repr, place_of)) or "none"
            raise RefusalError(f"it has no column {column!r}; its headings are {known}")
    return [place_of[each] if isinstance(each, str) else each for each in columns]


def _values(rows: list[_Line], places: list[int]) -> FloatArray:
    """Return the numbers in some columns, by column."""
    for row in rows:
        for place, meaning in zip(places, ("time", "flow rate"), strict=True):
            if not _NUMBER.fullmatch(row.field(place)):
                found = repr(row.field(place)) if row.field(place) else "nothing"
                raise RefusalError(
                    f"line {row.number} has {found} where its {meaning} belongs; give a plain "
                    "number there, or delete the line"
                )
    fields = [[row.fields[place] for row in rows] for place in places]
    marks = {mark for column in fields for field in column for mark in ".," if mark in field}
    if len(marks) > 1:
        row = next(row for row in rows if any("," in row.fields[place] for place in places))
        raise RefusalError(
            f"line {row.number} has a comma in a number, and other numbers have a point; write "
            "them all with one decimal mark, and with none between the thousands"
        )
    return np.array([list(map(_value, column)) for column in fields])


def _value(field: str) -> float:
    return float(field.replace(",", ".").lower().replace("d", "e"))
