"""The solver on multigrid's coarsest level: every rank gathers the matrix and factors it.

This is the one gather whose size is not a few numbers for each rank. It is bounded all the same,
by the size at which ``cycle.py`` stops coarsening.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dolfinx_divfree._arrays import Array, ScalarArray
from dolfinx_divfree._linalg.sparse import Rows
from dolfinx_divfree._parallel.messages import gather, gather_into

_COARSEST_SHIFT = 1e-14
"""This is added to the unit diagonal of the coarsest matrix, which is singular if the coarse
functions are linearly dependent. It is a little above round-off."""


class RedundantLU:
    """An exact ``Solver``, in the sense of ``cycle.py``. Construction is collective."""

    def __init__(self, rows: Rows) -> None:
        layout = rows.columns.layout
        self._layout = layout
        own = rows.with_global_columns().tocoo()
        i, j, values = (gather(layout.comm, a) for a in (layout.start + own.row, own.col, own.data))
        matrix = sparse.csc_array((values, (i, j)), shape=(layout.total, layout.total))

        # Scale to a unit diagonal. An unknown with no positive diagonal is left at zero.
        diagonal = matrix.diagonal().real
        self._scale = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
        scaling = sparse.diags_array(self._scale)
        shift = sparse.diags_array(np.where(diagonal > 0, _COARSEST_SHIFT, 1))
        matrix = scaling @ matrix @ scaling + shift

        self._lu = None
        self.entries: float = 0
        if layout.total:
            self._lu = splu(
                matrix.tocsc(),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0,
                options={"SymmetricMode": True},
            )
            self.entries = self._lu.nnz / layout.comm.size

    def apply(self, b: Array, x: Array) -> None:
        """Set ``x`` to the solution for ``b``. Both are owned values. Collective."""
        if self._lu is None:
            return
        layout = self._layout
        global_b: ScalarArray = np.empty(layout.total, dtype=b.dtype)
        gather_into(layout.comm, b, global_b, np.diff(layout.offsets))
        global_x = self._scale * self._lu.solve(self._scale * global_b)
        x[:] = global_x[layout.start : layout.start + layout.size]
