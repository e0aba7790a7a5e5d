"""Exodus II files, which are netCDF files whose arrays have fixed names.

Elements come in *blocks* of one type, in the arrays ``connect1``, ``connect2`` and on, and are
numbered through all blocks. A *side set* lists elements and one side of each, and a *node set*
lists nodes. Each block and set has a number, and perhaps a name. The file counts everything from 1.

meshio is not used: it drops the blocks and side sets, and merges unnamed node sets.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import netcdf_file

from dolfinx_divfree._arrays import Array, FloatArray, IntArray
from dolfinx_divfree._meshes.readers.raw_mesh import (
    FACET_SHAPES,
    Elements,
    Group,
    RawMesh,
    entity_hashes,
    in_dolfinx_order,
    unsupported_type,
)
from dolfinx_divfree._meshes.readers.reading import RefusalError, optional_library, require_room
from dolfinx_divfree._meshes.readers.text import decode

SUFFIXES = ".e", ".exo", ".ex2", ".exii", ".g", ".gen"
_MESH_VARIABLE = re.compile(
    r"coord[xyz]?$|connect\d|(eb|ss|ns)_(prop1|names)|(elem|side)_ss|node_ns"
)
_CLASSIC_MAGIC = b"CDF\x01", b"CDF\x02"
_SHAPES = {
    "TRI": "triangle",
    "QUAD|SHELL": "quadrilateral",
    "TET": "tetrahedron",
    "HEX": "hexahedron",
    "BAR|BEAM|TRUSS|EDGE|ROD": "interval",
    "SPHERE|CIRCLE": "point",
}
"""By the start of a type's name."""
_OTHER_SHELLS = {2: "interval", 3: "triangle", 6: "triangle"}
"""By its number of nodes, a SHELL that is no quadrilateral."""
_SIDES = {
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quadrilateral": [(0, 1), (1, 3), (3, 2), (2, 0)],
    "tetrahedron": [(0, 1, 3), (1, 2, 3), (0, 2, 3), (0, 1, 2)],
    "hexahedron": [
        (0, 1, 4, 5),
        (1, 3, 5, 7),
        (2, 3, 6, 7),
        (0, 2, 4, 6),
        (0, 1, 2, 3),
        (4, 5, 6, 7),
    ],
}
"""The vertices of an element's sides 1, 2 and so on, as places in DOLFINx's order of its nodes."""
_SHELL_FACES = 2
"""A shell's first two sides are its faces, and its edges follow."""


@dataclass(frozen=True)
class _Block:
    """Elements with their group, the index of the first among all, and the name of their type."""

    elements: Elements
    start: int
    type_name: str


@dataclass(frozen=True)
class _SideSet:
    """A group, the indices of its elements, and a side of each. Both count from 0."""

    group: Group
    elements: IntArray
    sides: IntArray


def read(path: Path) -> RawMesh:
    """Return a file's content, or say what is wrong."""
    arrays, type_names = _read_variables(path)
    axes = [arrays[name] for name in ("coordx", "coordy", "coordz") if name in arrays]
    points = np.array(arrays.get("coord", axes), dtype=float).T
    blocks = list(_blocks(arrays, type_names, points))
    side_sets = list(_side_sets(arrays, sum(len(block.elements.nodes) for block in blocks)))
    elements = [each for block in blocks for each in _sides(block, side_sets, points.shape[1])]
    node_sets = {
        group: _from_zero(arrays[f"node_ns{index}"])
        for index, group in _groups(arrays, "ns", "node set")
        if f"node_ns{index}" in arrays
    }
    # Where numbers clash, a side set keeps its own first, then a node set, then a block of bars.
    tdim = max((block.elements.dim for block in blocks), default=0)
    taken = {group.number for group in node_sets} | {each.group.number for each in side_sets}
    for block in blocks:
        group = block.elements.group
        if block.elements.dim < tdim and group and group.number in taken:
            group = Group(None, group.name)
        elements.append(replace(block.elements, group=group))
    return RawMesh(points, elements, node_sets)


def _read_variables(path: Path) -> tuple[dict[str, Array], dict[str, str]]:
    """Return by name the arrays of the mesh, and the attribute ``elem_type`` of each."""
    with path.open("rb") as stream:
        is_classic = stream.read(4) in _CLASSIC_MAGIC
        stream.seek(0)
        if is_classic:  # Where such a file is cut short, netCDF4 would give zeros.
            file: Any = netcdf_file(stream, mmap=False)
        else:
            file = optional_library("netCDF4").Dataset(path)
        with file:
            variables = {
                name: each for name, each in file.variables.items() if _MESH_VARIABLE.match(name)
            }
            if not is_classic:
                file.set_auto_mask(False)
                require_room(8 * sum(each.size for each in variables.values()))
            arrays = {}
            type_names = {}
            for name, variable in variables.items():
                arrays[name] = np.array(variable[:])
                type_name = getattr(variable, "elem_type", "")
                type_names[name] = type_name.decode() if isinstance(type_name, bytes) else type_name
    return arrays, type_names


