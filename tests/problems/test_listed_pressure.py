"""With ``V0.pressure_space`` in the list, the forms are the ordinary mixed ones."""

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
    integral,
    mixed_solution,
    vector,
    whole,
)
from support.split_domains import conditions, dofs_on, split, velocities
from support.viscous import viscous_form
from ufl import div, dx, grad, inner, sym

from dolfinx_divfree import DivFreeSpace, LinearProblem, NonlinearProblem, flux_bc

real_only = pytest.mark.skipif(IS_COMPLEX, reason="the forms have no complex derivative")


def arguments(*spaces):
    return [f(V) for V in spaces for f in (ufl.TrialFunction, ufl.TestFunction)]


def side(msh, axis, value):
    return mesh.locate_entities_boundary(
        msh, msh.topology.dim - 1, lambda x: np.isclose(x[axis], value)
    )


@pytest.mark.parametrize("scales", [(1, 1), (-1e-12, 1e15)])
@pytest.mark.parametrize("condition", ["walls", "all", "barriers"])
@pytest.mark.parametrize("kind", ["RT", "hexahedra", "Lagrange"])
@pytest.mark.in_turn
def test_mixed_script_converts_with_any_sign_and_scale(kind, condition, scales, method):
    if kind == "Lagrange":
        V = velocities(split("island", ranks="scatter"))
        bcs = conditions(V, condition.replace("barriers", "patches"), lambda x: x[:2] * x[0])
        a, L = viscous_form(V) + forms(V)[0], forms(V)[1]
        f = 3 * ufl.SpatialCoordinate(V.mesh)[0]
    else:
        msh = (
            named("island", ranks="scatter")
            if kind == "RT"
            else named("cavity", simplex=False, jiggle=0)
        )
        V = fem.functionspace(msh, ("RT", 2 if kind == "RT" else 1))
        (a, L), (bcs, f) = forms(V), balanced_data(V, condition)
    V0, (row, column) = DivFreeSpace(V, bcs), (constant(V.mesh, each) for each in scales)
    u, v, p, q = arguments(V, Q := V0.pressure_space)
    blocks = [[a, -column * inner(p, div(v)) * dx], [row * inner(div(u), q) * dx, None]]
    posed = blocks, [L, row * inner(f, q) * dx], [V0, Q]
    problem, rough = LinearProblem(*posed), LinearProblem(*posed, rtol=0.1).solve()[0]
    (flux, pressure), expected = problem.solve(), mixed_solution(a, L, V, bcs, f)
    assert_close(whole(flux), expected[0], 1e-9)
    assert_close(scales[1] * whole(pressure), expected[1], 1e-8)
    assert np.array_equal(problem.pressure().x.array, pressure.x.array)
    assert abs(vector(inner(div(rough) - f, q) * dx)).max() < 1e-13
    assert V0.pressure_space is Q


def biot(V0, Q, storage, permeability):
    """Return a step of consolidation in SI units, under a load on top."""
    V, msh = V0.function_space, V0.function_space.mesh
    W = fem.functionspace(msh, ("Lagrange", 2, (2,)))
    u, v, p, q, w, z = arguments(V, Q, W)
    solid = 2e7 * inner(sym(grad(w)), grad(z)) + 1e7 * inner(div(w), div(z))
    a = [
        [inner(u, v) / constant(msh, permeability) * dx, -inner(p, div(v)) * dx, None],
        [inner(div(u), q) * dx, constant(msh, storage) * inner(p, q) * dx, inner(div(w), q) * dx],
        [None, -inner(p, div(z)) * dx, solid * dx],
    ]
    clamp = fem.dirichletbc(fem.Function(W), dofs_on(W, side(msh, 1, 0)))
    return a, [None, None, inner(-1e5, z[1].dx(1)) * dx], W, clamp


@pytest.mark.parametrize(("storage", "permeability"), [(1e-9, 1e-9), (0, 1e-16), (0, 1e-3)])
@pytest.mark.parametrize("sealed", [False, True])
@pytest.mark.in_turn
def test_biot_from_drained_to_undrained(sealed, storage, permeability, method):
    V = fem.functionspace(box(2, 5), ("RT", 1))
    walls = np.setdiff1d(boundary_facets(V.mesh), [] if sealed else side(V.mesh, 1, 1))
    V0 = DivFreeSpace(V, [flux_bc(V, walls)])
    a, L, W, clamp = biot(V0, Q := V0.pressure_space, storage, permeability)
    found = LinearProblem(a, L, [V0, Q, W], bcs=[clamp]).solve()
    expected = blocked_solution(a, L, [Unknown(V, V0.bcs), Unknown(Q), Unknown(W, [clamp])])[0]
    for each, values in zip(found, expected, strict=True):
        assert_close(whole(each), values, 1e-7)


