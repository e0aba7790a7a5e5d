"""The sparse direct solver: Cholesky's or the LU factorisation of a PETSc matrix, by MUMPS.

:class:`Factor` tries Cholesky on a real symmetric matrix, and takes LU if the matrix is not
symmetric or has a negative pivot. It gives MUMPS more workspace where that is needed, and turns
MUMPS's other failures into exceptions. It can also detect a singular matrix whose zero pivots
round-off has hidden.

:func:`is_hermitian` and :func:`is_symmetric` test a matrix by products with one random vector.
"""

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._arrays import IS_COMPLEX, Array, Operator, ScalarArray, by_row
from dolfinx_divfree._errors import MethodError, PrecisionError
from dolfinx_divfree._linalg.krylov import require_converged, require_iterations
from dolfinx_divfree._linalg.matrices import largest, multiply
from dolfinx_divfree._linalg.options import FACTORISATIONS, Options
from dolfinx_divfree._parallel.messages import allreduce

# MUMPS reports its status in INFOG(1), and the number of negative pivots in INFOG(12).
_INFOG_STATUS = 1
_INFOG_NEGATIVE_PIVOTS = 12
# Its analysis forecasts the operations in RINFOG(1), and the factors' entries in INFOG(20).
_RINFOG_OPERATIONS = 1
_INFOG_ENTRIES = 20
_SINGULAR_CODES = (-6, -10, -40)
"""MUMPS's statuses for a singular matrix."""
_WORKSPACE_CODES = (-8, -9, -11, -12, -14, -15, -17, -20)
"""Its statuses for arrays or message buffers that it has made too short."""
_MEMORY_CODES = (-5, -7, -13, -19)
"""Its statuses for memory that it could not get."""

_INITIAL_HEADROOM = 60
"""The percentage that MUMPS adds to its estimate of the workspace, ICNTL(14), on the first try."""
_HEADROOM_GROWTH = 4
"""The factor on that percentage for each further try."""
_MAX_HEADROOM = 10_000
"""A try that fails with this percentage or more is the last."""
_BLOCK_LOW_RANK_SIZE = 20_000
"""Above so many rows, Cholesky uses MUMPS's block low-rank mode with a tolerance of zero. In the
blocks of that mode MUMPS is much faster, even though it drops nothing."""

