"""The coarse level of the velocity's cycle: linear elements, solved by PETSc."""

import numpy as np
from scipy import sparse

from dolfinx_divfree._arrays import SCALAR, Array, ScalarArray, unrolled
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._linalg.sparse import Rows, summed, with_ghost_rows
from dolfinx_divfree._parallel.exchange import Halo, Layout
from dolfinx_divfree._solvers.linears import LinearsSolver
from dolfinx_divfree._solvers.viscous.blocks import BlockMatrix
from dolfinx_divfree._solvers.viscous.condensation import Linears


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
        self._solver: LinearsSolver | None = None

    def update(self, is_hermitian: bool, options: Options) -> None:
        """Give the Galerkin matrix of the present values to the coarse solver."""
        if self._solver is not None:
            self._solver.destroy()
        rows = self._galerkin().copy()  # The pattern must outlast what is done to it there.
        layout, points = self._coarse.layout, self._linears.points
        self._solver = LinearsSolver(rows, layout, points, is_hermitian, options)

    def correction(self, residual: Array) -> ScalarArray:
        """Return the owned unknowns that the coarse level gives for an owned residual."""
        assert self._solver is not None
        found = self._solver(self._coarse.reduce(self._restrict @ residual))
        return np.asarray(self._coarse.extend(found) @ self._restrict)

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