def test_another_pressure_space_is_refused_with_the_cure(method):
    V = fem.functionspace(box(2), ("RT", 1))
    V0, Q = DivFreeSpace(V), fem.functionspace(V.mesh, ("Lagrange", 1))
    a, L, W, clamp = biot(V0, Q, 1e-9, 1e-9)
    with pytest.raises(ValueError, match=r'Q = fem.functionspace\(mesh, \("DG", 0\)\)'):
        LinearProblem(a, L, [V0, Q, W], bcs=[clamp]).solve()
    a, L, W, clamp = biot(V0, Q := fem.functionspace(V.mesh, ("DG", 0)), 1e-9, 1e-9)
    expected, _ = blocked_solution(a, L, [Unknown(V), Unknown(Q), Unknown(W, [clamp])])
    found = LinearProblem(a, L, [V0, Q, W], bcs=[clamp]).solve()
    for u, values in zip(found, expected, strict=True):
        assert_close(whole(u), values, 1e-8)
    a, L, W, clamp = biot(V0, V0.pressure_space, 1e-9, 1e-9)
    for keyword in ("source", "storage"):
        with pytest.raises(ValueError, match="forms hold the whole mass balance"):
            LinearProblem(a, L, [V0, V0.pressure_space, W], bcs=[clamp], **{keyword: 1.0})


def test_space_of_an_earlier_pressure_stays_a_plain_unknown():
    V = fem.functionspace(box(2), ("RT", 1))
    V0, (a, L) = DivFreeSpace(V), forms(V)
    flux = whole((first := LinearProblem(a, L, V0)).solve())
    u, _, c, d = arguments(V, W := first.pressure().function_space)
    assert W is not V0.pressure_space
    blocks = [[a, None], [inner(u[0], d) * dx, inner(c, d) * dx]]
    assert_close(whole(LinearProblem(blocks, [L, None], [V0, W]).solve()[0]), flux, 1e-10)


def test_each_closed_piece_floats_unless_it_stores_and_inactive_cells_are_ignored(method):
    V = fem.functionspace(voxels(block((7, 3)), jiggle=0), ("RT", 2))
    msh, (a, L) = V.mesh, forms(V)
    _, cells, _ = region(msh, lambda x: abs(x[0] - 0.5) > 0.1)
    c, x = region(msh, lambda x: x[0] < 0.5, 2.0)[0], ufl.SpatialCoordinate(msh)
    V0 = DivFreeSpace(V, [flux_bc(V, boundary_facets(msh))], cells=cells)
    u, v, p, q = arguments(V, Q := V0.pressure_space)
    blocks = [[a, -inner(p, div(v)) * dx], [inner(div(u), q) * dx, inner(c * p, q) * dx]]
    f = x[1] - 0.5 + c
    problem = LinearProblem(blocks, [L, inner(f, q) * dx], [V0, Q])
    for _ in range(2):
        reduced = LinearProblem(a, L, V0, source=f, storage=c)
        assert_close(whole(problem.solve()[0]), whole(reduced.solve()), 1e-9)
        assert_close(whole(problem.pressure()), whole(reduced.pressure()), 1e-9)
        c.x.array[:] = 2 - c.x.array


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_imbalance_of_a_closed_piece_is_spread_or_refused(unit, method):
    V = fem.functionspace(box(2, 6), ("RT", 1))
    V0, x = DivFreeSpace(V, [flux_bc(V, boundary_facets(V.mesh))]), ufl.SpatialCoordinate(V.mesh)
    (u, v, p, q), excess = arguments(V, Q := V0.pressure_space), constant(V.mesh, 1e-4)
    a = [[inner(u, v) * dx, -inner(p, div(v)) * dx], [inner(div(u), q) * dx, None]]
    problem = LinearProblem(
        a, [None, constant(V.mesh, unit) * inner(x[0] - 0.5 + excess, q) * dx], [V0, Q]
    )
    flux, excess.value = whole(problem.solve()[0]), 5e-3
    with pytest.warns(UserWarning, match="spread evenly"):
        assert_close(whole(problem.solve()[0]), flux, 1e-10)
    excess.value = 0.1
    with pytest.raises(ValueError, match="does not balance"):
        problem.solve()


