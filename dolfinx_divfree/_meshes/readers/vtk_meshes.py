"""Meshes in VTK's formats: through meshio, and through VTK itself where that falls short.

A ``.vtu`` or legacy ``.vtk`` file has points, cells of any types, and named arrays on the cells,
some of which may be tags. meshio is tried first, since VTK is a large library to install.
"""

import contextlib
import io
import re
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_divfree._arrays import Array, IntArray
from dolfinx_divfree._meshes.readers import vtk_files
from dolfinx_divfree._meshes.readers.cell_data import groups_from_arrays, indices_by_value
from dolfinx_divfree._meshes.readers.raw_mesh import (
    Elements,
    RawMesh,
    in_dolfinx_order,
    unsupported_type,
)
from dolfinx_divfree._meshes.readers.reading import RefusalError, optional_library

SUFFIXES = ".vtu", ".vtk"
_SHAPES = {
    "vertex": "point",
    "line": "interval",
    "curve": "interval",
    "edge": "interval",
    "triangle": "triangle",
    "quad": "quadrilateral",
    "pixel": "quadrilateral",
    "tetra": "tetrahedron",
    "hexahedron": "hexahedron",
    "voxel": "hexahedron",
}
"""By the stem of a type's name."""
_TYPE_NAME = re.compile(
    r"(?:vtk_?)?(?:lagrange_?|(?:bi|tri)?quadratic|cubic)?"
    rf"(?P<stem>{'|'.join(_SHAPES)})(?:rilateral|hedron)?\d*"
)
"""A name of meshio's, such as ``tetra10``, or of VTK's, such as ``vtkQuadraticTetra``."""
_NODE_IDS = "GlobalNodeID"
_NUM_TYPES = 256
"""VTK stores a cell's type in one byte."""


@dataclass(frozen=True)
class Grid:
    """A file's content, as either library gives it.

    Attributes:
        points: Their coordinates.
        blocks: The name of each type of cell, and a row of nodes for each of its cells.
        arrays: By name, a value for each cell of one block after another.
        node_ids: The points' array ``GlobalNodeID``, which SimVascular writes, if there is one.
    """

    points: Array
    blocks: list[tuple[str, IntArray]]
    arrays: dict[str, Array]
    node_ids: Array | None = None


def read(path: Path) -> RawMesh:
    """Return a file's content, or say what is wrong."""
    return raw_mesh(read_grid(path))


def raw_mesh(grid: Grid) -> RawMesh:
    """Return a grid's cells, with the groups that its arrays make."""
    if grid.arrays.get("vtkGhostType", np.empty(0)).any():
        raise RefusalError("it is one rank's piece of a mesh; write the mesh as XDMF")
    points = np.asarray(grid.points, dtype=float)
    blocks = [elements(type_name, nodes, points) for type_name, nodes in grid.blocks]
    return RawMesh(points, [*blocks, *groups_from_arrays(blocks, grid.arrays)])


def read_grid(path: Path) -> Grid:
    """Return what meshio reads, or if that fails what VTK does."""
    if path.suffix.lower() == ".vtp":  # meshio has no reader for surfaces.
        return _read_by_vtk(path, has_pieces=False)
    meshio = optional_library("meshio")
    data = path.read_bytes()
    has_pieces = len(re.findall(rb"<Piece\s", data)) > 1
    try:
        if has_pieces:
            raise NotImplementedError("it has several pieces")
        return _read_by_meshio(meshio, path, data)
    except MemoryError:
        raise
    except Exception as error:
        try:
            return _read_by_vtk(path, has_pieces)
        except ImportError:
            raise RefusalError(
                f"meshio cannot read it ({type(error).__name__}: {error}). Unless it is damaged or "
                "cut short, VTK can; pip install vtk"
            ) from None


def elements(type_name: str, nodes: IntArray, points: Array) -> Elements:
    """Return the cells of one type, whose ``nodes`` are in VTK's order."""
    name = _TYPE_NAME.fullmatch(type_name.lower())
    if not name:
        raise unsupported_type(type_name)
    shape = _SHAPES[name["stem"]]
    nodes = np.asarray(nodes, dtype=np.int64)
    if name["stem"] in ("pixel", "voxel"):  # These have DOLFINx's order already.
        return Elements(shape, nodes)
    return Elements(shape, in_dolfinx_order(shape, nodes, points, type_name))


