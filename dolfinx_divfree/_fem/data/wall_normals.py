"""Where a faceted slip wall is sharp, and elsewhere the normal of the surface that it stands for.

With ``u.n = 0`` on every facet of a polygon, the velocity would vanish at each vertex, and the flow
would not slip however fine the polygon is. So facets that stand for a curved surface share one
normal at a vertex, while those at a sharp turn keep their own. The shared normal is a weighted
mean of the facets', as in Max, *Weights for computing vertex normals from facet normals*.

The mesh does not say which is which, so the angles decide. In this module,

- a *ridge* is where two facets meet: an edge in 3D, a vertex in 2D. Its angle is that by which the
  wall turns there;
- a *plane* is a connected set of coplanar facets;
- a *bend* is a ridge between two planes whose angle is at most :data:`SHARP`;
- a plane is *wide* if it has a vertex that is on no bend, as a flat wall of several facets has;
- a *corner* is one vertex of one facet. Corner ``c`` of facet ``f`` has the index ``dim * f + c``.

A ridge above :data:`SHARP` is sharp. A bend is smooth, unless both its planes are wide. It is then
sharp if its angle is above :data:`SHARP_BETWEEN_WALLS`, or if neither plane bends twice to the same
side, as the sides of a refined polygon do.

The owner of each vertex gets a copy of all facets round it, and finds the normals there. What holds
for a whole plane is summed at one facet of that plane, its root.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dolfinx_divfree._arrays import BoolArray, FloatArray, IntArray, accumulate
from dolfinx_divfree._fem.data.slip_bc import WallFacets
from dolfinx_divfree._parallel.exchange import Halo, Layout
from dolfinx_divfree._parallel.messages import send
from dolfinx_divfree._parallel.numbering import GhostedNumbering
from dolfinx_divfree._parallel.spanning import component_roots

FLAT = 1e-3
"""The angle in radians, 0.06 degrees, below which two facets are coplanar."""

SHARP = np.radians(40)
"""The angle above which any ridge is sharp.

A regular octagon thus keeps its corners, and a regular polygon of ten sides stands for a circle.
"""

SHARP_BETWEEN_WALLS = np.radians(19)
"""The angle above which a ridge between two wide planes is sharp.

