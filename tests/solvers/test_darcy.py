"""The iterative method: exact divergence, a tolerance that means the error, and reuse."""

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support.darcy import balanced_data, forms, resistance
from support.domains import COMM, CONDITIONS, TOPOLOGIES, box, build, fixed_facets, named
from support.oracles import (
    assert_solves_mixed_system,
    boundary_values,
    constant,
    divergence,
    matrix,
    mixed_solution,
    pressure_space,
    vector,
    whole,
)

from dolfinx_divfree import DivFreeSpace, LinearProblem, flux_bc
from dolfinx_divfree._shortcuts import lowered
from dolfinx_divfree._solvers.budget import FactorisationBudget


def iterative(a, L, V, bcs=(), rtol=1e-12, **options):
    return LinearProblem(a, L, DivFreeSpace(V, bcs), method="iterative", rtol=rtol, **options)


@pytest.mark.parametrize("name", [name for name in TOPOLOGIES if name != "knot"])
def test_iterative_solution_equals_the_mixed_one(name):
    for index, condition in list(enumerate(CONDITIONS))[(len(name) + COMM.size) % 2 :: 2]:
        msh = named(name, ghost=index % 2, ranks="scatter" if index % 3 == 2 else None)
        small = TOPOLOGIES[name][0].sum() < 25
        V = fem.functionspace(
            msh, ("RT", 1 + index % (3 if small else 1 + (name != "hollow_torus")))
        )
        (a, L), (bcs, f) = forms(V), balanced_data(V, condition)
        assert_solves_mixed_system(iterative(a, L, V, bcs, source=f), a, L, bcs, f)


@pytest.mark.parametrize(("contrast", "anisotropy"), [(1, 1), (1e6, 1), (1e-6, 1), (1, 1e3)])
@pytest.mark.parametrize(("dim", "size", "degree"), [(2, 24, 1), (2, 12, 3), (3, 7, 1), (3, 4, 2)])
@pytest.mark.in_turn
def test_rtol_bounds_the_error_closely_and_mass_is_conserved(
    dim, size, degree, contrast, anisotropy
):
    V = fem.functionspace(box(dim, size), ("RT", degree))
    a, L = forms(V, resistance(V.mesh, contrast), np.diag([1, anisotropy, 1][:dim]))
    bcs, f = balanced_data(V, "walls")
    exact, A, B = mixed_solution(a, L, V, bcs, f)[0], matrix(a), divergence(V)
    source = vector(ufl.inner(f, ufl.TestFunction(pressure_space(V))) * ufl.dx)
    fixed, values = boundary_values(V, bcs)
    for rtol in (1e-2, 1e-5, 1e-8):
        u = whole(iterative(a, L, V, bcs, rtol, source=f).solve())
        error = np.sqrt(abs(np.vdot(u - exact, A @ (u - exact)) / np.vdot(exact, A @ exact)))
        assert rtol / 10 <= error <= rtol
        assert np.abs(B @ u - source).max() <= 1e-13 * (abs(B) @ abs(u)).max()
        assert np.array_equal(u[fixed], values[fixed])


@pytest.mark.parametrize("contrast", [1, 1e6])
def test_iterations_do_not_grow_with_the_mesh(contrast):
    counts = []
    for size in (8, 16):
        V = fem.functionspace(box(3, size), ("RT", 1))
        problem = iterative(*forms(V, resistance(V.mesh, contrast)), V, rtol=1e-6)
        problem.solve()
        counts.append(problem.report.iterations)
    assert counts[1] <= 1.3 * counts[0] <= 50


def test_fluid_at_rest_and_zero_data_give_no_flux():
    V = fem.functionspace(box(2, 8), ("RT", 2))
    a, nothing = forms(V, drive=0.0)
    assert not iterative(a, nothing, V).solve().x.array.any()
    at_rest = -ufl.inner(ufl.FacetNormal(V.mesh), ufl.TestFunction(V)) * ufl.ds
    problem = iterative(a, at_rest, V, rtol=1e-8)
    assert np.abs(whole(problem.solve())).max() < 1e-12
    assert np.abs(whole(problem.pressure()) - 1).max() < 1e-12


