"""``method="iterative"`` on lists of spaces: its steps, its balance of mass, and its options."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy import sparse
from support.blocks import Unknown, blocked_solution
from support.darcy import forms
from support.domains import block, boundary_facets, box, voxels
from support.oracles import IS_COMPLEX, assert_close, constant, vector, whole
from support.split_domains import conditions, dofs_on, split, velocities
from support.viscous import viscous_form
from ufl import div, dot, dx, grad, inner, sym

from dolfinx_divfree import DivFreeSpace, LinearProblem, NonlinearProblem, flux_bc

real_only = pytest.mark.skipif(IS_COMPLEX, reason="the forms have no complex derivative")


def arguments(*spaces):
    return [f(V) for V in spaces for f in (ufl.TrialFunction, ufl.TestFunction)]


def floor(msh):
    return mesh.locate_entities_boundary(msh, msh.topology.dim - 1, lambda x: x[1] < 1e-9)


def held(W):
    return fem.dirichletbc(fem.Function(W), dofs_on(W, floor(W.mesh)))


def iterated(a, L, spaces, **keywords):
    problem = LinearProblem(a, L, spaces, method="iterative", **keywords)
    problem.solve()
    return problem


def steps(problem):
    return problem.report.iterations


def assert_equal_fields(problem, expected, tolerance=1e-6):
    for found, values in zip(problem.u, expected, strict=True):
        assert_close(whole(found), values, tolerance)


def consolidation(n, mobility, lame=1e7):
    """Return the blocks of a sealed sample under its weight, its spaces, and the solid's clamp."""
    msh = voxels(block((n, n)))
    V, W = fem.functionspace(msh, ("RT", 1)), fem.functionspace(msh, ("Lagrange", 2, (2,)))
    V0 = DivFreeSpace(V, [flux_bc(V, boundary_facets(msh))])
    u, v, p, q, w, z = arguments(V, Q := V0.pressure_space, W)
    solid = 2e7 * inner(sym(grad(w)), grad(z)) + constant(msh, lame) * inner(div(w), div(z))
    a = [
        [inner(u, v) / constant(msh, mobility) * dx, -inner(p, div(v)) * dx, None],
        [inner(div(u), q) * dx, None, inner(div(w), q) * dx],
        [None, -inner(p, div(z)) * dx, solid * dx],
    ]
    return a, [None, None, inner(-2e4, z[1]) * dx], [V0, Q, W], [held(W)]


def mixed(a, L, spaces, bcs):
    V0, Q, W = spaces
    return blocked_solution(
        a, L, [Unknown(V0.function_space, V0.bcs), Unknown(Q), Unknown(W, bcs)]
    )[0]


def heated(n, element=("Lagrange", 2)):
    V = velocities(split(block((n, n))))
    W, x = fem.functionspace(V.mesh, element), ufl.SpatialCoordinate(V.mesh)
    u, v, T, S = arguments(V, W)
    carried = inner(grad(T), grad(S)) + 10 * inner(dot(ufl.perp(x), grad(T)), S)
    a = [[viscous_form(V), -1e3 * inner(T, v[1]) * dx], [inner(u[1], S) * dx, carried * dx]]
    return a, [None, inner(x[0], S) * dx], [DivFreeSpace(V, conditions(V, "all")), W], [held(W)]


@pytest.mark.parametrize("case", ["drained", "between", "undrained", "heated"])
@pytest.mark.in_turn
def test_steps_rise_by_at_most_a_half_on_ten_times_the_cells(case):
    mobility, counts = {"drained": 1e-6, "between": 1e-10, "undrained": 1e-15}.get(case), []
    for n in (16, 51):
        *posed, bcs = consolidation(n, mobility) if mobility else heated(n)
        counts.append(steps(iterated(*posed, bcs=bcs)))
    assert counts[1] <= 1.5 * counts[0] <= 150


