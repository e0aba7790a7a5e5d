"""A refusal leaves nothing for the garbage collector, and no rank fails alone."""

import subprocess
import sys
import weakref
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support.darcy import forms
from support.domains import block, box
from support.files import saved
from support.oracles import IS_COMPLEX, assert_solves_mixed_system, constant
from support.split_domains import split, velocities
from support.viscous import viscous_form

from dolfinx_divfree import DivFreeSpace, EigenProblem, LinearProblem, NonlinearProblem, io
from dolfinx_divfree._linalg import krylov
from dolfinx_divfree._solvers.darcy.iteration import DarcySolver
from dolfinx_divfree._solvers.darcy.system import HybridSystem


def failing(kind, folder):
    """Return a call that is refused."""
    V = fem.functionspace(box(2), ("RT", 1))
    (a, L), V0, u = forms(V), DivFreeSpace(V), fem.Function(V)
    zero, v = constant(V.mesh, np.nan if kind == "NaN" else 0), ufl.TestFunction(V)
    if kind in ("NaN", "auto", "direct", "iterative"):
        return LinearProblem(zero * a, L, V0, method=kind.replace("NaN", "auto")).solve
    if kind == "rigid motion":
        W = velocities(split(block((3, 3))))
        load = ufl.inner(1, ufl.TestFunction(W)[0]) * ufl.dx
        return LinearProblem(viscous_form(W), load, DivFreeSpace(W)).solve
    if kind == "options":
        return LinearProblem(a, L, V0, petsc_options={"pc_type": "no such"}).solve
    if kind == "eigenpairs":
        return lambda: EigenProblem(a, a, V0, petsc_options={"eps_tol": 0.9}).solve(10**6)
    if kind == "callable":
        return LinearProblem(a, L, V0, source=lambda x: x[5]).solve
    if kind == "spoilt file":
        return lambda: io.read_voxels(saved(folder, "scan.tif", b"II*\0 no image"))
    if kind == "file":
        return lambda: io.read_mesh("no such file.msh")
    options = {"block_7_pc_type": "lu"} if kind == "in a callback" else {}
    F = zero * ufl.inner(u, v) * ufl.dx - L
    return NonlinearProblem([F], [u], [V0], petsc_options=options).solve


@pytest.mark.parametrize(
    "kind",
    [
        *("auto", "direct", "iterative", "NaN", "rigid motion", "options", "eigenpairs", "file"),
        *("spoilt file", "callable"),
        *([] if IS_COMPLEX else ["Newton", "in a callback"]),
    ],
)
def test_a_caught_refusal_frees_the_callers_locals_at_once(kind, folder):
    call, caught = failing(kind, folder), []

    def caller():
        local = np.ones(1)
        try:
            call()
        except (ValueError, RuntimeError, OSError):
            caught.append(True)
        return weakref.ref(local)

    assert caller()() is None  # The collector is off in all tests.
    assert caught


@pytest.mark.parametrize("error", [RuntimeError, MemoryError, ValueError])
@pytest.mark.parametrize("place", [(DarcySolver, "solve"), (HybridSystem, "multiply")])
def test_a_bug_is_not_taken_for_a_stall(place, error, monkeypatch):
    def broken(*_):
        raise error("a bug")

    V = fem.functionspace(box(2, 6), ("RT", 1))
    monkeypatch.setattr(*place, broken)
    problem = LinearProblem(*forms(V), DivFreeSpace(V), petsc_options={"ksp_type": "cg"})
    with pytest.raises(error, match="a bug"):
        problem.solve()


def test_a_methods_own_failure_inside_petsc_still_leads_to_the_other(monkeypatch):
    def stalled(*_):
        raise krylov.MethodError("it stalls")

    V = fem.functionspace(box(2, 6), ("RT", 1))
    monkeypatch.setattr(HybridSystem, "multiply", stalled)
    a, L = forms(V)
    problem = LinearProblem(a, L, DivFreeSpace(V), petsc_options={"ksp_type": "cg"})
    assert_solves_mixed_system(problem, a, L)


ONE_FAILS = """
from mpi4py import MPI
from dolfinx import fem
from support.darcy import forms
from support.domains import box
from dolfinx_divfree import DivFreeSpace, LinearProblem
from dolfinx_divfree._parallel import calls
from dolfinx_divfree._solvers.darcy.system import HybridSystem

def out_of_memory(*_):
    raise MemoryError("no room")

V = fem.functionspace(box(2, 6), ("RT", 1))
problem = LinearProblem(*forms(V), DivFreeSpace(V), petsc_options={"ksp_type": "cg"})
calls.PATIENCE = 1
if MPI.COMM_WORLD.rank == 1:
    HybridSystem.update = out_of_memory
try:
    problem.solve()
except Exception:
    pass
MPI.COMM_WORLD.barrier()
"""


@pytest.mark.serial
@pytest.mark.parametrize("ranks", [2, 3])
def test_a_failure_on_one_rank_ends_the_job_even_if_it_is_caught(ranks):
    command = ["mpirun", "-n", str(ranks), sys.executable, "-c", ONE_FAILS]
    folder = Path(__file__).parents[1]
    done = subprocess.run(command, capture_output=True, text=True, timeout=150, cwd=folder)
    assert done.returncode
    assert "MemoryError: no room" in done.stderr
    assert "Rank 1 failed alone" in done.stderr
