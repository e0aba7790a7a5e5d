"""Which boundary facets a translation maps onto each other, for ``periodic_mesh``.

Facet ``f`` matches ``g`` under the translation ``t`` if each corner of ``f + t`` is one of ``g``,
and their outward normals oppose. Candidates come from a k-d tree of the facets' centres. A facet
that matches none stays on the boundary, unless ``f + t`` overlaps a facet that faces it: then the
two faces are meshed differently, which is an error.

The boundary facets are gathered, so every rank finds the same matches and raises the same errors.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from dolfinx_divfree._arrays import Array, BoolArray, FloatArray, IntArray
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._fem.reference.cell import facet_normals
from dolfinx_divfree._meshes.seams import Nodes
from dolfinx_divfree._parallel.exchange import gather

_TOLERANCE = 1e-6
"""The distance between nodes that match, over their facet's shortest edge."""
_ROUND_OFFS = 8
"""So many round-offs of the largest coordinate are allowed too, for a mesh far from the origin."""

# The rest only decide whether an unmatched facet is an error. They are margins, not derived bounds.
_LEAST_COSINE = 1e-3
"""A facet whose normal has a smaller cosine with the translation lies along it, and faces none."""
_NUM_CANDIDATES = 12
"""How many facets, those with the nearest centres, are tried for one that a point lies on."""
_EDGE_MARGIN = 1e-3
"""How far outside a facet, in its reference coordinates, a point still lies on it."""
_DEPTH_SHARE = 0.6
"""How far above a facet a point still lies on it, over the lesser depth of the two cells."""
_OPPOSED_COSINE = -0.9
"""Two facets face each other if the cosine of their normals is below this."""


@dataclass(frozen=True)
class Match:
    """The pairs of facets that one translation joins, as rows of a :class:`Boundary`.

    Attributes:
        sources: The facet of each pair that is translated.
        images: The facet that it lands on.
        image_corners: Which corner of its image each corner of a source lands on, shape
            ``(pairs, corners of a facet)``.
    """

    sources: IntArray
    images: IntArray
    image_corners: IntArray


