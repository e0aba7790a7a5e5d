"""Measures of how well a mesh suits a thin wall, from the geometry of the solid's cells alone.

- :func:`wall_aspect_ratios` tells how flat the cells are. Flat cells make low degrees too stiff.
- :func:`panels` gives the facets on a wall, each of which has modes of its own at a high degree.
- :func:`warn_of_coarse_curves` judges how the cells follow a curved wall. The *sagitta* is the
  height of an arc over its chord. If that is several times the wall's thickness, a faceted shell no
  longer bends as the smooth one does.

``degrees.py`` uses the first two. The solid's submesh has no ghost cells.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dolfinx_divfree._applications.hydroelastic.parts import Part
from dolfinx_divfree._arrays import Array, BoolArray, FloatArray, IntArray, accumulate
from dolfinx_divfree._errors import warn
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._fem.reference.cell import facet_normals
from dolfinx_divfree._parallel.messages import allreduce

_MAX_SAGITTA_STRAIGHT = 1.0
"""The bulge of a curved wall over a straight cell, in thicknesses, beyond which the mesh misses the
wall's shape. The facets of a sphere then vibrate more slowly than the sphere."""
_MAX_SAGITTA_CURVED = 25.0
"""The same over a curved cell, beyond which every degree may lock."""
_CORNER_TILT = np.radians(35)
"""The angle between a facet's normal and the mean normal at one of its vertices, from which that
vertex is a corner and not on a curve. The surface turns by twice this, so a right angle is one."""
_GENTLE_TILT = np.radians(20)
"""The same angle, below which a polygon in 2D bends as its circle does, to 3%, however thin."""
_SMOOTHING_PASSES = 6
"""The passes of averaging that estimate a wall's thickness. Each reaches one cell further, and
together they must cross the wall."""
_QUANTILE = 0.9
"""The share of the surface whose sagitta is at most the reported one. The rest may be details."""
_HISTOGRAM_EDGES = 1e-3 * 1.05 ** np.arange(400)
"""The bins in which that quantile is found, to 5%, for values from 1e-3 to above 1e5."""


def _combine_at_vertices(
    part: Part, values: Array, combine: np.ufunc = np.add, initial: float = 0
) -> Array:
    """Combine the values of all the cells round each vertex, on all ranks. Collective.

    Args:
        part: The mesh.
        values: An array of shape ``(cells, ...)``.
        combine: The operation, such as ``np.add`` or ``np.minimum``.
        initial: The neutral value of that operation.

    Returns:
        The results at each cell's vertices, of shape ``(cells, vertices of a cell, ...)``.
    """
    cell_vertices = part.complex.cell_entities(0)
    vertices = part.complex.numbering[0]
    totals = np.full((vertices.size, *values.shape[1:]), initial, dtype=values.dtype)
    for vertex_of_cell in cell_vertices.T:
        accumulate(totals, vertex_of_cell, values, combine)
    return vertices.combine(totals, combine)[cell_vertices]


def wall_aspect_ratios(part: Part) -> FloatArray:
    """Return each cell's aspect ratio, or less if it is a sliver among better cells. Collective.

    The value is high only if all the cells round one of the cell's vertices are flat.
    """
    ratios = geometry.aspect_ratios(part.mesh)
    best_at_vertices = _combine_at_vertices(part, ratios, np.minimum, np.inf)
    return np.asarray(best_at_vertices.max(axis=1))


def facet_area_vectors(part: Part) -> FloatArray:
    """Return the outward normal times the area of each facet of each cell, as if it were flat.

    The shape is ``(cells, facets of a cell, dim)``.
    """
    complex = part.complex
    cell = complex.reference
    corners = geometry.node_coordinates(part.mesh, slice(None))[:, cell.facet_vertices]
    # The normal of a triangle comes with the area of its parallelogram.
    is_triangle = corners.shape[2] == 3
    factors = cell.outward * complex.orientation[:, None] / (2 if is_triangle else 1)
    return facet_normals(corners) * factors[..., None]


def warn_of_coarse_curves(part: Part) -> None:
    """Warn if a curved wall has so few cells round it that no degree will do. Collective."""
    is_straight = part.mesh.geometry.cmaps[0].degree == 1
    limit = _MAX_SAGITTA_STRAIGHT if is_straight else _MAX_SAGITTA_CURVED
    sagitta = _relative_sagitta(part)
    if sagitta > limit:
        # A sagitta grows like the square of the cell's length. The advice aims at half the limit.
        refinement = (2 * sagitta / limit) ** 0.5
        warn(
            "A curved wall has too few cells round it for any degree: it bulges over a cell by "
            f"{sagitta:.2g} times its thickness. The frequencies may be far off, and modes may "
            f"be missing. Make the cells {refinement:.2g} times shorter along the curve, "
            "unless the wall is meant to have those corners."
        )


