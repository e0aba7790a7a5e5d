"""The rank of a small integer matrix, by sparse Gaussian elimination in rational arithmetic.

No tolerance enters, so the result is exact and the same on every rank. The loops are in Python. The
matrix is the Schur complement that peeling leaves (see ``remainder.py``), which has a few entries
for each topological feature of a mesh.
"""

from collections import defaultdict
from fractions import Fraction

import numpy as np

from dolfinx_divfree._arrays import IntArray

type _SparseRow = dict[int, Fraction]
"""The nonzero values of a row, by column."""


def independent_block(entries: IntArray) -> tuple[IntArray, IntArray]:
    """Return the rows and the columns of a largest invertible submatrix, both ascending.

    Args:
        entries: The nonzero entries of the matrix, of shape ``(nonzeros, 3)``: the row, the column
            and the value.
    """
    rows: dict[int, _SparseRow] = defaultdict(dict)
    for i, j, value in entries.tolist():
        rows[i][j] = Fraction(value)

    # A row pivots on its last column. Taking the shortest rows first keeps the fill small.
    pivot_of_column: dict[int, int] = {}
    for i in sorted(rows, key=lambda i: (len(rows[i]), i)):
        row = rows[i]
        while row:
            column = max(row)
            if column not in pivot_of_column:
                pivot_of_column[column] = i
                break
            _eliminate(row, rows[pivot_of_column[column]], column)

    block_rows = np.array(sorted(pivot_of_column.values()), dtype=int)
    block_columns = np.array(sorted(pivot_of_column), dtype=int)
    return block_rows, block_columns


def _eliminate(row: _SparseRow, pivot_row: _SparseRow, column: int) -> None:
    """Subtract from ``row``, in place, the multiple of ``pivot_row`` that clears ``column``."""
    factor = row[column] / pivot_row[column]
    for j, value in pivot_row.items():
        row[j] = row.get(j, Fraction(0)) - factor * value
        if not row[j]:
            del row[j]
