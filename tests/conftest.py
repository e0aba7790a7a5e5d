import gc
import io
import os
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx.jit
import pytest
from _pytest.config import create_terminal_writer

# The meshes are small, so compiling the forms would take longer than running them.
dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS["cffi_extra_compile_args"] = (["-O0", "-g0"], "")


def pytest_addoption(parser):
    parser.addoption("--full", action="store_true", help="run every case on every number of ranks")


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    """Let the first rank speak for all. A failure on another is printed below."""
    if config.getoption("--full"):
        os.environ["DIVFREE_FULL"] = "1"
    if MPI.COMM_WORLD.rank and (reporter := config.pluginmanager.get_plugin("terminalreporter")):
        reporter._tw = create_terminal_writer(config, io.StringIO())


def pytest_collection_modifyitems(items):
    if MPI.COMM_WORLD.size > 1:
        items[:] = [item for item in items if not item.get_closest_marker("serial")]


def pytest_collection_finish():
    """Keep imported modules out of the collections that follow every test."""
    gc.freeze()


@pytest.hookimpl(trylast=True)
def pytest_runtest_logreport(report):
    """End all ranks when one fails: the others may be waiting for it."""
    if report.failed and MPI.COMM_WORLD.size > 1:
        os.write(2, f"\nRank {MPI.COMM_WORLD.rank}: {report.nodeid}\n{report.longrepr}\n".encode())
        MPI.COMM_WORLD.Abort(1)


@pytest.fixture(autouse=True)
def collect_garbage_together():
    """Destructors are collective, so run them at a point that all ranks share."""
    gc.disable()
    yield
    gc.collect()
    PETSc.garbage_cleanup()
    MPI.COMM_WORLD.barrier()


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