def panels(part: Part) -> tuple[IntArray, FloatArray, FloatArray]:
    """Return the facets on the walls' faces, as plates that may bend by themselves. Collective.

    Returns:
        For each, its cell, its least width, and the thickness of the wall behind it.
    """
    faces = _Faces.of(part)
    cells, sides = np.nonzero(faces.marks)
    if part.complex.dim == 2:
        return cells, faces.areas, faces.thicknesses
    in_cell = part.complex.reference.facet_vertices[sides]
    x = np.take_along_axis(geometry.node_coordinates(part.mesh, cells), in_cell[..., None], axis=1)
    return cells, 2 * faces.areas / geometry.diameters(x), faces.thicknesses


@dataclass(frozen=True)
class _Faces:
    """The facets on the two broad faces of each wall, without the narrow ones round its edge.

    Attributes:
        marks: Which they are, with the shape ``(cells, facets of a cell)``.
        area_vectors: The outward normal times the area of each.
        areas: The area of each.
        thicknesses: That of the wall behind each.
    """

    marks: BoolArray
    area_vectors: FloatArray
    areas: FloatArray
    thicknesses: FloatArray

    @classmethod
    def of(cls, part: Part) -> Self:
        """Find them. Collective."""
        area_vectors = facet_area_vectors(part)
        areas = np.linalg.norm(area_vectors, axis=2)
        is_broad = areas > areas.max(axis=1)[:, None] / 2
        marks = part.complex.on_boundary[part.complex.cell_facets] & is_broad
        face_area, volume = _smoothed(part, np.c_[(areas * marks).sum(axis=1), part.volumes]).T
        # The thickness is the volume over the area of one face, which is half that of both.
        cells, _ = np.nonzero(marks)
        return cls(marks, area_vectors[marks], areas[marks], 2 * volume[cells] / face_area[cells])


def _relative_sagitta(part: Part) -> float:
    """Return how far the curved walls bulge over their facets, in wall thicknesses. Collective.

    It is the value that a tenth of the surface exceeds.
    """
    faces = _Faces.of(part)
    sagittas = _facet_sagittas(part, faces.marks, faces.area_vectors, faces.areas)
    return _weighted_quantile(part, sagittas / faces.thicknesses, faces.areas)


def _smoothed(part: Part, values: FloatArray) -> FloatArray:
    """Return values of shape ``(cells, k)``, averaged over the nearby cells. Collective."""
    cells_at_vertices = _combine_at_vertices(part, np.ones(len(values)))[..., None]
    for _ in range(_SMOOTHING_PASSES):
        values = (_combine_at_vertices(part, values) / cells_at_vertices).mean(axis=1)
    return values


def _facet_sagittas(
    part: Part, on_face: BoolArray, area_vectors: FloatArray, areas: FloatArray
) -> FloatArray:
    """Return the sagitta of the smooth surface over each marked facet; zero off the curves.

    Collective. A facet is on a curve if the surface turns a little at each of its vertices.

    Args:
        part: The mesh.
        on_face: Marks the facets of the surface, with shape ``(cells, facets of a cell)``.
        area_vectors: The outward normal times the area of each marked facet.
        areas: The area of each marked facet.
    """
    complex = part.complex
    cells, sides = np.nonzero(on_face)
    corners_in_cell = complex.reference.facet_vertices[sides]
    vertices = complex.cell_entities(0)[cells[:, None], corners_in_cell]

    # The smooth surface's normal at a vertex is the mean of its facets', weighted by area. Both
    # normals and x have the shape (facets, vertices of a facet, dim).
    normals = np.zeros((complex.numbering[0].size, complex.dim))
    accumulate(normals, vertices.ravel(), area_vectors.repeat(vertices.shape[1], axis=0))
    normals = complex.numbering[0].combine(normals)[vertices]
    normals /= np.maximum(np.linalg.norm(normals, axis=2, keepdims=True), 1e-300)
    x = geometry.node_coordinates(part.mesh, cells)
    x = np.take_along_axis(x, corners_in_cell[..., None], axis=1)

    cosines = np.einsum("fvi,fi->fv", normals, area_vectors) / areas[:, None]
    tilts = np.arccos(np.clip(cosines, -1, 1))
    is_on_curve = tilts.max(axis=1) < _CORNER_TILT
    if complex.dim == 2:
        is_on_curve &= tilts.min(axis=1) > _GENTLE_TILT

    # On a circle of radius R, a chord of length L ends L^2 / (2 R) from the tangent at its start.
    # Its sagitta is a quarter of that.
    chords = x[:, None] - x[:, :, None]
    distances_from_tangent = np.abs(np.einsum("fvi,fvwi->fvw", normals, chords)).max(axis=2)
    return np.asarray(is_on_curve * distances_from_tangent.min(axis=1) / 4)


def _weighted_quantile(part: Part, values: FloatArray, weights: FloatArray) -> float:
    """Return about the value below which the share ``_QUANTILE`` of all ranks' weight lies.

    Collective. A histogram spares gathering the values.
    """
    num_bins = _HISTOGRAM_EDGES.size
    bins = np.minimum(np.searchsorted(_HISTOGRAM_EDGES, values), num_bins - 1)
    # On a rank with no values, bincount gives integers.
    histogram = np.bincount(bins, weights, num_bins).astype(float)
    weight_below = np.cumsum(allreduce(part.complex.comm, histogram))
    return float(_HISTOGRAM_EDGES[np.searchsorted(weight_below, _QUANTILE * weight_below[-1])])
