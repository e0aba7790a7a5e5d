"""What any mesh file holds, as arrays on one rank."""

from dataclasses import dataclass, field

import numpy as np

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
    """A group's number or name, or both."""

    number: int | None
    name: str | None = None

    def __str__(self) -> str:
        """Return the number, with any name in brackets."""
        both = self.number is not None and self.name
        return f"{self.number} ({self.name})" if both else self.name or str(self.number)


@dataclass(frozen=True)
class Elements:
    """Elements of one shape, with their nodes in DOLFINx's order, and their group if any."""

    shape: str
    nodes: np.ndarray
    group: Group | None = None


@dataclass(frozen=True)
class RawMesh:
    """Points with two or three coordinates, elements of any dimension, and sets of nodes."""

    points: np.ndarray
    elements: list[Elements]
    node_sets: dict[Group, np.ndarray] = field(default_factory=dict)

    @property
    def dim(self) -> int:
        """The dimension of the cells."""
        return max((SHAPES[each.shape][0] for each in self.elements), default=0)

    def cells(self) -> tuple[str, np.ndarray]:
        """Return the shape and the nodes of the cells, each once though it be in two groups."""
        blocks = [each for each in self.elements if SHAPES[each.shape][0] == self.dim]
        if self.dim < 2 or len({(each.shape, each.nodes.shape[1]) for each in blocks}) > 1:
            raise ValueError("it must have 2D or 3D cells, all of one type")
        cells = np.unique(np.vstack([each.nodes for each in blocks]), axis=0).astype(np.int64)
        if cells.min() < 0 or cells.max() >= len(self.points):
            raise ValueError("an element has a node that the file does not list")
        return blocks[0].shape, cells

    def groups(self, dim: int) -> dict[Group, list[np.ndarray]]:
        """Return the vertices of each group's elements of one dimension."""
        found: dict[Group, list[np.ndarray]] = {}
        for each in self.elements:
            if each.group and SHAPES[each.shape][0] == dim:
                found.setdefault(each.group, []).append(each.nodes[:, : SHAPES[each.shape][1]])
        return found


def flattened(points: np.ndarray) -> np.ndarray:
    """Return two coordinates for points in any plane; the first is as near to x as can be."""
    if points.shape[1] == 2:
        return points
    extent = np.ptp(points, axis=0)
    if extent.min() <= 1e-12 * extent.max():
        return np.delete(points, extent.argmin(), axis=1)
    centred = points - points.mean(axis=0)
    normal = np.linalg.eigh(centred.T @ centred)[1][:, 0]
    # Many formats round coordinates to seven digits.
    if np.abs(centred @ normal).max() > 1e-6 * extent.max():
        raise ValueError(
            "it is a curved surface; mesh the volume, and put that in a physical group"
        )
    first = np.eye(3)[0] - normal[0] * normal
    first /= np.linalg.norm(first)
    return points @ np.column_stack([first, np.cross(normal, first)])
