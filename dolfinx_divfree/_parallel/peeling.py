"""Peeling: an order of rows and columns in which an incidence matrix is nearly triangular.

The matrix ``C`` is distributed, and has a few entries of +1 or -1 in each row. In this package it
is a discrete curl, with a row for each face and a column for each edge off a spanning tree.

To solve ``C x = b`` by substitution, take a row in which only one unknown is left, and solve for
that. The row is then the *pivot* of that column. If no such row is left, one unknown is declared a
*symbol*: it counts as known, and its value is found later. With the pivots and their columns first,
in the order in which they were found::

    C = [ L  S ]   pivot rows
        [ R  T ]   other rows

Here ``L`` is lower triangular with +1 or -1 on its diagonal, and ``S`` and ``T`` are the columns of
the symbols, which are few. There is no fill, and no decision depends on round-off.

This module finds the order, and solves with ``L`` and its transpose; ``peeling.c`` holds the loops.
``remainder.py`` treats the Schur complement ``T - R L^-1 S``, and so completes the solver.
"""

from functools import reduce

import numpy as np

from dolfinx_divfree._arrays import SCALAR, Array, IntArray
from dolfinx_divfree._parallel.exchange import Halo, Layout
from dolfinx_divfree._parallel.loader import load
from dolfinx_divfree._parallel.messages import allreduce, rounds_to_wait, send
from dolfinx_divfree._parallel.spanning import positions

# The positions in the kernel's array of counters, as the enum in peeling.c has them.
_SINGLES_TAIL = 1
_PAIRS_TAIL = 3
_NUM_STEPS = 5
_NUM_COUNTERS = 6


