"""The Schur complement that peeling leaves, and with it the rank and the inverse of the matrix.

Peeling orders an incidence matrix ``C`` so that::

    C = [ L  S ]   pivot rows
        [ R  T ]   leftover rows

where ``L`` is triangular with +1 or -1 on its diagonal. The unknowns of the last columns, which
substitution could not determine, are the *symbols*. Eliminating all others leaves the small integer
matrix ``T - R L^-1 S``. It is formed exactly, and ``fronts.py`` finds a largest invertible block
of it in rational arithmetic. So the rank of ``C`` is found with no tolerance.

The symbols and the leftover rows outside that block are *dependent*. For a discrete curl, the
dependent columns are the belts, and the dependent rows give the generators. Without them ``C`` is
invertible, and :class:`Remainder` solves with it and with its transpose.
"""

import numpy as np
from scipy import sparse

from dolfinx_divfree._arrays import Array, BoolArray, IntArray, ranges
from dolfinx_divfree._errors import require
from dolfinx_divfree._parallel.exchange import Layout
from dolfinx_divfree._parallel.fronts import InvertibleBlock
from dolfinx_divfree._parallel.messages import anywhere, send
from dolfinx_divfree._parallel.peeling import Peeling

_MAX_COEFFICIENT = 2**50
"""The bound on the entries of ``L^-1 S``. A sum of up to eight such integers is still exact in
double precision, and far from overflowing 64 bits."""
_INITIAL_CAPACITY = 64
"""The number of nonzero entries of ``L^-1 S`` for which there is room at first. It then doubles."""


class Remainder:
    """The dependent rows and columns of a peeled matrix, and a solver on the independent ones.

    Attributes:
        dependent_columns: The owned indices of the columns that depend on the others.
        dependent_rows: For each owned row, whether it is a leftover row that depends on the pivots
            and on the other leftover rows.
    """

    def __init__(self, peeling: Peeling, rows: Layout, leftover: BoolArray) -> None:
        """Form the Schur complement, and find an invertible block of it. Collective.

        Args:
            peeling: The peeled matrix.
            rows: The layout of its rows.
            leftover: For each owned row, whether it enters the Schur complement. These rows and the
                pivots must together span all rows.
        """
        comm = rows.comm
        self._peeling = peeling
        symbols = Layout.of(comm, peeling.symbols.size)
        # Of the ranks that hold a copy of a row, the owner of its last column contributes it.
        held = np.flatnonzero(peeling.held_rows.pull(leftover))
        held = held[peeling.columns.owns(peeling.last_column[held])]
        complement = _schur_complement(peeling, symbols, held)

        is_nonzero = np.diff(complement.indptr) > 0
        self._held_rows = held[is_nonzero]
        layout = Layout.of(comm, self._held_rows.size)
        self._block = InvertibleBlock(layout, symbols, complement[is_nonzero].tocoo())

        self.dependent_columns = peeling.symbols[~self._block.has_column]
        is_in_block = np.zeros(peeling.row_ids.size, dtype=bool)
        is_in_block[self._held_rows] = self._block.has_row
        is_independent = peeling.held_rows.push(is_in_block, ~leftover, np.logical_or)
        self.dependent_rows: BoolArray = ~is_independent

    def solve(self, right_side: Array) -> Array:
        """Solve the independent rows of ``C x = b``, with ``x`` zero on the dependent columns.

        Collective.

        Args:
            right_side: The entry of ``b`` in each owned row.

        Returns:
            ``x`` on the owned columns.
        """
        peeling = self._peeling
        right_side = peeling.held_rows.pull(right_side)
        x, residual = peeling.substitute(right_side, np.zeros(peeling.symbols.size))
        if not self._block.is_empty:
            # With the symbols at zero, the residual is the right side of the Schur complement.
            x, _ = peeling.substitute(right_side, self._block.solve(residual[self._held_rows]))
        return x

    def solve_transposed(self, load: Array) -> Array:
        """Solve ``C^T y = c`` in the independent columns, with ``y`` zero on the dependent rows.

        Collective. This is the transpose of :meth:`solve`.

        Args:
            load: The entry of ``c`` in each owned column.

        Returns:
            ``y`` on the owned rows.
        """
        peeling = self._peeling
        on_leftover = np.zeros(peeling.row_ids.size, dtype=load.dtype)
        y, residual = peeling.substitute_transposed(load, on_leftover)
        if not self._block.is_empty:
            on_leftover = on_leftover.astype(residual.dtype)
            on_leftover[self._held_rows] = self._block.solve(residual, transposed=True)
            y, _ = peeling.substitute_transposed(load, on_leftover)
        return peeling.held_rows.push(y, np.zeros(self.dependent_rows.size, dtype=y.dtype))


def _schur_complement(peeling: Peeling, symbols: Layout, held: IntArray) -> sparse.csr_array:
    """Return some rows of ``T - R L^-1 S``, with a column for each global symbol. Collective.

    Args:
        peeling: The peeled matrix.
        symbols: The layout of its symbols.
        held: The leftover rows that this rank contributes, as indices among those that it holds.
    """
    # The number of symbols is the same on all ranks, so all or none of them skip the exchange.
    if not (symbols.total and anywhere(symbols.comm, held.size)):
        return sparse.csr_array((held.size, symbols.total), dtype=np.int64)
    solution = _solve_symbolically(peeling, symbols)
    return solution.evaluate_rows(peeling.entries[held], peeling.signs[held])


