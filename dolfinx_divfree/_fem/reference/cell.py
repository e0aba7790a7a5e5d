"""The orientation of the facets of a reference cell, and the signs in their boundaries.

A facet with vertices ``v0, v1, ...`` is oriented by the normal ``(v1 - v0) x (v2 - v0)`` in 3D, and
by its tangent turned clockwise in 2D. Facets meet in *ridges*, as DOLFINx calls them: edges in 3D
and vertices in 2D. An edge points from its first vertex to its second.

The signs here are the incidence matrices of one cell: that of the divergence, between the cell and
its facets, and that of the curl, between facets and ridges. ``hooks/complex.py`` carries them over
to a mesh.
"""

from dataclasses import dataclass
from functools import cache

import basix
import numpy as np

from dolfinx_divfree._arrays import FloatArray, IntArray


def facet_normals(corners: FloatArray) -> FloatArray:
    """Return the normals of straight facets, scaled by their size over the reference facet's.

    The length is thus that of an edge, twice the area of a triangle, or the area of a flat
    quadrilateral.

    Args:
        corners: The facets' vertices in Basix's order, with shape ``(..., vertices, dim)``.
    """
    first_edge = corners[..., 1, :] - corners[..., 0, :]
    if corners.shape[-1] == 2:
        return np.stack([first_edge[..., 1], -first_edge[..., 0]], axis=-1)
    if corners.shape[-2] == 3:
        return np.cross(first_edge, corners[..., 2, :] - corners[..., 0, :])
    first_diagonal = corners[..., 3, :] - corners[..., 0, :]
    second_diagonal = corners[..., 2, :] - corners[..., 1, :]
    return np.cross(first_diagonal, second_diagonal) / 2


@dataclass(frozen=True)
class ReferenceCell:
    """The facets of a reference cell and their orientations, in Basix's numbering.

    Attributes:
        type: The cell type.
        facet_type: The cell type of its facets.
        vertices: The coordinates of the vertices, with shape ``(vertices, dim)``.
        facet_vertices: The vertices of each facet, with shape ``(facets, vertices of a facet)``.
        normals: The :func:`facet_normals`, with shape ``(facets, dim)``.
        outward: For each facet, +1 if that normal points out of the cell, else -1.
        facet_ridges: The ridges of each facet, with shape ``(facets, ridges of a facet)``.
        curl: The sign of each of those ridges in the facet's oriented boundary.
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
        origins = corners[:, :1]
        tangents = corners[:, 1 : points.shape[1] + 1] - origins
        return origins + points @ tangents


@cache
def reference_cell(cell_type: basix.CellType) -> ReferenceCell:
    """Return the description of a triangle, quadrilateral, tetrahedron or hexahedron."""
    vertices = np.asarray(basix.geometry(cell_type))
    topology = basix.topology(cell_type)
    facet_vertices = np.array(topology[-2])
    corners = vertices[facet_vertices]
    normals = facet_normals(corners)
    facet_centres = corners.mean(axis=1)
    away_from_centre = facet_centres - vertices.mean(axis=0)
    outward = np.sign((away_from_centre * normals).sum(axis=1))

    if vertices.shape[1] == 2:
        # The boundary of an edge is its second vertex minus its first.
        ridges = facet_vertices
        curl = np.tile([-1, 1], (len(corners), 1))
    else:
        faces = basix.cell.sub_entity_connectivity(cell_type)[2]
        ridges = np.array([face[1] for face in faces])
        # An edge counts as positive if it runs anticlockwise round the facet's normal.
        edge_ends = vertices[np.array(topology[1])[ridges]] - facet_centres[:, None, None]
        rotation = np.cross(edge_ends[:, :, 0], edge_ends[:, :, 1])
        curl = np.sign((rotation * normals[:, None]).sum(axis=2))

    return ReferenceCell(
        type=cell_type,
        facet_type=basix.cell.subentity_types(cell_type)[-2][0],
        vertices=vertices,
        facet_vertices=facet_vertices,
        normals=normals,
        outward=outward.astype(np.int8),
        facet_ridges=ridges,
        curl=curl.astype(np.int8),
    )
