"""Factoring a reduced matrix with MUMPS, and telling when that has failed."""

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._arrays import IS_COMPLEX, Array, Operator, ScalarArray, by_row
from dolfinx_divfree._errors import MethodError, PrecisionError
from dolfinx_divfree._linalg.krylov import require_converged, require_iterations
from dolfinx_divfree._linalg.matrices import largest, multiply
from dolfinx_divfree._linalg.options import FACTORISATIONS, Options

_SINGULAR, _WORKSPACE = (-6, -10, -40), (-8, -9, -11, -12, -14, -15, -17, -20)
"""MUMPS's codes for a singular matrix, and for arrays or message buffers that it made too short."""
_CAUSES = dict.fromkeys(
    _WORKSPACE,
    "Pivoting outgrew its estimate of the workspace. Raise mat_mumps_icntl_14, the percentage that "
    "it adds, in petsc_options.",
) | dict.fromkeys((-5, -7, -13, -19), 'It lacks memory. Use more machines, or method="iterative".')


class SingularFormError(PrecisionError):
    """The matrix cannot be inverted in double precision."""

    def __init__(self) -> None:
        super().__init__(
            "The form is singular on the subspace, to working precision. It must control every "
            "field there: check that its coefficient is nowhere zero, that it covers all cells, "
            "and that the boundary conditions leave no rigid motion free. A gauge must cover every "
            "cell with no mass term. A very thin domain or very flat cells have the same effect."
        )


class Factor:
    """A solver for one assembled matrix: Cholesky if that is symmetric definite, else LU.

    MUMPS has no Hermitian Cholesky, so a complex build always takes LU. Options may replace the
    factorisation by any other PETSc solver. Every method is collective.

    Attributes:
        is_exact: Whether the solver is a complete factorisation.
        pc: The preconditioner that holds the factors. The KSP may wear another between solves.
    """

    def __init__(
        self,
        solver: PETSc.KSP,
        matrix: PETSc.Mat,
        options: Options,
        deferred: bool = False,
        cholesky: bool = True,
    ) -> None:
        """Factor the matrix, unless that is deferred to :meth:`update`; by LU if told so."""
        self._solver, self._options, self.pc = solver, options, solver.getPC()
        self._matrix = self._given = matrix
        self._scaling: tuple[Array, Array] | None = None
        self._comm, self._analysed = matrix.comm.tompi4py(), ("", 0)
        self._cholesky = cholesky and not IS_COMPLEX
        self.is_exact, self._vectors = True, matrix.createVecs()
        if not deferred:
            self.update()

    def update(self, scaling: tuple[Array, Array] | None = None) -> None:
        """Factor the matrix's current values. The ordering is kept, so LU stays LU.

        With factors on its owned rows and columns, the solver works on a copy that they scale.
        """
        if not self._matrix.getSize()[0]:
            return
        self._solver.setPC(self.pc)
        if scaling:
            self._matrix = self._given.copy(self._matrix if self._scaling else None, True)
            self._scaling = scaling
            self._vectors[0].array[:], self._vectors[1].array[:] = scaling
            self._matrix.diagonalScale(*self._vectors)
        kind, headroom = self._analysed
        definite = self._cholesky and kind != "lu" and is_hermitian(self._matrix)
        if definite and self._set_up("cholesky", headroom if kind == "cholesky" else 60):
            return
        if not self._set_up("lu", headroom if kind == "lu" else 60):
            self._analysed = "", 0
            raise SingularFormError

    def solve(self, b: Array, rtol: float = 1e-12) -> ScalarArray:
        """Return the owned part of the solution. An iteration gains the factor ``rtol``."""
        x, right_side = self._vectors
        right_side.array[:] = b * self._scaling[0] if self._scaling else b
        if self._matrix.getSize()[0]:
            self._solver.setPC(self.pc)
            self._solver.setTolerances(min(rtol, self._options.number("ksp_rtol", rtol)), 0.0)
            self._solver.setInitialGuessNonzero(False)
            with self._options.in_force("The solve"):
                self._solver.solve(right_side, x)
            if self.is_exact and not np.isfinite(largest(self._comm, x.array_r)):
                raise SingularFormError
            require_converged(self._solver)
        return x.array * self._scaling[1] if self._scaling else x.array.copy()

    @property
    def is_scaled(self) -> bool:
        """Whether :attr:`pc` is for a scaled copy of the matrix. Not collective."""
        return self._scaling is not None

    def precondition(self, b: Array, transpose: bool = False) -> ScalarArray:
        """Apply :attr:`pc`, or its transpose, as one for the matrix that was given."""
        (x, right_side), scaling = self._vectors, self._scaling or (1.0, 1.0)
        before, after = scaling[::-1] if transpose else scaling
        right_side.array[:] = b * before
        (self.pc.applyTranspose if transpose else self.pc.apply)(right_side, x)
        return np.asarray(x.array_r * after)

    def solve_rows(self, rows: Array) -> ScalarArray:
        """Solve for each row. A factorisation reads its factors once for all of them."""
        if len(rows) == 1 or self._scaling or not (self.is_exact and self._matrix.getSize()[0]):
            return by_row(self.solve)(rows)
        sizes = self._matrix.getSizes()[0], (PETSc.DECIDE, len(rows))
        right_sides = PETSc.Mat().createDense(sizes, comm=self._matrix.comm).setUp()
        right_sides.getDenseArray()[:] = rows.T
        right_sides.assemble()
        x = right_sides.duplicate()
        self._solver.setPC(self.pc)
        with self._options.in_force("The solve"):
            self._solver.matSolve(right_sides, x)
        solutions: ScalarArray = x.getDenseArray().T.copy()
        right_sides.destroy()
        x.destroy()
        if not np.isfinite(largest(self._comm, solutions)):
            raise SingularFormError
        return solutions

    def require_regular(self, action: Operator) -> None:
        """Raise unless the factorisation recovers a random vector from its image under ``action``.

        Round-off hides most zero pivots. ``action`` applies the matrix with other round-off.
        """
        if not self.is_exact:
            return
        scale = self._scaling[1] if self._scaling else _scaling(self._matrix, floor=1e-20)
        error, size = _random(self._matrix) * scale, 1.0
        for _ in range(2):
            error = error - self.solve(action(error))
            before, size = size, largest(self._comm, error / scale)
            if size <= 1e-6:
                return
        if size > 1e-2 * before:
            raise SingularFormError

    def _set_up(self, kind: str, headroom: int) -> bool:
        """Try one factorisation, with a percentage of extra workspace; return whether it holds."""
        solver, pc = self._solver, self._solver.getPC()
        defaults = {
            "ksp_type": "preonly",
            "pc_type": kind,
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_13": 1,  # Without ScaLAPACK, the count of negative pivots is exact.
            "mat_mumps_icntl_14": headroom,
        }
        if kind == "cholesky" and self._matrix.getSize()[0] > 20_000:
            # In the blocks of its low-rank mode, MUMPS is much faster even if it drops nothing.
            defaults |= {"mat_mumps_icntl_35": 2, "mat_mumps_cntl_7": 0}
        if self._options.get("pc_type", kind) not in FACTORISATIONS:
            defaults = {"ksp_type": "cg" if kind == "cholesky" else "gmres"}
        # Cholesky reads one triangle, so it would solve another problem.
        misfit = self._options.get("pc_type") == "cholesky" and not is_symmetric(self._matrix)
        self._matrix.setOption(PETSc.Mat.Option.SPD, kind == "cholesky")
        if misfit or self._analysed != (kind, headroom):
            solver.reset()
        solver.setOperators(self._matrix)  # Else the KSP would put off factoring until it solves.
        self._analysed = kind, headroom
        pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
        forced = {"pc_type": "lu"} if misfit else {}
        with self._options.in_force("Setting up the solver", defaults, forced):
            solver.setFromOptions()
            solver.setUp()
        require_iterations(solver)
        factors = pc.getType() in FACTORISATIONS
        self.is_exact = factors and solver.getType() == "preonly"
        if not (factors and pc.getFactorSolverType() == "mumps"):
            return not self._comm.allreduce(abs(pc.getFailedReason()))
        factor = mumps_of(pc)
        status = factor.getMumpsInfog(1)
        is_ours = self._options.get("mat_mumps_icntl_14") is None
        if status in _WORKSPACE and is_ours and headroom < 10_000:
            return self._set_up(kind, 4 * headroom)
        if status < 0 and status not in _SINGULAR:
            cause = _CAUSES.get(status, "Its manual explains that code.")
            raise MethodError(f"MUMPS failed with INFOG(1) = {status}. {cause}")
        return status >= 0 and not (kind == "cholesky" and factor.getMumpsInfog(12))


