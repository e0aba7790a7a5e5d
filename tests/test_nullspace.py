"""Free rigid motions are named, and ``nullspace`` takes them out."""

import warnings

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from support.domains import block, boundary_facets, box, build, voxel_arrays
from support.oracles import IS_COMPLEX, assert_close, constant, integral, norm, whole
from support.split_domains import conditions, split, velocities
from support.viscous import viscous_form
from ufl import dot, dx, grad, inner

from dolfinx_divfree import (
    DivFreeSpace,
    LinearProblem,
    NonlinearProblem,
    barycentric_refine,
    flux_bc,
)

RTOL = 2e-10
"""Beside a null space, the iteration cannot show an error to be below about 1e-10."""
RADII = 1.22, 2.22


def shell(dim, n, layers, length=1.0, stretch=1.0):
    """Return the velocities between two circles or spheres, and the subspace that slips on both."""
    size = n + 2 * layers
    points, cells, name = voxel_arrays(
        block((size,) * dim, (slice(layers, -layers),) * dim), jiggle=0
    )
    points = size * (2 * points - 1)
    depth, radius = np.abs(points).max(axis=1), np.linalg.norm(points, axis=1)
    points *= (np.interp(depth, [n, size], RADII) / np.maximum(radius, 1e-9))[:, None] * length
    points[:, 0] *= stretch
    V = velocities(barycentric_refine(build(points, cells, name))[0])
    return V, DivFreeSpace(V, [flux_bc(V, boundary_facets(V.mesh))])


def driven(V, length=1.0):
    """Return Stokes's form, and a radial force with no torque."""
    x = ufl.SpatialCoordinate(V.mesh) / constant(V.mesh, length)
    force = (len(x) * x[len(x) - 1] ** 2 - dot(x, x)) * x / ufl.sqrt(dot(x, x))
    load = inner(force / constant(V.mesh, length**2), ufl.TestFunction(V)) * dx(degree=5)
    return 2 * viscous_form(V, symmetric=True), load


@pytest.mark.parametrize("length", [1e-3, 1e6])
def test_rotation_in_an_annulus_is_named_and_taken_out(length, method):
    V, V0 = shell(2, 24, 8, length)
    a, L = driven(V, length)
    with pytest.raises(RuntimeError, match=r'nothing resists a rotation.*nullspace="rigid"'):
        LinearProblem(a, L, V0).solve()
    u = LinearProblem(a, L, V0, nullspace="rigid").solve()
    # From the stream function F(r) sin(2 t), with F = F'' - F' / r = 0 on both circles.
    assert norm(u, V.mesh) / length == pytest.approx(0.193716, 5e-3)
    (turn := fem.Function(V)).interpolate(lambda x: np.array([-x[1], x[0]]))
    assert abs(integral(inner(u, turn) * dx)) < 1e-12 * norm(u, V.mesh) * norm(turn, V.mesh)
    assert_close(whole(LinearProblem(a, L, V0, nullspace=[turn]).solve()), whole(u), 1e-8)
    if not IS_COMPLEX:
        w = fem.Function(V)
        NonlinearProblem(ufl.action(a, w) - L, w, V0, nullspace="rigid").solve()
        assert_close(whole(w), whole(u), 1e-8)
    with pytest.warns(UserWarning, match="net force or torque"):
        LinearProblem(a, inner(turn, ufl.TestFunction(V)) * dx, V0, nullspace="rigid").solve()


@pytest.mark.large
@pytest.mark.in_turn
def test_nearly_free_rotations_of_a_faceted_shell(method):
    V, V0 = shell(3, 4, 1)
    (a, L), x = driven(V), ufl.SpatialCoordinate(V.mesh)
    with pytest.warns(UserWarning, match="Only the facets of the walls resist 3 rigid motions"):
        LinearProblem(a, L, V0).solve()
    u = LinearProblem(a, L, V0, nullspace="rigid").solve()
    spin = [integral(ufl.cross(x, u)[i] * dx) for i in range(3)]
    assert np.linalg.norm(spin) < 1e-10 * norm(u, V.mesh) * norm(x, V.mesh)


