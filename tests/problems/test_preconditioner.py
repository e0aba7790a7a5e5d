"""``Preconditioner`` serves DOLFINx's own problems, a fieldsplit and a TS."""

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from support.blocks import Unknown, blocked_solution
from support.darcy import balanced_data, forms, resistance
from support.domains import COMM, box, named
from support.oracles import assert_close, constant, whole
from support.viscous import viscous_form
from ufl import div, dx, grad, inner

from dolfinx_divfree import DivFreeSpace, Preconditioner

GMRES = {
    "ksp_rtol": 1e-11,
    "ksp_gmres_cgs_refinement_type": "refine_always",  # Without it, GMRES stalls near 1e-11.
    "ksp_error_if_not_converged": True,
}


def darcy(V, condition="walls", storage=0.0, row=1.0, column=1.0, contrast=10.0):
    msh, Q = V.mesh, fem.functionspace(V.mesh, ("DG", V.ufl_element().degree - 1))
    u, v, p, q = (f(S) for S in (V, Q) for f in (ufl.TrialFunction, ufl.TestFunction))
    (a, L), (bcs, f) = forms(V, resistance(msh, contrast)), balanced_data(V, condition)
    c, row, column = (constant(msh, each) for each in (storage, row, column))
    blocks = [
        [a, -column * inner(p, div(v)) * dx],
        [row * inner(div(u), q) * dx, row * column * c * inner(p, q) * dx],
    ]
    return blocks, [L, row * inner(f, q) * dx], [Unknown(V, bcs), Unknown(Q)], c


def with_ours(a, L, unknowns, c, kind="mpi"):
    flow = unknowns[0]
    problem = petsc.LinearProblem(
        a, L, bcs=flow.bcs, kind=kind, petsc_options_prefix="own_", petsc_options=GMRES
    )
    (pc := problem.solver.getPC()).setType("python")
    pc.setPythonContext(Preconditioner(a[0][0], DivFreeSpace(flow.V, flow.bcs), storage=c))
    return problem


@pytest.mark.parametrize(
    ("condition", "storage", "row", "column", "kind"),
    [
        ("walls", 0, 1, 1, "mpi"),
        ("barriers", 3, -1, 1, "nest"),
        ("all", 1e-3, 1e-9, -1e3, "mpi"),
    ],
)
@pytest.mark.parametrize(("name", "degree"), [("two_holes", 3), ("torus", 1)])
@pytest.mark.in_turn
def test_gmres_gives_the_mixed_solution_and_follows_the_data(
    name, degree, condition, storage, row, column, kind
):
    V = fem.functionspace(named(name, ranks="scatter"), ("RT", degree))
    a, L, unknowns, c = darcy(V, condition, storage, row, column)
    problem = with_ours(a, L, unknowns, c, kind)
    for _ in range(2):
        for found, expected in zip(
            problem.solve(), blocked_solution(a, L, unknowns)[0], strict=True
        ):
            assert_close(whole(found), expected, 1e-7)
        assert problem.solver.getIterationNumber() <= 40  # The most are at a storage of 3e4.
        c.value *= 1e4


@pytest.mark.parametrize("contrast", [1, 1e6])
@pytest.mark.in_turn
def test_steps_hardly_grow_with_ten_times_the_cells(contrast):
    steps = []
    for n in (8, 17):
        problem = with_ours(*darcy(fem.functionspace(box(3, n), ("RT", 1)), contrast=contrast))
        problem.solve()
        steps.append(problem.solver.getIterationNumber())
    assert steps[1] <= 1.5 * steps[0] <= 90


def test_it_serves_a_split_beside_a_temperature():
    V = fem.functionspace(box(2, 6), ("RT", 2))
    (a, L, unknowns, _), W = darcy(V), fem.functionspace(V.mesh, ("Lagrange", 1))
    (v, u), T, s = a[0][0].arguments(), ufl.TrialFunction(W), ufl.TestFunction(W)
    heat = [inner(u[0], s) * dx, None, (inner(grad(T), grad(s)) + inner(T, s)) * dx]
    a, L = [[*a[0], -inner(T, v[1]) * dx], [*a[1], None], heat], [*L, inner(1, s) * dx]
    bcs = unknowns[0].bcs
    problem = petsc.LinearProblem(
        a, L, bcs=bcs, kind="mpi", petsc_options_prefix="own_", petsc_options=GMRES
    )
    (start, end), own = problem.A.getOwnershipRange(), W.dofmap.index_map.size_local
    (pc := problem.solver.getPC()).setType("fieldsplit")
    sets = [
        PETSc.IS().createStride(n, first, 1, COMM)
        for n, first in ((end - start - own, start), (own, end - own))
    ]
    pc.setFieldSplitIS(*zip("fT", sets, strict=True))
    (flow := pc.getFieldSplitSubKSP()[0].getPC()).setType("python")
    flow.setPythonContext(Preconditioner(a[0][0], DivFreeSpace(V, bcs)))
    expected = blocked_solution(a, L, [*unknowns, Unknown(W)])[0]
    for found, values in zip(problem.solve(), expected, strict=True):
        assert_close(whole(found), values, 1e-7)


def test_it_serves_a_time_stepper():
    V, dt = fem.functionspace(box(2, 6), ("RT", 1)), 0.1
    a, L, unknowns, c = darcy(V, storage=1 / dt)
    p, q, bcs = *a[1][1].arguments()[::-1], unknowns[0].bcs
    steady = with_ours([a[0], [a[1][0], constant(V.mesh, 0) * inner(p, q) * dx]], L, unknowns, 0.0)
    steady.solve()
    zero = constant(V.mesh, 0) * a[0][0]
    (
        M := petsc.assemble_matrix(fem.form([[zero, None], [None, inner(p, q) * dx]]), kind="mpi")
    ).assemble()

    def residual(_, __, x, rate, f):
        (steady.A @ x + M @ rate - steady.b).copy(f)

    def jacobian(_, __, x, rate, shift, J, P):
        steady.A.copy(J, True)
        J.axpy(shift, M, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)

    ts, x = PETSc.TS().create(COMM), steady.b.duplicate()
    ts.setType("beuler")
    ts.setIFunction(residual, x.duplicate())
    ts.setIJacobian(jacobian, steady.A.copy())
    ts.setTimeStep(dt)
    ts.setMaxSteps(1)
    (ksp := ts.getSNES().getKSP()).setTolerances(rtol=1e-11)
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(Preconditioner(a[0][0], DivFreeSpace(V, bcs), storage=c))
    ts.solve(x)
    flux = np.concatenate(COMM.allgather(x.array[: V.dofmap.index_map.size_local]))
    assert_close(flux, blocked_solution(a, L, unknowns)[0][0], 1e-7)
    assert ksp.getIterationNumber() <= 30


def test_other_matrices_and_forms_are_refused():
    V = fem.functionspace(box(2, 4, ghost=True), ("RT", 2))
    a, _, unknowns, _ = darcy(V)
    V0 = DivFreeSpace(V, unknowns[0].bcs)
    for blocks in ([[a[0][0]]], [row[::-1] for row in a[::-1]]):
        (A := petsc.assemble_matrix(fem.form(blocks), kind="mpi")).assemble()
        (pc := PETSc.PC().create(COMM)).setOperators(A)
        with pytest.raises(ValueError, match="in this order"):
            Preconditioner(a[0][0], V0).setUp(pc)
    with pytest.raises(ValueError, match="is for Darcy flow"):
        Preconditioner(viscous_form(V), V0).setUp(pc)
