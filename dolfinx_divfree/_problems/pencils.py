"""The two reduced matrices of an eigenproblem, scaled to size 1."""

from functools import partial

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import Array, Operator, ScalarArray, by_row
from dolfinx_divfree._errors import require
from dolfinx_divfree._fem.hooks.forms import assemble_matrix
from dolfinx_divfree._linalg.eigen.pairs import RowPencil
from dolfinx_divfree._linalg.factor import Factor, is_hermitian
from dolfinx_divfree._linalg.krylov import Shells, in_place, new_solver
from dolfinx_divfree._linalg.matrices import largest, multiply
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._solvers.reduction import Span, reduced_system
from dolfinx_divfree._spaces.constraints.interface import SpaceConstraint


class Pencil:
    """The pencil on a subspace. Construction and every method are collective.

    Attributes:
        A: The reduced matrix of ``a``.
        M: That of ``m``.
        unit: The eigenvalue of the forms that is 1 for these matrices.
    """

    def __init__(
        self, a: fem.Form, m: fem.Form, constraint: SpaceConstraint, options: Options
    ) -> None:
        self._constraint, self._options = constraint, options
        self._comm = constraint.dofs.complex.comm
        (self.A, scale), (self.M, self._mass_scale) = self._reduced(a, "a"), self._reduced(m, "m")
        self.unit = scale / self._mass_scale
        positive = (self.M.getDiagonal().array.real > 0).all()
        require(self._comm, positive, "m must be positive on the subspace. Check its sign.")

    def inverse(self, shift: float) -> Operator:
        """Return the inverse of ``A - shift M``."""
        shifted = self.A.copy()
        if shift:
            shifted.axpy(-shift, self.M)
        return self._factor(shifted, lambda c: multiply(self.A, c) - shift * multiply(self.M, c))

    def on_rows(self, inverse: Operator, shift: float, distance: Operator | None) -> RowPencil:
        """Return the pencil for an eigensolver, given a shift's inverse."""
        A, M = (by_row(partial(multiply, matrix)) for matrix in (self.A, self.M))
        size = self.A.getLocalSize()[0]
        return RowPencil(self._comm, size, A, M, by_row(inverse), shift, distance)

    def distance(self, inverse: Operator) -> float:
        """Return how far an inverse's shift is from an eigenvalue, roughly."""
        start = np.random.default_rng(self._comm.rank).standard_normal(self.A.getLocalSize()[0])
        once = inverse(multiply(self.M, start))
        twice = inverse(multiply(self.M, once))
        return largest(self._comm, once) / (largest(self._comm, twice) or 1.0)

    def expand(self, c: Array) -> ScalarArray:
        """Return the owned dofs of an eigenvector, of the same mass."""
        return multiply(self._constraint.basis.matrix, c) / np.sqrt(self._mass_scale)

    def _factor(self, matrix: PETSc.Mat, action: Operator) -> Operator:
        factor = Factor(new_solver(self._comm, self._options), matrix, self._options)
        factor.require_regular(action)
        return factor.solve

    def _reduced(self, form: fem.Form, name: str) -> tuple[PETSc.Mat, float]:
        """Return a form's reduced matrix divided by its largest diagonal entry, and that entry."""
        matrix = reduced_system(form, Span.of(self._constraint), name).matrix
        if not is_hermitian(matrix):
            raise ValueError(
                f"{name} is not Hermitian. EigenProblem needs {name}(u, v) = conj({name}(v, u))."
            )
        scale = largest(self._comm, matrix.getDiagonal().array) or 1.0
        matrix.scale(1 / scale)
        return matrix, scale


class QuotientPencil(Pencil):
    """The pencil on a subspace whose members stand for themselves plus any *dropped* field.

    The form ``a`` vanishes on those, so an eigenfunction with another eigenvalue than zero is
    orthogonal to them in ``m``. That makes the mass a Schur complement.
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
        mass = assemble_matrix(m, constraint.dofs, None, "the bilinear form m")
        mass.scale(1 / self._mass_scale)
        self._dropped, self._plain = dropped, self.M
        self._coupling = dropped.transposeMatMult(mass @ constraint.basis.matrix)
        self._gram = mass.ptap(dropped)
        positive = (self._gram.getDiagonal().array.real > 0).all()
        require(self._comm, positive, "m must be positive in every cell. Check its coefficient.")
        solve = self._solve = self._factor(self._gram, lambda c: multiply(self._gram, c))
        plain, coupling = self._plain, self._coupling

        def schur(c: Array) -> Array:
            return multiply(plain, c) - multiply(coupling, solve(multiply(coupling, c)), True)

        self._shells = Shells()
        self.M = self._shells.matrix(plain.comm, plain.getLocalSize()[0], in_place(schur))

    def inverse(self, shift: float) -> Operator:
        """Return the inverse of ``A - shift M``, from that on the whole space."""
        if not shift:
            return self._factor(self.A, lambda c: multiply(self.A, c))
        # The dropped fields are scaled so that their block does not vanish with the shift.
        corner, side, size = (
            self.A.copy(),
            self._coupling * abs(shift) ** 0.5,
            self.A.getLocalSize()[0],
        )
        corner.axpy(-shift, self._plain)
        blocks = [[corner, side.copy().hermitianTranspose()], [side, self._gram * -np.sign(shift)]]
        nest = PETSc.Mat().createNest(blocks, comm=corner.comm)
        solve = self._factor(nest.convert("aij", PETSc.Mat()), lambda c: multiply(nest, c))
        return lambda b: solve(np.pad(b, (0, side.getLocalSize()[0])))[:size]

    def expand(self, c: Array) -> ScalarArray:
        """Return the owned dofs of an eigenvector, made orthogonal to the dropped fields."""
        excess = multiply(self._dropped, self._solve(multiply(self._coupling, c)))
        return super().expand(c) - excess / np.sqrt(self._mass_scale)
