"""The limits on memory that Linux sets, and the refusals that they cause."""

import resource

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support.darcy import forms
from support.domains import COMM, block, box
from support.problem4 import picture, voxel_body

from dolfinx_divfree import DivFreeSpace, EigenProblem, LinearProblem, vibration_modes
from dolfinx_divfree._parallel import memory

MB = 2**20
V1 = "9:cpu:/\n4:blkio,memory:/slurm/job/task_{rank}\n0::/\n", "cgroup cgroup rw,blkio,memory"
V2 = "0::/slurm/job/task_{rank}\n", "cgroup2 cgroup2 rw"


def assert_room_for(size):
    assert memory.fits_in_memory(COMM, 0.9 * size)
    assert not memory.fits_in_memory(COMM, 1.1 * size)
    with pytest.raises(MemoryError, match="It needs about"):
        memory.require_memory(COMM, 1.1 * size, "It", "")


@pytest.mark.parametrize("root", ["/", "/slurm"])
@pytest.mark.parametrize("version", [V1, V2], ids=["v1", "v2"])
def test_control_groups_limit_their_ranks_together(version, root, folder, monkeypatch):
    proc, top = folder / f"proc{COMM.rank}", folder / "cgroup"
    job = top / ("slurm/job" if root == "/" else "job")
    (proc / "self").mkdir(parents=True)
    (proc / "self/cgroup").write_text(version[0].format(rank=COMM.rank))
    (proc / "self/mountinfo").write_text(f"14 32 0:33 {root} {top} rw shared:9 - {version[1]}\n")
    monkeypatch.setattr(memory, "PROC", proc)

    def describe(group, limit, used, cached):
        names, prefix = ("memory.max", "memory.current"), ""
        if version is V1:
            names, prefix = ("memory.limit_in_bytes", "memory.usage_in_bytes"), "total_"
        group.mkdir(parents=True, exist_ok=True)
        (group / names[0]).write_text(f"{limit or ('max' if version is V2 else 2**63 - 4096)}\n")
        (group / names[1]).write_text(f"{used}\n")
        (group / "memory.stat").write_text(f"anon 5\n{prefix}inactive_file {cached}\n")

    task = job / f"task_{COMM.rank}"
    describe(task, None, 0, 0)
    if COMM.rank == 0:
        describe(job, 900 * MB, 500 * MB, 200 * MB)
    COMM.barrier()
    assert_room_for(600 * MB / COMM.size)
    describe(task, 150 * MB, 50 * MB, 0)
    assert_room_for(100 * MB)
    if version is V2:
        (task / "memory.high").write_text(f"{90 * MB}\n")
    else:  # That of a group above, which a container does not see.
        (task / "memory.stat").write_text(f"hierarchical_memory_limit {90 * MB}\n")
    assert_room_for(40 * MB)


@pytest.mark.parametrize(
    ("kind", "field"), [(resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)], ids=["-v", "-d"]
)
def test_ulimit_holds_for_each_rank_alone_and_counts_what_it_has(kind, field):
    memory.fits_in_memory(COMM, 0)  # MPI may map its buffers at the first such call.
    with open("/proc/self/statm") as file:
        used = int(file.read().split()[field]) * resource.getpagesize()
    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (used + 500 * MB, before[1]))
    try:
        assert_room_for(500 * MB)
        np.empty(450 * MB, dtype=np.uint8)
    finally:
        resource.setrlimit(kind, before)


def test_huge_count_or_degree_is_refused_at_once(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 2e9)
    V = fem.functionspace(box(2, 100), ("RT", 2))
    mass = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
    for count in (3000, 30_000):
        with pytest.raises(MemoryError, match=r"eigenpairs needs about .* memory.*fewer"):
            EigenProblem(mass, mass, DivFreeSpace(V)).solve(count)
    wet = np.indices((40, 40))[1] > 20
    body = voxel_body(block(wet.shape), wet, True)
    with pytest.raises(MemoryError, match=r"count=10,000 modes needs about .* memory"):
        vibration_modes(*body, count=10_000)
    with pytest.raises(MemoryError, match=r"degree=60 needs about .* memory.*Lower it"):
        vibration_modes(*voxel_body(*picture("#~", "##"), True), degree=60)
    monkeypatch.setattr(memory, "available_memory", lambda: 1e6)
    for method in ("direct", "iterative", "auto"):
        with pytest.raises(MemoryError, match="GB of memory"):
            LinearProblem(*forms(V), DivFreeSpace(V), method=method).solve()
