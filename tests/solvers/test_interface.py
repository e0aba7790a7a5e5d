"""Each iteration offers an approximate inverse, apart from its operator and its stopping."""

import numpy as np
import pytest
from dolfinx import fem
from support.darcy import forms
from support.domains import COMM, block, box
from support.magnets import curl_curl, potentials
from support.oracles import assert_close, constant
from support.split_domains import conditions, split, velocities
from support.viscous import viscous_form

from dolfinx_divfree import CotreeGauge, DivFreeSpace, LinearProblem
from dolfinx_divfree._linalg.krylov import Krylov

KINDS = ["Darcy", "storage", "Lagrange", "penalty", "gauge in 2D", "gauge in 3D"]


def posed(kind):
    if "gauge" in kind:
        N, bcs = potentials(box(int(kind[-2]), 4), 2)
        return curl_curl(N), CotreeGauge(N, bcs), None
    if kind == "Lagrange":
        V = velocities(split(block((6, 6))))
        return viscous_form(V), DivFreeSpace(V, conditions(V, "walls")), None
    V = fem.functionspace(box(2, 8, ghost=True), ("RT", 2))
    a = viscous_form(V) if kind == "penalty" else forms(V)[0]
    return a, DivFreeSpace(V), 3.0 if kind == "storage" else None


@pytest.mark.parametrize("kind", KINDS)
def test_inverse_comes_near_the_solution_and_outlasts_a_change_of_the_operator(kind, monkeypatch):
    a, V0, storage = posed(kind)
    scale = constant(V0.function_space.mesh, -1.0 if storage is None else 1.0)
    problem = LinearProblem(scale * a, None, V0, storage=storage, method="iterative")
    iteration, constraint, form = (
        problem._method._iteration,
        problem._constraint,
        problem._method._a,
    )
    numbering, rng = constraint.stack.numbering, np.random.default_rng(COMM.rank)
    iteration.update(form)

    def gathered(u):
        return np.concatenate(COMM.allgather(u[: numbering.layout.size]))

    noise = numbering.update(rng.uniform(-1, 1, numbering.size)) + 0 * scale.value
    load = iteration.apply(constraint.confine(noise)) * constraint.free
    near = [iteration.approximate(load, fall) for fall in (1e-3, 1e-9)]
    assert_close(gathered(near[0]), gathered(near[1]), 0.1)
    if storage is None:
        exact = iteration.solve(constraint.no_targets(), load, 1e-10).u
        assert_close(gathered(near[1]), gathered(exact), 1e-7)
        assert np.abs(constraint.source_of(near[0])).max(initial=0) < 1e-11
    else:  # The mixed operator is regular, so the load gives the noise back.
        assert_close(gathered(near[1]), gathered(noise), 1e-6)

    scale.value *= 1.4
    with monkeypatch.context() as patch:
        patch.delattr(Krylov, "use")
        iteration.update(form, keep=True)
        kept = iteration.approximate(load, 1e-10)
    iteration.update(form)
    assert_close(gathered(kept), gathered(iteration.approximate(load, 1e-10)), 1e-7)
    assert np.abs(gathered(kept - near[1])).max() > 0.01
