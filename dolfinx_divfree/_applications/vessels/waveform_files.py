"""A table of times and flow rates, as spreadsheets, scripts and SimVascular write it. Serial.

The lines before the table's first row are headings, and so are comments that fill such a line.
SimVascular's first line has the count of the rows and that of the Fourier modes.
"""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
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
_LIKE_A_TIME = re.compile(r"[-+.]*\d.*|#.*|nan|-?inf(inity)?|n/?a|null", re.IGNORECASE)
"""What begins as a number does, or what programs write for one that they lack."""
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
"""A number whose comma may be a decimal one, or may stand between thousands."""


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
    texts = read_text(path).replace("\N{MINUS SIGN}", "-").split("\n")
    lines = [_Line(n, _fields(_COMMENT.sub("", text))) for n, text in enumerate(texts, 1)]
    lines = [line for line in lines if any(line.fields)]
    rows = lines[_first_row(lines) :]
    is_flow = path.suffix.lower() == ".flow"
    has_counts = _begins_with_counts(rows, is_flow)
    rows = rows[has_counts:]
    if len(rows) < 4:
        raise RefusalError("it needs four rows or more, each with a time and a flow rate")

    if columns:
        headings = [_fields(text.lstrip("# ")) for text in texts[: rows[0].number - 1]]
        places = _chosen_places(columns, headings, rows)
    else:
        # Tabs that only align two columns leave empty fields, at places that differ by row.
        filled = [_Line(row.number, list(filter(None, row.fields))) for row in rows]
        rows = filled if all(len(row.fields) == 2 for row in filled) else rows
        places = _numeric_places(rows)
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
    """Split a line at the kind of separator that leaves only numbers, or else the most."""
    splits = [
        next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True))
        for separator in ";\t,"
        if separator in line
    ]
    splits = [[field.strip() for field in fields] for fields in splits]
    splits.append(line.replace('"', "").strip().strip(";,").split())

    def merit(fields: list[str]) -> tuple[bool, int]:
        count = sum(map(bool, map(_NUMBER.fullmatch, fields)))
        return 0 < count == sum(map(bool, fields)), count

    return max(splits, key=merit)


def _first_row(lines: list[_Line]) -> int:
    """Return the place of the table's first row. One that is spoilt must not pass for a heading."""
    for n, (line, following) in enumerate(pairwise(lines)):
        first_field = next(filter(None, line.fields))
        is_like_the_next = len(line.numeric) > 1 and line.numeric == following.numeric
        # A title may have numbers in it, but it does not come between the headings and the rows.
        is_between = n > 0 and len(line.fields) == len(following.fields) == len(following.numeric)
        has_worded_time = is_between and any(map(_NUMBER.fullmatch, first_field.split()))
        if line.numeric and (
            _LIKE_A_TIME.fullmatch(first_field) or is_like_the_next or has_worded_time
        ):
            return n
    return len(lines)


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
            f"it has numbers in the columns {places}, counted from 0; give columns=(time, rate), "
            "with the places or the headings of those two, or delete the others"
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


def _chosen_places(columns: Columns, headings: list[list[str]], rows: list[_Line]) -> list[int]:
    """Return the places of the user's two columns."""
    if isinstance(columns, str) or len(columns) != 2 or columns[0] == columns[1]:
        raise RefusalError(f"columns must name two, for the time and the rate, not {columns!r}")
    width = len(rows[0].fields)
    for row in rows:
        if len(row.fields) != width:
            raise RefusalError(
                f"line {row.number} has {len(row.fields)} fields and line {rows[0].number} has "
                f"{width}, so its columns cannot be told; give each row the same number"
            )
    named = [(name, n) for line in headings if len(line) == width for n, name in enumerate(line)]
    places = []
    for column in columns:
        found = {n for name, n in named if name == column} or {column} & set(range(width))
        if len(found) != 1:
            known = ", ".join(repr(name) for name, _ in named if name) or "none"
            raise RefusalError(
                f"it has no one column {column!r}; give a place from 0 to {width - 1}, or one of "
                f"the headings in a line of {width} fields, which are {known}"
            )
        places.append(int(found.pop()))
    return places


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
    with_comma = [field for column in fields for field in column if "," in field]
    has_points = any("." in field for column in fields for field in column)
    if with_comma and (has_points or all(map(_THOUSANDS.fullmatch, with_comma))):
        row = next(row for row in rows if any("," in row.fields[place] for place in places))
        raise RefusalError(
            f"line {row.number} has a comma that may stand between thousands; write all numbers "
            "with a decimal point, and with no mark between the thousands"
        )
    return np.array([list(map(_value, column)) for column in fields])


def _value(field: str) -> float:
    return float(field.replace(",", ".").lower().replace("d", "e"))
