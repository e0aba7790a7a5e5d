"""Peeling: the triangular order of a distributed incidence matrix.

A row with one unknown column left *settles* it, and becomes its *pivot*. When no such row is left,
one column becomes a *symbol*, an unknown whose value is found later, and peeling goes on.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import sparse

from dolfinx_divfree._arrays import Array, IntArray, ranges
from dolfinx_divfree._graphs.exchange import Halo, Layout, gather, send


@dataclass(frozen=True)
class Level:
    """Pivot rows that depend on earlier levels alone, and the columns they settle. Local."""

    rows: IntArray
    columns: IntArray
    signs: IntArray


class Peeling:
    """The peeled form of a matrix with a few entries of +-1 in each row.

    A column is settled by its owner, which holds a copy of every row that touches it. *Local*
    columns are the owned ones, then the ghosts; -1 is a spare last one that stands for no entry.

    Attributes:
        columns: The layout of the columns.
        row_ids: Global index of each row held here.
        entries: Local columns of those rows, shape ``(rows, width)``.
        signs: Their values.
        last_column: The largest global column of each of those rows.
        num_local: Number of local columns.
        ghosts: Access to the ghost columns.
        held: Access to the rows held here.
        rounds: The levels that this rank peels between one exchange and the next.
        symbols: Owned index of the symbols.
        is_pivot: Which owned rows are pivots.
    """

    def __init__(self, rows: Layout, columns: Layout, entries: IntArray, signs: IntArray) -> None:
        """Peel the matrix whose owned rows have the global columns ``entries``, -1 for none.

        Collective. Columns in no row take no part.
        """
        self.columns = columns
        self.row_ids, entries, self.signs = _copy_to_column_owners(rows, columns, entries, signs)
        self.last_column = reduce(np.maximum, entries.T)
        far = (entries >= 0) & ~columns.owns(entries)
        ghosts, position = np.unique(entries[far], return_inverse=True)
        self.entries = np.where(entries >= 0, entries - columns.start, -1)
        self.entries[far] = columns.size + position
        self.num_local = columns.size + ghosts.size
        self.ghosts = Halo(columns, ghosts)
        self.held = Halo(rows, self.row_ids)

        self.rounds: list[list[Level]] = []
        self.symbols = self._peel()
        pivots = np.zeros(self.row_ids.size, dtype=bool)
        for levels in self.rounds:
            for level in levels:
                pivots[level.rows] = True
        self.is_pivot = self.held.push(pivots, np.zeros(rows.size, dtype=bool), np.logical_or)

    def substitute(self, right_side: Array, symbol_values: Array) -> tuple[Array, Array]:
        """Solve the pivot rows for given values of the symbols. Collective.

        Args:
            right_side: A value for each row held here.
            symbol_values: A value for each owned symbol.

        Returns:
            The value of each owned column, and the residual of each row held here.
        """
        owned = self.columns.size
        x = np.zeros(self.num_local + 1, dtype=right_side.dtype)
        x[self.symbols] = symbol_values

        def residual(rows: IntArray | slice) -> Array:
            return right_side[rows] - (self.signs[rows] * x[self.entries[rows]]).sum(axis=1)

        for levels in self.rounds:
            for level in levels:
                x[level.columns] = level.signs * residual(level.rows)
            x[owned:-1] = self.ghosts.pull(x)
        return x[:owned], residual(slice(None))

    def _peel(self) -> IntArray:
        comm, owned = self.columns.comm, self.columns.size
        present = self.entries >= 0
        count = present.sum(axis=1, dtype=np.int32)
        rows_of = sparse.csr_array(
            (
                np.ones(count.sum(), dtype=np.int8),
                self.entries[present],
                np.r_[0, np.cumsum(count)],
            ),
            shape=(count.size, self.num_local),
        ).tocsc()
        degree = np.diff(rows_of.indptr)
        unknown = np.append(degree > 0, False)
        claim = np.empty(owned, dtype=np.int64)

        def settle(columns: IntArray) -> IntArray:
            """Mark columns as known; return the rows that are ready as a result."""
            unknown[columns] = False
            touched = rows_of.indices[ranges(rows_of.indptr[columns], degree[columns])]
            np.subtract.at(count, touched, np.int32(1))
            return touched[count[touched] == 1]

        def peel_from(ready: IntArray) -> list[Level]:
            levels = []
            while ready.size:
                slot = unknown[self.entries[ready]].argmax(axis=1)
                target = self.entries[ready, slot]
                bids = np.flatnonzero(target < owned)
                claim[target[bids]] = bids
                won = bids[claim[target[bids]] == bids]
                levels.append(Level(ready[won], target[won], self.signs[ready[won], slot[won]]))
                ready = settle(target[won])
            return levels

        symbols: list[int] = []
        ready: IntArray = np.flatnonzero(count == 1)
        while True:
            self.rounds.append(peel_from(ready))
            ready = settle(owned + np.flatnonzero(unknown[owned:-1] & ~self.ghosts.pull(unknown)))
            busy, unfinished = gather(comm, np.array([[ready.size, unknown[:owned].any()]])).T
            if not unfinished.any():
                return np.array(symbols, dtype=np.int64)
            if not busy.any() and unfinished[comm.rank]:
                # The best symbol leaves some row with a single unknown, so that peeling resumes.
                near = self.entries[count == 2].ravel()
                near = near[unknown[near] & (near < owned)]
                symbols.append(int(near[0] if near.size else unknown.argmax()))
                ready = settle(np.array(symbols[-1:]))


def _copy_to_column_owners(
    rows: Layout, columns: Layout, entries: IntArray, signs: IntArray
) -> tuple[IntArray, IntArray, IntArray]:
    """Return the rows, of any rank, that touch this rank's columns."""
    near = columns.owns(entries)
    row, slot = np.nonzero((entries >= 0) & ~near)
    row, rank = np.unique(np.column_stack([row, columns.owner(entries[row, slot])]), axis=0).T
    ids, far_entries, far_signs = send(rows.comm, rank, rows.start + row, entries[row], signs[row])
    kept = np.flatnonzero(near.any(axis=1))
    return (
        np.r_[rows.start + kept, ids],
        np.vstack([entries[kept], far_entries]),
        np.vstack([signs[kept], far_signs]),
    )
