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
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dolfinx_divfree._arrays import BoolArray, FloatArray, IntArray, accumulate
from dolfinx_divfree._fem.data.slip_bc import WallFacets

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


def wall_normals(facets: WallFacets) -> FloatArray:
    """Return the wall's unit normal at each node of each facet: shape ``(facets, nodes, dim)``.

    It points to the same side as that facet's own normal. Between a facet's corners, it is
    interpolated linearly and then normalised.
    """
    num_facets, dim = facets.areas.shape
    normals = _normalised(facets.areas)
    ridges = _find_ridges(facets)
    planes = _components(num_facets, ridges.facets[:, ridges.angles < FLAT])
    is_bend = (ridges.angles >= FLAT) & (ridges.angles <= SHARP)
    is_wide = _wide_planes(ridges, is_bend, planes, dim)

    bends_twice = _planes_that_bend_twice(ridges, is_bend, planes, normals)
    planes_at_ridges = planes[ridges.facets]
    is_between_walls = is_bend & is_wide[planes_at_ridges].all(axis=0)
    is_on_curve = bends_twice[planes_at_ridges].any(axis=0) & (ridges.angles <= SHARP_BETWEEN_WALLS)
    accurate_curl_free = (ridges.angles > SHARP) | (is_between_walls & ~is_on_curve)

    groups = _corner_groups(ridges, ~accurate_curl_free, num_facets * dim)
    at_corners = _mean_normals(facets, normals, groups, is_wide[planes])
    return _normalised(facets.barycentric @ at_corners.reshape(num_facets, dim, dim))


def _find_ridges(facets: WallFacets) -> _Ridges:
    """Pair up the facets that share a ridge. One with a single facet, or three, is left out."""
    num_facets, dim = facets.vertices.shape
    # Each facet gives one candidate for each of its vertices: the ridge that lies opposite.
    by_global_index = facets.vertices.argsort(axis=1)
    opposite = by_global_index.ravel()
    ends = [np.delete(by_global_index, n, axis=1) for n in range(dim)]
    ridge_ends = np.stack(ends, axis=1).reshape(-1, dim - 1)
    facet = np.arange(num_facets).repeat(dim)

    vertices = facets.vertices[facet[:, None], ridge_ends]
    keys = vertices[:, 0] * (1 + vertices.max()) + vertices[:, -1]
    _, ridge, facets_per_ridge = np.unique(keys, return_inverse=True, return_counts=True)
    paired = np.flatnonzero(facets_per_ridge[ridge] == 2)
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
    return _components(num_corners, ridges.corners[:, is_joined].reshape(2, -1))


def _wide_planes(ridges: _Ridges, is_bend: BoolArray, planes: IntArray, dim: int) -> BoolArray:
    """Return for each plane whether it has a vertex that is on no bend.

    Args:
        ridges: The wall's ridges.
        is_bend: Which of them are bends. One beyond a sharp ridge does not count.
        planes: The plane of each facet.
        dim: The number of corners of a facet.
    """
    groups = _corner_groups(ridges, ridges.angles <= SHARP, planes.size * dim)
    is_on_bend = np.isin(groups, groups[ridges.corners[:, is_bend]])
    is_wide = np.zeros(planes.size, dtype=bool)
    is_wide[planes.repeat(dim)[~is_on_bend]] = True
    return is_wide


def _planes_that_bend_twice(
    ridges: _Ridges, is_bend: BoolArray, planes: IntArray, normals: FloatArray
) -> BoolArray:
    """Return for each plane whether two others bend away from it to the same side.

    Args:
        ridges: The wall's ridges.
        is_bend: Which of them are bends.
        planes: The plane of each facet.
        normals: The unit normal of each facet.
    """
    own_plane = planes[ridges.facets[:, is_bend]]
    other_plane = own_plane[::-1]
    into_other = ridges.into_facets[::-1, is_bend]
    # A plane's facets may face either way, so its first one says which side is which.
    first_facets = np.unique(planes, return_index=True)[1]
    side = (normals[first_facets][own_plane] * into_other).sum(axis=2) > 0
    sides_and_neighbours = np.array([2 * own_plane + side, other_plane]).reshape(2, -1)
    distinct = np.unique(sides_and_neighbours, axis=1)
    neighbours_per_side = np.bincount(distinct[0], minlength=2 * planes.size)
    return np.asarray(neighbours_per_side.reshape(-1, 2).max(axis=1) > 1)


def _mean_normals(
    facets: WallFacets, normals: FloatArray, groups: IntArray, is_on_wide_plane: BoolArray
) -> FloatArray:
    """Return at each corner the weighted mean of its group's normals: shape ``(corners, dim)``.

    Args:
        facets: The wall.
        normals: The unit normal of each facet.
        groups: The group of each corner.
        is_on_wide_plane: Which facets belong to a wide plane.
    """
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
    signs = np.sign((own_normals * own_normals[first_corners][groups]).sum(axis=1))
    sums = np.zeros((num_facets * dim, dim))
    accumulate(sums, groups, (signs * weights)[:, None] * own_normals)
    return _normalised(sums[groups]) * signs[:, None]


def _components(num_nodes: int, arcs: IntArray) -> IntArray:
    """Return the connected component of each node of a graph with arcs of shape ``(2, arcs)``."""
    tails, heads = arcs.astype(np.int32)
    graph = sparse.csr_array((np.ones(tails.size), (tails, heads)), (num_nodes, num_nodes))
    _, components = csgraph.connected_components(graph, directed=False)
    return np.asarray(components, dtype=np.int64)


def _normalised(vectors: FloatArray) -> FloatArray:
    """Return unit vectors along the last axis."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
