"""The collectives and the exchanges between neighbours: all messages but those that spread errors.

A rank's traffic must follow its own share of a problem. So the collectives here are for a few
numbers, or a few for each rank:

- :func:`gather`, :func:`allreduce` and :func:`broadcast` are MPI's, and :func:`anywhere` is a
  logical or.

All else goes to the ranks that need it, and to no others:

- :func:`send` delivers rows to ranks that do not know from whom to expect them.
- :func:`swap` is for ranks that do.
"""

import logging
from typing import Any, NamedTuple, cast

from mpi4py import MPI

import numpy as np

from dolfinx_divfree._arrays import Array, IntArray

_log = logging.getLogger("dolfinx_divfree.exchange")
"""At the level DEBUG this gets a record for each round of communication, with what it has brought
to this rank. The tests and the benchmarks count those records."""

_SWAP_TAG = 30_517
_SEND_TAGS = (30_519, 30_520)
"""MPI tags. They are arbitrary, but differ from the one in ``calls.py``."""
_SENDS_SO_FAR = MPI.Comm.Create_keyval()
"""The key under which a communicator counts its calls of :func:`send`."""
_DUPLICATE = MPI.Comm.Create_keyval(delete_fn=lambda comm, key, duplicate: duplicate.Free())
"""That under which it keeps its duplicate."""


def duplicate_of(comm: MPI.Comm) -> MPI.Comm:
    """Return a copy of a user's communicator, on which none of their messages travel. Collective.

    A mesh's communicator is such a copy already.
    """
    if comm.Get_attr(_DUPLICATE) is None:
        comm.Set_attr(_DUPLICATE, comm.Dup())
    return cast(MPI.Comm, comm.Get_attr(_DUPLICATE))


def gather(comm: MPI.Comm, rows: Array) -> Array:
    """Return the rows of all ranks, in rank order, on every rank. Collective."""
    gathered = np.concatenate(comm.allgather(rows))
    _log_collective("gather", gathered.size)
    return gathered


def gather_into(comm: MPI.Comm, own: Array, whole: Array, counts: IntArray) -> None:
    """Do as :func:`gather`, and faster, for a vector of which all ranks know the ``counts``."""
    comm.Allgatherv(own, [whole, counts])
    _log_collective("gather", whole.size)


def allreduce(comm: MPI.Comm, value: Any, combine: Any = MPI.SUM) -> Any:
    """Return the combination of all ranks' values, with the same bits on each. Collective.

    ``combine`` is one of MPI's operations or, for arrays, a function such as ``np.minimum``.
    """
    result = comm.allreduce(value, combine)
    _log_collective("reduction", _numbers_in(result))
    return result


def broadcast(comm: MPI.Comm, value: Any, root: int = 0) -> Any:
    """Return on every rank the value that ``root`` has. Collective."""
    result = comm.bcast(value, root)
    _log_collective("broadcast", _numbers_in(result))
    return result


def broadcast_into(comm: MPI.Comm, values: Array) -> None:
    """Overwrite a large, contiguous array with that of rank 0. Collective."""
    # Layer by layer, since MPI counts the bytes of a message in 32 bits.
    for layer in np.atleast_2d(values):
        comm.Bcast([layer, MPI.BYTE])
    _log_collective("broadcast", values.size * (comm.size > 1))


def anywhere(comm: MPI.Comm, condition: object) -> bool:
    """Return whether the condition holds on some rank. Collective."""
    flag = np.array([bool(condition)], dtype=np.int8)
    comm.Allreduce(MPI.IN_PLACE, flag, MPI.MAX)
    _log_collective("reduction", 1)
    return bool(flag[0])


def rounds_to_wait(comm: MPI.Comm) -> int:
    """Return for how many rounds an algorithm may pass its front from each rank to the next.

    That is enough to cross a compact domain, and grows only like the logarithm of the ranks. After
    so many, the algorithm must finish in another way.
    """
    return 12 + 3 * comm.size.bit_length()


class Runs(NamedTuple):
    """Consecutive rows of an array that go to, or come from, each of some ranks.

    Those of ``ranks[i]`` are the rows from ``starts[i]`` to ``starts[i + 1] - 1``.
    """

    ranks: list[int]
    starts: list[int]

    @classmethod
    def of(cls, ranks: IntArray) -> "Runs":
        """Return the runs of an ascending array with the rank of each row."""
        firsts = np.flatnonzero(np.diff(ranks, prepend=-1))
        return cls(ranks[firsts].tolist(), [*firsts.tolist(), ranks.size])

    def split(self, rows: Array) -> list[tuple[int, Array]]:
        """Return each rank with a view of its rows."""
        return [(r, rows[self.starts[i] : self.starts[i + 1]]) for i, r in enumerate(self.ranks)]


