"""The widths of a deck's cells, which must form a rectilinear grid.

A *block-centred* grid gives each cell's sizes DX, DY and DZ, or those of each row as DXV, DYV and
DZV, and its depth by TOPS or DEPTHZ. A *corner-point* grid gives the two ends of the pillar at
each node of the plan, in COORD, and the depth of each cell's eight corners on them, in ZCORN.
"""

import numpy as np

from dolfinx_divfree._arrays import FloatArray
from dolfinx_divfree._meshes.readers.eclipse.arrays import CellArrays
from dolfinx_divfree._meshes.readers.reading import RefusalError

_TOLERANCE = 1e-3
"""How far a corner may be from that of a box, over the least width along that axis. It allows for
map coordinates that are printed with few decimals."""


def cell_widths(
    arrays: CellArrays, grid_lists: dict[str, FloatArray], shape: tuple[int, ...]
) -> list[FloatArray]:
    """Return the widths of the layers along each axis, or an empty list if the deck gives none.

    Args:
        arrays: The deck's arrays on the cells.
        grid_lists: The numbers of those of COORD, ZCORN, DXV, DYV, DZV and DEPTHZ that it has.
        shape: The number of cells along each axis.
    """
    if "COORD" in grid_lists or "ZCORN" in grid_lists:
        widths = _corner_point_widths(grid_lists, shape)
    else:
        widths = _block_centred_widths(arrays, grid_lists, shape)
    if not all((each > 0).all() and np.isfinite(each).all() for each in widths):
        raise _not_rectilinear("some cells have no thickness")
    return widths


def _not_rectilinear(reason: str) -> RefusalError:
    return RefusalError(f"its grid is not one of boxes in rows, as {reason}; resample it onto one")


def _block_centred_widths(
    arrays: CellArrays, grid_lists: dict[str, FloatArray], shape: tuple[int, ...]
) -> list[FloatArray]:
    """Return the widths that DX, DXV and the like give, if the layers are level."""
    widths = []
    for axis, name in enumerate(("DX", "DY", "DZ")[: len(shape)]):
        by_row = grid_lists.get(f"{name}V")
        if name in arrays and by_row is not None:
            raise RefusalError(f"it has both {name} and {name}V; remove one")
        if name in arrays:
            means, spread = _layer_means(_filled_downwards(arrays[name], name), axis)
            _require_small(spread, means, f"{name} varies in a layer")
            widths.append(means)
        elif by_row is not None:
            if by_row.size != shape[axis]:
                raise RefusalError(f"{name}V does not fit the shape {shape}; correct it")
            widths.append(by_row)
    if 0 < len(widths) < len(shape):
        raise RefusalError("it has only some of DX, DY and DZ; add the others")

    depths = {}
    if "TOPS" in arrays:
        depths["TOPS"] = _filled_downwards(arrays["TOPS"], "TOPS")
    if "DEPTHZ" in grid_lists:
        depths["DEPTHZ"] = grid_lists["DEPTHZ"][:, None, None]
    if len(widths) == 3:
        for name, values in depths.items():
            if not np.ptp(values, axis=(0, 1)).max() <= _TOLERANCE * widths[2].min():
                raise _not_rectilinear(f"its {name} is not level")
    return widths


def _filled_downwards(values: FloatArray, name: str) -> FloatArray:
    """Return the array ``name``, in which a cell with no value has that of the cell above it."""
    if np.isnan(values[..., 0]).any():
        raise RefusalError(f"{name} leaves values of the top layer to a default; give them all")
    own_layer = np.where(np.isnan(values), 0, np.arange(values.shape[2]))
    return np.take_along_axis(values, np.maximum.accumulate(own_layer, axis=2), axis=2)


def _corner_point_widths(
    grid_lists: dict[str, FloatArray], shape: tuple[int, ...]
) -> list[FloatArray]:
    """Return the widths of a grid with upright pillars and level layers, however it is turned."""
    nx, ny, nz = shape
    coord = grid_lists.get("COORD", np.empty(0))
    zcorn = grid_lists.get("ZCORN", np.empty(0))
    if coord.size != 6 * (nx + 1) * (ny + 1) or zcorn.size != 8 * nx * ny * nz:
        raise RefusalError(f"COORD and ZCORN do not fit the shape {shape}; export it again")

    # The plan of each pillar's two ends, from the top of the first, and along the grid's own axes.
    pillars = coord.reshape(ny + 1, nx + 1, 2, 3)[..., :2]
    pillars = pillars - pillars[0, 0, 0]
    grid_axes = np.array([pillars[0, -1, 0], pillars[-1, 0, 0]])
    grid_axes /= np.linalg.norm(grid_axes, axis=1, keepdims=True)
    if not abs(grid_axes[0] @ grid_axes[1]) < _TOLERANCE:
        raise _not_rectilinear("it is skewed")
    x, y = np.moveaxis(pillars @ grid_axes.T, 3, 0)

    # ZCORN lists the top of each layer, and then its bottom.
    depths, spread = _layer_means(zcorn.reshape(2 * nz, -1), axis=0)
    tops = depths[::2]
    bottoms = depths[1::2]
    heights = bottoms - tops
    _require_small(spread, heights, "its layers dip or have faults")
    if (np.abs(tops[1:] - bottoms[:-1]) > _TOLERANCE * np.abs(heights).min()).any():
        raise _not_rectilinear("there are gaps between its layers")

    widths = []
    for coordinates, axis in ((x, 1), (y, 0)):
        lines, spread = _layer_means(coordinates, axis)
        widths.append(np.diff(lines))
        _require_small(spread, widths[-1], "its pillars are slanted or out of line")
    return [*widths, heights * np.sign(depths[-1] - depths[0])]


def _layer_means(values: FloatArray, axis: int) -> tuple[FloatArray, float]:
    """Return the mean of each layer across ``axis``, and the largest spread within a layer."""
    layers = np.moveaxis(values, axis, 0).reshape(values.shape[axis], -1)
    return np.asarray(layers.mean(axis=1)), float(np.ptp(layers, axis=1).max())


def _require_small(spread: float, widths: FloatArray, reason: str) -> None:
    """Refuse the grid for ``reason``, unless ``spread`` is negligible beside all ``widths``."""
    if not spread <= _TOLERANCE * np.abs(widths).min():
        raise _not_rectilinear(f"{reason}, by up to {spread:.2g}")
