"""PETSc options change how a problem is solved, and never how well."""

from contextlib import contextmanager

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support.darcy import forms
from support.domains import box
from support.oracles import assert_close, assert_solves_mixed_system, matrix, mixed_solution, whole

from dolfinx_divfree import DivFreeSpace, LinearProblem
from dolfinx_divfree._shortcuts import lowered
from dolfinx_divfree._solvers.budget import FactorisationBudget


@contextmanager
def command_line(text):
    database = PETSc.Options()
    database.insertString(text)
    yield
    for key in text.split()[::2]:
        del database[key]


@pytest.mark.parametrize("method", ["auto", "direct", "iterative"])
@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "gamg"},
        {"pc_type": "cholesky"},
        {"-pc_type": "lu", "ksp_type": "gmres"},
        {"pc_type": "bjacobi", "ksp_rtol": 1e-2, "ksp_atol": 1.0},
        {"ksp_type": "bcgs", "pc_type": "asm"},
        {"mg_levels_pc_type": "sor"},
    ],
)
@pytest.mark.in_turn
def test_rtol_holds_whatever_the_solver(options, method):
    V = fem.functionspace(box(3, 4), ("RT", 2))
    a, L = forms(V)
    problem = LinearProblem(a, L, DivFreeSpace(V), method=method, rtol=1e-10, petsc_options=options)
    exact, A = mixed_solution(a, L, V)[0], matrix(a)
    error = whole(problem.solve()) - exact
    assert abs(np.vdot(error, A @ error)) <= 1e-20 * abs(np.vdot(exact, A @ exact))


@pytest.mark.parametrize("options", [{"pc_type": "gamg"}, {"ksp_type": "gmres"}, {"pc_type": "lu"}])
@lowered(iteration=0)
def test_options_mean_the_same_on_either_side_of_the_threshold(options, monkeypatch):
    V, seen = fem.functionspace(box(2, 6), ("RT", 2)), []
    for large in (False, True):
        monkeypatch.setattr(
            FactorisationBudget, "is_dearer_than", lambda self, _, large=large: large
        )
        problem = LinearProblem(*forms(V), DivFreeSpace(V), petsc_options=options)
        problem.solve()
        solver = problem.solver
        seen.append((solver.getType(), solver.getPC().getType(), solver.getOperators()[0].size))
    assert seen[0] == seen[1]


@pytest.mark.parametrize("method", ["auto", "direct", "iterative"])
@pytest.mark.parametrize(("key", "value"), [("ksp_type", "gmres"), ("pc_type", "jacobi")])
def test_command_line_equals_the_dict(key, value, method):
    V = fem.functionspace(box(2, 6), ("RT", 2))
    (a, L), V0 = forms(V), DivFreeSpace(V)
    by_dict = LinearProblem(a, L, V0, method=method, petsc_options={key: value})
    expected = whole(by_dict.solve())
    with command_line(f"-divfree_{key} {value}"):
        problem = LinearProblem(a, L, V0, method=method)
        assert_close(whole(problem.solve()), expected, 1e-13)
        assert problem.solver.getIterationNumber() == by_dict.solver.getIterationNumber()


def test_dict_overrides_the_command_line_which_does_not_reach_project():
    V = fem.functionspace(box(2, 6), ("RT", 2))
    (a, L), V0, x = forms(V), DivFreeSpace(V), ufl.SpatialCoordinate(V.mesh)
    expected = whole(V0.project(x))
    with command_line("-divfree_ksp_type gmres -divfree_pc_type none -divfree_ksp_max_it 1"):
        assert_close(whole(V0.project(x)), expected, 1e-12)
        options = {"ksp_type": "preonly", "pc_type": "lu"}
        assert_solves_mixed_system(LinearProblem(a, L, V0, petsc_options=options), a, L)


def test_cholesky_is_not_applied_to_a_form_that_is_not_symmetric():
    V = fem.functionspace(box(2), ("RT", 2))
    a, L = forms(V, tensor=[[2, 1], [-1, 2]])
    problem = LinearProblem(a, L, DivFreeSpace(V), petsc_options={"pc_type": "cholesky"})
    assert_solves_mixed_system(problem, a, L)


@pytest.mark.parametrize("method", ["direct", "iterative"])
@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly", "pc_type": "jacobi"},
        {"pc_type": "jacobi", "ksp_max_it": 2, "ksp_convergence_test": "skip"},
        {"pc_type": "no_such_thing"},
    ],
)
def test_a_solver_that_cannot_meet_rtol_raises(options, method):
    V = fem.functionspace(box(2, 6), ("RT", 2))
    problem = LinearProblem(*forms(V), DivFreeSpace(V), method=method, petsc_options=options)
    with pytest.raises((ValueError, RuntimeError), match=r"petsc_options|at their defaults"):
        problem.solve()


def test_misspelt_keyword_is_refused():
    V = fem.functionspace(box(2), ("RT", 2))
    with pytest.raises(TypeError, match="'petsc_option'"):
        LinearProblem(*forms(V), DivFreeSpace(V), petsc_option={})
