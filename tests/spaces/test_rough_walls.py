"""One component of a Lagrange velocity is held on walls that are not quite flat.

The other components then carry a little flux through the walls. The slopes here lie on each side of
the thresholds in ``_spaces.bases.weak_facets``.
"""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support.domains import block
from support.oracles import (
    assert_close,
    assert_independent,
    boundary_values,
    constant,
    divergence,
    gathered,
    mixed_solution,
    whole,
)
from support.split_domains import dofs_on, split, velocities

from dolfinx_divfree import DivFreeSpace, LinearProblem


def channel(dim, slopes, outlet=True, barrier=False, unit=1.0, n=None, ranks=None):
    """Return ``a``, ``L``, ``V`` and ``bcs`` of a Stokes flow from x = 0, with u_y held on walls.

    Args:
        dim: The dimension.
        slopes: Gives the size of the noise in y, for each x.
        outlet: Whether x = 1 is open. Otherwise there is no inflow either.
        barrier: Whether there is a third wall, at y = 0.5.
        unit: The length of the channel.
        n: The number of cells along each axis.
        ranks: The partition, as ``split`` takes it.
    """
    n = n or {2: 6, 3: 3}[dim]

    def roughen(points):
        points = np.round(points * n) / n
        noise = np.random.default_rng(2).uniform(-1, 1, len(points))
        return unit * (points + np.outer(slopes(points[:, 0]) * noise / n, np.eye(dim)[1]))

    V = velocities(split(block((n,) * dim), roughen, ghost=barrier, ranks=ranks))
    V.mesh.topology.create_connectivity(dim - 1, dim)

    def facets_at(axis, places):
        markers = [lambda x, at=at: np.abs(x[axis] / unit - at) < 0.12 / n for at in places]
        return np.concatenate([mesh.locate_entities(V.mesh, dim - 1, each) for each in markers])

    walls = facets_at(1, [0, 1, 0.5] if barrier else [0, 1])
    inflow = fem.Function(V)
    inflow.interpolate(lambda x: np.outer(np.eye(dim)[0], outlet * np.sin(np.pi * x[1] / unit)))
    ends = facets_at(0, [0] if outlet else [0, 1])
    if dim == 3:
        ends = np.r_[ends, facets_at(2, [0, 1])]
    bcs = [
        fem.dirichletbc(constant(V.mesh, 0.0), dofs_on(V.sub(1), walls), V.sub(1)),
        fem.dirichletbc(inflow, dofs_on(V, ends)),
    ]
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    x = ufl.SpatialCoordinate(V.mesh) / unit
    L = ufl.inner(x[1] ** 2, v[0]) * constant(V.mesh, 30 / unit**2) * ufl.dx
    return a, L, V, bcs


SLOPES = {
    f"{slope:g}": lambda x, slope=slope: slope
    for slope in (1e-15, 1e-13, 5e-10, 2e-9, 1e-7, 1e-4, 0.02, 0.1)
}
SLOPES["graded"] = lambda x: 0.1 * 1e-12**x
SLOPES["partly flat"] = lambda x: 1e-8 * (np.sin(20 * x) > 0)


@pytest.mark.parametrize("name", SLOPES)
@pytest.mark.parametrize(
    ("dim", "barrier", "unit"), [(2, False, 1), (2, True, 1e-6), (3, False, 1e3)]
)
@pytest.mark.in_turn
def test_open_channel_has_the_mixed_solution_at_any_slope(dim, barrier, unit, name):
    a, L, V, bcs = channel(dim, SLOPES[name], barrier=barrier, unit=unit, n={2: 4, 3: 2}[dim])
    V0 = DivFreeSpace(V, bcs)
    velocity, pressure = mixed_solution(a, L, V, bcs, closed=False)
    for method in ("direct", "iterative"):
        problem = LinearProblem(a, L, V0, method=method, rtol=1e-11)
        assert_close(whole(problem.solve()), velocity, 1e-9)
        assert_close(whole(problem.pressure()), pressure, 1e-8)
    Z = gathered(V0.matrix)
    B = divergence(V)
    assert V0.dim == (~boundary_values(V, bcs)[0]).sum() - B.shape[0]
    assert abs(B @ Z).max() < 1e-12 * abs(B).max()
    assert_independent(V0, Z)


@pytest.mark.parametrize("slope", [1e-5, 1e-3, 0.1])
def test_box_whose_only_openings_are_weak_has_the_mixed_solution(slope):
    a, L, V, bcs = channel(2, lambda x: slope, outlet=False)
    for method in ("direct", "iterative"):
        found = whole(LinearProblem(a, L, DivFreeSpace(V, bcs), method=method, rtol=1e-9).solve())
        assert_close(found, mixed_solution(a, L, V, bcs, closed=False)[0], 1e-8)


@pytest.mark.parametrize("slope", [1e-12, 2e-10])
def test_box_with_walls_flat_to_nine_digits_is_closed(slope):
    def solve(slope):
        a, L, V, bcs = channel(2, lambda x: slope, outlet=False, ranks="scatter")
        problem = LinearProblem(a, L, DivFreeSpace(V, bcs))
        return whole(problem.solve()), whole(problem.pressure())

    for found, flat in zip(solve(slope), solve(0), strict=True):
        assert_close(found, flat, 1e-7)


def test_rough_walls_keep_the_basis_sparse():
    def entries(slope):
        _, _, V, bcs = channel(2, lambda x: slope, n=40)
        V0 = DivFreeSpace(V, bcs)
        Z = gathered(V0.matrix)
        return (Z.T @ Z).nnz

    assert entries(1e-8) < 1.5 * entries(0)
