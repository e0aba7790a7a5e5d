"""``RawMesh``, which each reader of a mesh file returns, and the steps that those readers share.

An *element* is anything that a file lists by its nodes: a cell, or a tagged facet, edge or point.
Nodes are indices into ``RawMesh.points``, from 0, and in the order of DOLFINx's reference cells.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import basix
import numpy as np
from scipy.optimize import linear_sum_assignment

from dolfinx_divfree._arrays import Array, FloatArray, IntArray
from dolfinx_divfree._meshes.readers.reading import RefusalError


class Shape(NamedTuple):
    """A reference cell. ``degrees`` gives its geometry's degree by each allowed number of nodes."""

    dim: int
    num_vertices: int
    degrees: dict[int, int]


SHAPES = {
    "point": Shape(0, 1, {1: 1}),
    "interval": Shape(1, 2, {2: 1, 3: 2, 4: 3}),
    "triangle": Shape(2, 3, {3: 1, 6: 2, 10: 3}),
    "quadrilateral": Shape(2, 4, {4: 1, 9: 2}),
    "tetrahedron": Shape(3, 4, {4: 1, 10: 2, 20: 3}),
    "hexahedron": Shape(3, 8, {8: 1, 27: 2}),
}
FACET_SHAPES = {2: "interval", 3: "triangle", 4: "quadrilateral"}
"""By the facet's number of vertices."""
_TENSOR_PRODUCT_ORDER = [0, 1, 3, 2, 4, 5, 7, 6]
"""Files list the corners round each quadrilateral, and DOLFINx with x running fastest."""
_SAMPLE_SIZE = 500
"""How many elements at most decide the order of the nodes. A few distorted ones are outvoted."""


@dataclass(frozen=True)
class Group:
    """A group's number or name, or both.

    Groups of different ``source``, such as two arrays of tags, are never the same group.
    """

    number: int | None
    name: str | None = None
    source: str = ""


@dataclass(frozen=True)
class Elements:
    """Elements of one shape and one group.

    Attributes:
        shape: A key of ``SHAPES``.
        nodes: A row for each element.
        group: ``None`` if they are listed with no group.
    """

    shape: str
    nodes: IntArray
    group: Group | None = None

    @property
    def dim(self) -> int:
        """Their topological dimension."""
        return SHAPES[self.shape].dim

    @property
    def vertices(self) -> IntArray:
        """The nodes at their corners."""
        return self.nodes[:, : SHAPES[self.shape].num_vertices]


@dataclass(frozen=True)
class RawMesh:
    """The content of a mesh file, unchecked.

    Attributes:
        points: A row of two or three coordinates for each node.
        elements: Of any dimension. An element may be listed again for each of its groups.
        node_sets: The nodes of each group that the file gives by its nodes.
    """

    points: FloatArray
    elements: list[Elements]
    node_sets: Mapping[Group, IntArray] = field(default_factory=dict)


def unsupported_type(name: str) -> RefusalError:
    """Return the refusal of a type of element."""
    return RefusalError(
        f"it has elements of type {name}, which are not supported; use triangles, quadrilaterals, "
        "tetrahedra or hexahedra, with complete second-order nodes"
    )


def in_dolfinx_order(shape: str, nodes: IntArray, points: FloatArray, type_name: str) -> IntArray:
    """Return ``nodes`` with its columns in the order of DOLFINx's reference cell.

    Args:
        shape: The shape of the elements.
        nodes: A row for each. The corners come first, and go round each quadrilateral.
        points: The coordinates of all nodes.
        type_name: The file's name for these elements, for a refusal.
    """
    num_nodes = nodes.shape[1]
    if shape not in SHAPES or num_nodes not in SHAPES[shape].degrees:
        raise unsupported_type(type_name)
    if nodes.size and (nodes.min() < 0 or nodes.max() >= len(points)):
        raise RefusalError("an element has a node that the file does not list; export it again")
    num_vertices = SHAPES[shape].num_vertices
    order = np.arange(num_nodes)
    if shape in ("quadrilateral", "hexahedron"):
        order[:num_vertices] = _TENSOR_PRODUCT_ORDER[:num_vertices]
    if num_nodes > num_vertices and len(nodes):
        sample = nodes[:: 1 + len(nodes) // _SAMPLE_SIZE]
        order[num_vertices:] = num_vertices + _match_higher_nodes(shape, points[sample[:, order]])
    return nodes[:, order]


def _match_higher_nodes(shape: str, x: FloatArray) -> IntArray:
    """Return, for each of DOLFINx's nodes after the vertices, which of the file's it is.

    Formats, and the programs that write them, disagree on the order of these nodes. So it is found
    as a linear assignment: each should be near to where it would lie if the element were straight.

    Args:
        shape: The shape of the elements.
        x: Their coordinates, shape ``(elements, nodes, gdim)``, with the vertices already in order.
    """
    _, num_vertices, degrees = SHAPES[shape]
    cell = basix.CellType[shape]
    family = basix.ElementFamily.P
    variant = basix.LagrangeVariant.equispaced
    reference_nodes = basix.create_element(family, cell, degrees[x.shape[1]], variant).points
    linear = basix.create_element(family, cell, 1)
    vertex_weights = linear.tabulate(0, reference_nodes)[0, num_vertices:, :, 0]
    expected = vertex_weights @ x[:, :num_vertices]
    squares = ((expected[:, :, None] - x[:, None, num_vertices:]) ** 2).sum(axis=3)
    # Each element has an equal say, whatever its size.
    costs = np.nan_to_num(squares / squares.max(axis=(1, 2), keepdims=True)).sum(axis=0)
    return np.asarray(linear_sum_assignment(costs)[1])


def entity_hashes(vertices: IntArray) -> Array:
    """Return a hash of each entity's vertices, which lie along the last axis in any order.

    It is the sum of their indices, each scrambled as the generator SplitMix64 does. With 64 bits a
    collision is unlikely, so equal hashes are taken to mean the same entity.
    """
    mixed = (vertices.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return np.asarray((mixed ^ (mixed >> np.uint64(31))).sum(axis=-1))
