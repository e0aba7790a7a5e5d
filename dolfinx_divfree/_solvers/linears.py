"""The coarse solver of the two-level cycles, for a matrix on continuous linear (P1) elements.

Such a matrix ``A`` has one unknown, or one for each component of a vector, at each vertex of a
mesh. With ``S = abs(diag(A))^-1/2``, the approximate inverse is ``S (S A S + shift I)^-1 S``. The
inner inverse is a factorisation by MUMPS while the matrix is small. Otherwise it is a few cycles of
PETSc's smoothed aggregation, GAMG, with the rigid motions or the constants as the near null space.
"""

from petsc4py import PETSc

import numpy as np
from scipy import sparse

from dolfinx_divfree._arrays import IS_COMPLEX, Array, FloatArray, ScalarArray
from dolfinx_divfree._errors import NotApplicableError
from dolfinx_divfree._fem.hooks.geometry import rigid_motions
from dolfinx_divfree._linalg.krylov import new_solver
from dolfinx_divfree._linalg.matrices import matrix_from_rows
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._linalg.sparse import added
from dolfinx_divfree._parallel.exchange import Layout
from dolfinx_divfree._parallel.messages import allreduce, anywhere
from dolfinx_divfree._parallel.numbering import GhostedNumbering

MAX_FACTORED_SIZE = {2: 100_000, 3: 25_000}
"""By dimension, the number of unknowns up to which a Hermitian matrix is factored. It is lower in
3D, where the factors fill in faster."""
_NON_HERMITIAN_ALLOWANCE = 4
"""A matrix that is not Hermitian, as with convection, suits GAMG less. It is factored up to this
many times that size."""
SHIFT = 1e-10
"""The default shift of the unit diagonal. It makes a Galerkin matrix regular where the interpolated
linear fields are linearly dependent, as on boxes and beside walls."""

_GAMG_OPTIONS: dict[str, object] = {
    # Three cycles cost little beside a sweep on the fine level, and are nearly as good as factors.
    "ksp_type": "richardson",
    "ksp_max_it": 3,
    "ksp_norm_type": "none",
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.01,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "sor",
    "mg_levels_ksp_max_it": 1,
    "pc_gamg_coarse_eq_limit": 2000,
}


class P1Solver:
    """An approximate inverse of a matrix on linear elements.

    An unknown whose diagonal entry is zero is left at zero. Construction and every method are
    collective.
    """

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
        """Factor the matrix, or build GAMG's levels.

        Args:
            rows: The matrix's owned rows, with global columns. They are overwritten.
            layout: The distribution of the rows. The components at a vertex are consecutive.
            points: The coordinates of the owned vertices, with the shape ``(vertices, dim)``.
            is_hermitian: Whether the matrix is Hermitian.
            options: The user's options for this solver.
            shift: What is added to the diagonal, once that is scaled to 1.
            factors: If the matrix is already scaled, the ratio of each owned unknown to the
                field's value at its vertex.

        Raises:
            NotApplicableError: If the set-up fails, as on a singular matrix.
        """
        diagonal = np.abs(rows.diagonal(layout.start))
        is_used = diagonal > 0
        self._scale = is_used / np.sqrt(np.where(is_used, diagonal, 1))
        matrix = _scaled_matrix(rows, layout, self._scale, np.where(is_used, shift, 1.0))
        is_symmetric = is_hermitian and not IS_COMPLEX
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, is_symmetric)

        max_factored = MAX_FACTORED_SIZE[max(2, points.shape[1])]
        if not is_hermitian:
            max_factored *= _NON_HERMITIAN_ALLOWANCE
        defaults: dict[str, object]
        if layout.total <= max_factored:
            defaults = {
                "ksp_type": "preonly",
                "pc_type": "cholesky" if is_symmetric else "lu",
                "mat_mumps_icntl_14": 100,  # Double MUMPS's estimate of its workspace.
                "pc_factor_mat_solver_type": "mumps",
            }
        else:
            set_near_null_space(matrix, points, factors * np.sqrt(diagonal))
            defaults = _GAMG_OPTIONS

        solver = new_solver(layout.comm, options)
        self._solver = solver
        solver.setOperators(matrix)
        self._vectors = matrix.createVecs()
        with options.in_force("Setting up the coarse solver", defaults):
            solver.setFromOptions()
            solver.setUp()
            solver.getPC().setUpOnBlocks()
        if anywhere(layout.comm, solver.getPC().getFailedReason()):
            raise NotApplicableError("the form is singular on the linear fields")

    def __call__(self, b: Array) -> ScalarArray:
        """Return the owned part of the approximate solution, for an owned right-hand side."""
        x, right_side = self._vectors
        right_side.array[:] = b * self._scale
        self._solver.solve(right_side, x)
        return np.asarray(x.array_r * self._scale)

    def destroy(self) -> None:
        """Free the factors or the multigrid levels now."""
        self._solver.destroy()


def _scaled_matrix(
    rows: sparse.csr_array, layout: Layout, scale: FloatArray, shifts: FloatArray
) -> PETSc.Mat:
    """Return ``diag(scale) A diag(scale) + diag(shifts)``. Collective.

    ``rows`` are the owned rows of ``A``, with global columns. They are scaled in place.
    """
    columns = GhostedNumbering(layout, rows.indices)
    rows.data *= scale.repeat(np.diff(rows.indptr))
    rows.data *= columns.extend(scale)[columns.indices]
    on_diagonal = (np.arange(layout.size), layout.owned)
    shifted = added(rows, sparse.csr_array((shifts, on_diagonal), rows.shape))
    return matrix_from_rows(layout, layout, shifted)


def set_near_null_space(matrix: PETSc.Mat, points: FloatArray, factors: FloatArray) -> None:
    """Give a matrix the block size and the near null space that GAMG needs. Collective.

    The near null space is the rigid motions if the matrix has ``dim > 1`` unknowns at each node.
    Otherwise it has a constant for each component.

    Args:
        matrix: A matrix with the same number of consecutive unknowns at each node.
        points: The coordinates of the owned nodes, with the shape ``(nodes, dim)``.
        factors: The ratio of each owned unknown to the field's value at its node.
    """
    comm = matrix.comm.tompi4py()
    num_nodes = allreduce(comm, len(points))
    block_size = matrix.getSize()[0] // num_nodes
    centroid = allreduce(comm, points.sum(axis=0)) / num_nodes
    # The fields have the shape (nodes, components, fields).
    if block_size == points.shape[1] > 1:
        fields = rigid_motions(points - centroid)
    else:
        fields = np.broadcast_to(np.eye(block_size), (len(points), block_size, block_size))

    # PETSc needs an orthonormal basis, which modified Gram-Schmidt gives.
    basis: list[PETSc.Vec] = []
    for field in fields.transpose(2, 0, 1):
        vector = matrix.createVecRight()
        vector.array[:] = field.ravel() * factors
        for earlier in basis:
            vector.axpy(-vector.dot(earlier), earlier)
        if vector.normalize() > 0:
            basis.append(vector)
    matrix.setBlockSize(block_size)
    matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=basis, comm=matrix.comm))