A regular polygon with refined sides thus keeps its corners if it has at most 18.
"""


@dataclass(frozen=True)
class _Ridges:
    """The ridges that have exactly two facets. An axis of length 2 is for those facets.

    Attributes:
        facets: The two facets, as rows of the wall's arrays, with shape ``(2, ridges)``.
        corners: The ridge's corners in each, with shape ``(2, ridges, dim - 1)``. Both facets list
            the same vertices in the same order.
        angles: The angle by which the wall turns at each ridge.
        into_facets: The unit vector that leads from the ridge into each facet, at a right angle to
            the ridge. The shape is ``(2, ridges, dim)``.
    """

    facets: IntArray
    corners: IntArray
    angles: FloatArray
    into_facets: FloatArray


def wall_normals(facets: WallFacets, vertices: Layout) -> FloatArray:
    """Return the wall's unit normal at each node of each facet: shape ``(facets, nodes, dim)``.

    Collective. It points to the same side as that facet's own normal. Between a facet's corners, it
    is interpolated linearly and then normalised.

    Args:
        facets: This rank's facets of the wall.
        vertices: The layout of the mesh's vertices.
    """
    comm = vertices.comm
    num_facets, dim = facets.areas.shape
    layout = Layout.of(comm, num_facets)
    row_and_rank = np.arange(num_facets)[:, None] * comm.size + vertices.owner(facets.vertices)
    rows, ranks = np.divmod(np.unique(row_and_rank), comm.size)
    ids, *arrays = send(comm, ranks, layout.start + rows, *vars(facets.where(rows)).values())
    copies = WallFacets(*arrays)
    originals = Halo(layout, ids)
    is_owned = vertices.owns(copies.vertices)

    ridges = _find_ridges(copies, is_owned)
    tails, heads = ids[ridges.facets[:, ridges.angles < FLAT]]
    planes = GhostedNumbering(layout, originals.pull(component_roots(layout, tails, heads)))
    is_bend = (ridges.angles >= FLAT) & (ridges.angles <= SHARP)
    is_wide = planes.over_groups(_has_vertex_on_no_bend(ridges, is_bend, is_owned), np.logical_or)

    # A plane's facets may face either way, so its root says which side is which.
    bends_twice = _plane_bends_twice(ridges, is_bend, planes, planes.read(facets.areas))
    is_between_walls = is_bend & is_wide[ridges.facets].all(axis=0)
    is_on_curve = bends_twice[ridges.facets].any(axis=0) & (ridges.angles <= SHARP_BETWEEN_WALLS)
    is_sharp = (ridges.angles > SHARP) | (is_between_walls & ~is_on_curve)

    groups = _corner_groups(ridges, ~is_sharp, is_owned.size)
    are_opposed = ~is_sharp & (copies.areas[ridges.facets].prod(axis=0).sum(axis=1) < 0)
    faces_both_ways = np.isin(groups, groups[ridges.corners[:, are_opposed]])
    of_copies = _mean_normals(copies, groups, is_wide, faces_both_ways).reshape(-1, dim, dim)
    of_copies[~is_owned] = 0
    at_corners = originals.push(of_copies, np.zeros((num_facets, dim, dim)))
    return _normalised(facets.barycentric @ at_corners)


def _find_ridges(facets: WallFacets, is_owned: BoolArray) -> _Ridges:
    """Pair up the facets that share a ridge. One with a single facet, or three, is left out.

    So is one at neither end of which the corner ``is_owned``, since some of its facets may be away.
    """
    num_facets, dim = facets.vertices.shape
    # Each facet gives one candidate for each of its vertices: the ridge that lies opposite.
    by_global_index = facets.vertices.argsort(axis=1)
    opposite = by_global_index.ravel()
    ends = [np.delete(by_global_index, n, axis=1) for n in range(dim)]
    ridge_ends = np.stack(ends, axis=1).reshape(-1, dim - 1)
    facet = np.arange(num_facets).repeat(dim)

    vertices = facets.vertices[facet[:, None], ridge_ends]
    keys = vertices[:, 0] * (1 + vertices.max(initial=0)) + vertices[:, -1]
    _, ridge, facets_per_ridge = np.unique(keys, return_inverse=True, return_counts=True)
    has_owned_end = is_owned[facet[:, None], ridge_ends].any(axis=1)
    paired = np.flatnonzero(has_owned_end & (facets_per_ridge[ridge] == 2))
    pairs = paired[np.argsort(ridge[paired], kind="stable")].reshape(-1, 2).T

    x = facets.corners[facet[:, None], ridge_ends]
    into_facets: FloatArray = facets.corners[facet, opposite] - x[:, 0]
    if dim == 3:
        along = _normalised(x[:, 1] - x[:, 0])
        into_facets -= along * (into_facets * along).sum(axis=1, keepdims=True)
    into_facets = _normalised(into_facets)[pairs]
    # The two vectors cancel on a flat wall. Their sum has the length 2 sin(angle / 2).
    half_lengths = np.linalg.norm(into_facets.sum(axis=0), axis=1) / 2
    angles = 2 * np.arcsin(np.minimum(1, half_lengths))
    corners = dim * facet[pairs][..., None] + ridge_ends[pairs]
    return _Ridges(facet[pairs], corners, angles, into_facets)


def _corner_groups(ridges: _Ridges, is_joined: BoolArray, num_corners: int) -> IntArray:
    """Return a group for each corner. Those at one vertex share it if marked ridges join them."""
    tails, heads = ridges.corners[:, is_joined].reshape(2, -1).astype(np.int32)
    graph = sparse.csr_array((np.ones(tails.size), (tails, heads)), (num_corners, num_corners))
    _, groups = csgraph.connected_components(graph, directed=False)
    return np.asarray(groups, dtype=np.int64)


def _has_vertex_on_no_bend(ridges: _Ridges, is_bend: BoolArray, is_owned: BoolArray) -> BoolArray:
    """Return for each facet whether one of its owned vertices is on no bend.

    Args:
        ridges: The wall's ridges.
        is_bend: Which of them are bends. One beyond a sharp ridge does not count.
        is_owned: Which corners are at an owned vertex, with shape ``(facets, dim)``.
    """
    groups = _corner_groups(ridges, ridges.angles <= SHARP, is_owned.size)
    is_on_bend = np.isin(groups, groups[ridges.corners[:, is_bend]]).reshape(is_owned.shape)
    return np.asarray((is_owned & ~is_on_bend).any(axis=1))


def _plane_bends_twice(
    ridges: _Ridges, is_bend: BoolArray, planes: GhostedNumbering, normals: FloatArray
) -> BoolArray:
    """Return for each facet whether two planes bend away from its own to the same side. Collective.

    Args:
        ridges: The wall's ridges.
        is_bend: Which of them are bends.
        planes: Its indices are the plane of each facet.
        normals: A normal of each facet's plane, which is the same all over that.
    """
    facets = ridges.facets[:, is_bend]
    other_planes = planes.ids[planes.indices[facets[::-1]]]
    sides = (normals[facets] * ridges.into_facets[::-1, is_bend]).sum(axis=2) > 0
    extremes = []
    for combine, initial in ((np.minimum, planes.layout.total), (np.maximum, -1)):
        on_sides = np.full((len(normals), 2), initial)
        combine.at(on_sides, (facets, sides.astype(int)), other_planes)
        extremes.append(planes.over_groups(on_sides, combine, initial))
    first_neighbours, last_neighbours = extremes
    return np.asarray((first_neighbours < last_neighbours).any(axis=1))


def _mean_normals(
    facets: WallFacets, groups: IntArray, is_on_wide_plane: BoolArray, faces_both_ways: BoolArray
) -> FloatArray:
    """Return at each corner the weighted mean of its group's normals: shape ``(corners, dim)``.

    Args:
        facets: The wall.
        groups: The group of each corner.
        is_on_wide_plane: Which facets belong to a wide plane.
        faces_both_ways: Which corners are in a group with two neighbours whose normals oppose.
    """
    normals = _normalised(facets.areas)
    num_facets, dim = normals.shape
    # Max's weight is the area over the squared lengths of the edges at the corner. It gives the
    # exact normal if the vertices lie on a sphere.
    edges = np.stack([np.roll(facets.corners, -n, axis=1) - facets.corners for n in range(1, dim)])
    weights = np.linalg.norm(facets.areas, axis=1)[:, None] / (edges**2).sum(axis=3).prod(axis=0)
    # Where a flat wall meets a curved one, the flat wall's normal holds.
    is_wide = is_on_wide_plane.repeat(dim)
    group_has_wide = np.isin(groups, groups[is_wide])
    weights = weights.ravel() * (is_wide | ~group_has_wide)

    # The facets of a barrier inside the mesh may face either way, so they follow a group's first.
    own_normals = normals.repeat(dim, axis=0)
    first_corners = np.unique(groups, return_index=True)[1]
    cosines = (own_normals * own_normals[first_corners][groups]).sum(axis=1)
    signs = np.where(faces_both_ways, np.sign(cosines), 1)
    sums = np.zeros((num_facets * dim, dim))
    accumulate(sums, groups, (signs * weights)[:, None] * own_normals)
    return _normalised(sums[groups]) * signs[:, None]


def _normalised(vectors: FloatArray) -> FloatArray:
    """Return unit vectors along the last axis."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
