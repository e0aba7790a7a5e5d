"""The transfer between two multigrid levels.

An interpolation (or prolongation) ``P`` takes coarse values to the fine level. Its transpose
restricts residuals, and ``P^T A P`` is the Galerkin coarse matrix of a fine matrix ``A``. The loops
over the rows are in ``symmetric.c``.
"""

import numpy as np
from scipy import sparse

from dolfinx_divfree._arrays import Array, FloatArray, IntArray, ScalarArray
from dolfinx_divfree._linalg.multigrid.symmetric import SymmetricMatrix
from dolfinx_divfree._linalg.sparse import (
    BlockCSR,
    Entries,
    Rows,
    added,
    multiplied,
    sum_over_ranks,
    with_columns,
    with_ghost_rows,
)
from dolfinx_divfree._parallel.exchange import Halo, Layout
from dolfinx_divfree._parallel.numbering import GhostedNumbering
from dolfinx_divfree._parallel.spanning import positions

_INITIAL_ENTRIES_PER_ROW = 40
"""A first guess at the density of a coarse matrix. Its arrays are doubled whenever they fill up."""


class Interpolation:
    """A real sparse matrix ``P`` from scalar coarse unknowns to the blocks of a fine level.

    If the fine blocks have ``W`` unknowns, each stored entry of ``P`` is a column of ``W`` weights.
    Every method but :meth:`owned_rows` is collective.

    Attributes:
        coarse: The local numbering of the coarse unknowns.
        entries: The number of stored entries on this rank.
    """

    def __init__(
        self,
        fine: SymmetricMatrix,
        coarse: GhostedNumbering,
        starts: IntArray,
        columns: IntArray,
        weights: FloatArray,
    ) -> None:
        """Take the owned block rows of ``P``, in compressed sparse row format.

        Args:
            fine: A matrix on the fine level. Only its layout and its block width are used.
            coarse: The local numbering of the coarse unknowns.
            starts: Where the entries of each owned block row begin.
            columns: The local coarse unknown of each entry, as 32-bit integers.
            weights: The ``W`` weights of each entry, one entry after the other.
        """
        self.coarse = coarse
        self.entries = columns.size
        self._layout = fine.layout
        self._library = fine.library
        self._arrays = BlockCSR(starts.astype(np.int32), columns, weights.reshape(-1, fine.width))

    def restrict(self, fine: Array) -> ScalarArray:
        """Return the owned part of ``P^T fine``, for owned fine values."""
        coarse = np.zeros(self.coarse.size, dtype=fine.dtype)
        self._library.add_restriction(self._layout.size, *self._arrays, coarse, fine)
        return self.coarse.reduce(coarse)

    def prolong(self, coarse: Array, fine: Array) -> None:
        """Add ``P coarse`` to ``fine``. Both are owned values."""
        local = self.coarse.extend(coarse)
        self._library.add_prolongation(self._layout.size, *self._arrays, local, fine)

    def galerkin_diagonal(self, diagonal: FloatArray) -> FloatArray:
        """Return the owned diagonal of ``P^T D P``, given the owned entries of a diagonal ``D``."""
        starts, columns, weights = self._arrays
        diagonal_by_entry = diagonal.reshape(-1, weights.shape[1]).repeat(np.diff(starts), axis=0)
        terms = np.einsum("ei,ei,ei->e", weights, weights, diagonal_by_entry)
        sums = np.bincount(columns, terms, self.coarse.size)
        # On a rank with no entries, bincount returns integers.
        return self.coarse.reduce(sums.astype(float))

    def owned_rows(self) -> sparse.csr_array:
        """Return the owned rows of ``P`` as a scalar matrix, with global columns."""
        starts, columns, weights = self._arrays
        shape = (self._layout.size * weights.shape[1], self.coarse.layout.total)
        column_ids = self.coarse.ids[columns]
        return sparse.bsr_array((weights[:, :, None], column_ids, starts), shape=shape).tocsr()

    def galerkin(self, matrix: SymmetricMatrix) -> Rows:
        """Return the coarse matrix ``P^T A P`` of a fine ``matrix``."""
        layout = self.coarse.layout
        half = self._half_galerkin(matrix)
        product = sum_over_ranks(half + half.T.conj().tocsr(), self.coarse)
        if layout.comm.size > 1:
            product = added(product, self._off_rank_galerkin(matrix))
        return Rows.of(product, layout)

    def _half_galerkin(self, matrix: SymmetricMatrix) -> sparse.csr_array:
        """Return ``C = P^T (L + D / 2) P``, in the local coarse numbering.

        ``L + D + L^H`` is the part of the matrix within this rank, so ``C + C^H`` is that part's
        contribution to the coarse matrix.
        """
        num_coarse = self.coarse.size
        num_fine = self._layout.size
        dtype = matrix.arrays.blocks.dtype
        entries_by_column = positions(self._layout.comm, self._arrays.columns, num_coarse)
        row_of_entry = np.repeat(np.arange(num_fine, dtype=np.int32), np.diff(self._arrays.starts))
        fine_position = np.full(num_fine, -1, np.int32)
        coarse_position = np.full(num_coarse, -1, np.int32)
        fine_columns = np.empty(num_fine, np.int32)
        fine_sums = np.empty(num_fine * matrix.width, dtype)

        starts = np.zeros(num_coarse + 1, dtype=np.int32)
        columns = np.empty(_INITIAL_ENTRIES_PER_ROW * num_coarse, dtype=np.int32)
        values = np.empty(columns.size, dtype=dtype)
        rows_done = 0
        while True:
            rows_done = self._library.half_galerkin(
                *matrix.arrays,
                *self._arrays,
                *entries_by_column,
                row_of_entry,
                rows_done,
                num_coarse,
                values.size,
                starts,
                columns,
                values,
                fine_position,
                coarse_position,
                fine_columns,
                fine_sums,
            )
            if rows_done == num_coarse:
                break
            columns = np.resize(columns, 2 * columns.size)
            values = np.resize(values, columns.size)
        count = starts[-1]
        shape = (num_coarse, num_coarse)
        return sparse.csr_array((values[:count], columns[:count], starts), shape=shape)

    def _off_rank_galerkin(self, matrix: SymmetricMatrix) -> sparse.csr_array:
        """Return the owned rows of ``P^T F P``, where ``F`` holds the matrix's off-rank blocks.

        The result has global columns.
        """
        layout = self.coarse.layout
        width = matrix.width
        owned_p = self.owned_rows()
        ghost_ids = matrix.off_rank_columns.ghost_ids
        ghost_unknowns = (width * ghost_ids[:, None] + np.arange(width)).ravel()
        halo = Halo(Layout(layout.comm, width * matrix.layout.offsets), ghost_unknowns)
        ghost_p = with_ghost_rows(owned_p, halo, ghost_unknowns.size)[owned_p.shape[0] :]

        # Only the fine rows on the interface take part, and the coarse rows that they reach.
        off_rank = matrix.off_rank_part()
        on_interface = np.flatnonzero(np.diff(off_rank.indptr))
        left = owned_p[on_interface]
        coarse_ids = np.unique(left.indices)
        left = with_columns(left, coarse_ids.searchsorted, coarse_ids.size)
        own = multiplied(left.T.tocsr() @ off_rank[on_interface], ghost_p).tocoo()
        return Entries(coarse_ids[own.row], own.col, own.data).owned_rows(layout, layout.total)
