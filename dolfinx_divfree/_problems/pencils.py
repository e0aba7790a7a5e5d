"""The reduced matrices of an eigenproblem, ``Z^H A Z c = lambda Z^H M Z c``, for shift-and-invert.

The columns of ``Z`` are a subspace's basis. The pair of matrices is a *pencil*, and both are scaled
to size 1. Under a gauge, the mass matrix is a Schur complement that leaves the zero eigenvalues
out.
"""

from functools import partial

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import Array, Operator, ScalarArray, by_row
from dolfinx_divfree._errors import require
from dolfinx_divfree._fem.hooks.forms import assemble_matrix
from dolfinx_divfree._linalg.eigen.pairs import RowPencil
from dolfinx_divfree._linalg.factor import Factor, is_hermitian
from dolfinx_divfree._linalg.krylov import new_solver
from dolfinx_divfree._linalg.matrices import largest, multiply
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._solvers.direct.reduction import Span, reduced_system
from dolfinx_divfree._spaces.constraints.interface import SpaceConstraint


def _times(matrix: PETSc.Mat, transpose: bool = False) -> Operator:
    """Return the operator that multiplies each row of an array."""
    return by_row(partial(multiply, matrix, transpose=transpose))


class Pencil:
    """The pencil on a subspace. Construction and every method are collective.

    Its operators take reduced vectors by row.

    Attributes:
        unit: The eigenvalue of the forms that is 1 for its matrices.
        substitutions: The vectors to which a shifted inverse has been applied.
    """

    def __init__(
        self, a: fem.Form, m: fem.Form, constraint: SpaceConstraint, options: Options
    ) -> None:
        self.substitutions = 0
        self._constraint = constraint
        self._options = options
        self._comm = constraint.dofs.comm
        self._Z = constraint.basis.matrix
        self._A = reduced_system(a, Span.of(constraint)).matrix
        self._M = self._mass_matrix(m)
        scale = self._normalise(self._A, "a")
        self._mass_scale = self._normalise(self._M, "m")
        self.unit = scale / self._mass_scale
        diagonal = self._M.getDiagonal().array.real
        require(
            self._comm,
            (diagonal > 0).all(),
            "m must be positive in every cell. Check its sign and its coefficient.",
        )

    def shifted(self, shift: float, distance: Operator | None) -> RowPencil:
        """Return the pencil for an eigensolver, with ``A - shift M`` factored."""
        size = self._A.getLocalSize()[0]
        solve = self._inverse(shift)

        def inverse(rows: Array) -> Array:
            self.substitutions += len(rows)
            return solve(rows)

        return RowPencil(self._comm, size, _times(self._A), self._mass, inverse, shift, distance)

    def expand(self, rows: Array) -> ScalarArray:
        """Return the owned dofs of eigenvectors, of the same mass."""
        return self._fields(rows) / np.sqrt(self._mass_scale)

    def _mass_matrix(self, m: fem.Form) -> PETSc.Mat:
        return reduced_system(m, Span.of(self._constraint), "m").matrix

    def _fields(self, rows: Array) -> ScalarArray:
        return _times(self._Z)(rows)

    def _mass(self, rows: Array) -> ScalarArray:
        return _times(self._M)(rows)

    def _inverse(self, shift: float) -> Operator:
        A, M = self._A, self._M
        return self._factor(
            A - shift * M if shift else A, lambda c: multiply(A, c) - shift * multiply(M, c)
        )

    def _factor(self, matrix: PETSc.Mat, action: Operator | None = None) -> Operator:
        """Return a matrix's inverse, tested against an ``action`` that has other round-off."""
        factor = Factor(new_solver(self._comm, self._options), matrix, self._options)
        factor.require_regular(action or partial(multiply, matrix))
        return factor.solve_rows

    def _normalise(self, matrix: PETSc.Mat, name: str) -> float:
        """Divide a Hermitian matrix by its largest diagonal entry, and return that entry."""
        if not is_hermitian(matrix):
            raise ValueError(
                f"{name} is not Hermitian. EigenProblem needs {name}(u, v) = conj({name}(v, u))."
            )
        scale = largest(self._comm, matrix.getDiagonal().array) or 1.0
        matrix.scale(1 / scale)
        return scale


class QuotientPencil(Pencil):
    """The pencil on a subspace whose members stand for themselves plus any *dropped* field.

    The form ``a`` vanishes on those, so an eigenfunction with another eigenvalue than zero is
    orthogonal to them in ``m``. With ``G`` their basis, that makes the mass the Schur complement
    ``Z^H (M - M G (G^H M G)^-1 G^H M) Z``, which is never formed.
    """

    def __init__(
        self,
        a: fem.Form,
        m: fem.Form,
        constraint: SpaceConstraint,
        options: Options,
        dropped: PETSc.Mat,
    ) -> None:
        super().__init__(a, m, constraint, options)
        self._dropped = dropped
        self._gram = self._M.ptap(dropped)
        self._solve = self._factor(self._gram)

    def _mass_matrix(self, m: fem.Form) -> PETSc.Mat:
        """Return the mass matrix on the whole space, with no reduction."""
        return assemble_matrix(m, self._constraint.dofs, None, "the bilinear form m")

    def _fields(self, rows: Array) -> ScalarArray:
        """Return the members' dofs, made orthogonal to the dropped fields."""
        fields = _times(self._Z)(rows)
        shares = self._solve(_times(self._dropped, True)(_times(self._M)(fields)))
        return np.asarray(fields - _times(self._dropped)(shares))

    def _mass(self, rows: Array) -> ScalarArray:
        return _times(self._Z, True)(_times(self._M)(self._fields(rows)))

    def _inverse(self, shift: float) -> Operator:
        """Return the inverse of the shifted matrix, from that on the whole space."""
        if not shift:
            return self._factor(self._A)
        # The dropped fields are scaled so that their block does not vanish with the shift.
        size = self._A.getLocalSize()[0]
        corner = self._A - shift * self._M.ptap(self._Z)
        side = self._dropped.transposeMatMult(self._M @ self._Z) * abs(shift) ** 0.5
        blocks = [[corner, side.copy().hermitianTranspose()], [side, self._gram * -np.sign(shift)]]
        nest = PETSc.Mat().createNest(blocks, comm=corner.comm)
        solve = self._factor(nest.convert("aij", PETSc.Mat()), partial(multiply, nest))
        return lambda b: solve(np.pad(b, ((0, 0), (0, side.getLocalSize()[0]))))[:, :size]
