"""What was built on a mesh follows it when it moves, or refuses."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support.darcy import forms
from support.domains import box, fixed_facets, named
from support.oracles import (
    assert_close,
    assert_solves_mixed_system,
    boundary_values,
    constant,
    function,
    gathered,
    integral,
    norm,
    whole,
)

from dolfinx_divfree import CotreeGauge, DivFreeSpace, DofMapping, LinearProblem, flux_bc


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
