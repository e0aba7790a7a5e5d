"""The permeabilities of a deck, or another of its arrays."""

from pathlib import Path

import numpy as np

from dolfinx_divfree._arrays import BoolArray, FloatArray
from dolfinx_divfree._meshes.readers.eclipse import keywords
from dolfinx_divfree._meshes.readers.eclipse.arrays import Arrays, changes_the_flow
from dolfinx_divfree._meshes.readers.eclipse.geometry import cell_widths
from dolfinx_divfree._meshes.readers.eclipse.syntax import Deck, Statement
from dolfinx_divfree._meshes.readers.reading import RefusalError, numbers
from dolfinx_divfree._meshes.readers.scans import Scan, as_spacing

SUFFIXES = ".grdecl", ".inc", ".data"
_PERMEABILITIES = "PERMX", "PERMY", "PERMZ"
_GRID_UNITS = {"METRES": 1.0, "METERS": 1.0, "FEET": 0.3048, "CM": 0.01} | keywords.METRES
_CUBIC_METRES = {1.0: 1.0, 0.3048: 0.158987295, 0.01: 1e-6}
"""The unit of a pore volume, by that of the lengths. In field units it is a barrel."""


def read(path: Path, shape: tuple[int, ...] | None, key: str | None) -> Scan:
    """Return the permeabilities, or the array that ``key`` names, with zeros in inactive cells."""
    key = key.upper() if key else None
    statements = Deck(path, needs_all=key is not None).statements
    last = {x.keyword: x for x in statements if x.is_about_the_grid or x.section == "RUNSPEC"}
    shape = _shape(last, shape, key or "PERMX")
    arrays = Arrays(statements, (*shape, 1)[:3], key)
    lists = {name: last[name].values() for name in keywords.GRID_LISTS if name in last}
    widths, (system, metres) = cell_widths(arrays, lists, shape), _units(last)
    widths = widths and [each * (metres or 1.0) for each in widths]

    active = arrays["ACTNUM"] != 0
    for name in ("PORO", "NTG", "MULTPV", "PORV"):
        if name in arrays and name != key:
            active &= (arrays[name] if name == "PORV" else _whole(arrays, name, active)) != 0
    if key:
        values = _whole(arrays, key, active).reshape(shape)
    else:
        _refuse_other_connections(arrays, last, active, widths, system or metres or 1.0)
        values = _permeabilities(arrays, active)
        values = values.reshape(shape) if values.ndim == 3 else values
    return (
        Scan(values, as_spacing(widths, 1e-12), "m" if metres else None) if widths else Scan(values)
    )


def _shape(last: dict[str, Statement], given: tuple[int, ...] | None, name: str) -> tuple[int, ...]:
    own = set()
    for keyword in {"SPECGRID", "DIMENS"} & set(last):
        *sizes, _, radial = next(last[keyword].items(5))
        own.add(tuple(numbers([each or "1" for each in sizes], keyword).astype(int).tolist()))
        if (radial or "F")[0] == "T":
            raise RefusalError("its SPECGRID is radial; resample it onto boxes")
    if len(own) > 1 or any(min(each) < 1 for each in own):
        raise RefusalError(
            f"its SPECGRID or DIMENS gives {' and '.join(map(str, own))}; correct it"
        )
    if own and given and given not in own:
        raise RefusalError(f"its grid has the shape {own.pop()}, not {given}; leave the shape out")
    if own or given:
        return given or own.pop()
    count = f"{last[name].values().size:,} values" if name in last else f"no {name}"
    raise RefusalError(f"it has {count} and no SPECGRID; give its shape (nx, ny, nz)")


def _units(last: dict[str, Statement]) -> tuple[float | None, float | None]:
    """Return in metres the length of the system of units and that of the grid, where named."""
    named = {keywords.METRES[each] for each in keywords.METRES if each in last}
    if len(named) > 1:
        raise RefusalError("it names two systems of units, such as METRIC and FIELD; remove one")
    system = named.pop() if named else 1.0 if "RUNSPEC" in last else None
    if "GRIDUNIT" not in last:
        return system, system
    if (unit := next(last["GRIDUNIT"].items(2))[0] or "METRES") not in _GRID_UNITS:
        raise RefusalError(f"its GRIDUNIT {unit} is not known; use METRES, FEET or CM")
    return system, _GRID_UNITS[unit]


def _whole(arrays: Arrays, name: str, active: BoolArray) -> FloatArray:
    """Return an array that has a value in each active cell, with zeros in the others."""
    if name not in arrays:
        raise RefusalError(f"it has no {name}; add that, or INCLUDE its file")
    if np.isnan(values := np.where(active, arrays[name], 0)).any():
        raise RefusalError(f"{name} leaves values to a default; give one for each active cell")
    return values


def _permeabilities(arrays: Arrays, active: BoolArray) -> FloatArray:
    """Return one for each cell, or three on a fourth axis. NTG scales the horizontal ones."""
    names = [name for name in _PERMEABILITIES if name in arrays]
    if names and names not in (["PERMX"], list(_PERMEABILITIES)):
        raise RefusalError(
            f"it has {' and '.join(names)} alone; add the others, or give one as the key"
        )
    fields = [_whole(arrays, name, active) for name in names or ["PERMX"]] * 3
    net = _whole(arrays, "NTG", active) if "NTG" in arrays else 1.0
    x, y, z = net * fields[0], net * fields[1], fields[2]
    return z if np.array_equal(x, z) and np.array_equal(y, z) else np.stack([x, y, z], axis=-1)


def _refuse_other_connections(
    arrays: Arrays,
    last: dict[str, Statement],
    active: BoolArray,
    widths: list[FloatArray] | None,
    length: float,
) -> None:
    """Refuse a deck on which a simulator would join or part other cells than the arrays say.

    The ``widths`` are in metres, and so is the ``length`` of the deck's system of units.
    """
    for name in sorted(arrays):
        if keywords.MULTIPLIERS.fullmatch(name) and (arrays[name][active] != 1).any():
            raise changes_the_flow(name)
    if not widths or len(widths) < 3:
        return
    sizes = np.ix_(*widths)

    def first_item(name: str, default: str) -> float:
        record = next(last[name].items(5)) if last[name].records else [None]
        return float(numbers([record[0] or default], name)[0])

    for name in {"MINPV", "MINPORV", "MINPVV"} & {*last, *arrays}:
        least = arrays[name] if name in arrays else first_item(name, "1e-6")
        factors = [arrays[each] for each in ("PORO", "NTG", "MULTPV") if each in arrays]
        volumes = np.prod(np.broadcast_arrays(*sizes, *factors), axis=0)
        if (active & (volumes < least * _CUBIC_METRES[length])).any():
            raise RefusalError(
                f"{name} would remove cells that are active; set ACTNUM to zero there, or remove it"
            )
    for name in {"PINCH", "PINCHOUT"} & set(last):
        above = np.logical_or.accumulate(active, axis=2)
        below = np.logical_or.accumulate(active[..., ::-1], axis=2)[..., ::-1]
        if (above & below & ~active & (sizes[-1] <= first_item(name, "1e-3") * length)).any():
            raise RefusalError(f"{name} would join cells across thin inactive ones; remove it")
