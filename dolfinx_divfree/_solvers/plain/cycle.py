"""An approximate inverse for the matrix of any space: multigrid where that works, or else MUMPS.

On Lagrange and DG elements it is two-level p-multigrid: one step of a smoother, and then a Galerkin
correction on the continuous linear elements, which ``linears.py`` solves. Linear and constant
elements go to that solver as they are. Other elements are factored, and so is a matrix on which the
cycle proves weak. A user's options for a preconditioner replace all of this.
"""

from functools import cached_property, partial

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc

from dolfinx_divfree._arrays import Array, FloatArray, Operator, ScalarArray
from dolfinx_divfree._fem.hooks.spaces import Space
from dolfinx_divfree._linalg.factor import Factor, is_hermitian
from dolfinx_divfree._linalg.krylov import Krylov, in_place, new_solver
from dolfinx_divfree._linalg.matrices import matrix_from_rows, multiply, owned_rows, stored_rows
from dolfinx_divfree._linalg.norms import euclidean_norm
from dolfinx_divfree._linalg.options import FACTORISATIONS, Options
from dolfinx_divfree._solvers.interface import SolverContext
from dolfinx_divfree._solvers.linears import SHIFT, P1Solver, set_near_null_space

_DEFAULTS: dict[str, object] = {"ksp_type": "preonly", "ksp_rtol": 1e-2}
_TRIAL = {"ksp_type": "fgmres", "ksp_max_it": 10, "ksp_rtol": 1e-8}
_LEAST_GAIN = 1e-2
"""The share of a random error that this trial may leave, if the cycle is any good."""
_LEAST_SHIFT = 1e-15
"""A shift of the unit diagonal that only keeps a pivot from being exactly zero."""


