"""The widths of a deck's cells, which must be boxes in rows."""

import numpy as np

from dolfinx_divfree._arrays import FloatArray
from dolfinx_divfree._meshes.readers.eclipse.arrays import Arrays
from dolfinx_divfree._meshes.readers.reading import RefusalError

_NOT_BOXES = "its grid is not one of boxes in rows, as {}; resample it onto one"
_TOLERANCE = 1e-3
"""How far a corner may be from that of a box, over the least width along that axis."""


def cell_widths(
    arrays: Arrays, lists: dict[str, FloatArray], shape: tuple[int, ...]
) -> list[FloatArray] | None:
    """Return the widths along each axis, if the deck gives any. ``lists`` has COORD and so on."""
    is_corner_point = {"COORD", "ZCORN"} & set(lists)
    widths = _corner_points(lists, shape) if is_corner_point else _blocks(arrays, lists, shape)
    if not all((each > 0).all() and np.isfinite(each).all() for each in widths):
        raise RefusalError(_NOT_BOXES.format("some cells have no thickness"))
    return widths or None


def _blocks(
    arrays: Arrays, lists: dict[str, FloatArray], shape: tuple[int, ...]
) -> list[FloatArray]:
    """Return the widths along each axis that DX, DXV and the like give."""
    widths = []
    for axis, name in enumerate(("DX", "DY", "DZ")[: len(shape)]):
        if name in arrays and name + "V" in lists:
            raise RefusalError(f"it has both {name} and {name}V; remove one")
        if name in arrays:
            widths.append(_along(_filled(arrays[name], name), axis, f"{name} varies in a layer"))
        elif (given := lists.get(name + "V")) is not None:
            if given.size != shape[axis]:
                raise RefusalError(f"{name}V does not fit the shape {shape}; correct it")
            widths.append(given)
    if 0 < len(widths) < len(shape):
        raise RefusalError("it has only some of DX, DY and DZ; add the others")
    depths = {"TOPS": _filled(arrays["TOPS"], "TOPS")} if "TOPS" in arrays else {}
    depths |= {"DEPTHZ": lists["DEPTHZ"][:, None, None]} if "DEPTHZ" in lists else {}
    for name, values in depths.items() if len(widths) == 3 else ():
        if not np.ptp(values, axis=(0, 1)).max() <= _TOLERANCE * widths[2].min():
            raise RefusalError(_NOT_BOXES.format(f"its {name} is not level"))
    return widths


def _filled(values: FloatArray, name: str) -> FloatArray:
    """Return an array in which a cell with no value has that of the cell above it."""
    layers = np.maximum.accumulate(np.arange(values.shape[2]) * ~np.isnan(values), axis=2)
    if np.isnan(values[..., 0]).any():
        raise RefusalError(f"{name} leaves values of the top layer to a default; give them all")
    return np.take_along_axis(values, layers, axis=2)


def _corner_points(arrays: dict[str, FloatArray], shape: tuple[int, ...]) -> list[FloatArray]:
    """Return the widths along each axis of a grid with upright pillars and level layers."""
    (nx, ny, nz), sizes = shape, [arrays.get(name, np.empty(0)).size for name in ("COORD", "ZCORN")]
    if sizes != [6 * (nx + 1) * (ny + 1), 8 * nx * ny * nz]:
        raise RefusalError(f"COORD and ZCORN do not fit the shape {shape}; export it again")
    pillars = arrays["COORD"].reshape(ny + 1, nx + 1, 2, 3)[..., :2]
    tops = pillars[:, :, 0] - pillars[0, 0, 0]
    frame = np.array([tops[0, -1], tops[-1, 0]])
    frame /= np.linalg.norm(frame, axis=1, keepdims=True)
    if not abs(frame[0] @ frame[1]) < _TOLERANCE:
        raise RefusalError(_NOT_BOXES.format("it is skewed"))
    x, y = np.moveaxis((pillars - pillars[0, 0, 0]) @ frame.T, 3, 0)
    slanted = "its pillars are slanted or out of line"
    z = _along(arrays["ZCORN"].reshape(2 * nz, -1), 0, "its layers dip or have faults", 2)
    if (np.abs(z[2::2] - z[1:-1:2]) > _TOLERANCE * np.abs(z[1::2] - z[::2]).min()).any():
        raise RefusalError(_NOT_BOXES.format("there are gaps between its layers"))
    heights = (z[1::2] - z[::2]) * np.sign(z[-1] - z[0])
    return [np.diff(_along(x, 1, slanted, 1)), np.diff(_along(y, 0, slanted, 1)), heights]


def _along(values: FloatArray, axis: int, fault: str, step: int = 0) -> FloatArray:
    """Return values that depend on one axis alone: widths, or with a ``step`` positions."""
    rows = np.moveaxis(values, axis, 0).reshape(values.shape[axis], -1)
    line = np.asarray(rows.mean(axis=1))
    widths = np.diff(line)[::step] if step else line
    if not (gap := np.ptp(rows, axis=1).max()) <= _TOLERANCE * np.abs(widths).min():
        raise RefusalError(_NOT_BOXES.format(f"{fault}, by up to {gap:.2g}"))
    return line
