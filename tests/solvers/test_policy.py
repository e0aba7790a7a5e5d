"""method="auto" watches the iteration, and says what it does."""

import logging

import numpy as np
import pytest
from dolfinx import fem
from support.darcy import forms
from support.domains import COMM, box
from support.oracles import assert_close, whole
from support.reservoirs import layers

from dolfinx_divfree import DivFreeSpace, LinearProblem
from dolfinx_divfree._errors import MethodError
from dolfinx_divfree._linalg import stopping
from dolfinx_divfree._linalg.factor import Factor
from dolfinx_divfree._parallel import memory
from dolfinx_divfree._spaces.constraints import divergence

TILTED = {"aspect": 10, "dip": 0.3, "uneven": 0.6, "sigma": 2, "kv": 1e-4}


@pytest.fixture
def messages(caplog):
    caplog.set_level(logging.INFO, "dolfinx_divfree")
    return lambda: COMM.bcast("\n".join(caplog.messages))


def test_slow_iteration_gives_way_to_a_factorisation(messages):
    a, L, V0 = layers((16, 16, 4), True, **TILTED)
    problem = LinearProblem(a, L, V0)
    assert_close(
        whole(problem.solve()), whole(LinearProblem(a, L, V0, method="direct").solve()), 1e-9
    )
    assert problem.solver.getType() == "preonly"
    assert "iterative method: it should be faster" in messages()
    assert "direct method: the iterative one stopped, as after 8 iterations" in messages()


def test_iteration_goes_on_if_the_factors_do_not_fit(messages, monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 3e6)
    problem = LinearProblem(*layers((16, 16, 4), True, **TILTED))
    problem.solve()
    assert problem.solver.getType() == "cg"
    assert "going on with the combined multigrid cycle" in messages()


@pytest.mark.parametrize("shape", [(3, 3, 3), (16, 16, 4)])
def test_iteration_takes_over_from_a_failed_factorisation(shape, messages, monkeypatch):
    a, L, V0 = layers(shape, True, **TILTED)
    expected = whole(LinearProblem(a, L, V0, method="direct").solve())

    def fail(self, *_):
        raise MethodError("MUMPS is out of memory")

    monkeypatch.setattr(Factor, "update", fail)
    assert_close(whole(LinearProblem(a, L, V0).solve()), expected, 1e-6)
    assert "iterative method: the direct one stopped, as MUMPS is out of memory" in messages()


def test_many_solves_with_one_form_end_in_a_factorisation(messages):
    V = fem.functionspace(box(2, 40), ("RT", 2))
    wave, kinds = [0], []

    def source(x):  # Earlier solutions give no good guess.
        return 1e4 * np.cos(np.pi * wave[0] * x[0])

    problem = LinearProblem(*forms(V), DivFreeSpace(V), source=source)
    for wave[0] in range(30):
        problem.solve()
        kinds.append(problem.solver.getType())
    assert (kinds[0], kinds[-1]) == ("cg", "preonly")
    assert "repay a factorisation" in messages()


def test_a_long_solve_reports_its_progress(messages, monkeypatch):
    monkeypatch.setattr(stopping, "REPORT_SECONDS", 0)
    LinearProblem(*layers((8, 8, 4), True), method="iterative").solve()
    assert "Iteration 8: residual down to" in messages()


def test_iterative_solve_builds_no_basis(monkeypatch):
    V = fem.functionspace(box(3), ("RT", 2))
    with monkeypatch.context() as patch:
        patch.delattr(divergence, "LowestOrderBasis")
        V0 = DivFreeSpace(V)
        problem = LinearProblem(*forms(V), V0, source=1.0, method="iterative")
        problem.solve(), problem.pressure(), V0.lift(1.0)
        dim = V0.dim
    assert V0.matrix.getSize()[1] == dim
