"""Distributed arrays, and the movement of their entries between ranks.

The *items* of a distributed array, such as cells or graph nodes, have global indices. Each rank
*owns* one contiguous range of them, which a :class:`Layout` records. An *owned index* counts from
the start of that range.

All communication of the graph algorithms passes through this module:

- :func:`gather` gives every rank the rows of all ranks, and is for small arrays.
- :func:`anywhere` is a logical or over the ranks.
- :func:`send` delivers rows to given ranks, once.
- :class:`Halo` reads or updates a fixed list of items many times, as PETSc's star forest does.
"""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

from mpi4py import MPI

import numpy as np

from dolfinx_divfree._arrays import Array, BoolArray, IntArray, accumulate

_log = logging.getLogger("dolfinx_divfree.exchange")
"""At the level DEBUG this gets one record for each round of communication, and the size of each
gather. The benchmarks count those records."""

_HALO_TAG = 30_517
"""The MPI tag of a halo's messages. It is arbitrary, but differs from the one in ``calls.py``."""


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
        sizes = gather(comm, np.array([size], dtype=np.int64))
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


def gather(comm: MPI.Comm, rows: Array) -> Array:
    """Return the rows of all ranks, in rank order, on every rank. Collective."""
    gathered = np.concatenate(comm.allgather(rows))
    _log.debug("gather of %d numbers", gathered.size)
    return gathered


def anywhere(comm: MPI.Comm, condition: object) -> bool:
    """Return whether the condition holds on some rank. Collective."""
    _log.debug("exchange")
    flag = np.array([bool(condition)], dtype=np.int8)
    comm.Allreduce(MPI.IN_PLACE, flag, MPI.MAX)
    return bool(flag[0])


def send(comm: MPI.Comm, ranks: IntArray, *arrays: Array) -> list[Array]:
    """Send row ``i`` of each array to the rank ``ranks[i]``. Collective.

    Returns:
        For each array, the rows that arrive here. They are in the order of the ranks that sent
        them, and those from one rank keep their order. On one rank the arrays are not copied.
    """
    _log.debug("exchange")
    if comm.size == 1:
        return list(arrays)
    # NumPy sorts small integer types by radix, in linear time.
    order = np.argsort(ranks.astype(np.min_scalar_type(comm.size)), kind="stable")
    boundaries = np.searchsorted(ranks[order], np.arange(1, comm.size))
    rows_by_rank = np.split(order, boundaries)
    outgoing = [[array[rows] for array in arrays] for rows in rows_by_rank]

    # The rows that stay on this rank bypass MPI, which would pickle them.
    staying = outgoing[comm.rank]
    outgoing[comm.rank] = []
    incoming = comm.alltoall(outgoing)
    incoming[comm.rank] = staying
    return [np.concatenate(from_each_rank) for from_each_rank in zip(*incoming, strict=True)]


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
        self._remote_counts = np.bincount(owners, minlength=self.comm.size)
        self._served_counts = np.bincount(self.readers, minlength=self.comm.size)

    def pull(self, owned: Array, fill: float = 0) -> Array:
        """Return the owners' values at this rank's indices, with one row for each index.

        Args:
            owned: A row for each owned item. Any further rows are not read.
            fill: The value for the negative indices.
        """
        values = np.full((self._size, *owned.shape[1:]), fill, dtype=owned.dtype)
        values[self._owned_slots] = owned[self._owned_items]
        values[self._remote_slots] = self._exchange(
            owned[self.served], self._served_counts, self._remote_counts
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
        arrived = self._exchange(
            values[self._remote_slots], self._remote_counts, self._served_counts
        )
        return accumulate(owned, self.served, arrived, combine)

    def _exchange(self, rows: Array, send_counts: IntArray, receive_counts: IntArray) -> Array:
        """Send ``send_counts[r]`` consecutive rows to each rank ``r``, and return what arrives."""
        arrived = np.empty((receive_counts.sum(), *rows.shape[1:]), dtype=rows.dtype)
        outgoing = np.ascontiguousarray(rows)
        # Only neighbours have data, so the cost does not grow with the number of ranks.
        requests = []
        for rank, buffer in _buffers_by_rank(arrived, receive_counts):
            requests.append(self.comm.Irecv([buffer, MPI.BYTE], rank, _HALO_TAG))
        for rank, buffer in _buffers_by_rank(outgoing, send_counts):
            requests.append(self.comm.Isend([buffer, MPI.BYTE], rank, _HALO_TAG))
        MPI.Request.Waitall(requests)
        _log.debug("exchange")
        return arrived


def _buffers_by_rank(rows: Array, counts: IntArray) -> Iterator[tuple[int, Array]]:
    """Yield each rank whose count is not zero, with a view of its consecutive rows."""
    ends = np.cumsum(counts)
    for rank in np.flatnonzero(counts).tolist():
        yield rank, rows[ends[rank] - counts[rank] : ends[rank]]
