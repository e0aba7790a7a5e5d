"""The decorator of every public collective call, which keeps a failure from becoming a deadlock.

The package's own refusals are raised on all ranks. Anything else, such as a failed allocation or a
bug, may strike one rank while the others wait for it in some exchange. No exception can reach them
there, and the caller may well catch the one that is raised. So a rank that fails asks whether the
others have failed too, and ends the job if they have not.

The decorator also hands the user's ``jit_options`` to the loader of the C kernels.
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
_POLL_INTERVAL = 1e-3
"""The seconds that it sleeps between two checks, so as to leave the processor to the others."""
_FLUSH_DELAY = 1
"""The seconds between printing an error and aborting. On an abort, the MPI launcher drops the
output that it has not yet passed on."""
_FAILURE_TAG = 30_518
"""The MPI tag of a notice of failure. It is arbitrary, but none of those in ``messages.py``."""


def collective[**P, T](function: Callable[P, T]) -> Callable[P, T]:
    """Return a function that raises on all ranks, or else prints its error and aborts the job.

    The ranks are those of the first argument that has any: a communicator, a mesh, a space, a
    Function, a list of those, or an object with the attribute ``_comm``. Kernels are compiled with
    the keyword ``jit_options``, or with the attribute ``_jit_options`` of the first argument.
    """

    @wraps(function)
    def guarded(*arguments: P.args, **keywords: P.kwargs) -> T:
        keywords_with_defaults = (function.__kwdefaults__ or {}) | keywords
        values = [*arguments, *keywords_with_defaults.values()]
        comm = _first_communicator(values) or MPI.COMM_SELF
        first_value = values[0] if values else None
        jit_options = keywords.get("jit_options") or getattr(first_value, "_jit_options", None)
        # The ranks start together, so that one that is merely late is not taken for one that hangs.
        comm.Barrier()
        try:
            with jit_options_in_force(jit_options):
                return function(*arguments, **keywords)
        except Exception:
            if comm.size > 1 and not _neighbours_fail_too(comm):
                _abort(comm)
            raise

    return guarded


def _first_communicator(values: Iterable[Any]) -> MPI.Comm | None:
    """Return the communicator of the first value that has one."""
    for value in values:
        if isinstance(value, list | tuple):
            value = next(iter(value), None)
        # These lead from a Function to its space, its mesh and its communicator, from any start.
        for name in ("function_space", "mesh", "comm", "_comm"):
            value = getattr(value, name, value)
        if isinstance(value, MPI.Comm):
            return value
    return None


def _neighbours_fail_too(comm: MPI.Comm) -> bool:
    """Tell this rank's two neighbours of its failure, and return whether both report one in time.

    The ranks are taken as a ring. Unless all have failed, one that has is next to one that has not.
    Messages are used since a collective call would be matched with whichever one the other ranks
    are in.
    """
    neighbours = [(comm.rank + step) % comm.size for step in (-1, 1)]
    requests = [comm.Isend(b"", rank, _FAILURE_TAG) for rank in neighbours]
    requests += [comm.Irecv(bytearray(), rank, _FAILURE_TAG) for rank in neighbours]
    deadline = time.monotonic() + PATIENCE
    while not MPI.Request.Testall(requests):
        if time.monotonic() > deadline:
            return False
        time.sleep(_POLL_INTERVAL)
    return True


def _abort(comm: MPI.Comm) -> None:
    """Print the exception that is being handled, and end all ranks."""
    try:
        traceback.print_exc()
        message = (
            f"Rank {comm.rank} failed alone, and the others would wait for it. Ending the job."
        )
        print(message, file=sys.stderr, flush=True)
        time.sleep(_FLUSH_DELAY)
    finally:
        comm.Abort(1)
