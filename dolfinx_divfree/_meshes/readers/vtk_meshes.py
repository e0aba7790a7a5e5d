"""Meshes in VTK's formats: through meshio, and through VTK itself where that falls short."""

import contextlib
import io
import re
import tempfile
from pathlib import Path

import numpy as np

from dolfinx_divfree._arrays import Array, IntArray
from dolfinx_divfree._meshes.readers import vtk_files
from dolfinx_divfree._meshes.readers.cell_data import by_value, tagged
from dolfinx_divfree._meshes.readers.raw_mesh import (
    Elements,
    RawMesh,
    in_dolfinx_order,
    unsupported,
)
from dolfinx_divfree._meshes.readers.reading import RefusalError, library

SUFFIXES = ".vtu", ".vtk"

type _Content = tuple[Array, list[tuple[str, IntArray]], dict[str, Array]]
"""The points, the nodes of the cells by type, and the arrays on those cells."""

_STEMS = {"vertex": "point", "line": "interval", "curve": "interval", "edge": "interval"}
_STEMS |= {"triangle": "triangle", "quad": "quadrilateral", "pixel": "quadrilateral"}
_STEMS |= {"tetra": "tetrahedron", "hexahedron": "hexahedron", "voxel": "hexahedron"}
_TYPE = re.compile(
    rf"(?:vtk_?)?(?:lagrange_?|(?:bi|tri)?quadratic|cubic)?({'|'.join(_STEMS)})(?:rilateral|hedron)?\d*"
)


def read(path: Path) -> RawMesh:
    """Return a file's content, or say what is wrong."""
    meshio, data = library("meshio"), path.read_bytes()
    has_pieces = len(re.findall(rb"<Piece\s", data)) > 1
    try:
        if has_pieces:
            raise NotImplementedError("it has several pieces")
        points, cells, arrays = _by_meshio(meshio, path, data)
    except MemoryError:
        raise
    except Exception as error:
        try:
            points, cells, arrays = _by_vtk(path, has_pieces)
        except ImportError:
            raise RefusalError(
                f"meshio cannot read it ({type(error).__name__}: {error}). Unless it is damaged or "
                "cut short, VTK can; pip install vtk"
            ) from None
    if arrays.get("vtkGhostType", np.empty(0)).any():
        raise RefusalError("it is one rank's piece of a mesh; write the mesh as XDMF")
    points = np.asarray(points, dtype=float)
    blocks = [_elements(name, np.asarray(nodes, dtype=np.int64), points) for name, nodes in cells]
    return RawMesh(points, [*blocks, *tagged(blocks, arrays)])


def _elements(name: str, nodes: IntArray, points: Array) -> Elements:
    if not (found := _TYPE.fullmatch(name.lower())):
        raise unsupported(name)
    if found[1] in ("pixel", "voxel"):
        return Elements(_STEMS[found[1]], nodes)
    return Elements(_STEMS[found[1]], in_dolfinx_order(_STEMS[found[1]], nodes, points, name))


def _by_meshio(meshio: object, path: Path, data: bytes) -> _Content:
    """Read the file that holds ``data``. Raise also where meshio would read only a part."""
    kind, chatter = path.suffix.lower()[1:], io.StringIO()
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.redirect_stdout(chatter),
        contextlib.redirect_stderr(chatter),
    ):
        if kind == "vtu":  # Later versions differ in the order of the nodes alone.
            known = re.sub(rb'(<VTKFile[^>]*version=")2\.\d', rb"\g<1>1.0", data, count=1)
            (path := Path(folder, "copy.vtu")).write_bytes(known)
        found = getattr(meshio, kind).read(str(path))
    if complaint := re.search(r"cannot handle \(type \d+\)", " ".join(chatter.getvalue().split())):
        raise NotImplementedError(complaint[0])
    claimed = re.search(rb"\nCELL_TYPES (\d+)", data) if kind == "vtk" else None
    if claimed and int(claimed[1]) != sum(map(len, found.cells)):
        raise ValueError("it has not as many cells as it claims")
    ids = re.findall(rb'(?:Global|Pedigree)Ids="([^"]*)"', data) if kind == "vtu" else []
    arrays = {n: np.concatenate(x) for n, x in found.cell_data.items() if n.encode() not in ids}
    return found.points, [(each.type, each.data) for each in found.cells], arrays


def _by_vtk(path: Path, has_pieces: bool) -> _Content:
    joiner = vtk_files.module("vtkFiltersCore").vtkAppendFilter()
    joiner.AddInputData(whole := vtk_files.dataset(path))
    joiner.Update()
    if not (grid := joiner.GetOutput()).GetNumberOfCells():
        return np.empty((0, 3)), [], {}
    lists = grid.GetCells().GetOffsetsArray(), grid.GetCells().GetConnectivityArray()
    (starts, nodes), model = map(vtk_files.as_array, lists), vtk_files.module("vtkCommonDataModel")
    types = model.vtkCellTypes if hasattr(model.vtkCellTypes, "GetClassNameFromTypeId") else None
    kinds = vtk_files.cell_types(grid) + 256 * np.diff(starts)
    points = vtk_files.as_array(grid.GetPoints().GetData())
    if has_pieces:
        points, joined = np.unique(points, axis=0, return_inverse=True)
        nodes = joined.ravel()[nodes]
    parts = [(*divmod(kind, 256), members) for kind, members in by_value(kinds)]
    cells = [
        (
            (types or model.vtkCellTypeUtilities).GetClassNameFromTypeId(kind),
            nodes[starts[members, None] + np.arange(width)],
        )
        for width, kind, members in parts
    ]
    order = np.concatenate([members for *_, members in parts])
    arrays = {name: x[order] for name, x in vtk_files.arrays_of(whole.GetCellData()).items()}
    return points, cells, arrays
