"""The arrays of a deck, after its boxes and its edits."""

import math
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from dolfinx_divfree._arrays import FloatArray
from dolfinx_divfree._meshes.readers.eclipse import keywords
from dolfinx_divfree._meshes.readers.eclipse.syntax import Statement
from dolfinx_divfree._meshes.readers.reading import RefusalError, numbers, require_room

type _Box = tuple[slice, ...]

_OPERATIONS: dict[str, Callable[[Any, Any], Any]] = {
    "EQUALS": lambda _, new: new,
    "COPY": lambda _, new: new,
    "ADD": np.add,
    "MULTIPLY": np.multiply,
    "MINVALUE": np.maximum,
    "MAXVALUE": np.minimum,
}
_REGIONS = {"M": "MULTNUM", "F": "FLUXNUM", "O": "OPERNUM"}
_FACTORS = re.compile(f"MULTPV|{keywords.MULTIPLIERS.pattern}")
_BY_LAYERS = "DX", "DY", "DZ", "TOPS"
"""These may be given for the upper layers alone."""


class Arrays:
    """The arrays that decide the flow, and one more. A cell with no value holds NaN.

    Args:
        statements: The whole deck.
        shape: ``(nx, ny, nz)``.
        key: The name of that further array, or ``None`` if the flow is asked for.
    """

    def __init__(
        self, statements: list[Statement], shape: tuple[int, ...], key: str | None
    ) -> None:
        self._shape, self._key, self._arrays = shape, key, dict[str, FloatArray]()
        self._unknown: dict[str, str] = {}
        """For an array that an unsupported edit has changed, that edit."""
        self._earlier: dict[str, FloatArray] = {}
        """The factors that GRID has given. Those of EDIT multiply them."""
        self._sources = {
            source
            for each in statements
            if each.keyword in ("COPY", "COPYREG")
            for source, *_ in each.items(8)
        }
        whole, section = tuple(slice(0, n) for n in shape), ""
        self._box: _Box = whole
        self._default_region = "F"
        for each in statements:
            if each.section == "EDIT" != section:
                names = filter(_FACTORS.fullmatch, list(self._arrays))
                self._earlier = {name: self._arrays.pop(name) for name in names}
            if each.keyword == "ENDBOX" or each.section != section:
                self._box, section = whole, each.section
            self._take(each)

    def __contains__(self, name: str) -> bool:
        """Return whether the deck gives or edits an array."""
        return name in set(self)

    def __iter__(self) -> Iterator[str]:
        """Yield the names of those arrays."""
        return iter({*self._arrays, *self._unknown, *self._earlier})

    def __getitem__(self, name: str) -> FloatArray:
        """Return an array with the axes x, y and z."""
        if name in self._unknown:
            raise RefusalError(f"{self._unknown[name]} is not supported; list the values of {name}")
        return self._array(name) * self._earlier.get(name, 1.0)

    def _array(self, name: str) -> FloatArray:
        if name not in self._arrays:
            require_room(8.0 * math.prod(self._shape))
            is_factor = name in ("ACTNUM", "NTG") or _FACTORS.fullmatch(name)
            self._arrays[name] = np.full(self._shape, 1.0 if is_factor else np.nan)
        return self._arrays[name]

    def _is_kept(self, name: str, statement: Statement) -> bool:
        """Return whether an array is needed, and refuse one that may not be changed here."""
        is_flow = bool(keywords.ARRAYS.fullmatch(name))
        if self._key is None and statement.records and keywords.CHANGES_THE_FLOW.fullmatch(name):
            raise changes_the_flow(name)
        if name != self._key and keywords.CHANGES_THE_GRID.fullmatch(name):
            raise RefusalError(f"{name} is not supported; export one grid of boxes, as text")
        places = ("", "RUNSPEC", "GRID", *["EDIT"] * (not name.startswith(("PERM", "PORO", "NTG"))))
        if is_flow and not name.endswith("NUM") and statement.section not in places:
            raise RefusalError(f"{name} is changed in {statement.section}; move that into GRID")
        return is_flow or name == self._key or name in self._sources

    def _take(self, statement: Statement) -> None:
        keyword = statement.keyword
        if keyword == "GRIDOPTS":
            self._default_region = "F" if next(statement.items(3))[1] in (None, "0") else "M"
        elif keyword == "BOX":
            self._box = self._inner_box(next(statement.items(6)), self._box, keyword)
        elif keyword in (*keywords.BOX_EDITS, *keywords.REGION_EDITS):
            self._edit(statement)
        elif keyword in keywords.OTHER_EDITS:
            for items in statement.items(14):
                if self._is_kept(name := items[keywords.OTHER_EDITS[keyword]] or "", statement):
                    self._unknown[name] = keyword
        elif keyword in keywords.GRID_LISTS:
            return
        elif self._is_kept(keyword, statement) and statement.records:
            self._assign(statement)
        elif statement.is_about_the_grid and not self._is_harmless(statement):
            raise RefusalError(
                f"{keyword} is not understood, and may change the grid; export the final arrays "
                "without it"
            )

    def _is_harmless(self, statement: Statement) -> bool:
        """Return whether a keyword is known, or is an array of the user's own such as FACIES."""
        kinds = keywords.FLAGS, keywords.RECORDS, keywords.LISTS, keywords.CHANGES_THE_FLOW
        if any(each.fullmatch(statement.keyword) for each in kinds):
            return True
        cells = math.prod(each.stop - each.start for each in self._box)
        return bool(statement.records) and statement.count() == cells

    def _assign(self, statement: Statement) -> None:
        name, values = statement.keyword, statement.values()
        sizes = tuple(each.stop - each.start for each in self._box)
        count, layer = math.prod(sizes), math.prod(sizes[:2])
        if name in _BY_LAYERS and layer <= values.size < count:
            values = np.r_[values, np.full(count - values.size, np.nan)]
        if values.size != count:
            where, cure = ("shape",) * 2 if sizes == self._shape else ("BOX", "BOX, or add ENDBOX")
            raise RefusalError(
                f"{name} has {values.size:,} values, and the {where} {sizes} takes {count:,}; "
                f"correct the {cure}"
            )
        values = values.reshape(sizes, order="F")
        np.copyto(self._array(name)[self._box], values, where=~np.isnan(values))
        if sizes == self._shape and not np.isnan(values).any():
            self._unknown.pop(name, None)

    def _edit(self, statement: Statement) -> None:
        keyword, places = statement.keyword, list[list[str | None]]()
        operation = keywords.REGION_EDITS.get(keyword, keyword)
        for first, second, *place in statement.items(8):
            # A record takes the limits that it leaves out from the one before.
            places = [place] if all(place) else [*places, place]
            name = second if operation == "COPY" else first
            if not (first and name and (second or keyword != operation)):
                raise RefusalError(f"a record of {keyword} lacks an item; correct it")
            if not self._is_kept(name, statement):
                continue
            cells: Any = self._box if keyword == operation else self._region(keyword, *place[:2])
            for limits in places if keyword == operation else ():
                cells = self._inner_box(limits, cells, keyword)
            if cells is None:
                self._unknown[name] = f"{keyword} on a region array that is not given"
                continue
            if operation == "COPY" and first in self._unknown:
                self._unknown[name] = self._unknown[first]
            if name == "PORV" and np.isnan(old := self._array(name)[cells]).any():
                # The pore volumes are not computed, so only their zeros are followed.
                if self._key != name and operation == "MULTIPLY":
                    self._array(name)[cells] = np.nan_to_num(old, nan=1)
                elif operation == "ADD" and numbers([second or "0"], keyword)[0] < 0:
                    self._unknown[name] = f"{keyword} of a negative pore volume"
            new = (
                self._array(first)[cells]
                if operation == "COPY"
                else numbers([second or "0"], keyword)[0]
            )
            self._array(name)[cells] = _OPERATIONS[operation](self._array(name)[cells], new)

    def _region(self, keyword: str, number: str | None, letter: str | None) -> Any:
        """Return which cells are in a region, or ``None`` if that is not plain."""
        name = _REGIONS.get((letter or self._default_region)[0], "")
        if name not in self or name in self._unknown or number is None:
            return None
        regions = np.nan_to_num(self[name], nan=1)
        return regions == numbers([number], keyword)[0]

    def _inner_box(self, items: list[str | None], before: _Box, keyword: str) -> _Box:
        """Return the cells between six limits. With none given, they are those ``before``."""
        if not any(items):
            return before
        old, whole = (
            np.ravel([(each.start + 1, each.stop) for each in box])
            for box in (before, [slice(0, n) for n in self._shape])
        )
        limits = numbers([each or "nan" for each in items], keyword)
        if (np.isnan(limits) & (old != whole)).any():
            raise RefusalError(
                f"{keyword} leaves out only some limits of its box, which Eclipse and OPM fill in "
                "differently; give all six"
            )
        lows, highs = np.where(np.isnan(limits), old, limits).reshape(3, 2).T
        if not ((lows >= 1) & (lows <= highs) & (highs <= self._shape)).all():
            raise RefusalError(
                f"a box of {keyword} is not inside the grid {self._shape}; correct it"
            )
        return tuple(slice(int(low) - 1, int(high)) for low, high in zip(lows, highs, strict=True))


def changes_the_flow(keyword: str) -> RefusalError:
    """Return the refusal of a keyword that acts on the connections between cells."""
    return RefusalError(
        f"{keyword} is not supported: it changes the flow between cells, which no permeability of "
        'theirs can show. Read the arrays as they are with key="PERMX" and so on, and model its '
        "effect yourself"
    )
