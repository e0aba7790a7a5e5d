"""Facet dofs from a normal flux that is known at quadrature points."""

import basix
import numpy as np

from dolfinx_divfree._arrays import Array, FloatArray, IntArray
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._fem.hooks.fluxes import FluxDofs


class FacetRule:
    """A quadrature rule on the facet at one position of some owned cells.

    Attributes:
        cells: The cells.
        position: That of the facet in them.
        facets: The local facets.
        points: On the reference cell.
        weights: On the reference facet.
        traces: The flux density of each of the facet's reference dofs at the points.
        areas: Outward normal times area element, shape ``(cells, points, dim)``.
    """

    def __init__(self, dofs: FluxDofs, cells: IntArray, position: int, degree: int) -> None:
        complex, cell = dofs.complex, dofs.complex.reference
        self._dofs, self.position = dofs, position
        self.cells, self.facets = cells, complex.cell_facets[cells, position]
        rule = basix.QuadratureType.gauss_jacobi
        points, weights = basix.make_quadrature(cell.facet_type, degree, rule)
        self.points: FloatArray = np.ascontiguousarray(cell.facet_points(points)[position])
        outward_normal = cell.outward[position] * cell.normals[position]
        jacobian = geometry.jacobians(complex.mesh, cells, self.points)
        areas = geometry.area_vectors(jacobian, outward_normal)
        areas *= complex.orientation[cells, None, None]
        self.areas = np.broadcast_to(areas, (cells.size, *self.points.shape))
        traces = dofs.reference.traces(points)
        self.weights, self.traces = weights, traces
        self._fit = np.linalg.solve((traces.T * weights) @ traces, traces.T * weights)

    def dofs(self, outflow: Array) -> Array:
        """Return the facets' dofs that have the same moments as an outflow.

        Args:
            outflow: A velocity dotted with ``areas``, shape ``(cells, points, fields)``.

        Returns:
            Shape ``(cells, dofs of a facet, fields)``.
        """
        complex = self._dofs.complex
        sign = complex.reference.outward[self.position] * complex.orientation[self.cells]
        turns = complex.facet_frames(self.cells)[:, self.position]
        return np.linalg.inv(self._dofs.frames)[turns] @ (self._fit @ outflow) * sign[:, None, None]


def facet_rules(dofs: FluxDofs, marked: Array, degree: int) -> list[FacetRule]:
    """Return one rule for each position in a cell, on the owned cells' marked facets."""
    marks = marked[dofs.complex.cell_facets[: dofs.complex.num_cells]]
    return [
        FacetRule(dofs, np.flatnonzero(column).astype(np.int32), position, degree)
        for position, column in enumerate(marks.T)
    ]
