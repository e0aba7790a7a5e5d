"""Which boundary facets a translation maps onto each other. The faces are gathered."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from dolfinx_divfree._arrays import FloatArray, IntArray
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._fem.reference.cell import facet_normals
from dolfinx_divfree._meshes.seams import Nodes
from dolfinx_divfree._parallel.exchange import gather

TOLERANCE = 1e-6
"""The distance between nodes that match, over their facet's shortest edge."""


@dataclass(frozen=True)
class Boundary:
    """Boundary facets of all ranks, by row.

    Attributes:
        cells: Each one's global cell.
        sides: Its position in that.
        nodes: The global nodes at its corners.
        vertices: The nodes that stand for the vertices there.
        corners: Their coordinates.
        centres: The image of the reference facet's centre.
        normals: The outward unit normal.
        depths: The distance from the centre of its cell.
    """

    cells: IntArray
    sides: IntArray
    nodes: IntArray
    vertices: IntArray
    corners: FloatArray
    centres: FloatArray
    normals: FloatArray
    depths: FloatArray

    @classmethod
    def of(cls, complex: CellComplex, nodes: Nodes, shifts: FloatArray) -> Self:
        """Return the facets that a translation leaves near the mesh's bounding box. Collective."""
        reference, mesh = complex.reference, complex.mesh
        cell, side = np.nonzero(complex.on_boundary[complex.cell_facets[: complex.num_cells]])
        at, each = reference.facet_vertices[side], np.arange(cell.size)
        x = geometry.node_coordinates(mesh, cell)[:, : len(reference.vertices)].astype(float)
        middles = reference.vertices[reference.facet_vertices].mean(axis=1)
        centres = geometry.physical_points(mesh, cell, middles)[each, side]
        corners = x[each[:, None], at]
        normals = facet_normals(corners)
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        depths = ((corners.mean(axis=1) - x.mean(axis=1)) * normals).sum(axis=1)
        ids = nodes.of_cells[cell[:, None], at], nodes.vertices[cell[:, None], at]
        shapes = corners, centres, normals * np.sign(depths)[:, None], np.abs(depths)
        parts = complex.cells.start + cell, side, *ids, *shapes
        low, high = geometry.bounding_box(mesh)
        moved = centres[:, None] + np.r_[shifts, -shifts]
        outside = np.maximum(low - moved, moved - high).max(axis=2).min(axis=1)
        near = outside <= np.abs(depths)
        return cls(*(gather(complex.comm, part[near]) for part in parts))

    def match(self, shift: FloatArray, precision: float) -> tuple[IntArray, IntArray, IntArray]:
        """Return the facets that a translation joins, their images, and the image of each corner.

        ``precision`` is the relative round-off of a coordinate.

        Raises:
            ValueError: If there are none, or if others overlap and do not match.
        """
        first, second = np.triu_indices(self.corners.shape[1], 1)
        edges = np.linalg.norm(self.corners[:, first] - self.corners[:, second], axis=2)
        slack = TOLERANCE * edges.min(axis=1) + 8 * precision * np.abs(self.corners).max(initial=0)
        distances, images = KDTree(self.centres).query(
            self.centres + shift, distance_upper_bound=2 * slack.max(initial=0)
        )
        sources = np.flatnonzero(distances <= slack)
        images = images[sources]
        gaps = np.linalg.norm(
            self.corners[sources, :, None] + shift - self.corners[images, None], axis=3
        )
        fits = gaps.min(axis=2).max(axis=1) <= slack[sources]
        fits &= (self.normals[sources] * self.normals[images]).sum(axis=1) < 0
        for sign, joined in ((1, (sources, images)), (-1, (images, sources))):
            self._require_no_overlap(sign * shift, *(each[fits] for each in joined))
        if not fits.any():
            raise ValueError(
                f"The translation {shift} maps no boundary facet onto another. It must lead from "
                "one face of the mesh to the opposite one, in the units of the mesh."
            )
        return sources[fits], images[fits], gaps.argmin(axis=2)[fits]

    def _require_no_overlap(self, shift: FloatArray, left: IntArray, reached: IntArray) -> None:
        """Refuse a facet that is not joined, but whose centre lands on another that faces it."""
        towards = self.normals @ shift / np.linalg.norm(shift)
        sources = np.setdiff1d(np.flatnonzero(towards < -1e-3), left)
        images = np.setdiff1d(np.flatnonzero(towards > 1e-3), reached)
        if not (sources.size and images.size):
            return
        points = self.centres[sources] + shift
        near = images[
            KDTree(self.centres[images]).query(points, range(1, 1 + min(12, images.size)))[1]
        ]
        corners, dim = self.corners[near], shift.size
        frames = np.concatenate(
            [corners[:, :, 1:dim] - corners[:, :, :1], self.normals[near, None]], axis=2
        )
        arms = points[:, None] - corners[:, :, 0]
        *along, above = np.moveaxis(
            np.linalg.solve(frames.swapaxes(2, 3), arms[..., None])[..., 0], 2, 0
        )
        most = np.sum(along, axis=0) if corners.shape[2] == dim else np.max(along, axis=0)
        lands = (np.min(along, axis=0) > -1e-3) & (most < 1 + 1e-3)
        lands &= np.abs(above) < 0.6 * np.minimum(self.depths[near], self.depths[sources, None])
        lands &= np.einsum("fki,fi->fk", self.normals[near], self.normals[sources]) < -0.9
        if (wrong := lands.any(axis=1)).any():
            raise ValueError(
                f"The faces do not match: {wrong.sum()} facets, such as that at "
                f"{self.centres[sources[wrong][0]]}, are moved by {shift} onto others with other "
                f"nodes. Each node must meet one to within {TOLERANCE:g} of an edge. Mesh both "
                "faces alike, as Gmsh's setPeriodic does, and give the translation in full."
            )
