"""Further unknowns beside a subspace."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support.blocks import Unknown, blocked_newton, blocked_solution
from support.darcy import balanced_data, forms
from support.domains import block, boundary_facets, box, named, voxels
from support.magnets import region
from support.oracles import (
    IS_COMPLEX,
    assert_close,
    constant,
    divergence,
    function,
    integral,
    norm,
    whole,
)
from support.split_domains import conditions, dofs_on, split, velocities
from ufl import curl, dx, grad, inner

from dolfinx_divfree import CotreeGauge, DivFreeSpace, LinearProblem, NonlinearProblem


def arguments(V):
    return ufl.TrialFunction(V), ufl.TestFunction(V)


def reals(msh):
    return fem.functionspace(msh, basix.ufl.real_element(msh.basix_cell()))


def on_side(W, x0, value):
    facets = mesh.locate_entities_boundary(W.mesh, W.mesh.topology.dim - 1, lambda x: x[0] == x0)
    return fem.dirichletbc(constant(W.mesh, value), dofs_on(W, facets), W)


def assert_equal_blocks(found, expected, tolerance=1e-8):
    for u, values in zip(found, expected, strict=True):
        assert_close(whole(u), values, tolerance)
        assert np.array_equal(u.x.array, function(u.function_space, whole(u)).x.array)


@pytest.mark.parametrize(
    "units", [(1, 1, 1, 1), (1e12, 1e-9, 1e-15, 300), (1e-20, 1e8, 1e20, 1e-9)]
)
@pytest.mark.parametrize(("name", "condition"), [("two_holes", "walls"), ("cavity", "all")])
@pytest.mark.in_turn
def test_flow_temperature_and_a_number_in_any_units(name, condition, units, method):
    V = fem.functionspace(named(name, ranks="scatter"), ("RT", 2))
    W, R, msh = fem.functionspace(V.mesh, ("Lagrange", 2)), reals(V.mesh), V.mesh
    (u, v), (T, S), (m, n), (a00, L0) = arguments(V), arguments(W), arguments(R), forms(V)
    (bcs, f), hot = balanced_data(V, condition), on_side(W, 0, 1.0)
    # The number is a heating that holds the mean temperature, so its own block is empty.
    a = [
        [a00, -inner(T, v[1]) * dx, None],
        [3 * inner(u[0], S) * dx, inner(grad(T), grad(S)) * dx, inner(m, S) * dx],
        [None, inner(T, n) * dx, None],
    ]
    L = [L0, None, inner(constant(msh, 0.3), n) * dx]
    expected, (pressure,) = blocked_solution(
        a, L, [Unknown(V, bcs, True, f), Unknown(W, [hot]), Unknown(R)]
    )
    rows, columns = np.array([*units[:3]]), np.array([1, units[3], units[0]])
    a = [
        [block and constant(msh, r / c) * block for block, c in zip(row, columns, strict=True)]
        for row, r in zip(a, rows, strict=True)
    ]
    L = [form and constant(msh, r) * form for form, r in zip(L, rows, strict=True)]
    spaces, hot = [DivFreeSpace(V, bcs), W, R], on_side(W, 0, columns[1])
    problem = LinearProblem(a, L, spaces, bcs=[hot, *bcs], source=f)
    for _ in range(2):
        assert_equal_blocks(
            problem.solve(), [x * c for x, c in zip(expected, columns, strict=True)]
        )
        assert_close(whole(problem.pressure()), rows[0] * pressure, 1e-8)
    if units[0] == 1:
        assert (problem.A @ problem.x - problem.b).norm() < 1e-9 * problem.b.norm()


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.in_turn
def test_two_flows_each_with_its_source_storage_and_pressure(compiled, method):
    msh = split("square")
    V, U = fem.functionspace(msh, ("RT", 1)), velocities(msh)
    (u, v), (w, z), (a00, L0), x = arguments(V), arguments(U), forms(V), ufl.SpatialCoordinate(msh)
    drag, c = constant(msh, 0.5), constant(msh, 2.0)
    a = [[a00, -drag * inner(w, v) * dx], [-drag * inner(u, z) * dx, inner(grad(w), grad(z)) * dx]]
    (darcy, f), stokes = balanced_data(V, "all"), conditions(U, "walls")
    problem = LinearProblem(
        fem.form(a) if compiled else a,
        [L0, 0],
        (DivFreeSpace(V, darcy), DivFreeSpace(U, stokes)),
        source=[f + 1, x[0]],
        storage=[c, None],
        u=(given := [fem.Function(V), fem.Function(U)]),
    )
    for drag.value, c.value in ((0.5, 2.0), (0.1, 2.0), (0.1, 1e-3)):
        unknowns = [Unknown(V, darcy, True, f + 1, c), Unknown(U, stokes, True, x[0])]
        expected, pressures = blocked_solution(a, [L0, None], unknowns)
        assert problem.solve() == given
        assert_equal_blocks(
            [*given, problem.pressure(0), problem.pressure(1)], expected + pressures
        )
    with pytest.raises(ValueError, match=r"pressure\(0\)"):
        problem.pressure()


@pytest.mark.parametrize("codim", [0, 1])
def test_field_on_a_submesh(codim, method):
    msh = voxels(block((4, 4)), jiggle=0, ghost=True)
    entities = mesh.locate_entities(msh, 2 - codim, lambda x: x[0] <= 0.5 * (1 - codim))
    part, entity_map, *_ = mesh.create_submesh(msh, 2 - codim, entities)
    tags = mesh.meshtags(msh, 2 - codim, entities, 1)
    there = ufl.Measure(("dx", "ds")[codim], msh, subdomain_data=tags)(1)
    V, W = fem.functionspace(msh, ("RT", 2)), fem.functionspace(part, ("Lagrange", 1, (2,)))
    (u, v), (w, z), (a00, L0) = arguments(V), arguments(W), forms(V)
    a11 = (inner(w, z) + inner(grad(w), grad(z))) * dx(part)
    a, L = [[a00, inner(w, v) * there], [-inner(u, z) * there, a11]], [L0, None]
    maps = {"entity_maps": [entity_map]}
    expected, _ = blocked_solution(a, L, [Unknown(V, flow=True), Unknown(W)], **maps)
    assert_equal_blocks(LinearProblem(a, L, [DivFreeSpace(V), W], **maps).solve(), expected)


def test_inactive_cells_may_hold_nan_in_a_coupling(method):
    msh = voxels(block((4, 4)), jiggle=0)
    V, W = fem.functionspace(msh, ("RT", 1)), fem.functionspace(msh, ("Lagrange", 1))
    (u, v), (T, S), k = arguments(V), arguments(W), fem.Function(fem.functionspace(msh, ("DG", 0)))
    a = [
        [k * inner(u, v) * dx, k * inner(T, v[1]) * dx],
        [inner(u[1], S) * dx, -3 * inner(T, S) * dx],
    ]
    L = [None, inner(ufl.SpatialCoordinate(msh)[0], S) * dx]
    msh.topology.create_connectivity(2, 2)
    dead = fem.locate_dofs_topological(V, 2, mesh.locate_entities(msh, 2, lambda x: x[0] > 0.49))
    k.x.array[:] = 1
    mixed = Unknown(V, [fem.dirichletbc(fem.Function(V), dead)], True)
    expected, _ = blocked_solution(a, L, [mixed, Unknown(W)])
    k.interpolate(lambda x: np.where(x[0] < 0.5, 1, np.nan))
    V0 = DivFreeSpace(V, cells=region(msh, lambda x: x[0] < 0.5)[1])
    assert_equal_blocks(LinearProblem(a, L, [V0, W]).solve(), expected)


def convection(V, W, speed=1.0, degrees=1.0, equations=(1.0, 1.0)):
    """Return Boussinesq's equations in the given units, their Functions and Rayleigh's number."""
    u, T, v, S, msh = (
        fem.Function(V),
        fem.Function(W),
        ufl.TestFunction(V),
        ufl.TestFunction(W),
        V.mesh,
    )
    w, t, rayleigh = u / constant(msh, speed), T / constant(msh, degrees), constant(msh, 0.0)
    flow = inner(grad(w), grad(v)) + inner(grad(w) * w, v) / 0.71 - rayleigh * inner(t, v[1])
    heat = inner(grad(t), grad(S)) + inner(ufl.dot(w, grad(t)), S)
    F = [constant(msh, n) * each * dx for n, each in zip(equations, (flow, heat), strict=True)]
    return F, [u, T], rayleigh


@pytest.mark.parametrize(
    "units", [(1, 1, (1, 1)), (1e-9, 1e3, (1e-12, 1e9)), (1e7, 1e-9, (1e9, 1e-9))]
)
@pytest.mark.in_turn
def test_heated_cavity_equals_the_mixed_solution_in_any_units(units, method):
    V = velocities(split(block((6, 6))))
    W, walls, B = fem.functionspace(V.mesh, ("Lagrange", 2)), conditions(V, "all"), divergence(V)
    (F, functions, rayleigh), sides = (
        convection(V, W, *units),
        [on_side(W, 0, units[1]), on_side(W, 1, 0.0)],
    )
    problem = NonlinearProblem(F, functions, [DivFreeSpace(V, walls), W], bcs=sides)
    divergences = []
    problem.solver.setMonitor(lambda *_: divergences.append(abs(B @ whole(functions[0])).max()))
    for rayleigh.value in (1e3, 2e4):
        problem.solve()
        assert problem.solver.getIterationNumber() <= 8
    expected, pressures = blocked_newton(F, functions, [Unknown(V, walls, True), Unknown(W, sides)])
    assert_equal_blocks([*problem.u, problem.pressure()], expected + pressures)
    assert max(divergences) < 1e-12 * abs(expected[0]).max()


@pytest.mark.parametrize("units", [(1, 1, (1, 1)), (1e-9, 1e3, (1e-12, 1e9))])
@pytest.mark.in_turn
def test_block_whose_solution_is_zero_converges(units, method):
    """Warm above cold: the buoyancy is a gradient, and a stirred fluid comes to rest."""
    V = velocities(split(block((8, 8))))
    W, V0 = fem.functionspace(V.mesh, ("Lagrange", 1)), DivFreeSpace(V, conditions(V, "all"))
    (F, (u, T), rayleigh), linear = convection(V, W, *units), fem.Function(W)
    linear.interpolate(lambda x: units[1] * x[1])
    bc = fem.dirichletbc(linear, dofs_on(W, boundary_facets(V.mesh)))
    problem = NonlinearProblem(F, [u, T], [V0, W], bcs=[bc])
    for rayleigh.value, stirred in ((1e4, 0), (1e4, 0), (1e3, 1), (0, 1)):
        u.x.array[:] = stirred * units[0] * V0.project(lambda x: [x[1], 0 * x[0]]).x.array
        problem.solve()
        assert abs(whole(u)).max() < 1e-10 * units[0]
        assert_close(whole(T), whole(linear), 1e-10)


def test_block_with_no_terms_at_the_start_is_solved_and_failure_loses_nothing(method):
    V = velocities(split(block((4, 4))))
    W, walls = fem.functionspace(V.mesh, ("Lagrange", 1)), conditions(V, "all")
    (F, functions, rayleigh), cold = convection(V, W, 1e-9), [on_side(W, 1, 0.0)]
    F[1] -= inner(constant(V.mesh, 1.0), ufl.TestFunction(W)) * dx
    rayleigh.value, spaces = 5e3, [DivFreeSpace(V, walls), W]
    hurried = NonlinearProblem(F, functions, spaces, bcs=cold, petsc_options={"snes_max_it": 1})
    with pytest.raises(RuntimeError, match="did not converge"):
        hurried.solve()
    assert not any(whole(each).any() for each in functions)
    expected, _ = blocked_newton(F, functions, [Unknown(V, walls, True), Unknown(W, cold)])
    assert_equal_blocks(NonlinearProblem(F, functions, spaces, bcs=cold).solve(), expected)


def test_blocks_from_a_mixed_function_space(method):
    V = fem.functionspace(box(2), ("RT", 1))
    W = fem.functionspace(V.mesh, ("Lagrange", 1))
    (u, T), (v, S) = (
        (fem.Function(V), fem.Function(W)),
        ufl.TestFunctions(ufl.MixedFunctionSpace(V, W)),
    )
    x = ufl.SpatialCoordinate(V.mesh)
    F = (inner(u, v) - inner(T, v[1]) + inner(T + T**3 - x[0] - x[0] ** 3, S)) * dx(degree=4)
    NonlinearProblem(ufl.extract_blocks(F), [u, T], [DivFreeSpace(V), W]).solve()
    assert norm(T - x[0], V.mesh) < 1e-10
    assert norm(u - DivFreeSpace(V).project(ufl.as_vector([0, x[0]])), V.mesh) < 1e-9


def coil(degree):
    """Return a gauge in a box, its curl-curl form, and a divergence-free current of a loop."""
    msh = voxels(block((3, 3, 3)), jiggle=0.1)
    N, x = fem.functionspace(msh, ("N1curl", degree)), ufl.SpatialCoordinate(msh)
    bcs = [fem.dirichletbc(fem.Function(N), dofs_on(N, boundary_facets(msh)))]
    loop = ufl.as_vector([0.5 - x[1], x[0] - 0.5, 0])
    return N, bcs, DivFreeSpace(fem.functionspace(msh, ("RT", degree))).project(loop)


@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize(("degree", "reluctivity"), [(1, 8e5), (2, 1.0)])
@pytest.mark.in_turn
def test_coil_in_a_circuit_has_the_current_of_its_inductance(
    degree, reluctivity, nonlinear, method
):
    """One implicit step of ``R I + dflux / dt = U`` from rest gives ``U / (R + L / dt)``."""
    N, bcs, j = coil(degree)
    gauge, R, (A, v) = CotreeGauge(N, bcs), reals(N.mesh), arguments(N)
    stiffness, (current, n) = (
        constant(N.mesh, reluctivity) * inner(curl(A), curl(v)) * dx,
        arguments(R),
    )
    unit = LinearProblem(stiffness, inner(j, v) * dx, gauge, method="direct").solve()
    inductance = integral(inner(unit, j) * dx)
    rate, resistance = constant(N.mesh, 3 / inductance), constant(N.mesh, 2.0)
    a = [
        [stiffness, -inner(current * j, v) * dx],
        [rate * inner(ufl.dot(A, j), n) * dx, resistance * inner(current, n) * dx],
    ]
    L, u = [None, inner(constant(N.mesh, 10.0), n) * dx], [fem.Function(N), fem.Function(R)]
    if nonlinear:
        F = [ufl.action(row[0], u[0]) + ufl.action(row[1], u[1]) for row in a]
        NonlinearProblem([F[0], F[1] - L[1]], u, [gauge, R]).solve()
    else:
        LinearProblem(a, L, [gauge, R], u=u).solve()
    assert whole(u[1]) == pytest.approx([10 / (2 + 3)], rel=1e-9)
    assert_close(whole(u[0]), 2 * whole(unit), 1e-8)


@pytest.mark.in_turn
def test_solid_conductor_under_a_voltage_equals_the_ungauged_system():
    """A bar joins two walls. Its voltage is unknown, and a resistor lies before it."""
    msh = voxels(block((3, 3, 3)), jiggle=0)
    N, R = fem.functionspace(msh, ("N1curl", 1)), reals(msh)
    sigma, _, air = region(msh, lambda x: abs(x[:2] - 0.5).max(axis=0) < 0.2, 50.0)
    bcs, rate = (
        [fem.dirichletbc(fem.Function(N), dofs_on(N, boundary_facets(msh)))],
        3j if IS_COMPLEX else 3,
    )
    (A, v), (U, n), along = arguments(N), arguments(R), ufl.as_vector([0, 0, 1])
    a = [
        [
            (inner(curl(A), curl(v)) + rate * sigma * inner(A, v)) * dx,
            -sigma * inner(U * along, v) * dx,
        ],
        [-rate * sigma * inner(A[2], n) * dx, (sigma + 2) * inner(U, n) * dx],
    ]
    L = [None, inner(constant(msh, 20.0), n) * dx]
    found = LinearProblem(a, L, [CotreeGauge(N, bcs, cells=air), R]).solve()
    a[0][0] += 1e-9 * inner(A, v) * dx
    (potential, voltage), _ = blocked_solution(a, L, [Unknown(N, bcs), Unknown(R)])
    assert_close(whole(found[1]), voltage, 1e-8)
    assert norm(curl(found[0] - function(N, potential)), msh) < 1e-8 * norm(curl(found[0]), msh)


def test_gauge_beside_a_flow_and_couplings_that_see_the_gauge(method):
    N, bcs, j = coil(1)
    V, gauge, x = j.function_space, CotreeGauge(N, bcs), ufl.SpatialCoordinate(N.mesh)
    (A, v), (J, w), (a11, L1) = arguments(N), arguments(V), forms(V)
    a00, drive = inner(curl(A), curl(v)) * dx, -inner(J, v) * dx

    def solve(hall, source=None):
        a = [[a00, drive], [hall, a11]]
        return LinearProblem(a, [None, L1], [gauge, DivFreeSpace(V)], source=source).solve()

    hall = inner(ufl.cross(curl(A), x), w) * dx
    potential, current = solve(hall)
    alone = LinearProblem(a00, inner(current, v) * dx, gauge, method="direct").solve()
    assert_close(whole(potential), whole(alone), 1e-9)
    rest = [L1 - ufl.action(hall, potential)]
    assert_equal_blocks([current], blocked_solution([[a11]], rest, [Unknown(V, flow=True)])[0])
    solve(inner(A, w) * dx)  # A gradient does no work on these currents.
    for size in (1, 1e-5):
        with pytest.raises(ValueError, match="another unknown's equation"):
            solve(hall + constant(N.mesh, size) * inner(x[0] * A, w) * dx)
    with pytest.raises(ValueError, match="current must be divergence-free"):
        solve(hall, source=1.0)


def test_malformed_blocks_are_refused():
    V = fem.functionspace(box(2), ("RT", 1))
    W, V0 = fem.functionspace(V.mesh, ("Lagrange", 1)), DivFreeSpace(V)
    (T, S), (a00, L0), hot = arguments(W), forms(V), on_side(W, 0, 1.0)
    a11, up = inner(grad(T), grad(S)) * dx, inner(T, ufl.TestFunction(V)[1]) * dx
    a, L, bcs = [[a00, up], [None, a11]], [L0, None], balanced_data(V, "walls")[0]
    for given, options, error, message in (
        ((a, L, V0), {}, TypeError, "list of spaces"),
        ((a00, L0, V0), {"bcs": bcs}, ValueError, "Give it to that subspace"),
        ((a00, L, [V0, W]), {}, ValueError, "an entry for each of the 2"),
        ((a, L[:1], [V0, W]), {}, ValueError, "L must be a list"),
        ((a, L, [W, V0]), {}, ValueError, r"a\[0\]\[0\] is a form on another space"),
        (([[a00, None], [up, a11]], L, [V0, W]), {}, ValueError, "Row i takes"),
        (([[a00, up], [None, None]], L, [V0, W]), {}, ValueError, "Row 1 of a is empty"),
        ((a, L, [V0, 3]), {}, TypeError, "Each space must be"),
        ((a, L, [V0, W]), {"bcs": bcs}, ValueError, "Give it to that subspace"),
        ((a, L, [V0, W.clone()]), {"bcs": [hot]}, ValueError, "none of the spaces"),
        ((a, L, [V0, W]), {"source": [None, 1.0]}, ValueError, "into L"),
        ((a, L, [V0, W]), {"storage": [None, 1.0]}, ValueError, "RT or BDM"),
        ((a, L, [V0, V0]), {"source": 1.0}, ValueError, "Give a list"),
        ((a, L, [W, W]), {"bcs": [hot]}, ValueError, r"W.clone\(\)"),
    ):
        with pytest.raises(error, match=message):
            LinearProblem(*given, **options)
    with pytest.raises(RuntimeError, match="singular"):
        LinearProblem(a, L, [V0, W]).solve()
    problem = LinearProblem(a, L, [V0, W], bcs=[hot])
    assert whole(problem.solve()[1]) == pytest.approx(1)
    with pytest.raises(TypeError, match="no pressure"):
        problem.pressure(1)

    other = W.clone()
    both = [
        [a11, None],
        [None, inner(grad(ufl.TrialFunction(other)), grad(ufl.TestFunction(other))) * dx],
    ]
    found = LinearProblem(both, None, [W, other], bcs=[hot, on_side(other, 1, 2.0)]).solve()
    assert [whole(each).mean() for each in found] == pytest.approx([1, 2])
