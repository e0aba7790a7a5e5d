"""XDMF files: XML that describes grids, whose arrays mostly lie in an HDF5 file beside it.

A ``Grid`` has a ``Geometry`` with the points, a ``Topology`` with the elements, ``Attribute``
arrays on those, and named ``Set``s. Grids nest in collections, of pieces or of time steps. DOLFINx
writes the mesh as the first grid, and each set of tags as a further grid on the same points.

meshio is not used: it reads one grid alone, and no references or parts of arrays.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from dolfinx_divfree._arrays import FloatArray, IntArray
from dolfinx_divfree._meshes.readers.cell_data import groups_from_arrays
from dolfinx_divfree._meshes.readers.raw_mesh import (
    SHAPES,
    Elements,
    Group,
    RawMesh,
    in_dolfinx_order,
    unsupported_type,
)
from dolfinx_divfree._meshes.readers.reading import RefusalError, warn_on_all_ranks
from dolfinx_divfree._meshes.readers.records import split_records
from dolfinx_divfree._meshes.readers.xdmf_items import Document

SUFFIXES = ".xdmf", ".xmf"
_SHAPES = {
    "polyvertex": "point",
    "polyline": "interval",
    "edge": "interval",
    "tri": "triangle",
    "quad": "quadrilateral",
    "tet": "tetrahedron",
    "hex": "hexahedron",
}
"""By the start of a type's name."""
_MIXED_TYPES = {
    1: "Polyvertex",
    2: "Polyline",
    3: "Polygon",
    4: "Triangle",
    5: "Quadrilateral",
    6: "Tetrahedron",
    7: "Pyramid",
    8: "Wedge",
    9: "Hexahedron",
    34: "Edge_3",
    35: "Quad_9",
    36: "Tri_6",
    37: "Quad_8",
    38: "Tet_10",
    48: "Hex_20",
    50: "Hex_27",
}
"""The names of the types that a mixed topology gives by number."""
_COUNTED_TYPES = 1, 2
"""The types after which the number of nodes follows."""


@dataclass(frozen=True)
class _Block:
    """The elements of one type in a ``Topology``, and their indices in it."""

    indices: IntArray
    elements: Elements


def read(path: Path) -> RawMesh:
    """Return the first grid, with the later ones on the same points as its tags."""
    document = Document(path)
    points = None
    first_geometry = None
    elements: list[Elements] = []
    node_sets = {}
    for grid, is_piece in _leaf_grids(document.root.findall("Domain/*")):
        geometry = document.child(grid, "Geometry")
        is_first = points is None
        if points is None:
            points = _points(document, geometry)
            first_geometry = geometry
        elif geometry not in (None, first_geometry):
            if not np.array_equal(_points(document, geometry), points):
                if is_piece:
                    raise RefusalError("it is a collection of pieces; export the mesh as one grid")
                name = grid.get("Name", "")
                warn_on_all_ranks(
                    f"its grid {name!r} is on another mesh than the first, and is left out"
                )
                continue
        blocks = list(_blocks(document, document.child(grid, "Topology"), points))
        groups = _tagged_elements(document, grid, blocks, is_for_tags=not is_first)
        if not is_piece:  # The pieces of one mesh share their arrays of tags.
            groups = _with_unused_sources(groups, elements)
        elements += [block.elements for block in blocks] + groups
        for each in grid.iterfind("Set"):
            set_type, group, members = _read_set(document, each)
            if set_type == "Node":
                node_sets[group] = members
            else:
                for block in blocks:
                    nodes = block.elements.nodes[np.isin(block.indices, members)]
                    elements.append(Elements(block.elements.shape, nodes, group))
    if points is None:
        raise RefusalError("it has no grid with a Topology; give the file that has the mesh")
    return RawMesh(points, elements, node_sets)


def _leaf_grids(children: list[Element], is_piece: bool = False) -> Iterator[tuple[Element, bool]]:
    """Yield the grids with a topology, and whether each is one of several pieces of a mesh.

    Of a time series, only the first step is entered.
    """
    for child in children:
        if child.tag.endswith("}include") and child.get("href"):
            raise RefusalError(f"it includes the grids of {child.get('href')}; read that file")
        if child.get("GridType", "").lower() == "subset":
            raise RefusalError("it has a grid of the type Subset; export that as tags")
        if child.tag != "Grid":
            continue
        if child.find("Topology") is not None:
            yield child, is_piece
        elif child.get("CollectionType", "").lower() == "temporal":
            yield from _leaf_grids(child.findall("Grid")[:1], is_piece)
        else:
            yield from _leaf_grids(list(child), is_piece=len(child.findall("Grid")) > 1)


def _points(document: Document, geometry: Element | None) -> FloatArray:
    """Return a row of coordinates for each point of a ``Geometry``."""
    if geometry is None:
        raise RefusalError("its first grid has no Geometry; give the file that has the mesh")
    layout = (geometry.get("GeometryType") or geometry.get("Type") or "XYZ").upper()
    arrays = document.arrays(geometry)
    if layout in ("X_Y", "X_Y_Z"):
        return np.column_stack([each.ravel() for each in arrays]).astype(float)
    if layout not in ("XY", "XYZ"):
        raise RefusalError(f"its Geometry of the type {layout} is not supported; list the points")
    return arrays[0].reshape(-1, len(layout)).astype(float)


