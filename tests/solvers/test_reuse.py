"""A problem that is solved again keeps what it can, and gives what a new problem would."""

import warnings
from dataclasses import dataclass

import numpy as np
import pytest
import ufl
from basix.ufl import real_element
from dolfinx import fem, mesh
from drawn.problems import extracted, few_cells
from helpers.grids import grid_mesh
from scipy.sparse.linalg import eigsh
from support.domains import COMM, block, boundary_facets, fixed_facets, voxels
from support.magnets import region
from support.oracles import (
    assert_close,
    constant,
    function,
    gathered,
    integral,
    matrix,
    mixed_solution,
    vector,
    whole,
)
from support.split_domains import dofs_on, split, velocities
from support.viscous import energy_error, viscous_form

from dolfinx_divfree import DivFreeSpace, LinearProblem, barycentric_refine
from dolfinx_divfree._shortcuts import lowered
from dolfinx_divfree._solvers.viscous import near_mass

RTOL = 1e-7


@dataclass
class Flow:
    """Backward Euler steps under a pulsing inflow, with the last step's wind."""

    V: fem.FunctionSpace
    viscosity: float
    has_resistance: bool = False

    def __post_init__(self):
        V, msh = self.V, self.V.mesh
        self.old, self.given, self.time = fem.Function(V), fem.Function(V), 0.0
        self.dt, self.nu = constant(msh, 2e-3), region(msh, lambda x: x[0] < 0.4, 1, 1)[0]
        self.nu.x.array[:] *= self.viscosity
        u, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(msh)
        self.energy = ufl.inner(u / self.dt, v) * ufl.dx + viscous_form(V, self.nu)
        self.a = self.energy + ufl.inner(ufl.grad(u) * self.old, v) * ufl.dx
        self.L = ufl.inner(self.old / self.dt, v) * ufl.dx
        outlet = mesh.locate_entities_boundary(msh, 1, lambda x: x[0] > 1 - 1e-9)
        walls = np.setdiff1d(boundary_facets(msh), outlet)
        self.bcs = [fem.dirichletbc(self.given, dofs_on(V, walls))]
        self.V0, self.forms = DivFreeSpace(V, self.bcs), (self.a, self.L)
        self.spaces = self.V0
        if self.has_resistance:
            R = fem.functionspace(msh, real_element(msh.basix_cell()))
            P, S, y = ufl.TrialFunction(R), ufl.TestFunction(R), ufl.SpatialCoordinate(msh)[1]
            pushes, flows = ufl.inner(P * y * n, v), -ufl.inner(300 * y * ufl.dot(u, n), S)
            rows = [[self.a, pushes * ufl.ds], [flows * ufl.ds, ufl.inner(P, S) * ufl.ds]]
            self.forms, self.spaces = (rows, [self.L, None]), [self.V0, R]

    def problem(self, method="iterative"):
        return LinearProblem(*self.forms, self.spaces, method=method, rtol=RTOL)

    def step(self, problem):
        """Return the error of the next step, beside a new problem that is factored."""
        self.time += self.dt.value.real
        size = np.sin(10 * self.time) ** 2
        self.given.interpolate(lambda x: size * np.outer([4, 0], (x[0] < 1e-9) * x[1] * (1 - x[1])))
        u, fresh = (each.solve() for each in (problem, self.problem("direct")))
        u, fresh = (u[0], fresh[0]) if self.has_resistance else (u, fresh)
        error, self.old.x.array[:] = energy_error(self.energy, u, fresh), fresh.x.array
        return error


def flow_of(kind):
    if kind in ("Lagrange", "resistance"):
        return Flow(velocities(split(block((6, 6), np.s_[2, 3]))), 1e-2, kind == "resistance")
    V = fem.functionspace(voxels(block((6, 6), np.s_[2, 3]), ghost=True), ("BDM", 2))
    return Flow(V, 1e-3 if kind == "nearly a mass" else 1.0)


def is_near_mass(problem):
    return "nearly a mass" in problem.report.solver


def has_built_a_viscous_cycle(problem):
    return problem.report.set_up == "new" and not is_near_mass(problem)


