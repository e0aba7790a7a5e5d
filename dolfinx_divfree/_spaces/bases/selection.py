"""The basis of a space less some of its dofs."""

import numpy as np
from scipy import sparse

from dolfinx_divfree._arrays import BoolArray
from dolfinx_divfree._linalg.matrices import matrix_from_rows
from dolfinx_divfree._parallel.exchange import Layout
from dolfinx_divfree._spaces.bases.basis import Basis


def selection(rows: Layout, free: BoolArray) -> Basis:
    """Return the unit vectors of the dofs that are marked ``free``. Collective."""
    kept = np.flatnonzero(free[: rows.size])
    columns = Layout.of(rows.comm, kept.size)
    ones = sparse.csr_array((np.ones(kept.size), (kept, columns.owned)), (rows.size, columns.total))
    return Basis(matrix_from_rows(rows, columns, ones), lambda u: u[kept], kept[:0])