class _SymbolicSolution:
    """The unknown of each local column, as an integer combination of the symbols.

    A *term* is a pair of a global symbol and its coefficient. The terms of one column are written
    once, and lie together in one growing array. Nothing here communicates.

    Attributes:
        term_count: The number of terms of each local column. A last zero serves the column -1.
    """

    def __init__(self, num_columns: int, num_symbols: int) -> None:
        self._num_symbols = num_symbols
        self._first_term = np.zeros(num_columns + 1, dtype=np.int64)
        self.term_count = np.zeros(num_columns + 1, dtype=np.int64)
        self._terms = np.empty((_INITIAL_CAPACITY, 2), dtype=np.int64)
        # This is an array so that the kernel can update it.
        self._num_terms = np.zeros(1, dtype=np.int64)

    @property
    def largest_coefficient(self) -> int:
        """The largest magnitude of a coefficient."""
        coefficients = self._terms[: self._num_terms[0], 1]
        return int(np.abs(coefficients).max(initial=0))

    def write(self, columns: IntArray, symbols: IntArray, coefficients: IntArray) -> None:
        """Store terms, each with its local column. The terms of one column must be adjacent."""
        start = self._num_terms[0]
        end = start + columns.size
        if end > len(self._terms):
            self._terms = np.resize(self._terms, (2 * end, 2))
        self._terms[start:end] = np.column_stack([symbols, coefficients])
        written, first, count = np.unique(columns, return_index=True, return_counts=True)
        self._first_term[written] = start + first
        self.term_count[written] = count
        self._num_terms[0] = end

    def read(self, columns: IntArray) -> tuple[IntArray, IntArray, IntArray]:
        """Return the terms of some local columns.

        Returns:
            For each term, the position of its column in ``columns``, its symbol and its
            coefficient.
        """
        count = self.term_count[columns]
        symbols, coefficients = self._terms[ranges(self._first_term[columns], count)].T
        return np.repeat(np.arange(columns.size), count), symbols, coefficients

    def substitute(self, peeling: Peeling, steps: IntArray) -> None:
        """Store for the column of each peeling step the terms that make its pivot row vanish."""
        # The system maps only those pages of this array that the kernel touches.
        workspace = np.zeros(self._num_symbols, dtype=np.int64)
        while True:
            num_done = peeling.library.substitute_symbols(
                *peeling.kernel_matrix,
                len(steps),
                steps,
                self._first_term,
                self.term_count,
                self._terms,
                len(self._terms),
                self._num_terms,
                workspace,
            )
            if num_done == len(steps):
                return
            # The kernel has run out of room.
            steps = steps[num_done:]
            self._terms = np.resize(self._terms, (2 * len(self._terms), 2))

    def evaluate_rows(self, columns: IntArray, signs: IntArray) -> sparse.csr_array:
        """Return some rows of ``C x`` as combinations of the symbols, with a column for each.

        Args:
            columns: The local columns of the rows, of shape ``(rows, width)``; -1 for none.
            signs: The values of those entries, in the same shape.
        """
        position, symbols, coefficients = self.read(columns.ravel())
        rows = position // columns.shape[1]
        sums = sparse.csr_array(
            (coefficients * signs.ravel()[position], (rows, symbols)),
            shape=(len(columns), self._num_symbols),
        )
        sums.sum_duplicates()  # SciPy 1.13.0 leaves them.
        sums.eliminate_zeros()
        return sums


def _solve_symbolically(peeling: Peeling, symbols: Layout) -> _SymbolicSolution:
    """Solve the pivot rows of ``C x = 0`` in terms of the symbols. Collective.

    Raises:
        OverflowError: If the coefficients grow too large to be exact.
    """
    comm = symbols.comm
    ghosts = peeling.ghost_columns
    solution = _SymbolicSolution(peeling.num_local_columns, symbols.total)
    solution.write(peeling.symbols, symbols.owned, np.ones(symbols.size, dtype=np.int64))
    is_unsent = np.ones(ghosts.served.size, dtype=bool)
    for steps in peeling.rounds:
        solution.substitute(peeling, steps)
        # The columns that have just got their terms go to the ranks that have them as ghosts.
        ready = np.flatnonzero(is_unsent & (solution.term_count[ghosts.served] > 0))
        is_unsent[ready] = False
        position, term_symbols, coefficients = solution.read(ghosts.served[ready])
        destinations = ghosts.readers[ready[position]]
        ghost_there = ghosts.slots[ready[position]]
        ghost_here, term_symbols, coefficients = send(
            comm, destinations, ghost_there, term_symbols, coefficients
        )
        solution.write(peeling.columns.size + ghost_here, term_symbols, coefficients)
    require(
        comm,
        solution.largest_coefficient < _MAX_COEFFICIENT,
        "The mesh is too tightly knotted for exact 64-bit arithmetic. Refine it.",
        OverflowError,
    )
    return solution
