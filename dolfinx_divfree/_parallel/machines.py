"""The ranks that share a machine, and arrays of which they hold one copy between them.

Such an array is a private mapping of a temporary file. The system keeps each page once, until a
rank writes to it. So it behaves as the rank's own, and is freed with no communication.
"""

import os
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from typing import cast

from mpi4py import MPI

import numpy as np

from dolfinx_divfree._arrays import Array
from dolfinx_divfree._errors import require
from dolfinx_divfree._parallel.messages import broadcast, broadcast_into

_MACHINE = MPI.Comm.Create_keyval(delete_fn=lambda comm, key, machine: machine.Free())
"""The key under which a communicator keeps that of this machine's ranks."""
_LEAST_MAPPED_BYTES = 2**22
"""A smaller array is copied. A mapping holds a file open, and a process may have only so many."""


def machine_of(comm: MPI.Comm) -> MPI.Comm:
    """Return the communicator of the ranks on this machine, in their order. Collective."""
    if comm.Get_attr(_MACHINE) is None:
        comm.Set_attr(_MACHINE, comm.Split_type(MPI.COMM_TYPE_SHARED))
    return cast(MPI.Comm, comm.Get_attr(_MACHINE))


def once_per_machine(comm: MPI.Comm, compute: Callable[[], Array]) -> Array:
    """Return on every rank the array that the first rank of its machine computes. Collective.

    ``compute`` must not communicate. A ``ValueError`` from it is raised on all ranks.
    """
    machine = machine_of(comm)
    values = np.empty(0)
    refusal = ""
    if machine.rank == 0:
        try:
            values = compute()
        except ValueError as error:
            refusal = str(error)
    require(comm, not refusal, refusal)
    return _shared(comm, machine, values)


def from_first_rank(comm: MPI.Comm, values: Array | None) -> Array:
    """Return on every rank the array that rank 0 gives, with one copy on a machine. Collective."""
    machine = machine_of(comm)
    shape, dtype = broadcast(comm, None if values is None else (values.shape, values.dtype))
    whole = np.empty(0)
    firsts = comm.Split(0 if machine.rank == 0 else MPI.UNDEFINED)
    if machine.rank == 0:
        whole = np.ascontiguousarray(values) if comm.rank == 0 else np.empty(shape, dtype)
        broadcast_into(firsts, whole)
        firsts.Free()
    return _shared(comm, machine, whole)


def _shared(comm: MPI.Comm, machine: MPI.Comm, values: Array) -> Array:
    """Return the array of each machine's first rank on all of its ranks. Collective."""

    def require_none(failure: str) -> None:
        message = (
            f"The ranks of a machine cannot share an array through a temporary file: {failure}. In "
            "the variable TMPDIR, name a folder that they all see and that has room."
        )
        require(comm, not failure, message, OSError)

    with ExitStack() as files:
        path = ""
        failure = ""
        if machine.rank == 0 and machine.size > 1:
            try:
                file = files.enter_context(tempfile.NamedTemporaryFile(suffix=".npy"))
                path = file.name
                np.save(path, values)
            except OSError as error:
                failure = str(error)
        require_none(failure)
        path = broadcast(machine, path)
        try:
            values = _opened(path) if path else values
        except OSError as error:
            failure = str(error)
        # No rank passes this before all have opened the file, which may then be removed.
        require_none(failure)
    return values


def _opened(path: str) -> Array:
    is_large = os.path.getsize(path) >= _LEAST_MAPPED_BYTES
    return np.asarray(np.load(path, mmap_mode="c" if is_large else None))
