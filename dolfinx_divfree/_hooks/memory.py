"""A check of the memory that a step is going to need."""

import os
import re
import resource
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from dolfinx_divfree._errors import require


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


def require_memory(comm: MPI.Comm, size: float, what: str, cure: str) -> None:
    """Raise ``MemoryError`` if the ranks of a machine need more bytes than it has. Collective."""
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    needed, available = machine.allreduce(size), available_memory()
    machine.Free()
    require(
        comm,
        needed <= available,
        f"{what} needs about {needed / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} GB are "
        f"free. {cure}",
        MemoryError,
    )
