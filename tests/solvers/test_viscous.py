"""The iterative method for viscous flow gives the mixed solution."""

import re

import basix
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from drawn.problems import few_cells
from support.darcy import balanced_data
from support.domains import COMM, block, boundary_facets, box, named
from support.magnets import region
from support.oracles import (
    IS_COMPLEX,
    assert_close,
    assert_solves_mixed_system,
    constant,
    mixed_newton,
    norm,
    whole,
)
from support.split_domains import conditions, dofs_on, split, velocities
from support.viscous import energy_error, geometry, split_with_walls, viscous_form
from ufl.algorithms import Transformer

from dolfinx_divfree import DivFreeSpace, LinearProblem, NonlinearProblem, flux_bc
from dolfinx_divfree._fem.hooks import integrands, terms
from dolfinx_divfree._parallel import memory
from dolfinx_divfree._shortcuts import lowered
from dolfinx_divfree._solvers import linears
from dolfinx_divfree._spaces.constraints import divergence, lagrange

TIGHT = {"method": "iterative", "rtol": 1e-11}


def on_square(n, element):
    """Return an H(div) space, or with no element Lagrange's on the split."""
    if element:
        return fem.functionspace(box(2, n, ghost=True), element)
    return velocities(split(block((n, n))))


def brinkman(V, length=1.0, viscosity=1.0, drag=1.0, symmetric=False):
    u, v, msh = ufl.TrialFunction(V), ufl.TestFunction(V), V.mesh
    x, nu = ufl.SpatialCoordinate(msh) / constant(msh, length), constant(msh, viscosity)
    a = viscous_form(V, nu, symmetric)
    a += constant(msh, viscosity * drag / length**2) * ufl.inner(u, v) * ufl.dx
    force = constant(msh, (1 + 1j if IS_COMPLEX else 1) * viscosity / length**2) * x[0] * x[1]
    return a, ufl.inner(force, v[0]) * ufl.dx


@pytest.mark.parametrize("kind", ["none", "all", "patches", "slip", "some slip"])
@pytest.mark.parametrize(("name", "degree"), [("island", 2), ("two_holes", 4), ("torus", 3)])
@pytest.mark.in_turn
def test_lagrange_on_any_topology_and_conditions(name, degree, kind):
    V = velocities(split(name, ranks="scatter" if degree > 2 else None, ghost=degree == 3), degree)
    dim, x = V.mesh.topology.dim, ufl.SpatialCoordinate(V.mesh)
    bcs = conditions(V, kind, lambda x: np.array([x[0] ** 2, x[0] * x[1], 1 + x[0]][:dim]))
    (a, L), source = brinkman(V, symmetric=degree == 2), 3 * x[0] - 1.5 * (kind == "slip")
    problem = LinearProblem(a, L, DivFreeSpace(V, bcs), source=source, **TIGHT)
    assert_solves_mixed_system(problem, a, L, bcs, source, 1e-8)


@pytest.mark.parametrize("kind", ["none", "all", "barriers"])
@pytest.mark.parametrize(
    ("name", "simplex", "element"),
    [
        ("island", True, ("RT", 3)),
        ("two_holes", True, ("BDM", 2)),
        ("two_holes", False, ("RT", 2)),
        ("torus", True, ("BDM", 1)),
        ("torus", True, ("RT", 1)),
        ("hollow_torus", False, ("RT", 1)),
    ],
)
@pytest.mark.in_turn
def test_interior_penalty_on_any_topology_and_conditions(name, simplex, element, kind):
    ranks = "scatter" if kind == "all" else None
    V = fem.functionspace(named(name, simplex=simplex, ghost=True, ranks=ranks), element)
    (a, L), (bcs, source) = brinkman(V), balanced_data(V, kind)
    problem = LinearProblem(a, L, DivFreeSpace(V, bcs), source=source, **TIGHT)
    assert_solves_mixed_system(problem, a, L, bcs, source, 1e-8)