def _read_by_meshio(meshio: Any, path: Path, data: bytes) -> Grid:
    """Read the file whose bytes are ``data``. Raise also where meshio would read only a part."""
    is_xml = path.suffix.lower() == ".vtu"
    printed = io.StringIO()
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.redirect_stdout(printed),
        contextlib.redirect_stderr(printed),
    ):
        if is_xml:
            # meshio refuses versions from 2 on, which differ in the order of the nodes alone.
            copy = Path(folder, "copy.vtu")
            copy.write_bytes(re.sub(rb'(<VTKFile[^>]*version=")2\.\d', rb"\g<1>1.0", data, count=1))
            mesh = meshio.vtu.read(str(copy))
        else:
            mesh = meshio.vtk.read(str(path))
    skipped_type = re.search(r"cannot handle \(type \d+\)", " ".join(printed.getvalue().split()))
    if skipped_type:
        raise NotImplementedError(skipped_type[0])
    id_names = []
    if is_xml:
        id_names = re.findall(rb'(?:Global|Pedigree)Ids="([^"]*)"', data)
    else:
        num_cells = re.search(rb"\nCELL_TYPES (\d+)", data)
        if num_cells and int(num_cells[1]) != sum(map(len, mesh.cells)):
            raise ValueError("it has not as many cells as it claims")
    arrays = {
        name: np.concatenate(by_block)
        for name, by_block in mesh.cell_data.items()
        if name.encode() not in id_names
    }
    blocks = [(block.type, block.data) for block in mesh.cells]
    return Grid(mesh.points, blocks, arrays, mesh.point_data.get(_NODE_IDS))


def _read_by_vtk(path: Path, has_pieces: bool) -> Grid:
    """Read any kind of data set. If it ``has_pieces``, their points that coincide become one."""
    to_unstructured = vtk_files.module("vtkFiltersCore").vtkAppendFilter()
    dataset = vtk_files.read_dataset(path)
    to_unstructured.AddInputData(dataset)
    to_unstructured.Update()
    grid = to_unstructured.GetOutput()
    if not grid.GetNumberOfCells():
        return Grid(np.empty((0, 3)), [], {})
    offsets = vtk_files.as_array(grid.GetCells().GetOffsetsArray())
    nodes = vtk_files.as_array(grid.GetCells().GetConnectivityArray())
    points = vtk_files.as_array(grid.GetPoints().GetData())
    if has_pieces:
        points, merged = np.unique(points, axis=0, return_inverse=True)
        nodes = merged.ravel()[nodes]

    # A Lagrange type has any number of nodes, so a block is the cells that agree in both.
    codes = vtk_files.cell_types(grid) + _NUM_TYPES * np.diff(offsets)
    blocks = []
    cells_of_block = []
    for code, cells in indices_by_value(codes):
        num_nodes, cell_type = divmod(code, _NUM_TYPES)
        blocks.append((_type_name(cell_type), nodes[offsets[cells, None] + np.arange(num_nodes)]))
        cells_of_block.append(cells)
    order = np.concatenate(cells_of_block)
    arrays = vtk_files.named_arrays(dataset.GetCellData())
    arrays = {name: values[order] for name, values in arrays.items()}
    node_ids = None if has_pieces else dataset.GetPointData().GetArray(_NODE_IDS)
    return Grid(points, blocks, arrays, None if node_ids is None else vtk_files.as_array(node_ids))


def _type_name(cell_type: int) -> str:
    """Return the name of VTK's class for a type. The function moves between versions of VTK."""
    model = vtk_files.module("vtkCommonDataModel")
    if hasattr(model.vtkCellTypes, "GetClassNameFromTypeId"):
        return model.vtkCellTypes.GetClassNameFromTypeId(cell_type)
    return model.vtkCellTypeUtilities.GetClassNameFromTypeId(cell_type)
