"""Gauss-Seidel within each rank, with exact solves on clusters of unknowns."""

import numpy as np

from dolfinx_divfree._arrays import Array, FloatArray, IntArray
from dolfinx_divfree._linalg.multigrid.symmetric import SymmetricMatrix


class Clusters:
    """Runs of adjacent rows that are solved together, and the pattern of their factors.

    Attributes:
        heads: The first row of each owned row's cluster.
        starts: Where each row of the factors begins.
        columns: Their columns.
        work: The multiplications that factoring takes.
    """

    def __init__(self, matrix: SymmetricMatrix, heads: IntArray) -> None:
        self.heads, self.starts = heads, np.empty(heads.size + 1, dtype=np.int64)
        pattern = heads.size, *matrix.arrays[:2], heads, self.starts
        workspace = np.empty((2, heads.size), dtype=np.int32)
        self.work: float = matrix.library.analyse(*pattern, None, *workspace) * matrix.width**3
        self.columns = np.empty(self.starts[-1], dtype=np.int32)
        matrix.library.analyse(*pattern, self.columns, *workspace)


class Smoother:
    """A forward sweep, and its adjoint. Construction and both sweeps are collective.

    Attributes:
        entries: The cost of a sweep, like that of :attr:`SymmetricMatrix.entries`.
        workspace: A spare vector.
    """

    def __init__(
        self, matrix: SymmetricMatrix, clusters: Clusters | None = None, shift: float = 0.0
    ) -> None:
        """Take any clusters, and a share of the diagonal to add where a block may be singular."""
        self._matrix, size, blocks = matrix, matrix.layout.size, matrix.arrays[2]

        def new_blocks(count: int) -> Array:
            return np.zeros((count, *blocks.shape[1:]), dtype=blocks.dtype)

        self.entries, longest = matrix.entries, 1
        factors: tuple[Array | None, ...] = None, None, None, None, new_blocks(size)
        if clusters is not None:
            pattern = clusters.heads, clusters.starts, clusters.columns
            factors = *pattern, new_blocks(clusters.columns.size), factors[-1]
            longest += int((np.arange(size) - clusters.heads).max(initial=0))
            self.entries *= 1 + 2 * clusters.columns.size / max(1, len(blocks))
        marks = None if clusters is None else np.full(size, -1, dtype=np.int32)
        if shift:
            kept, where = matrix.diagonal, matrix.arrays[0][1:] - 1
            blocks[where] += (
                shift * matrix.scales.reshape(size, matrix.width, 1) * np.eye(matrix.width)
            )
        matrix.library.factor(size, *matrix.arrays, *factors, new_blocks(longest), marks)
        damping = _damping(matrix) if matrix.layout.comm.size > 1 else None
        if shift:
            blocks[where] = kept
        if damping is not None and clusters is not None:
            np.minimum.at(damping, clusters.heads, damping.copy())
        self._factors = *factors, damping, np.empty(2 * longest * matrix.width, dtype=blocks.dtype)
        self.workspace = np.empty(size * matrix.width, dtype=blocks.dtype)

    def forwards(self, b: Array, x: Array, residual: Array) -> None:
        """Set ``x`` to one sweep from zero, and ``residual`` to what it leaves of ``b``."""
        self._relax(True, b, x, residual)
        self._matrix.add_far(-1, x, residual)

    def backwards(self, b: Array, x: Array, workspace: Array) -> None:
        """Improve ``x`` by one sweep."""
        workspace[:] = b
        self._matrix.add_far(-1, x, workspace)
        self._relax(False, workspace, x, workspace)

    def _relax(self, *arguments: object) -> None:
        matrix = self._matrix
        matrix.library.relax(matrix.layout.size, *matrix.arrays, *self._factors, *arguments)


def _damping(matrix: SymmetricMatrix) -> FloatArray:
    """Return the fraction of its step that each row takes, as the ranks sweep side by side.

    The sweep converges if ``2 / damping - 1`` exceeds a row's scaled far blocks. Few rows need any.
    """
    size, diagonal, columns = matrix.layout.size, matrix.diagonal, matrix.far_columns
    sides = diagonal[matrix.far_rows], columns.ghosts.pull(diagonal)[columns.indices - size]
    if matrix.width == 1:
        couplings = np.abs(matrix.far_blocks / np.sqrt(sides[0]) / np.sqrt(sides[1])).ravel()
    else:
        left = np.linalg.solve(sides[0], matrix.far_blocks)
        right = np.linalg.solve(sides[1], matrix.far_blocks.transpose(0, 2, 1).conj())
        square = left @ right
        # This is within a few per cent above the largest singular value of the scaled block.
        for _ in range(2):
            square = square @ square
        couplings = np.abs(np.einsum("kii->k", square)) ** (1 / 8)
    return 2 / np.maximum(np.bincount(matrix.far_rows, couplings, size) + 1.4, 2)
