"""What was built on a mesh follows it when it moves, or refuses."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support.darcy import forms
from support.domains import block, box, fixed_facets, named
from support.oracles import (
    IS_COMPLEX,
    assert_close,
    assert_solves_mixed_system,
    assert_spans_kernel,
    boundary_values,
    constant,
    function,
    gathered,
    integral,
    norm,
    whole,
)
from support.split_domains import split, velocities

from dolfinx_divfree import (
    CotreeGauge,
    DivFreeSpace,
    DofMapping,
    LinearProblem,
    flux_bc,
    move_split_mesh,
)


def bend(msh):
    x = msh.geometry.x
    x[:, :2] = np.column_stack([-x[:, 1] * (2 + x[:, 0]), x[:, 0]])


def mirror(msh):
    msh.geometry.x[:, 0] *= -3


@pytest.mark.parametrize("method", ["direct", "iterative"])
def test_problem_follows_a_turn_and_a_stretch(method):
    V = fem.functionspace(named("cavity"), ("RT", 2))
    (a, L), walls, f = forms(V), fixed_facets(V.mesh, "walls"), constant(V.mesh, 2.0)
    V0 = DivFreeSpace(V, [flux_bc(V, walls, 1.0)])
    problem = LinearProblem(a, L, V0, source=f, method=method, rtol=1e-12)
    problem.solve()
    bend(V.mesh)
    assert_solves_mixed_system(problem, a, L, [flux_bc(V, walls, 1.0)], f)
    assert norm(ufl.div(V0.lift(2)) - 2, V.mesh) < 1e-10


def test_mirrored_mesh_is_refused_until_the_space_is_built_again():
    V = fem.functionspace(named("two_holes"), ("RT", 2))
    walls = fixed_facets(V.mesh, "walls")
    bcs = [flux_bc(V, walls, 1.0)]
    V0, (a, L) = DivFreeSpace(V, bcs), forms(V)
    problem = LinearProblem(a, L, V0)
    mirror(V.mesh)
    for action in (
        lambda: V0.lift(2),
        lambda: V0.project((1, 0)),
        V0.harmonic_generators,
        problem.solve,
    ):
        with pytest.raises(ValueError, match=r"mirrored.*Build the DivFreeSpace again"):
            action()
    u = DivFreeSpace(V, bcs).lift(2)
    assert norm(ufl.div(u) - 2, V.mesh) < 1e-10
    on_walls = function(V, boundary_values(V, bcs)[1])
    assert integral(ufl.dot(on_walls, ufl.FacetNormal(V.mesh)) * ufl.ds).real > 6


def test_cells_that_a_move_inverts_are_refused():
    V = fem.functionspace(box(2, 4), ("RT", 1))
    problem, x = LinearProblem(*forms(V), DivFreeSpace(V)), V.mesh.geometry.x
    x[np.hypot(x[:, 0] - 0.5, x[:, 1] - 0.5) < 0.1, 0] += 0.4
    with pytest.raises(ValueError, match="cells of the mesh are inverted"):
        problem.solve()


@pytest.mark.parametrize("move", [bend, mirror])
@pytest.mark.parametrize("kind", ["moments", "weights"])
@pytest.mark.parametrize("family", ["DG", "RT", "N1curl"])
def test_mapping_follows_the_geometry(family, kind, move):
    V = fem.functionspace(box(2, ghost=True), (family, 2))
    mapping = DofMapping(V, kind)
    gathered(mapping.matrix @ mapping.inverse)
    move(V.mesh)
    fresh = DofMapping(V, kind)
    assert_close(gathered(mapping.matrix), gathered(fresh.matrix), 1e-13)
    assert_close(gathered(mapping.inverse), gathered(fresh.inverse), 1e-13)


def test_gauge_follows_a_mirrored_mesh():
    N = fem.functionspace(named("torus"), ("N1curl", 2))
    gauge, u, v = CotreeGauge(N), ufl.TrialFunction(N), ufl.TestFunction(N)
    B = constant(N.mesh, [1.0, 2.0, 3.0])
    a, L = (ufl.inner(w, ufl.curl(v)) * ufl.dx for w in (ufl.curl(u), B))
    mirror(N.mesh)
    A = LinearProblem(a, L, gauge).solve()
    assert norm(ufl.curl(A) - B, N.mesh) < 1e-10 < np.abs(whole(A)).max()


@pytest.mark.parametrize("shape", [(3, 2), (1, 1, 2)])
def test_split_mesh_moves_with_its_parents(shape):
    msh = split(block(shape), lambda x: 1e3 + x, ranks="scatter")
    dim, V, before = len(shape), velocities(msh), msh.geometry.x.copy()
    x = ufl.SpatialCoordinate(msh)
    applied = move_split_mesh(msh, lambda x: 0.1 * np.sin(5 * x[::-1]))
    nodes = applied.function_space.dofmap.list
    moved = (msh.geometry.x - before)[msh.geometry.dofmaps[0], :dim]
    assert applied.x.array.reshape(-1, dim)[nodes] == pytest.approx(moved, abs=1e-11)
    assert norm(applied, msh) > 0.01
    for displacement in (1e-5 * ufl.sin(9 * x[0]) * x / 1e3, -applied, (-1e3,) * dim):
        move_split_mesh(msh, displacement)
        DivFreeSpace(V)
    assert_spans_kernel(DivFreeSpace(V))


def test_bad_displacements_leave_the_mesh_alone():
    msh = split(block((2, 2)))
    before = msh.geometry.x.copy()
    for displacement in (1.0, (1, 2, 3), (np.nan, 0), lambda x: x[0]):
        with pytest.raises(ValueError, match="displacement"):
            move_split_mesh(msh, displacement)
    assert np.array_equal(msh.geometry.x, before)
    with pytest.raises(ValueError, match="barycentric_refine"):
        move_split_mesh(box(2), (0, 0))


@pytest.mark.skipif(IS_COMPLEX, reason="the functional has no complex derivative")
def test_shape_derivative_of_darcy_flow_leaves_a_remainder_of_second_order():
    msh = box(2, ranks="scatter")
    V, X = fem.functionspace(msh, ("RT", 2)), ufl.SpatialCoordinate(msh)
    u, v, source = ufl.TrialFunction(V), ufl.TestFunction(V), X[0] * X[1]

    def form(u, v):
        return ufl.inner((1 + X[0]) * u - ufl.as_vector([X[1], 0]), v) * ufl.dx

    V0 = DivFreeSpace(V, [flux_bc(V, fixed_facets(msh, "walls"))])
    problem = LinearProblem(*ufl.system(form(u, v)), V0, source=source)
    u, p = problem.solve(), problem.pressure()
    J = (ufl.inner(u, u) + p**2) * ufl.dx
    z, q = problem.solve_adjoint(ufl.derivative(J, u), ufl.derivative(J, p))
    G = J - form(u, z) + (p * ufl.div(z) + (ufl.div(u) - source) * q) * ufl.dx
    direction = fem.Function(fem.functionspace(msh, ("Lagrange", 1, (2,))))
    direction.interpolate(lambda x: np.sin(3 * x[1::-1]) * x[0])
    start, slope = integral(J), integral(ufl.derivative(G, X, direction))
    x, remainders = msh.geometry.x.copy(), []
    for step in (2e-3, 1e-3):
        msh.geometry.x[:, :2] = x[:, :2] + step * np.sin(3 * x[:, 1::-1]) * x[:, :1]
        problem.solve()
        problem.pressure(out=p)
        remainders.append(integral(J) - start - step * slope)
    assert np.divide(*remainders) == pytest.approx(4, rel=0.01)