@pytest.mark.parametrize("kind", ["Lagrange", "resistance", "penalty", "nearly a mass"])
@pytest.mark.in_turn
@lowered(terms=1e5)  # The terms take over on the way.
@pytest.mark.slow
def test_fifty_kept_steps_equal_fifty_fresh_problems(kind):
    flow, steps, set_ups = flow_of(kind), [], 0
    problem, msh = flow.problem(), flow.V.mesh
    for step in range(50):
        flow.dt.value *= {15: 1.2, 20: 1e-3, 25: 1e3}.get(step, 1)
        if step == 30:
            flow.nu.x.array[:] *= region(msh, lambda x: x[0] < 0.4, 300, 1)[0].x.array
        if step == 40:
            msh.geometry.x[:, 1] += 0.3 * msh.geometry.x[:, 0]
            if flow.V.dofmap.bs > 1:
                with pytest.raises(ValueError, match="Build the DivFreeSpace again"):
                    problem.solve()
                old, flow = flow, Flow(flow.V, flow.viscosity, flow.has_resistance)
                flow.time, flow.old.x.array[:] = old.time, old.old.x.array
                problem = flow.problem()
        assert flow.step(problem) <= RTOL, step
        steps.append(problem.report.iterations)
        set_ups += has_built_a_viscous_cycle(problem)
        assert step >= 30 or bool(set_ups) == (kind != "nearly a mass")
    assert set_ups <= 10
    assert steps[14] < 0.75 * steps[0]
    if not flow.has_resistance:
        u, (velocity, pressure) = problem.solve(), mixed_solution(flow.a, flow.L, flow.V, flow.bcs)
        assert_close(whole(u), velocity, 100 * RTOL)
        flow.old.x.array[:], flow.dt.value = 0, 1  # The pressure is that of the last solve.
        assert_close(whole(problem.pressure()), pressure, 1e-4)


@pytest.mark.parametrize("kind", ["Lagrange", "resistance", "penalty"])
@pytest.mark.in_turn
@lowered(kept_factors=0)
@pytest.mark.slow
def test_old_factors_serve_as_exactly_as_new_ones(kind):
    flow, factored = flow_of(kind), []
    problem = flow.problem("direct")
    for step in range(50):
        flow.dt.value *= {15: 1.2, 20: 1e-3, 25: 1e3}.get(step, 1)
        flow.nu.x.array[:] *= region(flow.V.mesh, lambda x: x[0] < 0.4, 1 + 99 * (step == 30), 1)[
            0
        ].x.array
        if step == 35:
            assert problem.A.norm() > 0
        if step == 40 and kind == "penalty":
            flow.V.mesh.geometry.x[:, 1] *= 1.1
        assert flow.step(problem) <= 1e-9, step
        factored.append(problem.report.set_up == "new")
    assert 4 < sum(factored) < 25


@pytest.mark.parametrize("kind", ["Lagrange", "resistance"])
@pytest.mark.in_turn
def test_a_preconditioner_is_renewed_when_the_wind_has_left_it_behind(kind):
    flow, set_ups = flow_of(kind), 0
    flow.dt.value, problem = 0.05, flow.problem()
    for turn in (1, 1, -1, 1, -1, 1, -1):
        flow.old.interpolate(lambda x, turn=turn: turn * np.array([x[1] - 0.5, 0.5 - x[0]]) * 4)
        assert flow.step(problem) <= RTOL
        set_ups += has_built_a_viscous_cycle(problem)
    assert set_ups > 1


@pytest.mark.parametrize(
    ("factors", "built", "unit"),
    [
        ((0.8, 0.8), 1, 1e9),
        ((0.5, 1), 2, 1e-9),
        ((1, 1e-6), 2, 1e9),
        ((0, 1), None, 1e-9),
        ((1, 0), None, 1),
    ],
)
@pytest.mark.in_turn
@lowered(kept_factors=0)
def test_a_field_that_softens_unseen_by_the_diagonal_renews_it(factors, built, unit):
    V = velocities(split(block((5, 5))))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    drag, nu = constant(V.mesh, unit * np.diag([1e-3, 1])), constant(V.mesh, unit)
    a = viscous_form(V, nu) + ufl.inner(drag * u, v) * ufl.dx
    L = ufl.inner(nu * ufl.as_vector([x[1] - 0.5 + 1e-6, x[0] - 0.5]), v) * ufl.dx
    problems = [
        LinearProblem(a, L, DivFreeSpace(V), method=method, rtol=1e-6)
        for method in ("iterative", "direct")
    ]
    for _ in range(2):
        drag.value *= 1.01
        [each.solve() for each in problems]
    drag.value *= factors
    for each in problems:
        if built is None:
            with pytest.raises((ValueError, RuntimeError), match="singular"):
                each.solve()
        else:
            assert_close(whole(each.solve()), mixed_solution(a, L, V)[0], 1e-4)
    if built:
        assert problems[0].report.set_up == ("kept" if built == 1 else "new")


