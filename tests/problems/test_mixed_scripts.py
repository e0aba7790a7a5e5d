"""A mixed script converts by two lines, in either style, and gives what it gave before."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support.domains import block, boundary_facets, box, named
from support.oracles import IS_COMPLEX, assert_close, constant, integral, whole
from support.scripts import STYLES, Script, cavity, element, poisson, side, transport
from support.split_domains import split, velocities
from ufl import div, dx, grad, inner

from dolfinx_divfree import DivFreeSpace, LinearProblem, NonlinearProblem, flux_bc

real_only = pytest.mark.skipif(IS_COMPLEX, reason="the forms have no complex derivative")


def solved(script, a, L, **options):
    spaces, keywords = script.converted()
    problem = LinearProblem(script.blocks(a), script.blocks(L), spaces, **keywords, **options)
    problem.solve()
    return problem


def is_eliminated(problem, script):
    """Return whether the problem has no more unknowns than the subspace alone."""
    spaces, _ = script.converted()
    (V0,) = [
        each
        for each in ([spaces] if script.is_element else spaces)
        if isinstance(each, DivFreeSpace)
    ]
    return f": {V0.dim:,} unknowns" in repr(problem)


@pytest.mark.parametrize(
    ("shape", "order", "signs"),
    [("island", "up", (1, 1)), ("cavity", "pu", (-1e9, 1e-12)), ("squares", "up", (-1, 1))],
)
@pytest.mark.parametrize("style", STYLES)
def test_mixed_poisson_converts(style, shape, order, signs, method):
    msh = box(2, simplex=False) if shape == "squares" else named(shape, ranks="scatter")
    script, a, L = poisson(style, msh, 1 if shape == "cavity" else 2, order, signs)
    problem = solved(script, a, L)
    script.assert_close(problem.u, script.solution(a, L), 1e-9)
    assert is_eliminated(problem, script)
    assert problem.report.method == method

    for factor in script.factors:
        factor.value *= -3
    script.assert_close(problem.solve(), script.solution(a, L), 1e-9)
    own = problem.u.sub(order.index("p")) if script.is_element else problem.u[order.index("p")]
    assert abs(integral(abs(problem.pressure() - own) * dx)) == 0


@pytest.mark.parametrize(("family", "degree"), [("BDM", 2), ("Lagrange", 3)])
@pytest.mark.parametrize("style", STYLES)
def test_stokes_with_a_pinned_pressure_converts(style, family, degree, method):
    msh = box(2, ghost=True) if family == "BDM" else split(block((3, 3)), ranks="scatter")
    script, a, L = cavity(style, msh, family, degree=degree)
    problem = solved(script, a, L)
    script.assert_close(problem.u, script.solution(a, L), 1e-8)
    assert is_eliminated(problem, script)


@real_only
@pytest.mark.parametrize("has_jacobian", [False, True])
@pytest.mark.parametrize("style", STYLES)
def test_navier_stokes_converts(style, has_jacobian, method):
    script, a, L = cavity(style, box(2, ghost=True), nonlinear=True)
    expected = script.root(a - L)
    spaces, keywords = script.converted()
    if has_jacobian:
        keywords["J"] = script.blocks(script.jacobian(a - L))
    problem = NonlinearProblem(script.blocks(a - L), script.w, spaces, **keywords)
    assert problem.solve() is script.w or not script.is_element
    script.assert_close(script.w, expected, 1e-8)
    assert is_eliminated(problem, script)
    problem.solve()
    assert problem.report.iterations <= 1


@real_only
@pytest.mark.parametrize("order", ["uTp", "pTu"])
@pytest.mark.parametrize("style", STYLES)
def test_tracer_in_the_pressures_element_stays_a_plain_unknown(style, order, method):
    msh = box(2, ghost=True)
    elements = {"u": element(msh, "RT", 2), "p": element(msh, "DG", 1), "T": element(msh, "DG", 1)}
    script = Script(style, msh, **{name: elements[name] for name in order})
    u, p, T, v, q, s = (each[name] for each in (script.unknown, script.test) for name in "upT")
    x = ufl.SpatialCoordinate(msh)
    F = inner(u, v) * dx - p * div(v) * dx - 0.3 * T * v[1] * dx + (div(u) - x[1]) * q * dx
    F += transport(T, s, u, msh) - 4 * x[0] * s * dx
    script.fix("u", side(msh, 0, 0))
    expected = script.root(F)
    spaces, keywords = script.converted()
    problem = NonlinearProblem(F, script.w, spaces, **keywords)
    script.assert_close(problem.solve(), expected, 1e-8)
    found = whole(problem.pressure())
    assert_close(np.sort(found), np.sort(script.fields(expected)[order.index("p")]), 1e-8)


VARIANTS = {
    "storage": lambda p, q, v, x, zero: 3 * inner(p, q) * dx,
    "a force from the pressure": lambda p, q, v, x, zero: 0.2 * inner(p, v[0]) * dx,
    "a factor that varies": lambda p, q, v, x, zero: 0.1 * x[0] * inner(p, div(v)) * dx,
    "a term that is zero for now": lambda p, q, v, x, zero: zero * p * v[0] * dx,
    "a rule that is not exact": lambda p, q, v, x, zero: 0.1 * inner(p, div(v)) * dx(degree=1),
    "half of the divergence": lambda p, q, v, x, zero: 0.1 * inner(p, v[0].dx(0)) * dx,
}


@real_only
@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("style", STYLES)
def test_pressure_with_other_terms_stays_an_unknown(style, variant):
    script, a, L = poisson(style, box(2), signs=(-1, 1))
    x, zero = ufl.SpatialCoordinate(script.mesh), constant(script.mesh, 0)
    a += VARIANTS[variant](script.trial["p"], script.test["p"], script.test["u"], x, zero)
    problem = solved(script, a, L)
    script.assert_close(problem.u, script.solution(a, L), 1e-9)
    assert not is_eliminated(problem, script)


@real_only
@pytest.mark.parametrize("style", STYLES)
def test_pressure_in_a_condition_stays_an_unknown(style):
    script, _, L = poisson(style, box(2))
    u, p, v, q = (each[name] for each in (script.unknown, script.test) for name in "up")
    push = ufl.conditional(ufl.lt(p, -1e3), 5.0, ufl.conditional(ufl.eq(p, 0), 0.0, 1.0))
    F = inner(u, v) * dx + p * div(v) * dx + div(u) * q * dx + push * v[0] * dx - L
    expected = script.root(F)
    spaces, keywords = script.converted()
    script.assert_close(NonlinearProblem(F, script.w, spaces, **keywords).solve(), expected, 1e-8)


@pytest.mark.parametrize("style", STYLES)
def test_pin_in_an_open_domain_is_a_condition_like_any_other(style):
    script, a, L = poisson(style, box(2))
    script.pin("p", 0.3)
    script.assert_close(solved(script, a, L).u, script.solution(a, L), 1e-9)


@real_only
def test_nested_element_with_two_flows_and_views_of_the_unknown():
    msh = box(2, ranks="scatter")
    pair = basix.ufl.mixed_element([element(msh, "RT", 1), element(msh, "DG", 0)])
    script = Script("mixed element", msh, first=pair, T=element(msh, "Lagrange", 1), second=pair)
    W, w = script.W, script.w
    x = ufl.SpatialCoordinate(msh)

    def residual(T):
        F = inner(grad(script.unknown["T"]), grad(script.test["T"])) * dx
        for name, force in (("first", T**2), ("second", script.unknown["first"][1])):
            own, test = script.unknown[name], script.test[name]
            u, v = (ufl.as_vector([each[0], each[1]]) for each in (own, test))
            F += (inner(u, v) - own[2] * div(v) + (div(u) - x[0]) * test[2] - force * v[0]) * dx
        return F

    script.fix("T", boundary_facets(msh), lambda x: 1 + x[0] * x[1])
    script.bcs += [flux_bc(W.sub(n).sub(0), side(msh, 0, 0), 0.5 + n) for n in (0, 2)]
    expected = script.root(residual(script.unknown["T"]))
    flows = [DivFreeSpace(W.sub(n).sub(0), script.bcs) for n in (2, 0)]
    problem = NonlinearProblem(residual(w.sub(1)), w, flows)
    assert_close(whole(problem.solve()), expected, 1e-9)
    assert abs(integral(abs(problem.pressure(3) - w.sub(2).sub(1)) * dx)) == 0


def test_flux_bc_on_a_view_is_a_condition_on_the_mixed_space():
    script, _, _ = poisson("mixed element", box(2, ranks="scatter"))
    msh = script.mesh
    w = fem.Function(script.W)
    flux_bc(script.W.sub(0), boundary_facets(msh), 2.0).set(w.x.array)
    assert np.isclose(integral(div(ufl.split(w)[0]) * dx), 8)


def test_slip_wall_on_a_view_and_a_condition_on_the_whole_space():
    script, a, L = cavity("mixed element", split(block((3, 3))), "Lagrange", pin=False)
    msh, W = script.mesh, script.W
    walls = np.r_[side(msh, 1, 0), side(msh, 1, 1)]
    inlet = fem.Function(W)
    inlet.sub(0).interpolate(lambda x: [x[1] * (1 - x[1]), 0 * x[0]])
    on_whole = fem.dirichletbc(inlet, fem.locate_dofs_topological(W, 1, side(msh, 0, 0)))
    w = LinearProblem(a, L, DivFreeSpace(W.sub(0), [flux_bc(W.sub(0), walls), on_whole])).solve()

    dofs = fem.locate_dofs_topological(W.sub(0).sub(1), 1, walls)
    script.bcs = [fem.dirichletbc(constant(msh, 0), dofs, W.sub(0).sub(1)), on_whole]
    script.assert_close(w, script.solution(a, L), 1e-8)


def test_compiled_blocks_convert():
    script, a, L = poisson("mixed function space", box(2))
    spaces, keywords = script.converted()
    compiled = [fem.form(ufl.extract_blocks(each)) for each in (a, L)]
    w = LinearProblem(*compiled, spaces, **keywords).solve()
    script.assert_close(w, script.solution(a, L), 1e-9)


def test_pressure_fills_a_function_or_a_view():
    script, a, L = poisson("mixed element", box(2, ranks="scatter"))
    problem = solved(script, a, L, u=script.w)
    other = fem.Function(script.W)
    assert problem.u is script.w
    problem.pressure(out=other.sub(1))
    assert np.array_equal(*(script.fields(whole(each))[1] for each in (other, script.w)))
    with pytest.raises(ValueError, match="out must be on the problem's mesh, with"):
        problem.pressure(out=other.sub(0))


@pytest.mark.parametrize("is_split", [False, True])
def test_taylor_hood_is_refused_with_lines_that_work(is_split):
    def solve(msh, pressure):
        velocity = element(msh, "Lagrange", 2, is_vector=True)
        script = Script("mixed element", msh, u=velocity, p=element(msh, pressure, 1))
        u, p, v, q = (each[name] for each in (script.trial, script.test) for name in "up")
        a = (inner(grad(u), grad(v)) - inner(p, div(v)) + inner(div(u), q)) * dx
        L = inner(ufl.SpatialCoordinate(msh)[1], v[0]) * dx
        script.fix("u", side(msh, 0, 0))
        script.assert_close(solved(script, a, L).u, script.solution(a, L), 1e-9)

    lines = (
        r'element\("DG", mesh.basix_cell\(\), 1\)' if is_split else r"barycentric_refine.*\"DG\""
    )
    with pytest.raises(ValueError, match=lines):
        solve(split(block((3, 3))) if is_split else box(2), "Lagrange")
    solve(split(block((3, 3))), "DG")


def test_other_attempts_at_a_mixed_element_are_told_what_to_write():
    script, a, L = poisson("mixed element", box(2))
    W = script.W
    V0 = DivFreeSpace(W.sub(0), script.bcs)
    collapsed = W.sub(0).collapse()[0]
    attempts = [
        lambda: LinearProblem(ufl.extract_blocks(a), ufl.extract_blocks(L), [V0, W.sub(1)]),
        lambda: LinearProblem(fem.form(a), fem.form(L), V0),
        lambda: LinearProblem(a, fem.form(L), V0),
        lambda: LinearProblem(a, L, DivFreeSpace(collapsed)),
        lambda: DivFreeSpace(W),
        lambda: DivFreeSpace(W.sub(0), [flux_bc(collapsed, side(script.mesh, 0, 0))]),
    ]
    for attempt in attempts:
        with pytest.raises((TypeError, ValueError), match=r"W\.sub\([0i]\)"):
            attempt()
    w = LinearProblem(a, L, [V0, W.sub(1)], bcs=script.bcs).solve()
    script.assert_close(w, script.solution(a, L), 1e-9)
    script.factors[0].value = 0
    with pytest.raises(ValueError, match=r"factor on .* is zero"):
        LinearProblem(a, L, V0).solve()


@real_only
def test_view_of_the_unknown_in_a_flux_is_refused():
    script, a, L = cavity("mixed element", box(2, ghost=True), nonlinear=True, pin=False)
    facets = mesh.exterior_facet_indices(script.mesh.topology)
    V0 = DivFreeSpace(script.W.sub(0), [flux_bc(script.W.sub(0), facets, script.w.sub(1))])
    with pytest.raises(ValueError, match="flux_bc holds an unknown"):
        NonlinearProblem(a - L, script.w, V0)


def test_terms_in_variables_are_split_too():
    script, a, L = poisson("mixed element", box(2))
    u, v = script.trial["u"], script.test["u"]
    drag = ufl.diff(ufl.dot(w := ufl.variable(u), w), w) + ufl.variable(u)
    problem = solved(script, a + inner(drag, v) * dx, L)
    script.assert_close(problem.u, script.solution(a + 3 * inner(u, v) * dx, L), 1e-9)
    assert is_eliminated(problem, script)


def test_collapsed_space_that_is_not_continuous_is_refused():
    script, _, _ = cavity("mixed element", split(block((3, 3)), ghost=True), "Lagrange", degree=3)
    u = fem.Function(script.W.sub(0).collapse()[0])
    u.x.array[:] = np.arange(u.x.array.size)
    u.x.scatter_forward()
    if abs(integral(inner(ufl.jump(u), ufl.jump(u)) * ufl.dS)) < 1e-9:
        pytest.skip("this DOLFINx orients the edges of a collapsed space")
    with pytest.raises(ValueError, match=r"Pass W\.sub\(i\) itself"):
        DivFreeSpace(u.function_space)


def sealed(style, nonlinear=False):
    """Return a script for Darcy flow in a closed box, with one dof of the pressure held."""
    msh = box(2, ghost=True)
    script = Script(style, msh, u=element(msh, "RT", 1), p=element(msh, "DG", 0))
    own = script.unknown if nonlinear else script.trial
    u, p, v, q = own["u"], own["p"], script.test["u"], script.test["p"]
    script.fix("u", boundary_facets(msh))
    script.pin("p", 3.0)
    a = (inner(u, v) - inner(p, div(v)) + inner(div(u), q)) * dx
    return script, a, inner(ufl.SpatialCoordinate(msh)[1], v[0]) * dx


@pytest.mark.parametrize("kind", ["a filler", "a net source", "grad-div"])
@pytest.mark.parametrize("style", STYLES)
def test_held_dof_that_is_eliminated_takes_what_does_not_balance(style, kind, method):
    script, a, L = sealed(style)
    u, p, v, q = (each[name] for each in (script.trial, script.test) for name in "up")
    filler = constant(script.mesh, 0)
    a += filler * inner(p, q) * dx if kind == "a filler" else 0
    a += inner(div(u), div(v)) * dx if kind == "grad-div" else 0
    L += inner(constant(script.mesh, kind != "a filler"), q) * dx
    problem = solved(script, a, L)
    script.assert_close(problem.u, script.solution(a, L), 1e-9)
    assert is_eliminated(problem, script)
    if kind == "a filler":
        filler.value = 1
        with pytest.raises(ValueError, match="Build the problem again"):
            problem.solve()


@real_only
@pytest.mark.parametrize("kind", ["two wells", "a further force"])
@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize("style", STYLES)
def test_held_dofs_of_a_pressure_that_stays_an_unknown(style, nonlinear, kind):
    script, a, L = sealed(style, nonlinear)
    msh, own = script.mesh, script.unknown if nonlinear else script.trial
    if kind == "two wells":
        owned = msh.topology.index_map(2).size_local
        last = np.arange(owned, dtype=np.int32)[owned - (msh.comm.rank == msh.comm.size - 1) :]
        script.fix("p", last, lambda x: 1 + 0 * x[0], 2, first_only=True)
    else:
        a += 0.3 * own["p"] * script.test["u"][1] * dx
    spaces, keywords = script.converted()
    if nonlinear:
        expected = script.root(a - L)
        found = NonlinearProblem(a - L, script.w, spaces, **keywords).solve()
    else:
        expected, found = script.solution(a, L), solved(script, a, L).u
        with pytest.raises(ValueError, match="holds dofs of a pressure"):
            solved(script, a, L, method="iterative")
    script.assert_close(found, expected, 1e-9)


def test_report_of_a_closed_piece_leaves_its_multiplier_out():
    for n in (3, 4, 5):
        script, a, L = cavity("mixed element", box(2, n, ghost=True), pin=False)
        a += constant(script.mesh, 0) * inner(script.trial["p"], script.test["p"]) * dx
        assert solved(script, a, L).report.error < 1e-9


@real_only
@pytest.mark.parametrize("kind", ["a stress", "thermal expansion", "a power law"])
def test_tracer_with_a_force_of_first_order_is_no_pressure(kind):
    V = velocities(split(block((2, 2)), ghost=True))
    msh, Q = V.mesh, fem.functionspace(V.mesh, ("DG", 1))
    u, T, v, s = fem.Function(V), fem.Function(Q), ufl.TestFunction(V), ufl.TestFunction(Q)
    x, strain = ufl.SpatialCoordinate(msh), ufl.sym(grad(u))
    u.interpolate(lambda x: [x[1], 0 * x[0]])
    stress = {
        "a stress": T * ufl.as_matrix([[1, 0], [0, -1]]),
        "thermal expansion": T * ufl.Identity(2),
        "a power law": 0.05 * ufl.exp(-T) * inner(strain, strain) ** -0.1 * strain,
    }[kind]
    F = [
        (inner(grad(u) + stress, grad(v)) - x[1] * v[0]) * dx(degree=4),
        transport(T, s, u, msh) - (1 + x[0]) * s * dx,
    ]
    floor = fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, 1, side(msh, 1, 0)))
    NonlinearProblem(F, [u, T], [DivFreeSpace(V, [floor]), Q]).solve()
    assert integral(div(u) ** 2 * dx) < 1e-24 < 1e-4 < integral(u**2 * dx)


@real_only
@pytest.mark.parametrize("kind", ["a stress", "by parts", "a root", "a switch", "rough data"])
def test_other_ways_to_write_a_mixed_form(kind):
    script, a, L = poisson("mixed element", box(2, ghost=True), signs=(0, 1))
    msh, p, v, q = script.mesh, script.trial["p"], script.test["u"], script.test["p"]
    c, n, x = constant(msh, 0.3), ufl.FacetNormal(msh), ufl.SpatialCoordinate(msh)
    on_facets = ufl.dot(ufl.jump(p, n), ufl.avg(v)) * ufl.dS + p * ufl.dot(v, n) * ufl.ds
    a = (
        ufl.replace(a, {script.factors[0]: 0})
        + {
            "a stress": inner(-p * ufl.Identity(2), ufl.sym(grad(v))) * dx,
            "by parts": ufl.dot(grad(p), v) * dx - on_facets,
            "a root": ufl.sqrt(1 - c**2) * p * div(v) * dx,
            "a switch": p * (div(v) + ufl.conditional(c < 0.5, 0.2, 0) * v[0]) * dx,
            "rough data": p * div(v) * dx,
        }[kind]
    )
    L += ufl.exp(-((x[0] - 0.5) ** 2) / 0.02) * q * dx if kind == "rough data" else 0
    script.assert_close(solved(script, a, L).u, script.solution(a, L), 1e-9)
