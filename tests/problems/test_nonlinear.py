"""Newton's method in a subspace."""

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support.darcy import balanced_data, forms
from support.domains import COMM, block, box, named
from support.oracles import IS_COMPLEX, assert_close, constant, mixed_newton, norm, whole
from support.split_domains import conditions, split, velocities

from dolfinx_divfree import DivFreeSpace, LinearProblem, NonlinearProblem, barycentric_refine


def navier_stokes(u, viscosity):
    v = ufl.TestFunction(u.function_space)
    return (
        viscosity * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(ufl.grad(u) * u, v)
    ) * ufl.dx


def forchheimer(u, beta=5.0, smoothing=1e-12):
    (a, L), v = forms(u.function_space), ufl.TestFunction(u.function_space)
    drag = constant(u.function_space.mesh, beta) * ufl.sqrt(ufl.dot(u, u) + smoothing)
    return ufl.action(a, u) + drag * ufl.inner(u, v) * ufl.dx(degree=4) - L


def cavity(viscosity=0.02, size=4):
    V = velocities(split(block((size, size))))
    bcs = conditions(V, "all", lambda x: np.array([(x[1] == 1) * 4 * x[0] * (1 - x[0]), 0 * x[0]]))
    u, viscosity = fem.Function(V), constant(V.mesh, viscosity)
    return navier_stokes(u, viscosity), u, DivFreeSpace(V, bcs), viscosity


def assert_solves_mixed_system(problem, F, bcs, source=None):
    velocity, pressure = whole(problem.solve()), whole(problem.pressure())
    problem.u.x.array[:] *= 1.01
    expected = mixed_newton(F, problem.u, bcs, source)
    assert_close(velocity, expected[0], 1e-9)
    assert_close(pressure, expected[1], 1e-8)


@pytest.mark.parametrize(("name", "kind"), [("two_holes", "all"), ("torus", "walls")])
@pytest.mark.slow
def test_navier_stokes_equals_the_mixed_solution(name, kind):
    V = velocities(split(name))
    u, dim, x = fem.Function(V), V.mesh.topology.dim, ufl.SpatialCoordinate(V.mesh)
    bcs = conditions(V, kind, lambda x: np.array([x[1] ** 2, x[0] * x[1], x[0]][:dim]))
    F = navier_stokes(u, constant(V.mesh, 0.1))
    problem = NonlinearProblem(F, u, DivFreeSpace(V, bcs), source=x[0])
    assert_solves_mixed_system(problem, F, bcs, x[0])
    assert problem.solver.getIterationNumber() <= 6


@pytest.mark.parametrize("start", [0, 1e5, np.nan])
@pytest.mark.parametrize("method", ["direct", "iterative"])
@pytest.mark.parametrize(("name", "condition"), [("two_holes", "all"), ("cavity", "patches")])
@pytest.mark.in_turn
def test_every_iterate_conserves_mass_from_any_start(name, condition, method, start):
    V = fem.functionspace(named(name), ("RT", 2))
    u, (bcs, source) = fem.Function(V), balanced_data(V, condition)
    u.x.array[:] = start * np.random.default_rng(COMM.rank).standard_normal(u.x.array.size)
    F, fixed, errors = forchheimer(u), bcs[0].dof_indices()[0], []
    problem = NonlinearProblem(F, u, DivFreeSpace(V, bcs), source=source, method=method)

    def watch(*_):
        wrong = np.abs(u.x.array - bcs[0].g.x.array)[fixed].max(initial=0)
        errors.append((wrong + norm(ufl.div(u) - source, V.mesh)) / norm(u, V.mesh))

    problem.solver.setMonitor(watch)
    assert_solves_mixed_system(problem, F, bcs, source)
    assert len(errors) > 2
    assert max(errors) < 1e-8 if start > 0 else max(errors) < 1e-11


def test_jacobian_may_be_undefined_at_rest():
    V = fem.functionspace(box(2, 4), ("RT", 1))
    F = forchheimer(u := fem.Function(V), smoothing=0)
    assert_solves_mixed_system(NonlinearProblem(F, u, DivFreeSpace(V)), F, [])


def test_picard_steps_and_compiled_forms():
    F, u, V0, viscosity = cavity()
    w, v = ufl.TrialFunction(u.function_space), ufl.TestFunction(u.function_space)
    J = (viscosity * ufl.inner(ufl.grad(w), ufl.grad(v)) + ufl.inner(ufl.grad(w) * u, v)) * ufl.dx
    problem = NonlinearProblem(fem.form(F), u, V0, J=fem.form(J))
    assert_solves_mixed_system(problem, F, V0.bcs)
    assert problem.solver.getIterationNumber() > 6


def test_kovasznay_flow_converges_at_the_optimal_order():
    rate, errors = 20 - np.sqrt(400 + 4 * np.pi**2), []
    for size in (8, 16):
        msh = barycentric_refine(mesh.create_rectangle(COMM, [[-0.5, 0], [0.5, 1]], [size] * 2))[0]
        V, (x, y) = velocities(msh, 3), ufl.SpatialCoordinate(msh)
        wave = ufl.exp(rate * x) * ufl.sin(2 * np.pi * y) / (2 * np.pi)
        exact, pressure = ufl.curl(y - wave), -ufl.exp(2 * rate * x) / 2
        bcs = conditions(V, "all", fem.Expression(exact, V.element.interpolation_points))
        u = fem.Function(V)
        problem = NonlinearProblem(navier_stokes(u, constant(msh, 1 / 40)), u, DivFreeSpace(V, bcs))
        error = problem.solve() - exact
        off = problem.pressure() - pressure - np.sinh(rate) / (2 * rate)
        errors.append([norm(each, msh) for each in (error, ufl.grad(error), off)])
    assert (np.log2(np.divide(*errors)) > [3.8, 2.85, 2.8]).all()