@pytest.mark.parametrize(("contrast", "rtol"), [(1e4, 1e-8), (1e6, 1e-7)])
def test_warm_starts_round_a_stiff_body_meet_the_tolerance(contrast, rtol):
    V = velocities(msh := split(block((8, 8))))
    u, v, f = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    nu = region(msh, lambda x: (abs(x[0] - 0.5) < 0.2) & (abs(x[1] - 0.5) < 0.26), contrast, 1)[0]
    a, L = viscous_form(V, nu) + ufl.inner(u, v) * ufl.dx, ufl.inner(f, v) * ufl.dx
    walls = mesh.locate_entities_boundary(msh, 1, lambda x: abs(x[1] - 0.5) > 0.5 - 1e-9)
    bcs = [fem.dirichletbc(fem.Function(V), dofs_on(V, walls))]
    problem = LinearProblem(a, L, DivFreeSpace(V, bcs), method="iterative", rtol=rtol)
    for step in range(7):
        f.interpolate(lambda x, step=step: np.array([np.sin(3 * x[1] + 0.02 * step), 0 * x[0]]))
        exact = function(V, mixed_solution(a, L, V, bcs)[0])
        assert energy_error(a, problem.solve(), exact) <= 4 * rtol


@pytest.mark.parametrize("method", ["direct", "iterative"])
@pytest.mark.parametrize(("jitter", "rate"), [(0.01, 0), (0, 1), (0, 1e12)])
@pytest.mark.in_turn
@lowered()
def test_a_jump_after_smooth_steps_meets_the_tolerance(jitter, rate, method):
    V, rng = velocities(msh := split(block((5, 5))), 3), np.random.default_rng(0)
    v, x = ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    walls = mesh.locate_entities_boundary(msh, 1, lambda x: x[0] < 0.999)
    bcs = [fem.dirichletbc(fem.Function(V), dofs_on(V, walls))]
    nu, place, well = (constant(msh, 0.0) for _ in range(3))
    force = 100 * ufl.exp(-20 * ((x[0] - place) ** 2 + (x[1] - 0.5) ** 2))
    a, L = viscous_form(V, nu), ufl.inner(force, v[1]) * ufl.dx(degree=6)
    problem = LinearProblem(a, L, DivFreeSpace(V, bcs), source=well * x[0], method=method)
    for step in range(11):
        nu.value, well.value = 1 + jitter * rng.random() + 1e-4 * step, rate * (step % 3 == 0)
        place.value = 0.3 + 1e-3 * step if step < 10 else 0.7
        found = problem.solve()
    velocity, pressure = mixed_solution(a, L, V, bcs)
    assert energy_error(a, found, function(V, velocity)) <= 1e-8
    assert_close(whole(problem.pressure()), pressure, 1e-6)


@pytest.mark.parametrize("kind", ["Lagrange", "resistance"])
@pytest.mark.parametrize("options", [{}, {"ksp_type": "gmres", "pc_type": "lu", "ksp_rtol": 1e-13}])
@pytest.mark.in_turn
@lowered(kept_factors=0)
def test_the_solver_of_a_direct_solve_inverts_the_current_matrix(kind, options):
    flow = flow_of(kind)
    problem = LinearProblem(*flow.forms, flow.spaces, method="direct", petsc_options=options)
    solver, solutions = problem.solver, []
    for step in range(6):
        flow.dt.value *= 1.03
        A = gathered(flow.problem("direct").A).toarray()
        assert flow.step(problem) <= 1e-9
        if step in (0, 3, 5):
            x, b = solver.getOperators()[0].createVecs()
            b.array[:] = np.sin(np.arange(*b.getOwnershipRange()))
            for solve in (solver.solve, solver.solveTranspose):
                solve(b, x)
                solutions.append(np.concatenate(COMM.allgather(x.array)))
            right_side = np.sin(np.arange(len(A)))
            assert_close(solutions[-2], np.linalg.solve(A, right_side), 1e-7)
            assert_close(solutions[-1], np.linalg.solve(A.T, right_side), 1e-7)


