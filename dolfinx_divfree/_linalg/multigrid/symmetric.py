"""A distributed Hermitian matrix of small dense blocks, which stores half of its entries.

Each rank owns a range of block rows, and holds them in two parts:

- The square part whose columns it also owns is Hermitian, so only its lower triangle is stored.
  The kernels in ``symmetric.c`` make a product or a Gauss-Seidel sweep in one pass over that.
- The *off-rank* blocks, whose columns other ranks own, are all stored.

This is the matrix on every level of the multigrid cycles in this package.
"""

from typing import Self

import numpy as np
from scipy import sparse

from dolfinx_divfree._arrays import SCALAR, Array, FloatArray, IntArray, ScalarArray
from dolfinx_divfree._linalg.sparse import BlockCSR, Rows
from dolfinx_divfree._parallel.exchange import Layout
from dolfinx_divfree._parallel.loader import load
from dolfinx_divfree._parallel.numbering import GhostedNumbering

_SCALE_FLOOR = 1e-3
"""The least scale of an unknown, over the largest in its block. It gives a scale to an unknown
whose diagonal entry vanishes, as it may in a semidefinite matrix."""


class SymmetricMatrix:
    """A Hermitian matrix of ``width x width`` blocks.

    A vector is flat, with ``width`` values for each owned block row. Construction, :meth:`plus` and
    the products are collective.

    Attributes:
        layout: The distribution of the block rows over the ranks.
        width: The number of rows and of columns in a block.
        library: The kernels of ``symmetric.c``, compiled for that width.
        arrays: The lower triangle within this rank. The diagonal block is the last of each row.
        off_rank_rows: The owned row of each off-rank block.
        off_rank_columns: The local numbering of their columns. Its ``indices`` give each one's.
        off_rank_blocks: Their values. Blocks at the same position add up.
    """

    def __init__(
        self,
        layout: Layout,
        lower: BlockCSR,
        off_rank_rows: IntArray,
        off_rank_column_ids: IntArray,
        off_rank_blocks: ScalarArray,
    ) -> None:
        """Take the lower triangle, and the off-rank blocks with owned rows and global columns."""
        self.layout = layout
        self.arrays = lower
        self.width = lower.blocks.shape[1]
        self.library = load(layout.comm, "symmetric", W=self.width)
        self.off_rank_rows = off_rank_rows
        self.off_rank_columns = GhostedNumbering(layout, off_rank_column_ids)
        self.off_rank_blocks = off_rank_blocks

        # Few rows have off-rank blocks, so the products use a matrix with those rows alone.
        self._interface_rows, rows = np.unique(off_rank_rows, return_inverse=True)
        ghosts = self.off_rank_columns.indices - layout.size
        shape = (self._interface_rows.size, self.off_rank_columns.ghost_ids.size)
        self._interface_matrix = _csr_of_blocks(rows, ghosts, off_rank_blocks, shape)

    @classmethod
    def of_rows(cls, rows: Rows) -> Self:
        """Return a Hermitian matrix in this storage, with blocks of width 1. Collective.

        A diagonal entry that is missing or not positive becomes 1.
        """
        layout = rows.columns.layout
        size, starts, columns, values = rows.arrays
        # The triangle has about half of the entries, and each row may gain a diagonal one.
        capacity = min(values.size, values.size // 2 + size + 1) + size
        lower_starts = np.empty(size + 1, np.int32)
        lower_columns = np.empty(capacity, np.int32)
        lower_values = np.empty(capacity, values.dtype)
        library = load(layout.comm, "aggregation")
        library.lower_triangle(*rows.arrays, lower_starts, lower_columns, lower_values)
        count = lower_starts[-1]
        lower = BlockCSR(lower_starts, lower_columns[:count], lower_values[:count, None, None])

        off_rank = np.flatnonzero(columns >= size)
        off_rank_rows = np.searchsorted(starts, off_rank, "right") - 1
        column_ids = rows.columns.ghost_ids[columns[off_rank] - size]
        return cls(layout, lower, off_rank_rows, column_ids, values[off_rank, None, None])

    @property
    def entries(self) -> float:
        """The cost of one pass over this rank's triangle, in entries of a matrix of width 1.

        The model charges each block 3/4 for its index and 1/4 for each of its values.
        """
        return float(self.arrays.columns.size * (3 + self.width**2) / 4)

    @property
    def diagonal_positions(self) -> IntArray:
        """The index in ``arrays.blocks`` of each owned row's diagonal block."""
        return self.arrays.starts[1:] - 1

    @property
    def diagonal(self) -> ScalarArray:
        """A copy of the diagonal blocks, with the shape ``(owned rows, width, width)``."""
        return self.arrays.blocks[self.diagonal_positions]

    @property
    def scales(self) -> FloatArray:
        """The diagonal as a vector, with entries that are tiny within their block raised."""
        entries = np.einsum("bii->bi", self.diagonal).real
        floors = _SCALE_FLOOR * entries.max(axis=1, keepdims=True)
        return np.asarray(np.maximum(entries, floors).ravel())

    def plus(self, factor: float, other: Self) -> "SymmetricMatrix":
        """Return ``self + factor * other``. The two must have the same sparsity pattern."""
        blocks = self.arrays.blocks + factor * other.arrays.blocks
        lower = BlockCSR(self.arrays.starts, self.arrays.columns, blocks)
        column_ids = self._off_rank_column_ids()
        off_rank_blocks = self.off_rank_blocks + factor * other.off_rank_blocks
        return SymmetricMatrix(self.layout, lower, self.off_rank_rows, column_ids, off_rank_blocks)

    def times(self, x: Array) -> ScalarArray:
        """Return the product with ``x``, which may be real or not contiguous."""
        x = np.ascontiguousarray(x, SCALAR)
        y = np.empty_like(x)
        self.multiply(x, y)
        return y

    def multiply(self, x: Array, y: Array) -> None:
        """Set ``y`` to the product with ``x``. Both are contiguous, and of PETSc's scalar type."""
        self.library.multiply(self.layout.size, *self.arrays, x, y)
        self.add_off_rank_product(1, x, y)

    def add_off_rank_product(self, sign: int, x: Array, y: Array) -> None:
        """Add ``sign`` times the off-rank blocks' product with other ranks' ``x`` to ``y``."""
        if self.layout.comm.size > 1:
            ghost_values = self.off_rank_columns.ghosts.pull(x.reshape(-1, self.width))
            product = (self._interface_matrix @ ghost_values.ravel()).reshape(-1, self.width)
            y.reshape(-1, self.width)[self._interface_rows] += sign * product

    def off_rank_part(self) -> sparse.csr_array:
        """Return the off-rank blocks as a scalar matrix from the ghosts to the owned unknowns."""
        shape = (self.layout.size, self.off_rank_columns.ghost_ids.size)
        ghosts = self.off_rank_columns.indices - self.layout.size
        return _csr_of_blocks(self.off_rank_rows, ghosts, self.off_rank_blocks, shape)

    def as_rows(self) -> Rows:
        """Return the matrix with both of its triangles. Its width must be 1."""
        starts, columns, blocks = self.arrays
        size = self.layout.size
        lower = sparse.csr_array((blocks.ravel(), columns, starts), shape=(size, size))
        full = lower + lower.T.conj().tocsr()
        full.setdiag(self.diagonal.ravel())
        if self.off_rank_columns.size > size:
            full = sparse.hstack([full, self.off_rank_part()], format="csr")
        return Rows(self.off_rank_columns, full)

    def owned_rows(self) -> sparse.csr_array:
        """Return the owned rows as a scalar matrix, with both triangles and global columns."""
        layout = self.layout
        starts, columns, blocks = self.arrays
        rows = np.repeat(np.arange(layout.size), np.diff(starts))
        below = rows != columns
        # The lower triangle comes first, then its mirror image, and then the off-rank blocks.
        all_rows = np.r_[rows, columns[below], self.off_rank_rows]
        all_columns = np.r_[
            layout.start + columns.astype(np.int64),
            layout.start + rows[below],
            self._off_rank_column_ids(),
        ]
        all_blocks = np.concatenate(
            [blocks, blocks[below].transpose(0, 2, 1).conj(), self.off_rank_blocks]
        )
        return _csr_of_blocks(all_rows, all_columns, all_blocks, (layout.size, layout.total))

    def _off_rank_column_ids(self) -> IntArray:
        """Return the global column of each off-rank block."""
        return self.off_rank_columns.ids[self.off_rank_columns.indices]


def _csr_of_blocks(
    rows: IntArray, columns: IntArray, blocks: Array, shape: tuple[int, int]
) -> sparse.csr_array:
    """Return the scalar matrix that sums blocks at these positions. ``shape`` counts blocks."""
    width = blocks.shape[1]
    order = np.argsort(rows.astype(np.int64) * shape[1] + columns, kind="stable")
    starts = np.r_[0, np.cumsum(np.bincount(rows, minlength=shape[0]))]
    scalar_shape = (width * shape[0], width * shape[1])
    matrix = sparse.bsr_array((blocks[order], columns[order], starts), shape=scalar_shape).tocsr()
    matrix.sum_duplicates()
    return matrix
