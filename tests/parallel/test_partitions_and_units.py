"""Partitions, units and loops that trip finite element codes."""

import contextlib
import gc
import os
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support.darcy import BASES, balanced_data, forms, resistance
from support.domains import COMM, block, boundary_facets, box, build, fixed_facets, named
from support.oracles import (
    assert_close,
    assert_solves_mixed_system,
    assert_spans_kernel,
    constant,
    whole,
)
from support.split_domains import conditions, split, velocities
from support.viscous import viscous_form

from dolfinx_divfree import DivFreeSpace, LinearProblem, NonlinearProblem, flux_bc
from dolfinx_divfree._parallel import peeling

every_method = pytest.mark.parametrize("method", ["direct", "iterative"])


@every_method
@pytest.mark.parametrize("ghost", [False, True])
@pytest.mark.parametrize("dim", [2, 3])
def test_two_cells_on_the_last_ranks(dim, ghost, method):
    points = np.vstack([np.zeros(dim), np.eye(dim), np.ones(dim)])
    cells = np.array([range(dim + 1), range(1, dim + 2)])
    msh = build(
        points, cells, ("triangle", "tetrahedron")[dim - 2], ghost=ghost, ranks=np.array([-1, -2])
    )
    V = fem.functionspace(msh, ("RT", 2))
    for condition in ("none", "all"):
        (a, L), (bcs, f) = forms(V), balanced_data(V, condition)
        for options in BASES.values() if method == "direct" else [{}]:
            V0 = DivFreeSpace(V, bcs, **options)
            assert_spans_kernel(V0, bcs)
        problem = LinearProblem(a, L, V0, source=f, method=method, rtol=1e-12)
        assert_solves_mixed_system(problem, a, L, bcs, f)


@every_method
@pytest.mark.parametrize("condition", ["walls", "all"])
@pytest.mark.parametrize(
    ("length", "offset", "permeability"),
    [(1e-4, 0, 1e-15), (1e4, 0, 1e-15), (1, 1e6, 1), (1e4, 0, 1e30)],
)
@pytest.mark.in_turn
def test_units_and_position_do_not_matter(length, offset, permeability, condition, method):
    """The same problem in other units has the same dofs, up to a known factor."""
    solutions = []
    for size, shift, k in ((1, 0, 1), (length, offset, permeability)):
        msh = named("cavity", ranks="scatter")  # Scotch parts one mesh differently each time.
        # With coordinates on a binary grid, the shift itself is exact.
        msh.geometry.x[:] = np.round(msh.geometry.x * 2**20) / 2**20
        V, r = fem.functionspace(msh, ("RT", 2)), resistance(msh)
        facets = fixed_facets(msh, condition)
        msh.geometry.x[:] = size * msh.geometry.x + shift
        x = (ufl.SpatialCoordinate(msh) - constant(msh, [shift] * 3)) / constant(msh, size)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        a = r * constant(msh, 1 / k) * ufl.inner(u, v) * ufl.dx
        L = -ufl.inner(x[0] * ufl.FacetNormal(msh), v) * ufl.ds
        bcs = [flux_bc(V, facets, lambda y, s=size, t=shift, k=k: (y - t) / s * k / s)]
        problem = LinearProblem(
            a, L, DivFreeSpace(V, bcs), source=3 * k / size**2, method=method, rtol=1e-11
        )
        solutions.append((whole(problem.solve()) / (k * size), whole(problem.pressure())))
    for found, expected in zip(*solutions, strict=True):
        assert_close(found, expected, 1e-7 if offset else 1e-9)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_an_imbalance_is_refused_in_any_units(scale):
    V = fem.functionspace(box(2), ("RT", 1))
    V0 = DivFreeSpace(V, [flux_bc(V, boundary_facets(V.mesh), scale)])
    V0.lift(4 * scale)
    with pytest.raises(ValueError, match="do not balance"):
        V0.lift(4.001 * scale)


