"""Every solve is right to its tolerance, or raises with the real cause."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support.blocks import Unknown, blocked_solution
from support.darcy import forms
from support.domains import block, boundary_facets, box, named
from support.magnets import curl_curl, potentials, region
from support.oracles import (
    IS_COMPLEX,
    assert_close,
    assert_solves_mixed_system,
    constant,
    mixed_solution,
    norm,
    whole,
)
from support.split_domains import conditions, dofs_on, split, velocities
from support.viscous import viscous_form
from ufl import dx, grad, inner

from dolfinx_divfree import CotreeGauge, DivFreeSpace, LinearProblem, NonlinearProblem, flux_bc
from dolfinx_divfree._errors import StallError
from dolfinx_divfree._linalg import factor
from dolfinx_divfree._linalg.evidence import Evidence, TrueResidual, accepted_answer


def closed(V):
    """Return conditions all round, the arguments, and a force that is no gradient."""
    bcs = [fem.dirichletbc(fem.Function(V), dofs_on(V, boundary_facets(V.mesh)))]
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    return bcs, u, v, inner(ufl.as_vector([x[1], x[0] ** 2]), v) * dx


@pytest.mark.parametrize(
    ("reynolds", "coriolis", "iterates"),
    [(100, 0, True), (0, 1e3, True), (2e4, 0, None), (3e5, 0, False), (0, 1e8, None)],
)
@pytest.mark.in_turn
@pytest.mark.slow
def test_strong_convection_or_rotation_is_solved_or_named(reynolds, coriolis, iterates):
    V = velocities(split(block((13, 12))), 3)
    bcs, u, v, L = closed(V)
    turned = constant(V.mesh, coriolis) * ufl.as_vector([-u[1], u[0]])
    a = viscous_form(V) + inner(constant(V.mesh, reynolds) * u.dx(0) + turned, v) * dx
    V0, exact = DivFreeSpace(V, bcs), mixed_solution(a, L, V, bcs)[0]
    try:
        found = LinearProblem(a, L, V0, method="iterative").solve()
        assert iterates is not False
    except RuntimeError as error:
        assert not iterates and "convection or rotation is too strong" in str(error)
        found = LinearProblem(a, L, V0, method="direct").solve()
    assert_close(whole(found), exact, 1e-7)
    assert_close(whole(LinearProblem(a, L, V0).solve()), exact, 1e-7)


@pytest.mark.parametrize("method", ["direct", "iterative"])
@pytest.mark.parametrize("kind", ["Lagrange", "BDM", "RT", "Darcy"])
@pytest.mark.in_turn
def test_both_sides_of_a_flow_may_have_any_sign(kind, method):
    if kind == "Lagrange":
        V = velocities(split(block((8, 8))), 3)
    else:
        V = fem.functionspace(box(2, 8, ghost=True), ("BDM" if kind == "BDM" else "RT", 2))
    (bcs, *_, L), sign, x = closed(V), constant(V.mesh, 1.0), ufl.SpatialCoordinate(V.mesh)
    a, steps = sign * (forms(V)[0] if kind == "Darcy" else viscous_form(V)), []
    for sign.value in (1, -1, 0.6 - 0.8j) if IS_COMPLEX else (1, -1):
        keywords = {"source": x[0] - 0.5, "method": method, "rtol": 1e-10}
        problem = LinearProblem(a, sign * L, DivFreeSpace(V, bcs), **keywords)
        assert_solves_mixed_system(problem, a, sign * L, bcs, x[0] - 0.5, 1e-7)
        steps.append(problem.report.iterations)
    assert np.ptp(steps) <= 1


@pytest.mark.parametrize("name", ["two_holes", "torus"])
def test_both_sides_in_a_gauge_may_have_any_sign(name):
    N, bcs = potentials(named(name), 2)
    x, curl = ufl.SpatialCoordinate(N.mesh), ufl.curl(ufl.TestFunction(N))
    sign, gauge = constant(N.mesh, 1.0), CotreeGauge(N, bcs)
    a, L = curl_curl(N, sign), sign * inner(x[0] * x[1] * (x if curl.ufl_shape else 1), curl) * dx
    expected = whole(LinearProblem(a, L, gauge, method="direct").solve())
    sign.value = -1
    assert_close(whole(LinearProblem(a, L, gauge, method="iterative").solve()), expected, 1e-7)


@pytest.mark.parametrize("rtol", [1e-3, 1e-5])
@pytest.mark.parametrize("contrast", [1e2, 1e4, 1e6, 1e8])
@pytest.mark.in_turn
def test_soft_fluid_beside_a_stiff_one_is_guarded(contrast, rtol):
    V = velocities(split(block((12, 12)), jiggle=0))
    # The slanted edge cuts through parents, whose stiff children then act as hinges.
    nu = region(V.mesh, lambda x: (x[1] > 0.2 + 0.7 * x[0]) & (x[0] < 0.8), contrast, 1)[0]
    bcs = conditions(V, "all", lambda x: np.outer([1, 0], (x[1] > 0.999) * x[0] * (1 - x[0])))
    a, L = viscous_form(V, nu, symmetric=True), constant(V.mesh, 0.0) * closed(V)[3]
    u = LinearProblem(a, L, DivFreeSpace(V, bcs), method="iterative", rtol=rtol).solve()
    assert_close(whole(u), blocked_solution([[a]], [L], [Unknown(V, bcs, True)])[0][0], 10 * rtol)


def buoyant_flow():
    V = velocities(split(block((9, 8))))
    W, (bcs, _, v, L) = fem.functionspace(V.mesh, ("Lagrange", 1)), closed(V)
    T, s, heating = ufl.TrialFunction(W), ufl.TestFunction(W), constant(V.mesh, 0.0)
    a = [
        [viscous_form(V), -inner(T, v[1]) * dx],
        [None, (inner(grad(T), grad(s)) + inner(T, s)) * dx],
    ]
    return a, [L, inner(heating, s) * dx], DivFreeSpace(V, bcs), W, heating


@pytest.mark.parametrize("level", [0, 1e-200, 1e-30, 1e-15, 1])
def test_block_at_rest_or_nearly_so_is_solved(level):
    a, L, V0, W, heating = buoyant_flow()
    heating.value = level
    u, T = LinearProblem(a, L, [V0, W]).solve()
    assert_close(whole(T), np.full(whole(T).size, level), 1e-10)
    assert_close(whole(u), mixed_solution(a[0][0], L[0], V0.function_space, V0.bcs)[0], 1e-9)


@pytest.mark.skipif(IS_COMPLEX, reason="the convection has no complex derivative")
@pytest.mark.parametrize("level", [0, 1e-30, 300])
def test_newton_step_leaves_a_block_at_rest(level):
    a, L, V0, W, heating = buoyant_flow()
    u, T, heating.value = fem.Function(V0.function_space), fem.Function(W), level
    F = [ufl.action(a[0][0], u) + ufl.action(a[0][1], T) - L[0], ufl.action(a[1][1], T) - L[1]]
    F[1] += ufl.dot(u, grad(T)) * ufl.TestFunction(W) * dx
    NonlinearProblem(F, [u, T], [V0, W]).solve()
    assert_close(whole(T), np.full(whole(T).size, level), 1e-10)
    assert_close(whole(u), mixed_solution(a[0][0], L[0], V0.function_space, V0.bcs)[0], 1e-8)


@pytest.mark.parametrize("kind", ["walls", "some slip"])
def test_flat_cells_fall_back_on_the_mixed_matrix(kind):
    V = velocities(split(block((3, 4)), lambda x: x ** [1, 3] / [1, 100], jiggle=0))
    (_, u, v, L), scale = closed(V), constant(V.mesh, 1.0)
    a, bcs = scale * (viscous_form(V) + inner(u, v) * dx), conditions(V, kind)
    problem = LinearProblem(a, L, DivFreeSpace(V, bcs), method="direct")
    for scale.value in (1, 7):
        (exact,), _ = blocked_solution([[a]], [L], [Unknown(V, bcs, True)])
        assert_close(whole(problem.solve()), exact, 1e-6)
        assert norm(ufl.div(problem.u), V.mesh) < 1e-9 * norm(grad(problem.u), V.mesh)


@pytest.mark.parametrize("status", [-8, -9, -17, -20, -13, -3])
def test_mumps_is_given_more_workspace_or_names_its_cause(status, monkeypatch):
    class Reporting:
        """MUMPS's factors, which report a failure while the workspace is below 200%."""

        def __init__(self, factors):
            self.factors = factors

        def getMumpsInfog(self, index):
            is_short = index == 1 and self.factors.getMumpsIcntl(14) < 200
            return status if is_short else self.factors.getMumpsInfog(index)

    real = factor.mumps_of
    monkeypatch.setattr(factor, "mumps_of", lambda pc: Reporting(real(pc)))
    V = fem.functionspace(box(2), ("RT", 2))
    (a, L), V0 = forms(V), DivFreeSpace(V)
    problem = LinearProblem(a, L, V0, method="direct")
    if status in (-13, -3):
        with pytest.raises(RuntimeError, match={-13: "lacks memory", -3: "Its manual"}[status]):
            problem.solve()
        return
    assert_solves_mixed_system(problem, a, L)
    with pytest.raises(RuntimeError, match=r"workspace\. Raise mat_mumps_icntl_14"):
        LinearProblem(a, L, V0, method="direct", petsc_options={"mat_mumps_icntl_14": 9}).solve()
    options = {"mat_mumps_icntl_14": 300}
    assert_solves_mixed_system(LinearProblem(a, L, V0, petsc_options=options), a, L)


