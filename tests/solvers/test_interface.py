"""A new kind of block joins the iteration for blocks by the recipe in the contributors' guide."""

import re

import pytest
import ufl
from dolfinx import fem
from support.blocks import Unknown, blocked_solution
from support.darcy import forms
from support.domains import box
from support.manual import ROOT
from support.oracles import assert_close, constant, whole

from dolfinx_divfree import DivFreeSpace, LinearProblem
from dolfinx_divfree._solvers import table


@pytest.fixture
def guides_row(monkeypatch):
    guide = (ROOT / "docs" / "contributing.md").read_text()
    module, row = re.findall(r"```python\n(.*?)```", guide.split("## Adding a solver")[1], re.S)[:2]
    names = dict(vars(table))
    exec(module, names)
    monkeypatch.setattr(table, "ROWS", [*eval(f"[{row}]", names), *table.ROWS])


@pytest.mark.parametrize("unit", [1.0, 1e-9])
@pytest.mark.usefixtures("guides_row")
def test_the_guides_block_gives_the_mixed_solution(unit):
    V = fem.functionspace(box(2, 6), ("RT", 2))
    W = fem.functionspace(V.mesh, ("DG", 1))
    u, v, c, d = (f(S) for S in (V, W) for f in (ufl.TrialFunction, ufl.TestFunction))
    (a, L), scale = forms(V), constant(V.mesh, unit)
    blocks = [
        [a, -ufl.inner(0.1 * c, v[0]) * ufl.dx],
        [ufl.inner(scale * u[1], d) * ufl.dx, ufl.inner(scale * c, d) * ufl.dx],
    ]
    problem = LinearProblem(blocks, [L, None], [DivFreeSpace(V), W], method="iterative", rtol=1e-10)
    exact, _ = blocked_solution(blocks, [L, None], [Unknown(V, [], True), Unknown(W, [])])
    for found, expected in zip(problem.solve(), exact, strict=True):
        assert_close(whole(found), expected, 1e-8)
    assert "Gauss-Seidel on DG" in problem.report.solver