def swap(comm: MPI.Comm, rows: Array, outgoing: Runs, incoming: Runs) -> Array:
    """Send runs of rows to some ranks, and return the runs that others send here.

    Collective, but a rank waits for its neighbours alone. The rows have one type on all ranks.
    """
    arrived = np.empty((incoming.starts[-1], *rows.shape[1:]), dtype=rows.dtype)
    requests = [comm.Irecv([run, MPI.BYTE], r, _SWAP_TAG) for r, run in incoming.split(arrived)]
    for rank, run in outgoing.split(np.ascontiguousarray(rows)):
        requests.append(comm.Isend([run, MPI.BYTE], rank, _SWAP_TAG))
    MPI.Request.Waitall(requests)
    _log_exchange("exchange", arrived.nbytes, len(incoming.ranks))
    return arrived


def send(comm: MPI.Comm, ranks: IntArray, *arrays: Array) -> list[Array]:
    """Send row ``i`` of each array to the rank ``ranks[i]``. Collective.

    Returns:
        For each array, the rows that arrive here. They are in the order of the ranks that sent
        them, and those from one rank keep their order. On one rank the arrays are not copied.
    """
    if comm.size == 1:
        _log_exchange("delivery", 0, 0)
        return list(arrays)
    # NumPy sorts small integer types by radix, in linear time.
    order = np.argsort(ranks.astype(np.min_scalar_type(comm.size)), kind="stable")
    rows_by_rank = dict(Runs.of(ranks[order]).split(order))
    staying = rows_by_rank.pop(comm.rank, order[:0])
    parcels = {rank: _packed(arrays, rows) for rank, rows in rows_by_rank.items()}

    parts = {rank: _unpacked(parcel, arrays) for rank, parcel in _deliver(comm, parcels).items()}
    parts[comm.rank] = [array[staying] for array in arrays]
    in_rank_order = [parts[rank] for rank in sorted(parts)]
    return [np.concatenate(of_array) for of_array in zip(*in_rank_order, strict=True)]


def _deliver(comm: MPI.Comm, parcels: dict[int, Array]) -> dict[int, Array]:
    """Send bytes to some ranks, and return those that arrive, by their sender. Collective.

    This is the nonblocking consensus of Hoefler, Siebert and Lumsdaine, "Scalable communication
    protocols for dynamic sparse data exchange". A rank enters a barrier once its own parcels have
    been taken, and takes parcels until all ranks are in that barrier.
    """
    # A rank that has left the barrier may begin the next call while another still takes parcels.
    count = comm.Get_attr(_SENDS_SO_FAR) or 0
    comm.Set_attr(_SENDS_SO_FAR, count + 1)
    tag = _SEND_TAGS[count % 2]

    requests = [comm.Issend(parcel, rank, tag) for rank, parcel in parcels.items()]
    arrived = {}
    status = MPI.Status()
    barrier = None
    while barrier is None or not barrier.Test():
        if comm.Iprobe(MPI.ANY_SOURCE, tag, status):
            arrived[status.source] = np.empty(status.count, dtype=np.uint8)
            comm.Recv(arrived[status.source], status.source, tag)
        elif barrier is None and MPI.Request.Testall(requests):
            barrier = comm.Ibarrier()
    num_bytes = sum(parcel.size for parcel in arrived.values())
    _log_exchange("delivery", num_bytes, len(arrived))
    return arrived


def _packed(arrays: tuple[Array, ...], rows: IntArray) -> Array:
    """Return some rows of arrays as bytes, after the number of rows and each array's type.

    The receiver's own arrays cannot tell the types, since NumPy's and SciPy's depend on the data.
    """
    header = np.array([rows.size, *(ord(array.dtype.char) for array in arrays)], dtype=np.int64)
    parts = [header, *(array[rows].ravel() for array in arrays)]
    return np.concatenate([part.view(np.uint8) for part in parts])


def _unpacked(parcel: Array, like: tuple[Array, ...]) -> list[Array]:
    """Undo :func:`_packed`, for arrays whose rows have the same shapes as those of ``like``."""
    header = np.frombuffer(parcel, np.int64, 1 + len(like))
    num_rows, *types = header.tolist()
    offset = header.nbytes
    arrays = []
    for code, array in zip(types, like, strict=True):
        arrays.append(np.ndarray((num_rows, *array.shape[1:]), chr(code), parcel, offset))
        offset += arrays[-1].nbytes
    return arrays


def _log_collective(kind: str, count: int) -> None:
    """Log a collective, in the name of the function that has asked this module for it."""
    _log.debug("%s of %d numbers", kind, count, stacklevel=3)


def _log_exchange(kind: str, num_bytes: int, num_senders: int) -> None:
    _log.debug("%s of %d bytes from %d ranks", kind, num_bytes, num_senders, stacklevel=3)


def _numbers_in(value: Any) -> int:
    """Return the size of an array, or of a tuple of them. Anything else counts as one number."""
    if isinstance(value, tuple):
        return sum(map(_numbers_in, value))
    return value.size if isinstance(value, np.ndarray) else 1
