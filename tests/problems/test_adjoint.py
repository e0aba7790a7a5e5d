"""``solve_adjoint`` against SciPy's solve with the conjugate transpose of the mixed matrix."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, la
from support.blocks import Unknown, blocked_solution
from support.darcy import forms, resistance
from support.domains import block, boundary_facets, box, fixed_facets, named
from support.magnets import RATE, curl_curl, mass, potentials, region, swirl
from support.oracles import IS_COMPLEX, assert_close, constant, integral, norm, whole
from support.scripts import STYLES, cavity, poisson, side
from support.split_domains import conditions, split, velocities
from support.viscous import viscous_form
from ufl import curl, div, dx, grad, inner

from dolfinx_divfree import (
    CotreeGauge,
    DivFreeSpace,
    LinearProblem,
    NonlinearProblem,
    flux_bc,
    move_split_mesh,
)

real_only = pytest.mark.skipif(IS_COMPLEX, reason="the forms have no complex derivative")
PHASE = 1 + 0.5j if IS_COMPLEX else 1


def goals(V0):
    """Return the derivatives of a functional by the velocity and by the pressure."""
    V, Q = V0.function_space, V0.pressure_space
    x = ufl.SpatialCoordinate(V.mesh)
    v, q = ufl.TestFunction(V), ufl.TestFunction(Q)
    return PHASE * inner(x[1] ** 2, v[0]) * dx, inner(PHASE + x[0], q) * dx, PHASE + x[0]


def flow(kind, condition):
    """Return a space, its conditions, and a symmetric form."""
    if kind == "Lagrange":
        V = velocities(split(block((3, 3)), ranks="scatter"))
        return V, conditions(V, condition, lambda x: 0 * x[:2]), viscous_form(V) + forms(V)[0]
    V = fem.functionspace(named("island", ranks="scatter", ghost=True), ("RT", 2))
    a = forms(V)[0] + (viscous_form(V) if kind == "viscous" else 0)
    return V, [flux_bc(V, fixed_facets(V.mesh, condition))], a


@pytest.mark.parametrize("condition", ["all", "walls"])
@pytest.mark.parametrize(
    ("kind", "has_wind"),
    [("Darcy", False), ("viscous", True), ("Lagrange", True), ("viscous", False)],
)
def test_adjoint_solves_the_transposed_mixed_system(kind, has_wind, condition, method):
    V, bcs, a = flow(kind, condition)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    if has_wind:
        a += PHASE * inner(grad(u) * constant(V.mesh, [9, 4]), v) * dx
    V0 = DivFreeSpace(V, bcs)
    problem = LinearProblem(a, forms(V)[1], V0)
    problem.solve()
    pressure = whole(problem.pressure())
    dJ_du, dJ_dp, density = goals(V0)
    z, q = problem.solve_adjoint(dJ_du, dJ_dp)
    unknown = Unknown(V, bcs, flow=True, source=-density)
    (expected,), (its_pressure,) = blocked_solution([[ufl.adjoint(a)]], [dJ_du], [unknown])
    assert_close(whole(z), expected, 1e-9)
    assert_close(whole(q), its_pressure, 1e-8)
    assert problem.report.method == method
    assert problem.report.set_up == ("new" if has_wind and method == "iterative" else "unchanged")
    assert np.array_equal(whole(problem.pressure()), pressure)
    assert np.array_equal(whole(problem.pressure(adjoint=True)), whole(q))


@pytest.mark.parametrize("storage", [3.0, 1e-13, "patch"])
def test_adjoint_with_a_storage_in_closed_pieces(storage, method):
    V, bcs, a = flow("Darcy", "all")
    if storage == "patch":
        storage = region(V.mesh, lambda x: x[0] < 0.2)[0]
    V0 = DivFreeSpace(V, bcs)
    problem = LinearProblem(a, forms(V)[1], V0, storage=storage)
    problem.solve()
    dJ_du, dJ_dp, density = goals(V0)
    z, q = problem.solve_adjoint(dJ_du, dJ_dp)
    weak = isinstance(storage, float) and storage < 1e-9
    unknown = Unknown(V, bcs, flow=True, source=-density, storage=None if weak else storage)
    (expected,), (its_pressure,) = blocked_solution([[a]], [dJ_du], [unknown])
    assert_close(whole(z), expected, 1e-9)
    if weak:
        assert np.isclose(storage * integral(q * dx), -integral(density * dx), rtol=1e-9)
    else:
        assert_close(whole(q), its_pressure, 1e-8)


@pytest.mark.parametrize("skew", [0, 1e-5])
def test_asymmetry_in_one_soft_patch_is_seen(skew):
    V = velocities(split(block((3, 3))))
    bcs = conditions(V, "all")
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    soft = region(V.mesh, lambda x: (x[0] < 0.33) & (x[1] < 0.66))[0]
    a = (
        viscous_form(V, 1e-8 * soft + (1 - soft))
        + constant(V.mesh, 1e-8 * skew) * soft * inner(u.dx(0), v) * dx
    )
    V0 = DivFreeSpace(V, bcs)
    problem = LinearProblem(a, forms(V)[1], V0, method="iterative", rtol=1e-4)
    problem.solve()
    problem.solve_adjoint(goals(V0)[0])
    assert problem.report.set_up == ("new" if skew else "unchanged")


def functional_of(script):
    x = ufl.SpatialCoordinate(script.mesh)
    v, q = script.test["u"], script.test["p"]
    return PHASE * inner(x[1] ** 2, v[0]) * dx + inner(PHASE + x[0], q) * dx


@pytest.mark.parametrize("kind", ["scaled", "pinned", "listed", "listed and skew"])
@pytest.mark.parametrize("style", STYLES)
def test_adjoint_of_a_script_is_that_of_its_own_forms(style, kind, method):
    if kind == "pinned":
        script, a, L = cavity(style, box(2, ghost=True))
    else:
        script, a, L = poisson(style, box(2, ranks="scatter"), signs=(-1e6 * PHASE, 1e-3))
    p, v, q = script.trial["p"], script.test["u"], script.test["p"]
    if "listed" in kind:
        a += 1e3 * PHASE * inner(p, q) * dx
    if "skew" in kind:
        a += 1e5 * inner(p, v[0]) * dx
    spaces, keywords = script.converted()
    problem = LinearProblem(a, L, spaces, **keywords)
    problem.solve()
    goal = functional_of(script)
    script.assert_close(problem.solve_adjoint(goal), script.solution(a, goal, adjoint=True), 1e-8)
    is_new = "skew" in kind and method == "iterative"
    assert problem.report.set_up == ("new" if is_new else "unchanged")


@real_only
@pytest.mark.parametrize("jacobian", ["derived", "given", "Picard's"])
@pytest.mark.parametrize("style", STYLES)
def test_adjoint_of_newtons_method_takes_the_true_derivative(style, jacobian, method):
    script, a, L = cavity(style, box(2, ghost=True), nonlinear=True)
    spaces, keywords = script.converted()
    J = script.jacobian(a - L)
    if jacobian != "derived":
        lagged = inner(grad(script.unknown["u"]) * script.trial["u"], script.test["u"]) * dx
        keywords["J"] = J if jacobian == "given" else J - lagged
    problem = NonlinearProblem(a - L, script.w, spaces, **keywords)
    problem.solve()
    goal = functional_of(script)
    script.assert_close(problem.solve_adjoint(goal), script.solution(J, goal, adjoint=True), 1e-7)
    if method == "direct":
        assert (problem.report.set_up == "new") == (jacobian == "Picard's")


def test_adjoint_of_a_list_with_a_temperature(method):
    V, bcs, a = flow("Darcy", "walls")
    S = fem.functionspace(V.mesh, ("Lagrange", 1))
    (v, s), T = map(ufl.TestFunction, (V, S)), ufl.TrialFunction(S)
    cold = fem.dirichletbc(fem.Function(S), fem.locate_dofs_topological(S, 1, side(V.mesh, 0, 0)))
    blocks = [[a, inner(T, v[1]) * dx], [None, (inner(grad(T), grad(s)) + inner(T, s)) * dx]]
    V0 = DivFreeSpace(V, bcs)
    problem = LinearProblem(blocks, [None, inner(1, s) * dx], [V0, S], bcs=[cold])
    problem.solve()
    dJ_du, dJ_dp, density = goals(V0)
    found = problem.solve_adjoint([dJ_du, None], dJ_dp)
    transposed = [[a, None], [ufl.adjoint(blocks[0][1]), blocks[1][1]]]
    unknowns = [Unknown(V, bcs, flow=True, source=-density), Unknown(S, [cold])]
    expected, (pressure,) = blocked_solution(transposed, [dJ_du, None], unknowns)
    for z, values in zip(found, expected, strict=True):
        assert_close(whole(z), values, 1e-8)
    assert_close(whole(problem.pressure(adjoint=True)), pressure, 1e-8)


@pytest.mark.parametrize("has_conductor", [False, True])
def test_adjoint_of_a_gauge_gives_the_functionals_value(has_conductor, method):
    msh = box(3)
    N, bcs = potentials(msh, 1)
    sigma, _, _ = region(msh, lambda x: x[0] < 0.33, 30.0 * has_conductor)
    air = region(msh, lambda x: (x[0] < 0.33) & has_conductor)[2]
    a = curl_curl(N) + RATE * mass(N, sigma)
    v, x = ufl.TestFunction(N), ufl.SpatialCoordinate(msh)
    problem = LinearProblem(a, L := swirl(N), CotreeGauge(N, bcs, cells=air))
    A = problem.solve()
    goal = PHASE * inner(x[0] * x[1], curl(v)[2]) * dx
    z, q = problem.solve_adjoint(goal)
    value = integral(ufl.replace(goal, {v: A}))
    assert q is None and problem.report.set_up == "unchanged"
    assert np.isclose(np.conj(integral(ufl.replace(L, {L.arguments()[0]: z}))), value, 1e-8, 0)
    with pytest.raises(ValueError, match="functional depends on the gauge"):
        problem.solve_adjoint(inner(x[0], v[0]) * dx)
    with pytest.raises(ValueError, match="dJ_dp is for the pressure"):
        problem.solve_adjoint(goal, goal)


def test_adjoint_follows_the_data_and_takes_vectors():
    V = fem.functionspace(box(2), ("RT", 1))
    r = resistance(V.mesh)
    a, L = forms(V, r, tensor=[[1, 0.5], [-0.2, 1]])
    V0 = DivFreeSpace(V, [flux_bc(V, boundary_facets(V.mesh))])
    problem = LinearProblem(a, L, V0)
    with pytest.raises(RuntimeError, match="no adjoint yet"):
        problem.pressure(adjoint=True)
    problem.solve()
    goal = goals(V0)[0]
    before, _ = problem.solve_adjoint(goal)
    r.x.array[:] *= 2
    vector = fem.assemble_vector(fem.form(goal))
    vector.scatter_reverse(la.InsertMode.add)
    after, _ = problem.solve_adjoint(vector)
    assert norm(2 * after - before, V.mesh) < 1e-12 * norm(before, V.mesh)
    idle = ufl.derivative(r * dx, problem.u)
    assert not whole(problem.solve_adjoint(idle)[0]).any()


def test_compiled_form_that_is_not_symmetric_needs_factors():
    V, bcs, a = flow("Lagrange", "all")
    a += inner(ufl.TrialFunction(V).dx(0), ufl.TestFunction(V)) * dx
    V0 = DivFreeSpace(V, bcs)
    problems = [
        LinearProblem(fem.form(a), forms(V)[1], V0, method=m) for m in ("iterative", "direct")
    ]
    for problem in problems:
        problem.solve()
    with pytest.raises(TypeError, match='UFL forms, or method="direct"'):
        problems[0].solve_adjoint(goals(V0)[0])
    assert norm(div(problems[1].solve_adjoint(goals(V0)[0])[0]), V.mesh) < 1e-12


def test_adjoint_leaves_the_last_pressure_alone_and_refuses_a_stale_basis():
    script, a, L = poisson("mixed element", box(2))
    problem = LinearProblem(a, L, script.converted()[0])
    problem.solve()
    before = whole(problem.pressure())
    script.factors[0].value *= 2
    problem.solve_adjoint(functional_of(script))
    assert np.array_equal(whole(problem.pressure()), before)

    V, bcs, a = flow("Lagrange", "all")
    problem = LinearProblem(a, forms(V)[1], V0 := DivFreeSpace(V, bcs))
    problem.solve()
    move_split_mesh(V.mesh, ufl.as_vector([0.1, 0]))
    with pytest.raises(ValueError, match="again"):
        problem.solve_adjoint(goals(V0)[0])
