"""An Eclipse deck as a scan: its permeabilities, or another of its arrays.

With the net-to-gross ratio NTG, the permeability is ``(NTG PERMX, NTG PERMY, PERMZ)``. On a grid of
boxes that gives a simulator's transmissibilities. A deck is refused if a simulator would connect
its cells in some further way, which no permeability can show.
"""

from pathlib import Path

import numpy as np

from dolfinx_divfree._arrays import BoolArray, FloatArray
from dolfinx_divfree._meshes.readers.eclipse import keywords
from dolfinx_divfree._meshes.readers.eclipse.arrays import CellArrays, changes_the_flow
from dolfinx_divfree._meshes.readers.eclipse.geometry import cell_widths
from dolfinx_divfree._meshes.readers.eclipse.syntax import Statement, parse_deck
from dolfinx_divfree._meshes.readers.reading import RefusalError
from dolfinx_divfree._meshes.readers.scans import Scan, merge_equal_widths
from dolfinx_divfree._meshes.readers.text import parse_numbers

type _Latest = dict[str, Statement]
"""By keyword, its last statement in RUNSPEC or in the sections of the grid."""

SUFFIXES = ".grdecl", ".inc", ".data"
_PERMEABILITIES = ["PERMX", "PERMY", "PERMZ"]
_GRID_UNITS = {"METRES": 1.0, "METERS": 1.0, "FEET": 0.3048, "CM": 0.01} | keywords.METRES
_CUBIC_METRES = {1.0: 1.0, 0.3048: 0.158987295, 0.01: 1e-6}
"""The unit of a pore volume, by that of the lengths. In field units it is a barrel."""
_WIDTH_RTOL = 1e-12
"""Widths that differ by no more than such round-off are given as one."""
_DEFAULT_MINPV = 1e-6
"""The pore volume below which MINPV removes a cell, if its record gives none."""
_DEFAULT_PINCH = 1e-3
"""The thickness up to which PINCH bridges an inactive cell, if its record gives none."""


def read(path: Path, shape: tuple[int, ...] | None, key: str | None) -> Scan:
    """Return the permeabilities, or another array, with zeros in inactive cells.

    Args:
        path: A deck, or a file of some of its arrays.
        shape: ``(nx, ny, nz)`` or ``(nx, ny)``, if the user gives it.
        key: The keyword of that other array.
    """
    key = key.upper() if key else None
    statements = parse_deck(path, needs_every_file=key is not None)
    latest = {
        statement.keyword: statement
        for statement in statements
        if statement.is_about_the_grid or statement.section == "RUNSPEC"
    }
    shape = _grid_shape(latest, shape, key or "PERMX")
    arrays = CellArrays(statements, (*shape, 1)[:3], key)
    grid_lists = {name: latest[name].values() for name in keywords.GRID_LISTS if name in latest}
    widths = cell_widths(arrays, grid_lists, shape)
    system_unit, grid_unit = _length_units(latest)
    widths = [each * (grid_unit or 1.0) for each in widths]

    active = _active_cells(arrays, key)
    if key:
        values = _on_active_cells(arrays, key, active).reshape(shape)
    else:
        _refuse_multipliers(arrays, active)
        if len(widths) == 3:
            deck_unit = system_unit or grid_unit or 1.0
            _refuse_removed_cells(arrays, latest, active, widths, deck_unit)
            _refuse_bridged_cells(latest, active, widths[2], deck_unit)
        values = _permeabilities(arrays, active)
        if values.ndim == 3:
            values = values.reshape(shape)
    if not widths:
        return Scan(values)
    spacing = tuple(merge_equal_widths(each, _WIDTH_RTOL) for each in widths)
    return Scan(values, spacing, "m" if grid_unit else None)


def _grid_shape(latest: _Latest, given: tuple[int, ...] | None, wanted: str) -> tuple[int, ...]:
    """Return the shape that the deck or the user gives. If both do, they must agree.

    Args:
        latest: The deck's statements.
        given: The user's shape.
        wanted: The array that is asked for. If there is no shape, the refusal counts its values.
    """
    shapes = set()
    for keyword in {"SPECGRID", "DIMENS"} & set(latest):
        *sizes, _, is_radial = next(latest[keyword].items(5))
        numbers = parse_numbers([size or "1" for size in sizes], keyword)
        shapes.add(tuple(numbers.astype(int).tolist()))
        if is_radial and is_radial.startswith("T"):
            raise RefusalError("its SPECGRID is radial; resample it onto boxes")
    if len(shapes) > 1 or any(min(each) < 1 for each in shapes):
        raise RefusalError(
            f"its SPECGRID or DIMENS gives {' and '.join(map(str, shapes))}; correct it"
        )
    if shapes:
        shape = shapes.pop()
        if given and given != shape:
            raise RefusalError(f"its grid has the shape {shape}, not {given}; leave the shape out")
        return shape
    if given:
        return given
    count = f"{latest[wanted].values().size:,} values" if wanted in latest else f"no {wanted}"
    raise RefusalError(f"it has {count} and no SPECGRID; give its shape (nx, ny, nz)")


