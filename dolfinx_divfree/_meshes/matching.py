"""Which boundary facets a translation maps onto each other, for ``periodic_mesh``.

Facet ``f`` matches ``g`` under the translation ``t`` if each corner of ``f + t`` is one of ``g``,
and their outward normals oppose. Candidates come from a k-d tree of the facets' centres. A facet
that matches none stays on the boundary, unless ``f + t`` overlaps a facet that faces it: then the
two faces are meshed differently, which is an error.

A translated facet visits the ranks in whose bounding box it lands. So a pair is found on the rank
of its image, and a rank hears from those alone that lie opposite to it.
"""

from dataclasses import dataclass
from typing import Self

from mpi4py import MPI

import numpy as np
from scipy.spatial import KDTree

from dolfinx_divfree._arrays import Array, BoolArray, FloatArray, IntArray
from dolfinx_divfree._errors import require
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._fem.reference.cell import facet_normals
from dolfinx_divfree._meshes.seams import Nodes
from dolfinx_divfree._parallel.exchange import Halo, Layout
from dolfinx_divfree._parallel.messages import allreduce, anywhere, gather, send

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
class Facets:
    """Some boundary facets. Each array has a row for each.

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
        """Return the owned cells' facets that some translation leaves near the mesh. Collective.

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

        every = cls(
            cells=complex.cells.start + cells,
            sides=sides,
            nodes=nodes.of_cells[cells[:, None], corner_indices],
            vertices=nodes.vertices[cells[:, None], corner_indices],
            corners=corners,
            centres=centres,
            normals=normals * np.sign(signed_depths)[:, None],
            depths=depths,
        )
        return every.where(is_near)

    def where(self, keep: Array) -> Self:
        """Return the rows that a mask or an array of indices selects."""
        return type(self)(*(array[keep] for array in vars(self).values()))

    def lands_on(self, points: FloatArray, others: "Facets", candidates: IntArray) -> BoolArray:
        """Return whether each facet's translated centre lies on each candidate, and faces it.

        Args:
            points: The translated centres.
            others: The facets on which they may lie.
            candidates: A row of those for each point. The result has this shape.
        """
        dim = points.shape[1]
        corners = others.corners[candidates]
        # The coordinates of a point along a candidate's edges from its first corner, and above it.
        edges = corners[:, :, 1:dim] - corners[:, :, :1]
        frames = np.concatenate([edges, others.normals[candidates, None]], axis=2)
        offsets = points[:, None] - corners[:, :, 0]
        coordinates = np.linalg.solve(frames.swapaxes(2, 3), offsets[..., None])[..., 0]
        in_plane = coordinates[..., :-1]
        heights = coordinates[..., -1]

        is_simplex = corners.shape[2] == dim
        extents = in_plane.sum(axis=2) if is_simplex else in_plane.max(axis=2)
        is_within = (in_plane.min(axis=2) > -_EDGE_MARGIN) & (extents < 1 + _EDGE_MARGIN)
        depths = np.minimum(others.depths[candidates], self.depths[:, None])
        is_close = np.abs(heights) < _DEPTH_SHARE * depths
        cosines = np.einsum("fki,fi->fk", others.normals[candidates], self.normals)
        return np.asarray(is_within & is_close & (cosines < _OPPOSED_COSINE))


@dataclass(frozen=True)
class Match:
    """The pairs of facets that one translation joins, and whose images are on this rank.

    Attributes:
        sources: The facet of each pair that is translated.
        images: The facet that it lands on.
        image_corners: Which corner of its image each corner of a source lands on, shape
            ``(pairs, corners of a facet)``.
    """

    sources: Facets
    images: Facets
    image_corners: IntArray

    def at_images(self, values: IntArray) -> IntArray:
        """Return values at the images' corners, in the order of the sources' corners."""
        return np.take_along_axis(values, self.image_corners, axis=1)


