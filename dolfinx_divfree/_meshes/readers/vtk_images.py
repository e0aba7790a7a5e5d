"""Voxel images in VTK's formats, through its own library."""

from pathlib import Path

import numpy as np

from dolfinx_divfree._meshes.readers import vtk_files
from dolfinx_divfree._meshes.readers.reading import RefusalError
from dolfinx_divfree._meshes.readers.scans import Scan, along_the_axes, as_spacing, chosen

SUFFIXES = ".vti", ".vtr", ".vtk"


def read(path: Path, key: str | None) -> Scan:
    """Return an array on the cells, or one on the points, each of which then is a voxel."""
    grid = vtk_files.dataset(path)
    if not (grid.IsA("vtkImageData") or grid.IsA("vtkRectilinearGrid")):
        raise RefusalError(f"it holds a {grid.GetClassName()[3:]}, and no image; use read_mesh")
    on_cells, on_points = map(vtk_files.arrays_of, (grid.GetCellData(), grid.GetPointData()))
    if any(each.pop("vtkGhostType", np.empty(0)).any() for each in (on_cells, on_points)):
        raise RefusalError("it has ghost or blanked voxels; export the whole image without them")
    name = chosen([*(on_points | on_cells)], key, "arrays")
    values, counts = (on_points | on_cells)[name], np.diff(grid.GetExtent())[::2] + 1
    if values.ndim > 1 and (values.shape[1] != 3 or values.dtype.kind != "f"):
        raise RefusalError(f"its array {name} has {values.shape[1]} components; export one alone")
    if grid.IsA("vtkImageData"):
        steps = [
            np.full(max(n - 1, 1), h or 1.0 * (n == 1))
            for n, h in zip(counts, grid.GetSpacing(), strict=True)
        ]
        directions = np.reshape(grid.GetDirectionMatrix().GetData(), (3, 3))
    else:
        lines = (vtk_files.as_array(getattr(grid, f"Get{axis}Coordinates")()) for axis in "XYZ")
        steps = [np.diff(x.astype(float)) if x.size > 1 else np.ones(1) for x in lines]
        directions = np.eye(3)
    signs = np.array([np.sign(each[0]) for each in steps])
    steps = [sign * each for sign, each in zip(signs, steps, strict=True)]
    if not all((each > 0).all() for each in steps):
        raise RefusalError("its coordinates along an axis are not in order; export it again")
    # Coordinates are often in single precision, or are printed with six digits.
    reaches = np.abs(grid.GetBounds()).reshape(3, 2).max(axis=1)
    shares = [min(2e-5 * x / w.max(), 1e-2) for x, w in zip(reaches, steps, strict=True)]
    spacing = tuple(as_spacing([w], share)[0] for w, share in zip(steps, shares, strict=True))
    if name not in on_cells and any(np.ndim(h) for h in spacing):
        raise RefusalError("its values are on unevenly spaced points; export them on the cells")
    shape = np.maximum(counts - (name in on_cells), 1)
    values = np.moveaxis(values.reshape(*shape[::-1], *values.shape[1:]), (0, 2), (2, 0))
    scan = along_the_axes(Scan(values, spacing), directions * signs)
    if counts[2] == 1 and scan.values.shape[2:] == (1,) and scan.spacing:
        return Scan(scan.values[..., 0], scan.spacing[:2])
    return scan
