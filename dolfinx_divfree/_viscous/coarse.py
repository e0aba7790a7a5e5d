"""The coarse level of the velocity's cycle: linear elements, solved by PETSc."""

from petsc4py import PETSc

import numpy as np
from scipy import sparse

from dolfinx_divfree._algebra.krylov import new_solver
from dolfinx_divfree._algebra.options import Options
from dolfinx_divfree._arrays import Array, FloatArray, ScalarArray, unrolled
from dolfinx_divfree._graphs.entries import Entries, with_ghost_rows
from dolfinx_divfree._graphs.exchange import Ghosted, Halo, Layout, anywhere
from dolfinx_divfree._hooks.geometry import rigid_motions
from dolfinx_divfree._hooks.matrices import matrix_from_rows
from dolfinx_divfree._hooks.spaces import IS_COMPLEX, SCALAR
from dolfinx_divfree._interface import NotApplicableError
from dolfinx_divfree._viscous.blocks import BlockMatrix
from dolfinx_divfree._viscous.condensation import Linears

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
        self._coarse = Ghosted(layout, rows.indices)
        arrays = rows.data, self._coarse.indices, rows.indptr.astype(np.int32)
        self._prolong = sparse.csr_array(arrays, shape=(rows.shape[0], self._coarse.size))
        self._restrict = self._prolong[: fine.size].T.tocsr()
        arrays = np.ones(rows.nnz, dtype=bool), arrays[1].copy(), arrays[2][::width].copy()
        by_node = sparse.csr_array(arrays, shape=(nodes.size, self._coarse.size))
        self._pattern = by_node[: nodes.layout.size].T.tocsr() @ matrix.graph() @ by_node
        self._solver: PETSc.KSP | None = None

    def update(self, is_hermitian: bool, options: Options) -> None:
        """Scale the Galerkin matrix to a unit diagonal, and factor it or give it to GAMG."""
        layout, dim, rows = self._coarse.layout, self._linears.points.shape[1], self._galerkin()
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

        def arrays(rows: sparse.csr_array) -> tuple[Array, ...]:
            indices = (each.astype(np.int32, copy=False) for each in (rows.indptr, rows.indices))
            return *indices, rows.data

        (starts, columns, _), fine = arrays(self._pattern), matrix.nodes.size
        values = np.zeros(columns.size, dtype=SCALAR)
        where = np.empty(coarse.size, np.int32), np.full(fine, -1, np.int32)
        workspace = *where, np.empty(fine, np.int32), np.empty(fine * matrix.width, SCALAR)
        transfer = *arrays(self._prolong), *arrays(self._restrict), coarse.size
        matrix.library.galerkin(*matrix.arrays, *transfer, starts, columns, values, *workspace)
        entries = Entries(coarse.ids.repeat(np.diff(starts)), coarse.ids[columns], values)
        return entries.owned_rows(coarse.layout, coarse.layout.total)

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
