"""A fluid at rest is solved in silence, and a flow that round-off drives is refused."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support.domains import block, boundary_facets, box
from support.oracles import IS_COMPLEX, constant, integral, norm, whole
from support.split_domains import conditions, dofs_on, split, velocities
from support.viscous import viscous_form
from ufl import div, dot, ds, dx, grad, inner

from dolfinx_divfree import DivFreeSpace, LinearProblem, NonlinearProblem, flux_bc

RTOL = 1e-8
real_only = pytest.mark.skipif(IS_COMPLEX, reason="Newton's method is for real forms")


@real_only
@pytest.mark.parametrize("method", ["auto", "direct", "iterative"])
@pytest.mark.parametrize("bump", [0, 1e-12, 1e-9, 1e-6])
@pytest.mark.in_turn
def test_stably_layered_air_stays_at_rest_from_a_zero_pressure(bump, method):
    V = velocities(msh := split(block((4, 4))))
    W, V0 = fem.functionspace(msh, ("Lagrange", 2)), DivFreeSpace(V, conditions(V, "all"))
    spaces = V, V0.pressure_space, W
    (u, p, T), (v, q, w) = map(fem.Function, spaces), map(ufl.TestFunction, spaces)
    T.interpolate(lambda x: 290 + 10 * x[1] + bump * np.cos(np.pi * x[0]) * np.sin(np.pi * x[1]))
    old, ends = T.copy(), mesh.locate_entities_boundary(msh, 1, lambda x: x[1] % 1 == 0)
    inertia, weight = 1.2 * dot(u / 0.1 + grad(u) * u, v), 9.81 * 1.2 * (2 - T / 295) * v[1]
    F = [
        (inertia + 1.8e-5 * inner(grad(u), grad(v)) - p * div(v) + weight) * dx,
        div(u) * q * dx,
        (((T - old) / 0.1 + dot(u, grad(T))) * w + 2e-5 * dot(grad(T), grad(w))) * dx,
    ]
    bcs = [fem.dirichletbc(old, dofs_on(W, ends))]
    NonlinearProblem(F, [u, p, T], [V0, *spaces[1:]], bcs=bcs, method=method).solve()
    # The pressure is quadratic, so it is not in its space. Its first moment is exact all the same.
    y = ufl.SpatialCoordinate(msh)[1]
    assert integral(p * (y - 0.5) * dx) == pytest.approx(-9.81 * 1.2 / 12, rel=1e-6)
    assert np.ptp(whole(p)) == pytest.approx(9.81 * 1.2, rel=1e-2)
    assert abs(whole(u)).max() < 1e-12 + 1e-2 * bump


def channel(unit):
    V = fem.functionspace(box(2, 12), ("RT", 1))
    walls = mesh.locate_entities_boundary(V.mesh, 1, lambda x: x[1] % 1 == 0)
    offset, drop = constant(V.mesh, 0), constant(V.mesh, unit)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    L = -inner((offset + drop * (1 - x[0])) * ufl.FacetNormal(V.mesh), v) * ds
    a = constant(V.mesh, unit) * inner(u, v) * dx
    return DivFreeSpace(V, [flux_bc(V, walls)]), a, L, offset, drop


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("kind", ["linear", "listed", "storage", "Newton", "listed Newton"])
@pytest.mark.in_turn
def test_an_offset_of_the_pressure_gives_five_digits_or_an_error(kind, unit, method):
    if IS_COMPLEX and "Newton" in kind:
        pytest.skip("Newton's method is for real forms")
    V0, a, L, offset, drop = channel(unit)
    V, Q = V0.function_space, V0.pressure_space
    (u, p), v, q = map(fem.Function, (V, Q)), ufl.TestFunction(V), ufl.TestFunction(Q)
    if kind == "listed":
        push = -inner(ufl.TrialFunction(Q), div(v)) * dx
        blocks = [[a, push], [inner(div(ufl.TrialFunction(V)), q) * dx, None]]
        problem = LinearProblem(blocks, [L, None], [V0, Q], u=[u, p])
    elif kind == "listed Newton":
        F = [ufl.action(a, u) - L - p * div(v) * dx, div(u) * q * dx]
        problem = NonlinearProblem(F, [u, p], [V0, Q])
    elif kind == "Newton":
        problem = NonlinearProblem(ufl.action(a, u) - L, u, V0)
    else:
        problem = LinearProblem(a, L, V0, u=u, storage=1e-30 / unit if kind == "storage" else None)
    # Beyond this the flow cannot be told from rest, as the manual's limits say.
    largest = 1e12 if kind in ("linear", "Newton") else 2e11
    for size in (0, 1e6, 1e11, largest, 1e6):
        u.x.array[:], p.x.array[:], offset.value = 0, 0, size * unit
        if size < 1e9:
            problem.solve()
            assert norm(u - constant(V.mesh, [1, 0]), V.mesh) < 1e-7
            continue
        with pytest.raises(RuntimeError, match="Take any offset"):
            problem.solve()
        assert not whole(u).any()
    offset.value, drop.value = 1e12 * unit, 0
    fresh = LinearProblem(a, L, V0).solve()
    assert norm(fresh, V.mesh) < 0.1


@pytest.mark.parametrize("start", [0, 1e-3])
@pytest.mark.in_turn
@pytest.mark.slow
def test_a_flow_may_die_down_under_its_weight_and_stay_at_rest(start, method):
    V = velocities(split(block((4, 4))))
    old, u, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    V0, viscosity = DivFreeSpace(V, conditions(V, "all")), 0.03 if start else 1e-9
    old.x.array[:] = V0.project(lambda x: start * np.array([x[1], 0 * x[0]])).x.array
    a = inner(u, v) * dx + viscous_form(V, constant(V.mesh, viscosity))
    problem = LinearProblem(a, inner(old - constant(V.mesh, [0, 9.81]), v) * dx, V0, u=old)
    for _ in range(40 if start else 150):
        problem.solve()
    assert abs(whole(old)).max() < 1e-11


def test_a_listed_pressure_that_is_zero_gives_no_warning(method):
    V = fem.functionspace(box(2, 6), ("RT", 1))
    V0 = DivFreeSpace(V, [flux_bc(V, boundary_facets(V.mesh)[:0])])
    Q = V0.pressure_space
    u, v, p, q = (f(S) for S in (V, Q) for f in (ufl.TrialFunction, ufl.TestFunction))
    blocks = [[inner(u, v) * dx, -inner(p, div(v)) * dx], [inner(div(u), q) * dx, None]]
    force = constant(V.mesh, [1, 2])
    flux, pressure = LinearProblem(blocks, [inner(force, v) * dx, None], [V0, Q]).solve()
    assert norm(flux - force, V.mesh) < 1e-7
    assert norm(pressure, V.mesh) < 1e-7


def tank(corner=0.0, cells=6):
    """Return water in a closed box under its weight, with a lid whose speed is a Function's."""
    V = velocities(split(block((cells, cells))))
    lid, fixed = fem.Function(V), dofs_on(V, boundary_facets(V.mesh))
    lid.interpolate(lambda x: np.outer([4, 0], (x[1] > 0.999) * x[0] * (1 - x[0])))
    V.mesh.geometry.x[:, :2] += corner
    profile, lid.x.array[:] = lid.x.array.copy(), 0
    L = inner(constant(V.mesh, [0, -9810]), ufl.TestFunction(V)) * dx
    return DivFreeSpace(V, [fem.dirichletbc(lid, fixed)]), viscous_form(V, 1e-3), L, lid, profile


