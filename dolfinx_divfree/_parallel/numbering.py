"""Local numberings: the items that a rank owns, followed by its ghosts of other ranks' items.

An item, such as a vertex or a dof, is *owned* by one rank. Other ranks may hold copies of it, which
are *ghosts*. The owned items and the ghosts together are the *local* items. This is the convention
of DOLFINx's index maps; the classes here add exchanges for NumPy arrays of any type and shape.
"""

from typing import Any, Self

from mpi4py import MPI

import numpy as np

from dolfinx_divfree._arrays import Array, BoolArray, IntArray, accumulate, unrolled
from dolfinx_divfree._parallel.exchange import Halo, Layout


class Numbering:
    """One rank's owned items and ghosts, with the exchanges between ghosts and their owners.

    Construction and every method are collective. Arrays have one row for each item.

    Attributes:
        layout: The range of global indices that each rank owns.
        size: The number of local items.
        ghost_ids: The global index of each ghost.
        ghosts: The exchange between the ghosts and their owners.
    """

    def __init__(self, layout: Layout, ghost_ids: IntArray) -> None:
        self.layout = layout
        self.size = layout.size + ghost_ids.size
        self.ghost_ids = ghost_ids
        self.ghosts = Halo(layout, ghost_ids)

    @classmethod
    def of(cls, comm: MPI.Comm, index_map: Any, block: int = 1) -> Self:
        """Return the numbering of a DOLFINx index map, with ``block`` items for each index."""
        layout = Layout.of(comm, block * index_map.size_local)
        return cls(layout, unrolled(index_map.ghosts.astype(np.int64), block))

    @property
    def ids(self) -> IntArray:
        """The global index of each local item. Reading it is not collective."""
        return np.r_[self.layout.owned, self.ghost_ids]

    def extend(self, owned: Array) -> Array:
        """Return the values of all local items, given those of the owned ones."""
        return np.concatenate([owned[: self.layout.size], self.ghosts.pull(owned)])

    def reduce(self, local: Array, combine: np.ufunc = np.add) -> Array:
        """Combine the ghosts' values into their owners', in place, and return the owned rows.

        This is DOLFINx's ``scatter_reverse``. With ``np.add`` it is the transpose of
        :meth:`extend`.
        """
        if self.layout.comm.size == 1:
            return local
        num_owned = self.layout.size
        return self.ghosts.push(local[num_owned:], local[:num_owned], combine)

    def update(self, values: Array) -> Array:
        """Give the ghosts their owners' values, in place, and return the local array.

        This is DOLFINx's ``scatter_forward``.
        """
        values[self.layout.size :] = self.ghosts.pull(values)
        return values

    def combine(self, values: Array, combine: np.ufunc = np.add) -> Array:
        """Give every copy of an item the combination of all its copies' values, such as their sum.

        The local array ``values`` is changed in place, and returned.
        """
        self.ghosts.push(values[self.layout.size :], values, combine)
        return self.update(values)

    def mark(self, items: IntArray) -> BoolArray:
        """Return for each local item whether some rank lists it in its local indices ``items``."""
        marks = np.zeros(self.size, dtype=bool)
        marks[items] = True
        return self.combine(marks, np.logical_or)

    def renumber(self, wanted: BoolArray) -> tuple[Layout, IntArray]:
        """Number a subset of the items anew, and give each to the lowest rank that wants it.

        DOLFINx deals shared items out at random. Giving a whole interface between two ranks to one
        of them lets a graph search cross it in one exchange.

        Args:
            wanted: For each local item, whether this rank wants it in the subset.

        Returns:
            The new layout, and the new global index of each local item. That is -1 if no rank
            wants the item.
        """
        comm = self.layout.comm
        new_owner = self.combine(np.where(wanted, comm.rank, comm.size), np.minimum)
        newly_owned = np.flatnonzero(new_owner == comm.rank)
        layout = Layout.of(comm, newly_owned.size)
        ids = np.full(self.size, -1)
        ids[newly_owned] = layout.owned
        return layout, self.combine(ids, np.maximum)


class GhostedNumbering(Numbering):
    """The numbering whose ghosts are those of some given global indices that other ranks own.

    A typical use is to turn the global column indices of a matrix's owned rows into local ones.
    Another is to sum by groups, where each row names its group by an index. Unlike a ``Halo``, this
    sends one value for an index, however often it is given.

    Attributes:
        indices: The local index of each given index, in the same shape. Negative ones become -1.
    """

    def __init__(self, layout: Layout, ids: IntArray) -> None:
        self.indices = np.maximum(ids - layout.start, -1).astype(np.int32)
        ghost_ids = np.empty(0, dtype=np.int64)
        if layout.size < layout.total:
            is_ghost = (ids >= 0) & ~layout.owns(ids)
            ghost_ids, ghost_index = np.unique(ids[is_ghost], return_inverse=True)
            self.indices[is_ghost] = layout.size + ghost_index
        super().__init__(layout, ghost_ids)

    def extend(self, owned: Array) -> Array:
        """Return the local values, given the owned ones. On one rank the array is not copied."""
        if self.layout.comm.size == 1:
            return owned
        return super().extend(owned)

    def read(self, owned: Array, fill: float = 0) -> Array:
        """Return the owners' values at the given indices, and ``fill`` at the negative ones."""
        last_row = np.full((1, *owned.shape[1:]), fill, dtype=owned.dtype)
        return np.asarray(np.concatenate([self.extend(owned), last_row])[self.indices])

    def totals(self, values: Array, combine: np.ufunc = np.add, initial: float = 0) -> Array:
        """Return for each owned item the combination of all ranks' values at its index.

        Args:
            values: A row for each given index, of which there must be one axis. Those of negative
                indices are dropped.
            combine: The operation, such as ``np.add`` or ``np.maximum``.
            initial: The value that it starts from, on each rank.
        """
        local = np.full((self.size + 1, *values.shape[1:]), initial, dtype=values.dtype)
        return self.reduce(accumulate(local, self.indices, values, combine)[:-1], combine)

    def over_groups(self, values: Array, combine: np.ufunc = np.add, initial: float = 0) -> Array:
        """Return :meth:`totals` at each given index, and ``initial`` at the negative ones."""
        return self.read(self.totals(values, combine, initial), initial)
