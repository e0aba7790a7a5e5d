"""XDMF files. meshio reads one grid alone, and no references or parts of arrays."""

from collections.abc import Iterator
from contextlib import suppress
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
from dolfinx_divfree._meshes.readers.reading import RefusalError, caution
from dolfinx_divfree._meshes.readers.records import records
from dolfinx_divfree._meshes.readers.xdmf_items import Document

SUFFIXES = ".xdmf", ".xmf"
_STEMS = {"polyvertex": "point", "polyline": "interval", "edge": "interval", "tri": "triangle"}
_STEMS |= {"quad": "quadrilateral", "tet": "tetrahedron", "hex": "hexahedron"}
_MIXED = {1: "Polyvertex", 2: "Polyline", 4: "Triangle", 5: "Quadrilateral", 6: "Tetrahedron"}
_MIXED |= {3: "Polygon", 7: "Pyramid", 8: "Wedge", 9: "Hexahedron", 34: "Edge_3", 35: "Quad_9"}
_MIXED |= {36: "Tri_6", 37: "Quad_8", 38: "Tet_10", 48: "Hex_20", 50: "Hex_27"}
"""The names of the types that a mixed topology gives by number."""

type _Part = tuple[IntArray, Elements]
"""The places of some elements in their topology, and those elements."""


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
        parts = list(_blocks(document, document.child(grid, "Topology"), mesh.points))
        blocks, groups = [block for _, block in parts], []
        if parts:
            order = np.concatenate([places for places, _ in parts])
            arrays = {
                each.get("Name", name): values.ravel()[order]
                for each in grid.iterfind("Attribute[@Center='Cell']")
                if (values := document.arrays(each)[0]).size == order.size
            }
            groups = list(tagged(blocks, arrays, not is_first))
        mesh.elements.extend([*blocks, *_apart(groups, mesh.elements, is_piece)])
        for each in grid.iterfind("Set"):
            mesh = _with_set(mesh, parts, each, document.arrays(each)[0].ravel().astype(np.int64))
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


def _blocks(document: Document, topology: Element | None, points: Array) -> Iterator[_Part]:
    """Yield the elements of a topology, those of one type together."""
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
        parts = list(_of_mixed(values.ravel()))
    else:
        width = values.shape[1] if values.ndim == 2 else topology.get("NodesPerElement")
        rows = values.reshape(-1, int(width or _shape(kind)[1]))
        parts = [(np.arange(len(rows)), kind, rows)]
    for places, name, nodes in parts:
        shape = _shape(name)[0]
        yield places, Elements(shape, in_dolfinx_order(shape, nodes - offset, points, name))


def _shape(name: str) -> tuple[str, int]:
    """Return the shape of a type, and its usual number of nodes."""
    stem, _, count = name.lower().partition("_")
    for start, shape in _STEMS.items():
        if stem.startswith(start):
            return shape, int(count) if count.isdigit() else SHAPES[shape][1]
    raise unsupported(name)


def _of_mixed(values: IntArray) -> Iterator[tuple[IntArray, str, IntArray]]:
    """Yield the places, the type and the nodes of the elements of each type in a mixed list."""
    widths = np.zeros(max(_MIXED) + 2, dtype=np.int64)
    for number, name in _MIXED.items():
        with suppress(RefusalError):
            widths[number] = _shape(name)[1]

    def describe(x: IntArray) -> tuple[IntArray, IntArray]:
        # The types 1 and 2 give their number of nodes next.
        return np.where(np.isin(x[0], (1, 2)), 2 + x[1], 1 + widths.take(x[0], mode="clip")), x[0]

    for places, rows in records(values, describe):
        _shape(name := _MIXED.get(rows[0, 0], f"{rows[0, 0]} of XDMF"))
        yield places, name, rows[:, 1 + (rows[0, 0] < 3) :]


def _with_set(mesh: RawMesh, parts: list[_Part], element: Element, ids: IntArray) -> RawMesh:
    kind = element.get("SetType") or element.get("Type")
    group = Group(None, element.get("Name"), f"{kind} set")
    if kind == "Node":
        return replace(mesh, node_sets={**mesh.node_sets, group: ids})
    if kind != "Cell":
        raise RefusalError(f"its Set of the type {kind} is not supported; export that as tags")
    for places, block in parts:
        mesh.elements.append(Elements(block.shape, block.nodes[np.isin(places, ids)], group))
    return mesh