_NEGLIGIBLE_ERROR = 1e-6
"""Factors that recover a random vector to this relative error show that the matrix is regular."""
_SLOWEST_CONTRACTION = 1e-2
"""So does a step of iterative refinement that shrinks the error by this factor. On a singular
matrix, the error's part in the null space does not shrink at all."""
_SYMMETRY_TOLERANCE = 1e-11
"""The relative difference between ``A x`` and ``A^H x`` that counts as round-off."""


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
    """A solver for ``A x = b``: Cholesky if ``A`` is symmetric positive definite, and else LU.

    MUMPS has no Hermitian Cholesky, so a complex build always takes LU. The user's options may
    replace the factorisation by any other PETSc solver. Vectors hold the owned values.
    Construction and every method are collective.

    Attributes:
        is_exact: Whether the solver is a complete factorisation.
        pc: The preconditioner that holds the factors. Between solves, the caller may give the KSP
            another one.
    """

    def __init__(
        self,
        solver: PETSc.KSP,
        matrix: PETSc.Mat,
        options: Options,
        deferred: bool = False,
        cholesky: bool = True,
    ) -> None:
        """Factor the matrix.

        Args:
            solver: The KSP to use.
            matrix: ``A``. If its values change, :meth:`update` factors it again.
            options: The user's options for that KSP.
            deferred: Whether to leave the first factorisation to :meth:`update`.
            cholesky: Whether Cholesky may be tried.
        """
        self._solver = solver
        self._options = options
        self.pc = solver.getPC()
        self._unscaled_matrix = matrix
        self._matrix = matrix
        self._scaling: tuple[Array, Array] | None = None
        self._comm = matrix.comm.tompi4py()
        # The kind of factorisation and the headroom for which MUMPS has analysed the pattern.
        self._analysed = ("", 0)
        self._may_use_cholesky = cholesky and not IS_COMPLEX
        self.is_exact = True
        self._vectors = matrix.createVecs()
        if not deferred:
            self.update()

    @property
    def is_scaled(self) -> bool:
        """Whether :attr:`pc` holds the factors of a scaled copy of ``A``. Not collective."""
        return self._scaling is not None

    def update(self, scaling: tuple[Array, Array] | None = None) -> None:
        """Factor the matrix's current values.

        The ordering of the last factorisation is kept, so a matrix that once needed LU keeps it.

        Args:
            scaling: The owned entries of two diagonal matrices ``R`` and ``C``. If they are given,
                a copy ``R A C`` is factored. The solves are still those for ``A``.

        Raises:
            SingularFormError: If LU finds the matrix singular.
        """
        if self._is_empty():
            return
        self._solver.setPC(self.pc)
        if scaling:
            self._scale_matrix(scaling)
        last_kind, last_headroom = self._analysed
        if self._may_use_cholesky and last_kind != "lu" and is_hermitian(self._matrix):
            headroom = last_headroom if last_kind == "cholesky" else _INITIAL_HEADROOM
            if self._try_factorisation("cholesky", headroom):
                return
        headroom = last_headroom if last_kind == "lu" else _INITIAL_HEADROOM
        if not self._try_factorisation("lu", headroom):
            self._analysed = ("", 0)
            raise SingularFormError

    def solve(self, b: Array, rtol: float = 1e-12) -> ScalarArray:
        """Return the solution of ``A x = b``.

        If the options have chosen an iteration, it reduces the residual by the factor ``rtol``, or
        by the user's ``ksp_rtol`` if that is smaller.
        """
        x, right_side = self._vectors
        right_side.array[:] = b * self._scaling[0] if self._scaling else b
        if not self._is_empty():
            self._solver.setPC(self.pc)
            rtol = min(rtol, self._options.number("ksp_rtol", rtol))
            self._solver.setTolerances(rtol=rtol, atol=0.0)
            self._solver.setInitialGuessNonzero(False)
            with self._options.in_force("The solve"):
                self._solver.solve(right_side, x)
            if self.is_exact and not np.isfinite(largest(self._comm, x.array_r)):
                raise SingularFormError
            require_converged(self._solver)
        return x.array * self._scaling[1] if self._scaling else x.array.copy()

    def counts(self) -> tuple[float, float]:
        """Return the operations of the factorisation, and its entries. Not collective.

        They are infinite if the options have put another solver in the place of MUMPS.
        """
        if not (self.is_exact and self.pc.getFactorSolverType() == "mumps"):
            return np.inf, np.inf
        factors = mumps_of(self.pc)
        entries = factors.getMumpsInfog(_INFOG_ENTRIES)
        # A negative count is in millions.
        return factors.getMumpsRinfog(_RINFOG_OPERATIONS), max(entries, -1e6 * entries)

    def precondition(self, b: Array, transpose: bool = False) -> ScalarArray:
        """Apply :attr:`pc` or its transpose to ``b``, as an inverse of the unscaled ``A``."""
        x, right_side = self._vectors
        row_scale, column_scale = self._scaling or (1.0, 1.0)
        if transpose:
            right_side.array[:] = b * column_scale
            self.pc.applyTranspose(right_side, x)
            return np.asarray(x.array_r * row_scale)
        right_side.array[:] = b * row_scale
        self.pc.apply(right_side, x)
        return np.asarray(x.array_r * column_scale)

    def solve_rows(self, rows: Array) -> ScalarArray:
        """Return the solutions for right-hand sides of the shape ``(count, owned values)``.

        A complete factorisation of the unscaled matrix reads its factors once for all of them.
        """
        if len(rows) == 1 or self._scaling or not self.is_exact or self._is_empty():
            return by_row(self.solve)(rows)
        sizes = (self._matrix.getSizes()[0], (PETSc.DECIDE, len(rows)))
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
        """Raise :class:`SingularFormError` if ``A`` is singular to working precision.

        Round-off hides most zero pivots from MUMPS. So this makes up to two steps of iterative
        refinement for ``A x = 0`` from a random start, and requires the error to shrink. It does
        nothing unless the solver is a complete factorisation.

        Args:
            action: Multiplies by ``A``, with other round-off than that of the assembled matrix.
        """
        if not self.is_exact:
            return
        scale = self._scaling[1] if self._scaling else _jacobi_scaling(self._matrix, floor=1e-20)
        error = _random_vector(self._matrix) * scale
        size = 1.0
        for _ in range(2):
            error = error - self.solve(action(error))
            previous_size = size
            size = largest(self._comm, error / scale)
            if size <= _NEGLIGIBLE_ERROR:
                return
        if size > _SLOWEST_CONTRACTION * previous_size:
            raise SingularFormError

    def _is_empty(self) -> bool:
        """Return whether the matrix has no rows on any rank."""
        return not self._matrix.getSize()[0]

    def _scale_matrix(self, scaling: tuple[Array, Array]) -> None:
        """Make the matrix to be factored a copy of ``A`` with its rows and columns scaled."""
        earlier_copy = self._matrix if self._scaling else None
        same_pattern = True
        self._matrix = self._unscaled_matrix.copy(earlier_copy, same_pattern)
        self._scaling = scaling
        for vector, factors in zip(self._vectors, scaling, strict=True):
            vector.array[:] = factors
        self._matrix.diagonalScale(*self._vectors)

    def _try_factorisation(self, kind: str, headroom: int) -> bool:
        """Factor the matrix, and return whether the factors are valid.

        They are not if the matrix is singular, or if Cholesky has met a negative pivot.

        Args:
            kind: ``"cholesky"`` or ``"lu"``.
            headroom: The percentage that MUMPS adds to its estimate of the workspace.

        Raises:
            MethodError: If MUMPS fails for another reason.
        """
        solver = self._solver
        pc = solver.getPC()
        self._set_up_solver(kind, headroom)
        is_factorisation = pc.getType() in FACTORISATIONS
        self.is_exact = is_factorisation and solver.getType() == "preonly"
        if not (is_factorisation and pc.getFactorSolverType() == "mumps"):
            return not allreduce(self._comm, abs(pc.getFailedReason()))

        factors = mumps_of(pc)
        status = factors.getMumpsInfog(_INFOG_STATUS)
        may_raise_headroom = self._options.get("mat_mumps_icntl_14") is None
        if status in _WORKSPACE_CODES and may_raise_headroom and headroom < _MAX_HEADROOM:
            return self._try_factorisation(kind, _HEADROOM_GROWTH * headroom)
        if status in _SINGULAR_CODES:
            return False
        if status < 0:
            raise MethodError(f"MUMPS failed with INFOG(1) = {status}. {_advice(status)}")
        return not (kind == "cholesky" and factors.getMumpsInfog(_INFOG_NEGATIVE_PIVOTS))

    def _set_up_solver(self, kind: str, headroom: int) -> None:
        """Give the KSP its options and the matrix, and have it factor that."""
        solver = self._solver
        pc = solver.getPC()
        defaults = self._default_options(kind, headroom)
        # Cholesky reads one triangle, so on an unsymmetric matrix it would solve another problem.
        user_wants_cholesky = self._options.get("pc_type") == "cholesky"
        must_force_lu = user_wants_cholesky and not is_symmetric(self._matrix)
        self._matrix.setOption(PETSc.Mat.Option.SPD, kind == "cholesky")
        if must_force_lu or self._analysed != (kind, headroom):
            solver.reset()
        solver.setOperators(self._matrix)  # Else the KSP would put off factoring until it solves.
        self._analysed = (kind, headroom)
        pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
        forced = {"pc_type": "lu"} if must_force_lu else {}
        with self._options.in_force("Setting up the solver", defaults, forced):
            solver.setFromOptions()
            solver.setUp()
        require_iterations(solver)

    def _default_options(self, kind: str, headroom: int) -> dict[str, object]:
        """Return the PETSc options that hold unless the user sets others."""
        if self._options.get("pc_type", kind) not in FACTORISATIONS:
            return {"ksp_type": "cg" if kind == "cholesky" else "gmres"}
        defaults: dict[str, object] = {
            "ksp_type": "preonly",
            "pc_type": kind,
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_13": 1,  # Without ScaLAPACK, the count of negative pivots is exact.
            "mat_mumps_icntl_14": headroom,
        }
        if kind == "cholesky" and self._matrix.getSize()[0] > _BLOCK_LOW_RANK_SIZE:
            defaults |= {"mat_mumps_icntl_35": 2, "mat_mumps_cntl_7": 0}
        return defaults