@dataclass(frozen=True)
class Boundary:
    """Boundary facets of all ranks. Each array has a row for each, and is the same on every rank.

    Attributes:
        cells: Its global cell.
        sides: Its index among that cell's facets.
        nodes: The global nodes at its corners.
        vertices: The global nodes that stand for the vertices there, as in ``Nodes.vertices``.
        corners: Their coordinates, shape ``(facets, corners of a facet, dim)``.
        centres: The image of the reference facet's centre.
        normals: The outward unit normal.
        depths: Its distance from the centre of its cell, along that normal.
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
        """Gather the facets that some translation leaves near the mesh's bounding box. Collective.

        Args:
            complex: The mesh.
            nodes: Its nodes.
            shifts: The translations, by row. Each counts in both senses.
        """
        reference = complex.reference
        mesh = complex.mesh
        cells, sides = np.nonzero(complex.on_boundary[complex.cell_facets[: complex.num_cells]])
        rows = np.arange(cells.size)
        corner_indices = reference.facet_vertices[sides]
        x = geometry.node_coordinates(mesh, cells)[:, : len(reference.vertices)].astype(float)
        corners = x[rows[:, None], corner_indices]
        reference_centres = reference.vertices[reference.facet_vertices].mean(axis=1)
        centres = geometry.physical_points(mesh, cells, reference_centres)[rows, sides]
        normals = facet_normals(corners)
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        signed_depths = ((corners.mean(axis=1) - x.mean(axis=1)) * normals).sum(axis=1)
        depths = np.abs(signed_depths)

        low, high = geometry.bounding_box(mesh)
        moved = centres[:, None] + np.r_[shifts, -shifts]
        distances_from_box = np.maximum(low - moved, moved - high).max(axis=2)
        is_near = distances_from_box.min(axis=1) <= depths

        def gathered(values: Array) -> Array:
            return gather(complex.comm, values[is_near])

        return cls(
            cells=gathered(complex.cells.start + cells),
            sides=gathered(sides),
            nodes=gathered(nodes.of_cells[cells[:, None], corner_indices]),
            vertices=gathered(nodes.vertices[cells[:, None], corner_indices]),
            corners=gathered(corners),
            centres=gathered(centres),
            normals=gathered(normals * np.sign(signed_depths)[:, None]),
            depths=gathered(depths),
        )

    def match(self, shift: FloatArray, precision: float) -> Match:
        """Return the facets that a translation joins. Not collective.

        Args:
            shift: The translation.
            precision: The relative round-off of a coordinate.

        Raises:
            ValueError: If there are none, or if others overlap and do not match.
        """
        first, second = np.triu_indices(self.corners.shape[1], 1)
        edge_lengths = np.linalg.norm(self.corners[:, first] - self.corners[:, second], axis=2)
        round_off = _ROUND_OFFS * precision * np.abs(self.corners).max(initial=0)
        tolerances = _TOLERANCE * edge_lengths.min(axis=1) + round_off
        distances, nearest = KDTree(self.centres).query(
            self.centres + shift, distance_upper_bound=2 * tolerances.max(initial=0)
        )
        sources = np.flatnonzero(distances <= tolerances)
        images = nearest[sources]

        # The distance from each translated corner of a source to each corner of its image.
        gaps = np.linalg.norm(
            self.corners[sources, :, None] + shift - self.corners[images, None], axis=3
        )
        corners_meet = gaps.min(axis=2).max(axis=1) <= tolerances[sources]
        normals_oppose = (self.normals[sources] * self.normals[images]).sum(axis=1) < 0
        fits = corners_meet & normals_oppose
        match = Match(sources[fits], images[fits], gaps.argmin(axis=2)[fits])

        self._require_no_overlap(shift, match.sources, match.images)
        self._require_no_overlap(-shift, match.images, match.sources)
        if not fits.any():
            raise ValueError(
                f"The translation {shift} maps no boundary facet onto another. It must lead from "
                "one face of the mesh to the opposite one, in the units of the mesh."
            )
        return match

    def _require_no_overlap(
        self, shift: FloatArray, matched_sources: IntArray, matched_images: IntArray
    ) -> None:
        """Refuse an unmatched facet whose centre ``shift`` moves onto another that faces it."""
        cosines = self.normals @ shift / np.linalg.norm(shift)
        sources = np.setdiff1d(np.flatnonzero(cosines < -_LEAST_COSINE), matched_sources)
        images = np.setdiff1d(np.flatnonzero(cosines > _LEAST_COSINE), matched_images)
        if not (sources.size and images.size):
            return
        points = self.centres[sources] + shift
        neighbours = range(1, 1 + min(_NUM_CANDIDATES, images.size))
        _, nearest = KDTree(self.centres[images]).query(points, neighbours)
        overlaps = self._lands_on(sources, points, images[nearest]).any(axis=1)
        if overlaps.any():
            raise ValueError(
                f"The faces do not match: {overlaps.sum()} facets, such as that at "
                f"{self.centres[sources[overlaps][0]]}, are moved by {shift} onto others with "
                f"other nodes. Each node must meet one to within {_TOLERANCE:g} of an edge. Mesh "
                "both faces alike, as Gmsh's setPeriodic does, and give the translation in full."
            )

    def _lands_on(self, sources: IntArray, points: FloatArray, candidates: IntArray) -> BoolArray:
        """Return whether each source's translated centre lies on each candidate, and faces it.

        Args:
            sources: Some facets.
            points: Their translated centres.
            candidates: A row of other facets for each. The result has this shape.
        """
        dim = points.shape[1]
        corners = self.corners[candidates]
        # The coordinates of a point along a candidate's edges from its first corner, and above it.
        edges = corners[:, :, 1:dim] - corners[:, :, :1]
        frames = np.concatenate([edges, self.normals[candidates, None]], axis=2)
        offsets = points[:, None] - corners[:, :, 0]
        coordinates = np.linalg.solve(frames.swapaxes(2, 3), offsets[..., None])[..., 0]
        in_plane = coordinates[..., :-1]
        heights = coordinates[..., -1]

        is_simplex = corners.shape[2] == dim
        extents = in_plane.sum(axis=2) if is_simplex else in_plane.max(axis=2)
        is_within = (in_plane.min(axis=2) > -_EDGE_MARGIN) & (extents < 1 + _EDGE_MARGIN)
        depths = np.minimum(self.depths[candidates], self.depths[sources, None])
        is_close = np.abs(heights) < _DEPTH_SHARE * depths
        cosines = np.einsum("fki,fi->fk", self.normals[candidates], self.normals[sources])
        return np.asarray(is_within & is_close & (cosines < _OPPOSED_COSINE))
