"""Which edges of a faceted wall are sharp, and the normal of the smooth surface between them.

With ``u.n = 0`` on every facet of a polygon, no vertex could move, and the flow would not slip
however fine the polygon is. So facets that stand for a curve share one normal at a vertex. A
*ridge* is where two facets meet, a *plane* is a connected set of coplanar facets, and a *bend* is a
ridge between planes that is no sharper than :data:`SHARP`.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dolfinx_divfree._arrays import BoolArray, FloatArray, IntArray, accumulate
from dolfinx_divfree._fem.data.slip_bc import WallFacets

FLAT = 1e-3
"""The angle below which facets are coplanar."""
SHARP = np.radians(40)
"""The angle above which a ridge is an edge."""
SHARP_BETWEEN_WALLS = np.radians(19)
"""The same between *wide* planes: those with a vertex that is on no bend. Below it, such a ridge is
still an edge unless one of the planes bends twice to the same side, as in a refined polygon."""


def wall_normals(facets: WallFacets) -> FloatArray:
    """Return the unit normal at each node of each facet, on the side of that facet's own."""
    count, dim = facets.areas.shape
    normals = _unit(facets.areas)
    sides, ends, angles, arms = _ridges(facets)
    planes = _components(count, sides[:, angles < FLAT])
    bends = (angles >= FLAT) & (angles <= SHARP)

    corners = dim * sides[..., None] + ends
    groups = _components(count * dim, corners[:, angles <= SHARP].reshape(2, -1))
    is_wide = np.zeros(count, dtype=bool)
    is_wide[planes.repeat(dim)[~np.isin(groups, groups[corners[:, bends]])]] = True
    is_curved = _bends_twice(planes, normals, sides[:, bends], arms[:, bends])
    is_edge = (angles > SHARP_BETWEEN_WALLS) | ~is_curved[planes[sides]].any(axis=0)
    is_edge = (angles > SHARP) | (bends & is_wide[planes[sides]].all(axis=0) & is_edge)
    groups = _components(count * dim, corners[:, ~is_edge].reshape(2, -1))

    # Max's weights are exact for vertices on a sphere. A flat wall keeps its own normal.
    legs = np.stack([np.roll(facets.corners, -n, axis=1) - facets.corners for n in range(1, dim)])
    weights = np.linalg.norm(facets.areas, axis=1)[:, None] / (legs**2).sum(axis=3).prod(axis=0)
    wide = is_wide[planes].repeat(dim)
    weights = weights.ravel() * (wide | ~np.isin(groups, groups[wide]))
    own = normals.repeat(dim, axis=0)
    # The facets of a barrier inside the mesh may face either way.
    signs = np.sign((own * own[np.unique(groups, return_index=True)[1]][groups]).sum(axis=1))
    sums = accumulate(np.zeros((count * dim, dim)), groups, (signs * weights)[:, None] * own)
    at_corners = _unit(sums[groups]) * signs[:, None]
    return _unit(facets.shapes @ at_corners.reshape(count, dim, dim))


def _ridges(facets: WallFacets) -> tuple[IntArray, IntArray, FloatArray, FloatArray]:
    """Return the ridges that have just two facets. The first axis of an array is for those.

    Returns:
        The facets; the ridge's corners in each; the angle by which the wall turns; and the unit
        vector that leads from the ridge into each facet.
    """
    count, dim = facets.vertices.shape
    order = facets.vertices.argsort(axis=1)
    ends = np.stack([np.delete(order, n, axis=1) for n in range(dim)], axis=1).reshape(-1, dim - 1)
    facet = np.arange(count).repeat(dim)
    vertices = facets.vertices[facet[:, None], ends]
    keys = vertices[:, 0] * (1 + vertices.max()) + vertices[:, -1]
    _, ridge, sizes = np.unique(keys, return_inverse=True, return_counts=True)
    paired = np.flatnonzero(sizes[ridge] == 2)
    pairs = paired[np.argsort(ridge[paired], kind="stable")].reshape(-1, 2).T

    x = facets.corners[facet[:, None], ends]
    arms: FloatArray = facets.corners[facet, order.ravel()] - x[:, 0]
    if dim == 3:
        along = _unit(x[:, 1] - x[:, 0])
        arms -= along * (arms * along).sum(axis=1, keepdims=True)
    arms = _unit(arms)[pairs]
    angles = 2 * np.arcsin(np.minimum(1, np.linalg.norm(arms.sum(axis=0), axis=1) / 2))
    return facet[pairs], ends[pairs], angles, arms


def _bends_twice(
    planes: IntArray, normals: FloatArray, sides: IntArray, arms: FloatArray
) -> BoolArray:
    """Return for each plane whether two others bend away from it to the same side."""
    own = normals[np.unique(planes, return_index=True)[1]][planes[sides]]
    rises = (own * arms[::-1]).sum(axis=2) > 0
    links = np.array([2 * planes[sides] + rises, planes[sides[::-1]]]).reshape(2, -1)
    neighbours = np.bincount(np.unique(links, axis=1)[0], minlength=2 * planes.size)
    return np.asarray(neighbours.reshape(-1, 2).max(axis=1) > 1)


def _components(size: int, links: IntArray) -> IntArray:
    graph = sparse.csr_array((np.ones(links.shape[1]), tuple(links.astype(np.int32))), (size, size))
    return np.asarray(csgraph.connected_components(graph, directed=False)[1], dtype=np.int64)


def _unit(vectors: FloatArray) -> FloatArray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
