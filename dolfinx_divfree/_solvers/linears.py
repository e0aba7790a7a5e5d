"""An approximate inverse of a matrix on linear elements, by MUMPS or by GAMG."""

from petsc4py import PETSc

import numpy as np
from scipy import sparse

from dolfinx_divfree._arrays import IS_COMPLEX, Array, FloatArray, ScalarArray
from dolfinx_divfree._errors import NotApplicableError
from dolfinx_divfree._fem.hooks.geometry import rigid_motions
from dolfinx_divfree._linalg.krylov import new_solver
from dolfinx_divfree._linalg.matrices import matrix_from_rows
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._parallel.exchange import Layout, anywhere
from dolfinx_divfree._parallel.numbering import Ghosted

MOST_FACTORED = {2: 100_000, 3: 25_000}
"""By dimension, the size up to which the linear elements are factored; four times that with
convection. Above it GAMG takes them."""
SHIFT = 1e-10
"""This makes a matrix regular where linear fields are dependent, as on boxes and beside walls."""


class LinearsSolver:
    """A solver for a matrix on linear elements, scaled to a unit diagonal. All is collective."""

    def __init__(
        self,
        rows: sparse.csr_array,
        layout: Layout,
        points: FloatArray,
        is_hermitian: bool,
        options: Options,
        shift: float = SHIFT,
        factors: FloatArray | float = 1.0,
    ) -> None:
        """Set the solver up.

        Args:
            rows: The matrix's owned rows, with global columns. They are destroyed.
            layout: That of its rows, which come node by node.
            points: The coordinates of the owned nodes.
            is_hermitian: Whether the matrix is.
            options: The user's, for the KSP.
            shift: What is added to the unit diagonal.
            factors: The matrix's owned unknowns over the values at the nodes.
        """
        diagonal = np.abs(rows.diagonal(layout.start))
        used, dim = diagonal > 0, max(2, points.shape[1])
        self._weights = used / np.sqrt(np.where(used, diagonal, 1))
        columns = Ghosted(layout, rows.indices)
        rows.data *= self._weights.repeat(np.diff(rows.indptr))
        rows.data *= columns.extend(self._weights)[columns.indices]
        added = np.where(used, shift, 1.0), (np.arange(layout.size), layout.owned)
        matrix = matrix_from_rows(layout, layout, rows + sparse.csr_array(added, rows.shape))
        symmetric = is_hermitian and not IS_COMPLEX
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        defaults: dict[str, object] = {"ksp_type": "preonly"}
        if layout.total <= MOST_FACTORED[dim] * (1 if is_hermitian else 4):
            defaults |= {"pc_type": "cholesky" if symmetric else "lu", "mat_mumps_icntl_14": 100}
            defaults["pc_factor_mat_solver_type"] = "mumps"
        else:
            set_smooth_fields(matrix, points, factors * np.sqrt(diagonal))
            # Three cycles cost little beside a sweep, and are nearly as good as the factors.
            defaults |= {"ksp_type": "richardson", "ksp_max_it": 3, "ksp_norm_type": "none"}
            defaults |= {"pc_type": "gamg", "pc_gamg_threshold": 0.01}
            defaults |= {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "sor"}
            defaults |= {"mg_levels_ksp_max_it": 1, "pc_gamg_coarse_eq_limit": 2000}
        solver = self._solver = new_solver(layout.comm, options)
        solver.setOperators(matrix)
        self._vectors = matrix.createVecs()
        with options.in_force("Setting up the coarse solver", defaults):
            solver.setFromOptions()
            solver.setUp()
            solver.getPC().setUpOnBlocks()
        if anywhere(layout.comm, solver.getPC().getFailedReason()):
            raise NotApplicableError("the form is singular on the linear fields")

    def __call__(self, b: Array) -> ScalarArray:
        """Return the owned solution for an owned right-hand side."""
        x, right_side = self._vectors
        right_side.array[:] = b * self._weights
        self._solver.solve(right_side, x)
        return np.asarray(x.array_r * self._weights)

    def destroy(self) -> None:
        """Free the factors or the levels now."""
        self._solver.destroy()


def set_smooth_fields(matrix: PETSc.Mat, points: FloatArray, factors: FloatArray) -> None:
    """Give a matrix its block size, and as its near null space the rigid motions or the constants.

    Collective. Its unknowns are ``factors`` times the values at the owned ``points``.
    """
    comm = matrix.comm.tompi4py()
    count = comm.allreduce(len(points))
    width, arms = matrix.getSize()[0] // count, points - comm.allreduce(points.sum(axis=0)) / count
    fields = np.broadcast_to(np.eye(width), (len(points), width, width))
    vectors: list[PETSc.Vec] = []
    for field in (rigid_motions(arms) if width == points.shape[1] > 1 else fields).transpose(
        2, 0, 1
    ):
        vector = matrix.createVecRight()
        vector.array[:] = field.ravel() * factors
        for other in vectors:
            vector.axpy(-vector.dot(other), other)
        if vector.normalize() > 0:
            vectors.append(vector)
    matrix.setBlockSize(width)
    matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=matrix.comm))
