"""Exodus II files. meshio drops their blocks and side sets, and merges unnamed node sets."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import netcdf_file

from dolfinx_divfree._arrays import Array, IntArray
from dolfinx_divfree._meshes.readers.raw_mesh import (
    Elements,
    Group,
    RawMesh,
    in_dolfinx_order,
    keys,
    unsupported,
)
from dolfinx_divfree._meshes.readers.reading import RefusalError, library, require_room

SUFFIXES = ".e", ".exo", ".ex2", ".exii", ".g", ".gen"
_SHAPES = {
    "TRI": "triangle",
    "QUAD|SHELL": "quadrilateral",
    "TET": "tetrahedron",
    "HEX": "hexahedron",
    "BAR|BEAM|TRUSS|EDGE|ROD": "interval",
    "SPHERE|CIRCLE": "point",
}
SIDES = {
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
"""The vertices of an element's sides from the first on, in DOLFINx's order of its nodes."""


@dataclass(frozen=True)
class _Block:
    """Elements with their group, the file's number of the first, and the name of their type."""

    elements: Elements
    start: int
    kind: str


def read(path: Path) -> RawMesh:
    """Return a file's content, or say what is wrong."""
    arrays, kinds = _variables(path)
    axes = (
        arrays["coord"]
        if "coord" in arrays
        else [arrays[k] for k in ("coordx", "coordy", "coordz") if k in arrays]
    )
    points, blocks, start = np.array(axes, dtype=float).T, [], 0
    for index, group in _groups(arrays, "eb", "block"):
        if (name := f"connect{index}") in arrays:
            kind, nodes = kinds[name].upper().strip(), arrays[name].astype(np.int64) - 1
            shape = next((s for pattern, s in _SHAPES.items() if re.match(pattern, kind)), None)
            if shape is None or nodes.ndim != 2:
                raise unsupported(kind)
            if kind.startswith("SHELL"):
                shape = {2: "interval", 3: "triangle", 6: "triangle"}.get(nodes.shape[1], shape)
            ordered = in_dolfinx_order(shape, nodes, points, f"{kind} with {nodes.shape[1]} nodes")
            blocks.append(_Block(Elements(shape, ordered, group), start, kind))
            start += len(nodes)
    sets = [
        (
            group,
            arrays[f"elem_ss{n}"].astype(np.int64) - 1,
            arrays[f"side_ss{n}"].astype(np.int64) - 1,
        )
        for n, group in _groups(arrays, "ss", "side set")
        if f"elem_ss{n}" in arrays
    ]
    if any(((members < 0) | (members >= start)).any() for _, members, _ in sets):
        raise RefusalError("a side set has an element that the file does not list; export it again")
    sides = [each for block in blocks for each in _sides(block, sets, points.shape[1])]
    node_sets = {
        group: arrays[f"node_ns{n}"].astype(np.int64) - 1
        for n, group in _groups(arrays, "ns", "node set")
        if f"node_ns{n}" in arrays
    }
    # A side set keeps its number before a node set does, and that before a block of bars.
    top = max((block.elements.dim for block in blocks), default=0)
    taken = {group.number for group in node_sets} | {group.number for group, *_ in sets}
    elements = [
        Elements(each.shape, each.nodes, Group(None, each.group.name))
        if each.dim < top and each.group and each.group.number in taken
        else each
        for each in (block.elements for block in blocks)
    ]
    return RawMesh(points, sides + elements, node_sets)


def _variables(path: Path) -> tuple[dict[str, Array], dict[str, str]]:
    """Return the arrays of the mesh, and the type of each block."""
    wanted = re.compile(r"coord[xyz]?$|connect\d|(eb|ss|ns)_(prop1|names)|(elem|side)_ss|node_ns")
    with path.open("rb") as stream:
        is_classic = stream.read(4) in (b"CDF\x01", b"CDF\x02")
        stream.seek(0)
        # Where a classic file is cut short, netCDF4 would give zeros.
        file: Any = (
            netcdf_file(stream, mmap=False) if is_classic else library("netCDF4").Dataset(path)
        )
        with file:
            found = {name: each for name, each in file.variables.items() if wanted.match(name)}
            if not is_classic:
                file.set_auto_mask(False)
                require_room(8 * sum(each.size for each in found.values()))
            kinds = {name: getattr(each, "elem_type", "") for name, each in found.items()}
            arrays = {name: np.array(each[:]) for name, each in found.items()}
    return arrays, {n: k.decode() if isinstance(k, bytes) else k for n, k in kinds.items()}


def _groups(arrays: dict[str, Array], prefix: str, noun: str) -> Iterator[tuple[int, Group]]:
    """Yield the index of each block or set in the file, and its number and name."""
    for n, number in enumerate(arrays.get(f"{prefix}_prop1", np.empty(0)).tolist()):
        letters = arrays[f"{prefix}_names"][n].tobytes() if f"{prefix}_names" in arrays else b""
        name = letters.partition(b"\0")[0].decode(errors="replace").strip()
        yield n + 1, Group(int(number), name or f"{noun} {number}")


def _sides(
    block: _Block, sets: Sequence[tuple[Group, IntArray, IntArray]], dim: int
) -> Iterator[Elements]:
    """Yield the part of each side set that lies on a block."""
    shape, nodes = block.elements.shape, block.elements.nodes
    parts = [
        (group, members[inside] - block.start, sides[inside])
        for group, members, sides in sets
        if (inside := (members >= block.start) & (members < block.start + len(nodes))).any()
    ]
    if not parts or shape not in SIDES:
        return
    corners = np.array(SIDES[shape])
    members, sides = (np.concatenate([part[n] for part in parts]) for n in (1, 2))
    # A shell's first two sides are its faces. Some programs take any triangle in space for one.
    is_shell = "SHELL" in block.kind
    if shape == "triangle" and dim == 3 and not is_shell and (sides.max() > 2 or sides.min() == 2):
        edges, counts = np.unique(keys(nodes[:, corners]), return_counts=True)
        outer = [
            np.isin(keys(nodes[members][:, corners[n]]), edges[counts == 1]).sum() for n in (0, 2)
        ]
        is_shell = bool(sides.max() > 2 or outer[0] >= outer[1])
    if sides.min() < 0 or sides.max() >= len(corners) + 2 * is_shell:
        raise RefusalError(f"a side set has a side that {block.kind} lacks; export it again")
    for group, members, sides in parts:
        edge = sides >= 2 * is_shell
        if not edge.all():
            yield Elements(shape, nodes[members[~edge]], group)
        facets = nodes[members[edge, None], corners[sides[edge] - 2 * is_shell]]
        yield Elements(
            ("interval", "triangle", "quadrilateral")[corners.shape[1] - 2], facets, group
        )
