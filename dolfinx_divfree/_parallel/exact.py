"""Gaussian elimination in exact arithmetic, for what peeling leaves."""

from collections import defaultdict
from fractions import Fraction

import numpy as np

from dolfinx_divfree._arrays import IntArray


def independent_block(entries: IntArray) -> tuple[IntArray, IntArray]:
    """Return the rows and the columns of a largest invertible block of an integer matrix.

    Args:
        entries: Shape ``(nonzeros, 3)``: row, column and value. A few per topological feature.
    """
    rows: dict[int, dict[int, Fraction]] = defaultdict(dict)
    for i, j, value in entries.tolist():
        rows[i][j] = Fraction(value)

    pivots: dict[int, int] = {}
    for i in sorted(rows, key=lambda i: (len(rows[i]), i)):
        row = rows[i]
        while row and (lead := max(row)) in pivots:
            pivot_row = rows[pivots[lead]]
            factor = row[lead] / pivot_row[lead]
            for j, value in pivot_row.items():
                row[j] = row.get(j, Fraction(0)) - factor * value
                if not row[j]:
                    del row[j]
        if row:
            pivots[lead] = i
    return np.array(sorted(pivots.values()), dtype=int), np.array(sorted(pivots), dtype=int)
