"""Eclipse's GRDECL files and includes, for grids of boxes."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dolfinx_divfree._arrays import FloatArray
from dolfinx_divfree._meshes.readers.reading import RefusalError, numbers, require_room, text_of
from dolfinx_divfree._meshes.readers.scans import Scan

SUFFIXES = ".grdecl", ".inc", ".data"
_PERMEABILITIES = "PERMX", "PERMY", "PERMZ"
_GEOMETRY = {"COORD", "ZCORN", "ACTNUM", "TOPS", "DX", "DY", "DZ", "DXV", "DYV", "DZV"}
_EDITS = {"COPY", "MULTIPLY", "EQUALS", "ADD"}
_CHANGES = re.compile(
    r"BOX|MULT([XYZ]-?|FLT|REGT|IREG)|PERM(XY|YZ|ZX)|NTG|NNC|CARFIN|RADIAL|TRAN[XYZ]|IMPORT|GDFILE"
    r"|(COPY|EQUAL|ADD)(REG|BOX)|OPERATER?|M(IN|AX)VALUE"
)
"""Keywords that change the flow, and are not read."""
_UNITS = {"METRES": 1.0, "METRIC": 1.0, "FEET": 0.3048, "FIELD": 0.3048, "CM": 0.01, "LAB": 0.01}
_NOT_BOXES = "its corner-point grid is not one of boxes in rows, as {}; resample it onto one"


def read(path: Path, shape: tuple[int, ...] | None, key: str | None) -> Scan:
    """Return the permeabilities, zero in inactive cells; or the array that ``key`` names."""
    wanted = {key.upper()} if key else set(_PERMEABILITIES)
    arrays: dict[str, FloatArray] = {}
    metres, own = None, None
    for keyword, text in _records(path):
        words = text.partition("/")[0].split()
        if keyword in ("SPECGRID", "DIMENS"):
            own = tuple(map(int, _expanded(words[:3], keyword)))
        elif keyword in (*_UNITS, "GRIDUNIT"):
            metres = _UNITS[words[0].strip("'\"").upper() if keyword == "GRIDUNIT" else keyword]
        elif keyword in {*wanted, *_GEOMETRY, *_PERMEABILITIES}:
            if "/" not in text:
                raise RefusalError(f"{keyword} is cut short: it does not end in a slash")
            arrays[keyword] = _expanded(words, keyword)
        elif keyword in _EDITS:
            _edit(arrays, keyword, text, wanted | _GEOMETRY)
        elif _CHANGES.fullmatch(keyword) and not (key and keyword != "BOX"):
            raise RefusalError(f"{keyword} is not supported; export the final arrays without it")

    names = [name for name in _PERMEABILITIES if name in arrays] if key is None else [key.upper()]
    if not names or names[0] not in arrays:
        raise RefusalError(f"it has no {key or 'PERMX'}; add that, or INCLUDE its file")
    if key is None and names not in (["PERMX"], list(_PERMEABILITIES)):
        raise RefusalError(
            f"it has {' and '.join(names)} alone; add the others, or give one as the key"
        )
    if own and shape and own != shape:
        raise RefusalError(f"its grid has the shape {own}, not {shape}; leave the shape out")
    if (shape := own or shape) is None:
        count = arrays[names[0]].size
        raise RefusalError(f"it has {count:,} values and no SPECGRID; give its shape (nx, ny, nz)")

    def on_grid(name: str) -> FloatArray:
        if arrays[name].size != math.prod(shape):
            raise RefusalError(
                f"{name} has {arrays[name].size:,} values, and the shape {shape} takes "
                f"{math.prod(shape):,}; correct the shape"
            )
        return arrays[name].reshape(shape, order="F")

    fields = [on_grid(name) for name in names]
    if "ACTNUM" in arrays:
        fields = [each * (on_grid("ACTNUM") != 0) for each in fields]
    is_isotropic = all(np.array_equal(each, fields[0]) for each in fields)
    values = fields[0] if is_isotropic else np.stack(fields, axis=-1).reshape(*(*shape, 1)[:3], 3)
    widths = (
        _corner_points(arrays, shape)
        if {"COORD", "ZCORN"} & set(arrays)
        else _blocks(arrays, shape)
    )
    if widths is None:
        return Scan(values)
    if not all((each > 0).all() and np.isfinite(each).all() for each in widths):
        raise RefusalError(_NOT_BOXES.format("some cells have no thickness"))
    widths = [each * (metres or 1.0) for each in widths]
    spacing = tuple(float(w.mean()) if np.ptp(w) <= 1e-12 * w.max() else w for w in widths)
    return Scan(values, spacing, "m" if metres else None)


def _records(path: Path, depth: int = 0) -> Iterator[tuple[str, str]]:
    """Yield each keyword with the text up to the next, and those of included files."""
    text = re.sub(r"--.*", "", text_of(path))
    keyword = r"(?m)^[ \t]*([A-Za-z][A-Za-z0-9_]{1,7}-?)(?=[ \t]*$|[ \t]+[-+.\d'])"
    while found := re.search(keyword, text):
        name, text = found[1].upper(), text[found.end() :]
        end = re.search(r"(?m)^[ \t]*/" if name in _EDITS else keyword, text)
        data, text = (text[: end.start()], text[end.start() :]) if end else (text, "")
        if name == "INCLUDE":
            file = re.match(r"""\s*(?:'([^']*)'|"([^"]*)"|(\S+))""", data or text)
            other = path.parent / "".join(file.groups("") if file else "")
            if not other.is_file() or depth > 8:
                raise RefusalError(f"it includes {other}, which is missing or includes itself")
            yield from _records(other, depth + 1)
        else:
            yield name, data


