"""The basis of the fields that vanish on some dofs: the unit vectors of the other dofs.

With this ``Z``, the matrix ``Z^H A Z`` is ``A`` without the rows and columns of the fixed dofs. It
lets the direct method treat an unknown that has Dirichlet conditions alone like a constrained one.
"""

import numpy as np
from scipy import sparse

from dolfinx_divfree._arrays import BoolArray
from dolfinx_divfree._linalg.matrices import matrix_from_rows
from dolfinx_divfree._parallel.exchange import Layout
from dolfinx_divfree._spaces.bases.basis import Basis


def selection(rows: Layout, free: BoolArray) -> Basis:
    """Return the basis of the unit vectors of the free dofs. Collective.

    Args:
        rows: The layout of the dofs.
        free: Which owned or local dofs are free.
    """
    kept = np.flatnonzero(free[: rows.size])
    columns = Layout.of(rows.comm, kept.size)
    shape = (rows.size, columns.total)
    unit_vectors = sparse.csr_array((np.ones(kept.size), (kept, columns.owned)), shape)
    return Basis(
        matrix=matrix_from_rows(rows, columns, unit_vectors),
        coefficients=lambda u: u[kept],
        generators=lambda: kept[:0],
    )