@pytest.mark.parametrize("rtol", [1e-1, 1e-4])
@pytest.mark.parametrize("mobility", [1e-6, 1e-14])
@pytest.mark.in_turn
def test_a_sealed_solid_balances_each_cell_whatever_rtol_is(mobility, rtol):
    a, L, spaces, bcs = consolidation(10, mobility)
    problem = iterated(a, L, spaces, bcs=bcs, rtol=rtol)
    assert_equal_fields(problem, mixed(a, L, spaces, bcs), 10 * rtol)
    terms = [vector(ufl.action(a[1][n], problem.u[n])) for n in (0, 2)]
    assert abs(sum(terms)).max() < 1e-13 * abs(whole(problem.u[2])).max()


@pytest.mark.parametrize("family", ["RT", "Lagrange"])
@pytest.mark.parametrize("closed", [False, True])
@pytest.mark.in_turn
def test_anelastic_flow_balances_each_cell_whatever_rtol_is(family, closed):
    V = velocities(split(block((6, 6))))
    V = V if family == "Lagrange" else fem.functionspace(V.mesh, ("RT", 2))
    walls = boundary_facets(V.mesh) if closed else floor(V.mesh)
    V0 = DivFreeSpace(V, bcs := [fem.dirichletbc(fem.Function(V), dofs_on(V, walls))])
    (u, v, p, q), x = arguments(V, Q := V0.pressure_space), ufl.SpatialCoordinate(V.mesh)
    own, rho = viscous_form(V) if family == "Lagrange" else forms(V)[0], 1 + 30 * x[1] ** 2
    a = [[own, -inner(p, div(rho * v)) * dx], [inner(div(rho * u), q) * dx, None]]
    L = [inner(x[0], v[1]) * dx, None]
    rows = (sparse.csr_array(vector(ufl.conj(q) * dx)[None]), np.zeros(1)) if closed else None
    expected = blocked_solution(a, L, [Unknown(V, bcs), Unknown(Q, rows=rows)])[0]
    for rtol in (1e-2, 1e-8):
        assert_equal_fields(problem := iterated(a, L, [V0, Q], rtol=rtol), expected, 100 * rtol)
        assert abs(vector(ufl.action(a[1][0], problem.u[0]))).max() < 1e-12 * abs(expected[0]).max()


@real_only
@pytest.mark.parametrize("sealed", [False, True])
@pytest.mark.in_turn
def test_newton_balances_each_cell_whatever_its_tolerance_is(sealed, method):
    V = fem.functionspace(box(2, 6), ("RT", 1))
    V0 = DivFreeSpace(V, [flux_bc(V, boundary_facets(V.mesh) if sealed else floor(V.mesh))])
    (u, p), x = map(fem.Function, (V, Q := V0.pressure_space)), ufl.SpatialCoordinate(V.mesh)
    v, q = ufl.TestFunction(V), ufl.TestFunction(Q)
    F = [
        (ufl.exp(-p) * inner(u, v) - p * div(v)) * dx,
        (div(u) + ufl.exp(p) - 1 - 5 * x[0]) * q * dx,
    ]
    problem = NonlinearProblem(F, [u, p], [V0, Q], petsc_options={"snes_rtol": 0.05})
    problem.solve()
    assert (
        problem.solver.getConvergedReason()
        == problem.solver.ConvergedReason.CONVERGED_FNORM_RELATIVE
    )
    assert abs(vector(F[1])).max() < 1e-14


@pytest.mark.parametrize("family", ["RT", "Lagrange"])
@pytest.mark.parametrize("resistance", [1e-3, 1e6])
@pytest.mark.in_turn
def test_resistances_cost_few_more_steps(family, resistance):
    V = velocities(split(block((8, 8))))
    V = V if family == "Lagrange" else fem.functionspace(V.mesh, ("RT", 2))
    R = fem.functionspace(V.mesh, basix.ufl.real_element("triangle", (2,)))
    (u, v, P, S), x, n = arguments(V, R), ufl.SpatialCoordinate(V.mesh), ufl.FacetNormal(V.mesh)
    outlets = ufl.as_vector([ufl.conditional(ufl.real(x[i]) > 0.999, 1, 0) for i in (0, 1)])
    own, bcs = viscous_form(V) if family == "Lagrange" else forms(V)[0], [held(V)]
    a = [
        [own, inner(dot(P, outlets) * n, v) * ufl.ds],
        [inner(dot(u, n) * outlets, S) * ufl.ds, -inner(P, S) / constant(V.mesh, resistance) * dx],
    ]
    L = [inner((x[0] - 1) * (x[1] - 1) * n, v) * ufl.ds, None]
    problem = iterated(a, L, [V0 := DivFreeSpace(V, bcs), R])
    expected, pressures = blocked_solution(a, L, [Unknown(V, bcs, True), Unknown(R)])
    assert_equal_fields(problem, expected)
    assert_close(whole(problem.pressure()), pressures[0], 1e-5)
    assert steps(problem) <= 1.5 * steps(iterated(own, L[0], V0))


