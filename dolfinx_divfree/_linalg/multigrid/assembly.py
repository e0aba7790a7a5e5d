"""Finite element assembly of a :class:`SymmetricMatrix` from the dense matrices of cells.

The matrix is ``A = sum_K R_K^T A_K R_K``, where ``A_K`` is the Hermitian matrix of cell ``K`` and
``R_K`` picks that cell's blocks of unknowns out of the global vector. Every cell has the same
number of blocks, and every block has ``W`` unknowns. Two blocks are coupled by a ``W x W`` tile.

Each rank assembles the rows that it owns. So a cell's matrix is sent to every other rank that owns
one of the cell's blocks.
"""

from collections.abc import Callable

import numpy as np

from dolfinx_divfree._arrays import SCALAR, IntArray, ScalarArray, chunks
from dolfinx_divfree._linalg.multigrid.symmetric import SymmetricMatrix
from dolfinx_divfree._linalg.sparse import BlockCSR
from dolfinx_divfree._parallel.exchange import Layout
from dolfinx_divfree._parallel.loader import load
from dolfinx_divfree._parallel.messages import send
from dolfinx_divfree._parallel.numbering import GhostedNumbering
from dolfinx_divfree._parallel.spanning import positions, require_int32_indices

type CellBlocks = Callable[[slice | IntArray], ScalarArray]
"""Returns the matrices of some owned cells, with the shape ``(cells, blocks, blocks, W, W)``."""


class CellAssembler:
    """The sparsity pattern and the communication for one numbering, to be used for many matrices.

    Construction and :meth:`assemble` are collective.
    """

    def __init__(self, numbering: GhostedNumbering, ids: IntArray) -> None:
        """Find the pattern.

        Args:
            numbering: The local numbering of the blocks. Its ``indices`` are ``ids`` made local.
            ids: The global index of each block of each owned cell, with the shape
                ``(cells, blocks)``. A block with the index -1 is left out of the matrix.
        """
        layout = numbering.layout
        comm = layout.comm
        indices = numbering.indices
        self._layout = layout
        self._num_cells = len(ids)

        # An interface cell has a block of another rank. It goes to each such rank once.
        cell, position = np.nonzero(indices >= layout.size)
        self._interface_cells = np.unique(cell)
        cell_and_rank = np.unique(cell * comm.size + layout.owner(ids[cell, position]))
        self._sent_cells, self._destinations = np.divmod(cell_and_rank, comm.size)
        (received_ids,) = send(comm, self._destinations, ids[self._sent_cells])

        # The off-rank tiles have an owned row and a column of another rank.
        interface_ids = np.vstack([ids[self._interface_cells], received_ids])
        is_owned = layout.owns(interface_ids)
        is_ghost = ~is_owned & (interface_ids >= 0)
        self._off_rank_positions = np.nonzero(is_owned[:, :, None] & is_ghost[:, None])
        cell, row, column = self._off_rank_positions
        self._off_rank_rows = interface_ids[cell, row] - layout.start
        self._off_rank_columns = interface_ids[cell, column]

        # The owned index of each block, or -1: first for the owned cells, then for those received.
        self._cell_rows = indices
        if interface_ids.size:
            received_rows = np.where(layout.owns(received_ids), received_ids - layout.start, -1)
            self._cell_rows = np.vstack(
                [np.where(indices < layout.size, indices, -1), received_rows.astype(np.int32)]
            )
        self._starts, self._columns = _lower_pattern(layout, self._cell_rows)

    def assemble(self, matrices: CellBlocks) -> SymmetricMatrix:
        """Return the sum of the cells' Hermitian matrices.

        ``matrices`` is asked for each owned cell exactly once by a slice, so it may record
        something about the cells on those calls. It is asked for the cells on the interfaces
        between ranks again, by arrays of indices.
        """
        comm = self._layout.comm
        (received,) = send(comm, self._destinations, matrices(self._sent_cells))
        blocks_per_cell, width = received.shape[2:4]
        library = load(comm, "symmetric", W=width)
        blocks = np.zeros((self._columns.size, width, width), dtype=SCALAR)
        lower = BlockCSR(self._starts, self._columns, blocks)
        for cells in chunks(self._num_cells, 4 * (blocks_per_cell * width) ** 2):
            rows = self._cell_rows[cells]
            library.add_cells(*lower, len(rows), rows, blocks_per_cell, matrices(cells))
        received_rows = self._cell_rows[self._num_cells :]
        library.add_cells(*lower, len(received), received_rows, blocks_per_cell, received)

        interface_matrices = np.concatenate([matrices(self._interface_cells), received])
        off_rank_blocks = interface_matrices[self._off_rank_positions]
        return SymmetricMatrix(
            self._layout, lower, self._off_rank_rows, self._off_rank_columns, off_rank_blocks
        )


def _lower_pattern(layout: Layout, cell_rows: IntArray) -> tuple[IntArray, IntArray]:
    """Return the row starts and the columns of the lower triangle within this rank. Collective.

    ``cell_rows`` has the owned index of each block of each cell, or -1.
    """
    blocks_per_cell = cell_rows.shape[1]
    # Each row has a diagonal block, and each pair of blocks in a cell adds at most one more.
    capacity = layout.size + cell_rows.size * (blocks_per_cell - 1) // 2
    starts = np.empty(layout.size + 1, dtype=np.int32)
    columns = np.empty(capacity, dtype=np.int32)
    require_int32_indices(layout.comm, columns.size)
    occurrences = positions(layout.comm, cell_rows, layout.size)
    library = load(layout.comm, "symmetric", W=1)
    library.pattern(layout.size, cell_rows, blocks_per_cell, *occurrences, starts, columns)
    return starts, columns[: starts[-1]]
