"""What peeling leaves: a few rows, written in terms of the symbols."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from dolfinx_divfree._arrays import Array, BoolArray, IntArray, ranges
from dolfinx_divfree._errors import require
from dolfinx_divfree._parallel.exact import independent_block
from dolfinx_divfree._parallel.exchange import Layout, anywhere, gather, send
from dolfinx_divfree._parallel.peeling import Peeling


class Remainder:
    """The rank of a peeled matrix, settled exactly on its symbols and its leftover rows.

    Attributes:
        dependent_columns: Owned index of the columns that depend on the others.
        dependent_rows: Which owned leftover rows depend on the pivots and on each other.
    """

    def __init__(self, peeling: Peeling, rows: Layout, leftover: BoolArray) -> None:
        """Eliminate the owned rows marked ``leftover``. Collective.

        Together with the pivots they must span all rows.
        """
        comm = rows.comm
        self._peeling = peeling
        self._symbols = Layout.of(comm, peeling.symbols.size)
        entries = np.empty((0, 3), dtype=np.int64)
        # Of the ranks that hold a row, the owner of its last column speaks for it.
        held = np.flatnonzero(peeling.held.pull(leftover))
        held = held[peeling.columns.owns(peeling.last_column[held])]
        if self._symbols.total and anywhere(comm, held.size):
            values = _symbolic_columns(peeling, self._symbols)
            found = values.combine(peeling.entries[held], peeling.signs[held]).tocoo()
            ids = peeling.row_ids[held[found.row]]
            entries = gather(comm, np.column_stack([ids, found.col, found.data]))

        block_rows, self._block_columns = independent_block(entries)
        self._block_rows = held[np.isin(peeling.row_ids[held], block_rows)]
        order = gather(comm, peeling.row_ids[self._block_rows])
        self._block_order = np.argsort(order)
        entries = entries[np.isin(entries[:, 0], block_rows)]
        self._block = sparse.csc_array(
            (entries[:, 2] * 1.0, (np.searchsorted(block_rows, entries[:, 0]), entries[:, 1])),
            shape=(block_rows.size, self._symbols.total),
        )[:, self._block_columns]

        self.dependent_columns = peeling.symbols[~np.isin(self._symbols.owned, self._block_columns)]
        self.dependent_rows = leftover.copy()
        self.dependent_rows[block_rows[rows.owns(block_rows)] - rows.start] = False

    def solve(self, right_side: Array) -> Array:
        """Return the owned columns' values, zero on dependent ones, that meet all independent rows.

        Collective. ``right_side`` has a value for each owned row.
        """
        right_side = self._peeling.held.pull(right_side)
        symbols = np.zeros(self._symbols.total, dtype=right_side.dtype)
        x, residual = self._peeling.substitute(right_side, symbols[self._symbols.owned])
        if self._block_columns.size:
            residual = gather(self._symbols.comm, residual[self._block_rows])[self._block_order]
            symbols[self._block_columns] = spsolve(self._block.astype(residual.dtype), residual)
            x, _ = self._peeling.substitute(right_side, symbols[self._symbols.owned])
        return x

    def solve_transposed(self, load: Array) -> Array:
        """Return the owned rows' values whose image is the load on all independent columns.

        Collective. This is the transpose of :meth:`solve`.
        """
        peeling, weights = self._peeling, np.zeros(self._peeling.row_ids.size, dtype=load.dtype)
        rows, symbols = peeling.substitute_back(load, weights)
        if self._block_columns.size:
            symbols = gather(self._symbols.comm, symbols)[self._block_columns]
            found = np.empty_like(symbols)
            found[self._block_order] = spsolve(self._block.T.astype(found.dtype), symbols)
            weights = weights.astype(found.dtype)
            weights[self._block_rows] = found[
                Layout.of(self._symbols.comm, self._block_rows.size).owned
            ]
            rows, _ = peeling.substitute_back(load, weights)
        return peeling.held.push(rows, np.zeros(self.dependent_rows.size, dtype=rows.dtype))


class _Combinations:
    """An integer combination of the symbols for each local column, each written once."""

    def __init__(self, num_columns: int, num_symbols: int) -> None:
        self._num_symbols = num_symbols
        self._start = np.zeros(num_columns + 1, dtype=np.int64)
        self.count = np.zeros(num_columns + 1, dtype=np.int64)
        self._terms = np.empty((64, 2), dtype=np.int64)
        self._used = np.zeros(1, dtype=np.int64)

    @property
    def largest(self) -> int:
        """The largest magnitude of a value."""
        return int(np.abs(self._terms[: self._used[0], 1]).max(initial=0))

    def write(self, columns: IntArray, symbols: IntArray, values: IntArray) -> None:
        """Store terms; those of one column must be adjacent."""
        used, end = self._used[0], self._used[0] + columns.size
        if end > len(self._terms):
            self._terms = np.resize(self._terms, (2 * end, 2))
        self._terms[used:end] = np.column_stack([symbols, values])
        columns, first, count = np.unique(columns, return_index=True, return_counts=True)
        self._start[columns], self.count[columns] = used + first, count
        self._used[0] = end

    def settle(self, peeling: Peeling, steps: IntArray) -> None:
        """Store the terms that make the steps' rows vanish."""
        sums = np.zeros(self._num_symbols, dtype=np.int64)
        while True:
            store = self._start, self.count, self._terms, len(self._terms), self._used, sums
            done = peeling.library.substitute_symbols(*peeling.matrix, len(steps), steps, *store)
            if done == len(steps):
                return
            steps, self._terms = steps[done:], np.resize(self._terms, (2 * len(self._terms), 2))

    def read(self, columns: IntArray) -> tuple[IntArray, IntArray, IntArray]:
        """Return the terms of the columns: position in ``columns``, symbol and value."""
        count = self.count[columns]
        symbols, values = self._terms[ranges(self._start[columns], count)].T
        return np.repeat(np.arange(columns.size), count), symbols, values

    def combine(self, columns: IntArray, signs: IntArray) -> sparse.csr_array:
        """Return the signed sum over each row of ``columns``, as a rows x symbols matrix."""
        position, symbols, values = self.read(columns.ravel())
        sums = sparse.csr_array(
            (values * signs.ravel()[position], (position // columns.shape[1], symbols)),
            shape=(len(columns), self._num_symbols),
        )
        sums.sum_duplicates()  # SciPy 1.13.0 leaves them.
        sums.eliminate_zeros()
        return sums


def _symbolic_columns(peeling: Peeling, symbols: Layout) -> _Combinations:
    """Return every column in terms of the symbols, such that the pivot rows vanish. Collective."""
    comm, ghosts = symbols.comm, peeling.ghosts
    values = _Combinations(peeling.num_local, symbols.total)
    values.write(peeling.symbols, symbols.owned, np.ones(symbols.size, dtype=np.int64))
    unsent = np.ones(ghosts.served.size, dtype=bool)
    for steps in peeling.rounds:
        values.settle(peeling, steps)
        fresh = np.flatnonzero(unsent & (values.count[ghosts.served] > 0))
        unsent[fresh] = False
        position, *terms = values.read(ghosts.served[fresh])
        reader, slot = ghosts.readers[fresh[position]], ghosts.slots[fresh[position]]
        slot, *terms = send(comm, reader, slot, *terms)
        values.write(peeling.columns.size + slot, *terms)
    require(
        comm,
        values.largest < 2**50,
        "The mesh is too tightly knotted for exact 64-bit arithmetic. Refine it.",
        OverflowError,
    )
    return values
