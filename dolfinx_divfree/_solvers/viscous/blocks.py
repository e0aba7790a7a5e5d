"""The velocity's matrix in the iteration for viscous flow: distributed, sparse, of small blocks.

A *node* is a block row or a block column. For a Lagrange velocity, its block has the components at
one point. The matrix need not be Hermitian, and both triangles are stored.

Two things set it apart from a PETSc matrix. A rank may hold whole rows of other ranks, so that the
smoother can solve on patches that cross the ranks' interfaces. And the term ``B^T W B`` of an
augmented Lagrangian is added in place. The loops over the rows are in ``blocks.c``.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from dolfinx_divfree._arrays import (
    SCALAR,
    Array,
    FloatArray,
    IntArray,
    ScalarArray,
    accumulate,
    ranges,
)
from dolfinx_divfree._errors import NotApplicableError
from dolfinx_divfree._linalg.matrices import normalising_phase
from dolfinx_divfree._linalg.sparse import BlockCSR, on_used_columns, transposed, with_ghost_rows
from dolfinx_divfree._parallel.exchange import Halo, Layout
from dolfinx_divfree._parallel.loader import load
from dolfinx_divfree._parallel.memory import require_memory
from dolfinx_divfree._parallel.messages import anywhere, send
from dolfinx_divfree._parallel.numbering import GhostedNumbering
from dolfinx_divfree._parallel.spanning import require_int32_indices


@dataclass(frozen=True)
class Pattern:
    """The positions of the blocks that one rank computes, in compressed sparse row format.

    Attributes:
        nodes: The local numbering of the rows and the columns. The blocks in a ghost's row are
            added to its owner's.
        starts: Where each local row begins in ``columns``.
        columns: The local column of each block.
    """

    nodes: GhostedNumbering
    starts: IntArray
    columns: IntArray


@dataclass(frozen=True)
class _LocalDivergence:
    """The part of a real matrix ``B`` that the owned rows of ``B^T W B`` need.

    Attributes:
        cells: The local numbering of the rows of ``B``.
        by_cell: Those rows, in blocks of ``1 x width`` whose columns are local nodes.
        by_node: The owned rows of ``B^T``, in blocks of ``width x 1`` with local cells as columns.
    """

    cells: GhostedNumbering
    by_cell: BlockCSR
    by_node: BlockCSR


class BlockMatrix:
    """A matrix of ``width x width`` blocks, with its owned rows and copies of some others.

    To fill it, put this rank's blocks into ``arrays.blocks`` at :attr:`positions`. Then call
    :meth:`assemble`, and then :meth:`augment`, which also makes the copies. A vector is flat, with
    ``width`` values for each node. Construction and the methods are collective, unless they say
    otherwise.

    Attributes:
        nodes: The local numbering. The rows of the ghosts that were not asked for are empty.
        width: The number of rows and of columns in a block.
        library: The kernels of ``blocks.c``, compiled for that width.
        arrays: The local rows. A row is not sorted, and its blocks in the same column add up. After
            the last row, ``arrays.blocks`` holds the blocks that are to be sent to other ranks.
        positions: The index in ``arrays.blocks`` of each block of the pattern.
        sign: The factor of modulus 1 by which :meth:`assemble` has multiplied the matrix.
    """

    sign = 1.0

    def __init__(self, pattern: Pattern, width: int, wanted: IntArray) -> None:
        """Allocate the matrix, and plan its communication.

        Args:
            pattern: The blocks that this rank computes.
            width: The size of a block.
            wanted: The global nodes whose whole rows this rank needs. Owned ones may be listed too.
        """
        layout = pattern.nodes.layout
        comm = layout.comm
        self.width = width
        self.library = load(comm, "blocks", W=width)
        owned_starts, owned_column_ids, owned_positions = self._plan_assembly(pattern)
        owned_lengths = np.diff(owned_starts)

        # The owners of the wanted rows send their columns now, and their blocks in augment().
        copied_ids = np.unique(wanted[~layout.owns(wanted)])
        halo = Halo(layout, copied_ids)
        served_lengths = owned_lengths[halo.served]
        self._served_positions = ranges(owned_starts[halo.served], served_lengths)
        self._readers = halo.readers.repeat(served_lengths)
        (copied_column_ids,) = send(comm, self._readers, owned_column_ids[self._served_positions])

        self.nodes = GhostedNumbering(
            layout, np.r_[owned_column_ids, copied_column_ids, copied_ids]
        )
        num_stored = owned_starts[-1] + copied_column_ids.size
        columns = self.nodes.indices[:num_stored]
        copied_rows = self.nodes.indices[num_stored:]
        lengths = np.zeros(self.nodes.size, dtype=np.int64)
        lengths[: layout.size] = owned_lengths
        lengths[copied_rows] = halo.pull(owned_lengths)

        # The blocks of the owned rows come first, then those of the copies, then the outgoing ones.
        total = num_stored + self._destinations.size
        require_int32_indices(comm, total)
        needed = total * width**2 * np.dtype(SCALAR).itemsize
        require_memory(comm, needed, "The velocity's matrix", "Use more machines, or fewer cells.")
        self.positions = np.r_[owned_positions, np.arange(num_stored, total)].astype(np.int32)
        self._copied_blocks = slice(owned_starts[-1], num_stored)
        self._outgoing_blocks = slice(num_stored, total)
        blocks = np.zeros((total, width, width), dtype=SCALAR)
        self.arrays = BlockCSR(np.r_[0, np.cumsum(lengths)], columns, blocks)
        self._divergence: _LocalDivergence | None = None

    @property
    def layout(self) -> Layout:
        """The distribution of the nodes over the ranks."""
        return self.nodes.layout

    def assemble(self) -> None:
        """Send each rank's blocks to the owners of their rows, and make the diagonal positive."""
        comm = self.layout.comm
        blocks = self.arrays.blocks
        outgoing = blocks[self._outgoing_blocks]
        blocks[self._incoming_positions] = send(comm, self._destinations, outgoing)[0]
        self.sign = normalising_phase(comm, self.diagonal())
        if self.sign != 1:
            blocks *= self.sign

    def augment(self, rows: sparse.csr_array, layout: Layout, weights: FloatArray) -> None:
        """Add ``B^T diag(weights) B`` to the owned rows, and then update other ranks' copies.

        Args:
            rows: The owned rows of the real matrix ``B``, whose global columns count single
                unknowns. It must be the same at each call.
            layout: The distribution of the rows of ``B``.
            weights: A weight for each owned row of ``B``.

        Raises:
            NotApplicableError: If the term has a block outside the matrix's pattern.
        """
        comm = layout.comm
        if self._divergence is None:
            self._divergence = self._local_divergence(rows, layout)
        divergence = self._divergence
        position_of_column = np.full(self.nodes.size, -1, dtype=np.int32)
        fits = self.library.augment(
            self.layout.size,
            *self.arrays,
            *divergence.by_cell,
            *divergence.by_node,
            divergence.cells.extend(weights),
            position_of_column,
        )
        if anywhere(comm, not fits):
            raise NotApplicableError("the form leaves out some cells")
        blocks = self.arrays.blocks
        blocks[self._copied_blocks] = send(comm, self._readers, blocks[self._served_positions])[0]

    def local_indices(self, ids: IntArray) -> IntArray:
        """Return the local index of some local nodes, given their global one. Not collective."""
        layout = self.layout
        local = ids - layout.start
        is_ghost = ~layout.owns(ids)
        local[is_ghost] = layout.size + np.searchsorted(self.nodes.ghost_ids, ids[is_ghost])
        return local

    def extend(self, x: Array) -> Array:
        """Return a vector on the local nodes, given it on the owned ones."""
        return self.nodes.extend(x.reshape(-1, self.width)).ravel()

    def multiply(self, x: Array) -> ScalarArray:
        """Return the owned part of ``A x``, given ``x`` on the owned nodes."""
        return self.multiply_local(self.extend(np.ascontiguousarray(x, SCALAR)))

    def multiply_local(self, x: Array) -> ScalarArray:
        """Return the owned part of ``A x``, given ``x`` on the local nodes. Not collective."""
        y = np.empty(self.layout.size * self.width, dtype=SCALAR)
        self.library.multiply(self.layout.size, *self.arrays, x, y)
        return y

    def multiply_four(self, columns: Array) -> ScalarArray:
        """Return the owned part of ``A X``, for ``X`` of the shape ``(owned unknowns, 4)``."""
        by_node = np.ascontiguousarray(columns, SCALAR).reshape(self.layout.size, 4 * self.width)
        images = np.empty(columns.shape, dtype=SCALAR)
        self.library.multiply_four(
            self.layout.size, *self.arrays, self.nodes.extend(by_node), images
        )
        return images

    def diagonal(self) -> ScalarArray:
        """Return the diagonal, as a vector on the owned nodes. Not collective."""
        rows, positions = self._diagonal_blocks
        terms = np.einsum("kii->ki", self.arrays.blocks[positions])
        diagonal = np.zeros((self.layout.size, self.width), dtype=SCALAR)
        return accumulate(diagonal, rows, terms).ravel()

    def graph(self) -> sparse.csr_array:
        """Return which local nodes each owned node is coupled to. Not collective."""
        num_owned = self.layout.size
        starts = self.arrays.starts[: num_owned + 1].astype(np.int32)
        columns = self.arrays.columns[: starts[-1]]
        marks = np.ones(starts[-1], dtype=bool)
        return sparse.csr_array((marks, columns, starts), shape=(num_owned, self.nodes.size))

    @cached_property
    def _diagonal_blocks(self) -> tuple[IntArray, IntArray]:
        """The owned row and the position of each block on the diagonal. A row may have several."""
        starts = self.arrays.starts[: self.layout.size + 1]
        rows = np.arange(self.layout.size, dtype=np.int32).repeat(np.diff(starts))
        positions = np.flatnonzero(rows == self.arrays.columns[: rows.size])
        return rows[positions], positions

    def _plan_assembly(self, pattern: Pattern) -> tuple[IntArray, IntArray, IntArray]:
        """Lay the owned rows out, and record where :meth:`assemble` sends and puts the blocks.

        An owned row holds this rank's own blocks, followed by those that other ranks send.

        Returns:
            Where each owned row starts, the global column of each of their blocks, and the position
            of each block that the pattern has in an owned row.
        """
        layout = pattern.nodes.layout
        ids = pattern.nodes.ids
        num_own_blocks = pattern.starts[layout.size]
        rows = np.repeat(ids[layout.size :], np.diff(pattern.starts[layout.size :]))
        self._destinations = layout.owner(rows)
        incoming_rows, incoming_columns = send(
            layout.comm, self._destinations, rows, ids[pattern.columns[num_own_blocks:]]
        )

        own_lengths = np.diff(pattern.starts[: layout.size + 1])
        incoming_lengths = np.bincount(incoming_rows - layout.start, minlength=layout.size)
        starts = np.r_[0, np.cumsum(own_lengths + incoming_lengths)]
        own_positions = ranges(starts[:-1], own_lengths)
        by_row = np.argsort(incoming_rows, kind="stable")
        self._incoming_positions = np.empty(incoming_rows.size, dtype=np.int64)
        self._incoming_positions[by_row] = ranges(starts[:-1] + own_lengths, incoming_lengths)

        column_ids = np.empty(starts[-1], dtype=np.int64)
        column_ids[own_positions] = ids[pattern.columns[:num_own_blocks]]
        column_ids[self._incoming_positions] = incoming_columns
        return starts, column_ids, own_positions

    def _local_divergence(self, rows: sparse.csr_array, layout: Layout) -> _LocalDivergence:
        """Gather the rows of ``B`` that touch an owned node, given those in :meth:`augment`."""
        unknowns = Layout(layout.comm, self.width * self.layout.offsets)
        by_node = transposed(rows, layout, unknowns)
        cells = GhostedNumbering(layout, by_node.indices)
        by_cell = with_ghost_rows(rows, cells.ghosts, cells.ghost_ids.size)
        by_cell = on_used_columns(lambda m: m.tobsr((1, self.width)), by_cell, block=self.width)
        by_node = on_used_columns(lambda m: m.tobsr((self.width, 1)), by_node)

        local_nodes = self.local_indices(by_cell.indices).astype(np.int32)
        by_id = np.argsort(cells.ids)
        local_cells = by_id[np.searchsorted(cells.ids, by_node.indices, sorter=by_id)]
        return _LocalDivergence(
            cells,
            BlockCSR(by_cell.indptr.astype(np.int32), local_nodes, by_cell.data),
            BlockCSR(by_node.indptr.astype(np.int32), local_cells.astype(np.int32), by_node.data),
        )
