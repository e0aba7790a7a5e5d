"""Peeling: the triangular order of a distributed incidence matrix.

A row with one unknown column left *settles* it, and becomes its *pivot*. When no such row is left,
one column becomes a *symbol*, an unknown whose value is found later, and peeling goes on.
"""

from functools import reduce

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._arrays import Array, IntArray
from dolfinx_divfree._parallel.exchange import Halo, Layout, gather, send
from dolfinx_divfree._parallel.loader import load
from dolfinx_divfree._parallel.spanning import positions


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
        library: The kernels.
        rounds: What this rank peels between one exchange and the next: pairs of a row and the
            column that it settles, with -1 as a symbol's row.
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
        self.entries = np.where(entries >= 0, entries - columns.start, -1).astype(np.int32)
        self.entries[far] = columns.size + position
        self.num_local = columns.size + ghosts.size
        self.ghosts = Halo(columns, ghosts)
        self.held = Halo(rows, self.row_ids)

        self.library = load(columns.comm, "peeling")
        self.rounds: list[IntArray] = []
        steps = self._peel()
        self.symbols = steps[steps[:, 0] < 0, 1].astype(np.int64)
        pivots = np.zeros(self.row_ids.size + 1, dtype=bool)
        pivots[steps[:, 0]] = True
        self.is_pivot = self.held.push(pivots[:-1], np.zeros(rows.size, dtype=bool), np.logical_or)

    def substitute(self, right_side: Array, symbol_values: Array) -> tuple[Array, Array]:
        """Solve the pivot rows for given values of the symbols. Collective.

        Args:
            right_side: A value for each row held here.
            symbol_values: A value for each owned symbol.

        Returns:
            The value of each owned column, and the residual of each row held here.
        """
        owned, right_side = self.columns.size, right_side.astype(PETSc.ScalarType)
        x = np.zeros(self.num_local + 1, dtype=right_side.dtype)
        x[self.symbols] = symbol_values
        for steps in self.rounds:
            self.library.substitute(*self.matrix, len(steps), steps, right_side, x)
            x[owned:-1] = self.ghosts.pull(x)
        return x[:owned], right_side - (self.signs * x[self.entries]).sum(axis=1)

    def substitute_back(self, load: Array, rows: Array) -> tuple[Array, Array]:
        """Apply the transpose of :meth:`substitute`. Collective.

        Args:
            load: A value for each owned column.
            rows: A value for each row held here, which weighs its residual.

        Returns:
            A value for each row held here, and one for each owned symbol.
        """
        owned, rows = self.columns.size, rows.astype(PETSc.ScalarType)
        x = np.zeros(self.num_local + 1, dtype=rows.dtype)
        x[:owned], used = load, np.flatnonzero(rows)
        np.subtract.at(x, self.entries[used], self.signs[used] * rows[used, None])
        for steps in reversed(self.rounds):
            self.ghosts.push(x[owned:-1], x)
            x[owned:] = 0
            self.library.substitute_back(*self.matrix, len(steps), steps, x, rows)
        return rows, x[self.symbols]

    @property
    def matrix(self) -> tuple[IntArray, IntArray, int]:
        """The rows, as the kernels take them."""
        return self.entries, self.signs, self.entries.shape[1]

    def _peel(self) -> IntArray:
        """Fill :attr:`rounds`, and return all their steps."""
        comm, owned = self.columns.comm, self.columns.size
        starts, slots = positions(comm, self.entries, self.num_local)
        count = reduce(np.add, (self.entries >= 0).view(np.int8).T).copy()
        unknown = starts[1:] > starts[:-1]
        queues, state = np.empty((2, count.size), dtype=np.int32), np.zeros(6, dtype=np.int64)
        for size in (1, 2):
            rows = np.flatnonzero(count == size)
            queues[size - 1, : rows.size], state[2 * size - 1] = rows, rows.size
        steps, news = np.empty((owned, 2), dtype=np.int32), np.empty(0, dtype=np.int32)
        stalls, symbols = 0, 0
        while True:
            first = state[-1]
            self.library.peel(
                *(self.entries, self.entries.shape[1], owned, starts, slots, count, unknown),
                *(*queues, state, steps, news.size, news, symbols),
            )
            self.rounds.append(steps[first : state[-1]])
            known = unknown[owned:] & ~self.ghosts.pull(unknown)
            news = (owned + np.flatnonzero(known)).astype(np.int32)
            busy, unfinished = gather(comm, np.array([[news.size, unknown[:owned].any()]])).T
            if not unfinished.any():
                return steps[: state[-1]]
            # A symbol may be needless if another rank makes one too. Allowing twice as many at each
            # stall keeps both those and the rounds few.
            stalls += not busy.any()
            symbols = 0 if busy.any() else 2 ** min(stalls - 1, 31)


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
        np.vstack([signs[kept], far_signs]).astype(np.int8, copy=False),
    )
