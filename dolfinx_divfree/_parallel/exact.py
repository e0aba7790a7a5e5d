"""Sparse Gaussian elimination of a small matrix, in rational arithmetic.

No tolerance enters, so the rank is exact. The loops are in Python. The matrix is one rank's part of
the Schur complement that peeling leaves (see ``remainder.py``), which has a few entries for each
topological feature of a mesh.
"""

from collections import defaultdict
from fractions import Fraction

import numpy as np

from dolfinx_divfree._arrays import IntArray

type _SparseRow = dict[int, Fraction]
"""The nonzero values of a row, by column."""


def eliminate(entries: IntArray, first_column: int) -> tuple[IntArray, IntArray]:
    """Eliminate as many as possible of a matrix's columns from ``first_column`` on.

    Args:
        entries: The nonzero entries, of shape ``(nonzeros, 4)``: the row, the column, the numerator
            and the denominator.
        first_column: No earlier column gets a pivot.

    Returns:
        The rows and the columns of a largest invertible block within those columns, of shape
        ``(pivots, 2)``. And the entries of its Schur complement, in as many independent rows as
        that has. They are all in the earlier columns.
    """
    rows: dict[int, _SparseRow] = defaultdict(dict)
    for i, j, numerator, denominator in entries.tolist():
        rows[i][j] = Fraction(numerator, denominator)

    pivots = _reduce_to_echelon_form(rows, first_column)
    for i in pivots.values():
        del rows[i]
    independent = _reduce_to_echelon_form({i: dict(row) for i, row in rows.items()}, 0).values()
    rest = [(i, j, *value.as_integer_ratio()) for i in independent for j, value in rows[i].items()]
    block = np.array([list(pivots.values()), list(pivots)], dtype=np.int64).T
    return block, np.array(rest, dtype=np.int64).reshape(-1, 4)


def _reduce_to_echelon_form(rows: dict[int, _SparseRow], first_column: int) -> dict[int, int]:
    """Reduce rows in place, and return the pivot row of each column that gets one.

    A row pivots on its last column, unless that comes before ``first_column``.
    """
    pivot_of_column: dict[int, int] = {}
    # Taking the shortest rows first keeps the fill small.
    for i in sorted(rows, key=lambda i: (len(rows[i]), i)):
        row = rows[i]
        while row and max(row) >= first_column:
            column = max(row)
            if column not in pivot_of_column:
                pivot_of_column[column] = i
                break
            _subtract(row, rows[pivot_of_column[column]], column)
    return pivot_of_column


def _subtract(row: _SparseRow, pivot_row: _SparseRow, column: int) -> None:
    """Subtract from ``row``, in place, the multiple of ``pivot_row`` that clears ``column``."""
    factor = row[column] / pivot_row[column]
    for j, value in pivot_row.items():
        row[j] = row.get(j, Fraction(0)) - factor * value
        if not row[j]:
            del row[j]
