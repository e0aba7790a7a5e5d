"""Gmsh's MSH files, versions 2.2 and 4.1, ASCII and binary.

meshio is no help here: it keeps one group of an entity that is in several, refuses a file in which
only some have a group, and reads neither parametric nodes nor files that Windows has saved.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import mesh
from dolfinx.io.gmsh import cell_perm_array

from dolfinx_divfree._arrays import Array, IntArray
from dolfinx_divfree._meshes.readers.cell_data import by_value
from dolfinx_divfree._meshes.readers.raw_mesh import Elements, Group, RawMesh
from dolfinx_divfree._meshes.readers.reading import RefusalError, caution, decoded
from dolfinx_divfree._meshes.readers.records import records

# Gmsh's element type: (cell, dimension, degree, nodes)
ELEMENTS = {
    15: ("point", 0, 1, 1),
    1: ("interval", 1, 1, 2),
    8: ("interval", 1, 2, 3),
    26: ("interval", 1, 3, 4),
    2: ("triangle", 2, 1, 3),
    9: ("triangle", 2, 2, 6),
    21: ("triangle", 2, 3, 10),
    3: ("quadrilateral", 2, 1, 4),
    10: ("quadrilateral", 2, 2, 9),
    4: ("tetrahedron", 3, 1, 4),
    11: ("tetrahedron", 3, 2, 10),
    29: ("tetrahedron", 3, 3, 20),
    5: ("hexahedron", 3, 1, 8),
    12: ("hexahedron", 3, 2, 27),
}
_NODE = np.dtype([("tag", "i4"), ("x", "f8", 3)])


@dataclass(frozen=True)
class Block:
    """Elements of one type in one physical group (0 for none), as rows of node tags."""

    type: int
    group: int
    nodes: Array


@dataclass(frozen=True)
class MshFile:
    """The nodes, elements and names ``{(dimension, group): name}`` of a file."""

    tags: Array
    points: Array
    blocks: list[Block]
    names: dict[tuple[int, int], str]


def read(path: Path) -> RawMesh:
    """Return a file's content, or say what is wrong."""
    file = _parse(decoded(path.read_bytes()))
    if file.names and not any(block.group for block in file.blocks):
        caution(
            "no element is in any of its named groups. Gmsh drops them from format 2.2 under "
            "Mesh.SaveAll; save it without that, or as 4.1"
        )
    order, elements = np.argsort(file.tags), []
    for block in file.blocks:
        index = order[np.searchsorted(file.tags, block.nodes, sorter=order) % max(1, order.size)]
        if (file.tags[index] != block.nodes).any():
            raise RefusalError("an element has a node that the file does not list")
        shape, dim, _, width = ELEMENTS[block.type]
        nodes = index[:, cell_perm_array(mesh.to_type(shape), width)] if dim else index
        group = Group(block.group, file.names.get((dim, block.group))) if block.group else None
        elements.append(Elements(shape, nodes, group))
    return RawMesh(file.points, elements)


def _parse(data: bytes) -> MshFile:
    header = re.search(
        rb"\$MeshFormat\s+(\S+)\s+([01])\s+([48])[ \t]*\r?\n?(....)?", data, re.DOTALL
    )
    if header is None:
        raise RefusalError("it does not start like a Gmsh file")
    version, binary = header[1].decode(errors="replace"), header[2] == b"1"
    if version not in ("2", "2.0", "2.1", "2.2", "4.1"):
        raise RefusalError(f"it has format {version}; save it as 4.1 or 2.2")
    if binary and (header[3], header[4]) != (b"8", np.int32(1).tobytes()):
        raise RefusalError("it is binary with another byte order or word size; save it as ASCII")

    def sections(name: str) -> Iterator[bytes]:
        """Yield each section of a name. Any may come several times."""
        for start in re.finditer(rb"\$%b[ \t]*(\r\n|\n|\r)" % name.encode(), data):
            if (end := data.find(b"$End" + name.encode(), start.end())) < 0:
                raise RefusalError(f"its ${name} section is cut short; export it again")
            yield data[start.end() : end]

    def numbers(name: str) -> list[_Numbers]:
        return [_Numbers(each, binary) for each in sections(name)]

    listed = re.findall(rb'(\d)\s+(\d+)\s+"([^"]*)"', b"".join(sections("PhysicalNames")))
    names = {(int(dim), int(tag)): name.decode(errors="replace") for dim, tag, name in listed}
    if version == "4.1":
        if any(sections("PartitionedEntities")):
            raise RefusalError("it is partitioned; save it in one piece")
        groups = {key: x for each in numbers("Entities") for key, x in _groups(each).items()}
        nodes = list(map(_nodes_4, numbers("Nodes")))
        blocks = [x for each in numbers("Elements") for x in _elements_4(each, groups)]
    else:
        nodes = [*map(_nodes_2, numbers("Nodes")), *map(_parametric_2, numbers("ParametricNodes"))]
        blocks = [x for each in numbers("Elements") for x in _elements_2(each)]
    if not (nodes and blocks):
        raise RefusalError("it has no nodes or no elements: it is not meshed, or it is cut short")
    tags, points = map(np.concatenate, zip(*nodes, strict=True))
    return MshFile(tags, points, blocks, names)


