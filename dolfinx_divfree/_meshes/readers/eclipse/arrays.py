"""The interpreter of an Eclipse deck: it carries out the statements that set arrays on the cells.

A keyword such as PERMX lists a value for each cell of the *current box*, with x running fastest.
That box is the whole grid, but from BOX to ENDBOX or the end of the section. An *edit* such as
MULTIPLY changes an array in a box, and one such as MULTIREG where a region array has some number.
"""

import math
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from dolfinx_divfree._arrays import BoolArray, FloatArray, IntArray
from dolfinx_divfree._meshes.readers.eclipse import keywords
from dolfinx_divfree._meshes.readers.eclipse.syntax import Statement
from dolfinx_divfree._meshes.readers.reading import RefusalError, require_room
from dolfinx_divfree._meshes.readers.text import parse_numbers

type _Box = tuple[slice, ...]
type _Items = list[str | None]

_OPERATIONS: dict[str, Callable[[Any, Any], Any]] = {
    "EQUALS": lambda _, operand: operand,
    "COPY": lambda _, operand: operand,
    "ADD": np.add,
    "MULTIPLY": np.multiply,
    "MINVALUE": np.maximum,
    "MAXVALUE": np.minimum,
}
"""The new values of an edit, from the old ones and its operand."""
_REGION_ARRAYS = {"M": "MULTNUM", "F": "FLUXNUM", "O": "OPERNUM"}
"""By the letter with which an edit names one."""
_FACTORS = re.compile(f"MULTPV|{keywords.MULTIPLIERS.pattern}")
"""Arrays that are 1 by default, and whose values in EDIT multiply those in GRID."""
_BY_LAYERS = "DX", "DY", "DZ", "TOPS"
"""These may be given for the upper layers alone."""
_BOX_LIMITS = 6
"""The first and the last index along x, then y, then z, counted from 1."""
_EDIT_ITEMS = 2 + _BOX_LIMITS
"""An edit's record names an array and an operand, and then a box or a region."""
_LONGEST_RECORD = 14
"""The items of a record of COPYBOX, which has two arrays and two boxes."""