def test_basis_matrix_outlives_its_space():
    matrix = DivFreeSpace(fem.functionspace(box(2), ("RT", 1))).matrix
    gc.collect()
    assert matrix.getSize() == (33, 15)


def resident_megabytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def spare_communicators():
    comms = []
    with contextlib.suppress(MPI.Exception):
        while len(comms) < 2100:
            comms.append(COMM.Dup())
    for comm in comms:
        comm.Free()
    return len(comms)


@pytest.mark.skipif(not Path("/proc/self").exists(), reason="needs Linux")
@pytest.mark.parametrize(
    "is_split",
    [
        pytest.param(False, marks=pytest.mark.serial),
        pytest.param(True, marks=pytest.mark.two_ranks),
    ],
)
def test_hundreds_of_problems_leak_neither_memory_nor_communicators(is_split):
    marks, comm = [], COMM.Split(0, -COMM.rank) if is_split else COMM
    for step in range(200):
        V = fem.functionspace(box(2, 8, comm=comm), ("RT", 2))
        V0 = DivFreeSpace(V, [flux_bc(V, fixed_facets(V.mesh, "walls"))])
        problem = LinearProblem(*forms(V), V0, method=("direct", "iterative")[step % 2])
        problem.solve()
        problem.pressure()
        gc.collect()
        if step in (39, 199):
            marks.append((resident_megabytes(), spare_communicators()))
    assert marks[1][0] - marks[0][0] < 15
    assert marks[1][1] == marks[0][1]


@pytest.mark.two_ranks
@pytest.mark.skipif(not Path("/proc/self").exists(), reason="needs Linux")
@pytest.mark.parametrize("kind", ["linear", "nonlinear"])
def test_viscous_problems_leak_no_memory(kind):
    V, marks = velocities(split(block((16, 16)))), []
    V0, a, L = DivFreeSpace(V, conditions(V, "all")), viscous_form(V), forms(V)[1]
    for step in range(30):
        if kind == "linear":
            LinearProblem(a, L, V0, method="iterative", rtol=1e-3).solve()
        else:
            u = fem.Function(V)
            NonlinearProblem(ufl.action(a, u) - L, u, V0, method="iterative").solve()
        gc.collect()
        if step in (9, 29):
            marks.append(resident_megabytes())
    assert marks[1] - marks[0] < 4


@every_method
@pytest.mark.skipif(not Path("/proc/self").exists(), reason="needs Linux")
def test_repeated_solves_leak_no_vectors(method):
    V = fem.functionspace(box(2, 48), ("RT", 2))
    problem, marks = LinearProblem(*forms(V), DivFreeSpace(V), method=method, rtol=1e-2), []
    for step in range(130):
        problem.solve()
        if step in (29, 129):
            gc.collect()
            marks.append(resident_megabytes())
    vector_megabytes = 8e-6 * problem.solver.getOperators()[0].getLocalSize()[0]
    assert marks[1] - marks[0] < 50 * vector_megabytes


@pytest.mark.parametrize("name", ["knot", "hollow_torus"])
@pytest.mark.parametrize("kind", ["none", "all", "barriers"])
def test_peeling_that_is_cut_short_at_once_spans_the_same_spaces(name, kind, monkeypatch):
    """That is what becomes of a front on thousands of ranks. It leaves many symbols."""
    monkeypatch.setattr(peeling, "rounds_to_wait", lambda comm: 0)
    msh = named(name, ranks="scatter")
    V = fem.functionspace(msh, ("RT", 1))
    bcs = [flux_bc(V, fixed_facets(msh, kind))]
    V0 = DivFreeSpace(V, bcs)
    assert_spans_kernel(V0, bcs)
    c = V0.matrix.createVecRight()
    c.setRandom()
    assert (V0.coefficients(V0.expand(c)) - c).norm() < 1e-9 * c.norm()
