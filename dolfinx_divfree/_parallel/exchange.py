"""Distributed arrays, and the movement of their entries between ranks.

The *items* of a distributed array, such as cells or graph nodes, have global indices. Each rank
*owns* one contiguous range of them, which a :class:`Layout` records. An *owned index* counts from
the start of that range.

A :class:`Concatenation` joins two layouts. A :class:`Halo` reads or updates a fixed list of items
many times, as PETSc's star forest does.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

from mpi4py import MPI

import numpy as np

from dolfinx_divfree._arrays import Array, BoolArray, IntArray, accumulate
from dolfinx_divfree._parallel.messages import Runs, gather_into, send, swap


@dataclass(frozen=True)
class Layout:
    """The ranges of global indices that the ranks own.

    Only :meth:`of` communicates.

    Attributes:
        comm: The communicator.
        offsets: Rank ``r`` owns the indices from ``offsets[r]`` to ``offsets[r + 1] - 1``.
    """

    comm: MPI.Comm
    offsets: IntArray

    @classmethod
    def of(cls, comm: MPI.Comm, size: int) -> Self:
        """Return the layout in which this rank owns ``size`` items. Collective."""
        sizes = np.empty(comm.size, dtype=np.int64)
        gather_into(comm, np.array([size], dtype=np.int64), sizes, np.ones(comm.size, dtype=int))
        return cls(comm, np.r_[0, np.cumsum(sizes)])

    @property
    def start(self) -> int:
        """The global index of the first owned item."""
        return int(self.offsets[self.comm.rank])

    @property
    def size(self) -> int:
        """The number of owned items."""
        return int(self.offsets[self.comm.rank + 1]) - self.start

    @property
    def total(self) -> int:
        """The number of items on all ranks."""
        return int(self.offsets[-1])

    @property
    def owned(self) -> IntArray:
        """The global indices of the owned items, in a new array."""
        return np.arange(self.start, self.start + self.size)

    def owns(self, ids: IntArray) -> BoolArray:
        """Return which of the global indices ``ids`` this rank owns. Negative ones give false."""
        return (ids >= self.start) & (ids < self.start + self.size)

    def owner(self, ids: IntArray) -> IntArray:
        """Return the rank that owns each of the global indices ``ids``."""
        return np.searchsorted(self.offsets, ids, side="right") - 1


@dataclass(frozen=True)
class Concatenation:
    """The layout in which each rank has its items of one layout, and then those of another.

    Nothing here communicates.
    """

    first: Layout
    second: Layout

    @cached_property
    def layout(self) -> Layout:
        """That of all items."""
        return Layout(self.first.comm, self.first.offsets + self.second.offsets)

    def of_first(self, ids: IntArray) -> IntArray:
        """Return the new global index of some items of the first layout. Negative ones stay."""
        if not self.second.offsets[-2]:  # No rank but the last has more items.
            return ids
        return np.where(ids < 0, ids, ids + self.second.offsets[self.first.owner(ids)])

    def of_second(self, ids: IntArray) -> IntArray:
        """Return the new global index of some items of the second layout. Negative ones stay."""
        return np.where(ids < 0, ids, ids + self.first.offsets[self.second.owner(ids) + 1])


class Halo:
    """Repeated access to the items with given global indices, wherever they are owned.

    For a distributed array ``x`` and this rank's indices ``ids``, :meth:`pull` returns ``x[ids]``.
    :meth:`push` is its transpose, ``x[ids] += values``. The indices may repeat, and a negative one
    names no item. Construction and both methods are collective.

    The three arrays below have one entry for each index by which another rank names an item of this
    rank. They let a caller send data of varying length along the same paths.

    Attributes:
        comm: The communicator.
        served: The owned index of the item.
        readers: The rank that names it.
        slots: The position of the index in that rank's ``ids``.
    """

    def __init__(self, layout: Layout, ids: IntArray) -> None:
        """Plan the exchange for the global indices in the one-dimensional array ``ids``."""
        self.comm = layout.comm
        self._size = ids.size
        is_owned = layout.owns(ids)
        self._owned_slots = np.flatnonzero(is_owned)
        self._owned_items = ids[self._owned_slots] - layout.start

        # Sorting by global index groups the remote items by owner.
        remote = np.flatnonzero(~is_owned & (ids >= 0))
        self._remote_slots = remote[np.argsort(ids[remote], kind="stable")]
        remote_ids = ids[self._remote_slots]
        owners = layout.owner(remote_ids)
        this_rank = np.full(remote.size, self.comm.rank)
        served_ids, self.readers, self.slots = send(
            self.comm, owners, remote_ids, this_rank, self._remote_slots
        )
        self.served = served_ids - layout.start
        self._by_owner = Runs.of(owners)
        self._by_reader = Runs.of(self.readers)

    def pull(self, owned: Array, fill: float = 0) -> Array:
        """Return the owners' values at this rank's indices, with one row for each index.

        Args:
            owned: A row for each owned item. Any further rows are not read.
            fill: The value for the negative indices.
        """
        values = np.full((self._size, *owned.shape[1:]), fill, dtype=owned.dtype)
        values[self._owned_slots] = owned[self._owned_items]
        values[self._remote_slots] = swap(
            self.comm, owned[self.served], self._by_reader, self._by_owner
        )
        return values

    def push(self, values: Array, owned: Array, combine: np.ufunc = np.add) -> Array:
        """Combine values into the owners' array ``owned``, in place, and return that array.

        Args:
            values: A row for each of this rank's indices. Those of negative indices are dropped.
            owned: A row for each owned item. Any further rows are not touched.
            combine: The operation, such as ``np.add`` or ``np.maximum``.
        """
        accumulate(owned, self._owned_items, values[self._owned_slots], combine)
        arrived = swap(self.comm, values[self._remote_slots], self._by_owner, self._by_reader)
        return accumulate(owned, self.served, arrived, combine)