def test_single_cell_needs_no_iteration():
    V = fem.functionspace(
        build(np.eye(3, 2), np.array([[0, 1, 2]]), "triangle", ranks=np.array([1])), ("RT", 2)
    )
    a, L = forms(V)
    assert_solves_mixed_system(iterative(a, L, V), a, L)


def test_boundary_terms_and_subdomains_reach_the_cell_matrices():
    V = fem.functionspace(box(3), ("RT", 2))
    (a, L), n = forms(V), ufl.FacetNormal(V.mesh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    cells = np.arange(V.mesh.topology.index_map(3).size_local, dtype=np.int32)
    tags = mesh.meshtags(
        V.mesh, 3, cells, (mesh.compute_midpoints(V.mesh, 3, cells)[:, 0] > 0.5).astype(np.int32)
    )
    a += 3 * ufl.inner(u, v) * ufl.Measure("dx", subdomain_data=tags)(1)
    a += resistance(V.mesh) * ufl.inner(ufl.dot(u, n), ufl.dot(v, n)) * ufl.ds
    assert_solves_mixed_system(iterative(a, L, V, source=1.0), a, L, source=constant(V.mesh, 1.0))


def test_repeated_solves_keep_the_preconditioner_until_the_form_changes():
    V = fem.functionspace(box(3), ("RT", 2))
    r, g = resistance(V.mesh), constant(V.mesh, 0.0)
    (a, L), bcs = forms(V, r), [flux_bc(V, fixed_facets(V.mesh, "walls"), g)]
    problem = iterative(a, L, V, bcs)
    problem.solve()
    first = problem.solver.getOperators()[0]
    g.value = 1.0
    assert_solves_mixed_system(problem, a, L, bcs)
    assert problem.solver.getOperators()[0].handle == first.handle
    r.x.array[:] **= 2
    assert_solves_mixed_system(problem, a, L, bcs)
    assert (problem.A @ problem.x - problem.b).norm() < 1e-9 * problem.b.norm()


@pytest.mark.parametrize("kind", ["point springs", "not symmetric", "indefinite"])
@lowered(iteration=0)
def test_auto_falls_back_where_the_iterative_method_is_refused(kind, monkeypatch):
    monkeypatch.setattr(FactorisationBudget, "is_dearer_than", lambda self, _: True)
    V = fem.functionspace(box(2, ghost=True), ("RT", 2))
    a, L = forms(
        V, tensor={"not symmetric": [[2, 1], [-1, 2]], "indefinite": [[1, 0], [0, -3]]}.get(kind)
    )
    if kind == "point springs":
        a += ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.Measure("dr")
    with pytest.raises(ValueError, match=r'does not apply.*method="direct"'):
        iterative(a, L, V).solve()
    problem = LinearProblem(a, L, DivFreeSpace(V))
    assert_solves_mixed_system(problem, a, L)
    assert problem.report.method == "direct"
    assert problem.report.fallbacks[0].startswith("The iterative method stopped, as ")


def test_auto_iterates_on_large_problems_only():
    for size, kind in ((3, "preonly"), (18, "cg")):
        V = fem.functionspace(box(3, size), ("RT", 1))
        problem = LinearProblem(*forms(V), DivFreeSpace(V))
        problem.solve()
        assert problem.solver.getType() == kind


def test_options_reach_the_inner_solvers():
    V = fem.functionspace(box(3), ("RT", 2))
    a, L = forms(V)
    options = {"ksp_type": "gmres", "mg_levels_pc_type": "jacobi", "mg_coarse_pc_type": "redundant"}
    problem = iterative(a, L, V, petsc_options=options)
    assert_solves_mixed_system(problem, a, L)
    cycle = problem.solver.getPC()
    assert cycle.getMGSmoother(1).getPC().getType() == "jacobi"
    assert cycle.getMGCoarseSolve().getPC().getType() == "redundant"
    options = {"ksp_type": "preonly", "pc_type": "lu"}
    assert_solves_mixed_system(iterative(a, L, V, petsc_options=options), a, L)


def test_stages_are_log_events():
    PETSc.Log.begin()
    V = fem.functionspace(box(2), ("RT", 1))
    iterative(*forms(V), V).solve()
    for stage in ("Basis", "Data", "Assemble", "Reduce", "SetUp", "Tree", "Solve", "Sweep"):
        assert PETSc.Log.Event(f"DivFree{stage}").getPerfInfo()["count"] > 0
