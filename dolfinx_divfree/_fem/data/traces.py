"""The facet dofs of an RT or BDM field, from a normal flux that is known at quadrature points.

Let ``t_i`` be the normal traces of a facet's basis functions, and ``f`` the given outflow, both per
unit of the reference facet. The dofs ``c`` are those of the L2 projection on the reference facet:

    sum_j (t_i, t_j) c_j = (t_i, f)   for each i.

The constants are among the traces, so the facet's net flux is that of ``f``. This serves the flux
conditions, and the coupling of a fluid to an elastic wall.
"""

import numpy as np

from dolfinx_divfree._arrays import Array, FloatArray, IntArray
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._fem.hooks.fluxes import FluxDofs
from dolfinx_divfree._fem.reference.polynomials import quadrature


class FacetRule:
    """A quadrature rule on one facet of each of some owned cells, at one position in all of them.

    Attributes:
        cells: The owned cells.
        position: The facet's number in the reference cell.
        facets: The local facet of each cell.
        points: The quadrature points, in the coordinates of the reference cell.
        weights: Their weights on the reference facet.
        traces: The ``t_i`` at the points, with shape ``(points, dofs of a facet)``.
        areas: The outward normal times the area element, with shape ``(cells, points, dim)``.
    """

    def __init__(self, dofs: FluxDofs, cells: IntArray, position: int, degree: int) -> None:
        """Build the rule that is exact up to ``degree``, on the mesh where it is now."""
        complex = dofs.complex
        reference = complex.reference
        self._dofs = dofs
        self.cells = cells
        self.position = position
        self.facets = complex.cell_facets[cells, position]
        facet_points, self.weights = quadrature(reference.facet_type, degree)
        cell_points = reference.facet_points(facet_points)[position]
        self.points: FloatArray = np.ascontiguousarray(cell_points)

        outward_normal = reference.outward[position] * reference.normals[position]
        jacobian = geometry.jacobians(complex.mesh, cells, self.points)
        areas = geometry.area_vectors(jacobian, outward_normal)
        areas *= complex.orientation[cells, None, None]
        self.areas = np.broadcast_to(areas, (cells.size, *self.points.shape))

        self.traces = dofs.reference.traces(facet_points)
        mass_matrix = (self.traces.T * self.weights) @ self.traces
        self._projection = np.linalg.solve(mass_matrix, self.traces.T * self.weights)

    def dofs(self, outflow: Array) -> Array:
        """Return the facets' dofs, as DOLFINx stores them, that have the moments of an outflow.

        Args:
            outflow: Some velocities dotted with ``areas``, with shape ``(cells, points, fields)``.

        Returns:
            An array of shape ``(cells, dofs of a facet, fields)``.
        """
        complex = self._dofs.complex
        # The traces are along the reference facet's own normal, which may point into the cell.
        signs = complex.reference.outward[self.position] * complex.orientation[self.cells]
        codes = complex.facet_permutations(self.cells)[:, self.position]
        to_global_frame = np.linalg.inv(self._dofs.frames)[codes]
        return to_global_frame @ (self._projection @ outflow) * signs[:, None, None]


def facet_rules(dofs: FluxDofs, marked: Array, degree: int) -> list[FacetRule]:
    """Return the rules on the marked local facets of the owned cells.

    There is one for each position in a cell, even if it has no cells, so that a loop over the rules
    may make collective calls. An interior facet comes once for each of its owned cells.
    """
    is_marked = marked[dofs.complex.cell_facets[: dofs.complex.num_cells]]
    return [
        FacetRule(dofs, np.flatnonzero(column).astype(np.int32), position, degree)
        for position, column in enumerate(is_marked.T)
    ]
