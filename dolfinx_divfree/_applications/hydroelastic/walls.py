"""What a solid's cells tell about its walls: how flat they are, and how coarse their curves."""

import numpy as np

from dolfinx_divfree._applications.hydroelastic.parts import Part
from dolfinx_divfree._arrays import Array, FloatArray, accumulate
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._fem.reference.cell import facet_normals

_SHARP = np.radians(35)
"""The angle between a facet and the mean of those at its vertex, from which that is a corner."""
_GENTLE = np.radians(20)
"""That below which a polygon in 2D bends as its circle does, to 3%, however thin it is."""


def at_vertices(part: Part, values: Array, combine: np.ufunc = np.add, start: float = 0) -> Array:
    """Combine the values of the cells round each vertex. Collective.

    Returns:
        The results at each cell's vertices: shape ``(cells, vertices, ...)``.
    """
    vertices, numbering = part.complex.cell_entities(0), part.complex.numbering[0]
    totals = np.full((numbering.size, *values.shape[1:]), start, dtype=values.dtype)
    for column in vertices.T:
        accumulate(totals, column, values, combine)
    return numbering.combine(totals, combine)[vertices]


def wall_aspects(part: Part) -> FloatArray:
    """Return each cell's aspect ratio, or less if it is a sliver among better cells. Collective."""
    return np.asarray(
        at_vertices(part, geometry.aspect_ratios(part.mesh), np.minimum, np.inf).max(axis=1)
    )


def outer_areas(part: Part) -> FloatArray:
    """Return the outward normal times the area of each facet of each cell, if it were flat."""
    complex, cell = part.complex, part.complex.reference
    corners = geometry.node_coordinates(part.mesh, slice(None))[:, cell.facet_vertices]
    signs = cell.outward * complex.orientation[:, None] / (1 + (corners.shape[2] == 3))
    return facet_normals(corners) * signs[..., None]


def sagitta(part: Part) -> float:
    """Return how far the curved walls bulge over their facets, in thicknesses. Collective.

    It is the value that a tenth of the surface exceeds. A facet is on a curve if the surface turns
    a little at each of its vertices; the bulge is that of a circle through them.
    """
    complex, areas = part.complex, outer_areas(part)
    sizes = np.linalg.norm(areas, axis=2)
    # The narrow facets round the edge of a thin wall are not on its faces.
    is_face = complex.on_boundary[complex.cell_facets] & (sizes > sizes.max(axis=1)[:, None] / 2)
    spread = np.c_[(sizes * is_face).sum(axis=1), part.volumes]
    degrees = at_vertices(part, np.ones(len(spread)))[..., None]
    for _ in range(6):  # Far enough to cross the wall.
        spread = (at_vertices(part, spread) / degrees).mean(axis=1)

    cells, sides = np.nonzero(is_face)
    local = complex.reference.facet_vertices[sides]
    vertices, areas = complex.cell_entities(0)[cells[:, None], local], areas[cells, sides]
    normals = np.zeros((complex.numbering[0].size, complex.dim))
    accumulate(normals, vertices.ravel(), areas.repeat(local.shape[1], axis=0))
    normals = complex.numbering[0].combine(normals)[vertices]
    normals /= np.maximum(np.linalg.norm(normals, axis=2, keepdims=True), 1e-300)
    sizes, x = sizes[cells, sides], geometry.node_coordinates(part.mesh, cells)
    x = np.take_along_axis(x, local[..., None], axis=1)
    tilts = np.arccos(np.clip(np.einsum("fvi,fi->fv", normals, areas) / sizes[:, None], -1, 1))
    rises = np.abs(np.einsum("fvi,fvwi->fvw", normals, x[:, None] - x[:, :, None])).max(axis=2)
    is_curve = (tilts.max(axis=1) < _SHARP) & ((complex.dim == 3) | (tilts.min(axis=1) > _GENTLE))
    sagittas = is_curve * rises.min(axis=1) / 4 * spread[cells, 0] / (2 * spread[cells, 1])
    return _upper_tenth(part, sagittas, sizes)


def _upper_tenth(part: Part, values: FloatArray, weights: FloatArray) -> float:
    """Return, to 5%, the value above which a tenth of the weight lies on all ranks."""
    edges = 1e-3 * 1.05 ** np.arange(400)
    bins = np.minimum(np.searchsorted(edges, values), edges.size - 1)
    below = np.cumsum(part.complex.comm.allreduce(1.0 * np.bincount(bins, weights, edges.size)))
    return float(edges[np.searchsorted(below, 0.9 * below[-1])])
