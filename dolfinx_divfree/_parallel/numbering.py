"""Local numberings: the items that a rank owns, and then its ghosts of other ranks' items."""

from typing import Any, Self

from mpi4py import MPI

import numpy as np

from dolfinx_divfree._arrays import Array, BoolArray, IntArray, unrolled
from dolfinx_divfree._parallel.exchange import Halo, Layout


class Numbering:
    """An index map with exchanges for arrays of any type. *Local* means owned, then ghosts.

    Construction and every method are collective.

    Attributes:
        layout: The global numbering.
        size: The number of local items.
        ghost_ids: Global index of each ghost.
        ghosts: Access to the ghosts' owners.
    """

    def __init__(self, layout: Layout, ghost_ids: IntArray) -> None:
        self.layout, self.ghost_ids = layout, ghost_ids
        self.ghosts, self.size = Halo(layout, ghost_ids), layout.size + ghost_ids.size

    @classmethod
    def of(cls, comm: MPI.Comm, index_map: Any, block: int = 1) -> Self:
        """Return the numbering of a DOLFINx index map, with ``block`` items for each index."""
        layout = Layout.of(comm, block * index_map.size_local)
        return cls(layout, unrolled(index_map.ghosts.astype(np.int64), block))

    @property
    def ids(self) -> IntArray:
        """Global index of each local item."""
        return np.r_[self.layout.owned, self.ghost_ids]

    def extend(self, owned: Array) -> Array:
        """Return local values, given the owned ones."""
        return np.concatenate([owned[: self.layout.size], self.ghosts.pull(owned)])

    def reduce(self, local: Array, combine: np.ufunc = np.add) -> Array:
        """Combine the ghosts' values into their owners', and return the owned part of the array."""
        if self.layout.comm.size == 1:
            return local
        return self.ghosts.push(local[self.layout.size :], local[: self.layout.size], combine)

    def update(self, values: Array) -> Array:
        """Give the ghosts their owners' values, in place, and return the array."""
        values[self.layout.size :] = self.ghosts.pull(values)
        return values

    def combine(self, values: Array, combine: np.ufunc = np.add) -> Array:
        """Combine the copies of each item on all ranks, in place, and return the array."""
        return self.update(self.ghosts.push(values[self.layout.size :], values, combine))

    def mark(self, items: IntArray) -> BoolArray:
        """Return which local items are listed on some rank."""
        marks = np.zeros(self.size, dtype=bool)
        marks[items] = True
        return self.combine(marks, np.logical_or)

    def renumber(self, wanted: BoolArray) -> tuple[Layout, IntArray]:
        """Number the wanted items, each on the first rank that wants it.

        DOLFINx deals shared items out at random. Giving whole interfaces to one side lets a
        search cross them in one exchange.

        Returns:
            The new layout, and the new global index of each local item; -1 if none wants it.
        """
        comm = self.layout.comm
        first = self.combine(np.where(wanted, comm.rank, comm.size), np.minimum)
        mine = np.flatnonzero(first == comm.rank)
        layout = Layout.of(comm, mine.size)
        ids = np.full(self.size, -1)
        ids[mine] = layout.owned
        return layout, self.combine(ids, np.maximum)


class Ghosted(Numbering):
    """The numbering that holds some given global indices.

    Attributes:
        indices: The local index of each that was given; negative ones become -1.
    """

    def __init__(self, layout: Layout, ids: IntArray) -> None:
        self.indices = np.maximum(ids - layout.start, -1).astype(np.int32)
        ghost_ids = np.empty(0, dtype=np.int64)
        if layout.size < layout.total:
            far = (ids >= 0) & ~layout.owns(ids)
            ghost_ids, position = np.unique(ids[far], return_inverse=True)
            self.indices[far] = layout.size + position
        super().__init__(layout, ghost_ids)

    def extend(self, owned: Array) -> Array:
        """Return local values, given the owned ones; on one rank, the same array."""
        return owned if self.layout.comm.size == 1 else super().extend(owned)