def mumps_of(pc: PETSc.PC) -> PETSc.Mat:
    """Return the factors of a preconditioner, which hold MUMPS's reports."""
    return pc.getFactorMatrix()


def is_hermitian(matrix: PETSc.Mat) -> bool:
    """Return whether a matrix is Hermitian, each row judged by its own scale. Collective."""
    return _equals_its_adjoint(matrix, np.asarray)


def is_symmetric(matrix: PETSc.Mat) -> bool:
    """Return whether a matrix equals its transpose, to round-off. Collective."""
    return _equals_its_adjoint(matrix, np.conj)


def _equals_its_adjoint(matrix: PETSc.Mat, change: Operator) -> bool:
    scale = _scaling(matrix, floor=1e-4)
    x = _random(matrix) * scale
    image = multiply(matrix, x) * scale
    adjoint = change(multiply(matrix, x, transpose=True)) * scale
    comm = matrix.comm.tompi4py()
    return largest(comm, image - adjoint) <= 1e-11 * largest(comm, image)


def _scaling(matrix: PETSc.Mat, floor: float) -> Array:
    """Return the factors that bring the diagonal to 1, where it is above ``floor`` of its most."""
    diagonal = np.abs(matrix.getDiagonal().array)
    most = largest(matrix.comm.tompi4py(), diagonal) or 1.0
    return np.maximum(np.where(diagonal > 0, diagonal, most), floor * most) ** -0.5


def _random(matrix: PETSc.Mat) -> Array:
    return np.random.default_rng(matrix.comm.rank).uniform(-1, 1, matrix.getLocalSize()[0])