def _blocks(document: Document, topology: Element | None, points: FloatArray) -> Iterator[_Block]:
    """Yield the elements of a ``Topology`` on these ``points``, those of one type together."""
    assert topology is not None
    topology_type = topology.get("TopologyType") or topology.get("Type", "")
    if "mesh" in topology_type.lower() or topology.get("Order"):
        raise RefusalError("its Topology is structured, or has an Order; export a plain one")
    if _is_empty(topology):
        return
    (values,) = (each.astype(np.int64) for each in document.arrays(topology))
    first_node = int(topology.get("BaseOffset", topology.get("Offset", 0)))
    if topology_type.lower() == "mixed":
        by_type = list(_split_mixed(values.ravel()))
    else:
        given_size = values.shape[1] if values.ndim == 2 else topology.get("NodesPerElement")
        rows = values.reshape(-1, int(given_size or _shape_and_size(topology_type)[1]))
        by_type = [(np.arange(len(rows)), topology_type, rows)]
    for indices, type_name, nodes in by_type:
        shape, _ = _shape_and_size(type_name)
        nodes = in_dolfinx_order(shape, nodes - first_node, points, type_name)
        yield _Block(indices, Elements(shape, nodes))


def _is_empty(topology: Element) -> bool:
    """Return whether a ``Topology`` says that its array has no rows."""
    if topology.find("DataItem[@Dimensions]") is None:
        return False
    dimensions = topology[0].get("Dimensions", "1").split()
    return not dimensions or int(dimensions[0]) == 0


def _shape_and_size(type_name: str) -> tuple[str, int]:
    """Return the shape of a type such as ``Tri_6``, and its usual number of nodes."""
    stem, _, count = type_name.lower().partition("_")
    for start, shape in _SHAPES.items():
        if stem.startswith(start):
            return shape, int(count) if count.isdigit() else SHAPES[shape].num_vertices
    raise unsupported_type(type_name)


def _split_mixed(values: IntArray) -> Iterator[tuple[IntArray, str, IntArray]]:
    """Yield the indices, the type's name and the nodes of the elements of each type.

    In a mixed topology each element is its type's number, perhaps a count, and then its nodes.
    """
    nodes_of_type = np.zeros(max(_MIXED_TYPES) + 2, dtype=np.int64)  # The last is for all beyond.
    for number, type_name in _MIXED_TYPES.items():
        with suppress(RefusalError):
            nodes_of_type[number] = _shape_and_size(type_name)[1]

    def describe(head: IntArray) -> tuple[IntArray, IntArray]:
        types = head[0]
        fixed_lengths = 1 + nodes_of_type.take(types, mode="clip")
        return np.where(np.isin(types, _COUNTED_TYPES), 2 + head[1], fixed_lengths), types

    for indices, rows in split_records(values, describe):
        number = rows[0, 0]
        type_name = _MIXED_TYPES.get(number, f"{number} of XDMF")
        _shape_and_size(type_name)  # After an unknown type the records are noise, so refuse it now.
        head_size = 2 if number in _COUNTED_TYPES else 1
        yield indices, type_name, rows[:, head_size:]


def _tagged_elements(
    document: Document, grid: Element, blocks: list[_Block], is_for_tags: bool
) -> list[Elements]:
    """Return the groups that a grid's arrays on its elements make.

    Args:
        document: The file.
        grid: One of its grids.
        blocks: That grid's elements.
        is_for_tags: Whether it is a later grid, which is there only to tag them.
    """
    if not blocks:
        return []
    order = np.concatenate([block.indices for block in blocks])
    arrays = {}
    for attribute in grid.iterfind("Attribute[@Center='Cell']"):
        values = document.arrays(attribute)[0]
        if values.size == order.size:
            arrays[attribute.get("Name", grid.get("Name", ""))] = values.ravel()[order]
    return list(groups_from_arrays([block.elements for block in blocks], arrays, is_for_tags))


def _with_unused_sources(tagged: list[Elements], earlier: list[Elements]) -> list[Elements]:
    """Add primes to the name of an array of tags that an earlier grid has in that dimension."""
    used = {(each.dim, each.group.source) for each in earlier if each.group}
    renamed = []
    for each in tagged:
        group = each.group
        while group and (each.dim, group.source) in used:
            group = replace(group, source=group.source + "'")
        renamed.append(replace(each, group=group))
    return renamed


def _read_set(document: Document, element: Element) -> tuple[str, Group, IntArray]:
    """Return the type of a ``Set``, its group, and the indices of its nodes or elements."""
    members = document.arrays(element)[0].ravel().astype(np.int64)
    set_type = element.get("SetType") or element.get("Type")
    if set_type not in ("Node", "Cell"):
        raise RefusalError(f"its Set of the type {set_type} is not supported; export that as tags")
    return set_type, Group(None, element.get("Name"), f"{set_type} set"), members
