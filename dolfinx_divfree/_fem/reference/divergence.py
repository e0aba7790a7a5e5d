"""The divergence of an H(div) element on its reference cell.

The Piola map makes these matrices the same on every cell, straight or curved.
"""

from functools import cached_property

import basix
import numpy as np

from dolfinx_divfree._arrays import FloatArray, drop_round_off
from dolfinx_divfree._fem.reference.cell import reference_cell
from dolfinx_divfree._fem.reference.polynomials import orthogonal_polynomials, quadrature


class ReferenceDivergence:
    """An element split into fluxes, zero-flux facet modes, and interior dofs.

    Divergences and pressures are held as *moments* against orthogonal polynomials, of which the
    first is 1. So the first moment of a divergence is the flux out of the cell.

    Attributes:
        cell: The reference cell.
        degree: Degree of the element. The divergence has one less.
        facet_dofs: Shape ``(facets, dofs of a facet)``.
        interior_dofs: The remaining dofs.
        matrix: Moments of the divergence, shape ``(moments, dofs)``.
        modes: A basis for the dofs of one facet, by column. The first has a constant normal
            component and unit flux; the others have no flux.
        to_modes: Its inverse. The first row gives the flux.
        interior_inverse: Interior dofs with given divergence moments but the first, of least norm.
        bubbles: Orthonormal basis of the interior dofs without divergence, by column.
    """

    def __init__(self, element: basix.finite_element.FiniteElement) -> None:
        self._element = element
        self.cell = reference_cell(element.cell_type)
        self.degree = element.degree
        self.facet_dofs = np.array(element.entity_dofs[-2])
        self.interior_dofs = np.array(element.entity_dofs[-1][0], dtype=np.int64)

        points, weights = quadrature(self.cell.type, 2 * self.degree)
        polynomials = orthogonal_polynomials(self.cell.type, self.degree - 1, points)
        divergence = np.einsum("apia->pi", element.tabulate(1, points)[1:])
        self.matrix = drop_round_off((polynomials.T * weights) @ divergence)

        points, weights = basix.make_quadrature(self.cell.facet_type, 2 * self.degree + 2)
        traces = self.traces(points)
        flux = drop_round_off(weights @ traces)
        constant = drop_round_off(np.linalg.solve((traces.T * weights) @ traces, flux))
        constant /= flux @ constant
        others = np.delete(np.eye(flux.size) - np.outer(constant, flux), np.abs(flux).argmax(), 1)
        self.modes = np.column_stack([constant, others])
        self.to_modes = drop_round_off(np.linalg.inv(self.modes))

        interior = self.matrix[1:, self.interior_dofs]
        self.interior_inverse = drop_round_off(np.linalg.pinv(interior))
        self.bubbles = _sparse_null_space(interior)

    @cached_property
    def lowest(self) -> FloatArray:
        """By column, the lowest-order field that carries a unit flux out through each facet."""
        lowest = basix.create_element(basix.ElementFamily.RT, self.cell.type, 1)
        values = lowest.tabulate(0, self._element.points)[0]
        fields = self._element.interpolation_matrix @ np.vstack(values.transpose(2, 0, 1))
        return drop_round_off(fields / (self.matrix[0] @ fields))

    @cached_property
    def solenoidal(self) -> FloatArray:
        """By column, a basis of the fields without divergence.

        First those of lowest order that enter by the last facet and leave by another, then each
        facet's other outflowing modes, then the bubbles.
        """
        sides, width = self.facet_dofs.shape
        modes = np.zeros((self._element.dim, sides, width - 1))
        for facet, dofs in enumerate(self.facet_dofs):
            outflow = self.cell.outward[facet] * self.modes[:, 1:]
            modes[dofs, facet] = outflow
            modes[self.interior_dofs, facet] = self.correction(facet) @ outflow
        bubbles = np.zeros((self._element.dim, self.bubbles.shape[1]))
        bubbles[self.interior_dofs] = self.bubbles
        through = self.lowest[:, :-1] - self.lowest[:, -1:]
        return drop_round_off(np.hstack([through, modes.reshape(len(modes), -1), bubbles]))

    def traces(self, points: FloatArray) -> FloatArray:
        """Return the flux density of a facet's basis functions at points of the reference facet.

        It is the same on every facet. Shape ``(points, dofs of a facet)``.
        """
        values = self._element.tabulate(0, self.cell.facet_points(points)[0])[0]
        return values[:, self.facet_dofs[0]] @ self.cell.normals[0]

    def correction(self, facet: int) -> FloatArray:
        """Return the interior dofs that leave each dof of a facet with a constant divergence."""
        return -self.interior_inverse @ self.matrix[1:, self.facet_dofs[facet]]


def _sparse_null_space(matrix: FloatArray) -> FloatArray:
    """Return an orthonormal null space that keeps the unit vectors of the zero columns."""
    used = matrix.any(axis=0)
    dense = np.linalg.svd(matrix[:, used])[2][len(matrix) :].T
    null = np.zeros((used.size, dense.shape[1]))
    null[used] = drop_round_off(dense)
    return np.hstack([np.eye(used.size)[:, ~used], null])
