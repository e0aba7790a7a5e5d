"""The dofs of several spaces as one array, in *blocks*."""

from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise

from mpi4py import MPI

import numpy as np
from scipy import sparse

from dolfinx_divfree._arrays import SCALAR, Array, FloatArray, IntArray
from dolfinx_divfree._parallel.exchange import Layout
from dolfinx_divfree._parallel.numbering import Numbering


class Stack:
    """Several numberings as one. Locally, the owned items of all come first, and then their ghosts.

    Construction and the norms are collective.

    Attributes:
        comm: The communicator.
        numbering: That of the whole.
        owned: Where the owned items of each block stand.
    """

    def __init__(self, parts: Sequence[Numbering]) -> None:
        self.comm, self._layouts = parts[0].layout.comm, [part.layout for part in parts]
        sizes = [each.size for each in self._layouts] + [part.ghost_ids.size for part in parts]
        slices = [slice(*ends) for ends in pairwise(np.cumsum([0, *sizes]).tolist())]
        self.owned, self._ghosts = slices[: len(parts)], slices[len(parts) :]
        self._layout = Layout(self.comm, np.sum([each.offsets for each in self._layouts], axis=0))
        self.numbering = parts[0]
        if len(parts) > 1:
            ghosts = [self._ids(n, part.ghost_ids) for n, part in enumerate(parts)]
            self.numbering = Numbering(self._layout, np.concatenate(ghosts))

    def __len__(self) -> int:
        """Return the number of blocks."""
        return len(self.owned)

    def split(self, values: Array) -> list[Array]:
        """Return each block's local values. A single block is not copied."""
        if len(self) == 1:
            return [values]
        return [np.r_[values[a], values[b]] for a, b in zip(self.owned, self._ghosts, strict=True)]

    def join(self, blocks: Sequence[Array]) -> Array:
        """Return the inverse of :meth:`split`."""
        if len(self) == 1:
            return blocks[0]
        halves = [np.split(b, [each.size]) for b, each in zip(blocks, self._layouts, strict=True)]
        return np.concatenate([half[side] for side in (0, 1) for half in halves])

    def padded(self, block: int, values: Array, items: IntArray | slice = slice(None)) -> Array:
        """Return local scalars that are zero but for some values on the local items of a block."""
        parts = self.split(np.zeros(self.numbering.size, dtype=SCALAR))
        parts[block][items] = values
        return self.join(parts)

    def spread(self, numbers: Array) -> Array:
        """Return for each local item the number that its block has."""
        counts = [part.stop - part.start for part in self.owned + self._ghosts]
        return np.tile(numbers, 2).repeat(counts)

    def largest(self, values: Array) -> FloatArray:
        """Return the largest magnitude in each block; infinity where any is NaN."""
        most = np.array([np.abs(values[part]).max(initial=0.0) for part in self.owned])
        most[np.isnan(most)] = np.inf
        self.comm.Allreduce(MPI.IN_PLACE, most, MPI.MAX)
        return most

    def sums(self, values: Array) -> Array:
        """Return the sum over each block."""
        return np.asarray(self.comm.allreduce(np.array([values[n].sum() for n in self.owned])))

    def norms(self, values: Array) -> FloatArray:
        """Return the Euclidean norm of each block."""
        return np.sqrt(self.sums(np.abs(values) ** 2))

    def gains(self, size: Callable[[Array], FloatArray]) -> FloatArray:
        """Return by column a function's values for random signs in one block, and 0 elsewhere."""
        signs = np.random.default_rng(self.comm.rank).choice([-1.0, 1.0], self._layout.size)
        signs = self.numbering.extend(signs)
        return np.array([size(signs * self.spread(unit)) for unit in np.eye(len(self))]).T

    def pattern(self, blocks: Mapping[tuple[int, int], sparse.csr_array]) -> sparse.csr_array:
        """Return the owned rows of a square block matrix, given those of its blocks.

        All columns are global, and sorted. Each entry holds its place among the blocks' stored
        values, end to end.
        """
        whole, first = sparse.csr_array((self._layout.size, self._layout.total), dtype=int), 1
        for (row, column), block in blocks.items():
            owned = self.owned[row]
            starts = np.pad(block.indptr, (owned.start, self._layout.size - owned.stop), "edge")
            arrays = first + np.arange(block.nnz), self._ids(column, block.indices), starts
            whole, first = whole + sparse.csr_array(arrays, whole.shape), first + block.nnz
        whole.sort_indices()
        whole.data -= 1
        return whole

    def _ids(self, block: int, ids: IntArray) -> IntArray:
        """Return the global indices in the whole of some in one block."""
        before = sum(np.diff(each.offsets) for each in self._layouts[:block])
        shifts = (self._layout.offsets - self._layouts[block].offsets)[:-1] + before
        return ids + shifts[self._layouts[block].owner(ids)]
