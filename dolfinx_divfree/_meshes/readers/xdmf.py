"""XDMF files. meshio reads one grid alone, and no references or parts of arrays."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from dolfinx_divfree._arrays import Array, FloatArray, IntArray
from dolfinx_divfree._meshes.readers.cell_data import tagged
from dolfinx_divfree._meshes.readers.raw_mesh import (
    SHAPES,
    Elements,
    Group,
    RawMesh,
    in_dolfinx_order,
    unsupported,
)
from dolfinx_divfree._meshes.readers.reading import RefusalError, caution, runs
from dolfinx_divfree._meshes.readers.xdmf_items import Document

SUFFIXES = ".xdmf", ".xmf"
_STEMS = {"polyvertex": "point", "polyline": "interval", "edge": "interval", "tri": "triangle"}
_STEMS |= {"quad": "quadrilateral", "tet": "tetrahedron", "hex": "hexahedron"}
_MIXED = {1: "Polyvertex", 2: "Polyline", 4: "Triangle", 5: "Quadrilateral", 6: "Tetrahedron"}
_MIXED |= {3: "Polygon", 7: "Pyramid", 8: "Wedge", 9: "Hexahedron", 34: "Edge_3", 35: "Quad_9"}
_MIXED |= {36: "Tri_6", 37: "Quad_8", 38: "Tet_10", 48: "Hex_20", 50: "Hex_27"}
"""The names of the types that a mixed topology gives by number."""


def read(path: Path) -> RawMesh:
    """Return the first grid, with the later ones on the same points as its tags."""
    document, mesh, first = Document(path), None, None
    for grid, is_piece in _grids(document.root.findall("Domain/*")):
        geometry, name = document.child(grid, "Geometry"), grid.get("Name", "")
        is_first = mesh is None
        if mesh is None:
            mesh, first = RawMesh(_points(document, geometry), [], {}), geometry
        elif geometry not in (None, first):
            if not np.array_equal(_points(document, geometry), mesh.points):
                if is_piece:
                    raise RefusalError("it is a collection of pieces; export the mesh as one grid")
                caution(f"its grid {name!r} is on another mesh than the first, and is left out")
                continue
        blocks = list(_blocks(document, document.child(grid, "Topology"), mesh.points))
        arrays = {
            each.get("Name", name): document.arrays(each)[0]
            for each in grid.iterfind("Attribute[@Center='Cell']")
            if blocks
        }
        groups = list(tagged(blocks, arrays, not is_first)) if blocks else []
        mesh.elements.extend([*blocks, *_apart(groups, mesh.elements, is_piece)])
        for each in grid.iterfind("Set"):
            mesh = _with_set(mesh, blocks, each, document.arrays(each)[0].ravel().astype(np.int64))
    if mesh is None:
        raise RefusalError("it has no grid with a Topology; give the file that has the mesh")
    return mesh


def _grids(elements: list[Element], is_piece: bool = False) -> Iterator[tuple[Element, bool]]:
    """Yield the grids with a topology, and whether each is one of several pieces of a mesh."""
    for each in elements:
        if each.tag.endswith("}include") and each.get("href"):
            raise RefusalError(f"it includes the grids of {each.get('href')}; read that file")
        if each.get("GridType", "").lower() == "subset":
            raise RefusalError("it has a grid of the type Subset; export that as tags")
        if each.tag == "Grid" and each.find("Topology") is not None:
            yield each, is_piece
        elif each.tag == "Grid" and each.get("CollectionType", "").lower() == "temporal":
            yield from _grids(each.findall("Grid")[:1], is_piece)
        elif each.tag == "Grid":
            yield from _grids(list(each), len(each.findall("Grid")) > 1)


def _apart(groups: list[Elements], earlier: list[Elements], is_piece: bool) -> list[Elements]:
    """Return a grid's groups, with a source that no earlier grid has used for that dimension."""
    used = {(each.dim, each.group.source) for each in earlier if each.group and not is_piece}

    def renamed(each: Elements) -> Elements:
        while each.group and (each.dim, each.group.source) in used:
            each = replace(each, group=replace(each.group, source=each.group.source + "'"))
        return each

    return list(map(renamed, groups))


def _points(document: Document, geometry: Element | None) -> FloatArray:
    if geometry is None:
        raise RefusalError("its first grid has no Geometry; give the file that has the mesh")
    kind = (geometry.get("GeometryType") or geometry.get("Type") or "XYZ").upper()
    arrays = document.arrays(geometry)
    if kind in ("X_Y", "X_Y_Z"):
        return np.column_stack([each.ravel() for each in arrays]).astype(float)
    if kind not in ("XY", "XYZ"):
        raise RefusalError(f"its Geometry of the type {kind} is not supported; list the points")
    return arrays[0].reshape(-1, len(kind)).astype(float)


def _blocks(document: Document, topology: Element | None, points: Array) -> Iterator[Elements]:
    """Yield the elements of a topology in its order, those of one type together."""
    assert topology is not None
    kind = topology.get("TopologyType") or topology.get("Type", "")
    if "mesh" in kind.lower() or topology.get("Order"):
        raise RefusalError("its Topology is structured, or has an Order; export a plain one")
    if topology.find("DataItem[@Dimensions]") is not None and not any(
        map(int, topology[0].get("Dimensions", "1").split()[:1])
    ):
        return
    (values,) = (each.astype(np.int64) for each in document.arrays(topology))
    offset = int(topology.get("BaseOffset", topology.get("Offset", 0)))
    if kind.lower() == "mixed":
        parts = [_of_mixed(rows) for rows in runs(values.ravel(), _mixed_record)]
    else:
        width = values.shape[1] if values.ndim == 2 else topology.get("NodesPerElement")
        parts = [(kind, values.reshape(-1, int(width or _shape(kind)[1])))]
    for name, nodes in parts:
        shape = _shape(name)[0]
        yield Elements(shape, in_dolfinx_order(shape, nodes - offset, points, name))


def _shape(name: str) -> tuple[str, int]:
    """Return the shape of a type, and its usual number of nodes."""
    stem, _, count = name.lower().partition("_")
    for start, shape in _STEMS.items():
        if stem.startswith(start):
            return shape, int(count) if count.isdigit() else SHAPES[shape][1]
    raise unsupported(name)


def _mixed_record(values: IntArray) -> tuple[int, slice]:
    """Return the length of the first element, and the numbers in it that decide that."""
    count = _shape(_MIXED.get(values[0], f"{values[0]} of XDMF"))[1]
    return (2 + values[1], slice(2)) if values[0] < 3 else (1 + count, slice(1))


def _of_mixed(rows: IntArray) -> tuple[str, IntArray]:
    return _MIXED[rows[0, 0]], rows[:, 1 + (rows[0, 0] < 3) :]


def _with_set(mesh: RawMesh, blocks: list[Elements], element: Element, ids: IntArray) -> RawMesh:
    kind = element.get("SetType") or element.get("Type")
    group, start = Group(None, element.get("Name"), f"{kind} set"), 0
    if kind == "Node":
        return replace(mesh, node_sets={**mesh.node_sets, group: ids})
    if kind != "Cell":
        raise RefusalError(f"its Set of the type {kind} is not supported; export that as tags")
    for block in blocks:
        inside = ids[(ids >= start) & (ids < start + len(block.nodes))] - start
        mesh.elements.append(Elements(block.shape, block.nodes[inside], group))
        start += len(block.nodes)
    return mesh
