"""The interpolation of smoothed aggregation, built from a Laplace-like matrix ``A`` alone.

The method is that of Vanek, Mandel and Brezina, "Algebraic multigrid by smoothed aggregation for
second and fourth order elliptic problems", with the constants as the near null space:

1. The *strength* of the coupling of row ``i`` to row ``j`` is ``-A_ij``. It is *strong* if it is at
   least a fixed fraction of the greatest in row ``i``.
2. The rows are grouped along strong couplings into *aggregates*, which may span several ranks.
   Each aggregate is one coarse unknown.
3. The columns of the interpolation are the aggregates' indicator functions, after one damped
   Jacobi step along the strong couplings.

The loops over the rows are in ``aggregation.c``.
"""

import numpy as np

from dolfinx_divfree._arrays import FloatArray
from dolfinx_divfree._linalg.multigrid.symmetric import SymmetricMatrix
from dolfinx_divfree._linalg.multigrid.transfer import Interpolation
from dolfinx_divfree._linalg.sparse import Rows
from dolfinx_divfree._parallel.exchange import Layout
from dolfinx_divfree._parallel.forest import Forest
from dolfinx_divfree._parallel.loader import Library, load
from dolfinx_divfree._parallel.numbering import GhostedNumbering

_STRENGTH_THRESHOLD = 0.25
"""The fraction of a row's greatest strength from which a coupling is strong. This is the usual
value in classical algebraic multigrid."""
_JACOBI_DAMPING = 2 / 3
"""The usual damping ``4 / (3 rho)``, for the bound ``rho = 2`` on the spectral radius of a
diagonally dominant matrix that is divided by its diagonal."""


def smoothed_aggregates(rows: Rows, matrix: SymmetricMatrix) -> Interpolation:
    """Return the interpolation from the aggregates of a matrix. Collective.

    Args:
        rows: The matrix, with both of its triangles.
        matrix: The same matrix, with blocks of width 1.
    """
    layout = rows.columns.layout
    arrays = rows.arrays
    library = load(layout.comm, "aggregation")
    max_strength = np.empty(layout.size)
    library.max_strengths(*arrays, max_strength)
    max_strength = rows.columns.extend(max_strength)
    aggregates = _aggregate(library, rows, max_strength)

    # The interpolation has no more entries than the matrix.
    starts = np.empty(layout.size + 1, dtype=np.int32)
    columns = np.empty(rows.matrix.nnz, dtype=np.int32)
    weights = np.empty(rows.matrix.nnz)
    entry_of_aggregate = np.full(aggregates.size, -1, dtype=np.int32)
    library.smooth(
        *arrays,
        max_strength,
        _STRENGTH_THRESHOLD,
        _JACOBI_DAMPING,
        aggregates.indices,
        starts,
        columns,
        weights,
        entry_of_aggregate,
    )
    num_entries = starts[-1]
    return Interpolation(matrix, aggregates, starts, columns[:num_entries], weights[:num_entries])


def _aggregate(library: Library, rows: Rows, max_strength: FloatArray) -> GhostedNumbering:
    """Return the numbering of the aggregates, given each local row's greatest strength.

    Collective. Its ``indices`` give the local aggregate of each local row. They are -1 for a row
    that is so diagonally dominant that it needs no coarse correction.
    """
    nodes = rows.columns
    layout = nodes.layout
    ids = nodes.ids
    parent = np.full(layout.size, -1, dtype=np.int32)
    is_taken = np.zeros(layout.size, dtype=bool)
    library.aggregate(*rows.arrays, max_strength, ids, _STRENGTH_THRESHOLD, parent, is_taken)

    # Each aggregate is a tree, whose root hands its label down. Labels count from 1, so that a row
    # in no aggregate is left with 0.
    is_root = parent == np.arange(layout.size)
    coarse_layout = Layout.of(layout.comm, int(is_root.sum()))
    labels = np.zeros(layout.size)
    labels[is_root] = coarse_layout.owned + 1
    parent_ids = np.where(is_root | (parent < 0), -1, ids[parent])
    labels = Forest.of_parents(layout, parent_ids).spread(labels)
    return GhostedNumbering(coarse_layout, nodes.extend(labels.astype(np.int64) - 1))
