"""Entries of a distributed sparse matrix, before and after they reach the owners of their rows."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from dolfinx_divfree._arrays import Array, IntArray
from dolfinx_divfree._graphs.exchange import Ghosted, Halo, Layout, send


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
    used = Ghosted(layout, left.indices)
    local = sparse.csr_array((left.data, used.indices, left.indptr), (left.shape[0], used.size))
    return local @ with_ghost_rows(right, used.ghosts, used.ghost_ids.size)


def transposed(owned: sparse.csr_array, rows: Layout, columns: Layout) -> sparse.csr_array:
    """Return the owned rows of a matrix's transpose, given its own. Collective."""
    if rows.comm.size == 1:
        return sparse.csr_array(owned.T)
    entries = owned.tocoo()
    return Entries(entries.col, rows.start + entries.row, entries.data).owned_rows(
        columns, rows.total
    )
