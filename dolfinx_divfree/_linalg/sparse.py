"""Distributed sparse matrices, held as one SciPy matrix on each rank.

Each rank owns a range of the rows. A matrix takes one of three forms:

- :class:`Entries` are triplets with global indices, which any rank may contribute.
- *Owned rows with global columns* are a plain ``csr_array``. The functions here multiply and
  transpose matrices in that form.
- :class:`Rows` have their columns in a local numbering, and so can multiply distributed vectors.

SciPy's sums and products take work arrays as long as a row, which with global columns would grow
with the whole problem. So those go through :func:`added` and :func:`multiplied`.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from dolfinx_divfree._arrays import Array, IntArray, Operator
from dolfinx_divfree._parallel.exchange import Halo, Layout
from dolfinx_divfree._parallel.messages import send
from dolfinx_divfree._parallel.numbering import GhostedNumbering


class CSR(NamedTuple):
    """A matrix in compressed sparse row format, in the order in which the C kernels take it.

    Row ``i`` has the ``columns`` and the ``values`` from ``starts[i]`` up to ``starts[i + 1]``.
    """

    num_rows: int
    starts: IntArray
    columns: IntArray
    values: Array


class BlockCSR(NamedTuple):
    """A matrix of dense blocks in compressed sparse row format, in the order of the C kernels.

    Block row ``i`` has the ``columns`` and the ``blocks`` from ``starts[i]`` up to
    ``starts[i + 1]``. The first axis of ``blocks`` counts the blocks.
    """

    starts: IntArray
    columns: IntArray
    blocks: Array


@dataclass(frozen=True)
class Entries:
    """Some entries of a matrix, in coordinate format. Entries at the same position add up.

    Attributes:
        rows: The global row of each entry. Any rank may own it.
        columns: Its global column.
        values: Its value.
    """

    rows: IntArray
    columns: IntArray
    values: Array

    @classmethod
    def of(cls, rows: IntArray, columns: IntArray, values: Array | float) -> Self:
        """Return the entries of three arrays that broadcast to one shape."""
        return cls(*(array.ravel() for array in np.broadcast_arrays(rows, columns, values)))

    @classmethod
    def of_blocks(cls, rows: IntArray, columns: IntArray, block: Array) -> Self:
        """Return the nonzero entries of many copies of one dense block.

        Args:
            rows: The global rows of each copy, with the shape ``(copies, m)``.
            columns: The global columns of each copy, with the shape ``(copies, n)``.
            block: The block, with the shape ``(m, n)``.
        """
        i, j = np.nonzero(block)
        return cls.of(rows[:, i], columns[:, j], block[i, j])

    @classmethod
    def join(cls, parts: Iterable["Entries"]) -> Self:
        """Return the entries of all parts, of which there may be none."""
        empty = np.empty(0, dtype=np.int64)
        pieces = [Entries(empty, empty, empty), *parts]
        return cls(
            np.concatenate([piece.rows for piece in pieces]),
            np.concatenate([piece.columns for piece in pieces]),
            np.concatenate([piece.values for piece in pieces]),
        )

    def where(self, keep: Array) -> "Entries":
        """Return the entries that a mask or an array of indices selects."""
        return Entries(self.rows[keep], self.columns[keep], self.values[keep])

    def owned_rows(self, rows: Layout, width: int) -> sparse.csr_array:
        """Sum the entries of all ranks, and return the owned rows with global columns. Collective.

        Args:
            rows: The distribution of the rows over the ranks.
            width: The global number of columns.
        """
        is_off_rank = ~rows.owns(self.rows)
        sent = self.where(is_off_rank)
        owners = rows.owner(sent.rows)
        received = Entries(*send(rows.comm, owners, sent.rows, sent.columns, sent.values))
        # The two conditions only save copies.
        owned = self.where(~is_off_rank) if sent.rows.size else self
        if received.rows.size:
            owned = Entries.join([owned, received])
        matrix = sparse.csr_array(
            (owned.values, (owned.rows - rows.start, owned.columns)), shape=(rows.size, width)
        )
        matrix.sum_duplicates()  # SciPy 1.13.0 leaves them.
        matrix.eliminate_zeros()
        return matrix


@dataclass(frozen=True)
class Rows:
    """One rank's rows of a distributed sparse matrix ``A``, ready for products with vectors.

    Attributes:
        columns: The local numbering of the columns: the owned ones, then the ghosts that these
            rows use.
        matrix: The rows, with their columns in that numbering.
    """

    columns: GhostedNumbering
    matrix: sparse.csr_array

    @classmethod
    def of(cls, rows: sparse.csr_array, layout: Layout) -> Self:
        """Return rows with their global columns made local. Collective.

        ``layout`` is the distribution of the columns. The values are shared with ``rows``.
        """
        columns = GhostedNumbering(layout, rows.indices)
        starts = rows.indptr.astype(np.int32)
        shape = (rows.shape[0], columns.size)
        return cls(columns, sparse.csr_array((rows.data, columns.indices, starts), shape=shape))

    @property
    def arrays(self) -> CSR:
        """The matrix for the C kernels, with local columns and 32-bit indices."""
        matrix = self.matrix
        starts = matrix.indptr.astype(np.int32, copy=False)
        columns = matrix.indices.astype(np.int32, copy=False)
        return CSR(matrix.shape[0], starts, columns, matrix.data)

    def __abs__(self) -> "Rows":
        """Return the matrix of the entries' absolute values. Not collective."""
        # SciPy's own would first sort this matrix's arrays, in place.
        matrix = self.matrix
        arrays = np.abs(matrix.data), matrix.indices.copy(), matrix.indptr.copy()
        return Rows(self.columns, sparse.csr_array(arrays, matrix.shape))

    def with_global_columns(self) -> sparse.csr_array:
        """Return the rows with global columns, which undoes :meth:`of`. Not collective."""
        matrix = self.matrix
        column_ids = self.columns.ids[matrix.indices]
        shape = (matrix.shape[0], self.columns.layout.total)
        return sparse.csr_array((matrix.data, column_ids, matrix.indptr), shape=shape)

    def times(self, x: Array) -> Array:
        """Return this rank's rows of ``A x``, given the owned part of ``x``. Collective."""
        return np.asarray(self.matrix @ self.columns.extend(x))

    def transposed_times(self, y: Array) -> Array:
        """Return the owned part of ``A^T y``, given ``y`` on this rank's rows. Collective."""
        return self.columns.reduce(self.matrix.T @ y)


