"""Newton's method ends only at a solution, and follows its options."""

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support.domains import block, boundary_facets, box, voxels
from support.oracles import IS_COMPLEX, assert_close, constant, mixed_newton, norm, whole
from support.split_domains import conditions, split, velocities

from dolfinx_divfree import DivFreeSpace, LinearProblem, NonlinearProblem, flux_bc

pytestmark = pytest.mark.skipif(IS_COMPLEX, reason="the laws have no complex derivative")
REASONS = PETSc.SNES.ConvergedReason
FULL_STEPS = {"snes_linesearch_type": "none", "snes_max_it": 200}


def bingham(smoothing, weight=0.0):
    """A fluid with a yield stress, stirred between walls that move as one."""
    V = velocities(split(block((4, 4))))
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    u.interpolate(lambda x: np.array([1 + 0 * x[0], 0 * x[0]]))
    bcs = conditions(V, "all", lambda x: np.array([1 + 0 * x[0], 0 * x[0]]))
    D, smoothing = ufl.sym(ufl.grad(u)), constant(V.mesh, smoothing)
    force = 100 * ufl.as_vector([0.5 - x[1], x[0] - 0.5]) + constant(V.mesh, [0, weight])
    stress = (1 + (smoothing + ufl.inner(D, D)) ** -0.5) * D
    F = (ufl.inner(stress, ufl.grad(v)) - ufl.inner(force, v)) * ufl.dx(degree=4)
    return F, u, DivFreeSpace(V, bcs), smoothing


@pytest.mark.parametrize("options", [{}, {"snes_stol": 0}, FULL_STEPS])
@pytest.mark.parametrize(("small", "weight"), [(1e-20, 0), (1e-20, 1e7), (1e-40, 0)])
@pytest.mark.in_turn
def test_short_steps_of_a_yield_stress_are_no_convergence(small, weight, options):
    F, u, V0, smoothing = bingham(small, weight)
    problem = NonlinearProblem(F, u, V0, petsc_options=options)
    try:
        problem.solve()
    except RuntimeError as error:
        assert "did not converge" in str(error)
        smoothing.value = 1e-2  # The cure.
        problem = NonlinearProblem(F, u, V0)
        problem.solve()
    found = whole(u)
    assert norm(u[1], u.function_space.mesh) > 0.1
    assert_close(found, mixed_newton(F, u, V0.bcs)[0], 1e-7)


@pytest.mark.parametrize("options", [{}, {"snes_stol": 0}, FULL_STEPS])
@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
@pytest.mark.in_turn
def test_channel_that_is_switched_on_later_flows_or_raises(unit, options):
    msh = voxels(block((4, 3), np.s_[:, 1]), jiggle=0)
    V, x = fem.functionspace(msh, ("RT", 1)), ufl.SpatialCoordinate(msh)
    u, v, second = fem.Function(V), ufl.TestFunction(V), constant(msh, 0.0)
    ends = mesh.locate_entities_boundary(msh, 1, lambda x: x[0] % 1 == 0)
    V0 = DivFreeSpace(V, [flux_bc(V, np.setdiff1d(boundary_facets(msh), ends))])
    push = ufl.conditional(x[1] < 0.5, 1, second)
    F = constant(msh, unit) * ((1e-40 + ufl.dot(u, u)) ** -0.25 * ufl.dot(u, v) - push * v[0])
    u.interpolate(lambda x: np.array([0.9 * (x[1] < 0.5), 0 * x[0]]))
    problem = NonlinearProblem(F * ufl.dx(degree=2), u, V0, petsc_options=options)
    problem.solve()
    second.value = 1
    try:
        problem.solve()
    except RuntimeError as error:
        assert "nearly infinite" in str(error)
        assert options != FULL_STEPS
    else:
        assert norm(u - constant(msh, [1, 0]), msh) < 1e-9
        if options.get("snes_stol") == 0:
            assert problem.solver.getConvergedReason() != REASONS.CONVERGED_SNORM_RELATIVE


