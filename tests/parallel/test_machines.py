"""What the ranks of one machine share: arrays of voxels, and the compiling of kernels."""

import re
import tempfile
import tracemalloc
from pathlib import Path

import dolfinx.jit
import numpy as np
import pytest
import ufl
from support.domains import COMM
from support.files import written
from support.oracles import integral

from dolfinx_divfree import darcy_permeability, io, stokes_permeability, voxel_mesh
from dolfinx_divfree._parallel import loader, machines


@pytest.fixture
def two_machines():
    """A communicator whose first rank is on a machine by itself."""
    comm = COMM.Dup()
    comm.Set_attr(machines._MACHINE, comm.Split(min(comm.rank, 1)))
    yield comm
    comm.Free()


def pores(size):
    mask = np.zeros((size,) * 3, dtype=bool)
    mask[:, 3:6, 3:5] = mask[5, :, 4] = True
    return mask


def test_first_rank_of_each_machine_compiles_into_its_own_cache(two_machines, folder, monkeypatch):
    cache = folder / f"machine {min(COMM.rank, 1)}"
    monkeypatch.setitem(dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (cache, ""))
    monkeypatch.setattr(loader, "_loaded", {})
    calls, original = [], loader._compile
    monkeypatch.setattr(loader, "_compile", lambda *given: calls.append(1) or original(*given))
    loader.load(two_machines, "graphs")
    assert len(calls) == (COMM.rank < 2)


@pytest.mark.parametrize("size", [4, 2**20])
def test_scan_reaches_every_machine_and_a_rank_changes_only_its_own(size, two_machines, folder):
    values = (np.arange(6 * size) % 99).astype(np.uint8).reshape(2, 3, size)
    path = written(folder / "scan.npy", lambda path: np.save(path, values))
    scan = io.read_voxels(path, comm=two_machines)
    scan.values[:] += COMM.rank + 1
    COMM.barrier()
    assert type(scan.values) is np.ndarray
    assert np.array_equal(scan.values, values + COMM.rank + 1)


@pytest.mark.parametrize("solve", [darcy_permeability, stokes_permeability])
def test_only_the_first_rank_needs_memory_for_a_whole_scan(solve, folder):
    solve(pores(8), axes=[0]).flux(0)
    mask = pores(200)
    expected = solve(mask[:, :, :8], axes=[0]).tensor[0, 0] * 8 / 200
    path = written(
        folder / "scan.npy", lambda path, mask=mask: np.save(path, ~mask * np.uint8(255))
    )
    del mask

    def private_bytes():
        return 1024 * int(re.search(r"RssAnon:\s*(\d+)", Path("/proc/self/status").read_text())[1])

    before = private_bytes()
    tracemalloc.start()
    scan = io.read_voxels(path)
    result = solve(scan.values == 0 if COMM.rank == 0 else None, axes=[0])
    result.pressure(0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.tensor[0, 0] == pytest.approx(expected, rel=1e-6)
    # A rank reads its own part of an array at a time.
    assert COMM.rank == 0 or max(peak, private_bytes() - before) < 0.7 * 200**3


@pytest.mark.skipif(COMM.size < 3, reason="needs three ranks")
def test_array_on_some_ranks_is_refused():
    with pytest.raises(ValueError, match="on all, or on rank 0 alone"):
        voxel_mesh(pores(8) if COMM.rank < 2 else None)


@pytest.mark.skipif(COMM.size < 2, reason="needs two ranks")
def test_temporary_folder_that_cannot_be_written_is_named(monkeypatch, folder):
    monkeypatch.setattr(tempfile, "tempdir", str(folder / "missing"))
    with pytest.raises(OSError, match="TMPDIR"):
        voxel_mesh(pores(8))
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    assert voxel_mesh(pores(8))[0].topology.index_map(3).size_global == pores(8).sum()
    COMM.barrier()
    assert not list(folder.iterdir())


@pytest.mark.skipif(COMM.size < 2, reason="needs two ranks")
def test_arrays_and_spacings_that_differ_between_the_ranks_are_refused():
    with pytest.raises(ValueError, match="values differs"):
        darcy_permeability(np.roll(pores(8), COMM.rank, axis=1))
    with pytest.raises(ValueError, match="spacing differs"):
        stokes_permeability(pores(8), 1 + COMM.rank)
    msh, _ = voxel_mesh(*((None, None) if COMM.rank else (pores(8), 0.5)))
    assert COMM.allreduce(msh.geometry.x.max(initial=0), max) == 4


def test_users_own_messages_and_later_changes_to_the_mask_do_no_harm():
    mask, inbox = pores(8), np.zeros(999)
    pending = COMM.Irecv(inbox)
    result = darcy_permeability(mask, axes=[0])
    COMM.Send(np.ones(1), COMM.rank)
    pending.Wait()
    assert inbox.sum() == 1
    mask[:] = ~mask
    assert integral(result.flux(0)[0] * ufl.dx) == pytest.approx(result.tensor[0, 0] * 8**3)