class CellArrays:
    """The final values of the arrays that decide the flow, and of one more, by name.

    Each has the shape ``(nx, ny, nz)``, and NaN in a cell that the deck gives no value.

    Args:
        statements: The whole deck.
        shape: ``(nx, ny, nz)``.
        key: The name of that further array, or ``None`` if the permeability is asked for.
    """

    def __init__(
        self, statements: list[Statement], shape: tuple[int, ...], key: str | None
    ) -> None:
        self._shape = shape
        self._key = key
        self._arrays: dict[str, FloatArray] = {}
        self._unsupported: dict[str, str] = {}
        """For an array that an unsupported edit has changed, that edit."""
        self._grid_factors: dict[str, FloatArray] = {}
        """The factors that GRID has given. Those of EDIT multiply them."""
        self._copied = {
            items[0]
            for statement in statements
            if statement.keyword in ("COPY", "COPYREG")
            for items in statement.items(_EDIT_ITEMS)
        }
        self._whole_grid = tuple(slice(0, size) for size in shape)
        self._box: _Box = self._whole_grid
        self._default_region = "F"

        section = ""
        for statement in statements:
            is_new_section = statement.section != section
            section = statement.section
            if is_new_section and section == "EDIT":
                names = [name for name in self._arrays if _FACTORS.fullmatch(name)]
                self._grid_factors = {name: self._arrays.pop(name) for name in names}
            if is_new_section or statement.keyword == "ENDBOX":
                self._box = self._whole_grid
            self._execute(statement)

    def __contains__(self, name: str) -> bool:
        """Return whether the deck gives or edits an array."""
        return name in set(self)

    def __iter__(self) -> Iterator[str]:
        """Yield the names of those arrays."""
        return iter({*self._arrays, *self._unsupported, *self._grid_factors})

    def __getitem__(self, name: str) -> FloatArray:
        """Return a copy of an array, or refuse one that an unsupported edit has changed."""
        if name in self._unsupported:
            edit = self._unsupported[name]
            raise RefusalError(f"{edit} is not supported; list the values of {name}")
        return self._array(name) * self._grid_factors.get(name, 1.0)

    def _array(self, name: str) -> FloatArray:
        """Return the array that is edited in place. A new one has its default in each cell."""
        if name not in self._arrays:
            require_room(8.0 * math.prod(self._shape))
            is_factor = name in ("ACTNUM", "NTG") or _FACTORS.fullmatch(name)
            self._arrays[name] = np.full(self._shape, 1.0 if is_factor else np.nan)
        return self._arrays[name]

    def _execute(self, statement: Statement) -> None:
        """Carry out one statement, ignore it if it changes nothing here, or refuse it."""
        keyword = statement.keyword
        if keyword == "GRIDOPTS":
            _, num_multnum_regions, _ = next(statement.items(3))
            self._default_region = "F" if num_multnum_regions in (None, "0") else "M"
        elif keyword == "BOX":
            self._box = self._parse_box(next(statement.items(_BOX_LIMITS)), self._box, keyword)
        elif keyword in keywords.BOX_EDITS or keyword in keywords.REGION_EDITS:
            self._edit(statement)
        elif keyword in keywords.UNSUPPORTED_EDITS:
            for items in statement.items(_LONGEST_RECORD):
                target = items[keywords.UNSUPPORTED_EDITS[keyword]] or ""
                if self._is_needed(target, statement):
                    self._unsupported[target] = keyword
        elif keyword in keywords.GRID_LISTS:
            return
        elif self._is_needed(keyword, statement) and statement.records:
            self._assign(statement)
        elif statement.is_about_the_grid and not self._is_harmless(statement):
            raise RefusalError(
                f"{keyword} is not understood, and may change the grid; export the final arrays "
                "without it"
            )

    def _is_needed(self, name: str, statement: Statement) -> bool:
        """Return whether an array is needed, and refuse one that ``statement`` may not change."""
        if self._key is None and statement.records and keywords.CHANGES_THE_FLOW.fullmatch(name):
            raise changes_the_flow(name)
        if name != self._key and keywords.CHANGES_THE_GRID.fullmatch(name):
            raise RefusalError(f"{name} is not supported; export one grid of boxes, as text")
        decides_flow = bool(keywords.FLOW_ARRAYS.fullmatch(name))
        sections = ["", "RUNSPEC", "GRID"]
        if not name.startswith(("PERM", "PORO", "NTG")):
            sections.append("EDIT")
        if decides_flow and not name.endswith("NUM") and statement.section not in sections:
            raise RefusalError(f"{name} is changed in {statement.section}; move that into GRID")
        return decides_flow or name == self._key or name in self._copied

    def _is_harmless(self, statement: Statement) -> bool:
        """Return whether a keyword is known, or is an array of the user's own such as FACIES."""
        keyword = statement.keyword
        if keywords.is_known(keyword) and not keywords.CHANGES_THE_GRID.fullmatch(keyword):
            return True
        return bool(statement.records) and statement.num_values() == math.prod(_sizes(self._box))

    def _assign(self, statement: Statement) -> None:
        """Put the values that a statement lists into the current box. Defaults change nothing."""
        name = statement.keyword
        values = statement.values()
        sizes = _sizes(self._box)
        count = math.prod(sizes)
        is_whole_grid = sizes == self._shape
        if name in _BY_LAYERS and math.prod(sizes[:2]) <= values.size < count:
            values = np.r_[values, np.full(count - values.size, np.nan)]
        if values.size != count:
            extent = "shape" if is_whole_grid else "BOX"
            cure = "correct the shape" if is_whole_grid else "correct the BOX, or add ENDBOX"
            raise RefusalError(
                f"{name} has {values.size:,} values, and the {extent} {sizes} takes {count:,}; "
                f"{cure}"
            )
        values = values.reshape(sizes, order="F")
        np.copyto(self._array(name)[self._box], values, where=~np.isnan(values))
        if is_whole_grid and not np.isnan(values).any():
            self._unsupported.pop(name, None)

    def _edit(self, statement: Statement) -> None:
        """Carry out each record of an edit of boxes or of regions."""
        keyword = statement.keyword
        is_by_region = keyword in keywords.REGION_EDITS
        operation = keywords.REGION_EDITS.get(keyword, keyword)
        # A record takes the limits that it leaves out from the one before. So these are kept, from
        # the last record that gave all six.
        limit_lists: list[_Items] = []
        for first, second, *place in statement.items(_EDIT_ITEMS):
            limit_lists = [place] if all(place) else [*limit_lists, place]
            target, operand = (second, first) if operation == "COPY" else (first, second)
            if not (first and target and (second or is_by_region)):
                raise RefusalError(f"a record of {keyword} lacks an item; correct it")
            if not self._is_needed(target, statement):
                continue
            if is_by_region:
                region = self._region(keyword, number=place[0], letter=place[1])
                if region is None:
                    self._unsupported[target] = f"{keyword} on a region array that is not given"
                else:
                    self._apply(keyword, target, operand or "0", region)
            else:
                box = self._box
                for limits in limit_lists:
                    box = self._parse_box(limits, box, keyword)
                self._apply(keyword, target, operand or "0", box)

    def _apply(self, keyword: str, target: str, operand: str, cells: _Box | BoolArray) -> None:
        """Carry out one record of an edit.

        Args:
            keyword: The keyword of the edit.
            target: The name of the array to change.
            operand: The text of a number, or for a copy the name of the source.
            cells: Where to change it.
        """
        operation = keywords.REGION_EDITS.get(keyword, keyword)
        if operation == "COPY" and operand in self._unsupported:
            self._unsupported[target] = self._unsupported[operand]
        array = self._array(target)
        if target == "PORV" and np.isnan(array[cells]).any():
            # The pore volumes are not computed, so only their zeros are followed.
            if operation == "MULTIPLY" and self._key != target:
                array[cells] = np.nan_to_num(array[cells], nan=1)
            elif operation == "ADD" and parse_numbers([operand], keyword)[0] < 0:
                self._unsupported[target] = f"{keyword} of a negative pore volume"
        if operation == "COPY":
            values = self._array(operand)[cells]
        else:
            values = parse_numbers([operand], keyword)[0]
        array[cells] = _OPERATIONS[operation](array[cells], values)

    def _region(self, keyword: str, number: str | None, letter: str | None) -> BoolArray | None:
        """Return which cells are in a region, or ``None`` if the deck does not say.

        Args:
            keyword: The keyword of the edit, for a refusal.
            number: The region's number. A cell with none is in region 1.
            letter: Its first letter names the region array.
        """
        name = _REGION_ARRAYS.get((letter or self._default_region)[0], "")
        if name not in self or name in self._unsupported or number is None:
            return None
        regions = np.nan_to_num(self[name], nan=1)
        return np.asarray(regions == parse_numbers([number], keyword)[0])

    def _parse_box(self, items: _Items, previous: _Box, keyword: str) -> _Box:
        """Return the box that six limits give.

        Args:
            items: The limits, some of which may be left to their defaults.
            previous: The box that holds if all are.
            keyword: The keyword of the statement, for a refusal.
        """
        if not any(items):
            return previous
        old_limits = _limits(previous)
        limits = parse_numbers([item or "nan" for item in items], keyword)
        is_default = np.isnan(limits)
        if (is_default & (old_limits != _limits(self._whole_grid))).any():
            raise RefusalError(
                f"{keyword} leaves out only some limits of its box, which Eclipse and OPM fill in "
                "differently; give all six"
            )
        lows, highs = np.where(is_default, old_limits, limits).reshape(3, 2).T
        if not ((lows >= 1) & (lows <= highs) & (highs <= self._shape)).all():
            raise RefusalError(
                f"a box of {keyword} is not inside the grid {self._shape}; correct it"
            )
        return tuple(slice(int(low) - 1, int(high)) for low, high in zip(lows, highs, strict=True))


def _sizes(box: _Box) -> tuple[int, ...]:
    """Return a box's number of cells along each axis."""
    return tuple(each.stop - each.start for each in box)


def _limits(box: _Box) -> IntArray:
    """Return a box's six limits, as a deck gives them."""
    return np.ravel([(each.start + 1, each.stop) for each in box])


def changes_the_flow(keyword: str) -> RefusalError:
    """Return the refusal of a keyword that acts on the connections between cells."""
    return RefusalError(
        f"{keyword} is not supported: it changes the flow between cells, which no permeability of "
        'theirs can show. Read the arrays as they are with key="PERMX" and so on, and model its '
        "effect yourself"
    )