@real_only
def test_unknown_in_the_data_is_refused_and_the_cure_gives_the_anelastic_outflow(method):
    V = velocities(split(block((4, 4))))
    msh, u, v = V.mesh, fem.Function(V), ufl.TestFunction(V)
    sides, floor = np.r_[side(msh, 0, 0), side(msh, 0, 1)], side(msh, 1, 0)
    V0 = DivFreeSpace(V, [flux_bc(V, sides), flux_bc(V, floor, -1.0)])
    F = 2 * inner(sym(grad(u)), grad(v)) * dx
    with pytest.raises(ValueError, match=r"source holds an unknown.*pressure_space"):
        NonlinearProblem(F, u, V0, source=u[1])
    with pytest.raises(ValueError, match="flux_bc holds an unknown"):
        NonlinearProblem(F, u, DivFreeSpace(V, [flux_bc(V, floor, u[0] - 1)]))
    NonlinearProblem(F, u, V0, source=u.copy()[1]).solve()
    assert 1 + integral(div(u) * dx) == pytest.approx(1)
    p, q = fem.Function(Q := V0.pressure_space), ufl.TestFunction(Q)
    NonlinearProblem([F - p * div(v) * dx, (div(u) - u[1]) * q * dx], [u, p], [V0, Q]).solve()
    assert 1 + integral(div(u) * dx) == pytest.approx(np.e, 1e-5)


@real_only
@pytest.mark.parametrize("kind", ["open", "sealed", "sealed, with no storage at first"])
def test_newton_with_the_pressure_in_the_coefficients(kind, method):
    V = fem.functionspace(box(2, 5), ("RT", 2))
    msh, x = V.mesh, ufl.SpatialCoordinate(V.mesh)
    walls = np.setdiff1d(boundary_facets(msh), side(msh, 1, 1) if kind == "open" else [])
    V0 = DivFreeSpace(V, [flux_bc(V, walls)])
    u, p = fem.Function(V), fem.Function(Q := V0.pressure_space)
    v, q, rule = ufl.TestFunction(V), ufl.TestFunction(Q), dx(degree=4)
    stored = p**3 if "first" in kind else ufl.exp(p) - 1
    F = [
        (ufl.exp(-p) * inner(u, v) - p * div(v) + v[1]) * rule,
        (div(u) + stored - x[0]) * q * rule,
    ]
    with pytest.raises(ValueError, match="storage holds an unknown"):
        NonlinearProblem(F[0], u, V0, storage=inner(u, u))
    problem = NonlinearProblem(F, [u, p], [V0, Q])
    problem.solve()
    expected = blocked_newton(F, [u, p], [Unknown(V, V0.bcs), Unknown(Q)])[0]
    assert_close(whole(u), expected[0], 1e-8)
    assert_close(whole(p), expected[1], 1e-8)
    assert abs(vector(F[1])).max() < 1e-12


def sealed(n=5, degree=1):
    V = fem.functionspace(box(2, n), ("RT", degree))
    V0 = DivFreeSpace(V, [flux_bc(V, boundary_facets(V.mesh))])
    return V, V0, V0.pressure_space, ufl.SpatialCoordinate(V.mesh)


@pytest.mark.parametrize("factor", [1, 1e6])
def test_a_source_with_no_way_out_is_refused_however_its_cells_are_scaled(factor, method):
    V, V0, Q, _ = sealed()
    (u, v, p, q), s = arguments(V, Q), 1 + region(V.mesh, lambda x: x[0] < 0.5, factor - 1.0)[0]
    a = [[inner(u, v) * dx, -inner(p, div(v)) * dx], [inner(s * div(u), q) * dx, None]]
    with pytest.raises(ValueError, match="does not balance"):
        LinearProblem(a, [None, inner(s, q) * dx], [V0, Q]).solve()


