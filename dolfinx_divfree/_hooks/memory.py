"""A check of the memory that a step is going to need."""

import os
import re
import resource
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from dolfinx_divfree._errors import require
from dolfinx_divfree._graphs.exchange import anywhere


def available_memory() -> float:
    """Return the bytes that are free on this machine, within any limit on the container."""
    limits = [float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))]
    with suppress(OSError):
        kilobytes = re.findall(r"MemAvailable:\s*(\d+)", Path("/proc/meminfo").read_text())
        limits += [1024 * float(value) for value in kilobytes]
    with suppress(OSError, ValueError):
        limits.append(float(Path("/sys/fs/cgroup/memory.max").read_text()))
    if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
        limits.append(address_space)
    return min(limits)


def fits_in_memory(comm: MPI.Comm, size: float) -> bool:
    """Return whether every machine has room for the bytes that its ranks need. Collective."""
    return not anywhere(comm, _needed_here(comm, size) > available_memory())


def _needed_here(comm: MPI.Comm, size: float) -> float:
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    needed = machine.allreduce(size)
    machine.Free()
    return float(needed)


def require_memory(comm: MPI.Comm, size: float, what: str, cure: str) -> None:
    """Raise ``MemoryError`` if the ranks of a machine need more bytes than it has. Collective."""
    needed, available = _needed_here(comm, size), available_memory()
    require(
        comm,
        needed <= available,
        f"{what} needs about {needed / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} GB are "
        f"free. {cure}",
        MemoryError,
    )