def test_time_loop_follows_its_data_with_one_ordering():
    F, u, V0, _ = cavity()
    old, lid = fem.Function(u.function_space), V0.bcs[0].g.x.array
    F += 10 * ufl.inner(u - old, ufl.TestFunction(u.function_space)) * ufl.dx
    problem = NonlinearProblem(F, u, V0)
    PETSc.Log.begin()
    events = [PETSc.Log.Event(f"MatLUFactor{part}") for part in ("Sym", "Num")]
    before = [event.getPerfInfo()["count"] for event in events]
    for _ in range(4):
        old.x.array[:], lid[:] = u.x.array, 1.5 * lid
        assert_solves_mixed_system(problem, F, V0.bcs)
    orderings, factorisations = [e.getPerfInfo()["count"] for e in events] - np.array(before)
    assert orderings == 1
    assert factorisations >= 4
    assert problem.solve() is u
    assert problem.solver.getIterationNumber() <= 1


def test_linear_problem_keeps_its_ordering_when_it_turns_indefinite():
    _, u, V0, viscosity = cavity()
    w, v = ufl.TrialFunction(u.function_space), ufl.TestFunction(u.function_space)
    a = (viscosity * ufl.inner(ufl.grad(w), ufl.grad(v)) - ufl.inner(w, v)) * ufl.dx
    problem, names = LinearProblem(a, None, V0), ("MatCholFctrSym", "MatLUFactorSym")
    PETSc.Log.begin()
    before = sum(PETSc.Log.Event(name).getPerfInfo()["count"] for name in names)
    for viscosity.value in (1, 0.5, 0.01, 0.009, 0.008):
        problem.solve()
    after = sum(PETSc.Log.Event(name).getPerfInfo()["count"] for name in names)
    assert after - before == 2 - IS_COMPLEX


@pytest.mark.parametrize("weight", [0, 1e4])
def test_fluid_comes_to_rest(weight):
    F, u, V0, _ = cavity()
    NonlinearProblem(F, u, V0).solve()
    V0.bcs[0].g.x.array[:] = 0
    F += (
        ufl.inner(constant(u.function_space.mesh, weight), ufl.TestFunction(u.function_space)[1])
        * ufl.dx
    )
    assert np.abs(whole(NonlinearProblem(F, u, V0).solve())).max() < 1e-10


def test_failure_keeps_u_and_its_cures_work():
    F, u, V0, viscosity = cavity(1e-5, 6)
    u.x.array[:] = before = np.cos(np.arange(u.x.array.size))
    problem = NonlinearProblem(F, u, V0, petsc_options={"snes_max_it": 8})
    with pytest.raises(RuntimeError, match=r"with the residuals \d.*in stages.*snes_max_it"):
        problem.solve()
    assert np.array_equal(u.x.array, before)
    for viscosity.value in (1, 0.02, 0.005):
        assert_solves_mixed_system(problem, F, V0.bcs)
    viscosity.value, before = np.nan, u.x.array.copy()
    with pytest.raises(ValueError, match="NaN or infinite values in the residual F"):
        problem.solve()
    assert np.array_equal(u.x.array, before)


def test_singular_jacobian_is_named():
    V = fem.functionspace(box(2), ("RT", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    F = ufl.inner(ufl.dot(u, u) * u - constant(V.mesh, [8, 0]), v) * ufl.dx
    problem = NonlinearProblem(F, u, DivFreeSpace(V))
    with pytest.raises(RuntimeError, match=r"singular.*Start closer"):
        problem.solve()
    u.interpolate(lambda x: np.array([1 + 0 * x[0], 0 * x[0]]))
    assert norm(problem.solve() - constant(V.mesh, [2, 0]), V.mesh) < 1e-10


def test_options_of_dolfinx_scripts_work_and_others_are_refused():
    F, u, V0, _ = cavity()
    usual = {"snes_type": "newtonls", "snes_linesearch_type": "none", "snes_rtol": 1e-2}
    usual |= {"ksp_type": "preonly", "pc_type": "lu", "snes_error_if_not_converged": True}
    problem = NonlinearProblem(F, u, V0, petsc_options=usual, petsc_options_prefix="mine_")
    with pytest.raises(RuntimeError, match=r"Call solve\(\) first"):
        problem.pressure()
    problem.solve()
    assert (
        problem.solver.getConvergedReason() == PETSc.SNES.ConvergedReason.CONVERGED_FNORM_RELATIVE
    )
    v = ufl.TestFunction(u.function_space)
    other = fem.dirichletbc(u.copy(), np.empty(0, dtype=np.int32))
    for arguments, keywords, error, message in [
        ((F, u), {"petsc_options": {"snes_type": "qn"}}, ValueError, "Leave out snes_type"),
        ((F, u), {"bcs": [other]}, ValueError, "Give it to that subspace"),
        ((F + ufl.inner(u, v) * ufl.dP, u), {"method": "iterative"}, ValueError, "not apply"),
        ((F, u.copy()), {}, ValueError, "does not depend on u"),
        ((fem.form(F), u), {}, TypeError, "Pass J too"),
    ]:
        with pytest.raises(error, match=message):
            NonlinearProblem(*arguments, V0, **keywords)