@pytest.mark.parametrize(("name", "degree"), [("square", 6), ("pinched_vertex", 4)])
@pytest.mark.in_turn
def test_lagrange_of_high_degree(name, degree):
    V = velocities(split(name), degree)
    (a, L), bcs = brinkman(V), conditions(V, "walls")
    problem = LinearProblem(a, L, DivFreeSpace(V, bcs), **TIGHT)
    assert_solves_mixed_system(problem, a, L, bcs, tolerance=1e-8)


SHAPES = {
    "microchannel": (lambda x: 1e-6 * x, 1e-6, 1e-3),
    "mantle": (lambda x: 1e6 * (x + 5), 1e6, 1e21),
    "flat and turned": (lambda x: x @ [[0.8, 0.6], [-0.006, 0.008]], 1, 1),
    "graded": (lambda x: x**4, 1, 1),
}


@pytest.mark.parametrize("drag", [0, 1e4, 1e12])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.in_turn
def test_units_shapes_and_the_range_from_stokes_to_darcy(shape, drag):
    transform, length, viscosity = SHAPES[shape]
    V = velocities(split(block((7, 5), (1, 1), (3, 3), (5, 1)), transform))
    bcs = [fem.dirichletbc(fem.Function(V), dofs_on(V, boundary_facets(V.mesh)))]
    a, L = brinkman(V, length, viscosity, drag)
    problem = LinearProblem(a, L, DivFreeSpace(V, bcs), **TIGHT)
    assert_solves_mixed_system(problem, a, L, bcs, tolerance=1e-8)


@pytest.mark.parametrize("contrast", [1, 1e4, 1e-4])
@pytest.mark.parametrize("element", [None, ("BDM", 2)])
@pytest.mark.in_turn
@pytest.mark.slow
def test_rtol_bounds_the_error_and_mass_is_conserved(element, contrast):
    V = on_square(24, element)
    bcs = [fem.dirichletbc(fem.Function(V), dofs_on(V, boundary_facets(V.mesh)))]
    nu = region(V.mesh, lambda x: np.sin(9 * x[0]) * np.sin(8 * x[1]) > 0.3, contrast, 1)[0]
    a, L, V0 = viscous_form(V, nu, symmetric=True), brinkman(V)[1], DivFreeSpace(V, bcs)
    exact = LinearProblem(a, L, V0, method="direct").solve()
    for rtol in (0.3, 1e-2, 1e-5, 1e-8):
        u = LinearProblem(a, L, V0, method="iterative", rtol=rtol).solve()
        assert energy_error(a, u, exact) <= rtol
        assert norm(ufl.div(u), V.mesh) < 1e-12 * norm(ufl.grad(u), V.mesh)