PLAIN = {
    "a multiplier": [("Lagrange", 2, (2,)), ("Lagrange", 1)],
    "an upwind tracer": [("DG", 1)],
    "finite volumes": [("DG", 0)],
    "curls": [("N1curl", 1)],
    "a mixed element": ["Taylor-Hood"],
    "convection": [("Lagrange", 2)],
}


@pytest.mark.parametrize("kind", PLAIN)
@pytest.mark.in_turn
def test_plain_spaces_need_no_tuning(kind):
    msh = voxels(block((12, 12)), ghost=True)
    parts = [basix.ufl.element("P", "triangle", k, shape=s) for k, s in ((2, (2,)), (1, ()))]
    spaces = [
        fem.functionspace(msh, basix.ufl.mixed_element(parts) if e == "Taylor-Hood" else e)
        for e in PLAIN[kind]
    ]
    (w, z, *rest), x, n = arguments(*spaces), ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    wind, bcs = ufl.as_vector([1, 0.3]), []
    if kind == "a multiplier":
        a = [
            [inner(grad(w), grad(z)) * dx, inner(rest[0], div(z)) * dx],
            [inner(div(w), rest[1]) * dx, None],
        ]
        L, bcs = [inner(x[0] ** 2, z[1]) * dx, None], [held(spaces[0])]
    elif kind == "a mixed element":
        (u, p), (v, q) = ufl.split(w), ufl.split(z)
        own = inner(grad(u), grad(v)) + inner(u, v) + inner(p, div(v)) + inner(div(u), q)
        a, L = [[own * dx]], [inner(x[0] ** 2, v[1]) * dx]
    elif kind == "curls":
        a, L = (
            [[(inner(ufl.curl(w), ufl.curl(z)) + 0.01 * inner(w, z)) * dx]],
            [inner(x[1], z[0]) * dx],
        )
    elif kind == "convection":
        own = 1e-3 * inner(grad(w), grad(z)) + inner(dot(wind, grad(w)) + w, z)
        a, L, bcs = [[own * dx]], [inner(x[0], z) * dx], [held(spaces[0])]
    else:
        out = (dot(wind, n) + abs(dot(wind, n))) / 2 * w
        own = inner(ufl.jump(out), ufl.jump(z)) * ufl.dS + inner(out, z) * ufl.ds
        a, L = [[own - inner(w * wind, grad(z)) * dx]], [inner(x[0], z) * dx]
    problem = iterated(a, L, spaces, bcs=bcs)
    unknowns = [Unknown(W, [] if n else bcs) for n, W in enumerate(spaces)]
    assert_equal_fields(problem, blocked_solution(a, L, unknowns)[0])
    assert steps(problem) <= 100


@pytest.mark.parametrize(("lame", "is_factored"), [(1e7, False), (1e12, True)])
@pytest.mark.in_turn
def test_a_block_that_defeats_multigrid_is_factored(lame, is_factored):
    a, L, spaces, bcs = consolidation(12, 1e-9, lame)
    problem = iterated(a, L, spaces, bcs=bcs)
    assert_equal_fields(problem, mixed(a, L, spaces, bcs))
    assert ("block_2_, so it is factored" in " ".join(problem.report.fallbacks)) == is_factored