def on_used_columns(
    operation: Callable[..., Any], *matrices: sparse.csr_array, block: int = 1
) -> Any:
    """Return the result of an operation on matrices of one width, at a cost that ignores it.

    Args:
        operation: Takes the matrices, and returns one in the CSR or BSR format with their columns.
            If the matrices are wider than they have entries, it sees only the columns in use.
        *matrices: Its arguments.
        block: The width of the result's blocks.
    """
    width = matrices[0].shape[1]
    if width <= sum(matrix.nnz for matrix in matrices):
        return operation(*matrices)
    used = np.unique(np.concatenate([matrix.indices for matrix in matrices]) // block)

    def narrowed(columns: IntArray) -> IntArray:
        return np.asarray(block * used.searchsorted(columns // block) + columns % block)

    result = operation(*(with_columns(each, narrowed, block * used.size) for each in matrices))
    arrays = result.data, used[result.indices], result.indptr
    return type(result)(arrays, shape=(result.shape[0], width))


def added(*matrices: sparse.csr_array) -> sparse.csr_array:
    """Return the sum of matrices with global columns. Not collective."""
    return on_used_columns(lambda *terms: reduce(add, terms), *matrices)


def multiplied(left: sparse.sparray, right: sparse.csr_array) -> sparse.csr_array:
    """Return ``left @ right``, where ``right`` has global columns. Not collective."""
    return on_used_columns(lambda narrow: sparse.csr_array(left @ narrow), right)


def sum_over_ranks(local: sparse.csr_array, numbering: GhostedNumbering) -> sparse.csr_array:
    """Sum the square matrices of all ranks, and return the owned rows with global columns.

    Collective. The rows and the columns of ``local`` are both in the local ``numbering``.
    """
    layout = numbering.layout
    if layout.comm.size == 1:
        return local
    ids = numbering.ids
    ghost_part = local[layout.size :].tocoo()
    ghost_part = Entries(ids[layout.size + ghost_part.row], ids[ghost_part.col], ghost_part.data)
    owned_part = Rows(numbering, local[: layout.size]).with_global_columns()
    return added(owned_part, ghost_part.owned_rows(layout, layout.total))


def with_ghost_rows(owned: sparse.csr_array, ghosts: Halo, count: int) -> sparse.csr_array:
    """Return the owned rows of a matrix, followed by copies of other ranks' rows. Collective.

    Args:
        owned: The owned rows, with global columns. The result has global columns too.
        ghosts: The exchange for the rows to fetch, in the order in which they are appended.
        count: The number of those rows.
    """
    sent = owned[ghosts.served].tocoo()
    rows, columns, values = send(
        ghosts.comm, ghosts.readers[sent.row], ghosts.slots[sent.row], sent.col, sent.data
    )
    received = sparse.csr_array((values, (rows, columns)), shape=(count, owned.shape[1]))
    return sparse.vstack([owned, received], format="csr") if count else owned


def with_columns(rows: sparse.csr_array, renumber: Operator, width: int) -> sparse.csr_array:
    """Return rows with their global columns renumbered, in a matrix of a new ``width``."""
    columns = renumber(rows.indices.astype(np.int64))
    return sparse.csr_array((rows.data, columns, rows.indptr), (rows.shape[0], width))


def product(left: sparse.csr_array, right: sparse.csr_array, layout: Layout) -> sparse.csr_array:
    """Return this rank's rows of ``left @ right``, with global columns. Collective.

    Args:
        left: Any rows of the left factor, with global columns.
        right: The owned rows of the right factor, with global columns.
        layout: The distribution of the right factor's rows.
    """
    rows = Rows.of(left, layout)
    local_rows = with_ghost_rows(right, rows.columns.ghosts, rows.columns.ghost_ids.size)
    return multiplied(rows.matrix, local_rows)


def transposed(owned: sparse.csr_array, rows: Layout, columns: Layout) -> sparse.csr_array:
    """Return the owned rows of a matrix's transpose, with global columns. Collective.

    Args:
        owned: The owned rows of the matrix, with global columns.
        rows: The distribution of the matrix's rows.
        columns: The distribution of its columns, which become the rows of the result.
    """
    if rows.comm.size == 1:
        return sparse.csr_array(owned.T)
    entries = owned.tocoo()
    swapped = Entries(entries.col, rows.start + entries.row, entries.data)
    return swapped.owned_rows(columns, rows.total)