@pytest.mark.parametrize(
    ("name", "degree", "kind"),
    [
        ("torus", 3, "transport"),
        ("two_holes", 4, "transport"),
        ("two_holes", 3, "Newton"),
        ("two_holes", 2, "subdomains and walls"),
        ("two_holes", 2, "other elements"),
        ("two_holes", 2, "second derivatives"),
        ("two_holes", 2, "vertex rule"),
        ("two_holes", 2, "wrong rule"),
        ("two_holes", 2, "variable in a few cells"),
        ("two_holes", 2, "wrong in a few cells"),
        ("two_holes", 2, "nested"),
    ],
)
@pytest.mark.in_turn
@lowered(terms=0)
def test_pointwise_terms_stand_in_for_the_kernel_where_they_can(name, degree, kind, monkeypatch):
    verdicts, layers = [], terms.CellTerms.layers

    def watched(self, cells):
        found = layers(self, cells)
        verdicts.extend(found[2][cells >= 0])
        return found

    monkeypatch.setattr(terms.CellTerms, "layers", watched)
    V = velocities(msh := split(name, ranks="scatter", ghost=True), degree)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    nu, tags = region(msh, lambda x: x[0] < 0.45, 30, 1)[0], _halves(msh)
    wind, flux = fem.Function(V), fem.Function(fem.functionspace(msh, ("RT", 2)))
    for each in (wind, flux):
        each.interpolate(lambda x: 3 * np.sin(2 * x[1::-1] + 1)[np.arange(len(u)) % 2])
    dx, turn = ufl.dx(subdomain_data=tags), constant(msh, 1j if IS_COMPLEX else 1)
    rate = ufl.grad(u) if kind == "transport" else ufl.sym(ufl.grad(u))
    a = ufl.inner(nu * rate, ufl.grad(v)) * dx
    a += ufl.inner(ufl.grad(u) * wind + 9 * turn * u, v) * dx(degree=2 * degree)
    if kind == "Newton":
        thinning = (1 + ufl.inner(ufl.grad(wind), ufl.grad(wind))) ** -0.2
        F = ufl.inner(ufl.grad(wind) * wind, v) + ufl.inner(thinning * ufl.grad(wind), ufl.grad(v))
        a += ufl.derivative(F * dx(degree=5), wind, u) if not IS_COMPLEX else 0
    elif kind == "subdomains and walls":
        a += ufl.inner(9 * x[0] * u[0], v[1]) * dx(1) + ufl.inner(u, v) * dx(2, degree=1)
        a += ufl.inner(u, ufl.grad(v) * wind) * dx((1, 2)) + ufl.inner(x[1] * u, v) * ufl.ds
    elif kind == "other elements":
        drag = ufl.conditional(ufl.real(x[0]) < 0.6, u, 3 * u) / ufl.CellDiameter(msh)
        a += ufl.inner(drag + ufl.grad(u) * flux, v) * dx
    elif kind == "second derivatives":
        a += 1e-3 * ufl.inner(u.dx(0, 0), v.dx(0, 0)) * dx
    elif kind == "vertex rule":
        a += ufl.inner(9 * u, v) * dx(degree=1, scheme="vertex")
    elif kind == "wrong rule":  # As if another FFCx chose its points otherwise.
        rule = basix.make_quadrature(msh.basix_cell(), 3)
        monkeypatch.setattr(integrands, "_rule", lambda *_: rule)
    elif "few cells" in kind:
        tensor = constant(msh, np.diag([1e4, 1e2])) * few_cells(msh, 0)
        a += ufl.inner(ufl.variable(tensor) * u, v) * dx
        if "wrong" in kind:  # As UFL's own does, give all components the value of the first.
            monkeypatch.delattr(integrands._Expander, "variable")
            monkeypatch.setattr(Transformer, "_handlers_cache", {})
    elif kind == "nested":  # Its tree has 4^16 leaves.
        stress = strain = 1 + ufl.inner(wind, wind)
        for _ in range(16):
            stress -= (stress + stress**3 - strain) / (1 + 3 * stress**2)
        a += ufl.inner(stress * ufl.sym(ufl.grad(u)), ufl.grad(v)) * dx(degree=4)
    L, bcs = brinkman(V)[1], conditions(V, "walls")
    problem = LinearProblem(a, L, DivFreeSpace(V, bcs), source=x[1], **TIGHT)
    for _ in range(2):
        assert_solves_mixed_system(problem, a, L, bcs, x[1], 1e-8)
        nu.x.array[:] **= 0.5
    direct = LinearProblem(a, L, DivFreeSpace(V, bcs), source=x[1], method="direct")
    assert_solves_mixed_system(direct, a, L, bcs, x[1])
    is_unsuitable = kind in ("second derivatives", "vertex rule", "wrong rule")
    served, count = COMM.allreduce(np.array([sum(verdicts), len(verdicts)]))
    if kind == "wrong in a few cells":
        assert 0.9 * count < served < count
    elif kind == "subdomains and walls":  # FFCx gets the action of a rule of one point wrong.
        assert served > 0.3 * count
    else:
        assert served == (0 if is_unsuitable else count)


