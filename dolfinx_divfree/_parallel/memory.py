"""A check of the memory that a step is going to need, against every limit that Linux sets."""

import math
import os
import re
import resource
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from dolfinx_divfree._errors import LackOfMemoryError, require
from dolfinx_divfree._parallel.exchange import anywhere

PROC = Path("/proc")
_GROUP_FILES = {
    "cgroup": (("memory.limit_in_bytes",), "memory.usage_in_bytes", "total_"),
    "cgroup2": (("memory.max", "memory.high"), "memory.current", ""),
}
"""For each version of the control groups: the limits, the use, and the prefix of the statistics."""


def available_memory() -> float:
    """Return the bytes that are free on this machine."""
    total = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return min(total, 1024 * _field(PROC / "meminfo", "MemAvailable:", total))


def fits_in_memory(comm: MPI.Comm, size: float) -> bool:
    """Return whether every rank has room for the bytes that it needs. Collective."""
    needed, free = _tightest(comm, size)
    return not anywhere(comm, needed > free)


def require_memory(comm: MPI.Comm, size: float, what: str, cure: str) -> None:
    """Raise ``MemoryError`` unless every rank has room for the bytes that it needs. Collective."""
    needed, free = _tightest(comm, size)
    require(
        comm,
        needed <= free,
        f"{what} needs about {needed / 1e9:,.1f} GB of memory, and {max(free, 0) / 1e9:,.1f} GB "
        f"are free. {cure}",
        LackOfMemoryError,
    )


def _tightest(comm: MPI.Comm, size: float) -> tuple[float, float]:
    """Return the bytes needed and free under this rank's tightest limit. Collective.

    The machine's memory and a control group's are shared by their ranks. A process's is its own.
    """
    shared = {"machine": available_memory()} | _free_in_groups()
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    claims = machine.allgather((float(size), set(shared)))
    machine.Free()
    limits = [(float(size), free) for free in _free_in_process()]
    for name, free in shared.items():
        limits.append((sum(claim for claim, names in claims if name in names), free))
    return max(limits, key=lambda limit: limit[0] - limit[1])


def _free_in_process() -> list[float]:
    """Return what ``ulimit -v`` and ``ulimit -d`` leave."""
    limits = {"VmSize:": resource.RLIMIT_AS, "VmData:": resource.RLIMIT_DATA}
    return [
        limit - 1024 * _field(PROC / "self/status", used, 0)
        for used, kind in limits.items()
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY
    ]


def _free_in_groups() -> dict[str, float]:
    """Return what each control group round this process leaves, by its folder."""
    free = {}
    for version, folder in _groups():
        (limits, use, prefix), statistics = _GROUP_FILES[version], folder / "memory.stat"
        # With no limit, a file is missing or says "max". The statistics know of hidden groups.
        limit = min(_field(folder / name, "", math.inf) for name in limits)
        limit = min(limit, _field(statistics, "hierarchical_memory_limit ", math.inf))
        # The use counts cached files, which give way.
        cached = sum(_field(statistics, f"{prefix}{n}active_file ", 0) for n in ("", "in"))
        free[str(folder)] = limit - max(_field(folder / use, "", 0) - cached, 0)
    return free


def _groups() -> list[tuple[str, Path]]:
    """Return the version and folder of this process's memory groups, and of those above them."""
    try:
        memberships, mounts = ((PROC / "self" / n).read_text() for n in ("cgroup", "mountinfo"))
    except OSError:
        return []
    groups = []
    pattern = r"^(?:\S+ ){3}(\S+) (\S+) .*- (cgroup2?) \S+ (\S+)$"
    for root, mount, version, options in re.findall(pattern, mounts, re.MULTILINE):
        if version == "cgroup" and "memory" not in options.split(","):
            continue
        controller = "" if version == "cgroup2" else r"(?:\w+,)*memory(?:,\w+)*"
        for path in map(Path, re.findall(rf"^\d+:{controller}:(.*)$", memberships, re.MULTILINE)):
            # A container sees its own group as the top.
            inner = path.relative_to(root) if path.is_relative_to(root) else Path()
            groups += [(version, mount / each) for each in (inner, *inner.parents)]
    return groups


def _field(file: Path, label: str, default: float) -> float:
    """Return the number after a label that starts a line of a file."""
    with suppress(OSError):
        if found := re.search(rf"^{label}\s*(\d+)", file.read_text(), re.MULTILINE):
            return float(found[1])
    return default
