"""A distributed Hermitian block matrix that stores half of its entries."""

from typing import Self

import numpy as np
from scipy import sparse

from dolfinx_divfree._arrays import SCALAR, Array, FloatArray, IntArray, ScalarArray
from dolfinx_divfree._linalg.sparse import Rows
from dolfinx_divfree._parallel.exchange import Layout
from dolfinx_divfree._parallel.loader import load
from dolfinx_divfree._parallel.numbering import Ghosted


class SymmetricMatrix:
    """The lower triangle within each rank, and the blocks that couple it to other ranks.

    Construction and every method are collective. Vectors are flat, and hold the owned blocks.

    Attributes:
        layout: That of the block rows.
        width: The size of a block.
        library: The kernels for that size.
        arrays: The lower triangle: starts, columns, and blocks, the diagonal one last in each row.
        far_rows: Owned row of each block that couples to another rank.
        far_columns: The numbering of their columns.
        far_blocks: Those blocks.
    """

    def __init__(
        self,
        layout: Layout,
        lower: tuple[IntArray, IntArray, ScalarArray],
        far: tuple[IntArray, IntArray, ScalarArray],
    ) -> None:
        """Take the lower triangle, and the far blocks with their owned rows and global columns."""
        self.layout, self.arrays, self.width = layout, lower, lower[2].shape[1]
        self.library = load(layout.comm, "symmetric", W=self.width)
        self.far_rows, self.far_columns, self.far_blocks = far[0], Ghosted(layout, far[1]), far[2]
        self._touched, rows = np.unique(self.far_rows, return_inverse=True)
        shape = self._touched.size, self.far_columns.ghost_ids.size
        self._far = _expanded(rows, self.far_columns.indices - layout.size, self.far_blocks, shape)

    @classmethod
    def of_rows(cls, rows: Rows) -> Self:
        """Return the matrix with these rows."""
        layout, (size, starts, columns, values) = rows.columns.layout, rows.arrays
        capacity = min(values.size, values.size // 2 + size + 1) + size
        lower = (
            np.empty(size + 1, np.int32),
            np.empty(capacity, np.int32),
            np.empty(capacity, values.dtype),
        )
        load(layout.comm, "aggregation").lower(*rows.arrays, *lower)
        far = np.flatnonzero(columns >= size)
        ids = rows.columns.ghost_ids[columns[far] - size]
        return cls(
            layout,
            (lower[0], lower[1][: lower[0][-1]], lower[2][: lower[0][-1], None, None]),
            (np.searchsorted(starts, far, "right") - 1, ids, values[far, None, None]),
        )

    @property
    def entries(self) -> float:
        """The cost of a pass over it on this rank, in entries of a matrix of numbers."""
        return float(self.arrays[1].size * (3 + self.width**2) / 4)

    @property
    def diagonal(self) -> ScalarArray:
        """The blocks on the diagonal."""
        return self.arrays[2][self.arrays[0][1:] - 1]

    def plus(self, factor: float, other: Self) -> "SymmetricMatrix":
        """Return the sum with a multiple of a matrix that has the same pattern."""
        lower = *self.arrays[:2], self.arrays[2] + factor * other.arrays[2]
        ids = self.far_columns.ids[self.far_columns.indices]
        far = self.far_rows, ids, self.far_blocks + factor * other.far_blocks
        return SymmetricMatrix(self.layout, lower, far)

    def times(self, x: Array) -> ScalarArray:
        """Return the product with ``x``."""
        self.multiply(x := np.ascontiguousarray(x, SCALAR), image := np.empty_like(x))
        return image

    @property
    def scales(self) -> FloatArray:
        """The numbers on the diagonal, each no less than a thousandth of its block's largest."""
        entries = np.einsum("bii->bi", self.diagonal).real
        return np.asarray(np.maximum(entries, 1e-3 * entries.max(axis=1, keepdims=True)).ravel())

    def multiply(self, x: Array, y: Array) -> None:
        """Set ``y`` to the product with ``x``."""
        self.library.multiply(self.layout.size, *self.arrays, x, y)
        self.add_far(1, x, y)

    def add_far(self, sign: int, x: Array, y: Array) -> None:
        """Add ``sign`` times what the other ranks' part of ``x`` gives to ``y``."""
        if self.layout.comm.size > 1:
            ghosts = self.far_columns.ghosts.pull(x.reshape(-1, self.width))
            product = (self._far @ ghosts.ravel()).reshape(-1, self.width)
            y.reshape(-1, self.width)[self._touched] += sign * product

    def far_part(self) -> sparse.csr_array:
        """Return the far blocks as numbers, with a column for each number of each ghost."""
        shape = self.layout.size, self.far_columns.ghost_ids.size
        columns = self.far_columns.indices - self.layout.size
        return _expanded(self.far_rows, columns, self.far_blocks, shape)

    def as_rows(self) -> Rows:
        """Return a matrix of width 1 with both its triangles."""
        (starts, columns, blocks), size = self.arrays, self.layout.size
        lower = sparse.csr_array((blocks.ravel(), columns, starts), shape=(size, size))
        whole = lower + lower.T.conj().tocsr()
        whole.setdiag(self.diagonal.ravel())
        if self.far_columns.size > size:
            whole = sparse.hstack([whole, self.far_part()], format="csr")
        return Rows(self.far_columns, whole)

    def owned_rows(self) -> sparse.csr_array:
        """Return the owned rows as numbers, with global columns."""
        layout, (starts, columns, blocks) = self.layout, self.arrays
        rows = np.repeat(np.arange(layout.size), np.diff(starts))
        below = rows != columns
        far_ids = self.far_columns.ids[self.far_columns.indices]
        return _expanded(
            np.r_[rows, columns[below], self.far_rows],
            np.r_[layout.start + columns.astype(np.int64), layout.start + rows[below], far_ids],
            np.concatenate([blocks, blocks[below].transpose(0, 2, 1).conj(), self.far_blocks]),
            (layout.size, layout.total),
        )


def _expanded(
    rows: IntArray, columns: IntArray, blocks: Array, shape: tuple[int, int]
) -> sparse.csr_array:
    order, width = np.argsort(rows, kind="stable"), blocks.shape[1]
    starts = np.r_[0, np.cumsum(np.bincount(rows, minlength=shape[0]))]
    arrays = blocks[order], columns[order], starts
    matrix = sparse.bsr_array(arrays, shape=(width * shape[0], width * shape[1])).tocsr()
    matrix.sum_duplicates()
    return matrix