def _halves(msh):
    dim = msh.topology.dim
    cells = np.arange(msh.topology.index_map(dim).size_local, dtype=np.int32)
    sides = 1 + (mesh.compute_midpoints(msh, dim, cells)[:, 1] > 0.4)
    return mesh.meshtags(msh, dim, cells, sides.astype(np.int32))


def test_gradient_force_costs_no_digits_and_leaves_a_fluid_at_rest():
    V = velocities(split(block((10, 10))))
    V0, (a, L), x = (
        DivFreeSpace(V, conditions(V, "all")),
        brinkman(V),
        ufl.SpatialCoordinate(V.mesh),
    )
    weight, push = constant(V.mesh, 0.0), constant(V.mesh, 1e3)
    potential = x[0] ** 3 * x[1] ** 2
    L = push * L + weight * ufl.inner(ufl.grad(potential), ufl.TestFunction(V)) * ufl.dx
    problem = LinearProblem(a, L, V0, method="iterative", rtol=1e-9)
    plain, weight.value = whole(problem.solve()), 1e7
    assert_close(whole(problem.solve()), plain, 1e-8)
    push.value = 0
    assert np.abs(whole(problem.solve())).max() < 1e-8 * np.abs(plain).max()
    assert norm(problem.pressure() / 1e7 - potential + 1 / 12, V.mesh) < 1e-3
    weight.value = 0
    assert not whole(problem.solve()).any()


@pytest.mark.skipif(not IS_COMPLEX, reason="needs a complex build of PETSc")
def test_complex_mass_term_of_an_oscillating_flow():
    V = velocities(split(block((8, 8))))
    (a, L), bcs = brinkman(V, drag=300j), conditions(V, "walls")
    problem = LinearProblem(a, L, DivFreeSpace(V, bcs), **TIGHT)
    assert_solves_mixed_system(problem, a, L, bcs, tolerance=1e-8)


def test_rigid_motion_has_no_energy_and_is_found():
    V = velocities(split(block((6, 6))))
    bcs = conditions(V, "all", lambda x: np.array([1 - x[1], x[0]]))
    u = LinearProblem(
        viscous_form(V, symmetric=True), None, DivFreeSpace(V, bcs), method="iterative"
    ).solve()
    assert_close(whole(u), whole(bcs[0].g), 1e-9)


@pytest.mark.parametrize("element", [None, ("RT", 2)])
@pytest.mark.in_turn
def test_inactive_cells_may_hold_anything(element):
    msh = (
        box(2, 6, jiggle=0, ghost=True)
        if element
        else split(block((6, 6)), lambda x: np.round(6 * x) / 6)
    )
    V = fem.functionspace(msh, element) if element else velocities(msh)
    nu, cells, *_ = region(msh, lambda x: np.abs(x[:2] - 0.5).max(axis=0) > 1 / 6, 1, np.nan)
    a, L = viscous_form(V, nu), brinkman(V)[1]
    if element:  # The penalty beside the inactive cells must be finite.
        nu.x.array[np.isnan(nu.x.array)] = 1
    a += ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
    V0 = DivFreeSpace(V, cells=cells)
    direct = LinearProblem(a, L, V0, source=1.0, method="direct")
    problem = LinearProblem(a, L, V0, source=1.0, **TIGHT)
    assert_close(whole(problem.solve()), whole(direct.solve()), 1e-8)
    assert_close(whole(problem.pressure()), whole(direct.pressure()), 1e-8)


