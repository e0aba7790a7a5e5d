"""What any mesh file holds, as arrays on one rank."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import basix
import numpy as np
from scipy.optimize import linear_sum_assignment

from dolfinx_divfree._arrays import Array, FloatArray, IntArray
from dolfinx_divfree._meshes.readers.reading import RefusalError

# cell: (dimension, vertices, {nodes: degree})
SHAPES = {
    "point": (0, 1, {1: 1}),
    "interval": (1, 2, {2: 1, 3: 2, 4: 3}),
    "triangle": (2, 3, {3: 1, 6: 2, 10: 3}),
    "quadrilateral": (2, 4, {4: 1, 9: 2}),
    "tetrahedron": (3, 4, {4: 1, 10: 2, 20: 3}),
    "hexahedron": (3, 8, {8: 1, 27: 2}),
}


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
    """Elements of one shape, with their nodes in DOLFINx's order, and their group if any."""

    shape: str
    nodes: IntArray
    group: Group | None = None

    @property
    def dim(self) -> int:
        """Their dimension."""
        return SHAPES[self.shape][0]

    @property
    def vertices(self) -> IntArray:
        """The nodes at their corners."""
        return self.nodes[:, : SHAPES[self.shape][1]]


@dataclass(frozen=True)
class RawMesh:
    """Points with two or three coordinates, elements of any dimension, and sets of nodes."""

    points: FloatArray
    elements: list[Elements]
    node_sets: Mapping[Group, IntArray] = field(default_factory=dict)


def unsupported(name: str) -> RefusalError:
    """Return the refusal of a type of element."""
    return RefusalError(
        f"it has elements of type {name}, which are not supported; use triangles, quadrilaterals, "
        "tetrahedra or hexahedra, with complete second-order nodes"
    )


def in_dolfinx_order(shape: str, nodes: IntArray, points: FloatArray, name: str) -> IntArray:
    """Return elements whose corners come first, and go round each quadrilateral, as DOLFINx's.

    Formats, and the programs that write them, disagree on the order of the other nodes. So that is
    found from where they lie, in a sample of the elements.
    """
    if shape not in SHAPES or nodes.shape[1] not in SHAPES[shape][2]:
        raise unsupported(name)
    if nodes.size and (nodes.min() < 0 or nodes.max() >= len(points)):
        raise RefusalError("an element has a node that the file does not list; export it again")
    _, count, degrees = SHAPES[shape]
    order = np.arange(nodes.shape[1])
    if shape in ("quadrilateral", "hexahedron"):
        order[:count] = [0, 1, 3, 2, 4, 5, 7, 6][:count]
    if order.size > count and len(nodes):
        cell, family = basix.CellType[shape], basix.ElementFamily.P
        higher = basix.create_element(
            family, cell, degrees[order.size], basix.LagrangeVariant.equispaced
        )
        shapes = basix.create_element(family, cell, 1).tabulate(0, higher.points)[0, count:, :, 0]
        x = points[nodes[:: 1 + len(nodes) // 500][:, order]]
        distances = (((shapes @ x[:, :count])[:, :, None] - x[:, None, count:]) ** 2).sum(axis=3)
        costs = np.nan_to_num(distances / distances.max(axis=(1, 2), keepdims=True)).sum(axis=0)
        order[count:] = count + linear_sum_assignment(costs)[1]
    return nodes[:, order]


def keys(vertices: IntArray) -> Array:
    """Return a hash of the last axis, whatever its order. Its 64 bits make a collision unlikely."""
    mixed = (vertices.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return np.asarray((mixed ^ (mixed >> np.uint64(31))).sum(axis=-1))


def flattened(points: FloatArray) -> FloatArray:
    """Return two coordinates for points in any plane; the first is as near to x as can be."""
    if points.shape[1] == 2:
        return points
    extent = np.ptp(points, axis=0)
    # Many formats round coordinates to seven digits.
    if extent.min() <= 1e-6 * np.median(extent):
        return np.delete(points, extent.argmin(), axis=1)
    centred = points - points.mean(axis=0)
    normal = np.linalg.eigh(centred.T @ centred)[1][:, 0]
    if np.abs(centred @ normal).max() > 1e-6 * extent.max():
        raise RefusalError(
            "it is a curved surface; mesh the volume, and put that in a physical group"
        )
    first = np.eye(3)[0] - normal[0] * normal
    first /= np.linalg.norm(first)
    return points @ np.column_stack([first, np.cross(normal, first)])
