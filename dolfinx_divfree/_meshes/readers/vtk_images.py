"""Voxel images in VTK's formats, through its own library.

``vtkImageData`` (``.vti``) has one spacing for each axis and a matrix of directions.
``vtkRectilinearGrid`` (``.vtr``) lists the coordinates of its grid lines. A legacy ``.vtk`` file
may hold either. In their arrays x runs fastest.
"""

from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_divfree._arrays import FloatArray, IntArray
from dolfinx_divfree._meshes.readers import vtk_files
from dolfinx_divfree._meshes.readers.reading import RefusalError
from dolfinx_divfree._meshes.readers.scans import (
    Scan,
    align_with_axes,
    choose_name,
    merge_equal_widths,
)

SUFFIXES = ".vti", ".vtr", ".vtk"
_COORDINATE_ROUND_OFF = 2e-5
"""How much two equal widths may differ, over the largest coordinate. Coordinates are often printed
with six digits, so each of the four that give the two widths is off by up to 5e-6."""
_LARGEST_WIDTH_RTOL = 1e-2
"""Widths that differ by more than this share stay apart, however far from the origin they are."""


def read(path: Path, key: str | None) -> Scan:
    """Return an array on the cells, or one on the points, each of which then is a voxel."""
    grid = vtk_files.read_dataset(path)
    if not (grid.IsA("vtkImageData") or grid.IsA("vtkRectilinearGrid")):
        raise RefusalError(f"it holds a {grid.GetClassName()[3:]}, and no image; use read_mesh")
    on_cells = vtk_files.named_arrays(grid.GetCellData())
    on_points = vtk_files.named_arrays(grid.GetPointData())
    for arrays in (on_cells, on_points):
        if arrays.pop("vtkGhostType", np.empty(0)).any():
            raise RefusalError(
                "it has ghost or blanked voxels; export the whole image without them"
            )
    arrays = on_points | on_cells
    name = choose_name(list(arrays), key, "arrays")
    values = arrays[name]
    if values.ndim > 1 and (values.shape[1] != 3 or values.dtype.kind != "f"):
        raise RefusalError(f"its array {name} has {values.shape[1]} components; export one alone")

    num_points = np.diff(grid.GetExtent())[::2] + 1
    spacing, directions = _spacing_and_directions(grid, num_points)
    if name in on_cells:
        shape = np.maximum(num_points - 1, 1)
    elif any(np.ndim(widths) for widths in spacing):
        raise RefusalError("its values are on unevenly spaced points; export them on the cells")
    else:
        shape = np.maximum(num_points, 1)
    values = values.reshape(*shape[::-1], *values.shape[1:]).swapaxes(0, 2)
    scan = align_with_axes(Scan(values, spacing), directions)
    is_plane = num_points[2] == 1 and scan.values.shape[2:] == (1,)
    if is_plane and scan.spacing:
        return Scan(scan.values[..., 0], scan.spacing[:2])
    return scan


def _spacing_and_directions(
    grid: Any, num_points: IntArray
) -> tuple[tuple[float | FloatArray, ...], FloatArray]:
    """Return the voxels' widths along each stored axis, and those axes' unit vectors by column."""
    steps = _signed_steps(grid, num_points)
    signs = np.array([np.sign(each[0]) for each in steps])
    largest_coordinates = np.abs(grid.GetBounds()).reshape(3, 2).max(axis=1)
    spacing = []
    for sign, signed_widths, largest in zip(signs, steps, largest_coordinates, strict=True):
        widths = sign * signed_widths
        if not (widths > 0).all():
            raise RefusalError("its coordinates along an axis are not in order; export it again")
        rtol = min(_COORDINATE_ROUND_OFF * largest / widths.max(), _LARGEST_WIDTH_RTOL)
        spacing.append(merge_equal_widths(widths, rtol))
    directions = np.eye(3)
    if grid.IsA("vtkImageData"):
        directions = np.reshape(grid.GetDirectionMatrix().GetData(), (3, 3))
    return tuple(spacing), directions * signs


def _signed_steps(grid: Any, num_points: IntArray) -> list[FloatArray]:
    """Return the steps between the grid lines of each axis. An axis with one line gets one step."""
    steps: list[FloatArray] = []
    if grid.IsA("vtkImageData"):
        for count, step in zip(num_points, grid.GetSpacing(), strict=True):
            is_unset = count == 1 and step == 0
            steps.append(np.full(max(count - 1, 1), 1.0 if is_unset else step))
    else:
        for coordinates in (grid.GetXCoordinates(), grid.GetYCoordinates(), grid.GetZCoordinates()):
            lines = vtk_files.as_array(coordinates).astype(float)
            steps.append(np.diff(lines) if lines.size > 1 else np.ones(1))
    return steps
