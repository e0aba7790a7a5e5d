"""An approximate inverse for the matrix of any space: multigrid where that works, or else MUMPS."""

import logging
from functools import cached_property

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc

from dolfinx_divfree._arrays import Array, FloatArray, Operator, ScalarArray
from dolfinx_divfree._errors import log
from dolfinx_divfree._fem.hooks.spaces import Space
from dolfinx_divfree._linalg.factor import Factor, is_hermitian
from dolfinx_divfree._linalg.krylov import Krylov, in_place, new_solver
from dolfinx_divfree._linalg.matrices import matrix_from_rows, multiply, owned_rows, stored_rows
from dolfinx_divfree._linalg.options import FACTORISATIONS, Options
from dolfinx_divfree._solvers.iteration import Means
from dolfinx_divfree._solvers.linears import SHIFT, LinearsSolver, set_smooth_fields

_LEAST_GAIN = 1e-2
"""The share of a random error that ten steps of GMRES may leave, if the cycle is any good."""


class PlainCycle:
    """Construction and every method are collective.

    On polynomials that have a value at each point, it smooths round a correction on the continuous
    linear elements. Other elements are factored. The user's options replace either.

    Attributes:
        is_held: Whether a real unknown may hold a field that the matrix leaves free. Only then are
            the factors those of a shifted matrix, which would hide softer fields.
    """

    is_held = False

    def __init__(self, space: Space, means: Means) -> None:
        self._space, self._krylov, element = space, means.krylov, space.V.ufl_element()
        self._options, self._comm = means.krylov.options, space.comm
        self._is_named = any(key.startswith(("pc_", "mg_")) for key in self._options.given())
        self._is_factored = not (
            not element.is_mixed
            and element.family_name == "P"
            and space.V.value_shape in ((), (space.V.dofmap.bs,))
        )
        self._coarse: LinearsSolver | None = None
        self._product: tuple[PETSc.Mat | None, PETSc.Mat | None] = None, None

    def update(self, matrix: PETSc.Mat, weights: FloatArray, has_gaps: bool) -> None:
        """Take a matrix whose unknowns are ``weights`` times the dofs, and zero on the fixed ones.

        Its diagonal is 1, unless it ``has_gaps`` there.
        """
        self._matrix, self._weights, krylov = matrix, weights, self._krylov
        self._is_factored |= has_gaps
        self._shift = SHIFT if self.is_held else 1e-15
        defaults: dict[str, object] = {"ksp_type": "preonly", "ksp_rtol": 1e-2}
        krylov.renew()
        if self._is_named:
            if not self._is_factored:
                set_smooth_fields(matrix, _points(self._space.V), weights)
            if self._options.get("pc_type") in FACTORISATIONS:
                defaults["pc_factor_mat_solver_type"] = "mumps"
            krylov.solver.setOperators(matrix)
            krylov.configure(defaults | {"pc_type": "gamg"})
            return
        self._inverse = self._factors() if self._is_factored else self._multigrid()
        krylov.use(weights.size, in_place(_times(matrix)), in_place(self._inverse), defaults)

    def apply(self, b: Array) -> ScalarArray:
        """Return the approximate solution for an owned right-hand side."""
        if self._is_named or self._krylov.solver.getType() != "preonly":
            return self._krylov.run(b, None)
        return self._inverse(b)

    def strengthen(self) -> bool:
        """Factor the matrix if GMRES makes little of the cycle, and return whether so."""
        if self._is_factored or self._is_named:
            return False
        trial, comm = Krylov(self._comm, Options("divfree_trial_"), is_inner=True), self._comm
        exact = np.random.default_rng(comm.rank).uniform(-1, 1, self._weights.size)
        operators = in_place(_times(self._matrix)), in_place(self._inverse)
        trial.use(
            exact.size, *operators, {"ksp_type": "fgmres", "ksp_max_it": 10, "ksp_rtol": 1e-8}
        )
        error = trial.run(multiply(self._matrix, exact), None) - exact
        left, whole = comm.allreduce(np.linalg.norm([error, exact], axis=1) ** 2) ** 0.5
        if left <= _LEAST_GAIN * whole:
            return False
        log(comm, logging.INFO, "Multigrid is slow for %s, so it is factored", self._options.prefix)
        self.update(self._matrix, self._weights, has_gaps=True)
        return True

    def _factors(self) -> Operator:
        self._coarse, self._product, shifted = None, (None, None), self._matrix.copy()
        shifted.setDiagonal((1 + self._shift) * shifted.getDiagonal())
        options = self._options.nested("coarse_")
        return Factor(new_solver(self._comm, options), shifted, options).solve

    def _multigrid(self) -> Operator:
        matrix, V, options = self._matrix, self._space.V, self._options.nested("coarse_")
        hermitian, element = is_hermitian(matrix), V.ufl_element()
        if self._coarse is not None:
            self._coarse.destroy()
        if element.degree == (0 if element.discontinuous else 1):
            rows, layout = stored_rows(matrix), self._space.numbering.layout
            rows.data /= np.where(self._weights > 0, 1, np.inf).repeat(np.diff(rows.indptr))
            self._coarse = LinearsSolver(
                rows, layout, _points(V), hermitian, options, self._shift, self._weights
            )
            return self._coarse

        linears, interpolation = self._linears
        prolong = interpolation.copy(self._product[0], True)
        (weights := matrix.createVecLeft()).array[:] = self._weights
        prolong.diagonalScale(weights, None)
        self._product = prolong, matrix.ptap(prolong, self._product[1])
        rows, layout = stored_rows(self._product[1]), linears.numbering.layout
        coarse = self._coarse = LinearsSolver(
            rows, layout, _points(linears.V), hermitian, options, self._shift
        )
        smoother, options = self._smoother(hermitian), self._options
        (x, b), (y, c) = matrix.createVecs(), (matrix.createVecRight(), prolong.createVecRight())

        def cycle(right_side: Array) -> ScalarArray:
            b.array[:] = right_side
            smoother.apply(b, x)
            matrix.mult(x, y)
            b.axpy(-1, y)
            prolong.multTranspose(b, c)
            c.array[:] = coarse(c.array_r)
            prolong.multAdd(c, x, x)
            return x.array.copy()

        return cycle

    def _smoother(self, hermitian: bool) -> PETSc.PC:
        """Return Gauss-Seidel; or with convection, which can make that diverge, incomplete LU."""
        options = self._options.nested("smoother_")
        solver = new_solver(self._comm, options)
        solver.setOperators(self._matrix)
        with options.in_force(
            "Setting up the smoother", {"pc_type": "sor" if hermitian else "bjacobi"}
        ):
            solver.setFromOptions()
            solver.setUp()
            solver.getPC().setUpOnBlocks()
        return solver.getPC()

    @cached_property
    def _linears(self) -> tuple[Space, PETSc.Mat]:
        """The continuous linear elements, and their interpolation into the space."""
        V = self._space.V
        linears = Space(fem.functionspace(V.mesh, ("Lagrange", 1, V.value_shape)))
        (interpolation := petsc.interpolation_matrix(linears.V, V)).assemble()
        rows = owned_rows(interpolation)
        interpolation.destroy()
        rows.data[np.abs(rows.data) < 1e-12] = 0
        rows.eliminate_zeros()
        return linears, matrix_from_rows(
            self._space.numbering.layout, linears.numbering.layout, rows
        )


def _times(matrix: PETSc.Mat) -> Operator:
    return lambda x: multiply(matrix, x)


def _points(V: fem.FunctionSpace) -> FloatArray:
    """Return the coordinates of the owned nodes."""
    return V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, : V.mesh.geometry.dim]
