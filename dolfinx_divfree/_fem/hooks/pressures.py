"""The discontinuous polynomials that hold divergences and pressures.

For velocities of degree ``k``, let ``q_m`` be the orthogonal polynomials of degree up to ``k - 1``
on the reference cell, with ``q_0 = 1``. In each owned cell,

- a pressure is held as its *coefficients* ``p_m``, with ``p = sum_m p_m q_m``;
- a divergence or a source ``f`` is held as its *moments*, the integrals of ``f q_m`` over the cell.

The integral of ``f p`` is then the dot product of the two arrays, and the first moment is the
cell's mass balance. DOLFINx's DG space is needed only to assemble UFL data and to return a result.
"""

from functools import cached_property

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import Array, FloatArray, chunks
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._fem.reference.polynomials import orthogonal_polynomials, quadrature
from dolfinx_divfree._parallel.messages import anywhere

_JACOBIAN_ENTRIES = 9
"""A Jacobian has at most 3 x 3 entries, which sets the size of the work arrays at each point."""


class Pressures:
    """The polynomials ``q_m`` on the owned cells of a mesh.

    Attributes:
        complex: The mesh.
        degree: The velocities' degree ``k``, which is one more than that of the polynomials.
        shape: The shape ``(owned cells, polynomials)`` of an array of moments or coefficients.
    """

    def __init__(self, complex: CellComplex, degree: int) -> None:
        self.complex = complex
        self.degree = degree
        num_polynomials = self.polynomials(complex.reference.vertices).shape[1]
        self.shape = complex.num_cells, num_polynomials

    def polynomials(self, points: FloatArray) -> FloatArray:
        """Return the ``q_m`` at reference points, with shape ``(points, polynomials)``."""
        return orthogonal_polynomials(self.complex.reference.type, self.degree - 1, points)

    def rule(self, degree: int) -> tuple[FloatArray, FloatArray]:
        """Return the points of a quadrature rule of a degree, and its weights times the ``q_m``.

        The second array has the shape ``(points, polynomials)``. The values of ``f |det J|`` at the
        points, times that matrix, are the moments of ``f``.
        """
        points, weights = quadrature(self.complex.reference.type, degree)
        return points, weights[:, None] * self.polynomials(points)

    def volume_moments(self) -> FloatArray:
        """Return the moments of the function 1 in each owned cell; the first is its volume."""
        mesh = self.complex.mesh
        determinant_degree = self.complex.dim * mesh.geometry.cmaps[0].degree
        points, to_moments = self.rule(self.degree + determinant_degree)
        if geometry.is_affine(mesh):
            return np.outer(np.abs(self.complex.jacobian_determinants()), to_moments.sum(axis=0))
        moments = np.empty(self.shape)
        for cells in chunks(len(moments), _JACOBIAN_ENTRIES * len(points)):
            jacobian = geometry.jacobians(mesh, cells, points)
            moments[cells] = np.abs(geometry.determinants(jacobian)) @ to_moments
        return moments

    @cached_property
    def space(self) -> fem.FunctionSpace:
        """DOLFINx's DG space of the same polynomials. Collective."""
        return fem.functionspace(self.complex.mesh, ("DG", self.degree - 1))

    def is_like_space(self, Q: fem.FunctionSpace) -> bool:
        """Return whether a space has the element and the numbering of :attr:`space`. Collective."""
        element = Q.ufl_element()
        if Q.mesh is not self.complex.mesh or element.is_mixed or not element.discontinuous:
            return False
        if element != self.space.ufl_element():
            return False
        return not anywhere(self.complex.comm, (Q.dofmap.list != self.space.dofmap.list).any())

    @cached_property
    def basis(self) -> FloatArray:
        """The dofs in :attr:`space` of each ``q_m`` on one cell, by column. Collective."""
        element = self.space.ufl_element().basix_element
        return element.interpolation_matrix @ self.polynomials(element.points)

    def function(self, coefficients: Array) -> fem.Function:
        """Return the DG Function with these coefficients in each owned cell. Collective."""
        p = fem.Function(self.space, name="pressure", dtype=coefficients.dtype)
        p.x.array[self.space.dofmap.list[: len(coefficients)]] = coefficients @ self.basis.T
        p.x.scatter_forward()
        return p
