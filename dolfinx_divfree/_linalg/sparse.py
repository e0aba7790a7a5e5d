"""Distributed sparse matrices: :class:`Rows`, and the :class:`Entries` that they are made of."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from dolfinx_divfree._arrays import Array, IntArray
from dolfinx_divfree._parallel.exchange import Halo, Layout, send
from dolfinx_divfree._parallel.numbering import Ghosted


@dataclass(frozen=True)
class Entries:
    """Global rows, global columns and values. Entries at one position add up."""

    rows: IntArray
    columns: IntArray
    values: Array

    @classmethod
    def of(cls, rows: IntArray, columns: IntArray, values: Array | float) -> Self:
        """Return the entries of three arrays that broadcast together."""
        return cls(*(array.ravel() for array in np.broadcast_arrays(rows, columns, values)))

    @classmethod
    def of_blocks(cls, rows: IntArray, columns: IntArray, block: Array) -> Self:
        """Return the nonzeros of a dense block, placed at each ``rows[i]`` x ``columns[i]``."""
        i, j = np.nonzero(block)
        return cls.of(rows[:, i], columns[:, j], block[i, j])

    @classmethod
    def join(cls, parts: Iterable["Entries"]) -> Self:
        """Return the entries of all parts."""
        none = np.empty(0, dtype=np.int64)
        fields = [(none, none, none), *((p.rows, p.columns, p.values) for p in parts)]
        return cls(*(np.concatenate(field) for field in zip(*fields, strict=True)))

    def where(self, keep: Array) -> "Entries":
        """Return the entries that a mask or an index array selects."""
        return Entries(self.rows[keep], self.columns[keep], self.values[keep])

    def owned_rows(self, rows: Layout, width: int) -> sparse.csr_array:
        """Return this rank's rows of the matrix, with ``width`` global columns. Collective."""
        far = ~rows.owns(self.rows)
        away = self.where(far)
        arrived = Entries(*send(rows.comm, rows.owner(away.rows), *vars(away).values()))
        mine = self.where(~far) if away.rows.size else self
        mine = Entries.join([mine, arrived]) if arrived.rows.size else mine
        matrix = sparse.csr_array(
            (mine.values, (mine.rows - rows.start, mine.columns)), shape=(rows.size, width)
        )
        matrix.sum_duplicates()  # SciPy 1.13.0 leaves them.
        matrix.eliminate_zeros()
        return matrix


@dataclass(frozen=True)
class Rows:
    """One rank's rows of a sparse matrix. Construction and the products are collective.

    Attributes:
        columns: The local numbering of the columns: the owned ones, then those that rows use.
        matrix: The rows, in that numbering.
    """

    columns: Ghosted
    matrix: sparse.csr_array

    @classmethod
    def of(cls, rows: sparse.csr_array, layout: Layout) -> Self:
        """Take rows with global columns, and the layout of those. The values are not copied."""
        columns = Ghosted(layout, rows.indices)
        arrays = rows.data, columns.indices, rows.indptr.astype(np.int32)
        return cls(columns, sparse.csr_array(arrays, shape=(rows.shape[0], columns.size)))

    @property
    def arrays(self) -> tuple[int, IntArray, IntArray, Array]:
        """The number of rows, their starts, the columns and the values, as kernels take them."""
        matrix = self.matrix
        indices = (each.astype(np.int32, copy=False) for each in (matrix.indptr, matrix.indices))
        return matrix.shape[0], next(indices), next(indices), matrix.data

    def __abs__(self) -> "Rows":
        """Return the matrix of the entries' moduli. Not collective."""
        return Rows(self.columns, abs(self.matrix.copy()))  # SciPy would sort these in place.

    def with_global_columns(self) -> sparse.csr_array:
        """Return the inverse of :meth:`of`. Not collective."""
        matrix, columns = self.matrix, self.columns
        arrays = matrix.data, columns.ids[matrix.indices], matrix.indptr
        return sparse.csr_array(arrays, shape=(matrix.shape[0], columns.layout.total))

    def times(self, x: Array) -> Array:
        """Return the product with owned values."""
        return np.asarray(self.matrix @ self.columns.extend(x))

    def transposed_times(self, y: Array) -> Array:
        """Return the owned part of the transpose's product."""
        return self.columns.reduce(self.matrix.T @ y)


def summed(local: sparse.csr_array, nodes: Ghosted) -> sparse.csr_array:
    """Return the owned rows, with global columns, of the sum of each rank's square matrix.

    Collective. The rows and columns of ``local`` are both numbered by ``nodes``.
    """
    layout, ids = nodes.layout, nodes.ids
    if layout.comm.size == 1:
        return local
    far = local[layout.size :].tocoo()
    far = Entries(ids[layout.size + far.row], ids[far.col], far.data)
    own = Rows(nodes, local[: layout.size]).with_global_columns()
    return own + far.owned_rows(layout, layout.total)


def with_ghost_rows(owned: sparse.csr_array, ghosts: Halo, count: int) -> sparse.csr_array:
    """Return the owned rows followed by the ``count`` rows that a halo names. Collective."""
    served = owned[ghosts.served].tocoo()
    slots, columns, values = send(
        ghosts.comm, ghosts.readers[served.row], ghosts.slots[served.row], served.col, served.data
    )
    arrived = sparse.csr_array((values, (slots, columns)), shape=(count, owned.shape[1]))
    return sparse.vstack([owned, arrived], format="csr") if count else owned


def product(left: sparse.csr_array, right: sparse.csr_array, layout: Layout) -> sparse.csr_array:
    """Return some rows times a matrix whose rows have this layout. Collective.

    Both are given with global columns, and ``right`` by its owned rows.
    """
    rows = Rows.of(left, layout)
    return rows.matrix @ with_ghost_rows(right, rows.columns.ghosts, rows.columns.ghost_ids.size)


def transposed(owned: sparse.csr_array, rows: Layout, columns: Layout) -> sparse.csr_array:
    """Return the owned rows of a matrix's transpose, given its own. Collective."""
    if rows.comm.size == 1:
        return sparse.csr_array(owned.T)
    entries = owned.tocoo()
    return Entries(entries.col, rows.start + entries.row, entries.data).owned_rows(
        columns, rows.total
    )
