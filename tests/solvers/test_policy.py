"""method="auto" watches the iteration, and says what it does."""

import logging

import numpy as np
import pytest
from dolfinx import fem
from support.darcy import forms
from support.domains import COMM, box
from support.oracles import assert_close, whole
from support.reservoirs import layers

from dolfinx_divfree import DivFreeSpace, LinearProblem, _errors
from dolfinx_divfree._errors import MethodError
from dolfinx_divfree._linalg.factor import Factor
from dolfinx_divfree._parallel import memory
from dolfinx_divfree._spaces.constraints import divergence

TILTED = {"aspect": 10, "dip": 0.3, "uneven": 0.6, "sigma": 2, "kv": 1e-4}


def test_slow_iteration_gives_way_to_a_factorisation():
    a, L, V0 = layers((16, 16, 4), True, **TILTED)
    problem = LinearProblem(a, L, V0)
    assert_close(
        whole(problem.solve()), whole(LinearProblem(a, L, V0, method="direct").solve()), 1e-9
    )
    assert problem.report.method == "direct"
    assert problem.report.reason.startswith("the iterative one stopped, as after 8 iterations")


def test_iteration_goes_on_if_the_factors_do_not_fit(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 3e6)
    problem = LinearProblem(*layers((16, 16, 4), True, **TILTED))
    problem.solve()
    assert problem.report.method == "iterative"
    assert "going on with the combined multigrid cycle" in problem.report.fallbacks[-1]


@pytest.mark.parametrize("shape", [(3, 3, 3), (16, 16, 4)])
@pytest.mark.slow
def test_iteration_takes_over_from_a_failed_factorisation(shape, monkeypatch):
    a, L, V0 = layers(shape, True, **TILTED)
    expected = whole(LinearProblem(a, L, V0, method="direct").solve())

    def fail(self, *_):
        raise MethodError("MUMPS is out of memory")

    monkeypatch.setattr(Factor, "update", fail)
    problem = LinearProblem(a, L, V0)
    assert_close(whole(problem.solve()), expected, 1e-6)
    assert problem.report.method == "iterative"
    assert "The direct method stopped, as MUMPS is out of memory" in problem.report.fallbacks


def test_many_solves_with_one_form_end_in_a_factorisation():
    V = fem.functionspace(box(2, 40), ("RT", 2))
    wave, reports = [0], []

    def source(x):  # Earlier solutions give no good guess.
        return 1e4 * np.cos(np.pi * wave[0] * x[0])

    problem = LinearProblem(*forms(V), DivFreeSpace(V), source=source)
    for wave[0] in range(30):
        problem.solve()
        reports.append(problem.report)
    assert (reports[0].method, reports[-1].method) == ("iterative", "direct")
    assert all(
        ("repay a factorisation" in each.reason) == (each.method == "direct") for each in reports
    )


def test_a_long_solve_logs_its_method_and_its_progress(caplog, monkeypatch):
    caplog.set_level(logging.INFO, "dolfinx_divfree")
    monkeypatch.setattr(_errors, "REPORT_SECONDS", 0)
    LinearProblem(*layers((8, 8, 4), True), method="iterative").solve()
    text = COMM.bcast(caplog.text)
    assert "Solving by the iterative method: it was asked for" in text
    assert "Iteration 8: residual down to" in text


def test_iterative_solve_builds_no_basis(monkeypatch):
    V = fem.functionspace(box(3), ("RT", 2))
    with monkeypatch.context() as patch:
        patch.delattr(divergence, "LowestOrderBasis")
        V0 = DivFreeSpace(V)
        problem = LinearProblem(*forms(V), V0, source=1.0, method="iterative")
        problem.solve(), problem.pressure(), V0.lift(1.0)
        dim = V0.dim
    assert V0.matrix.getSize()[1] == dim
