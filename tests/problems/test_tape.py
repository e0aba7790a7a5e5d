"""Taylor tests of the gradients on dolfinx-adjoint's tape: the remainder is of second order."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support.domains import block, boundary_facets, box
from support.oracles import IS_COMPLEX, constant
from support.scripts import STYLES, cavity, poisson, side
from support.split_domains import split, velocities
from support.viscous import viscous_form
from ufl import div, ds, dx, grad, inner

from dolfinx_divfree import DivFreeSpace, flux_bc

da = pytest.importorskip("dolfinx_adjoint")
pyadjoint = pytest.importorskip("pyadjoint")
pytestmark = pytest.mark.skipif(IS_COMPLEX, reason="dolfinx-adjoint is real")

from dolfinx_divfree.adjoint import LinearProblem, NonlinearProblem  # noqa: E402


@pytest.fixture(autouse=True)
def tape():
    pyadjoint.set_working_tape(pyadjoint.Tape())
    yield
    pyadjoint.get_working_tape().clear_tape()


def field(V, values):
    f = da.Function(V)
    f.interpolate(values)
    return f


def scalar(msh, degree=0, values=lambda x: 1 + x[0] * x[1]):
    return field(fem.functionspace(msh, ("DG", degree)), values)


def assert_second_order(J, m, size=0.1):
    functional = pyadjoint.ReducedFunctional(J, pyadjoint.Control(m))
    direction = da.Function(m.function_space)
    direction.x.array[:] = size * np.random.default_rng(0).uniform(0.5, 1, m.x.array.size)
    direction.x.scatter_forward()
    start = m._ad_copy()  # A replay overwrites the values of a condition.
    assert pyadjoint.taylor_test(functional, start, direction) > 1.95
    assert np.isclose(functional(start), J, rtol=1e-9, atol=0)


@pytest.mark.parametrize("condition", ["open", "closed", "storing"])
def test_gradients_of_darcy_flow_by_each_kind_of_data(condition, method):
    msh = box(2, ranks="scatter")
    V = fem.functionspace(msh, ("RT", 2))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    r, f, push, c = scalar(msh), scalar(msh, 1), da.Constant(msh, 2.0), scalar(msh)
    g, rate = field(V, lambda x: [x[0] * x[1], x[0]]), scalar(msh, 1)
    if condition == "closed":
        bcs, data = [flux_bc(V, boundary_facets(msh))], {}
    else:
        dofs = fem.locate_dofs_topological(V, 1, np.r_[side(msh, 1, 0), side(msh, 1, 1)])
        bcs = [da.dirichletbc(g, dofs), flux_bc(V, side(msh, 1, 1), push * x[0] * rate)]
        g = bcs[0].g
        data = {"source": f**2, "storage": c if condition == "storing" else None}
    L = push**2 * x[1] * v[0] * dx - push * x[0] * inner(ufl.FacetNormal(msh), v) * ds
    problem = LinearProblem(r * inner(u, v) * dx, L, DivFreeSpace(V, bcs), **data)
    flux = problem.solve()
    J = da.assemble_scalar((x[0] * inner(flux, flux) + (problem.pressure() + x[0]) ** 2) * dx)
    for m in {"open": [r, f, push, g, rate], "closed": [r, push], "storing": [c, g]}[condition]:
        assert_second_order(J, m)


def test_gradient_through_time_steps_with_plain_data_that_change(method):
    msh = split(block((2, 2)), ranks="scatter")
    V = velocities(msh)
    start, old, u = field(V, lambda x: [x[1], 0 * x[0]]), da.Function(V), da.Function(V)
    nu, time, inflow = da.Constant(msh, 0.3), constant(msh, 0.0), fem.Function(V)
    v = ufl.TestFunction(V)
    F = (inner(5 * (u - old) + grad(u) * u, v) + nu * inner(grad(u), grad(v)) - time * v[1]) * dx
    bc = fem.dirichletbc(inflow, fem.locate_dofs_topological(V, 1, side(msh, 0, 0)))
    problem = NonlinearProblem(F, u, DivFreeSpace(V, [bc]))
    da.assign(start, old)
    J = 0.0
    for step in (1, 2, 3):
        time.value = step
        inflow.interpolate(lambda x, step=step: [step * x[1] ** 2, 0 * x[0]])
        da.assign(problem.solve(), old)
        J += da.assemble_scalar((inner(u, u) + problem.pressure() ** 2) * dx)
    last = u.x.array.copy()
    for m in (start, nu):
        assert_second_order(J, m)
    assert np.array_equal(u.x.array, last) and time.value == 3


def test_solution_that_is_its_own_next_load():
    msh = box(2)
    V = fem.functionspace(msh, ("RT", 1))
    r, u, v = scalar(msh), field(V, lambda x: x[:2] ** 2), ufl.TestFunction(V)
    a = r * inner(ufl.TrialFunction(V), v) * dx
    problem = LinearProblem(a, inner(u, v) * dx, DivFreeSpace(V), u=u)
    for _ in range(3):
        problem.solve()
    assert_second_order(da.assemble_scalar(inner(u, u) * dx), r)


@pytest.mark.parametrize("kind", ["Poisson", "pinned Stokes"])
@pytest.mark.parametrize("style", STYLES)
def test_gradient_of_a_mixed_script(style, kind):
    msh = box(2, ghost=True)
    script, a, L = poisson(style, msh, signs=(2, 3)) if kind == "Poisson" else cavity(style, msh)
    m = scalar(msh)
    a += 50 * m * inner(script.trial["u"], script.test["u"]) * dx
    if kind == "Poisson":
        L += m**2 * script.test["p"] * dx
    spaces, keywords = script.converted()
    problem = LinearProblem(a, L, spaces, **keywords)
    w = problem.solve()
    u, p = ufl.split(w) if script.is_element else w
    assert_second_order(da.assemble_scalar((inner(u, u) + p * problem.pressure()) * dx), m)


def test_what_the_tape_would_miss_is_refused():
    msh = box(2)
    V = fem.functionspace(msh, ("RT", 1))
    v, m = ufl.TestFunction(V), scalar(msh)
    a, L, V0 = m * inner(ufl.TrialFunction(V), v) * dx, div(v) * dx, DivFreeSpace(V)
    U = velocities(split(block((2, 2))))
    viscous, k = viscous_form(U), scalar(U.mesh)
    pair = fem.functionspace(msh, ("DG", 0, (2,)))
    refusals = {
        "compiled form": lambda: LinearProblem(fem.form(a), L, V0),
        "callable of source": lambda: LinearProblem(a, L, V0, source=lambda x: x[0]),
        "dirichletbc": lambda: LinearProblem(viscous, None, DivFreeSpace(U, [flux_bc(U, [], k)])),
        "ufl.split": lambda: LinearProblem(a, da.Function(pair).sub(0) * v[0] * dx, V0),
        "must be a dolfinx_adjoint": lambda: LinearProblem(a, L, V0, u=fem.Function(V)),
    }
    for message, attempt in refusals.items():
        with pytest.raises(TypeError, match=message):
            attempt()
    u = LinearProblem(a, L, V0, source=1).solve()
    functional = pyadjoint.ReducedFunctional(da.assemble_scalar(u**2 * dx), pyadjoint.Control(m))
    with pytest.raises(NotImplementedError, match="gradients alone"):
        functional.tlm(m)


def test_gradient_through_steps_with_a_storage():
    msh = box(2, ranks="scatter")
    V = fem.functionspace(msh, ("RT", 1))
    V0 = DivFreeSpace(V, [flux_bc(V, boundary_facets(msh))])
    old, r, x = da.Function(V0.pressure_space), scalar(msh), ufl.SpatialCoordinate(msh)
    a = r * inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * dx
    problem = LinearProblem(a, None, V0, source=x[0] + 5 * old, storage=5)
    for _ in range(3):
        problem.solve()
        problem.pressure(out=old)
    assert_second_order(da.assemble_scalar(x[0] * old**2 * dx), r)


def test_control_in_a_condition_that_touches_a_slip_wall_is_refused():
    V = velocities(split(block((2, 2))))
    inlet = fem.locate_dofs_topological(V, 1, side(V.mesh, 0, 0))
    bc = da.dirichletbc(field(V, lambda x: [1 + x[1], 0 * x[0]]), inlet)
    V0 = DivFreeSpace(V, [bc, flux_bc(V, side(V.mesh, 1, 0))])
    J = da.assemble_scalar(LinearProblem(viscous_form(V), None, V0).solve() ** 2 * dx)
    with pytest.raises(NotImplementedError, match="touches a slip wall"):
        pyadjoint.ReducedFunctional(J, pyadjoint.Control(bc.g)).derivative()