class Peeling:
    """The pivots and symbols of a distributed incidence matrix, and substitution in their order.

    Only a column's owner solves for it. So each rank holds a copy of every row that touches one of
    its columns: these are its *held* rows. The *local* columns are the owned ones, followed by the
    other columns of the held rows, as ghosts. An array on the local columns has one spare entry at
    its end, so that the index -1 can stand for no column.

    Attributes:
        columns: The layout of the columns.
        num_local_columns: The number of owned and ghost columns.
        ghost_columns: The exchange between the ghost columns and their owners.
        row_ids: The global index of each held row.
        held_rows: The exchange between the held rows and their owners.
        entries: The local columns of each held row, of shape ``(rows, width)``; -1 for none.
        signs: The values of those entries, in the same shape.
        last_column: The largest global column of each held row. Its owner speaks for that row.
        library: The compiled kernels.
        rounds: For each stretch between two exchanges, the steps that this rank takes, of shape
            ``(steps, 2)``. A step is a held row and the owned column whose pivot it is. The row is
            -1 if the column is a symbol. All ranks have the same number of rounds.
        symbols: The owned indices of the columns that are symbols.
        is_pivot: For each owned row, whether it is a pivot.
    """

    def __init__(self, rows: Layout, columns: Layout, entries: IntArray, signs: IntArray) -> None:
        """Peel a matrix. Collective. Columns that are in no row take no part.

        Args:
            rows: The layout of the rows.
            columns: The layout of the columns.
            entries: The global columns of each owned row, of shape ``(rows, width)``; -1 for none.
            signs: The values of those entries, in the same shape.
        """
        self.columns = columns
        self.row_ids, entries, self.signs = _copy_to_column_owners(rows, columns, entries, signs)
        # On so short an axis, this is faster than entries.max(axis=1).
        self.last_column = reduce(np.maximum, entries.T)

        is_ghost = (entries >= 0) & ~columns.owns(entries)
        ghost_ids, ghost_index = np.unique(entries[is_ghost], return_inverse=True)
        self.entries = np.where(entries >= 0, entries - columns.start, -1).astype(np.int32)
        self.entries[is_ghost] = columns.size + ghost_index
        self.num_local_columns = columns.size + ghost_ids.size
        self.ghost_columns = Halo(columns, ghost_ids)
        self.held_rows = Halo(rows, self.row_ids)

        self.library = load(columns.comm, "peeling")
        self.rounds: list[IntArray] = []
        step_rows, step_columns = self._peel().T
        self.symbols = step_columns[step_rows < 0].astype(np.int64)
        # The spare last entry takes the row -1 of the symbols.
        is_held_pivot = np.zeros(self.row_ids.size + 1, dtype=bool)
        is_held_pivot[step_rows] = True
        self.is_pivot = np.zeros(rows.size, dtype=bool)
        self.held_rows.push(is_held_pivot[:-1], self.is_pivot, np.logical_or)

    def substitute(self, right_side: Array, symbol_values: Array) -> tuple[Array, Array]:
        """Solve the pivot rows of ``C x = b``, for given values of the symbols. Collective.

        Args:
            right_side: The entry of ``b`` in each held row.
            symbol_values: The entry of ``x`` at each owned symbol.

        Returns:
            ``x`` on the owned columns, and the residual ``b - C x`` on the held rows.
        """
        num_owned = self.columns.size
        right_side = right_side.astype(SCALAR)
        x = np.zeros(self.num_local_columns + 1, dtype=SCALAR)
        x[self.symbols] = symbol_values
        for steps in self.rounds:
            self.library.substitute(*self.kernel_matrix, len(steps), steps, right_side, x)
            x[num_owned:-1] = self.ghost_columns.pull(x)
        residual = right_side - (self.signs * x[self.entries]).sum(axis=1)
        return x[:num_owned], residual

    def substitute_transposed(
        self, column_values: Array, residual_weights: Array
    ) -> tuple[Array, Array]:
        """Apply the transpose of the linear map :meth:`substitute`. Collective.

        The arguments pair with the results of that method, and the results with its arguments.

        Args:
            column_values: A value for each owned column.
            residual_weights: A value for each held row.

        Returns:
            A value for each held row, and one for each owned symbol. The values of a row's copies
            on several ranks have yet to be summed.
        """
        num_owned = self.columns.size
        row_values = residual_weights.astype(SCALAR)
        x = np.zeros(self.num_local_columns + 1, dtype=SCALAR)
        x[:num_owned] = column_values
        weighted = np.flatnonzero(row_values)
        np.subtract.at(x, self.entries[weighted], self.signs[weighted] * row_values[weighted, None])
        for steps in reversed(self.rounds):
            self.ghost_columns.push(x[num_owned:-1], x)
            x[num_owned:] = 0
            self.library.substitute_transposed(
                *self.kernel_matrix, len(steps), steps, x, row_values
            )
        return row_values, x[self.symbols]

    @property
    def kernel_matrix(self) -> tuple[IntArray, IntArray, int]:
        """The held rows as the kernels take them: the entries, their signs, and the width."""
        return self.entries, self.signs, self.entries.shape[1]

    def _peel(self) -> IntArray:
        """Fill :attr:`rounds`, and return the steps of all rounds in one array. Collective.

        In each round, every rank peels as far as it can, and then learns which of its ghost columns
        have become known. Symbols are allowed after a round in which no rank learnt of any. A front
        that would take too long to cross the ranks is cut short, by allowing them in every round.
        """
        comm = self.columns.comm
        num_owned = self.columns.size
        width = self.entries.shape[1]
        # For each column, the places in the flattened entries at which it stands.
        starts, slots = positions(comm, self.entries, self.num_local_columns)
        unknowns_in_row = reduce(np.add, (self.entries >= 0).view(np.int8).T).copy()
        is_unknown = starts[1:] > starts[:-1]

        counters = np.zeros(_NUM_COUNTERS, dtype=np.int64)
        # A row with one unknown is a pivot. One with two becomes a pivot if either is made a
        # symbol.
        singles, counters[_SINGLES_TAIL] = _queue_of_rows(unknowns_in_row, 1)
        pairs, counters[_PAIRS_TAIL] = _queue_of_rows(unknowns_in_row, 2)
        steps = np.empty((num_owned, 2), dtype=np.int32)
        known_ghosts = np.empty(0, dtype=np.int32)
        num_stalls = 0
        max_symbols = 0
        while True:
            first_step = counters[_NUM_STEPS]
            self.library.peel(
                self.entries,
                width,
                num_owned,
                starts,
                slots,
                unknowns_in_row,
                is_unknown,
                singles,
                pairs,
                counters,
                steps,
                known_ghosts.size,
                known_ghosts,
                max_symbols,
            )
            self.rounds.append(steps[first_step : counters[_NUM_STEPS]])

            has_become_known = is_unknown[num_owned:] & ~self.ghost_columns.pull(is_unknown)
            known_ghosts = (num_owned + np.flatnonzero(has_become_known)).astype(np.int32)
            status = np.array([known_ghosts.size, is_unknown[:num_owned].any()])
            can_go_on, is_unfinished = allreduce(comm, status)
            if not is_unfinished:
                return steps[: counters[_NUM_STEPS]]
            if can_go_on and len(self.rounds) < rounds_to_wait(comm):
                max_symbols = 0
            else:
                # A symbol may be needless if another rank makes one too. Allowing twice as many at
                # each stall keeps both those and the rounds few. No rank has 2**31 columns.
                max_symbols = 2 ** min(num_stalls, 31)
                num_stalls += 1


def _queue_of_rows(unknowns_in_row: IntArray, count: int) -> tuple[IntArray, int]:
    """Return a queue of the rows that have ``count`` unknowns, and its length.

    The array has room for every row, since each enters the queue at most once.
    """
    rows = np.flatnonzero(unknowns_in_row == count)
    queue = np.empty(unknowns_in_row.size, dtype=np.int32)
    queue[: rows.size] = rows
    return queue, rows.size


def _copy_to_column_owners(
    rows: Layout, columns: Layout, entries: IntArray, signs: IntArray
) -> tuple[IntArray, IntArray, IntArray]:
    """Return the rows, of any rank, that touch this rank's columns. Collective.

    The arguments are those of :class:`Peeling`.

    Returns:
        The global index of each such row, its global columns, and its signs.
    """
    is_owned = columns.owns(entries)
    row, position = np.nonzero((entries >= 0) & ~is_owned)
    row_and_rank = np.column_stack([row, columns.owner(entries[row, position])])
    sent, destinations = np.unique(row_and_rank, axis=0).T
    received_ids, received_entries, received_signs = send(
        rows.comm, destinations, rows.start + sent, entries[sent], signs[sent]
    )
    kept = np.flatnonzero(is_owned.any(axis=1))
    return (
        np.r_[rows.start + kept, received_ids],
        np.vstack([entries[kept], received_entries]),
        np.vstack([signs[kept], received_signs]).astype(np.int8, copy=False),
    )
