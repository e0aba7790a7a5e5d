"""The normal velocity on walls, for Lagrange elements. The walls, a surface, are gathered."""

from dataclasses import dataclass
from typing import Self

import basix
import numpy as np
import numpy.typing as npt
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, Array, BoolArray, FloatArray, IntArray, ScalarArray
from dolfinx_divfree._fem.data.facet_data import FacetData
from dolfinx_divfree._fem.data.flux_bc import FluxBC
from dolfinx_divfree._fem.data.values import Data
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._fem.hooks.elements import Dofs
from dolfinx_divfree._fem.hooks.fluxes import FluxDofs
from dolfinx_divfree._fem.hooks.indices import marked_entities
from dolfinx_divfree._fem.hooks.meshes import require_straight_simplices
from dolfinx_divfree._fem.reference.cell import facet_normals
from dolfinx_divfree._parallel.exchange import gather


@dataclass(frozen=True)
class WallFacets:
    """Facets by row, each as one of its cells sees it.

    Attributes:
        ids: Their global indices.
        vertices: Their global vertices.
        corners: The coordinates of those.
        areas: The normal out of that cell, times the area.
        nodes: The global nodes of the space on each.
        shapes: The barycentric coordinates of each of those in the facet.
        weights: Its share in the mean over the facet.
    """

    ids: IntArray
    vertices: IntArray
    corners: FloatArray
    areas: FloatArray
    nodes: IntArray
    shapes: FloatArray
    weights: FloatArray

    @classmethod
    def join(cls, parts: list["WallFacets"]) -> Self:
        """Return the rows of all parts."""
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def where(self, keep: Array) -> "WallFacets":
        """Return the rows that a mask or an index array selects."""
        return WallFacets(*(each[keep] for each in vars(self).values()))

    @property
    def inside(self) -> BoolArray:
        """Which nodes of each lie on no other facet."""
        return np.asarray((self.shapes > 1e-9).all(axis=2))


class SlipBC:
    """The condition ``u.n = g`` on a vector Lagrange space. It is no ``DirichletBC``.

    Attributes:
        function_space: The space.
        data: The ``g`` of :func:`flux_bc`.
    """

    def __init__(self, dofs: Dofs, facets: npt.ArrayLike, g: Data) -> None:
        complex = dofs.complex
        require_straight_simplices(complex.mesh, "flux_bc on Lagrange elements")
        self.function_space, self.data, self._dofs = dofs.V, g, dofs
        self._data = FacetData(complex, g)
        lowest = FluxDofs(fem.functionspace(complex.mesh, ("RT", 1)), "flux_bc", complex)
        self._flux = FluxBC(lowest, facets, g)
        # One of a facet's cells speaks for it.
        speaks = np.maximum(complex.tails, complex.heads)[complex.cell_facets[: complex.num_cells]]
        marked = marked_entities(complex.facets, facets, "facets")[
            complex.cell_facets[: len(speaks)]
        ]
        self._side, cell = np.nonzero((marked & (speaks == complex.cells.owned[:, None])).T)
        self._cell = cell.astype(np.int32)
        self._closures = np.array(dofs.element.entity_closure_dofs[-2])

    def facets(self) -> WallFacets:
        """Return the wall's facets of all ranks, where the mesh is now. Collective."""
        dofs, complex, cell, side = self._dofs, self._dofs.complex, self._cell, self._side
        element, reference, dim = dofs.element, complex.reference, complex.dim
        at, closures = reference.facet_vertices[side], self._closures
        x = geometry.node_coordinates(complex.mesh, cell)
        corners = np.take_along_axis(x, at[..., None], axis=1)
        areas = facet_normals(corners) / (dim - 1)
        areas *= np.sign(((corners[:, 0] - x.mean(axis=1)) * areas).sum(axis=1, keepdims=True))
        shapes = np.column_stack([1 - element.points.sum(axis=1), element.points])
        points, rule = basix.make_quadrature(reference.facet_type, dofs.degree)
        means = [rule @ element.tabulate(0, y)[0, ..., 0] for y in reference.facet_points(points)]
        parts = (
            complex.facets.ids[complex.cell_facets[cell, side]],
            complex.numbering[0].ids[complex.cell_entities(0)[cell[:, None], at]],
            corners,
            areas,
            dofs.numbering.ids[dofs.of_cells[cell[:, None], dim * closures[side]]] // dim,
            shapes[closures[side, :, None], at[:, None]],
            np.take_along_axis(np.array(means), closures, axis=1)[side] / rule.sum(),
        )
        return WallFacets(*(gather(complex.comm, part) for part in parts))

    def values(self) -> tuple[ScalarArray, ScalarArray]:
        """Return the current data at the nodes of those facets, and their outflows. Collective.

        The last axis of the data holds a vector's components, and then a scalar. One is zero.
        """
        complex, cell, side = self._dofs.complex, self._cell, self._side
        values = np.zeros((cell.size, self._closures.shape[1], complex.dim + 1), dtype=SCALAR)
        for position, closure in enumerate(() if self._data.is_zero() else self._closures):
            points = np.ascontiguousarray(self._dofs.element.points[closure])
            given = self._data.at(cell[side == position], position, points)
            values[side == position, :, slice(-1) if given.ndim == 3 else -1] = given
        self._flux.update()
        outflows = (
            self._flux.fluxes()[complex.cell_facets[cell, side]] * complex.outward[cell, side]
        )
        return gather(complex.comm, values), gather(complex.comm, outflows)

    def quadrature_error(self) -> FloatArray:
        """Return an estimate of the error in each local facet's flux. Collective."""
        return self._flux.quadrature_error()
