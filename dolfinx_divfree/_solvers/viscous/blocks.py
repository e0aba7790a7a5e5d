"""A distributed sparse matrix of small blocks, which also holds some rows of other ranks."""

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
from dolfinx_divfree._linalg.matrices import sign_of
from dolfinx_divfree._linalg.sparse import transposed, with_ghost_rows
from dolfinx_divfree._parallel.exchange import Halo, Layout, anywhere, send
from dolfinx_divfree._parallel.loader import load
from dolfinx_divfree._parallel.memory import require_memory
from dolfinx_divfree._parallel.numbering import Ghosted
from dolfinx_divfree._parallel.spanning import require_countable


@dataclass(frozen=True)
class Pattern:
    """The blocks that one rank computes, row by row.

    Attributes:
        nodes: The local numbering of the rows and columns. Ghost rows are added to their owners'.
        starts: Where each local row begins.
        columns: The local column of each block.
    """

    nodes: Ghosted
    starts: IntArray
    columns: IntArray


class BlockMatrix:
    """Construction and every method are collective. A *node* is a row or column of blocks.

    Attributes:
        nodes: The local numbering. Of the ghosts, those that were asked for have their rows.
        width: The size of a block.
        library: The kernels for that size.
        arrays: The starts of the local rows, the columns, and the blocks.
        places: Where in those each block of the pattern is to be added.
        sign: The factor of modulus 1 that :meth:`assemble` has put on the blocks.
    """

    sign = 1.0

    def __init__(self, pattern: Pattern, width: int, wanted: IntArray) -> None:
        """Take what this rank computes, and the global nodes whose whole rows it needs."""
        layout, ids, starts = pattern.nodes.layout, pattern.nodes.ids, pattern.starts
        comm, size, self.width = layout.comm, layout.size, width
        self.library = load(comm, "blocks", W=width)

        # An owned row is this rank's blocks, and then those that arrive.
        rows = np.repeat(ids[size:], np.diff(starts[size:]))
        self._owners = layout.owner(rows)
        rows, columns = send(comm, self._owners, rows, ids[pattern.columns[starts[size] :]])
        own, more = np.diff(starts[: size + 1]), np.bincount(rows - layout.start, minlength=size)
        first = np.r_[0, np.cumsum(own + more)]
        self._arrivals = np.empty(rows.size, dtype=np.int64)
        self._arrivals[np.argsort(rows, kind="stable")] = ranges(first[:-1] + own, more)
        near, owned_columns = ranges(first[:-1], own), np.empty(first[-1], dtype=np.int64)
        owned_columns[near] = ids[pattern.columns[: starts[size]]]
        owned_columns[self._arrivals] = columns

        wanted = np.unique(wanted[~layout.owns(wanted)])
        halo = Halo(layout, wanted)
        lengths = (own + more)[halo.served]
        self._served, self._readers = (
            ranges(first[halo.served], lengths),
            halo.readers.repeat(lengths),
        )
        (ghost_columns,) = send(comm, self._readers, owned_columns[self._served])
        self.nodes = Ghosted(layout, np.r_[owned_columns, ghost_columns, wanted])
        count = first[-1] + ghost_columns.size
        counts = np.zeros(self.nodes.size, dtype=np.int64)
        counts[:size], counts[self.nodes.indices[count:]] = own + more, halo.pull(own + more)

        # What goes to other ranks waits at the end.
        total = count + self._owners.size
        require_countable(comm, total)
        needed = total * width**2 * np.dtype(SCALAR).itemsize
        require_memory(comm, needed, "The velocity's matrix", "Use more machines, or fewer cells.")
        self.places = np.r_[near, np.arange(count, total)].astype(np.int32)
        self._augmenting: tuple[Ghosted, tuple[Array, ...]] | None = None
        self._ghost_blocks = slice(first[-1], count)
        values = np.zeros((total, width, width), dtype=SCALAR)
        self.arrays = np.r_[0, np.cumsum(counts)], self.nodes.indices[:count], values

    @property
    def layout(self) -> Layout:
        """The distribution of the nodes over the ranks."""
        return self.nodes.layout

    def assemble(self) -> None:
        """Complete the owned rows from each rank's blocks, and make the diagonal positive."""
        comm, values = self.layout.comm, self.arrays[2]
        values[self._arrivals] = send(comm, self._owners, values[self._ghost_blocks.stop :])[0]
        self.sign = sign_of(comm, self.diagonal())
        if self.sign != 1:
            values *= self.sign

    def augment(self, rows: sparse.csr_array, layout: Layout, weights: FloatArray) -> None:
        """Add ``B^T diag(weights) B`` to the owned rows, and then copy those to their ghosts.

        ``rows`` are the owned ones of ``B``, which have this layout, with global columns.
        """
        size, values, comm = self.layout.size, self.arrays[2], layout.comm
        if self._augmenting is None:
            unknowns = Layout(comm, self.width * self.layout.offsets)
            columns = transposed(rows, layout, unknowns)
            cells = Ghosted(layout, columns.indices)
            rows = with_ghost_rows(rows, cells.ghosts, cells.ghost_ids.size)
            blocks, columns = rows.tobsr((1, self.width)), columns.tobsr((self.width, 1))
            indices = blocks.indptr, self.local(blocks.indices), columns.indptr
            starts, local, firsts = (each.astype(np.int32) for each in indices)
            by_node = np.searchsorted(
                cells.ids, columns.indices, sorter=(order := np.argsort(cells.ids))
            )
            own = starts, local, blocks.data, firsts, order[by_node].astype(np.int32), columns.data
            self._augmenting = cells, own
        cells, arrays = self._augmenting
        where = np.full(self.nodes.size, -1, dtype=np.int32)
        done = self.library.augment(size, *self.arrays, *arrays, cells.extend(weights), where)
        if anywhere(comm, not done):
            raise NotApplicableError("the form leaves out some cells")
        values[self._ghost_blocks] = send(comm, self._readers, values[self._served])[0]

    def local(self, ids: IntArray) -> IntArray:
        """Return the local index of nodes, given by their global one. Not collective."""
        local, far = ids - self.layout.start, ~self.layout.owns(ids)
        local[far] = self.layout.size + np.searchsorted(self.nodes.ghost_ids, ids[far])
        return local

    def extend(self, x: Array) -> Array:
        """Return the values of the local nodes, given those of the owned ones. Both are flat."""
        return self.nodes.extend(x.reshape(-1, self.width)).ravel()

    def multiply(self, x: Array) -> ScalarArray:
        """Return the owned part of the product with owned values."""
        return self.multiply_local(self.extend(np.ascontiguousarray(x, SCALAR)))

    def multiply_local(self, x: Array) -> ScalarArray:
        """Return the owned part of the product with local values. Not collective."""
        y = np.empty(self.layout.size * self.width, dtype=SCALAR)
        self.library.multiply(self.layout.size, *self.arrays, x, y)
        return y

    def diagonal(self) -> ScalarArray:
        """Return the owned entries on the diagonal."""
        rows, places = self._on_diagonal
        entries = np.zeros((self.layout.size, self.width), dtype=SCALAR)
        return accumulate(entries, rows, np.einsum("kii->ki", self.arrays[2][places])).ravel()

    @cached_property
    def _on_diagonal(self) -> tuple[IntArray, IntArray]:
        """The owned row and the place of each block on the diagonal. A row may have several."""
        starts = self.arrays[0][: self.layout.size + 1]
        rows = np.arange(self.layout.size, dtype=np.int32).repeat(np.diff(starts))
        return rows[places := np.flatnonzero(rows == self.arrays[1][: rows.size])], places

    def graph(self) -> sparse.csr_array:
        """Return which local nodes each owned one is coupled to."""
        starts, size = self.arrays[0][: self.layout.size + 1].astype(np.int32), self.layout.size
        arrays = np.ones(starts[-1], dtype=bool), self.arrays[1][: starts[-1]], starts
        return sparse.csr_array(arrays, shape=(size, self.nodes.size))