@pytest.mark.in_turn
def test_options_reach_each_block():
    a, L, spaces, bcs = consolidation(12, 1e-6)
    expected, counts = mixed(a, L, spaces, bcs), []
    for options in (
        {"block_2_pc_type": "lu", "block_0_ksp_rtol": 1e-8},
        {"block_2_ksp_type": "gmres", "block_2_ksp_max_it": 3, "block_0_pc_type": "lu"},
        {},
        {"block_2_smoother_pc_type": "jacobi"},
    ):
        problem = LinearProblem(
            a,
            L,
            spaces,
            bcs=bcs,
            petsc_options=options,
            **({} if options else {"method": "iterative"}),
        )
        problem.solve()
        assert_equal_fields(problem, expected)
        counts.append(steps(problem))
    assert max(counts[:2]) < counts[2] < counts[3]
    with pytest.raises(ValueError, match="options name another solver"):
        iterated(a, L, spaces, bcs=bcs, petsc_options={"pc_type": "ilu"})


@pytest.mark.parametrize("family", ["RT", "Lagrange"])
@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.in_turn
def test_other_forms_precondition_and_leave_the_solution_alone(family, listed):
    V = velocities(split(block((5, 5))))
    V = V if family == "Lagrange" else fem.functionspace(V.mesh, ("RT", 2))
    (u, v), (_, L), V0 = arguments(V), forms(V), DivFreeSpace(V, bcs := [held(V)])
    P = viscous_form(V) if family == "Lagrange" else inner(u, v) * dx
    a = P + 0.5 * inner(ufl.perp(u), v) * dx
    expected, (pressure,) = blocked_solution([[a]], [L], [Unknown(V, bcs, True)])
    posed = a, L, V0
    if listed:
        p, q = arguments(Q := V0.pressure_space)
        posed = [[a, -inner(p, div(v)) * dx], [inner(div(u), q) * dx, None]], [L, None], [V0, Q]
    problem = iterated(*posed, P=[[2 * P, None], [None, None]] if listed else 2 * P)
    assert_close(whole(problem.u[0] if listed else problem.u), expected[0], 1e-6)
    assert_close(whole(problem.pressure()), pressure, 1e-5)
    if family == "RT":
        with pytest.raises(ValueError, match=r"not symmetric.*P="):
            iterated(*posed)


@pytest.mark.in_turn
@pytest.mark.slow
def test_a_given_storage_replaces_the_estimate_and_a_second_solve_starts_from_the_first():
    a, L, spaces, bcs = consolidation(10, 1e-12)
    (p, q), expected, counts = arguments(spaces[1]), mixed(a, L, spaces, bcs), []
    c = constant(spaces[1].mesh, 1.0)
    P = [[None] * 3, [None, c * inner(p, q) * dx, None], [None, None, a[2][2]]]
    for c.value in (1e-14, 1 / 3e7):
        assert_equal_fields(problem := iterated(a, L, spaces, bcs=bcs, P=P), expected)
        counts.append(steps(problem))
    assert 1.5 * counts[1] < counts[0]
    problem.solve()
    assert steps(problem) < counts[1] / 2


def test_a_block_that_nothing_holds_is_refused():
    V = fem.functionspace(box(2, 5), ("RT", 1))
    (T, S), (a, L) = arguments(W := fem.functionspace(V.mesh, ("Lagrange", 2))), forms(V)
    blocks = [[a, None], [None, inner(grad(T), grad(S)) * dx]]
    with pytest.raises(ValueError, match="block 1 is singular"):
        iterated(blocks, [L, None], [DivFreeSpace(V), W])


@pytest.mark.large
@pytest.mark.parametrize(("n", "solver"), [(2, "preonly"), (9, "fgmres")])
@pytest.mark.in_turn
def test_auto_iterates_on_large_blocks_alone(n, solver):
    V = fem.functionspace(box(3, n), ("RT", 2))
    W, (a, L) = fem.functionspace(V.mesh, ("Lagrange", 2)), forms(V)
    u, v, T, S = arguments(V, W)
    blocks = [[a, -inner(T, v[1]) * dx], [inner(u[1], S) * dx, inner(grad(T), grad(S)) * dx]]
    (problem := LinearProblem(blocks, [L, None], [DivFreeSpace(V), W], bcs=[held(W)])).solve()
    assert problem.solver.getType() == solver


