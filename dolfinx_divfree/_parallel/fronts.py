"""A largest invertible block of a sparse, distributed integer matrix, and solutions with it.

This is the multifrontal method on a tree of ranks. A rank's *front* is the rows that it holds. A
column is *inner* if no other rank's rows have it. With ``A`` a largest invertible block in the
inner columns, the front is::

    [ A  B ]
    [ C  D ]

The independent rows of the Schur complement ``D - C A^-1 B`` have no inner columns, and pass to
the first rank of a group. There more columns are inner, and so on, until no row is left. The levels
grow like the logarithm of the ranks, and only rows that join a group to the others ever leave it.

The blocks are chosen in exact arithmetic, by ``exact.py``. The solutions are in floating point.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dolfinx_divfree._arrays import SCALAR, Array, IntArray, ScalarArray
from dolfinx_divfree._parallel.exact import eliminate
from dolfinx_divfree._parallel.exchange import Halo, Layout
from dolfinx_divfree._parallel.messages import anywhere, send
from dolfinx_divfree._parallel.numbering import GhostedNumbering

_BRANCHING = 8
"""How many groups of ranks join at each level. In 3D, that doubles a group's width."""


class InvertibleBlock:
    """The block's rows and columns, and its factors. Construction and :meth:`solve` are collective.

    Attributes:
        has_row: Which owned rows are in the block.
        has_column: Which owned columns are.
        is_empty: Whether it has none on any rank.
    """

    def __init__(self, rows: Layout, columns: Layout, owned: sparse.coo_array) -> None:
        """Take the layouts, and the ``owned`` rows of the matrix, with global columns."""
        comm = rows.comm
        self.has_row = np.zeros(rows.size, dtype=bool)
        self.has_column = np.zeros(columns.size, dtype=bool)
        self._fronts: list[_Front] = []
        row_ids = np.int64(rows.start) + owned.row
        entries = np.column_stack([row_ids, owned.col, owned.data, np.ones_like(row_ids)])
        group_size = 1
        while anywhere(comm, entries.size):
            first_rank = comm.rank - comm.rank % group_size
            (entries,) = send(comm, np.full(len(entries), first_rank), entries)
            front = _Front(rows, columns, entries)
            front.rows.mark_pivots(self.has_row)
            front.columns.mark_pivots(self.has_column)
            self._fronts.append(front)
            entries = front.schur_complement
            group_size *= _BRANCHING
        self.is_empty = not self._fronts

    def solve(self, right_side: Array, transposed: bool = False) -> ScalarArray:
        """Solve with the block or its transpose. The solution is zero outside the block.

        Both vectors have an entry for each owned row or column of the whole matrix.
        """
        right_side = right_side.astype(SCALAR)
        x = np.zeros((self.has_row if transposed else self.has_column).size, dtype=SCALAR)
        for front in self._fronts[:-1]:
            front.eliminate(right_side, transposed)
        for front in reversed(self._fronts):
            front.substitute(right_side, x, transposed)
        return x


class _Side(NamedTuple):
    """A front's rows, or its columns: the exchange with their owners, and those that ``A`` has."""

    halo: Halo
    size: int
    pivots: IntArray

    def mark_pivots(self, owned: Array) -> None:
        """Set the owners' flags of the pivots. Collective."""
        self.halo.push(np.isin(np.arange(self.size), self.pivots), owned, np.logical_or)


class _Front:
    """One rank's rows at one level. Construction and every method are collective.

    Attributes:
        rows: Its rows.
        columns: The columns that they have.
        schur_complement: The entries that it passes on, in the format in which it took its own.
    """

    def __init__(self, rows: Layout, columns: Layout, entries: IntArray) -> None:
        """Take the entries as for :func:`eliminate`, with global rows and columns."""
        row_ids, i = np.unique(entries[:, 0], return_inverse=True)
        column_ids, j = np.unique(entries[:, 1], return_inverse=True)
        num_holders = GhostedNumbering(columns, column_ids).over_groups(np.ones_like(column_ids))
        inner_last = np.argsort(num_holders == 1, kind="stable")
        column_ids = column_ids[inner_last]
        j = np.argsort(inner_last)[j]

        first_inner = int((num_holders > 1).sum())
        pivots, rest = eliminate(np.column_stack([i, j, entries[:, 2:]]), first_inner)
        self.schur_complement = np.c_[row_ids[rest[:, 0]], column_ids[rest[:, 1]], rest[:, 2:]]
        self.rows = _Side(Halo(rows, row_ids), row_ids.size, pivots[:, 0])
        self.columns = _Side(Halo(columns, column_ids), column_ids.size, pivots[:, 1])

        values = entries[:, 2] / entries[:, 3]
        self._matrix = sparse.csr_array((values, (i, j)), shape=(row_ids.size, column_ids.size))
        self._factors = None
        if pivots.size:
            block = self._matrix[self.rows.pivots][:, self.columns.pivots]
            self._factors = splu(sparse.csc_matrix(block, dtype=SCALAR))

    def eliminate(self, right_side: Array, transposed: bool) -> None:
        """Turn an owned right side, in place, into that of the Schur complement."""
        equations = self.columns if transposed else self.rows
        matrix = self._matrix.T if transposed else self._matrix
        change = -(matrix @ self._solve_block(equations.halo.pull(right_side), transposed))
        change[equations.pivots] = 0
        equations.halo.push(change, right_side)

    def substitute(self, right_side: Array, x: Array, transposed: bool) -> None:
        """Add the pivots' unknowns to the owned ``x``, which has those of all later levels."""
        equations, unknowns = (self.columns, self.rows) if transposed else (self.rows, self.columns)
        matrix = self._matrix.T if transposed else self._matrix
        residual = equations.halo.pull(right_side) - matrix @ unknowns.halo.pull(x)
        unknowns.halo.push(self._solve_block(residual, transposed), x)

    def _solve_block(self, residual: Array, transposed: bool) -> ScalarArray:
        """Apply the inverse of ``A`` or its transpose to a vector on the front. Not collective."""
        equations, unknowns = (self.columns, self.rows) if transposed else (self.rows, self.columns)
        x = np.zeros(unknowns.size, dtype=SCALAR)
        if self._factors is not None:
            kind = "T" if transposed else "N"
            x[unknowns.pivots] = self._factors.solve(residual[equations.pivots], kind)
        return x