@pytest.mark.parametrize("element", [None, ("BDM", 2)])
@pytest.mark.in_turn
def test_no_basis_is_built_and_the_pressure_is_that_of_the_last_solve(element, monkeypatch):
    V = on_square(4, element)
    (a, L), factor = brinkman(V), constant(V.mesh, 1.0)
    with monkeypatch.context() as patch:
        patch.delattr(divergence, "LowestOrderBasis")
        patch.delattr(lagrange, "split_basis")
        problem = LinearProblem(factor * a, L, DivFreeSpace(V), source=1.0, **TIGHT)
        assert_solves_mixed_system(problem, a, L, source=constant(V.mesh, 1.0), tolerance=1e-8)
        factor.value = 3
        problem.solve()
        factor.value = 7
        pressure = whole(problem.pressure())
    expected = LinearProblem(3 * a, L, DivFreeSpace(V), source=1.0, method="direct")
    expected.solve()
    assert_close(pressure, whole(expected.pressure()), 1e-8)


@pytest.mark.large
@pytest.mark.in_turn
@pytest.mark.parametrize("name", ["square", "cube"])
def test_coarse_level_may_be_gamg(name, monkeypatch):
    V, bc = split_with_walls(geometry(name, 40 if name == "square" else 5))
    a, L = brinkman(V, symmetric=True)
    problem = LinearProblem(a, L, DivFreeSpace(V, [bc]), method="iterative")
    exact, steps = problem.solve().copy(), problem.report.iterations
    monkeypatch.setattr(linears, "MAX_FACTORED_SIZE", {2: 0, 3: 0})
    options = {"coarse_pc_gamg_coarse_eq_limit": 50}
    problem = LinearProblem(a, L, DivFreeSpace(V, [bc]), method="iterative", petsc_options=options)
    assert energy_error(a, problem.solve(), exact) < 2e-8
    assert problem.report.iterations <= 1.5 * steps


@pytest.mark.skipif(IS_COMPLEX, reason="the power law has no complex derivative")
@pytest.mark.parametrize("power", [0, -0.25, 0.25])
@pytest.mark.in_turn
def test_newton_for_navier_stokes_and_power_laws(power):
    V = velocities(split(block((8, 8))))
    bcs = conditions(
        V,
        "all",
        lambda x: np.array([x[1] ** 8 * 4 * x[0] * (1 - x[0]) * np.isclose(x[1], 1), 0 * x[0]]),
    )
    u, v = fem.Function(V), ufl.TestFunction(V)
    D = ufl.sym(ufl.grad(u))
    stress = 0.02 * (1e-2 + ufl.inner(D, D)) ** constant(V.mesh, power) * D
    F = (ufl.inner(stress, ufl.grad(v)) + ufl.inner(ufl.grad(u) * u, v)) * ufl.dx(degree=5)
    problem = NonlinearProblem(F, u, DivFreeSpace(V, bcs), method="iterative")
    velocity, pressure = whole(problem.solve()), whole(problem.pressure())
    expected = mixed_newton(F, u, bcs)
    assert_close(velocity, expected[0], 1e-9)
    assert_close(pressure, expected[1], 1e-8)


@pytest.mark.skipif(IS_COMPLEX, reason="the upwind flux has no complex derivative")
@pytest.mark.slow
def test_newton_for_navier_stokes_with_an_upwind_flux():
    V = fem.functionspace(box(2, 8, ghost=True), ("BDM", 2))
    u, v, n = fem.Function(V), ufl.TestFunction(V), ufl.FacetNormal(V.mesh)
    (a, L), bcs = brinkman(V, viscosity=0.01), [flux_bc(V, boundary_facets(V.mesh))]
    F = ufl.action(a, u) - 1e4 * L - ufl.inner(ufl.outer(u, u), ufl.grad(v)) * ufl.dx
    F += ufl.inner(ufl.jump(ufl.max_value(ufl.dot(u, n), 0) * u), ufl.jump(v)) * ufl.dS(degree=6)
    velocity = whole(NonlinearProblem(F, u, DivFreeSpace(V, bcs), method="iterative").solve())
    assert_close(velocity, mixed_newton(F, u, bcs)[0], 1e-9)


