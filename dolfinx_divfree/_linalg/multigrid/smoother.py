"""The multigrid smoother: block Gauss-Seidel within each rank, and block Jacobi between ranks.

Split the part of a Hermitian matrix ``A`` that lies within one rank as ``L + D + L^H``, with ``D``
block diagonal and ``L`` below it. A forward sweep adds ``(L + D)^-1 (b - A x)`` to ``x``, and a
backward sweep does the same with ``L^H``. This is often called hybrid Gauss-Seidel.

A diagonal block of ``D`` is a *patch*: a run of consecutive block rows that is solved exactly, by a
sparse ``L D L^H`` factorisation. By default each block row is a patch. The ranks sweep at the same
time, so a patch that is strongly coupled to another rank takes only a fraction of its step.

The loops over the rows are in ``symmetric.c``.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_divfree._arrays import Array, FloatArray, IntArray
from dolfinx_divfree._linalg.multigrid.symmetric import SymmetricMatrix

_DAMPING_OFFSET = 1.4
"""A row whose off-rank couplings sum to ``s`` is damped by ``2 / (s + this)``, if that is below 1.
Any value above 1 makes the sweep converge, and the rest is a margin."""


class SmootherPatches:
    """The patches of a smoother, and the sparsity pattern of their triangular factors.

    Construction is not collective.

    Attributes:
        first_rows: For each owned block row, the first owned block row of its patch.
        starts: Where each row of the factors begins in ``columns``.
        columns: The owned column of each block of the factors, below the diagonal.
        work: About the number of multiplications that the factorisation takes on this rank.
    """

    def __init__(self, matrix: SymmetricMatrix, first_rows: IntArray) -> None:
        size = first_rows.size
        self.first_rows = first_rows
        self.starts = np.empty(size + 1, dtype=np.int64)
        workspace = np.empty((2, size), dtype=np.int32)

        def analyse(columns: IntArray | None) -> float:
            lower = matrix.arrays
            return matrix.library.analyse(
                size, lower.starts, lower.columns, first_rows, self.starts, columns, *workspace
            )

        # The first pass counts the blocks, and the second lists them.
        block_products = analyse(None)
        self.work: float = block_products * matrix.width**3
        self.columns = np.empty(self.starts[-1], dtype=np.int32)
        analyse(self.columns)


class _PatchFactors(NamedTuple):
    """The ``L D L^H`` factors of all patches, in the order in which the kernels take them.

    If each block row is a patch, then all but the last are ``None``.

    Attributes:
        first_rows: For each owned block row, the first one of its patch.
        starts: Where each row of ``L`` begins.
        columns: The owned column of each block of ``L``.
        blocks: The blocks of ``L``.
        inverse_diagonal: The inverse of each block of ``D``.
    """

    first_rows: IntArray | None
    starts: IntArray | None
    columns: IntArray | None
    blocks: Array | None
    inverse_diagonal: Array


class Smoother:
    """A forward Gauss-Seidel sweep, and its adjoint. Construction and both sweeps are collective.

    All vectors hold the owned values.

    Attributes:
        entries: The cost of one sweep, in the units of :attr:`SymmetricMatrix.entries`.
        workspace: A spare vector, which a cycle may use for its residual.
    """

    def __init__(
        self, matrix: SymmetricMatrix, patches: SmootherPatches | None = None, shift: float = 0.0
    ) -> None:
        """Factor the patches.

        Args:
            matrix: The matrix.
            patches: The patches. By default each block row is one.
            shift: The patches are factored with this multiple of the diagonal added to them. A
                semidefinite matrix needs that if one of its diagonal blocks may be singular.
        """
        self._matrix = matrix
        size = matrix.layout.size
        blocks = matrix.arrays.blocks
        self.entries = matrix.entries
        longest_patch = 1
        if patches is not None:
            longest_patch += int((np.arange(size) - patches.first_rows).max(initial=0))
            self.entries *= 1 + 2 * patches.columns.size / max(1, len(blocks))

        # The matrix is shifted in place and then restored, which saves a copy of it.
        if shift:
            unshifted = matrix.diagonal
            scales = matrix.scales.reshape(size, matrix.width, 1)
            blocks[matrix.diagonal_positions] += shift * scales * np.eye(matrix.width)
        self._factors = _factor_patches(matrix, patches, longest_patch)
        self._damping = _damping(matrix) if matrix.layout.comm.size > 1 else None
        if shift:
            blocks[matrix.diagonal_positions] = unshifted

        if self._damping is not None and patches is not None:
            # The kernel reads a patch's damping at its first row.
            np.minimum.at(self._damping, patches.first_rows, self._damping.copy())
        self._patch_workspace = np.empty(2 * longest_patch * matrix.width, dtype=blocks.dtype)
        self.workspace = np.empty(size * matrix.width, dtype=blocks.dtype)

    def forward_sweep(self, b: Array, x: Array, residual: Array) -> None:
        """Set ``x`` to the result of one sweep from zero, and ``residual`` to ``b - A x``."""
        self._relax(b, x, residual, forwards=True)
        self._matrix.add_off_rank_product(-1, x, residual)

    def backward_sweep(self, b: Array, x: Array, workspace: Array) -> None:
        """Improve ``x`` by one sweep in the reverse order. ``workspace`` is overwritten."""
        workspace[:] = b
        self._matrix.add_off_rank_product(-1, x, workspace)
        self._relax(workspace, x, workspace, forwards=False)

    def _relax(self, b: Array, x: Array, residual: Array, forwards: bool) -> None:
        """Sweep over the part of the matrix that lies within this rank. Not collective."""
        matrix = self._matrix
        matrix.library.relax(
            matrix.layout.size,
            *matrix.arrays,
            *self._factors,
            self._damping,
            self._patch_workspace,
            forwards,
            b,
            x,
            residual,
        )


def _factor_patches(
    matrix: SymmetricMatrix, patches: SmootherPatches | None, longest_patch: int
) -> _PatchFactors:
    """Return the factors of patches with at most ``longest_patch`` block rows. Not collective."""
    size = matrix.layout.size

    def zero_blocks(count: int) -> Array:
        return np.zeros((count, matrix.width, matrix.width), dtype=matrix.arrays.blocks.dtype)

    if patches is None:
        factors = _PatchFactors(None, None, None, None, zero_blocks(size))
        marks = None
    else:
        factors = _PatchFactors(
            patches.first_rows,
            patches.starts,
            patches.columns,
            zero_blocks(patches.columns.size),
            zero_blocks(size),
        )
        marks = np.full(size, -1, dtype=np.int32)
    matrix.library.factor(size, *matrix.arrays, *factors, zero_blocks(longest_patch), marks)
    return factors


def _damping(matrix: SymmetricMatrix) -> FloatArray:
    """Return the fraction of its step that each owned block row takes. Collective.

    Let ``s`` be the sum of ``|A_ii^-1/2 A_ij A_jj^-1/2|`` over the columns ``j`` of other ranks.
    The simultaneous sweeps converge if ``2 / damping - 1 > s`` in each row ``i``. Few rows need any
    damping for that.
    """
    size = matrix.layout.size
    diagonal = matrix.diagonal
    columns = matrix.off_rank_columns
    blocks = matrix.off_rank_blocks
    row_diagonal = diagonal[matrix.off_rank_rows]
    column_diagonal = columns.ghosts.pull(diagonal)[columns.indices - size]
    if matrix.width == 1:
        norms = np.abs(blocks / np.sqrt(row_diagonal) / np.sqrt(column_diagonal)).ravel()
    else:
        # The eigenvalues of left @ right are the squared singular values of the scaled block. The
        # eighth root of the trace of its fourth power is a few per cent above the largest one.
        left = np.linalg.solve(row_diagonal, blocks)
        right = np.linalg.solve(column_diagonal, blocks.transpose(0, 2, 1).conj())
        power = left @ right
        for _ in range(2):
            power = power @ power
        norms = np.abs(np.einsum("kii->k", power)) ** (1 / 8)
    row_sums = np.bincount(matrix.off_rank_rows, norms, size)
    return 2 / np.maximum(row_sums + _DAMPING_OFFSET, 2)