def _expanded(words: list[str], keyword: str) -> FloatArray:
    """Return the numbers of words, where ``3*7`` is three sevens."""
    if not any("*" in each for each in words):
        return numbers(words, keyword)
    counts, _, values = np.char.rpartition(np.array(words), "*").T
    if (values == "").any():
        raise RefusalError(f"{keyword} leaves values to a default; list them all")
    repeats = numbers(np.where(counts == "", "1", counts).tolist(), keyword)
    require_room(8 * float(repeats.sum()))
    return np.repeat(numbers(values.tolist(), keyword), repeats.astype(np.int64))


def _edit(arrays: dict[str, FloatArray], keyword: str, text: str, needed: set[str]) -> None:
    """Apply the edits that cover the whole grid, and refuse others on the arrays that matter."""
    for line in text.upper().replace("'", " ").splitlines():
        if not (words := line.partition("/")[0].split()):
            continue
        target = words[keyword == "COPY"]
        if target not in {*needed, *_PERMEABILITIES} and not _CHANGES.fullmatch(target):
            continue
        if len(words) != 2 or keyword == "EQUALS" or words[0] not in arrays:
            raise RefusalError(f"this {keyword} of {target} is not supported; list its values")
        if keyword == "COPY":
            arrays[target] = arrays[words[0]].copy()
        else:
            operation = np.add if keyword == "ADD" else np.multiply
            arrays[target] = operation(arrays[target], numbers(words[1:], keyword))


def _blocks(arrays: dict[str, FloatArray], shape: tuple[int, ...]) -> list[FloatArray] | None:
    """Return the widths along each axis that DX, DXV and the like give, if there are any."""
    widths = []
    for axis, name in enumerate(("DX", "DY", "DZ")[: len(shape)]):
        if name in arrays:
            widths.append(
                _along(arrays[name].reshape(shape, order="F"), axis, f"{name} varies in a layer")
            )
        elif name + "V" in arrays:
            widths.append(arrays[name + "V"].reshape(shape[axis]))
    if "TOPS" in arrays and len(widths) == 3:
        tops = arrays["TOPS"][: shape[0] * shape[1]]
        if np.ptp(tops) > 1e-4 * widths[2].min():
            raise RefusalError(_NOT_BOXES.format("its top is not level"))
    if 0 < len(widths) < len(shape):
        raise RefusalError("it has only some of DX, DY and DZ; add the others")
    return widths or None


def _corner_points(arrays: dict[str, FloatArray], shape: tuple[int, ...]) -> list[FloatArray]:
    """Return the widths along each axis of a grid with upright pillars and level layers."""
    (nx, ny, nz), sizes = shape, [arrays.get(name, np.empty(0)).size for name in ("COORD", "ZCORN")]
    if sizes != [6 * (nx + 1) * (ny + 1), 8 * nx * ny * nz]:
        raise RefusalError(f"COORD and ZCORN do not fit the shape {shape}; export it again")
    pillars = arrays["COORD"].reshape(ny + 1, nx + 1, 2, 3)[..., :2]
    tops = pillars[:, :, 0] - pillars[0, 0, 0]
    frame = np.array([tops[0, -1], tops[-1, 0]])
    frame /= np.linalg.norm(frame, axis=1, keepdims=True)
    if not abs(frame[0] @ frame[1]) < 1e-4:
        raise RefusalError(_NOT_BOXES.format("it is skewed"))
    x, y = np.moveaxis((pillars - pillars[0, 0, 0]) @ frame.T, 3, 0)
    slanted = "its pillars are slanted or out of line"
    z = _along(arrays["ZCORN"].reshape(2 * nz, -1), 0, "its layers dip or have faults", 2)
    if (np.abs(z[2::2] - z[1:-1:2]) > 1e-4 * np.abs(z[1::2] - z[::2]).min()).any():
        raise RefusalError(_NOT_BOXES.format("there are gaps between its layers"))
    heights = (z[1::2] - z[::2]) * np.sign(z[-1] - z[0])
    return [np.diff(_along(x, 1, slanted, 1)), np.diff(_along(y, 0, slanted, 1)), heights]


def _along(values: FloatArray, axis: int, fault: str, step: int = 0) -> FloatArray:
    """Return values that depend on one axis alone: widths, or with a ``step`` positions."""
    rows = np.moveaxis(values, axis, 0).reshape(values.shape[axis], -1)
    line = np.asarray(rows.mean(axis=1))
    widths = np.diff(line)[::step] if step else line
    if not np.ptp(rows, axis=1).max() <= 1e-4 * np.abs(widths).min():
        raise RefusalError(_NOT_BOXES.format(fault))
    return line