def match(comm: MPI.Comm, facets: Facets, shift: FloatArray, precision: float) -> Match:
    """Return the facets that a translation joins. Collective.

    Args:
        comm: The ranks.
        facets: This rank's facets.
        shift: The translation.
        precision: The relative round-off of a coordinate.

    Raises:
        ValueError: If there are none, or if others overlap and do not match.
    """
    layout = Layout.of(comm, facets.cells.size)
    ids, visitors = _visitors(layout, facets, np.arange(layout.size), facets, shift)
    first, second = np.triu_indices(facets.corners.shape[1], 1)
    edge_lengths = np.linalg.norm(visitors.corners[:, first] - visitors.corners[:, second], axis=2)
    extent = allreduce(comm, np.abs(facets.corners).max(initial=0), MPI.MAX)
    tolerances = _TOLERANCE * edge_lengths.min(axis=1) + _ROUND_OFFS * precision * extent
    distances, nearest = KDTree(facets.centres).query(
        visitors.centres + shift, distance_upper_bound=2 * tolerances.max(initial=0)
    )
    sources = np.flatnonzero(distances <= tolerances)
    images = nearest[sources]

    # The distance from each translated corner of a source to each corner of its image.
    gaps = np.linalg.norm(
        visitors.corners[sources, :, None] + shift - facets.corners[images, None], axis=3
    )
    corners_meet = gaps.min(axis=2).max(axis=1) <= tolerances[sources]
    normals_oppose = (visitors.normals[sources] * facets.normals[images]).sum(axis=1) < 0
    fits = corners_meet & normals_oppose

    is_source = np.zeros(layout.size, dtype=bool)
    Halo(layout, ids[sources]).push(fits, is_source, np.logical_or)
    is_image = np.isin(np.arange(layout.size), images[fits])
    _require_no_overlap(layout, facets, shift, ~is_source, ~is_image)
    _require_no_overlap(layout, facets, -shift, ~is_image, ~is_source)
    if not anywhere(comm, fits.any()):
        raise ValueError(
            f"The translation {shift} maps no boundary facet onto another. It must lead from "
            "one face of the mesh to the opposite one, in the units of the mesh."
        )
    image_corners = gaps.argmin(axis=2)[fits]
    return Match(visitors.where(sources[fits]), facets.where(images[fits]), image_corners)


def _visitors(
    layout: Layout, facets: Facets, rows: IntArray, hosts: Facets, shift: FloatArray
) -> tuple[IntArray, Facets]:
    """Return the facets, of all ranks, whose translated centres land near this rank's hosts.

    Collective. They come with their global indices in ``layout``.

    Args:
        layout: The layout of the facets.
        facets: This rank's facets.
        rows: Those among them that are translated.
        hosts: The facets of this rank on which others may land.
        shift: The translation.
    """
    margins = hosts.depths[:, None] + _EDGE_MARGIN * np.ptp(hosts.corners, axis=1)
    lowest = (hosts.corners.min(axis=1) - margins).min(axis=0, initial=np.inf)
    highest = (hosts.corners.max(axis=1) + margins).max(axis=0, initial=-np.inf)
    lows, highs = gather(layout.comm, np.array([[lowest, highest]])).swapaxes(0, 1)

    points = facets.centres[rows] + shift
    reaches_up = points.max(axis=0, initial=-np.inf) >= lows
    reaches_down = points.min(axis=0, initial=np.inf) <= highs
    ranks = np.flatnonzero((reaches_up & reaches_down).all(axis=1))
    is_inside = (points[:, None] >= lows[ranks]) & (points[:, None] <= highs[ranks])
    point, box = np.nonzero(is_inside.all(axis=2))
    sent = rows[point]
    ids, *arrays = send(
        layout.comm, ranks[box], layout.start + sent, *vars(facets.where(sent)).values()
    )
    return ids, Facets(*arrays)


def _require_no_overlap(
    layout: Layout, facets: Facets, shift: FloatArray, may_leave: BoolArray, may_host: BoolArray
) -> None:
    """Refuse an unmatched facet whose centre ``shift`` moves onto another that faces it.

    Collective. The two masks mark the facets that have no match as a source, and as an image.
    """
    cosines = facets.normals @ shift / np.linalg.norm(shift)
    hosts = facets.where(may_host & (cosines > _LEAST_COSINE))
    leaving = np.flatnonzero(may_leave & (cosines < -_LEAST_COSINE))
    ids, visitors = _visitors(layout, facets, leaving, hosts, shift)
    lands = np.zeros(ids.size, dtype=bool)
    if ids.size:
        points = visitors.centres + shift
        neighbours = range(1, 1 + min(_NUM_CANDIDATES, hosts.cells.size))
        _, nearest = KDTree(hosts.centres).query(points, neighbours)
        lands = visitors.lands_on(points, hosts, nearest).any(axis=1)
    overlaps = Halo(layout, ids).push(lands, np.zeros(layout.size, dtype=bool), np.logical_or)
    count = allreduce(layout.comm, overlaps.sum())
    require(
        layout.comm,
        not overlaps.any(),
        f"The faces do not match: {count} facets, such as that at "
        f"{facets.centres[overlaps][:1].ravel()}, are moved by {shift} onto others with other "
        f"nodes. Each node must meet one to within {_TOLERANCE:g} of an edge. Mesh both faces "
        "alike, as Gmsh's setPeriodic does, and give the translation in full.",
    )