@pytest.mark.parametrize("n", [1, 4])
def test_a_fluid_at_rest_has_its_hydrostatic_pressure(n, method):
    V, V0, Q, x = sealed(n)
    u, v, p, q = arguments(V, Q)
    a = [[inner(u, v) * dx, -inner(p, div(v)) * dx], [inner(div(u), q) * dx, None]]
    flux, pressure = LinearProblem(a, [-inner(9.81, v[1]) * dx, None], [V0, Q]).solve()
    assert abs(whole(flux)).max() < 1e-12
    assert abs(vector(inner(pressure - 9.81 * (0.5 - x[1]), q) * dx)).max() < 1e-12


def test_the_mean_pressure_follows_a_moving_mesh(method):
    V, V0, Q, x = sealed()
    u, v, p, q = arguments(V, Q)
    a = [[inner(u, v) * dx, -inner(p, div(v)) * dx], [inner(div(u), q) * dx, None]]
    (problem := LinearProblem(a, [inner(x[0], v[1]) * dx, None], [V0, Q])).solve()
    V.mesh.geometry.x[:, 1] += 2 * V.mesh.geometry.x[:, 1] ** 2
    expected = mixed_solution(a[0][0], inner(x[0], v[1]) * dx, V, V0.bcs, None)
    assert_close(whole(problem.solve()[1]), expected[1], 1e-8)


@real_only
def test_a_level_is_held_where_a_coefficient_sees_it_and_the_balance_does_not(method):
    V, V0, Q, x = sealed()
    (u, p), (v, q), push = (
        map(fem.Function, (V, Q)),
        map(ufl.TestFunction, (V, Q)),
        constant(V.mesh, 1.0),
    )
    F = [(ufl.exp(p) * inner(u, v) - p * div(v) - push * x[0] * v[1]) * dx, div(u) * q * dx]
    problem = NonlinearProblem(F, [u, p], [V0, Q])
    for push.value in (1.0, 1.1, 2.0):
        problem.solve()
        assert abs(integral(p * dx)) < 1e-12 < abs(whole(u)).max()


@real_only
@pytest.mark.parametrize("storage", [1e-3, 1.0])
@pytest.mark.in_turn
@pytest.mark.slow
def test_newton_follows_a_flow_until_it_has_died(storage, method):
    V, V0, Q, _ = sealed()
    (u, p, old), (v, q) = map(fem.Function, (V, Q, Q)), map(ufl.TestFunction, (V, Q))
    p.interpolate(lambda x: 1 + x[0])
    stored = constant(V.mesh, storage) * (p**2 - old**2)
    problem = NonlinearProblem(
        [(inner(u, v) - p * div(v)) * dx, (div(u) + stored) * q * dx], [u, p], [V0, Q]
    )
    level = integral(p**2 * dx) ** 0.5
    for _ in range(25):
        old.x.array[:] = p.x.array
        problem.solve()
    assert abs(whole(p) - level).max() < 1e-10


@real_only
@pytest.mark.parametrize(("offset", "options"), [(300, {}), (0, {"snes_rtol": 1e-8})])
def test_newton_sees_a_source_that_its_first_step_switches_on(offset, options, method):
    W = fem.functionspace(box(2, 3), ("Lagrange", 1))
    (T, c), (S, d) = map(fem.Function, spaces := [W, W.clone()]), map(ufl.TestFunction, spaces)
    T.x.array[:], x = offset, constant(W.mesh, offset + 1.0)
    F = [(T - x - 1) * S * dx, (c - ufl.conditional(T > x, 1, 0)) * d * dx]
    NonlinearProblem(F, [T, c], spaces, petsc_options=options).solve()
    assert whole(c) == pytest.approx(1, 1e-7)


@pytest.mark.parametrize("is_given", [False, True])
def test_a_free_pressure_that_is_not_uniform_gets_a_mean_of_zero(is_given, method):
    V, V0, Q, x = sealed(degree=2)
    (u, v, p, q), (one := fem.Function(Q)).x.array[:] = arguments(V, Q), 1
    a = [
        [inner(u, v) * dx, (inner(p, v[1]) - inner(p, div(v))) * dx],
        [inner(div((2 - x[1]) * u), q) * dx, None],
    ]
    nullspace = [one] if is_given else None
    flux, pressure = LinearProblem(
        a, [inner(x[0], v[1]) * dx, None], [V0, Q], nullspace=nullspace
    ).solve()
    assert abs(integral(pressure * dx)) < 1e-9 < abs(whole(flux)).max()
    assert abs(vector(ufl.action(a[1][0], flux))).max() < 1e-13
