"""The divergence of an RT or BDM element on its reference cell.

The matrix is ``D[m, i] = (div phi_i, q_m)``, where ``phi_i`` are the element's basis functions and
``q_m`` the orthogonal polynomials of one degree less, with ``q_0 = 1``. The entries of ``D u`` are
the *moments* of ``div u``, and the first is the flux out of the cell. Under the Piola map ``D`` is
the same on every cell, straight or curved, up to the sign of the Jacobian.

Only the first moment couples cells, since the dofs inside a cell can give the others any values.
This module splits the element accordingly: into one unit flux for each facet, the facet basis
functions without flux, and the interior dofs. The divergence-free bases of any degree are built
from those parts and from the basis of lowest order.
"""

from functools import cached_property

import basix
import numpy as np

from dolfinx_divfree._arrays import FloatArray, drop_round_off
from dolfinx_divfree._fem.reference.cell import reference_cell
from dolfinx_divfree._fem.reference.polynomials import orthogonal_polynomials, quadrature


class ReferenceDivergence:
    """An element split into facet fluxes, facet basis functions without flux, and interior dofs.

    Attributes:
        cell: The reference cell.
        degree: The degree of the element, which is 1 at lowest order.
        facet_dofs: The dofs of each facet, with shape ``(facets, dofs of a facet)``.
        interior_dofs: The remaining dofs.
        matrix: ``D``, with shape ``(moments, dofs)``.
        facet_basis: The facet basis functions, by column, in the dofs of one facet. The first has a
            constant normal component and unit flux; the others have no flux.
        to_facet_basis: The inverse of that matrix. Its first row gives the flux through the facet.
        interior_inverse: The matrix from the moments of a divergence, all but the first, to the
            interior dofs of least norm that have them.
        bubbles: An orthonormal basis, by column, of the interior dofs without divergence.
    """

    def __init__(self, element: basix.finite_element.FiniteElement) -> None:
        self._element = element
        self.cell = reference_cell(element.cell_type)
        self.degree = element.degree
        self.facet_dofs = np.array(element.entity_dofs[-2])
        self.interior_dofs = np.array(element.entity_dofs[-1][0], dtype=np.int64)

        self.matrix = self._divergence_matrix()
        self.facet_basis = self._facet_basis_functions()
        self.to_facet_basis = drop_round_off(np.linalg.inv(self.facet_basis))

        interior_block = self.matrix[1:, self.interior_dofs]
        self.interior_inverse = drop_round_off(np.linalg.pinv(interior_block))
        self.bubbles = _sparse_null_space(interior_block)

    @cached_property
    def lowest(self) -> FloatArray:
        """The lowest-order RT field with a unit flux out through each facet, by column."""
        lowest_element = basix.create_element(basix.ElementFamily.RT, self.cell.type, 1)
        values = lowest_element.tabulate(0, self._element.points)[0]
        fields = self._element.interpolation_matrix @ np.vstack(values.transpose(2, 0, 1))
        outflows = self.matrix[0] @ fields
        return drop_round_off(fields / outflows)

    @cached_property
    def solenoidal(self) -> FloatArray:
        """A basis of the element's divergence-free fields, by column.

        First come the lowest-order fields that enter by the last facet and leave by another. Then
        come each facet's basis functions without flux, signed by the outward normal and corrected
        by interior dofs. The bubbles are last.
        """
        num_dofs = self._element.dim
        num_facets, dofs_per_facet = self.facet_dofs.shape
        without_flux = np.zeros((num_dofs, num_facets, dofs_per_facet - 1))
        for facet, dofs in enumerate(self.facet_dofs):
            on_facet = self.cell.outward[facet] * self.facet_basis[:, 1:]
            without_flux[dofs, facet] = on_facet
            without_flux[self.interior_dofs, facet] = self.correction(facet) @ on_facet
        bubbles = np.zeros((num_dofs, self.bubbles.shape[1]))
        bubbles[self.interior_dofs] = self.bubbles
        through_flows = self.lowest[:, :-1] - self.lowest[:, -1:]
        columns = [through_flows, without_flux.reshape(num_dofs, -1), bubbles]
        return drop_round_off(np.hstack(columns))

    def traces(self, points: FloatArray) -> FloatArray:
        """Return the normal traces of a facet's dofs, which are the same on every facet.

        Args:
            points: Points of the reference facet.

        Returns:
            The flux per unit of the reference facet, with shape ``(points, dofs of a facet)``.
        """
        on_first_facet = self.cell.facet_points(points)[0]
        values = self._element.tabulate(0, on_first_facet)[0]
        return values[:, self.facet_dofs[0]] @ self.cell.normals[0]

    def correction(self, facet: int) -> FloatArray:
        """Return the matrix from a facet's dofs to interior dofs that make ``div u`` constant."""
        return -self.interior_inverse @ self.matrix[1:, self.facet_dofs[facet]]

    def _divergence_matrix(self) -> FloatArray:
        """Return ``D``, by exact quadrature."""
        points, weights = quadrature(self.cell.type, 2 * self.degree)
        polynomials = orthogonal_polynomials(self.cell.type, self.degree - 1, points)
        divergences = np.einsum("apia->pi", self._element.tabulate(1, points)[1:])
        return drop_round_off((polynomials.T * weights) @ divergences)

    def _facet_basis_functions(self) -> FloatArray:
        """Return one facet's dofs of a unit flux, and then of the functions without flux."""
        points, weights = basix.make_quadrature(self.cell.facet_type, 2 * self.degree + 2)
        traces = self.traces(points)
        fluxes = drop_round_off(weights @ traces)
        # The L2 projection of 1 onto the traces has a constant normal component.
        mass_matrix = (traces.T * weights) @ traces
        unit_flux = drop_round_off(np.linalg.solve(mass_matrix, fluxes))
        unit_flux /= fluxes @ unit_flux
        # Each dof less its own flux has none. These are dependent, so the one of most flux goes.
        without_flux = np.eye(fluxes.size) - np.outer(unit_flux, fluxes)
        without_flux = np.delete(without_flux, np.abs(fluxes).argmax(), axis=1)
        return np.column_stack([unit_flux, without_flux])


def _sparse_null_space(matrix: FloatArray) -> FloatArray:
    """Return an orthonormal basis, by column, of the null space of a matrix of full row rank.

    Each zero column of the matrix gives a unit vector, which an SVD would mix with the others.
    """
    is_nonzero = matrix.any(axis=0)
    right_vectors = np.linalg.svd(matrix[:, is_nonzero]).Vh
    null_vectors = right_vectors[len(matrix) :].T
    dense_part = np.zeros((is_nonzero.size, null_vectors.shape[1]))
    dense_part[is_nonzero] = drop_round_off(null_vectors)
    unit_vectors = np.eye(is_nonzero.size)[:, ~is_nonzero]
    return np.hstack([unit_vectors, dense_part])
