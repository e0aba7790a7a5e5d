"""Free rigid motions are named, and ``nullspace`` takes them out."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from support.domains import block, boundary_facets, box, build, voxel_arrays
from support.oracles import (
    IS_COMPLEX,
    assert_close,
    constant,
    integral,
    mixed_solution,
    norm,
    whole,
)
from support.split_domains import conditions, split, velocities
from support.viscous import viscous_form
from ufl import dot, dx, grad, inner

from dolfinx_divfree import (
    DivFreeSpace,
    LinearProblem,
    NonlinearProblem,
    barycentric_refine,
    flux_bc,
    periodic_mesh,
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
@pytest.mark.slow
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
    with pytest.raises(ValueError, match="net force or torque"):
        LinearProblem(a, inner(turn, ufl.TestFunction(V)) * dx, V0, nullspace="rigid").solve()


@pytest.mark.large
@pytest.mark.in_turn
@pytest.mark.slow
def test_nearly_free_rotations_of_a_faceted_shell(method):
    V, V0 = shell(3, 4, 1)
    (a, L), x = driven(V), ufl.SpatialCoordinate(V.mesh)
    with pytest.raises(RuntimeError, match="Only the facets of the walls resist 3 rigid motions"):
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
    (other := fem.Function(W)).interpolate(lambda x: np.outer([1, -1], 1 + 0 * x[0]))
    problem = LinearProblem([[viscous_form(W)]], L, [W], nullspace=[weight, other])
    problem.solve()
    weight.interpolate(lambda x: 1 + x[:2])
    assert abs(integral(inner(problem.solve()[0], weight) * dx)) < 1e-10


def ring(facets, shape, family="Lagrange"):
    """Return what :func:`shell` does, for two circles that a function of the points distorts."""
    angles, radii = np.meshgrid(2 * np.pi * np.arange(facets) / facets, np.linspace(1, 2, 4))
    points = shape((radii * np.exp(1j * angles)).ravel())
    inner_nodes = np.arange(3 * facets)
    ahead = inner_nodes + np.where((inner_nodes + 1) % facets, 1, 1 - facets)
    cells = np.r_[
        np.c_[inner_nodes, ahead, inner_nodes + facets],
        np.c_[ahead, ahead + facets, inner_nodes + facets],
    ]
    msh = build(np.c_[points.real, points.imag], cells, "triangle", ghost=True)
    V = (
        velocities(barycentric_refine(msh)[0])
        if family == "Lagrange"
        else fem.functionspace(msh, (family, 2))
    )
    return V, DivFreeSpace(V, [flux_bc(V, boundary_facets(V.mesh))])


SHAPES = {
    "axes 1.001": (32, lambda z: z + 0.001 * z.real, True),
    "axes 1.01": (32, lambda z: z + 0.01 * z.real, False),
    "refined polygon": (
        96,
        lambda z: z / np.cos((np.angle(z) + np.pi / 24) % (np.pi / 12) - np.pi / 24),
        True,
    ),
    "axes 1.04": (32, lambda z: z + 0.04 * z.real, False),
    "axes 1.2": (32, lambda z: z + 0.2 * z.real, False),
    "axes 1.01, in millimetres": (160, lambda z: 1e-3 * (z + 0.01 * z.real), False),
    "three lobes": (48, lambda z: z * (1 + 0.04 * ((z / abs(z)) ** 3).real), False),
    "rounded square": (64, lambda z: z * (1 + 0.03 * ((z / abs(z)) ** 4).real), False),
    "uneven facets": (20, lambda z: z * np.exp(0.3j * (z / abs(z)).imag), True),
}


@pytest.mark.parametrize("family", ["Lagrange", "BDM"])
@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.in_turn
def test_a_rotation_is_taken_out_only_between_round_walls(name, family):
    facets, shape, is_round = SHAPES[name]
    V, V0 = ring(facets, shape, family)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    a = 2 * inner(ufl.sym(grad(u)), grad(v)) * dx
    if family == "BDM":
        a += 30 / ufl.avg(ufl.CellDiameter(V.mesh)) * inner(ufl.jump(u), ufl.jump(v)) * ufl.dS
    L = inner((x[0] ** 2 - x[1] ** 2 + 0.02 * x[0] * x[1]) * x, v) * dx(degree=5)
    found = LinearProblem(a, L, V0, nullspace="rigid").solve()
    if is_round:
        with pytest.raises(RuntimeError, match=r'a rotation.*nullspace="rigid"'):
            LinearProblem(a, L, V0).solve()
        assert abs(integral(inner(found, ufl.perp(x)) * dx)) < 1e-10
    else:
        assert_close(whole(found), whole(LinearProblem(a, L, V0).solve()), 1e-8)
        if family == "BDM":
            assert_close(whole(found), mixed_solution(a, L, V, V0.bcs)[0], 1e-6)


def test_a_periodic_pipe_may_turn_about_its_axis_alone():
    points, cells, name = voxel_arrays(block((3, 3, 3)), jiggle=0)
    W = fem.functionspace(
        periodic_mesh(build(points, cells, name), [[0, 0, 1]]), ("Lagrange", 1, (3,))
    )
    x, a = ufl.SpatialCoordinate(W.mesh), [[viscous_form(W, symmetric=True)]]
    L = [inner(x[0] * x[1], grad(ufl.TestFunction(W))[0, 0]) * dx]
    with pytest.raises(RuntimeError, match="4 rigid motions"):
        LinearProblem(a, L, [W]).solve()
    (u,) = LinearProblem(a, L, [W], nullspace="rigid").solve()
    assert abs(integral((x[0] * u[1] - x[1] * u[0]) * dx)) < 1e-10 * norm(u, W.mesh)


@pytest.mark.parametrize("length", [0.1, 1e3])
@pytest.mark.in_turn
def test_a_weight_drives_no_flow_along_a_curved_slip_wall_unseen(length, method):
    def problem(family):
        V, V0 = ring(32, lambda z: length * z, family)
        u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
        weight, stirring = constant(V.mesh, 9810), constant(V.mesh, 0)
        a = inner(1e4 * u, v) * dx + viscous_form(V, 1e-3)
        L = inner(stirring * ufl.perp(x) - weight * ufl.as_vector([0, 1]), v) * dx
        return LinearProblem(a, L, V0), weight, stirring

    lagrange, weight, stirring = problem("Lagrange")
    for weight.value, stirring.value in (
        (0, 1 / length),
        (9810, 0),
        (9810, 1 / length),
        (0.1, 1 / length),
    ):
        if weight.value > 1:
            with pytest.raises(ValueError, match="drives all of this flow across"):
                lagrange.solve()
        else:
            assert abs(whole(lagrange.solve())).max() == pytest.approx(2e-4, rel=0.05)
    still = problem("BDM")[0].solve()
    assert norm(still, still.function_space.mesh) < 1e-10 * length


@pytest.mark.in_turn
def test_a_curved_slip_wall_is_judged_again_when_the_viscosity_falls(method):
    V, V0 = ring(32, lambda z: z, "Lagrange")
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    drag = constant(V.mesh, 100)
    a = inner(drag * u, v) * dx + viscous_form(V, 1e-7 * drag)
    problem = LinearProblem(a, inner(drag * ufl.perp(x) - ufl.as_vector([0, 1]), v) * dx, V0)
    assert abs(whole(problem.solve())).max() == pytest.approx(2, rel=0.05)
    drag.value = 1e-6
    with pytest.raises(ValueError, match="drives all of this flow across"):
        problem.solve()


def test_rigid_takes_out_no_motion_that_a_drag_or_a_hub_resists():
    V, V0 = shell(2, 12, 3)
    (a, L), x = driven(V), ufl.SpatialCoordinate(V.mesh)
    u, v, drag = ufl.TrialFunction(V), ufl.TestFunction(V), constant(V.mesh, 1e-3)
    a, L = a + inner(drag * u, v) * dx, L + inner(0.01 * ufl.perp(x), v) * dx
    with pytest.raises(ValueError, match="The form resists a rotation"):
        LinearProblem(a, L, V0, nullspace="rigid").solve()
    spin = integral(inner((problem := LinearProblem(a, L, V0)).solve(), ufl.perp(x)) * dx)
    assert spin == pytest.approx(10 * integral(dot(x, x) * dx), rel=0.05)
    drag.value = 0
    with pytest.raises(RuntimeError, match="a rotation"):
        problem.solve()

    W = fem.functionspace(box(2, 20, jiggle=0), ("Lagrange", 1, (2,)))
    hub = fem.locate_dofs_geometrical(W, lambda x: abs(x[:2] - 0.5).max(axis=0) < 0.06)
    bcs, elastic = [fem.dirichletbc(fem.Function(W), hub)], viscous_form(W, symmetric=True)
    with pytest.raises(ValueError, match="leave no rigid motion free"):
        LinearProblem([[elastic]], [None], [W], bcs=bcs, nullspace="rigid")
