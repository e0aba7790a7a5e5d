"""Assembling a :class:`SymmetricMatrix` from the dense matrices of cells."""

from collections.abc import Callable

import numpy as np

from dolfinx_divfree._arrays import SCALAR, IntArray, ScalarArray, chunks
from dolfinx_divfree._linalg.multigrid.symmetric import SymmetricMatrix
from dolfinx_divfree._parallel.exchange import send
from dolfinx_divfree._parallel.loader import load
from dolfinx_divfree._parallel.numbering import Ghosted
from dolfinx_divfree._parallel.spanning import positions, require_countable

type CellBlocks = Callable[[slice | IntArray], ScalarArray]
"""Gives the matrices of some owned cells, with the shape ``(cells, blocks, blocks, W, W)``."""


class Cliques:
    """The pattern in which each cell couples all its blocks. Construction and use are collective.

    A cell is sent to every other rank that owns one of its blocks.
    """

    def __init__(self, local: Ghosted, ids: IntArray) -> None:
        """Take the global blocks of each owned cell, or -1, and their local numbering."""
        layout, indices = local.layout, local.indices
        self._layout, self._count = layout, len(ids)
        cell, side = np.nonzero(indices >= layout.size)
        self._split = np.unique(cell)
        pairs = np.unique(cell * layout.comm.size + layout.owner(ids[cell, side]))
        self._sent, self._readers = np.divmod(pairs, layout.comm.size)
        (arrived,) = send(layout.comm, self._readers, ids[self._sent])

        shared = np.vstack([ids[self._split], arrived])
        near = layout.owns(shared)
        self._far_slots = np.nonzero(near[:, :, None] & (~near & (shared >= 0))[:, None])
        cell, row, column = self._far_slots
        self._far = shared[cell, row] - layout.start, shared[cell, column]

        self._cliques = indices
        if shared.size:
            theirs = np.where(layout.owns(arrived), arrived - layout.start, -1).astype(np.int32)
            self._cliques = np.vstack([np.where(indices < layout.size, indices, -1), theirs])
        sides = indices.shape[1]
        starts = np.empty(layout.size + 1, dtype=np.int32)
        columns = np.empty(layout.size + self._cliques.size * (sides - 1) // 2, dtype=np.int32)
        require_countable(layout.comm, columns.size)
        by_row = positions(layout.comm, self._cliques, layout.size)
        library = load(layout.comm, "symmetric", W=1)
        library.pattern(layout.size, self._cliques, sides, *by_row, starts, columns)
        self._pattern = starts, columns[: starts[-1]]

    def assemble(self, matrices: CellBlocks) -> SymmetricMatrix:
        """Return the sum of the cells' Hermitian matrices. Each is read once within a slice."""
        (arrived,) = send(self._layout.comm, self._readers, matrices(self._sent))
        sides, width, size = arrived.shape[2], arrived.shape[3], self._count
        library = load(self._layout.comm, "symmetric", W=width)
        lower = *self._pattern, np.zeros((self._pattern[1].size, width, width), dtype=SCALAR)
        for part in chunks(size, 4 * (sides * width) ** 2):
            cliques = self._cliques[part]
            library.add(*lower, len(cliques), cliques, sides, matrices(part))
        library.add(*lower, len(arrived), self._cliques[size:], sides, arrived)
        blocks = np.concatenate([matrices(self._split), arrived])
        return SymmetricMatrix(self._layout, lower, (*self._far, blocks[self._far_slots]))