def _from_zero(numbers: Array) -> IntArray:
    return numbers.astype(np.int64) - 1


def _groups(arrays: dict[str, Array], prefix: str, noun: str) -> Iterator[tuple[int, Group]]:
    """Yield the index, from 1, in the arrays' names of each block or set, and its group.

    Args:
        arrays: The file's variables.
        prefix: ``"eb"`` for the blocks, ``"ss"`` for the side sets or ``"ns"`` for the node sets.
        noun: What to call one that has no name.
    """
    names = arrays.get(f"{prefix}_names")
    for row, number in enumerate(arrays.get(f"{prefix}_prop1", np.empty(0)).tolist()):
        padded = b"" if names is None else names[row].tobytes()
        name = decode(padded.partition(b"\0")[0]).strip()
        yield row + 1, Group(int(number), name or f"{noun} {number}")


def _blocks(
    arrays: dict[str, Array], type_names: dict[str, str], points: FloatArray
) -> Iterator[_Block]:
    """Yield the blocks that have elements, given the results of :func:`_read_variables`."""
    start = 0
    for index, group in _groups(arrays, "eb", "block"):
        name = f"connect{index}"
        if name not in arrays:
            continue
        type_name = type_names[name].upper().strip()
        nodes = _from_zero(arrays[name])
        shapes = [shape for pattern, shape in _SHAPES.items() if re.match(pattern, type_name)]
        if not shapes or nodes.ndim != 2:
            raise unsupported_type(type_name)
        shape = shapes[0]
        if type_name.startswith("SHELL"):
            shape = _OTHER_SHELLS.get(nodes.shape[1], shape)
        nodes = in_dolfinx_order(shape, nodes, points, f"{type_name} with {nodes.shape[1]} nodes")
        yield _Block(Elements(shape, nodes, group), start, type_name)
        start += len(nodes)


def _side_sets(arrays: dict[str, Array], num_elements: int) -> Iterator[_SideSet]:
    """Yield the side sets that have members."""
    for index, group in _groups(arrays, "ss", "side set"):
        if f"elem_ss{index}" not in arrays:
            continue
        elements = _from_zero(arrays[f"elem_ss{index}"])
        if ((elements < 0) | (elements >= num_elements)).any():
            raise RefusalError(
                "a side set has an element that the file does not list; export it again"
            )
        yield _SideSet(group, elements, _from_zero(arrays[f"side_ss{index}"]))


def _sides(block: _Block, side_sets: Sequence[_SideSet], gdim: int) -> Iterator[Elements]:
    """Yield the part of each side set that lies on a block, whose nodes have ``gdim`` axes."""
    shape = block.elements.shape
    nodes = block.elements.nodes
    parts = []
    for each in side_sets:
        in_block = (each.elements >= block.start) & (each.elements < block.start + len(nodes))
        if in_block.any():
            rows = each.elements[in_block] - block.start
            parts.append(_SideSet(each.group, rows, each.sides[in_block]))
    if not parts or shape not in _SIDES:
        return
    side_vertices = np.array(_SIDES[shape])
    all_sides = np.concatenate([part.sides for part in parts])
    is_shell = "SHELL" in block.type_name
    if shape == "triangle" and gdim == 3 and not is_shell:
        all_rows = np.concatenate([part.elements for part in parts])
        is_shell = _are_sides_of_shells(nodes, all_rows, all_sides)
    num_faces = _SHELL_FACES if is_shell else 0
    if all_sides.min() < 0 or all_sides.max() >= num_faces + len(side_vertices):
        raise RefusalError(f"a side set has a side that {block.type_name} lacks; export it again")
    for part in parts:
        is_facet = part.sides >= num_faces
        if not is_facet.all():
            yield Elements(shape, nodes[part.elements[~is_facet]], part.group)
        vertices = side_vertices[part.sides[is_facet] - num_faces]
        facets = nodes[part.elements[is_facet, None], vertices]
        yield Elements(FACET_SHAPES[side_vertices.shape[1]], facets, part.group)


def _are_sides_of_shells(nodes: IntArray, rows: IntArray, sides: IntArray) -> bool:
    """Return whether triangles in space have their sides numbered as shells, as some programs do.

    Args:
        nodes: The nodes of each triangle of a block.
        rows: The triangles that are in side sets.
        sides: The side of each of those, from 0. A plane triangle has 0 to 2, and a shell 0 to 4.
    """
    if sides.max() > 2:
        return True
    if sides.min() != 2:
        return False
    # Side 2 is a shell's first edge, or a plane triangle's last. Take the one on the boundary.
    side_vertices = np.array(_SIDES["triangle"])
    edges, num_cells = np.unique(entity_hashes(nodes[:, side_vertices]), return_counts=True)
    exterior = edges[num_cells == 1]
    as_shell = np.isin(entity_hashes(nodes[rows][:, side_vertices[0]]), exterior).sum()
    as_plane = np.isin(entity_hashes(nodes[rows][:, side_vertices[2]]), exterior).sum()
    return bool(as_shell >= as_plane)
