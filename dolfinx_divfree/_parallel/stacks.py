"""The dofs of several spaces as one distributed vector, in *blocks*.

Each rank owns its dofs of the first block, then those of the second, and so on, as in DOLFINx's
blocked vectors. A *local* array holds all those owned dofs, and then the ghosts of each block.
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse

from dolfinx_divfree._arrays import SCALAR, Array, BoolArray, FloatArray, IntArray
from dolfinx_divfree._parallel.exchange import Layout
from dolfinx_divfree._parallel.messages import allreduce
from dolfinx_divfree._parallel.numbering import Numbering


class Stack:
    """Several numberings as one. Construction, the norms and the random vectors are collective.

    Attributes:
        comm: The communicator.
        numbering: The numbering of the whole.
        owned: Where the owned items of each block stand in a local array.
    """

    def __init__(self, blocks: Sequence[Numbering]) -> None:
        self.comm = blocks[0].layout.comm
        self._layouts = [block.layout for block in blocks]
        owned_sizes = [layout.size for layout in self._layouts]
        ghost_sizes = [block.ghost_ids.size for block in blocks]
        ends = np.cumsum([0, *owned_sizes, *ghost_sizes]).tolist()
        slices = [slice(*pair) for pair in pairwise(ends)]
        self.owned = slices[: len(blocks)]
        self._ghosts = slices[len(blocks) :]
        offsets = np.sum([layout.offsets for layout in self._layouts], axis=0)
        self._layout = Layout(self.comm, offsets)
        self.numbering = blocks[0]
        if len(blocks) > 1:
            ghosts = [self._global_ids(n, block.ghost_ids) for n, block in enumerate(blocks)]
            self.numbering = Numbering(self._layout, np.concatenate(ghosts))

    def __len__(self) -> int:
        """Return the number of blocks."""
        return len(self.owned)

    def split(self, values: Array) -> list[Array]:
        """Return each block's local values. A single block is not copied."""
        if len(self) == 1:
            return [values]
        pairs = zip(self.owned, self._ghosts, strict=True)
        return [np.r_[values[owned], values[ghosts]] for owned, ghosts in pairs]

    def join(self, blocks: Sequence[Array]) -> Array:
        """Return the inverse of :meth:`split`."""
        if len(self) == 1:
            return blocks[0]
        pairs = list(zip(blocks, self._layouts, strict=True))
        owned = [block[: layout.size] for block, layout in pairs]
        ghosts = [block[layout.size :] for block, layout in pairs]
        return np.concatenate(owned + ghosts)

    def padded(self, block: int, values: Array, items: IntArray | slice = slice(None)) -> Array:
        """Return local scalars that are zero but for some values on the local items of a block."""
        blocks = self.split(np.zeros(self.numbering.size, dtype=SCALAR))
        blocks[block][items] = values
        return self.join(blocks)

    def spread(self, numbers: Array) -> Array:
        """Return for each local item the number that its block has."""
        counts = [each.stop - each.start for each in self.owned + self._ghosts]
        return np.tile(numbers, 2).repeat(counts)

    def mask(self, *blocks: int) -> BoolArray:
        """Return which local items are in some blocks."""
        return self.spread(np.isin(np.arange(len(self)), blocks))

    def random_signs(self) -> FloatArray:
        """Return 1 or -1 for each local item, the same at every call.

        With such signs on its dofs, a product ``A u`` shows the size of its terms, which then do
        not cancel.
        """
        signs = np.random.default_rng(self.comm.rank).choice([-1.0, 1.0], self._layout.size)
        return self.numbering.extend(signs)

    def largest(self, values: Array) -> FloatArray:
        """Return the largest magnitude in each block; infinity where any is NaN."""
        most = np.array([np.abs(values[owned]).max(initial=0.0) for owned in self.owned])
        most[np.isnan(most)] = np.inf
        return np.asarray(allreduce(self.comm, most, np.maximum))

    def sums(self, values: Array) -> Array:
        """Return the sum over each block."""
        own = np.array([values[owned].sum() for owned in self.owned])
        return np.asarray(allreduce(self.comm, own))

    def norms(self, values: Array) -> FloatArray:
        """Return the Euclidean norm of each block."""
        return np.sqrt(self.sums(np.abs(values) ** 2))

    def gains(self, image_sizes: Callable[[Array], FloatArray]) -> FloatArray:
        """Return the size of block ``i`` of an operator's image, for dofs of size 1 in block ``j``.

        Args:
            image_sizes: Gives some norm of each block of the image of a local array.
        """
        # With sizes that were all alike, a row of equal entries could cancel exactly.
        sizes = np.random.default_rng([1, self.comm.rank]).uniform(0.9, 1.1, self._layout.size)
        probe = self.random_signs() * self.numbering.extend(sizes)
        return np.array([image_sizes(probe * self.mask(j)) for j in range(len(self))]).T

    def pattern(self, blocks: Mapping[tuple[int, int], sparse.csr_array]) -> sparse.csr_array:
        """Return the owned rows of a square block matrix, given those of its blocks.

        All columns are global, and sorted. Each entry holds its place among the blocks' stored
        values, end to end.
        """
        rows, columns = [], []
        for (row, column), block in blocks.items():
            owned = self.owned[row]
            rows.append(np.arange(owned.start, owned.stop).repeat(np.diff(block.indptr)))
            columns.append(self._global_ids(column, block.indices))
        positions = np.concatenate(rows), np.concatenate(columns)
        shape = self._layout.size, self._layout.total
        whole = sparse.csr_array((np.arange(positions[0].size), positions), shape)
        whole.sort_indices()
        return whole

    def _global_ids(self, block: int, ids: IntArray) -> IntArray:
        """Return the global indices in the whole, given some in one block."""
        layout = self._layouts[block]
        earlier_sizes = sum(np.diff(each.offsets) for each in self._layouts[:block])
        shifts = (self._layout.offsets - layout.offsets)[:-1] + earlier_sizes
        return ids + shifts[layout.owner(ids)]