def test_failures_raise_and_their_cures_work():
    V = velocities(split(block((6, 6))))
    V0, (a, L), factor = DivFreeSpace(V, conditions(V, "all")), brinkman(V), constant(V.mesh, 1.0)
    with pytest.raises(RuntimeError, match=r"DIVERGED_MAX_IT after 3 .*ksp_max_it"):
        LinearProblem(a, L, V0, method="iterative", petsc_options={"ksp_max_it": 3}).solve()
    for options in ({"ksp_type": "cg"}, {"pc_type": "jacobi"}):
        with pytest.raises(ValueError, match="does not apply"):
            LinearProblem(a, L, V0, method="iterative", petsc_options=options).solve()
    for options in ({"ksp_type": "fgmres"}, {"ksp_pc_side": "right"}, {"ksp_gmres_restart": 20}):
        problem = LinearProblem(a, L, V0, petsc_options=options, **TIGHT)
        assert_solves_mixed_system(problem, a, L, V0.bcs, tolerance=1e-8)
    problem = LinearProblem(factor * a, L, V0, **TIGHT)
    for factor.value, message in ((0, "vanishes on some fields"), (np.nan, "NaN or infinite")):
        with pytest.raises(ValueError, match=message):
            problem.solve()
    factor.value = 1
    assert_solves_mixed_system(problem, a, L, V0.bcs, tolerance=1e-8)


def test_contrast_beyond_double_precision_gives_the_solution_or_raises():
    V = velocities(split(block((8, 8)), lambda x: np.round(8 * x) / 8))
    V0, L = DivFreeSpace(V, conditions(V, "all")), brinkman(V)[1]

    def solve(contrast, method):
        nu = region(V.mesh, lambda x: np.abs(x[:2] - 0.5).max(axis=0) < 0.25, contrast, 1)[0]
        return whole(LinearProblem(viscous_form(V, nu, True), L, V0, method=method).solve())

    rigid = solve(1e6, "direct")
    assert_close(solve(1e6, "iterative"), rigid, 1e-6)
    for contrast in (1e9, 1e12, 1e15):
        try:
            found = solve(contrast, "iterative")
        except (ValueError, RuntimeError) as error:
            assert re.search("has a contrast of about|singular.* working precision", str(error))
        else:  # The inclusion of 1e6 is rigid to 1e-5.
            assert_close(found, rigid, 1e-4)


@pytest.mark.parametrize("element", [None, ("BDM", 2)])
def test_two_cells_leave_ranks_empty(element):
    V = on_square(1, element)
    a, L = brinkman(V)
    assert_solves_mixed_system(LinearProblem(a, L, DivFreeSpace(V), **TIGHT), a, L)


def test_singular_form_raises():
    V = velocities(split(block((6, 6))))
    with pytest.raises((RuntimeError, ValueError), match="singular"):
        LinearProblem(viscous_form(V), brinkman(V)[1], DivFreeSpace(V), method="iterative").solve()
    x, v = ufl.SpatialCoordinate(V.mesh), ufl.TestFunction(V)
    balanced = ufl.inner(ufl.grad(x[0] ** 2 * x[1]), ufl.grad(v[0])) * ufl.dx
    with pytest.raises((RuntimeError, ValueError), match="singular"):
        LinearProblem(viscous_form(V), balanced, DivFreeSpace(V), method="iterative").solve()


@pytest.mark.large
@pytest.mark.in_turn
def test_auto_iterates_in_3d_and_starts_no_factorisation_that_cannot_fit(monkeypatch):
    V, bc = split_with_walls(geometry("cube", 5))
    (a, L), V0 = brinkman(V, symmetric=True), DivFreeSpace(V, [bc])
    (problem := LinearProblem(a, L, V0)).solve()
    assert problem.solver.getType() == "gmres"
    monkeypatch.setattr(memory, "available_memory", lambda: 7e7)
    with pytest.raises(MemoryError, match=r"A factorisation needs.*iteration failed too"):
        LinearProblem(a, L, V0, petsc_options={"ksp_max_it": 3}).solve()
