"""Moving arrays between ranks. All communication of the graph algorithms passes through here."""

import logging
from dataclasses import dataclass
from typing import Self

from mpi4py import MPI

import numpy as np

from dolfinx_divfree._arrays import Array, BoolArray, IntArray, accumulate

_log = logging.getLogger("dolfinx_divfree.exchange")
"""At the level DEBUG, one record for each round, with the numbers that it gathers."""

_TAG = 30_517


@dataclass(frozen=True)
class Layout:
    """A global numbering in which rank ``r`` owns ``offsets[r]`` to ``offsets[r + 1]``."""

    comm: MPI.Comm
    offsets: IntArray

    @classmethod
    def of(cls, comm: MPI.Comm, size: int) -> Self:
        """Return the layout in which this rank owns ``size`` items. Collective."""
        return cls(comm, np.r_[0, np.cumsum(gather(comm, np.array([size], dtype=np.int64)))])

    @property
    def start(self) -> int:
        """Global index of the first owned item."""
        return int(self.offsets[self.comm.rank])

    @property
    def size(self) -> int:
        """Number of owned items."""
        return int(self.offsets[self.comm.rank + 1]) - self.start

    @property
    def total(self) -> int:
        """Number of items on all ranks."""
        return int(self.offsets[-1])

    @property
    def owned(self) -> IntArray:
        """Global indices of the owned items."""
        return np.arange(self.start, self.start + self.size)

    def owns(self, ids: IntArray) -> BoolArray:
        """Return which global indices this rank owns."""
        return (ids >= self.start) & (ids < self.start + self.size)

    def owner(self, ids: IntArray) -> IntArray:
        """Return the rank that owns each global index."""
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
    """Send row ``i`` of each array to ``ranks[i]``; return what arrives. Collective."""
    _log.debug("exchange")
    if comm.size == 1:
        return list(arrays)
    order = np.argsort(ranks.astype(np.min_scalar_type(comm.size)), kind="stable")
    parcels = np.split(order, np.searchsorted(ranks[order], np.arange(1, comm.size)))
    posted = [[array[parcel] for array in arrays] for parcel in parcels]
    kept, posted[comm.rank] = posted[comm.rank], []
    received = comm.alltoall(posted)
    received[comm.rank] = kept
    return [np.concatenate(parts) for parts in zip(*received, strict=True)]


class Halo:
    """Repeated access to the items with given global indices, wherever they are owned.

    Construction and every method are collective. Negative indices name no item.

    Attributes:
        served: Owned index of each item that another rank reads.
        readers: The rank that reads it.
        slots: Its position in that rank's indices.
    """

    def __init__(self, layout: Layout, ids: IntArray) -> None:
        """Plan the exchange for the one-dimensional array ``ids``."""
        self.comm = layout.comm
        self._size = ids.size
        owned = layout.owns(ids)
        self._near = np.flatnonzero(owned)
        self._near_items = ids[self._near] - layout.start
        far = np.flatnonzero(~owned & (ids >= 0))
        self._far = far[np.argsort(ids[far], kind="stable")]
        owners = layout.owner(ids[self._far])
        served, self.readers, self.slots = send(
            self.comm, owners, ids[self._far], np.full(far.size, self.comm.rank), self._far
        )
        self.served = served - layout.start
        self._far_counts = np.bincount(owners, minlength=self.comm.size)
        self._served_counts = np.bincount(self.readers, minlength=self.comm.size)

    def pull(self, owned: Array, fill: float = 0) -> Array:
        """Return the owners' values at the indices, and ``fill`` at the negative ones."""
        values = np.full((self._size, *owned.shape[1:]), fill, dtype=owned.dtype)
        values[self._near] = owned[self._near_items]
        values[self._far] = self._swap(owned[self.served], self._served_counts, self._far_counts)
        return values

    def push(self, values: Array, owned: Array, combine: np.ufunc = np.add) -> Array:
        """Combine one value per index into the owners' array, in place, and return it."""
        accumulate(owned, self._near_items, values[self._near], combine)
        arrived = self._swap(values[self._far], self._far_counts, self._served_counts)
        return accumulate(owned, self.served, arrived, combine)

    def _swap(self, rows: Array, counts_out: IntArray, counts_in: IntArray) -> Array:
        arrived = np.empty((counts_in.sum(), *rows.shape[1:]), dtype=rows.dtype)
        requests = []
        # Only neighbours have data, so the cost does not grow with the number of ranks.
        for post, array, counts in (
            (self.comm.Irecv, arrived, counts_in),
            (self.comm.Isend, np.ascontiguousarray(rows), counts_out),
        ):
            ends = np.cumsum(counts)
            for rank in np.flatnonzero(counts).tolist():
                part = array[ends[rank] - counts[rank] : ends[rank]]
                requests.append(post([part, MPI.BYTE], rank, _TAG))
        MPI.Request.Waitall(requests)
        _log.debug("exchange")
        return arrived
