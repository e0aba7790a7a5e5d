"""LinearProblem gives the flux and pressure of the mixed system."""

from petsc4py import PETSc

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from support.darcy import BASES, balanced_data, forms, resistance
from support.domains import COMM, CONDITIONS, box, fixed_facets, named
from support.oracles import (
    IS_COMPLEX,
    assert_close,
    assert_solves_mixed_system,
    constant,
    gathered,
    matrix,
    whole,
)

from dolfinx_divfree import DivFreeSpace, LinearProblem, flux_bc


@pytest.mark.parametrize("condition", CONDITIONS)
@pytest.mark.parametrize("name", ["two_holes", "island", "cavity", "two_pieces", "pinched_edge"])
def test_solution_equals_the_mixed_one(name, condition):
    degree = 1 + (CONDITIONS.index(condition) + len(name) + COMM.size) % 3
    V = fem.functionspace(named(name, ghost=degree % 2), ("RT", degree))
    (a, L), (bcs, f) = forms(V), balanced_data(V, condition)
    problem = LinearProblem(a, L, DivFreeSpace(V, bcs), source=f, method="direct")
    assert_solves_mixed_system(problem, a, L, bcs, f)


@pytest.mark.parametrize("basis", BASES)
@pytest.mark.parametrize(("name", "degree"), [("two_holes", 3), ("cavity", 2), ("torus", 2)])
@pytest.mark.in_turn
def test_every_basis_gives_the_same_solution(name, degree, basis):
    V = fem.functionspace(named(name), ("RT", degree))
    (a, L), (bcs, f) = forms(V), balanced_data(V, "walls")
    problem = LinearProblem(a, L, DivFreeSpace(V, bcs, **BASES[basis]), source=f, method="direct")
    assert_solves_mixed_system(problem, a, L, bcs, f)


def test_solution_equals_that_of_dolfinx_on_a_mixed_space():
    msh = mesh.create_unit_square(COMM, 8, 8)
    flux, pressure = (basix.ufl.element(*e) for e in (("RT", "triangle", 2), ("DG", "triangle", 1)))
    W = fem.functionspace(msh, basix.ufl.mixed_element([flux, pressure]))
    x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    f = 10 * (x[0] - 0.5) ** 3 * x[1]
    V, _ = W.sub(0).collapse()
    g = fem.Function(V)
    g.interpolate(lambda x: np.array([0 * x[0], np.sin(5 * x[0])]))
    walls = fixed_facets(msh, "walls")

    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    mixed = petsc.LinearProblem(
        (ufl.inner(u, v) - ufl.inner(p, ufl.div(v)) + ufl.inner(ufl.div(u), q)) * ufl.dx,
        ufl.inner(f, q) * ufl.dx - ufl.inner(x[0] * n, v) * ufl.ds,
        bcs=[fem.dirichletbc(g, fem.locate_dofs_topological((W.sub(0), V), 1, walls), W.sub(0))],
        petsc_options_prefix="mixed_",
        petsc_options={"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
    ).solve()

    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    V0 = DivFreeSpace(V, [fem.dirichletbc(g, fem.locate_dofs_topological(V, 1, walls))])
    a, L = ufl.inner(u, v) * ufl.dx, -ufl.inner(x[0] * n, v) * ufl.ds
    problem = LinearProblem(a, L, V0, source=f)
    for found, expected in zip((problem.solve(), problem.pressure()), mixed.split(), strict=True):
        copy = fem.Function(found.function_space)
        copy.interpolate(expected)
        assert_close(whole(found), whole(copy), 1e-9)


@pytest.mark.parametrize(
    ("tensor", "kind"),
    [([[2, 1], [1, 2]], "cholesky"), ([[2, 1], [-1, 2]], "lu"), ([[1, 0], [0, -3]], "lu")],
)
def test_cholesky_is_used_for_symmetric_definite_forms_only(tensor, kind):
    V = fem.functionspace(box(2), ("RT", 2))
    a, L = forms(V, tensor=tensor)
    problem = LinearProblem(a, L, DivFreeSpace(V), method="direct")
    assert_solves_mixed_system(problem, a, L)
    assert problem.solver.getPC().getType() == ("lu" if IS_COMPLEX else kind)


def test_repeated_solves_follow_the_data_and_keep_an_unchanged_matrix():
    V = fem.functionspace(named("torus"), ("RT", 2))
    r, g, f = resistance(V.mesh), constant(V.mesh, 0.0), constant(V.mesh, 1.0)
    (a, L), bcs = forms(V, r), [flux_bc(V, fixed_facets(V.mesh, "walls"), g)]
    u = fem.Function(V)
    problem = LinearProblem(a, L, DivFreeSpace(V, bcs), source=f, u=u)
    assert_solves_mixed_system(problem, a, L, bcs, f)
    first = problem.A
    g.value, f.value = 2.0, -3.0
    assert_solves_mixed_system(problem, a, L, [flux_bc(V, fixed_facets(V.mesh, "walls"), 2.0)], f)
    assert problem.A.handle == first.handle
    r.x.array[:] *= 5 if COMM.rank == 0 else 1
    assert_solves_mixed_system(problem, a, L, bcs, f)
    V.mesh.geometry.x[:, 0] *= 2
    assert_solves_mixed_system(problem, a, L, bcs, f)
    assert problem.solve() is problem.u is u


def test_problem_exposes_the_reduced_system():
    V = fem.functionspace(named("cavity"), ("RT", 2))
    (a, L), (bcs, f) = forms(V), balanced_data(V, "patches")
    V0 = DivFreeSpace(V, bcs)
    problem = LinearProblem(fem.form(a), fem.form(L), V0, source=f)
    u = problem.solve()
    Z = gathered(V0.matrix)
    assert_close(gathered(problem.A), Z.T @ matrix(a) @ Z, 1e-13)
    assert (problem.A @ problem.x - problem.b).norm() < 1e-10 * problem.b.norm()
    assert_close(whole(V0.expand(problem.x)) + whole(V0.lift(f)), whole(u), 1e-10)


def test_options_choose_the_solver_and_leave_no_trace():
    V = fem.functionspace(box(2), ("RT", 2))
    a, L = forms(V)
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-14}
    before = PETSc.Options().getAll()
    problem = LinearProblem(
        a, L, DivFreeSpace(V), petsc_options=options, petsc_options_prefix="my_"
    )
    assert_solves_mixed_system(problem, a, L)
    assert (problem.solver.getType(), problem.solver.getOptionsPrefix()) == ("cg", "my_")
    assert PETSc.Options().getAll() == before


def test_pressure_needs_a_solve():
    V = fem.functionspace(box(2), ("RT", 2))
    with pytest.raises(RuntimeError, match=r"Call solve\(\) first"):
        LinearProblem(*forms(V), DivFreeSpace(V)).pressure()
