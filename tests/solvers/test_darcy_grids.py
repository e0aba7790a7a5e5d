"""The iterative method on reservoirs, graded meshes and slivers, and with large pressures."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers.mesh_files import read_mesh
from support.domains import COMM, boundary_facets, box, fixed_facets
from support.oracles import constant, function, integral, matrix, mixed_solution, norm, whole
from support.reservoirs import layers
from support.viscous import energy_error

from dolfinx_divfree import DivFreeSpace, LinearProblem, betti_numbers, flux_bc, voxel_mesh

ROUGH = {"dip": 0.1, "uneven": 0.6, "sigma": 2}
GRIDS = {
    "aspect 10": {"aspect": 10},
    "aspect 100": {"aspect": 100},
    "aspect 1000": {"aspect": 1000},
    "eight decades": {"aspect": 1000, "sigma": 2.5},
    "rough": {"aspect": 1000, **ROUGH},
    "rough, low kv": {"aspect": 1000, "kv": 1e-3, **ROUGH},
    "rough, low kv, thick": {"aspect": 10, "kv": 1e-3, **ROUGH},
    "low kv": {"kv": 1e-3},
    "graded": {"grading": 1000},
}
SHAPES = {
    "hexahedra": [(36, 36, 13), (12, 12, 6), (7, 7, 4)],
    "tetrahedra": [(26, 26, 8), (12, 12, 5), (8, 8, 4)],
}


def error_of(problem, a, L, V0):
    """Return the relative error in energy, on a mesh too large for the mixed system.

    The error is the flow that DOLFINx's residual drives, and one digit of that will do.
    """
    u, v, msh = problem.solve(), a.arguments()[0], V0.function_space.mesh
    assert norm(ufl.MinCellEdgeLength(msh) * ufl.div(u), msh) <= 1e-11 * norm(u, msh)
    residual = L - ufl.action(a, u) + ufl.inner(problem.pressure(), ufl.div(v)) * ufl.dx
    error = LinearProblem(a, residual, V0, method="iterative", rtol=0.03).solve()
    energies = [abs(integral(ufl.action(ufl.action(a, w), w))) for w in (error, u)]
    return (energies[0] / energies[1]) ** 0.5


def test_that_measure_is_the_distance_from_the_mixed_solution():
    a, L, V0 = layers((6, 5, 4), True, **GRIDS["rough"])
    problem = LinearProblem(a, L, V0, method="iterative", rtol=1e-4)
    found, exact = error_of(problem, a, L, V0), mixed_solution(a, L, V0.function_space, V0.bcs)[0]
    assert found == pytest.approx(
        energy_error(a, problem.u, function(V0.function_space, exact)), 0.1
    )
    assert found > 1e-6


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("cell", SHAPES)
@pytest.mark.large
@pytest.mark.in_turn
def test_eighty_iterations_reach_eight_digits(cell, degree, grid):
    a, L, V0 = layers(SHAPES[cell][degree - 1], cell == "tetrahedra", degree=degree, **GRIDS[grid])
    problem = LinearProblem(a, L, V0, method="iterative")
    assert error_of(problem, a, L, V0) <= 1e-8
    assert problem.report.iterations <= 80


@pytest.mark.parametrize("grid", ["eight decades", "rough, low kv", "graded"])
@pytest.mark.parametrize(("simplex", "degree"), [(False, 1), (True, 1), (True, 2)])
@pytest.mark.in_turn
def test_hard_grids_give_the_mixed_solution(simplex, degree, grid):
    a, L, V0 = layers((6, 5, 4), simplex, degree=degree, **GRIDS[grid])
    exact, A = mixed_solution(a, L, V0.function_space, V0.bcs)[0], matrix(a)
    error = whole(LinearProblem(a, L, V0, method="iterative").solve()) - exact
    assert abs(np.vdot(error, A @ error)) <= 1e-16 * abs(np.vdot(exact, A @ exact))


@pytest.mark.parametrize("degree", [1, 2, pytest.param(3, marks=pytest.mark.two_ranks)])
@pytest.mark.slow
def test_slivers_of_a_cad_mesh(degree, data_folder):
    domain = read_mesh(data_folder / "meshes" / "palace_cpw_wave.msh")
    msh, (inlet, outlet) = domain.mesh, domain.openings("port1", "port2")
    V = fem.functionspace(msh, ("RT", degree))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    ds = ufl.Measure("ds", domain=msh, subdomain_data=mesh.meshtags(msh, 2, inlet, 1))
    V0 = DivFreeSpace(V, [flux_bc(V, np.setdiff1d(boundary_facets(msh), np.r_[inlet, outlet]))])
    L = -ufl.inner(ufl.FacetNormal(msh), v) * ds(1)
    problem = LinearProblem(ufl.inner(u, v) * ufl.dx, L, V0, method="iterative")
    assert error_of(problem, ufl.inner(u, v) * ufl.dx, L, V0) <= 1e-8
    assert problem.report.iterations <= 80


def channel(simplex, size=6):
    V = fem.functionspace(box(3, size, simplex=simplex, jiggle=0), ("RT", 1))
    V0 = DivFreeSpace(V, [flux_bc(V, fixed_facets(V.mesh, "walls"))])
    return V0, ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)


def assert_uniform_flux(u, speed, tolerance):
    msh = u.function_space.mesh
    assert norm(u - constant(msh, [speed, 0, 0]), msh) <= tolerance * speed


@pytest.mark.parametrize("method", ["direct", "iterative"])
@pytest.mark.parametrize("simplex", [False, True])
@pytest.mark.parametrize(("drop", "weight"), [(1e3, 0), (10, 0), (10, 1e4)])
@pytest.mark.in_turn
def test_offset_and_weight_cost_only_their_round_off(drop, weight, simplex, method):
    V0, u, v, x = channel(simplex)
    msh = V0.function_space.mesh
    pressure = 1e7 + constant(msh, drop) * (1 - x[0]) - constant(msh, weight) * x[2]
    L = -ufl.inner(pressure * ufl.FacetNormal(msh), v) * ufl.ds
    L -= ufl.inner(constant(msh, weight), v[2]) * ufl.dx
    problem = LinearProblem(1e10 * ufl.inner(u, v) * ufl.dx, L, V0, method=method)
    assert_uniform_flux(problem.solve(), 1e-10 * drop, 1e-8 + 1e-15 * 1e7 / drop)
    assert problem.report.iterations <= 30
    assert integral(problem.pressure() * ufl.dx) == pytest.approx(1e7 + (drop - weight) / 2, 1e-13)


def in_series(simplex, resistances):
    V0, u, v, x = channel(simplex, 10)
    msh = V0.function_space.mesh
    r = fem.Function(fem.functionspace(msh, ("DG", 0)))
    r.interpolate(lambda x: np.array(resistances)[(5 * x[0]).astype(int)])
    L = -ufl.inner((1 - x[0]) * ufl.FacetNormal(msh), v) * ufl.ds
    return r * ufl.inner(u, v) * ufl.dx, L, V0


@pytest.mark.parametrize("method", ["auto", "direct", "iterative"])
@pytest.mark.parametrize("simplex", [False, True])
@pytest.mark.parametrize("resistances", [(1, 1, 1e8, 1, 1), (1, 1e8, 1, 1e8, 1)])
@pytest.mark.in_turn
def test_sand_and_shale_in_series(resistances, simplex, method):
    u = LinearProblem(*in_series(simplex, resistances), method=method).solve()
    assert_uniform_flux(u, 5 / sum(resistances), 1e-6)


@pytest.mark.parametrize("method", ["auto", "direct", "iterative"])
@pytest.mark.parametrize("contrast", [1e12, 1e16, 1e30])
@pytest.mark.parametrize("shale", [(0, 0, 1, 1, 0), (0, 1, 0, 1, 0)])
@pytest.mark.in_turn
def test_a_huge_contrast_is_solved_or_named(shale, contrast, method):
    a, L, V0 = in_series(True, np.where(shale, contrast, 1))
    try:
        u = LinearProblem(a, L, V0, method=method).solve()
    except RuntimeError as error:
        assert "contrast of" in str(error)
        (r,) = a.coefficients()
        r.x.array[:] = np.minimum(r.x.array.real, 1e9)
        assert_uniform_flux(LinearProblem(a, L, V0, method=method).solve(), 2.5e-9, 1e-5)
    else:
        assert_uniform_flux(u, 2.5 / contrast, 1e-5)


@pytest.mark.parametrize("deviation", [0.05, 2.0])
@pytest.mark.parametrize(("simplex", "degree"), [(False, 1), (True, 1), (True, 2)])
@pytest.mark.in_turn
def test_a_changed_coefficient_is_followed_in_no_more_iterations(simplex, degree, deviation):
    a, L, V0 = layers((8, 8, 5), simplex, degree=degree, aspect=5)
    problem, (r,) = LinearProblem(a, L, V0, method="iterative"), a.coefficients()
    problem.solve()
    first = problem.report.iterations
    r.interpolate(lambda x: 1e5 * np.exp(deviation * np.sin(x[0] + x[1])))
    exact = LinearProblem(a, L, V0, method="direct").solve()
    assert norm(problem.solve() - exact, V0.function_space.mesh) < 1e-7 * norm(
        exact, r.function_space.mesh
    )
    assert problem.report.iterations <= first + 5 * (deviation > 1) + (COMM.size > 1)


@pytest.mark.parametrize("size", [8, 13])
@pytest.mark.in_turn
def test_thousands_of_walled_cavities(size):
    filled = (np.indices((3 * size + 1,) * 3) % 3 == 1).sum(axis=0) < 3
    msh = voxel_mesh(filled, np.ones(3))[0]
    assert betti_numbers(msh) == (1, 0, size**3)
    V = fem.functionspace(msh, ("RT", 1))
    V0 = DivFreeSpace(V, [flux_bc(V, boundary_facets(msh))])
    inner_facets = 3 * (filled[1:] & filled[:-1]).sum()
    assert V0.matrix.getSize()[1] == inner_facets - filled.sum() + 1
