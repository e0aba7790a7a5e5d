"""Interpolation from a coarse level, and the Galerkin matrix there."""

import numpy as np
from scipy import sparse

from dolfinx_divfree._arrays import Array, FloatArray, IntArray, ScalarArray
from dolfinx_divfree._linalg.multigrid.symmetric import SymmetricMatrix
from dolfinx_divfree._linalg.sparse import Entries, Rows, summed, with_ghost_rows
from dolfinx_divfree._parallel.exchange import Halo, Layout
from dolfinx_divfree._parallel.numbering import Ghosted
from dolfinx_divfree._parallel.spanning import positions


class Interpolation:
    """A real matrix from coarse numbers to the blocks of a finer level. Every method is collective.

    Attributes:
        coarse: The local numbering of its columns.
        entries: The number of its entries on this rank.
    """

    def __init__(
        self,
        fine: SymmetricMatrix,
        coarse: Ghosted,
        starts: IntArray,
        columns: IntArray,
        weights: FloatArray,
    ) -> None:
        """Take the owned block rows, with local columns and a row of ``weights`` for each entry."""
        self.coarse, self._layout, self._library = coarse, fine.layout, fine.library
        self._arrays = starts.astype(np.int32), columns, weights.reshape(-1, fine.width)
        self.entries = columns.size

    def restrict(self, fine: Array) -> ScalarArray:
        """Return the owned part of the transpose times ``fine``."""
        coarse = np.zeros(self.coarse.size, dtype=fine.dtype)
        self._library.restrain(self._layout.size, *self._arrays, coarse, fine)
        return self.coarse.reduce(coarse)

    def prolong(self, coarse: Array, fine: Array) -> None:
        """Add the product with owned coarse values to ``fine``."""
        self._library.prolong(self._layout.size, *self._arrays, self.coarse.extend(coarse), fine)

    def squares(self, diagonal: FloatArray) -> FloatArray:
        """Return the owned diagonal of ``P^T D P``, for a diagonal matrix ``D``."""
        starts, columns, weights = self._arrays
        by_entry = diagonal.reshape(-1, weights.shape[1]).repeat(np.diff(starts), axis=0)
        sums = np.bincount(
            columns, np.einsum("ei,ei,ei->e", weights, weights, by_entry), self.coarse.size
        )
        return self.coarse.reduce(1.0 * sums)

    def owned_rows(self) -> sparse.csr_array:
        """Return the owned rows as numbers, with global columns."""
        starts, columns, weights = self._arrays
        shape = self._layout.size * weights.shape[1], self.coarse.layout.total
        arrays = weights[:, :, None], self.coarse.ids[columns], starts
        return sparse.bsr_array(arrays, shape=shape).tocsr()

    def galerkin(self, matrix: SymmetricMatrix) -> Rows:
        """Return ``P^T A P``."""
        layout, half = self.coarse.layout, self._half_product(matrix)
        product = summed(half + half.T.conj().tocsr(), self.coarse)
        if layout.comm.size > 1:
            width, mine = matrix.width, self.owned_rows()
            wanted = (width * matrix.far_columns.ghost_ids[:, None] + np.arange(width)).ravel()
            halo = Halo(Layout(layout.comm, width * matrix.layout.offsets), wanted)
            theirs = with_ghost_rows(mine, halo, wanted.size)[mine.shape[0] :]
            across = (matrix.far_part() @ theirs).tocoo()
            left = mine[across.row].tocoo()
            entries = Entries(left.col, across.col[left.row], left.data * across.data[left.row])
            product = product + entries.owned_rows(layout, layout.total)
        return Rows.of(product, layout)

    def _half_product(self, matrix: SymmetricMatrix) -> sparse.csr_array:
        size, fine, dtype = self.coarse.size, self._layout.size, matrix.arrays[2].dtype
        by_column = positions(self._layout.comm, self._arrays[1], size)
        rows = np.repeat(np.arange(fine, dtype=np.int32), np.diff(self._arrays[0]))
        where = np.full(fine, -1, np.int32), np.full(size, -1, np.int32)
        workspace = np.empty(fine, np.int32), np.empty(fine * matrix.width, dtype)
        starts, row = np.zeros(size + 1, dtype=np.int32), 0
        columns, values = np.empty(40 * size, dtype=np.int32), np.empty(40 * size, dtype=dtype)
        while True:
            row = self._library.galerkin(
                *(*matrix.arrays, *self._arrays, *by_column, rows),
                *(row, size, values.size, starts, columns, values, *where, *workspace),
            )
            if row == size:
                arrays = values[: starts[-1]], columns[: starts[-1]], starts
                return sparse.csr_array(arrays, shape=(size, size))
            columns = np.resize(columns, 2 * columns.size)
            values = np.resize(values, columns.size)
