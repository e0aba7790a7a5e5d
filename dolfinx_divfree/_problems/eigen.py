"""A Hermitian eigenproblem under a constraint."""

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._algebra.factor import Factor, SingularFormError, is_hermitian
from dolfinx_divfree._algebra.krylov import new_solver
from dolfinx_divfree._algebra.lanczos import eigenpairs
from dolfinx_divfree._arrays import FloatArray, ScalarArray
from dolfinx_divfree._errors import require
from dolfinx_divfree._hooks.forms import AnyForm, compile_form
from dolfinx_divfree._hooks.matrices import largest, multiply
from dolfinx_divfree._interface import Constraint
from dolfinx_divfree._methods.reduction import reduced_system
from dolfinx_divfree._problems.settings import Settings


class Eigen:
    """Two compiled forms. Construction and :meth:`solve` are collective."""

    def __init__(self, a: AnyForm, m: AnyForm, constraint: Constraint, settings: Settings) -> None:
        self._constraint, self._options = constraint, settings.options
        self._comm = constraint.dofs.complex.comm
        self._forms = {
            name: compile_form(form, constraint.dofs, 2, name, **settings.compiler)
            for name, form in (("a", a), ("m", m))
        }

    def solve(self, count: int, target: float) -> tuple[FloatArray, list[ScalarArray]]:
        """Return the values nearest to the target, and the owned dofs of their functions."""
        for key in ("eps_target", "st_shift"):
            if self._options.number(key, target) != target:
                raise ValueError(
                    f"The option {key} differs from target={target:g}. Leave it out, and call "
                    f"solve(target={self._options.get(key)})."
                )
        self._constraint.require_current_basis()
        (A, a_scale), (M, m_scale) = self._reduced("a"), self._reduced("m")
        positive = (M.getDiagonal().array.real > 0).all()
        require(self._comm, positive, "m must be positive on the subspace. Check its sign.")

        # Both matrices are of size 1, so a small move takes the shift off an eigenvalue.
        shift = target * m_scale / a_scale
        try:
            factor = self._factor(A, M, shift)
        except SingularFormError:
            shift -= 1e-6
            factor = self._factor(A, M, shift)
        values, vectors = eigenpairs(A, M, factor.solve, count, shift, self._options)
        Z = self._constraint.basis.matrix
        return values * a_scale / m_scale, [multiply(Z, c) / np.sqrt(m_scale) for c in vectors]

    def _reduced(self, name: str) -> tuple[PETSc.Mat, float]:
        """Return a form's reduced matrix divided by its largest diagonal entry, and that entry."""
        matrix = reduced_system(self._forms[name], self._constraint, name).matrix
        if not is_hermitian(matrix):
            raise ValueError(
                f"{name} is not Hermitian. EigenProblem needs {name}(u, v) = conj({name}(v, u))."
            )
        scale = largest(self._comm, matrix.getDiagonal().array) or 1.0
        matrix.scale(1 / scale)
        return matrix, scale

    def _factor(self, A: PETSc.Mat, M: PETSc.Mat, shift: float) -> Factor:
        shifted = A.copy()
        if shift:
            shifted.axpy(-shift, M)
        factor = Factor(new_solver(self._comm, self._options), shifted, self._options)
        factor.require_regular(lambda c: multiply(A, c) - shift * multiply(M, c))
        return factor
