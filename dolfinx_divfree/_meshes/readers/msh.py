"""Gmsh's MSH files, versions 2.2 and 4.1, ASCII and binary.

A file has sections from ``$Name`` to ``$EndName``. Nodes have *tags*, which need not be contiguous,
and elements list those. In version 2.2 each element carries the number of one physical group. In
4.1 nodes and elements come in blocks, one for each *entity* of the geometry, and ``$Entities``
lists each entity's groups.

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
from dolfinx_divfree._meshes.readers.cell_data import indices_by_value
from dolfinx_divfree._meshes.readers.raw_mesh import SHAPES, Elements, Group, RawMesh
from dolfinx_divfree._meshes.readers.reading import RefusalError, warn_on_all_ranks
from dolfinx_divfree._meshes.readers.records import split_records
from dolfinx_divfree._meshes.readers.text import decode

SUFFIXES = (".msh",)
_ELEMENT_TYPES = {
    15: ("point", 1),
    1: ("interval", 2),
    8: ("interval", 3),
    26: ("interval", 4),
    2: ("triangle", 3),
    9: ("triangle", 6),
    21: ("triangle", 10),
    3: ("quadrilateral", 4),
    10: ("quadrilateral", 9),
    4: ("tetrahedron", 4),
    11: ("tetrahedron", 10),
    29: ("tetrahedron", 20),
    5: ("hexahedron", 8),
    12: ("hexahedron", 27),
}
"""By Gmsh's number for a type, its shape and its number of nodes."""
_HEADER = re.compile(
    rb"\$MeshFormat\s+(?P<version>\S+)\s+(?P<binary>[01])\s+(?P<word_size>[48])[ \t]*\r?\n?"
    rb"(?P<one>....)?",
    re.DOTALL,
)
"""A binary file goes on with the integer 1, which shows its byte order."""
_PHYSICAL_NAME = re.compile(rb'(\d)\s+(\d+)\s+"([^"]*)"')
_BINARY_NODE = np.dtype([("tag", "i4"), ("x", "f8", 3)])

type _Nodes = tuple[Array, Array]
"""The tags of some nodes, and their coordinates."""


@dataclass(frozen=True)
class _Block:
    """Elements of one Gmsh type in one physical group (0 for none), as rows of node tags."""

    element_type: int
    group: int
    node_tags: Array


@dataclass(frozen=True)
class _Content:
    """The nodes, elements and names ``{(dimension, group): name}`` of a file."""

    node_tags: Array
    points: Array
    blocks: list[_Block]
    names: dict[tuple[int, int], str]


def read(path: Path) -> RawMesh:
    """Return a file's content, or say what is wrong."""
    content = _parse(_File(path))
    if content.names and not any(block.group for block in content.blocks):
        warn_on_all_ranks(
            "no element is in any of its named groups. Gmsh drops them from format 2.2 under "
            "Mesh.SaveAll; save it without that, or as 4.1"
        )
    by_tag = np.argsort(content.node_tags)
    elements = []
    for block in content.blocks:
        positions = np.searchsorted(content.node_tags, block.node_tags, sorter=by_tag)
        nodes = by_tag.take(positions, mode="wrap")
        if (content.node_tags[nodes] != block.node_tags).any():
            raise RefusalError("an element has a node that the file does not list")
        shape, num_nodes = _ELEMENT_TYPES[block.element_type]
        dim = SHAPES[shape].dim
        if dim:
            nodes = nodes[:, cell_perm_array(mesh.to_type(shape), num_nodes)]
        group = Group(block.group, content.names.get((dim, block.group))) if block.group else None
        elements.append(Elements(shape, nodes, group))
    return RawMesh(content.points, elements)


