"""The viscous iteration takes few steps, on awkward meshes and on large ones."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers.mesh_files import read_mesh
from support.domains import COMM, boundary_facets, voxels
from support.oracles import assert_close, constant, whole
from support.viscous import energy_error, geometry, split_with_walls, viscous_form

from dolfinx_divfree import DivFreeSpace, LinearProblem, flux_bc

pytestmark = pytest.mark.large


def driven(V, length=1.0):
    """Return a load that pushes along the last axis, unevenly."""
    x, v = ufl.SpatialCoordinate(V.mesh) / constant(V.mesh, length), ufl.TestFunction(V)
    return ufl.inner(2 + x[0], v[len(v) - 1]) * ufl.dx


def steps_to_the_direct_solution(a, L, V0):
    problem = LinearProblem(a, L, V0, method="iterative")
    assert energy_error(a, problem.solve(), LinearProblem(a, L, V0, method="direct").solve()) < 1e-8
    return problem.report.iterations


@pytest.mark.parametrize(("name", "n"), [("cube", 5), ("pipe", 3), ("pores", 8), ("layer", 4)])
@pytest.mark.in_turn
def test_stokes_takes_at_most_60_steps(name, n):
    V, bc = split_with_walls(geometry(name, n))
    assert steps_to_the_direct_solution(viscous_form(V), driven(V), DivFreeSpace(V, [bc])) <= 60


@pytest.mark.in_turn
@pytest.mark.slow
def test_aneurysm_takes_at_most_60_steps(data_folder):
    vessel = read_mesh(data_folder / "meshes/vasp_aneurysm.msh")
    openings = np.concatenate([vessel.facets(group, False) for group in "234"])
    V, bc = split_with_walls(vessel.mesh, np.setdiff1d(boundary_facets(vessel.mesh), openings))
    a, V0 = viscous_form(V, constant(V.mesh, 3.5e-3)), DivFreeSpace(V, [bc])
    assert steps_to_the_direct_solution(a, driven(V, 0.1), V0) <= 60


def test_voxels_at_degree_1_take_at_most_60_steps():
    pores = np.linalg.norm((np.indices((16,) * 3) + 0.5) / 8 % 1 - 0.5, axis=0) > 0.5
    V = fem.functionspace(voxels(pores, False, 0, ghost=True), ("RT", 1))
    ends = mesh.locate_entities_boundary(V.mesh, 2, lambda x: x[2] % 1 == 0)
    V0 = DivFreeSpace(V, [flux_bc(V, np.setdiff1d(boundary_facets(V.mesh), ends))])
    assert steps_to_the_direct_solution(viscous_form(V), driven(V), V0) <= 60


@pytest.mark.parametrize(("name", "sizes"), [("square", (20, 64)), ("cube", (4, 9))])
@pytest.mark.in_turn
def test_steps_hardly_grow_with_ten_times_the_cells(name, sizes):
    steps = []
    for n in sizes:
        V, bc = split_with_walls(geometry(name, n))
        problem = LinearProblem(
            viscous_form(V), driven(V), DivFreeSpace(V, [bc]), method="iterative"
        )
        problem.solve()
        steps.append(problem.report.iterations)
    assert steps[1] <= 1.3 * steps[0]


def test_steps_hardly_grow_with_the_ranks():
    def steps(comm):
        V, bc = split_with_walls(mesh.create_unit_cube(comm, 5, 5, 5))
        problem = LinearProblem(
            viscous_form(V), driven(V), DivFreeSpace(V, [bc]), method="iterative"
        )
        problem.solve()
        return problem.report.iterations

    together = steps(COMM)
    assert together <= 1.3 * COMM.bcast(steps(MPI.COMM_SELF) if COMM.rank == 0 else None)


@pytest.mark.parametrize(("viscosity", "courant", "most"), [(0.01, np.inf, 150), (1e-3, 5, 60)])
@pytest.mark.parametrize(("name", "n"), [("square", 32), ("cube", 5)])
@pytest.mark.in_turn
def test_newton_step_at_reynolds_100_and_time_step_at_courant_5(name, n, viscosity, courant, most):
    V, bc = split_with_walls(geometry(name, n))
    wind, u, v, dim = (
        fem.Function(V),
        ufl.TrialFunction(V),
        ufl.TestFunction(V),
        V.mesh.geometry.dim,
    )

    def swirl(x):
        once, twice = np.sin(np.pi * x) ** 2, np.sin(2 * np.pi * x)
        return np.array([once[0] * twice[1], -twice[0] * once[1], 0 * x[0]][:dim])

    wind.interpolate(swirl)
    inertia = ufl.grad(u) * wind + constant(V.mesh, n / courant) * u
    inertia += constant(V.mesh, np.isinf(courant)) * ufl.grad(wind) * u
    a = viscous_form(V, constant(V.mesh, viscosity)) + ufl.inner(inertia, v) * ufl.dx(degree=5)
    V0 = DivFreeSpace(V, [bc])
    problem, direct = (LinearProblem(a, driven(V), V0, method=m) for m in ("iterative", "direct"))
    assert_close(whole(problem.solve()), whole(direct.solve()), 1e-7)
    assert problem.report.iterations <= most