@pytest.mark.parametrize("corner", [0, 10, 1e3])
@pytest.mark.in_turn
def test_still_water_is_solved_far_from_the_origin_and_beside_a_lid_at_round_off(corner, method):
    V0, a, L, lid, profile = tank(corner, 12)
    lid.x.array[:] = np.sin(np.pi) * profile
    assert abs(whole(LinearProblem(a, L, V0).solve())).max() < 1e-9 * (1 + corner)


@pytest.mark.slow
def test_a_flow_may_start_gently_under_its_weight_and_be_restarted(method):
    V0, a, L, lid, profile = tank()
    V = V0.function_space
    old, u, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    a, push = a + inner(1e3 * u, v) * dx, inner(1e3 * old, v) * dx
    problem = LinearProblem(a, L + push, V0)
    for speed in 10.0 ** np.arange(-16, -3):
        lid.x.array[:] = speed * profile
        weightless = whole(LinearProblem(a, push, V0).solve())
        for each in (LinearProblem(a, L + push, V0), problem):
            assert abs(whole(each.solve()) - weightless).max() < 1e-12 + 1e-7 * speed
        old.x.array[:] = problem.u.x.array


def test_a_steady_flow_is_judged_whatever_was_solved_before(method):
    V0, a, L, lid, profile = tank()
    problem = LinearProblem(a, L, V0)
    lid.x.array[:] = profile
    problem.solve()
    lid.x.array[:] = 1e-8 * profile
    with pytest.raises(RuntimeError, match="hydrostatic"):
        problem.solve()


@real_only
@pytest.mark.parametrize("storage", [1e-6, 1e-9, 1e-12])
@pytest.mark.in_turn
def test_a_sealed_reservoir_evens_out_when_its_well_is_shut(storage, method):
    V = fem.functionspace(box(2, 4), ("RT", 1))
    V0, x = DivFreeSpace(V, [flux_bc(V, boundary_facets(V.mesh))]), ufl.SpatialCoordinate(V.mesh)
    Q = V0.pressure_space
    u, p, old = map(fem.Function, (V, Q, Q))
    old.interpolate(lambda x: 3 + x[0])
    v, q, rate, p.x.array[:] = (
        ufl.TestFunction(V),
        ufl.TestFunction(Q),
        constant(V.mesh, 1),
        old.x.array,
    )
    gain = p + 0.1 * p**2 - old - 0.1 * old**2
    stored = constant(V.mesh, storage) * gain - rate * (x[0] - 0.5)
    problem = NonlinearProblem(
        [(inner(u, v) - p * div(v)) * dx, (div(u) + stored) * q * dx], [u, p], [V0, Q]
    )
    problem.solve()
    rate.value = 0
    problem.solve()
    assert abs(integral(gain * dx)) < 1e-8
    assert np.ptp(whole(p)) < storage