class PlainCycle:
    """Construction and every method are collective."""

    def __init__(self, space: Space, context: SolverContext) -> None:
        """Take the space, and a context for its inner KSP."""
        self._space = space
        self._context = context
        self._krylov = context.krylov
        self._options = context.krylov.options
        self._is_users = any(key.startswith(("pc_", "mg_")) for key in self._options.given())
        self._is_factored = not _is_nodal(space.V)
        self._coarse: P1Solver | None = None
        # The scaled interpolation and the Galerkin matrix, whose patterns PETSc can use again.
        self._prolongation: PETSc.Mat | None = None
        self._galerkin: PETSc.Mat | None = None

    def update(self, matrix: PETSc.Mat, weights: FloatArray, has_gaps: bool, is_held: bool) -> None:
        """Take a matrix.

        Args:
            matrix: Its diagonal is 1, and its unknowns are ``weights`` times the dofs.
            weights: On the owned dofs. They are zero on the fixed ones.
            has_gaps: Whether the diagonal has zeros after all. The matrix is then factored.
            is_held: Whether a real unknown may hold a field that the matrix leaves free. Only then
                is the matrix shifted, since that would hide softer fields.
        """
        self._matrix = matrix
        self._weights = weights
        self._shift = SHIFT if is_held else _LEAST_SHIFT
        self._is_factored |= has_gaps
        self._set_up()

    def apply(self, b: Array) -> ScalarArray:
        """Return the approximate solution for an owned right-hand side."""
        if self._is_users or self._krylov.solver.getType() != "preonly":
            return self._krylov.run(b, None)
        return self._inverse(b)

    def strengthen(self) -> bool:
        """Factor the matrix if GMRES makes little of the cycle, and return whether so."""
        if self._is_factored or self._is_users:
            return False
        comm = self._space.comm
        exact = np.random.default_rng(comm.rank).uniform(-1, 1, self._weights.size)
        trial = Krylov(comm, Options("divfree_trial_"), is_inner=True)
        product = partial(multiply, self._matrix)
        trial.use(exact.size, in_place(product), in_place(self._inverse), _TRIAL)
        error = trial.run(product(exact), None) - exact
        if euclidean_norm(comm, error) <= _LEAST_GAIN * euclidean_norm(comm, exact):
            return False
        prefix = self._options.prefix
        self._context.note_fallback(f"Multigrid is slow for {prefix}, so it is factored.")
        self._is_factored = True
        self._set_up()
        return True

    def _set_up(self) -> None:
        krylov = self._krylov
        krylov.renew()
        if not self._is_users:
            self._inverse = self._factors() if self._is_factored else self._multigrid()
            product = in_place(partial(multiply, self._matrix))
            krylov.use(self._weights.size, product, in_place(self._inverse), _DEFAULTS)
            return
        defaults = _DEFAULTS | {"pc_type": "gamg"}
        if not self._is_factored:
            set_near_null_space(self._matrix, _owned_points(self._space.V), self._weights)
        if self._options.get("pc_type") in FACTORISATIONS:
            defaults["pc_factor_mat_solver_type"] = "mumps"
        krylov.solver.setOperators(self._matrix)
        krylov.configure(defaults)

    def _factors(self) -> Operator:
        self._coarse = self._prolongation = self._galerkin = None
        shifted = self._matrix.copy()
        shifted.setDiagonal((1 + self._shift) * shifted.getDiagonal())
        options = self._options.nested("coarse_")
        return Factor(new_solver(self._space.comm, options), shifted, options).solve

    def _multigrid(self) -> Operator:
        V = self._space.V
        element = V.ufl_element()
        hermitian = is_hermitian(self._matrix)
        if self._coarse is not None:
            self._coarse.destroy()
        if element.degree != (0 if element.discontinuous else 1):
            return self._two_levels(hermitian)
        rows = stored_rows(self._matrix)
        is_free = (self._weights > 0).repeat(np.diff(rows.indptr))
        rows.data *= is_free  # The solver takes an empty row for a fixed dof.
        layout = self._space.numbering.layout
        options = self._options.nested("coarse_")
        self._coarse = P1Solver(
            rows, layout, _owned_points(V), hermitian, options, self._shift, self._weights
        )
        return self._coarse

    def _two_levels(self, hermitian: bool) -> Operator:
        matrix = self._matrix
        linears, interpolation = self._linears
        weights = matrix.createVecLeft()
        weights.array[:] = self._weights
        prolongation = self._prolongation = interpolation.copy(self._prolongation, True)
        prolongation.diagonalScale(weights, None)
        self._galerkin = matrix.ptap(prolongation, self._galerkin)
        coarse = self._coarse = P1Solver(
            stored_rows(self._galerkin),
            linears.numbering.layout,
            _owned_points(linears.V),
            hermitian,
            self._options.nested("coarse_"),
            self._shift,
        )
        smoother = self._smoother(hermitian)
        x, residual = matrix.createVecs()
        image = matrix.createVecRight()
        on_linears = prolongation.createVecRight()

        def cycle(b: Array) -> ScalarArray:
            residual.array[:] = b
            smoother.apply(residual, x)
            matrix.mult(x, image)
            residual.axpy(-1, image)
            prolongation.multTranspose(residual, on_linears)
            on_linears.array[:] = coarse(on_linears.array_r)
            prolongation.multAdd(on_linears, x, x)
            return x.array.copy()

        return cycle

    def _smoother(self, hermitian: bool) -> PETSc.PC:
        """Return Gauss-Seidel; or with convection, which can make that diverge, incomplete LU."""
        options = self._options.nested("smoother_")
        solver = new_solver(self._space.comm, options)
        solver.setOperators(self._matrix)
        defaults = {"pc_type": "sor" if hermitian else "bjacobi"}
        with options.in_force("Setting up the smoother", defaults):
            solver.setFromOptions()
            solver.setUp()
            solver.getPC().setUpOnBlocks()
        return solver.getPC()

    @cached_property
    def _linears(self) -> tuple[Space, PETSc.Mat]:
        """The continuous linear elements, and their interpolation into the space."""
        V = self._space.V
        linears = Space(fem.functionspace(V.mesh, ("Lagrange", 1, V.value_shape)))
        interpolation = petsc.interpolation_matrix(linears.V, V)
        interpolation.assemble()
        rows = owned_rows(interpolation)
        interpolation.destroy()
        rows.data[np.abs(rows.data) < 1e-12] = 0  # Round-off would fill the Galerkin matrix in.
        rows.eliminate_zeros()
        layout = self._space.numbering.layout
        return linears, matrix_from_rows(layout, linears.numbering.layout, rows)


def _is_nodal(V: fem.FunctionSpace) -> bool:
    """Return whether a space is of Lagrange or DG scalars, or of vectors of those."""
    element = V.ufl_element()
    if element.is_mixed or element.family_name != "P":
        return False
    return V.value_shape in ((), (V.dofmap.bs,))


def _owned_points(V: fem.FunctionSpace) -> FloatArray:
    """Return the coordinates of the owned nodes."""
    return V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, : V.mesh.geometry.dim]
