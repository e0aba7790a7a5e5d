"""Orientation and incidence on a reference cell.

A facet with vertices ``v0, v1, ...`` is oriented by the normal ``(v1 - v0) x (v2 - v0)`` in 3D, and
by its tangent turned clockwise in 2D. A *ridge* is an edge in 3D and a vertex in 2D.
"""

from dataclasses import dataclass
from functools import cache

import basix
import numpy as np

from dolfinx_divfree._arrays import FloatArray, IntArray


def facet_normals(corners: FloatArray) -> FloatArray:
    """Return the normals of facets with ``corners[..., vertex, axis]``, times their Jacobian."""
    first = corners[..., 1, :] - corners[..., 0, :]
    if corners.shape[-1] == 2:
        return np.stack([first[..., 1], -first[..., 0]], axis=-1)
    if corners.shape[-2] == 3:
        return np.cross(first, corners[..., 2, :] - corners[..., 0, :])
    diagonals = corners[..., 3, :] - corners[..., 0, :], corners[..., 2, :] - corners[..., 1, :]
    return np.cross(*diagonals) / 2


@dataclass(frozen=True)
class ReferenceCell:
    """The facets of a reference cell, in Basix's numbering.

    Attributes:
        type: The cell type.
        facet_type: That of its facets.
        vertices: Coordinates, shape ``(vertices, dim)``.
        facet_vertices: Shape ``(facets, vertices of a facet)``.
        normals: Of each facet, from :func:`facet_normals`.
        outward: +1 where that normal points out of the cell, else -1.
        facet_ridges: Shape ``(facets, ridges of a facet)``.
        curl: The sign of each of those ridges in the facet's boundary.
    """

    type: basix.CellType
    facet_type: basix.CellType
    vertices: FloatArray
    facet_vertices: IntArray
    normals: FloatArray
    outward: IntArray
    facet_ridges: IntArray
    curl: IntArray

    def facet_points(self, points: FloatArray) -> FloatArray:
        """Place points of the reference facet on every facet: shape ``(facets, points, dim)``."""
        corners = self.vertices[self.facet_vertices]
        return corners[:, :1] + points @ (corners[:, 1 : points.shape[1] + 1] - corners[:, :1])


@cache
def reference_cell(cell_type: basix.CellType) -> ReferenceCell:
    """Return the description of a triangle, quadrilateral, tetrahedron or hexahedron."""
    vertices, topology = np.asarray(basix.geometry(cell_type)), basix.topology(cell_type)
    facet_vertices = np.array(topology[-2])
    corners = vertices[facet_vertices]
    normals, centres = facet_normals(corners), corners.mean(axis=1)
    outward = np.sign(((centres - vertices.mean(axis=0)) * normals).sum(axis=1))
    if vertices.shape[1] == 2:
        ridges, curl = facet_vertices, np.tile([-1, 1], (len(corners), 1))
    else:
        ridges = np.array([face[1] for face in basix.cell.sub_entity_connectivity(cell_type)[2]])
        ends = vertices[np.array(topology[1])[ridges]] - centres[:, None, None]
        curl = np.sign((np.cross(ends[:, :, 0], ends[:, :, 1]) * normals[:, None]).sum(axis=2))
    return ReferenceCell(
        cell_type,
        basix.cell.subentity_types(cell_type)[-2][0],
        vertices,
        facet_vertices,
        normals,
        outward.astype(np.int8),
        ridges,
        curl.astype(np.int8),
    )