@pytest.mark.parametrize("buoyancy", [0, 1])
@pytest.mark.in_turn
@pytest.mark.slow
def test_a_block_that_becomes_singular_or_nearly_so_is_refused(buoyancy):
    a, L, spaces, _ = heated(5)
    (u, v, T, S), msh = arguments(spaces[0].function_space, spaces[1]), spaces[1].mesh
    reaction, b = constant(msh, 1.0), constant(msh, buoyancy)
    a[0][1], a[1] = -b * inner(T, v[1]) * dx, [b * inner(u[1], S) * dx, None]
    a[1][1] = (inner(grad(T), grad(S)) + reaction * inner(T, S)) * dx
    problem = iterated(a, L, spaces)
    for reaction.value in (1e-11, 0.0):
        with pytest.raises((ValueError, RuntimeError), match=r"singular or nearly so|round-off"):
            problem.solve()


@pytest.mark.parametrize(("width", "rtol"), [(0.1, 1e-5), (1e-2, 1e-3), (1e-3, 1e-5)])
@pytest.mark.in_turn
def test_bending_that_a_pull_hides_is_found_or_refused(width, rtol):
    msh = voxels(block((12, 12)), jiggle=0)
    clamp = held(W := fem.functionspace(msh, ("Lagrange", 2, (2,))))
    msh.geometry.x[:, 0] *= width
    (w, z), load = arguments(W), constant(msh, [width**2, 1.0])
    a, L = [[inner(sym(grad(w)), grad(z)) * dx]], [inner(load, z) * dx]
    if width < 1e-2:
        with pytest.raises((ValueError, RuntimeError), match=r"singular or nearly so|round-off"):
            iterated(a, L, [W], bcs=[clamp], rtol=rtol)
    else:
        expected = blocked_solution(a, L, [Unknown(W, [clamp])])[0]
        assert_equal_fields(iterated(a, L, [W], bcs=[clamp], rtol=rtol), expected, 10 * rtol)


def test_a_free_solid_is_named_in_a_sealed_sample(method):
    a, L, spaces, _ = consolidation(6, 1e-9)
    L[2] = inner(ufl.FacetNormal(spaces[2].mesh), ufl.TestFunction(spaces[2])) * ufl.ds
    with pytest.raises(RuntimeError, match="nothing resists 3 rigid motions"):
        LinearProblem(a, L, spaces).solve()


def test_the_form_itself_as_p_changes_nothing_and_stray_prefixes_are_refused():
    a, L, spaces, bcs = consolidation(6, 1e-12)
    a[1][1] = 1e-10 * inner(*arguments(spaces[1])) * dx
    assert steps(iterated(a, L, spaces, bcs=bcs, P=a)) == steps(iterated(a, L, spaces, bcs=bcs))
    for key in ("block_1_pc_type", "block_5_pc_type"):
        with pytest.raises(ValueError, match="prefixes here are block_0_, block_2_"):
            LinearProblem(a, L, spaces, bcs=bcs, petsc_options={key: "lu"}).solve()


@real_only
@pytest.mark.slow
def test_stall_on_strongly_coupled_blocks_ends_early_and_names_a_cure_that_works():
    msh = split(block((6, 6)))
    V, W = velocities(msh), fem.functionspace(msh, ("Lagrange", 2, (2,)))
    u, v, w, z = arguments(V, W)
    square, x = constant(msh, 1e9), ufl.SpatialCoordinate(msh)
    a = [[viscous_form(V), square * w[0] * v[0] * dx], [-u[0] * z[0] * dx, inner(w, z) * dx]]
    posed = a, [x[0] * v[1] * dx, None], [DivFreeSpace(V, conditions(V, "all")), W]
    with pytest.raises(RuntimeError, match=r"stalls after [12]\d\d steps.*Pass P="):
        iterated(*posed)
    P = [[a[0][0] + square * u[0] * v[0] * dx, None], [None, None]]
    expected = LinearProblem(*posed, method="direct").solve()
    assert_equal_fields(cured := iterated(*posed, P=P), map(whole, expected))
    mixed, _ = blocked_solution(*posed[:2], [Unknown(V, posed[2][0].bcs, flow=True), Unknown(W)])
    assert_equal_fields(cured, mixed)