class _Section:
    """The numbers of a section, read from front to back.

    Attributes:
        is_binary: Whether ``data`` are its bytes.
        data: Those, or else all its numbers as floats.
    """

    def __init__(self, data: bytes, is_binary: bool) -> None:
        self.is_binary = is_binary
        self._position = 0
        try:
            self.data: Any = data if is_binary else np.array(data.split(), dtype=float)
        except ValueError as error:
            raise RefusalError(f"it has text where numbers belong ({error})") from None

    def read(self, dtype: np.dtype | str, count: int) -> Array:
        """Return the next ``count`` numbers, whose type in a binary file is ``dtype``."""
        size = int(count) * self._size_of(dtype)
        if not 0 <= size <= len(self.data) - self._position:
            raise RefusalError("a section is shorter than its header says; export it again")
        part = self.data[self._position : self._position + size]
        self._position += size
        return np.frombuffer(part, dtype) if self.is_binary else part.astype(dtype)

    def read_rest(self, dtype: str) -> Array:
        """Return all numbers that are left."""
        return self.read(dtype, (len(self.data) - self._position) // self._size_of(dtype))

    def read_count(self) -> int:
        """Return the next number, which version 4.1 writes as a ``size_t``."""
        return int(self.read("i8", 1)[0])

    def read_first_line(self) -> int:
        """Return the count that version 2.2 writes as text even in a binary file."""
        if not self.is_binary:
            return self.read_count()
        self._position = self.data.index(b"\n") + 1
        return int(self.data[: self._position])

    def _size_of(self, dtype: np.dtype | str) -> int:
        """Return how many entries of ``data`` one number takes."""
        return np.dtype(dtype).itemsize if self.is_binary else 1


class _File:
    """A file whose header has been checked.

    Attributes:
        version: The version of its format.
    """

    def __init__(self, path: Path) -> None:
        self._data = path.read_bytes()
        header = _HEADER.search(self._data)
        self._is_binary = header is not None and header["binary"] == b"1"
        if not self._is_binary:
            self._data = decode(self._data).encode()
            header = _HEADER.search(self._data)
        if header is None:
            raise RefusalError("it does not start like a Gmsh file")
        self.version = header["version"].decode(errors="replace")
        if self.version not in ("2", "2.0", "2.1", "2.2", "4.1"):
            raise RefusalError(f"it has format {self.version}; save it as 4.1 or 2.2")
        is_native = header["word_size"] == b"8" and header["one"] == np.int32(1).tobytes()
        if header["binary"] == b"1" and not (self._is_binary and is_native):
            raise RefusalError(
                "it is binary with another byte order or word size; save it as ASCII"
            )

    def contents(self, name: str) -> Iterator[bytes]:
        """Yield the bytes of each section of a name. Any may come several times."""
        for start in re.finditer(rb"\$%b[ \t]*(\r\n|\n|\r)" % name.encode(), self._data):
            end = self._data.find(b"$End" + name.encode(), start.end())
            if end < 0:
                raise RefusalError(f"its ${name} section is cut short; export it again")
            yield self._data[start.end() : end]

    def sections(self, name: str) -> list[_Section]:
        """Return the numbers of each section of a name."""
        return [_Section(each, self._is_binary) for each in self.contents(name)]


def _parse(file: _File) -> _Content:
    """Return the nodes and the elements of all sections together."""
    listed = _PHYSICAL_NAME.findall(b"".join(file.contents("PhysicalNames")))
    names = {(int(dim), int(number)): decode(name) for dim, number, name in listed}
    if file.version == "4.1":
        if any(file.contents("PartitionedEntities")):
            raise RefusalError("it is partitioned; save it in one piece")
        groups: dict[tuple[int, int], Array] = {}
        for section in file.sections("Entities"):
            groups |= _entity_groups_v4(section)
        nodes = [_nodes_v4(each) for each in file.sections("Nodes")]
        blocks = [
            block for each in file.sections("Elements") for block in _elements_v4(each, groups)
        ]
    else:
        nodes = [_nodes_v2(each) for each in file.sections("Nodes")]
        nodes += [_parametric_nodes_v2(each) for each in file.sections("ParametricNodes")]
        blocks = [block for each in file.sections("Elements") for block in _elements_v2(each)]
    if not (nodes and blocks):
        raise RefusalError("it has no nodes or no elements: it is not meshed, or it is cut short")
    node_tags, points = map(np.concatenate, zip(*nodes, strict=True))
    return _Content(node_tags, points, blocks, names)


def _num_nodes(element_type: int) -> int:
    """Return the number of nodes of a Gmsh type, or refuse that type."""
    if element_type not in _ELEMENT_TYPES:
        raise RefusalError(
            f"it has elements of Gmsh type {element_type}; use triangles, quadrilaterals, "
            "tetrahedra or hexahedra, with complete second-order nodes"
        )
    return _ELEMENT_TYPES[element_type][1]


def _nodes_v2(section: _Section) -> _Nodes:
    """Read records of a tag and three coordinates."""
    count = section.read_first_line()
    if section.is_binary:
        rows = section.read(_BINARY_NODE, count)
        return rows["tag"], rows["x"]
    rows = section.read("f8", 4 * count).reshape(-1, 4)
    return rows[:, 0].astype(np.int64), rows[:, 1:]


def _parametric_nodes_v2(section: _Section) -> _Nodes:
    """Read records of a tag, three coordinates, an entity's dimension and tag, and parameters.

    A node has one parameter on a curve, two on a surface and none elsewhere: ``dim % 3``.
    """

    def describe_text(head: IntArray) -> tuple[IntArray, IntArray]:
        dim = head[4]
        return 6 + dim % 3, dim

    def describe_binary(head: IntArray) -> tuple[IntArray, IntArray]:
        dim = head[7]  # These are 32-bit words, of which a float takes two.
        return 9 + 2 * (dim % 3), dim

    count = section.read_first_line()
    if section.is_binary:
        tables = split_records(section.read_rest("i4"), describe_binary)
        rows = np.concatenate([table[:, :7] for _, table in tables]).view(_BINARY_NODE)[:, 0]
        tags = rows["tag"]
        points = rows["x"]
    else:
        tables = split_records(section.data[1:], describe_text)
        rows = np.concatenate([table[:, :4] for _, table in tables])
        tags = rows[:, 0].astype(np.int64)
        points = rows[:, 1:]
    if tags.size != count:
        raise RefusalError("it has not as many nodes as its header says; export it again")
    return tags, points


def _elements_v2(section: _Section) -> Iterator[_Block]:
    """Read elements of any types in any order. The first tag of each is its physical group.

    A record of text is one element: its id, its type, its number of tags, the tags and the nodes. A
    binary one has a type, a count and a number of tags, and then so many ids with tags and nodes.
    """
    num_left = section.read_first_line()
    is_binary = section.is_binary
    head_size = 3 if is_binary else 2
    nodes_of_type = np.zeros(max(_ELEMENT_TYPES) + 2, dtype=np.int64)  # The last is for all beyond.
    for number, (_, num_nodes) in _ELEMENT_TYPES.items():
        nodes_of_type[number] = num_nodes

    def describe(head: IntArray) -> tuple[IntArray, IntArray]:
        element_type = head[0] if is_binary else head[1]
        count = head[1] if is_binary else 1
        num_tags = head[2]
        row_size = 1 + num_tags + nodes_of_type.take(element_type, mode="clip")
        # Even a damaged record must be long enough to have its type and its number of tags.
        lengths = np.maximum(head_size + count * row_size, 3)
        return lengths, element_type + (num_tags << 32)

    parts = defaultdict(list)
    for record_indices, table in split_records(section.read_rest("i4"), describe):
        element_type = int(table[0, 0 if is_binary else 1])
        num_tags = table[0, 2]
        # A row has one number that is not needed, then the tags, and then the nodes.
        rows = table[:, head_size:].reshape(-1, 1 + num_tags + _num_nodes(element_type))
        groups = rows[:, 1] if num_tags else np.zeros_like(rows[:, 0])
        record_of_row = record_indices.repeat(len(rows) // len(table))
        parts[element_type].append((record_of_row, groups, rows[:, 1 + num_tags :]))
        num_left -= len(rows)
    for element_type, of_type in parts.items():
        record_of_row, groups, nodes = map(np.concatenate, zip(*of_type, strict=True))
        file_order = np.argsort(record_of_row, kind="stable")
        if np.unique(groups).size > 1:  # Listed whole first, the cells keep the file's order.
            yield _Block(element_type, 0, nodes[file_order])
        for group, members in indices_by_value(groups[file_order]):
            yield _Block(element_type, group, nodes[file_order[members]])
    if num_left:
        raise RefusalError("it has not as many elements as its header says; export it again")


def _entity_groups_v4(section: _Section) -> dict[tuple[int, int], Array]:
    """Return the physical groups of each entity, by its dimension and its tag."""
    groups: dict[tuple[int, int], Array] = {}
    if not len(section.data):
        return groups
    for dim, num_entities in enumerate(section.read("i8", 4)):
        for _ in range(num_entities):
            tag = int(section.read("i4", 1)[0])
            section.read("f8", 6 if dim else 3)  # Its bounding box, or a point's coordinates.
            groups[dim, tag] = np.abs(section.read("i4", section.read_count()))
            if dim:
                section.read("i4", section.read_count())  # The entities that bound it.
    return groups


def _nodes_v4(section: _Section) -> _Nodes:
    """Read blocks, each of which lists its nodes' tags and then their coordinates."""
    tags = [np.empty(0, dtype=np.int64)]
    points = [np.empty((0, 3))]
    num_blocks = section.read("i8", 4)[0]
    for _ in range(num_blocks):
        dim, _, is_parametric = section.read("i4", 3).tolist()
        count = section.read_count()
        row_size = 3 + dim * is_parametric
        tags.append(section.read("i8", count))
        points.append(section.read("f8", count * row_size).reshape(-1, row_size)[:, :3])
    return np.concatenate(tags), np.concatenate(points)


def _elements_v4(section: _Section, groups: dict[tuple[int, int], Array]) -> Iterator[_Block]:
    """Yield each block of elements once for each of the ``groups`` of its entity."""
    num_blocks = section.read("i8", 4)[0]
    for _ in range(num_blocks):
        dim, entity, element_type = section.read("i4", 3).tolist()
        count = section.read_count()
        row_size = 1 + _num_nodes(element_type)  # Its own tag comes first.
        node_tags = section.read("i8", count * row_size).reshape(-1, row_size)[:, 1:]
        for group in list(groups.get((dim, entity), [])) or [0]:
            yield _Block(element_type, int(group), node_tags)
