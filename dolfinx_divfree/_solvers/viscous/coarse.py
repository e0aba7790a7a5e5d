"""The coarse level of the velocity's two-level cycle: continuous linear elements.

With ``A`` the velocity's matrix and ``P`` the interpolation from the linear velocities to its
unknowns, the correction for a residual ``r`` is ``P (P^T A P)^-1 P^T r``. The inverse is that of
:class:`P1Solver`: a factorisation, or a few cycles of algebraic multigrid.
"""

import numpy as np
from scipy import sparse

from dolfinx_divfree._arrays import SCALAR, Array, ScalarArray, unrolled
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._linalg.sparse import Rows, sum_over_ranks, with_ghost_rows
from dolfinx_divfree._parallel.exchange import Halo, Layout
from dolfinx_divfree._solvers.linears import P1Solver
from dolfinx_divfree._solvers.viscous.blocks import BlockMatrix
from dolfinx_divfree._solvers.viscous.condensation import Linears


class CoarseLevel:
    """The Galerkin correction on the linear elements.

    Construction and every method are collective.
    """

    def __init__(self, matrix: BlockMatrix, linears: Linears) -> None:
        """Find the pattern of ``P^T A P``. The values of ``A`` are read by :meth:`update`."""
        self._matrix = matrix
        self._points = linears.points
        nodes = matrix.nodes
        width = matrix.width
        comm = nodes.layout.comm
        fine_layout = Layout(comm, width * nodes.layout.offsets)
        coarse_layout = Layout(comm, linears.points.shape[1] * linears.vertices.offsets)

        # The owned rows of A reach the ghost nodes, so A P needs their rows of P too.
        ghost_ids = unrolled(nodes.ghost_ids, width)
        rows = with_ghost_rows(linears.interpolation, Halo(fine_layout, ghost_ids), ghost_ids.size)
        self._prolongation = Rows.of(rows, coarse_layout)
        self._coarse = self._prolongation.columns
        # The transpose of the owned rows of P has a row for each local coarse unknown.
        self._restriction = self._prolongation.matrix[: fine_layout.size].T.tocsr()

        # Every width-th row start merges the rows of P at each node into one.
        arrays = self._prolongation.arrays
        by_node = sparse.csr_array(
            (np.ones(rows.nnz, dtype=bool), arrays.columns.copy(), arrays.starts[::width].copy()),
            shape=(nodes.size, self._coarse.size),
        )
        self._pattern = by_node[: nodes.layout.size].T.tocsr() @ matrix.graph() @ by_node
        self._solver: P1Solver | None = None

    def update(self, is_hermitian: bool, options: Options) -> None:
        """Form ``P^T A P`` from the current values of ``A``, and set its solver up.

        Args:
            is_hermitian: Whether ``A`` is Hermitian.
            options: The user's options for that solver.
        """
        if self._solver is not None:
            self._solver.destroy()
        # The solver overwrites its rows, which on one rank share their arrays with the pattern.
        rows = self._galerkin().copy()
        self._solver = P1Solver(rows, self._coarse.layout, self._points, is_hermitian, options)

    def correction(self, residual: Array) -> ScalarArray:
        """Return the correction for a residual. Both are on the owned unknowns."""
        assert self._solver is not None
        coarse_residual = self._coarse.reduce(self._restriction @ residual)
        coarse_solution = self._solver(coarse_residual)
        return np.asarray(self._coarse.extend(coarse_solution) @ self._restriction)

    def _galerkin(self) -> sparse.csr_array:
        """Return the owned rows of ``P^T A P``, with global columns."""
        matrix = self._matrix
        coarse = self._coarse
        num_nodes = matrix.nodes.size
        pattern = Rows(coarse, self._pattern).arrays
        prolongation = self._prolongation.arrays
        restriction = Rows(coarse, self._restriction).arrays
        values = np.zeros(pattern.columns.size, dtype=SCALAR)

        coarse_position = np.empty(coarse.size, np.int32)
        fine_position = np.full(num_nodes, -1, np.int32)
        fine_columns = np.empty(num_nodes, np.int32)
        fine_sums = np.empty(num_nodes * matrix.width, SCALAR)
        matrix.library.galerkin(
            *matrix.arrays,
            prolongation.starts,
            prolongation.columns,
            prolongation.values,
            restriction.starts,
            restriction.columns,
            restriction.values,
            coarse.size,
            pattern.starts,
            pattern.columns,
            values,
            coarse_position,
            fine_position,
            fine_columns,
            fine_sums,
        )
        local = sparse.csr_array((values, pattern.columns, pattern.starts), self._pattern.shape)
        return sum_over_ranks(local, coarse)
