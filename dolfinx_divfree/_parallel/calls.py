"""What surrounds each public collective call: no rank fails alone, and the user's cache is used.

The package's own refusals are raised on all ranks. Anything else, such as a failed allocation or a
bug, may strike one rank while the others wait for it in some exchange. No exception can reach them
there, and the caller may well catch the one that is raised. So such a failure ends the job.
"""

import sys
import time
import traceback
from collections.abc import Callable, Iterable
from functools import wraps
from typing import Any

from mpi4py import MPI

from dolfinx_divfree._parallel.loader import jit_options_in_force

PATIENCE = 10.0
"""The seconds that a failed rank waits to hear that the others have failed too. They have all
entered the call together, and have at most one piece of local work left before a common error."""
_TAG = 30_518


def collective[**P, T](function: Callable[P, T]) -> Callable[P, T]:
    """Return a function that raises on all ranks, or else prints its error and aborts the job.

    The ranks are those of the first argument that has any: a communicator, a mesh, a space, a
    Function, a list of those, or an object with the attribute ``_comm``. Kernels are compiled with
    the keyword ``jit_options``, or with the attribute ``_jit_options`` of the first argument.
    """

    @wraps(function)
    def guarded(*arguments: P.args, **keywords: P.kwargs) -> T:
        given = [*arguments, *((function.__kwdefaults__ or {}) | keywords).values()]
        comm = _communicator_among(given) or MPI.COMM_SELF
        options = keywords.get("jit_options") or getattr(next(iter(given), 0), "_jit_options", None)
        comm.Barrier()
        try:
            with jit_options_in_force(options):
                return function(*arguments, **keywords)
        except Exception:
            if comm.size > 1 and not _neighbours_fail_too(comm):
                _abort(comm)
            raise

    return guarded


def _communicator_among(values: Iterable[Any]) -> MPI.Comm | None:
    for value in values:
        if isinstance(value, list | tuple):
            value = next(iter(value), None)
        for name in ("function_space", "mesh", "comm", "_comm"):
            value = getattr(value, name, value)
        if isinstance(value, MPI.Comm):
            return value
    return None


def _neighbours_fail_too(comm: MPI.Comm) -> bool:
    """Tell the two neighbours in a ring of the ranks of a failure, and wait to hear of theirs.

    Unless all ranks have failed, one that has is next to one that has not. Messages are used since
    a collective call would be matched with whichever one the other ranks are in.
    """
    neighbours = [(comm.rank + step) % comm.size for step in (-1, 1)]
    requests = [comm.Isend(b"", rank, _TAG) for rank in neighbours]
    requests += [comm.Irecv(bytearray(), rank, _TAG) for rank in neighbours]
    deadline = time.monotonic() + PATIENCE
    while not MPI.Request.Testall(requests):
        if time.monotonic() > deadline:
            return False
        time.sleep(1e-3)
    return True


def _abort(comm: MPI.Comm) -> None:
    try:
        traceback.print_exc()
        message = (
            f"Rank {comm.rank} failed alone, and the others would wait for it. Ending the job."
        )
        print(message, file=sys.stderr, flush=True)
        time.sleep(1)  # The launcher drops the output that it has not yet passed on.
    finally:
        comm.Abort(1)
