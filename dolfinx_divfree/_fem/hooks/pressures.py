"""The discontinuous polynomials that hold divergences and pressures."""

from functools import cached_property

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import Array, FloatArray, chunks
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._fem.reference.polynomials import orthogonal_polynomials, quadrature


class Pressures:
    """A divergence is held as *moments* against orthogonal polynomials, a pressure as factors.

    Attributes:
        complex: The mesh.
        degree: That of the velocities, which is one more than that of the polynomials.
        shape: That of an array of moments: owned cells by polynomials.
    """

    def __init__(self, complex: CellComplex, degree: int) -> None:
        self.complex, self.degree = complex, degree
        self.shape = complex.num_cells, self.polynomials(complex.reference.vertices).shape[1]

    def polynomials(self, points: FloatArray) -> FloatArray:
        """Return the polynomials at reference points, by column. The first is 1."""
        return orthogonal_polynomials(self.complex.reference.type, self.degree - 1, points)

    def rule(self, degree: int) -> tuple[FloatArray, FloatArray]:
        """Return a rule's points, and the matrix from values there to reference moments."""
        points, weights = quadrature(self.complex.reference.type, degree)
        return points, weights[:, None] * self.polynomials(points)

    def volume_moments(self) -> FloatArray:
        """Return the moments of the function 1 in each owned cell; the first is its volume."""
        mesh = self.complex.mesh
        points, table = self.rule(self.degree + self.complex.dim * mesh.geometry.cmaps[0].degree)
        if geometry.is_affine(mesh):
            return np.outer(np.abs(self.complex.jacobian_determinants()), table.sum(axis=0))
        moments = np.empty(self.shape)
        for cells in chunks(len(moments), 9 * len(points)):
            jacobian = geometry.jacobians(mesh, cells, points)
            moments[cells] = np.abs(geometry.determinants(jacobian)) @ table
        return moments

    @cached_property
    def space(self) -> fem.FunctionSpace:
        """The DG space. Collective."""
        return fem.functionspace(self.complex.mesh, ("DG", self.degree - 1))

    @cached_property
    def basis(self) -> FloatArray:
        """The DG dofs of each polynomial, by column. Collective."""
        element = self.space.ufl_element().basix_element
        return element.interpolation_matrix @ self.polynomials(element.points)

    def function(self, factors: Array) -> fem.Function:
        """Return the DG Function with these factors in each owned cell. Collective."""
        p = fem.Function(self.space, name="pressure", dtype=factors.dtype)
        p.x.array[self.space.dofmap.list[: len(factors)]] = factors @ self.basis.T
        p.x.scatter_forward()
        return p