def test_breakdown_is_not_blamed_on_the_number_of_iterations():
    V = fem.functionspace(box(2, 6), ("RT", 2))
    (a, L), V0 = forms(V), DivFreeSpace(V)
    # At each restart, GMRES compares its residual with the true one to this tolerance.
    options = {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_gmres_restart": 5}
    options["ksp_gmres_breakdown_tolerance"] = 1e-300
    with pytest.raises(RuntimeError, match=r"BREAKDOWN.*more iterations would not help"):
        LinearProblem(a, L, V0, method="direct", petsc_options=options).solve()


@pytest.mark.parametrize("unit", [1e-30, 1, 1e30])
@pytest.mark.parametrize(
    ("error", "left", "load", "is_factored", "passes"),
    [
        (9e-9, 9e-9, 1, False, True),
        (2e-8, 1e-9, 1, False, False),
        (1e-9, 2e-8, 1, False, False),
        (3e-8, 1e-13, 1, False, True),
        (5e-8, 1e-13, 1, False, False),
        (9e-6, 9e-14, 1e-3, True, True),
        (9e-6, 9e-14, 1e-3, False, False),
        (9e-6, 2e-13, 1e-3, True, False),
        (2e-5, 9e-14, 1e-3, True, False),
        (1, 9e-4, 1e10, False, True),
        (1, 2e-3, 1e10, False, False),
        (1, 1e-14, 1.1e3, False, True),
        (1, 1e-14, 9e2, False, False),
        (np.nan, 0, 1, True, False),
        (0, np.inf, np.inf, True, False),
    ],
)
def test_driver_accepts_a_stall_only_as_the_manual_says(
    error, left, load, is_factored, passes, unit
):
    residual = TrueResidual(*unit * np.array([[left], [1.0], [load], [1.0]]))
    runs = iter(
        [("u", Evidence(np.array([error]), np.ones(1), residual, is_factored=is_factored))] * 9
    )
    if passes:
        assert accepted_answer(runs, 1e-8, str)[0] == "u"
    else:
        with pytest.raises(StallError, match="The cause"):
            accepted_answer(runs, 1e-8, lambda: "The cause")
    assert len(list(runs)) >= 7


@pytest.mark.parametrize("method", ["direct", "iterative"])
@pytest.mark.parametrize(
    ("contrast", "drop", "outcome"),
    [
        (1e4, 1e5, "right"),
        (1e4, 0, "rest"),
        (1e9, 0, "rest"),
        (1e8, 100, "hydrostatic"),
        (1e9, 1, "hydrostatic"),
        (1e13, 1, "contrast of"),
    ],
)
@pytest.mark.in_turn
def test_round_off_in_a_deep_reservoir_is_not_silent(contrast, drop, outcome, method):
    msh = box(2, 10, jiggle=0)
    r = region(msh, lambda x: abs(x[0] - 0.5) < 0.1, 1e9 * contrast, 1e9)[0]
    walls = mesh.locate_entities_boundary(msh, 1, lambda x: x[1] % 1 == 0)
    msh.geometry.x[:] *= 1e3
    V, x, depth = fem.functionspace(msh, ("RT", 2)), ufl.SpatialCoordinate(msh), constant(msh, 1.0)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    pressure = depth * (3e7 - 1e4 * x[1]) - constant(msh, drop) * x[0] / 1e3
    L = -inner(pressure * ufl.FacetNormal(msh), v) * ufl.ds - inner(1e4 * depth, v[1]) * dx
    problem = LinearProblem(
        r * inner(u, v) * dx, L, DivFreeSpace(V, [flux_bc(V, walls)]), method=method
    )
    if outcome == "rest":
        assert norm(problem.solve(), msh) / 1e3 < 1e-13 * 1e4 / 1e9
        return
    if outcome != "right":
        with pytest.raises(RuntimeError, match=outcome):
            problem.solve()
        depth.value = 0  # The cure.
        r.x.array[:] = np.minimum(r.x.array.real, 1e18)
    speed = drop / (1e12 * (0.8 + 0.2 * min(contrast, 1e9)))
    assert norm(problem.solve() - constant(msh, [speed, 0]), msh) / 1e3 < 1e-5 * speed


@pytest.mark.parametrize("method", ["auto", "iterative"])
def test_weight_on_a_very_soft_chamber_is_not_taken_for_rest(method):
    V = velocities(split(block((8, 8)), jiggle=0))
    nu = region(V.mesh, lambda x: np.abs(x[:2] - 0.5).max(axis=0) < 0.25, 1e-15, 1)[0]
    bcs = conditions(V, "all", lambda x: np.array([-x[1], x[0]]))
    L = inner(constant(V.mesh, 10.0), ufl.TestFunction(V)[1]) * dx
    with pytest.raises(RuntimeError, match="contrast of about"):
        LinearProblem(viscous_form(V, nu, True), L, DivFreeSpace(V, bcs), method=method).solve()


@pytest.mark.parametrize("penalty", [1e6, 1e14, 1e20])
def test_users_own_solver_must_settle_the_soft_cells_too(penalty):
    V = fem.functionspace(box(2, 12), ("RT", 1))
    chi = region(V.mesh, lambda x: np.abs(x[:2] - 0.5).max(axis=0) < 0.2, penalty)[0]
    bcs, u, v, _ = closed(V)
    a, L, options = (1 + chi) * inner(u, v) * dx, inner(chi, v[0]) * dx, {"ksp_type": "gmres"}
    (exact,), _ = blocked_solution([[a]], [L], [Unknown(V, bcs, True)])
    try:
        found = LinearProblem(
            a, L, DivFreeSpace(V, bcs), method="direct", petsc_options=options
        ).solve()
    except RuntimeError as error:
        assert penalty > 1e6 and "default" in str(error)
        found = LinearProblem(a, L, DivFreeSpace(V, bcs), method="direct").solve()
    assert_close(whole(found), exact, 1e-6)
