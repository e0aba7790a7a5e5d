import gc
import io
import os
import random
import tempfile
import time
from functools import partial
from itertools import groupby
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx.jit
import pytest
from _pytest.config import create_terminal_writer
from support import quick_jit

# The meshes are small, so compiling the forms would take longer than running them.
dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS["cffi_extra_compile_args"] = (["-O0", "-g0"], "")
quick_jit.install()

# In a shared folder, the ranks would race to remove the files of old runs.
_TEMPORARY = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
os.environ["PYTEST_DEBUG_TEMPROOT"] = _TEMPORARY.name


def pytest_addoption(parser):
    parser.addoption("--full", action="store_true", help="run every case, not the quick sample")


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    """Let the first rank speak for all. A failure on another is printed below."""
    if MPI.COMM_WORLD.rank and (reporter := config.pluginmanager.get_plugin("terminalreporter")):
        reporter._tw = create_terminal_writer(config, io.StringIO())


def parallel_passes(items):
    """Yield each case with the number of ranks of the one pass that it is dealt to.

    A file's tests take turns, in their order, to give their first case to two ranks or to three. A
    ninth of the other cases, drawn by lot, go there too. A costly test, marked ``in_turn``, has its
    first two cases in two of the three passes. Names play no part.
    """
    for _, in_file in groupby(items, lambda item: item.path):
        for place, (_, cases) in enumerate(groupby(in_file, lambda item: item.originalname)):
            lot = random.Random(place)
            for n, item in enumerate(cases):
                turns = (2, 3, 1) if item.get_closest_marker("in_turn") else (2, 3)
                if n < len(turns) - 1:
                    ranks = turns[(place + n) % len(turns)]
                else:
                    ranks = lot.choices((1, 2, 3), weights=(16, 1, 1))[0]
                # Three ranks on two cores wait for each other at every exchange.
                yield item, min(ranks, 2) if item.get_closest_marker("slow") else ranks


def cases_in_turn(items, size):
    """Return the cases of the pass on so many ranks. One rank runs all but the costly ones."""
    chosen = []
    for item, ranks in parallel_passes(items):
        markers = {marker.name for marker in item.iter_markers()}
        is_shared_out = markers & {"in_turn", "slow"} or size in (2, 3)
        if ranks == size or markers & {"two_ranks", "serial"} or not is_shared_out:
            chosen.append(item)
    return chosen


def pytest_collection_modifyitems(config, items):
    size = MPI.COMM_WORLD.size
    if config.getoption("--full") and not os.environ.get("DIVFREE_FULL"):
        items[:] = cases_in_turn(items, size)
    for marker, ranks in (("serial", 1), ("two_ranks", 2)):
        items[:] = [item for item in items if size == ranks or not item.get_closest_marker(marker)]


@pytest.hookimpl(trylast=True)
def pytest_runtest_logreport(report):
    """End all ranks when one fails: the others may be waiting for it."""
    if report.failed and MPI.COMM_WORLD.size > 1:
        os.write(2, f"\nRank {MPI.COMM_WORLD.rank}: {report.nodeid}\n{report.longrepr}\n".encode())
        time.sleep(1)  # The launcher drops what it has not yet passed on.
        MPI.COMM_WORLD.Abort(1)


@pytest.fixture(autouse=True)
def collect_garbage_together():
    """Destructors are collective, so run them at a point that all ranks share."""
    gc.disable()
    yield
    gc.collect()
    gc.freeze()  # Modules and caches would slow every later collection.
    PETSc.garbage_cleanup()
    MPI.COMM_WORLD.barrier()


@pytest.fixture(autouse=True)
def optimise_large_tests(request, monkeypatch):
    if request.node.get_closest_marker("large"):
        options = dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS
        monkeypatch.setitem(options, "cffi_extra_compile_args", (["-O2", "-g0"], ""))


@pytest.fixture(params=["direct", "iterative"])
def method(request, monkeypatch):
    """Each method in turn, as the default of the problems that the test's module has imported."""
    rtol = getattr(request.module, "RTOL", 1e-11)
    for name, more in (("LinearProblem", {"rtol": rtol}), ("NonlinearProblem", {})):
        kind = partial(getattr(request.module, name), method=request.param, **more)
        monkeypatch.setattr(request.module, name, kind)
    return request.param


@pytest.fixture
def data_folder():
    """The folder of public meshes and permeability fields."""
    folder = os.environ.get("DIVFREE_DATA")
    if not folder or not Path(folder, "meshes").is_dir():
        pytest.skip("set DIVFREE_DATA to the folder of public meshes (see docs/contributing.md)")
    return Path(folder)


@pytest.fixture
def folder(tmp_path):
    """One temporary folder for all ranks."""
    return MPI.COMM_WORLD.bcast(tmp_path)
