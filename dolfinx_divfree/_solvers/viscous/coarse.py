"""The coarse level of the velocity's cycle: linear elements, solved by PETSc."""

from petsc4py import PETSc

import numpy as np
from scipy import sparse

from dolfinx_divfree._arrays import IS_COMPLEX, SCALAR, Array, FloatArray, ScalarArray, unrolled
from dolfinx_divfree._errors import NotApplicableError
from dolfinx_divfree._fem.hooks.geometry import rigid_motions
from dolfinx_divfree._linalg.krylov import new_solver
from dolfinx_divfree._linalg.matrices import matrix_from_rows
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._linalg.sparse import Rows, summed, with_ghost_rows
from dolfinx_divfree._parallel.exchange import Halo, Layout, anywhere
from dolfinx_divfree._parallel.numbering import Ghosted
from dolfinx_divfree._solvers.viscous.blocks import BlockMatrix
from dolfinx_divfree._solvers.viscous.condensation import Linears

MOST_FACTORED = {2: 100_000, 3: 25_000}
"""By dimension, the size up to which the linear elements are factored; four times that with
convection. Above it GAMG takes them."""


class CoarseLevel:
    """A Galerkin correction. Construction and every method are collective."""

    def __init__(self, matrix: BlockMatrix, linears: Linears) -> None:
        """Take the matrix's pattern. Its values are read by :meth:`update`."""
        self._matrix, self._linears, nodes, width = matrix, linears, matrix.nodes, matrix.width
        comm, rows = nodes.layout.comm, linears.interpolation
        fine = Layout(comm, width * nodes.layout.offsets)
        layout = Layout(comm, linears.points.shape[1] * linears.vertices.offsets)
        ghosts = unrolled(nodes.ghost_ids, width)
        rows = with_ghost_rows(rows, Halo(fine, ghosts), ghosts.size)
        self._prolong = Rows.of(rows, layout)
        self._coarse, (_, starts, columns, _) = self._prolong.columns, self._prolong.arrays
        self._restrict = self._prolong.matrix[: fine.size].T.tocsr()
        arrays = np.ones(rows.nnz, dtype=bool), columns.copy(), starts[::width].copy()
        by_node = sparse.csr_array(arrays, shape=(nodes.size, self._coarse.size))
        self._pattern = by_node[: nodes.layout.size].T.tocsr() @ matrix.graph() @ by_node
        self._solver: PETSc.KSP | None = None

    def update(self, is_hermitian: bool, options: Options) -> None:
        """Scale the Galerkin matrix to a unit diagonal, and factor it or give it to GAMG."""
        layout, dim, rows = self._coarse.layout, self._linears.points.shape[1], self._galerkin()
        rows = rows.copy()  # The pattern must outlast what is done to it here.
        diagonal = np.abs(rows.diagonal(layout.start))
        used = diagonal > 0
        self._weights = used / np.sqrt(np.where(used, diagonal, 1))
        columns = Ghosted(layout, rows.indices)
        rows.data *= self._weights.repeat(np.diff(rows.indptr))
        rows.data *= columns.extend(self._weights)[columns.indices]
        # On boxes and beside walls, the linear fields may depend on each other.
        shift = np.where(used, 1e-10, 1.0), (np.arange(layout.size), layout.owned)
        matrix = matrix_from_rows(layout, layout, rows + sparse.csr_array(shift, rows.shape))
        symmetric = is_hermitian and not IS_COMPLEX
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        defaults: dict[str, object] = {"ksp_type": "preonly"}
        if layout.total <= MOST_FACTORED[dim] * (1 if is_hermitian else 4):
            defaults |= {"pc_type": "cholesky" if symmetric else "lu", "mat_mumps_icntl_14": 100}
            defaults["pc_factor_mat_solver_type"] = "mumps"
        else:
            matrix.setBlockSize(dim)
            matrix.setNearNullSpace(self._rigid_motions(matrix, np.sqrt(diagonal)))
            # Three cycles cost little beside a sweep, and are nearly as good as the factors.
            defaults |= {"ksp_type": "richardson", "ksp_max_it": 3, "ksp_norm_type": "none"}
            defaults |= {"pc_type": "gamg", "pc_gamg_threshold": 0.01}
            defaults |= {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "sor"}
            defaults |= {"mg_levels_ksp_max_it": 1, "pc_gamg_coarse_eq_limit": 2000}
        if self._solver is not None:
            self._solver.destroy()
        solver = self._solver = new_solver(layout.comm, options)
        solver.setOperators(matrix)
        self._vectors = matrix.createVecs()
        with options.in_force("Setting up the coarse solver", defaults):
            solver.setFromOptions()
            solver.setUp()
            solver.getPC().setUpOnBlocks()
        if anywhere(layout.comm, solver.getPC().getFailedReason()):
            raise NotApplicableError("the form is singular on the linear fields")

    def correction(self, residual: Array) -> ScalarArray:
        """Return the owned unknowns that the coarse level gives for an owned residual."""
        assert self._solver is not None
        x, b = self._vectors
        b.array[:] = self._coarse.reduce(self._restrict @ residual) * self._weights
        self._solver.solve(b, x)
        return np.asarray(self._coarse.extend(x.array_r * self._weights) @ self._restrict)

    def _galerkin(self) -> sparse.csr_array:
        """Return the owned rows of ``P^T A P``, with global columns."""
        matrix, coarse = self._matrix, self._coarse
        (_, starts, columns, _), fine = Rows(coarse, self._pattern).arrays, matrix.nodes.size
        values = np.zeros(columns.size, dtype=SCALAR)
        where = np.empty(coarse.size, np.int32), np.full(fine, -1, np.int32)
        workspace = *where, np.empty(fine, np.int32), np.empty(fine * matrix.width, SCALAR)
        transfer = *self._prolong.arrays[1:], *Rows(coarse, self._restrict).arrays[1:], coarse.size
        matrix.library.galerkin(*matrix.arrays, *transfer, starts, columns, values, *workspace)
        return summed(sparse.csr_array((values, columns, starts), self._pattern.shape), coarse)

    def _rigid_motions(self, matrix: PETSc.Mat, factors: FloatArray) -> PETSc.NullSpace:
        """Return an orthonormal basis of the rigid motions, in the scaled unknowns."""
        comm, x = self._coarse.layout.comm, self._linears.points
        arms = x - comm.allreduce(x.sum(axis=0)) / self._linears.vertices.total
        vectors: list[PETSc.Vec] = []
        for motion in rigid_motions(arms).transpose(2, 0, 1):
            vector = matrix.createVecRight()
            vector.array[:] = motion.ravel() * factors
            for other in vectors:
                vector.axpy(-vector.dot(other), other)
            if vector.normalize() > 0:
                vectors.append(vector)
        return PETSc.NullSpace().create(vectors=vectors, comm=matrix.comm)
