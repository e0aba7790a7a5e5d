"""The direct method: factor ``Z^H A Z``."""

from petsc4py import PETSc

from dolfinx import fem

from dolfinx_divfree._arrays import Array, ScalarArray
from dolfinx_divfree._hooks.forms import assemble_matrix
from dolfinx_divfree._hooks.matrices import largest, multiply
from dolfinx_divfree._solvers.factor import Factor
from dolfinx_divfree._solvers.options import Options
from dolfinx_divfree._space.subspace import Subspace


class ReducedSystem:
    """A bilinear form assembled on ``V`` and on a subspace. Every method is collective.

    Attributes:
        full: The matrix on ``V``.
        matrix: The reduced matrix.
    """

    def __init__(self, a: fem.Form, space: Subspace) -> None:
        self._space = space
        with PETSc.Log.Event("DivFreeAssemble"):
            self.full = assemble_matrix(a, space._dofs)
        with PETSc.Log.Event("DivFreeReduce"):
            self.matrix = space.reduce(self.full)

    def factor(self, solver: PETSc.KSP, options: Options) -> None:
        """Set up the solver.

        Raises:
            RuntimeError: If the form is singular.
        """
        Z = self._space.matrix
        with PETSc.Log.Event("DivFreeSetUp"):
            self._factor = Factor(solver, self.matrix, options)
            self._factor.require_regular(
                lambda c: self.restrict(multiply(self.full, multiply(Z, c)))
            )

    def restrict(self, b: Array) -> ScalarArray:
        """Return the owned part of ``Z^H b``."""
        return multiply(self._space.matrix, b, transpose=True)

    def residual(self, u: Array, load: Array) -> ScalarArray:
        """Return ``A u - load`` on the local dofs."""
        return self._space._dofs.numbering.extend(multiply(self.full, u)) - load

    def solve(self, lift: Array, load: Array, reduced_load: Array | float = 0.0) -> ScalarArray:
        """Return the local dofs of the solution in ``lift`` + the subspace.

        Forming the reduced matrix loses digits, and a lift is far larger than the solution, so a
        factorisation is followed by refinement against the matrix on ``V``.
        """
        comm, u, previous = self._space._dofs.complex.comm, lift, float("inf")
        for _ in range(6 if self._factor.is_exact else 1):
            defect = self.restrict(self.residual(u, load)) - reduced_load
            step = self._space._combination(self._factor.solve(defect))
            u, size = u - step, largest(comm, step)
            if size <= 1e-10 * largest(comm, u) or size > previous / 2:
                break
            previous = size
        return u