def test_a_mass_that_falls_behind_a_stiffer_term_is_followed_and_so_is_a_pause():
    V = fem.functionspace(voxels(block((5, 5)), ghost=True), ("BDM", 2))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    rate, size = constant(V.mesh, 1e4), constant(V.mesh, 1.0)
    a = (ufl.inner(rate * u, v) + ufl.inner(1e7 * u[0], v[0])) * ufl.dx + viscous_form(V, 1e-5)
    L = ufl.inner(size * ufl.as_vector([ufl.sin(3 * x[1]), x[0] * size]), v) * ufl.dx
    problem = LinearProblem(a, L, DivFreeSpace(V), method="iterative", rtol=1e-6)
    for rate.value, size.value in [(1e4, 1), (1e4, 0), (1e3, 1.001), (1, 1.002), (1, 1e-30)]:
        found = problem.solve()
        if size.value:
            assert energy_error(a, found, function(V, mixed_solution(a, L, V)[0])) <= 1e-6
        assert whole(found).any() == bool(size.value)
        assert is_near_mass(problem)


@pytest.mark.parametrize(
    ("cell", "element", "viscosity", "is_near"),
    [
        ("triangle", ("BDM", 2), 1e-4, True),
        ("triangle", ("BDM", 2), 3e-3, True),
        ("triangle", ("BDM", 2), 1.0, False),
        ("quadrilateral", ("RT", 2), 1e-3, True),
        ("tetrahedron", ("BDM", 1), 1e-3, True),
    ],
)
@pytest.mark.in_turn
def test_a_short_step_on_hdiv_needs_no_viscous_cycle(cell, element, viscosity, is_near):
    shape = (3, 3, 3) if cell == "tetrahedron" else (6, 6)
    msh = voxels(block(shape), cell != "quadrilateral", ghost=True)
    walls = fixed_facets(msh, "walls")
    msh.geometry.x[:] *= 1e-3  # In metres, and with a negative form.
    V, x = fem.functionspace(msh, element), ufl.SpatialCoordinate(msh)
    u, v, bcs = (
        ufl.TrialFunction(V),
        ufl.TestFunction(V),
        [fem.dirichletbc(fem.Function(V), dofs_on(V, walls))],
    )
    a = -ufl.inner(1e8 * u, v) * ufl.dx - viscous_form(V, constant(msh, viscosity))
    L = ufl.inner(1e8 * ufl.sin(4e3 * x[1]), v[0]) * ufl.dx
    velocity, pressure = mixed_solution(a, L, V, bcs, x[0] * 1e5)
    for rtol in (1e-2, 1e-9):
        problem = LinearProblem(
            a, L, DivFreeSpace(V, bcs), source=x[0] * 1e5, method="iterative", rtol=rtol
        )
        assert energy_error(a, problem.solve(), function(V, velocity)) <= rtol
    assert_close(whole(problem.pressure()), pressure, 1e-6)
    assert is_near_mass(problem) == is_near