def _length_units(latest: _Latest) -> tuple[float | None, float | None]:
    """Return in metres the unit of the deck's system, and that of its grid; ``None`` if unsaid."""
    named = {length for system, length in keywords.METRES.items() if system in latest}
    if len(named) > 1:
        raise RefusalError("it names two systems of units, such as METRIC and FIELD; remove one")
    system_unit = None
    if named:
        system_unit = named.pop()
    elif "RUNSPEC" in latest:  # A part of a deck has no default, as its system is the whole's.
        system_unit = keywords.METRES["METRIC"]
    if "GRIDUNIT" not in latest:
        return system_unit, system_unit
    name = next(latest["GRIDUNIT"].items(2))[0] or "METRES"
    if name not in _GRID_UNITS:
        raise RefusalError(f"its GRIDUNIT {name} is not known; use METRES, FEET or CM")
    return system_unit, _GRID_UNITS[name]


def _active_cells(arrays: CellArrays, key: str | None) -> BoolArray:
    """Return which cells have ACTNUM and a pore volume. The array ``key`` itself removes none."""
    active: BoolArray = arrays["ACTNUM"] != 0
    for name in ("PORO", "NTG", "MULTPV"):
        if name in arrays and name != key:
            active &= _on_active_cells(arrays, name, active) != 0
    if "PORV" in arrays and key != "PORV":  # It need not be given in every cell.
        active &= arrays["PORV"] != 0
    return active


def _on_active_cells(arrays: CellArrays, name: str, active: BoolArray) -> FloatArray:
    """Return an array that must have a value in each active cell, with zeros in the others."""
    if name not in arrays:
        raise RefusalError(f"it has no {name}; add that, or INCLUDE its file")
    values = np.where(active, arrays[name], 0)
    if np.isnan(values).any():
        raise RefusalError(f"{name} leaves values to a default; give one for each active cell")
    return values


def _permeabilities(arrays: CellArrays, active: BoolArray) -> FloatArray:
    """Return one for each cell if it is isotropic everywhere, or else three on a fourth axis."""
    names = [name for name in _PERMEABILITIES if name in arrays]
    if names == _PERMEABILITIES:
        kx, ky, kz = (_on_active_cells(arrays, name, active) for name in names)
    elif names in ([], ["PERMX"]):
        kx = ky = kz = _on_active_cells(arrays, "PERMX", active)
    else:
        raise RefusalError(
            f"it has {' and '.join(names)} alone; add the others, or give one as the key"
        )
    if "NTG" in arrays:
        net_to_gross = _on_active_cells(arrays, "NTG", active)
        kx = net_to_gross * kx
        ky = net_to_gross * ky
    if np.array_equal(kx, kz) and np.array_equal(ky, kz):
        return kz
    return np.stack([kx, ky, kz], axis=-1)


def _refuse_multipliers(arrays: CellArrays, active: BoolArray) -> None:
    """Refuse a deck that scales the transmissibility of a face of an active cell."""
    for name in sorted(arrays):
        if keywords.MULTIPLIERS.fullmatch(name) and (arrays[name][active] != 1).any():
            raise changes_the_flow(name)


def _refuse_removed_cells(
    arrays: CellArrays, latest: _Latest, active: BoolArray, widths: list[FloatArray], unit: float
) -> None:
    """Refuse a deck in which an active cell has less than the least pore volume that it allows.

    Args:
        arrays: The deck's arrays.
        latest: Its statements.
        active: Which cells are active, shape ``(nx, ny, nz)``.
        widths: The widths of the cells along each axis, in metres.
        unit: The unit of length of the deck's system, in metres.
    """
    for name in {"MINPV", "MINPORV", "MINPVV"} & {*latest, *arrays}:
        least = arrays[name] if name in arrays else _first_number(latest[name], _DEFAULT_MINPV)
        factors = [arrays[each] for each in ("PORO", "NTG", "MULTPV") if each in arrays]
        pore_volumes = np.prod(np.broadcast_arrays(*np.ix_(*widths), *factors), axis=0)
        if (active & (pore_volumes < least * _CUBIC_METRES[unit])).any():
            raise RefusalError(
                f"{name} would remove cells that are active; set ACTNUM to zero there, or remove it"
            )


def _refuse_bridged_cells(
    latest: _Latest, active: BoolArray, heights: FloatArray, unit: float
) -> None:
    """Refuse a deck whose PINCH would connect two active cells across a thin inactive one.

    Args:
        latest: The deck's statements.
        active: Which cells are active, shape ``(nx, ny, nz)``.
        heights: The heights of the layers, in metres.
        unit: The unit of length of the deck's system, in metres.
    """
    for name in {"PINCH", "PINCHOUT"} & set(latest):
        has_active_above = np.logical_or.accumulate(active, axis=2)
        has_active_below = np.logical_or.accumulate(active[..., ::-1], axis=2)[..., ::-1]
        is_thin = heights <= _first_number(latest[name], _DEFAULT_PINCH) * unit
        if (has_active_above & has_active_below & ~active & is_thin).any():
            raise RefusalError(f"{name} would join cells across thin inactive ones; remove it")


def _first_number(statement: Statement, default: float) -> float:
    """Return the first item of MINPV, PINCH or their kin, which have at most five."""
    item = next(statement.items(5))[0] if statement.records else None
    return float(parse_numbers([item], statement.keyword)[0]) if item else default