def drag(unit=1.0):
    V = fem.functionspace(box(2, 4), ("RT", 2))
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    law = (1 + 5 * ufl.dot(u, u)) * ufl.dot(u, v) - 9 * x[1] * v[0]
    return constant(V.mesh, unit) * law * ufl.dx(degree=4), u, DivFreeSpace(V)


@pytest.mark.parametrize("unit", [1e-20, 1e-12, 1e12])
@pytest.mark.parametrize("search", ["bt", "cp", "secant", "bisection", "nleqerr"])
@pytest.mark.in_turn
def test_line_searches_do_not_depend_on_the_unit_of_the_residual(search, unit):
    F, u, V0 = drag(unit)
    found = whole(
        NonlinearProblem(F, u, V0, petsc_options={"snes_linesearch_type": search}).solve()
    )
    assert_close(found, mixed_newton(F, u)[0], 1e-9)


def test_line_search_cannot_declare_convergence():
    options = {"snes_linesearch_type": "cp", "snes_linesearch_atol": 1e-15}
    with pytest.raises(RuntimeError, match="DIVERGED_LINE_SEARCH"):
        NonlinearProblem(*drag(1e-12), petsc_options=options).solve()


def test_flow_without_any_force_converges_and_stays():
    F, u, V0, _ = bingham(1.0)
    v = ufl.TestFunction(u.function_space)
    F = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + ufl.inner(ufl.grad(u) * u, v) * ufl.dx
    u.x.array[:], problem = 0, NonlinearProblem(F, u, V0)
    for _ in range(2):
        assert norm(problem.solve() - ufl.as_vector([1, 0]), V0.function_space.mesh) < 1e-10


def test_limits_of_petscs_own_test_hold():
    for options, reason in [
        ({"snes_linesearch_type": "none", "snes_divergence_tolerance": 2}, "DIVERGED_DTOL"),
        ({"snes_linesearch_type": "none", "snes_max_funcs": 2}, "DIVERGED_FUNCTION_COUNT"),
    ]:
        with pytest.raises(RuntimeError, match=reason):
            NonlinearProblem(*drag(), petsc_options=options).solve()
    options = {"snes_linesearch_type": "none", "snes_divergence_tolerance": 1e4}
    NonlinearProblem(*drag(), petsc_options=options).solve()
    for forced in (False, True):
        options = {"snes_atol": 1e9, "snes_force_iteration": forced}
        (problem := NonlinearProblem(*drag(), petsc_options=options)).solve()
        assert problem.solver.getIterationNumber() == forced


@pytest.mark.parametrize("method", ["direct", "iterative"])
def test_check_of_the_jacobian_tells_right_from_wrong(method, capfd):
    for factor in (1, 1.5):
        F, u, V0 = drag()
        options, J = {"snes_test_jacobian": None, "snes_rtol": 0.1}, factor * ufl.derivative(F, u)
        NonlinearProblem(F, u, V0, J=J, method=method, petsc_options=options).solve()
        lines = V0.function_space.mesh.comm.bcast(capfd.readouterr().out).splitlines()
        errors = [float(line.split("=")[1].split(",")[0]) for line in lines if "||J||_F =" in line]
        assert errors == pytest.approx([1 - 1 / factor] * max(2, len(errors)), abs=1e-4)


def test_what_cannot_work_is_refused_by_name():
    F, u, V0 = drag()
    for key, value in (("snes_norm_schedule", "none"), ("snes_convergence_test", "skip")):
        with pytest.raises(ValueError, match=f"{key} is not supported: the"):
            NonlinearProblem(F, u, V0, petsc_options={key: value})
    NonlinearProblem(F, u, V0, petsc_options={"snes_norm_schedule": "always"}).solve()
    J = ufl.derivative(F, u)
    for keywords, reason in (
        ({"Q": J}, "'Q'. Check its spelling"),
        ({"kind": "nest"}, "one matrix"),
    ):
        for create, arguments in ((NonlinearProblem, (F, u)), (LinearProblem, (J, None))):
            with pytest.raises(TypeError, match=reason):
                create(*arguments, V0, **keywords)