@pytest.mark.parametrize("kind", ["ellipse", "slight ellipse", "drag", "flat box"])
def test_motion_that_something_resists_is_not_named(kind):
    V, V0 = shell(2, 12, 3, stretch={"ellipse": 1.5, "slight ellipse": 1.05}.get(kind, 1))
    if kind == "flat box":
        V = velocities(split(block((9, 2)), lambda x: x * [1, 0.01], jiggle=0))
        V0 = DivFreeSpace(V, [flux_bc(V, boundary_facets(V.mesh))])
    a, L = driven(V)
    if kind == "drag":
        a += inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * dx
    elif kind != "slight ellipse":
        with pytest.raises(ValueError, match="leave no rigid motion free"):
            LinearProblem(a, L, V0, nullspace="rigid")
    u = LinearProblem(a, L, V0).solve()
    assert integral(ufl.action(ufl.action(a, u), u)) == pytest.approx(integral(ufl.action(L, u)))


def test_translation_along_a_channel_and_a_constant_in_a_plain_space(method):
    V = velocities(split(block((5, 5))))
    V0, W = DivFreeSpace(V, conditions(V, "some slip")), fem.functionspace(V.mesh, ("Lagrange", 3))
    x, v, T, s = (
        ufl.SpatialCoordinate(V.mesh),
        ufl.TestFunction(V),
        ufl.TrialFunction(W),
        ufl.TestFunction(W),
    )
    a, L = viscous_form(V), inner(x[0] - 0.5, v[1]) * dx
    with pytest.raises(RuntimeError, match=r"a translation along \[0.0, 1.0\]"):
        LinearProblem(a, L, V0).solve()
    (up := fem.Function(V)).interpolate(lambda x: np.outer([0, 1], 1 + 0 * x[0]))
    (one := fem.Function(W)).x.array[:] = 1
    blocks = [[a, None], [None, inner(grad(T), grad(s)) * dx]]
    u, T = LinearProblem(
        blocks, [L, inner(x[0] - 0.5, s) * dx], [V0, W], nullspace=[one, up]
    ).solve()
    profile = x[0] ** 2 / 4 - x[0] ** 3 / 6 - 1 / 24
    assert norm(T - profile, V.mesh) < 1e-12
    assert norm(u[1] - profile, V.mesh) < 1e-3


def test_bad_nullspaces_are_refused():
    V = fem.functionspace(box(2), ("RT", 1))
    a, z = inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * dx, fem.Function(V)
    other = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    cases = {"must be": ["rigid body", z, [1.0]], "none of the": [[other]], "List a basis": [[z]]}
    for message, nullspaces in cases.items():
        for nullspace in nullspaces:
            with pytest.raises(ValueError, match=message):
                LinearProblem(a, None, DivFreeSpace(V), nullspace=nullspace)


def test_own_multiplier_gives_the_same_flow_with_no_warning(method):
    V, V0 = shell(2, 12, 3)
    (a, L), x = driven(V), ufl.SpatialCoordinate(V.mesh)
    R, turn = (
        fem.functionspace(V.mesh, basix.ufl.real_element("triangle")),
        ufl.as_vector([-x[1], x[0]]),
    )
    u, v, c, d = (f(S) for S in (V, R) for f in (ufl.TrialFunction, ufl.TestFunction))
    blocks = [[a, inner(c * turn, v) * dx], [inner(dot(u, turn), d) * dx, None]]
    found = LinearProblem(blocks, [L, None], [V0, R]).solve()[0]
    assert_close(whole(found), whole(LinearProblem(a, L, V0, nullspace="rigid").solve()), 1e-8)


def test_a_nullspace_follows_its_functions_and_the_mesh(method):
    W = fem.functionspace(box(2, 4), ("Lagrange", 2, (2,)))
    (w, z), x = (f(W) for f in (ufl.TrialFunction, ufl.TestFunction)), ufl.SpatialCoordinate(W.mesh)
    a, L = [[inner(ufl.sym(grad(w)), grad(z)) * dx]], [inner(x[0], z[0].dx(0)) * dx]
    (rigid := LinearProblem(a, L, [W], nullspace="rigid")).solve()
    W.mesh.geometry.x[:, 1] += 2 * W.mesh.geometry.x[:, 1] ** 2
    (u,) = rigid.solve()
    assert (
        np.linalg.norm([integral(each * dx) for each in (u[0], u[1], dot(ufl.perp(x), u))]) < 1e-10
    )
    (weight := fem.Function(W)).x.array[:] = 1
    a = [[(inner(w, z) + inner(grad(w), grad(z))) * dx]]
    problem = LinearProblem(a, L, [W], nullspace=[weight])
    with warnings.catch_warnings(action="ignore"):
        problem.solve()
        weight.interpolate(lambda x: x[:2])
        assert abs(integral(inner(problem.solve()[0], weight) * dx)) < 1e-10