class _Numbers:
    """A section, read from front to back."""

    def __init__(self, data: bytes, binary: bool) -> None:
        self.binary, self.position = binary, 0
        try:
            self.data: Any = data if binary else np.array(data.split(), dtype=float)
        except ValueError as error:
            raise RefusalError(f"it has text where numbers belong ({error})") from None

    def read(self, dtype: np.dtype | str, count: int) -> Array:
        size = int(count) * (np.dtype(dtype).itemsize if self.binary else 1)
        if not 0 <= size <= len(self.data) - self.position:
            raise RefusalError("a section is shorter than its header says; export it again")
        part = self.data[self.position : self.position + size]
        self.position += size
        return np.frombuffer(part, dtype) if self.binary else part.astype(dtype)

    def count_line(self) -> int:
        """Read the count that format 2.2 writes as text even in a binary file."""
        if not self.binary:
            return int(self.read("i8", 1)[0])
        self.position = self.data.index(b"\n") + 1
        return int(self.data[: self.position])


def _node_count(element: int) -> int:
    if element not in ELEMENTS:
        raise RefusalError(
            f"it has elements of Gmsh type {element}; use triangles, quadrilaterals, tetrahedra or "
            "hexahedra, with complete second-order nodes"
        )
    return ELEMENTS[element][3]


def _nodes_2(numbers: _Numbers) -> tuple[Array, Array]:
    count = numbers.count_line()
    if numbers.binary:
        rows = numbers.read(_NODE, count)
        return rows["tag"], rows["x"]
    rows = numbers.read("f8", 4 * count).reshape(-1, 4)
    return rows[:, 0].astype(np.int64), rows[:, 1:]


def _parametric_2(numbers: _Numbers) -> tuple[Array, Array]:
    """Return nodes that are followed by their entity, and by any parameters on that."""
    count = numbers.count_line()
    if numbers.binary:
        values = numbers.read("i4", (len(numbers.data) - numbers.position) // 4)
        tables = records(values, lambda x: (9 + 2 * (x[7] % 3), x[7]))
        rows = np.concatenate([each[:, :7] for _, each in tables]).view(_NODE)[:, 0]
        tags, points = rows["tag"], rows["x"]
    else:
        tables = records(numbers.data[1:], lambda x: (6 + x[4] % 3, x[4]))
        rows = np.concatenate([each[:, :4] for _, each in tables])
        tags, points = rows[:, 0].astype(np.int64), rows[:, 1:]
    if tags.size != count:
        raise RefusalError("it has not as many nodes as its header says; export it again")
    return tags, points


def _elements_2(numbers: _Numbers) -> Iterator[Block]:
    left, binary = numbers.count_line(), numbers.binary
    values = numbers.read("i4", (len(numbers.data) - numbers.position) // (4 if binary else 1))

    widths = np.array([ELEMENTS[n][3] if n in ELEMENTS else 0 for n in range(max(ELEMENTS) + 2)])

    def describe(x: IntArray) -> tuple[IntArray, IntArray]:
        # A text record is (id, type, tags, ...). A binary header is (type, count, tags).
        element, count, tags = x[:3] if binary else (x[1], 1, x[2])
        width = 1 + tags + widths.take(element, mode="clip")
        return np.maximum(2 + binary + count * width, 3), element + (tags << 32)

    found = defaultdict(list)
    for places, table in records(values, describe):
        element, tags = int(table[0, 1 - binary]), table[0, 2]
        rows = table[:, 2 + binary :].reshape(-1, 1 + tags + _node_count(element))
        groups, left = rows[:, 1] if tags else 0 * rows[:, 0], left - len(rows)
        found[element].append((places.repeat(len(rows) // len(table)), groups, rows[:, 1 + tags :]))
    for element, parts in found.items():
        places, groups, nodes = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(places, kind="stable")
        if np.unique(groups).size > 1:  # The cells keep the file's order.
            yield Block(element, 0, nodes[order])
        yield from (Block(element, n, nodes[order[each]]) for n, each in by_value(groups[order]))
    if left:
        raise RefusalError("it has not as many elements as its header says; export it again")


def _groups(numbers: _Numbers) -> dict[tuple[int, int], Array]:
    groups = {}
    for dim, count in enumerate(numbers.read("i8", 4) if len(numbers.data) else []):
        for _ in range(count):
            tag = numbers.read("i4", 1)[0]
            numbers.read("f8", 6 if dim else 3)
            groups[dim, int(tag)] = np.abs(numbers.read("i4", numbers.read("i8", 1)[0]))
            if dim:
                numbers.read("i4", numbers.read("i8", 1)[0])
    return groups


def _nodes_4(numbers: _Numbers) -> tuple[Array, Array]:
    tags, points = [np.empty(0, dtype=np.int64)], [np.empty((0, 3))]
    for _ in range(numbers.read("i8", 4)[0]):
        dim, _, parametric = numbers.read("i4", 3)
        count, width = numbers.read("i8", 1)[0], 3 + dim * parametric
        tags.append(numbers.read("i8", count))
        points.append(numbers.read("f8", count * width).reshape(-1, width)[:, :3])
    return np.concatenate(tags), np.concatenate(points)


def _elements_4(numbers: _Numbers, groups: dict[tuple[int, int], Array]) -> Iterator[Block]:
    for _ in range(numbers.read("i8", 4)[0]):
        dim, tag, element = numbers.read("i4", 3).tolist()
        count, width = numbers.read("i8", 1)[0], 1 + _node_count(element)
        nodes = numbers.read("i8", count * width).reshape(-1, width)[:, 1:]
        for group in list(groups.get((dim, tag), [])) or [0]:
            yield Block(element, int(group), nodes)
