"""A check, before a large step begins, that every rank has the memory for it.

Linux usually kills a process that runs out of memory, and gives it no error to handle. So a caller
estimates the bytes that it will need, and this module compares them with what is left under each of
three kinds of limit:

- the machine's memory, which all ranks on the machine share;
- the limits of control groups, as containers and batch systems set them, which the ranks in a group
  share;
- the limits of one process, as ``ulimit`` sets them.

:func:`fits_in_memory` answers the question, and :func:`require_memory` raises on all ranks.
"""

import math
import os
import re
import resource
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

from dolfinx_divfree._errors import LackOfMemoryError, require
from dolfinx_divfree._parallel.machines import machine_of
from dolfinx_divfree._parallel.messages import allreduce, anywhere

PROC = Path("/proc")
"""The folder in which Linux describes the machine and its processes."""
_KILOBYTE = 1024
"""The unit of the sizes in that folder, in bytes."""


@dataclass(frozen=True)
class _ControlGroupFiles:
    """The names under which one version of the control groups reports on memory.

    Attributes:
        limits: The files that hold a limit, in bytes.
        usage: The file that holds the bytes in use.
        statistics_prefix: The prefix of the lines in ``memory.stat`` that include subgroups.
    """

    limits: tuple[str, ...]
    usage: str
    statistics_prefix: str


_CONTROL_GROUP_FILES = {
    "cgroup": _ControlGroupFiles(("memory.limit_in_bytes",), "memory.usage_in_bytes", "total_"),
    "cgroup2": _ControlGroupFiles(("memory.max", "memory.high"), "memory.current", ""),
}
_CONTROL_GROUP_MOUNT = re.compile(
    r"^(?:\S+ ){3}(\S+) (\S+) .*- (cgroup2?) \S+ (\S+)$", re.MULTILINE
)
"""A line of ``mountinfo`` for control groups. It captures the group that is mounted, the mount
point, the version and the options."""


def available_memory() -> float:
    """Return the bytes that are free on this machine."""
    total = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    available = _KILOBYTE * _read_number(PROC / "meminfo", "MemAvailable:", default=total)
    return min(total, available)


def fits_in_memory(comm: MPI.Comm, size: float) -> bool:
    """Return whether every rank has room for the ``size`` bytes that it needs. Collective."""
    needed, free = _tightest_limit(comm, size)
    return not anywhere(comm, needed > free)


def require_memory(comm: MPI.Comm, size: float, what: str, cure: str) -> None:
    """Raise ``MemoryError`` on all ranks unless each has room for what it needs. Collective.

    Args:
        comm: The communicator.
        size: The bytes that this rank needs.
        what: The name of the step, which is the subject of the message's first sentence.
        cure: A sentence of advice, which ends the message.
    """
    needed, free = _tightest_limit(comm, size)
    require(
        comm,
        needed <= free,
        f"{what} needs about {needed / 1e9:,.1f} GB of memory, and {max(free, 0) / 1e9:,.1f} GB "
        f"are free. {cure}",
        LackOfMemoryError,
    )


def _tightest_limit(comm: MPI.Comm, size: float) -> tuple[float, float]:
    """Return the bytes needed and the bytes free, under the limit that leaves this rank least.

    Collective. Under a shared limit, the need is the sum of ``size`` over the ranks that share it.
    """
    free_by_shared_limit = {"machine": available_memory()} | _free_in_control_groups()
    requests = allreduce(
        machine_of(comm), Counter(dict.fromkeys(free_by_shared_limit, float(size)))
    )

    needed_and_free = [(float(size), free) for free in _free_in_process()]
    needed_and_free += [(requests[name], free) for name, free in free_by_shared_limit.items()]
    return max(needed_and_free, key=lambda pair: pair[0] - pair[1])


def _free_in_process() -> list[float]:
    """Return the bytes that ``ulimit -v`` and ``ulimit -d`` leave, for each that is set."""
    free = []
    for kind, label in ((resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")):
        soft_limit, _ = resource.getrlimit(kind)
        if soft_limit != resource.RLIM_INFINITY:
            used = _KILOBYTE * _read_number(PROC / "self/status", label, default=0)
            free.append(soft_limit - used)
    return free


def _free_in_control_groups() -> dict[str, float]:
    """Return the bytes that each control group round this process leaves, by the group's folder."""
    free = {}
    for version, folder in _control_groups():
        files = _CONTROL_GROUP_FILES[version]
        statistics = folder / "memory.stat"
        # With no limit, a file is missing or says "max".
        limits = [_read_number(folder / name, "", default=math.inf) for name in files.limits]
        # The statistics also know the limits of enclosing groups that this process cannot see.
        limits.append(_read_number(statistics, "hierarchical_memory_limit ", default=math.inf))

        # The usage includes cached files, which the system drops when it needs the room.
        cached = sum(
            _read_number(statistics, files.statistics_prefix + label, default=0)
            for label in ("active_file ", "inactive_file ")
        )
        usage = _read_number(folder / files.usage, "", default=0)
        free[str(folder)] = min(limits) - max(usage - cached, 0)
    return free


def _control_groups() -> list[tuple[str, Path]]:
    """Return the version and folder of this process's memory groups, and of those above them."""
    try:
        memberships = (PROC / "self/cgroup").read_text()
        mounts = (PROC / "self/mountinfo").read_text()
    except OSError:
        return []
    groups = []
    for root, mount_point, version, options in _CONTROL_GROUP_MOUNT.findall(mounts):
        if version == "cgroup" and "memory" not in options.split(","):
            continue
        # A membership reads "number:controllers:path". Version 2 lists no controllers.
        controllers = "" if version == "cgroup2" else r"(?:\w+,)*memory(?:,\w+)*"
        for name in re.findall(rf"^\d+:{controllers}:(.*)$", memberships, re.MULTILINE):
            path = Path(name)
            # A container sees its own group as the top.
            below_mount = path.relative_to(root) if path.is_relative_to(root) else Path()
            for group in (below_mount, *below_mount.parents):
                groups.append((version, mount_point / group))
    return groups


def _read_number(file: Path, label: str, default: float) -> float:
    """Return the number after a label that starts a line of a file, or else the default."""
    try:
        text = file.read_text()
    except OSError:
        return default
    found = re.search(rf"^{label}\s*(\d+)", text, re.MULTILINE)
    return float(found[1]) if found else default
