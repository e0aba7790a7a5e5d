"""From a file's content to a mesh that DOLFINx can distribute. Serial.

The elements of the highest dimension become the cells, each once. Nodes that no cell uses are
dropped, a plane mesh gets two coordinates, and the groups become labels on the cells' entities.
"""

from dataclasses import dataclass

import basix
import numpy as np

from dolfinx_divfree._arrays import FloatArray, IntArray
from dolfinx_divfree._meshes.readers.groups import Labels, label_entities
from dolfinx_divfree._meshes.readers.raw_mesh import SHAPES, RawMesh, entity_hashes
from dolfinx_divfree._meshes.readers.reading import RefusalError

_LARGEST_COORDINATE = 1e100
"""Its cube, a volume, is still a finite double."""
_FLATNESS = 1e-6
"""A plane mesh's thickness over its extent. Many formats round coordinates to seven digits."""


@dataclass(frozen=True)
class CheckedMesh:
    """A whole mesh, on one rank.

    Attributes:
        shape: The shape of its cells.
        points: The coordinates of the nodes that the cells use, shape ``(nodes, dim)``.
        cells: Their nodes as indices into ``points``, in the file's order of the cells.
        labels: By dimension, for those that have groups.
        names: The dimension and the number of each named group.
    """

    shape: str
    points: FloatArray
    cells: IntArray
    labels: dict[int, Labels]
    names: dict[str, tuple[int, int]]


def check_mesh(raw: RawMesh) -> CheckedMesh:
    """Return a file's mesh, or refuse it. Tagged elements that lie on no cell are left out."""
    shape, cells = _distinct_cells(raw)
    dim = SHAPES[shape].dim
    used_nodes, renumbered = np.unique(cells, return_inverse=True)
    points = raw.points[used_nodes]
    if points.shape[1] < dim or not (np.abs(points) < _LARGEST_COORDINATE).all():
        raise RefusalError("its coordinates are missing or not finite; export it again")
    if dim == 2:
        points = _in_plane(points)
    labels, names = label_entities(raw, shape, cells, _exterior_facets(shape, cells))
    return CheckedMesh(shape, points, renumbered.reshape(cells.shape), labels, names)


def _distinct_cells(raw: RawMesh) -> tuple[str, IntArray]:
    """Return the shape and the nodes of the cells, each once though it be in two groups."""
    blocks = [block for block in raw.elements if len(block.nodes)]
    dim = max((block.dim for block in blocks), default=0)
    if dim < 2:
        raise RefusalError(
            "it has no 2D or 3D cells; mesh the domain, and put it in any groups too"
        )
    blocks = [block for block in blocks if block.dim == dim]
    types = sorted({f"{block.shape} with {block.nodes.shape[1]} nodes" for block in blocks})
    if len(types) > 1:
        raise RefusalError(f"it mixes the cells {' and '.join(types)}; mesh it with one type")
    shape = blocks[0].shape
    cells = np.vstack([block.nodes for block in blocks]).astype(np.int64)
    vertices = cells[:, : SHAPES[shape].num_vertices]
    if not np.diff(np.sort(vertices), axis=1).all():
        raise RefusalError("a cell has one node twice, as collapsed ones do; mesh it with one type")
    _, first_listed = np.unique(entity_hashes(vertices), return_index=True)
    return shape, cells[np.sort(first_listed)]


def _exterior_facets(shape: str, cells: IntArray) -> IntArray:
    """Return the vertices of each facet that is in one cell, and refuse any that is in three."""
    facets = cells[:, basix.topology(basix.CellType[shape])[-2]]
    _, first, num_cells = np.unique(entity_hashes(facets), return_index=True, return_counts=True)
    if num_cells.max() > 2:
        raise RefusalError("three cells or more share a facet; remove those that overlap")
    return facets.reshape(-1, facets.shape[2])[first[num_cells == 1]]


def _in_plane(points: FloatArray) -> FloatArray:
    """Return two coordinates for points in any plane; the first is as near to x as can be."""
    if points.shape[1] == 2:
        return points
    extent = np.ptp(points, axis=0)
    if extent.min() <= _FLATNESS * np.median(extent):
        return np.delete(points, extent.argmin(), axis=1)
    # The normal of the least-squares plane is the eigenvector of the least second moment.
    centred = points - points.mean(axis=0)
    normal = np.linalg.eigh(centred.T @ centred).eigenvectors[:, 0]
    if np.abs(centred @ normal).max() > _FLATNESS * extent.max():
        raise RefusalError(
            "it is a curved surface; mesh the volume, and put that in a physical group"
        )
    first_axis = np.eye(3)[0] - normal[0] * normal
    first_axis /= np.linalg.norm(first_axis)
    return points @ np.column_stack([first_axis, np.cross(normal, first_axis)])