def mumps_of(pc: PETSc.PC) -> PETSc.Mat:
    """Return the factors of a preconditioner, which hold MUMPS's reports. Tests replace this."""
    return pc.getFactorMatrix()


def _advice(status: int) -> str:
    """Return what a user can do about a failure of MUMPS."""
    if status in _WORKSPACE_CODES:
        return (
            "Pivoting outgrew its estimate of the workspace. Raise mat_mumps_icntl_14, the "
            "percentage that it adds, in petsc_options."
        )
    if status in _MEMORY_CODES:
        return 'It lacks memory. Use more machines, or method="iterative".'
    return "Its manual explains that code."


def is_hermitian(matrix: PETSc.Mat) -> bool:
    """Return whether a matrix equals its conjugate transpose, to round-off. Collective."""
    return _equals_transpose(matrix, conjugate=True)


def is_symmetric(matrix: PETSc.Mat) -> bool:
    """Return whether a matrix equals its transpose, to round-off. Collective."""
    return _equals_transpose(matrix, conjugate=False)


def _equals_transpose(matrix: PETSc.Mat, conjugate: bool) -> bool:
    """Return whether ``A x`` is ``A^T x``, or with ``conjugate`` ``A^H x``, for a random ``x``.

    Collective. The matrix is scaled by its diagonal, so that rows of small entries count too.
    """
    scale = _jacobi_scaling(matrix, floor=1e-4)
    x = _random_vector(matrix) * scale
    image = multiply(matrix, x) * scale
    transposed_image = multiply(matrix, x, transpose=True)
    if not conjugate:
        # Since x is real, A^T x is the conjugate of A^H x.
        transposed_image = np.conj(transposed_image)
    transposed_image = transposed_image * scale
    comm = matrix.comm.tompi4py()
    return largest(comm, image - transposed_image) <= _SYMMETRY_TOLERANCE * largest(comm, image)


def _jacobi_scaling(matrix: PETSc.Mat, floor: float) -> Array:
    """Return ``abs(diag(A))^-1/2`` on the owned rows. Collective.

    A diagonal entry counts as at least ``floor`` times the largest one. A zero counts as the
    largest.
    """
    diagonal = np.abs(matrix.getDiagonal().array)
    greatest = largest(matrix.comm.tompi4py(), diagonal) or 1.0
    return np.maximum(np.where(diagonal > 0, diagonal, greatest), floor * greatest) ** -0.5


def _random_vector(matrix: PETSc.Mat) -> Array:
    """Return a value between -1 and 1 for each owned row, the same ones at each call."""
    return np.random.default_rng(matrix.comm.rank).uniform(-1, 1, matrix.getLocalSize()[0])
