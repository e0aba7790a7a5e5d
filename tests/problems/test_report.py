"""``problem.report`` says what a solve did, and problems and results print well."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support.blocks import Unknown, blocked_solution
from support.domains import COMM, block, boundary_facets, box
from support.magnets import curl_curl, mass, potentials
from support.oracles import IS_COMPLEX, constant, function
from support.split_domains import conditions, split, velocities
from support.viscous import energy_error, viscous_form

import dolfinx_divfree
from dolfinx_divfree import (
    CotreeGauge,
    DivFreeSpace,
    EigenProblem,
    LinearProblem,
    NonlinearProblem,
    flux_bc,
)

SOLVERS = {
    "Darcy": ("CG for Darcy flow", True),
    "storage": ("CG for Darcy flow with a storage", True),
    "short step": ("Darcy solves for a form that is nearly a mass", True),
    "penalty": ("GMRES for viscous flow", False),
    "Lagrange": ("GMRES for viscous flow", False),
}


def flow(kind):
    """Return the forms of a kind of flow, its subspace, and any storage."""
    if kind == "Lagrange":
        V = velocities(split(block((6, 6))))
        V0 = DivFreeSpace(V, conditions(V, "walls"))
    else:
        V = fem.functionspace(box(2, 8, ghost=True), ("RT", 2))
        V0 = DivFreeSpace(V)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    a = ufl.inner(u, v) * ufl.dx
    if kind in ("short step", "penalty", "Lagrange"):
        a += viscous_form(V, constant(V.mesh, 1e-6 if kind == "short step" else 1.0))
    L = ufl.inner(x[1] ** 3 + x[0] * x[1], v[0]) * ufl.dx
    return a, L, V0, constant(V.mesh, 3.0) if kind == "storage" else None


@pytest.mark.parametrize("kind", SOLVERS)
@pytest.mark.parametrize("rtol", [1e-3, 1e-7])
def test_the_reported_error_lies_between_the_true_one_and_rtol(kind, rtol):
    a, L, V0, storage = flow(kind)
    V = V0.function_space
    (exact,), _ = blocked_solution([[a]], [L], [Unknown(V, V0.bcs, True, None, storage)])
    problem = LinearProblem(a, L, V0, storage=storage, method="iterative", rtol=rtol)
    error = energy_error(a, problem.solve(), function(V, exact))
    report = problem.report
    assert (report.solver, report.is_bound) == SOLVERS[kind]
    assert error <= report.error * (1 if report.is_bound else 3)
    assert report.error <= rtol
    assert report.iterations == problem.solver.getIterationNumber() > 0
    assert (report.method, report.reason, report.fallbacks) == ("iterative", "it was asked for", ())
    assert report.seconds > 0
    assert len(set(COMM.allgather(str(report).rpartition("seconds")[0]))) == 1


@pytest.mark.parametrize("method", ["direct", "iterative"])
def test_the_set_up_is_new_only_when_the_form_has_changed(method):
    a, L, V0, _ = flow("Darcy")
    resistance, force = (constant(V0.function_space.mesh, 1.0) for _ in range(2))
    problem, set_ups = LinearProblem(resistance * a, force * L, V0, method=method), []
    with pytest.raises(RuntimeError, match=r"Call solve\(\) first"):
        _ = problem.report
    assert repr(problem).endswith(f"RT degree 2: {V0.dim} unknowns, not solved yet>")
    for resistance.value, force.value in ((1, 1), (1, 2), (5, 2)):
        problem.solve()
        set_ups.append(problem.report.set_up)
    assert set_ups == ["new", "unchanged", "new"]
    assert f"{method} solve of {problem.report.iterations} iterations" in repr(problem)

    last, resistance.value = problem.report, np.nan
    with pytest.raises(ValueError, match="NaN"):
        problem.solve()
    assert problem.report is last


@pytest.mark.parametrize("stores", [False, True])
@pytest.mark.parametrize(("offset", "is_bound"), [(0, True), (2e7, False)])
def test_the_error_counts_the_round_off_of_an_offset_in_the_pressure(offset, is_bound, stores):
    V = fem.functionspace(box(2, 8), ("RT", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    a, shift = ufl.inner(u, v) * ufl.dx, constant(V.mesh, 0)
    if stores:  # The offset is that of a sealed reservoir's last step.
        bcs, L, f, c = [flux_bc(V, boundary_facets(V.mesh))], None, shift + x[0] * x[1], 1.0
    else:
        bcs, f, c = [], None, None
        L = ufl.inner((shift + x[0] ** 2) * ufl.FacetNormal(V.mesh), v) * ufl.ds
    (exact,), _ = blocked_solution([[a]], [L], [Unknown(V, bcs, True, f, c)])
    shift.value = offset
    options = {"source": f, "storage": c, "method": "iterative", "rtol": 1e-10}
    problem = LinearProblem(a, L, DivFreeSpace(V, bcs), **options)
    error = energy_error(a, problem.solve(), function(V, exact))
    assert problem.report.is_bound == is_bound
    assert error <= problem.report.error * (1 if is_bound else 3)


def test_a_users_krylov_method_is_named():
    options = {"ksp_type": "cg", "pc_type": "jacobi"}
    problem = LinearProblem(*flow("Darcy")[:3], method="direct", petsc_options=options)
    problem.solve()
    assert "Krylov method on the reduced matrix" in problem.report.solver


def test_a_report_prints_a_line_for_each_fact():
    problem = LinearProblem(*flow("Darcy")[:3])
    problem.solve()
    lines = [line.split(maxsplit=1) for line in str(problem.report).splitlines()]
    assert lines[:3] == [
        ["method", "direct: factors of the reduced matrix"],
        ["reason", "the problem is small"],
        ["set-up", "new"],
    ]
    assert [label for label, _ in lines[3:]] == ["iterations", "error", "seconds"]
    assert lines[4][1].endswith("(an estimate)")
    assert isinstance(problem.report, dolfinx_divfree.Report)


@pytest.mark.parametrize("dim", [2, 3])
def test_magnetostatics_reports_a_bound(dim):
    N, bcs = potentials(box(dim, 4), 1)
    curl, x = ufl.curl(ufl.TestFunction(N)), ufl.SpatialCoordinate(N.mesh)
    L = ufl.inner(x[0] ** 2 * x[1], curl if dim == 2 else curl[2]) * ufl.dx
    a, gauge = curl_curl(N), CotreeGauge(N, bcs)
    problem = LinearProblem(a, L, gauge, method="iterative", rtol=1e-4)
    error = energy_error(a, problem.solve(), LinearProblem(a, L, gauge, method="direct").solve())
    assert problem.report.is_bound
    assert error - 1e-12 <= problem.report.error <= 1e-4


@pytest.mark.skipif(IS_COMPLEX, reason="Newton's method is for real forms")
@pytest.mark.parametrize("method", ["direct", "iterative"])
def test_newtons_steps_are_counted_beside_the_linear_iterations(method):
    a, L, V0, _ = flow("Darcy")
    u, v = fem.Function(V0.function_space), ufl.TestFunction(V0.function_space)
    F = ufl.action(a, u) + 30 * ufl.dot(u, u) * ufl.inner(u, v) * ufl.dx - L
    problem = NonlinearProblem(F, u, V0, method=method)
    problem.solve()
    first = problem.report
    assert first.method == method
    assert 2 < first.iterations == problem.solver.getIterationNumber() <= first.linear_iterations
    assert first.error <= 1e-10
    assert f"{first.iterations} of Newton's method" in str(first)
    problem.solve()
    assert problem.report.iterations <= 1
    assert problem.report.reason == first.reason

    u.x.array[:] = 0
    loose = NonlinearProblem(F, u, V0, method=method, petsc_options={"snes_atol": 1e9})
    loose.solve()
    assert np.isnan(loose.report.error)


@pytest.mark.parametrize("method", ["auto", "iterative"])
def test_an_eigenproblem_reports_too(method):
    N, bcs = potentials(box(2, 10), 1)
    problem = EigenProblem(curl_curl(N), mass(N, 1.0), CotreeGauge(N, bcs), method)
    assert repr(problem).endswith("not solved yet>")
    pairs = problem.solve(3)
    assert problem.report.method == method.replace("auto", "direct")
    assert problem.report.iterations > 3
    assert problem.report.error <= 3e-6
    assert repr(pairs).startswith("<Eigenpairs: 3 Functions, with the values [")
    assert isinstance(pairs, dolfinx_divfree.Eigenpairs)