@pytest.mark.parametrize("size", [-0.01, -0.97, 3e3])
@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.in_turn
def test_a_few_soft_or_stiff_facets_among_many_are_found(size, seed):
    V = fem.functionspace(voxels(block((20, 20)), ghost=True), ("BDM", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    mass = ufl.inner(u, v) * ufl.dx + viscous_form(V, 1e-9)
    jumps = ufl.avg(few_cells(V.mesh, seed)) * ufl.inner(ufl.jump(u), ufl.jump(v)) * ufl.dS
    M, J = (matrix(each).real.tocsc() for each in (mass, jumps))
    largest = COMM.bcast(eigsh(J, 1, M, return_eigenvectors=False)[0])
    a = mass + constant(V.mesh, size / largest) * jumps
    L = ufl.inner(ufl.sin(30 * x[1]), v[0]) * ufl.dx(degree=3)
    problem = LinearProblem(extracted(a), L, DivFreeSpace(V), method="iterative", rtol=1e-4)
    found = problem.solve()
    assert energy_error(mass, found, function(V, mixed_solution(a, L, V)[0])) <= 1e-4
    assert is_near_mass(problem) == (size == -0.01)


def test_a_short_step_with_a_lumped_term_is_that_of_the_forms_own_matrix():
    V = fem.functionspace(voxels(block((5, 5)), ghost=True), ("BDM", 2))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    a = ufl.inner(u, v) * ufl.dx + ufl.inner(u, v) * ufl.dx(degree=1) + viscous_form(V, 1e-7)
    L = ufl.inner(ufl.sin(3 * x[1]), v[0]) * ufl.dx(degree=3)
    found = LinearProblem(a, L, DivFreeSpace(V), method="iterative").solve()
    assert_close(whole(found), mixed_solution(a, L, V)[0], 1e-6)


def test_the_viscous_cycle_takes_over_from_a_mass_that_is_too_weak(monkeypatch):
    monkeypatch.setattr(near_mass, "_MAX_REMAINDER_RATIO", np.inf)
    flow = flow_of("penalty")
    u, v = ufl.TrialFunction(flow.V), ufl.TestFunction(flow.V)
    flow.a += 1e5 * ufl.inner(ufl.jump(u), ufl.jump(v)) * ufl.dS
    flow.forms, flow.nu.x.array[:] = (flow.a, flow.L), 1e-3
    problem = flow.problem()
    assert flow.step(problem) <= RTOL
    assert has_built_a_viscous_cycle(problem)
    assert "nearly a mass) was given up" in problem.report.fallbacks[-1]


def test_the_continuous_pressure_of_a_channel_is_linear():
    V = velocities(split(block((4, 3))))
    v, n, x = ufl.TestFunction(V), ufl.FacetNormal(V.mesh), ufl.SpatialCoordinate(V.mesh)
    walls = mesh.locate_entities_boundary(V.mesh, 1, lambda x: abs(x[1] - 0.5) > 0.5 - 1e-9)
    V0 = DivFreeSpace(V, [fem.dirichletbc(fem.Function(V), dofs_on(V, walls))])
    problem = LinearProblem(viscous_form(V), -ufl.inner((1 - x[0]) * n, v) * ufl.ds, V0)
    with pytest.raises(RuntimeError, match="Call solve"):
        problem.pressure(continuous=True)
    problem.solve()
    p = problem.pressure(continuous=True)
    assert p.function_space.ufl_element().degree == 1
    assert p.x.array == pytest.approx(
        1 - p.function_space.tabulate_dof_coordinates()[:, 0], abs=1e-9
    )


@pytest.mark.parametrize("is_listed", [False, True])
@pytest.mark.parametrize("simplex", [False, True])
def test_the_continuous_pressure_is_the_projection_of_the_active_cells(simplex, is_listed):
    msh = voxels(block((5, 4)), simplex)
    V, x = fem.functionspace(msh, ("RT", 2)), ufl.SpatialCoordinate(msh)
    weight = region(msh, lambda x: x[0] < 0.62, 1, 0)[0]
    V0 = DivFreeSpace(V, cells=np.flatnonzero(weight.x.array[weight.function_space.dofmap.list]))
    u, v, p, q = (
        f(S) for S in (V, V0.pressure_space) for f in (ufl.TrialFunction, ufl.TestFunction)
    )
    a, L = (
        ufl.inner(u, v) * ufl.dx,
        -ufl.inner(1e5 * ufl.sin(3 * x[1]) * ufl.FacetNormal(msh), v) * ufl.ds,
    )
    problem = LinearProblem(a, L, V0)
    if is_listed:
        rows = [[a, -ufl.inner(p, ufl.div(v)) * ufl.dx], [ufl.inner(ufl.div(u), q) * ufl.dx, None]]
        problem = LinearProblem(rows, [L, None], [V0, V0.pressure_space])
    for _ in range(2):
        problem.solve()
        found = problem.pressure(int(is_listed), continuous=True)
        w, z = ufl.TrialFunction(found.function_space), ufl.TestFunction(found.function_space)
        mass = matrix(weight * ufl.inner(w, z) * ufl.dx).toarray()
        load = vector(weight * ufl.inner(problem.pressure(), z) * ufl.dx)
        assert_close(whole(found), np.linalg.lstsq(mass, load)[0], 1e-9)
        msh.geometry.x[:, 1] **= 2


def test_an_imbalance_of_interpolated_data_is_told_once_with_its_share():
    V = velocities(barycentric_refine(grid_mesh([np.linspace(0, 1, 5)] * 2))[0])
    given, flux = fem.Function(V), ufl.FacetNormal(V.mesh)
    V0 = DivFreeSpace(V, [fem.dirichletbc(given, dofs_on(V, boundary_facets(V.mesh)))])
    problem = LinearProblem(viscous_form(V), None, V0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for size in (1, 2, 3):
            given.interpolate(
                lambda x: np.array([np.exp(4 * x[1] + x[0]), -np.exp(4 * x[1] + x[0]) / 4])
            )
            given.x.array[:] *= size
            problem.solve()
    (message,) = (str(each.message) for each in caught if each.category is UserWarning)
    net, gross = (integral(f(ufl.dot(given, flux)) * ufl.ds(degree=20)) for f in (lambda g: g, abs))
    assert float(message.split(" or ")[1].split("%")[0]) == pytest.approx(
        100 * abs(net / gross), rel=0.1
    )
    assert COMM.allgather(message) == [message] * COMM.size
