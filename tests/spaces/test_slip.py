"""Slip walls: ``flux_bc`` holds the normal component of a Lagrange velocity, and no other."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers.grids import grid_mesh
from scipy.spatial.transform import Rotation
from support.blocks import Unknown, blocked_newton, blocked_solution, normal_rows
from support.domains import block, boundary_facets, build, fixed_facets, voxel_arrays
from support.magnets import region
from support.oracles import assert_close, constant, divergence, norm, vector, whole
from support.split_domains import conditions, dofs_on, slip, split, velocities
from support.viscous import viscous_form

from dolfinx_divfree import (
    DivFreeSpace,
    EigenProblem,
    LinearProblem,
    NonlinearProblem,
    barycentric_refine,
    flux_bc,
)

every_method = pytest.mark.parametrize("method", ["direct", "iterative"])


def tilt(dim):
    """Return the matrix of a rotation that leaves no wall parallel to an axis."""
    axis_times_angle = [0.0, 0.0, 0.6] if dim == 2 else [0.3, 0.5, 0.6]
    return Rotation.from_rotvec(axis_times_angle).as_matrix()[:dim, :dim].copy()


def stokes(V, frame=None, unit=1.0):
    """Return a Brinkman form, and a force that is given in a frame."""
    msh = V.mesh
    dim = msh.topology.dim
    frame = constant(msh, np.eye(dim) if frame is None else frame)
    x = frame.T * ufl.SpatialCoordinate(msh) / constant(msh, unit)
    v = ufl.TestFunction(V)
    drag = constant(msh, unit**-2)
    a = viscous_form(V, symmetric=True) + drag * ufl.inner(ufl.TrialFunction(V), v) * ufl.dx
    force = frame * ufl.as_vector([x[1] ** 2, -x[0], x[0] * x[1]][:dim])
    return a, drag * ufl.inner(force, v) * ufl.dx


def outflows(u, msh):
    """Return the flux of a field through the outer facets of each cell, on all ranks."""
    q = ufl.TestFunction(fem.functionspace(msh, ("DG", 0)))
    n = ufl.FacetNormal(msh)
    return vector(ufl.inner(ufl.dot(u, n), q) * ufl.ds(degree=16))


def assert_mixed(V, walls, bcs, method, g=None, order=1):
    """Assert that slip walls with the flux ``g`` give the mixed solution, and return the subspace.

    The walls' condition comes before ``bcs``. With ``order=-1``, the whole list is reversed.
    """
    a, L = stokes(V)
    slip_bc = flux_bc(V, walls, 0.0 if g is None else g)
    V0 = DivFreeSpace(V, [slip_bc, *bcs][::order])
    mixed = Unknown(V, bcs, True, rows=normal_rows(V, walls, bcs, g))
    (velocity,), (pressure,) = blocked_solution([[a]], [L], [mixed])
    problem = LinearProblem(a, L, V0, method=method, rtol=1e-11)
    assert_close(whole(problem.solve()), velocity, 1e-8)
    assert_close(whole(problem.pressure()), pressure, 1e-8)
    return V0


@every_method
@pytest.mark.parametrize("others", ["closed", "open", "no slip", "inflow"])
@pytest.mark.parametrize(
    ("name", "degree"), [("two_holes", 2), ("square", 4), (block((2, 2, 1), (1, 1)), 3)]
)
@pytest.mark.in_turn
def test_flat_walls_edges_and_corners_give_the_mixed_solution(name, degree, others, method):
    V = velocities(split(name, ranks="scatter", jiggle=0), degree)
    dim = V.mesh.topology.dim
    walls = fixed_facets(V.mesh, "all" if others == "closed" else "walls")
    ends = np.setdiff1d(boundary_facets(V.mesh), walls)
    shear = np.eye(dim) + 0.3 * np.eye(dim, k=1)
    V.mesh.geometry.x[:, :dim] = V.mesh.geometry.x[:, :dim] @ (tilt(dim) @ shear).T
    g = fem.Function(V)
    g.interpolate(
        lambda x: np.array([x[1] ** 2, x[0] + 1, x[0] * x[1]][:dim]) * (others == "inflow")
    )
    bcs = [fem.dirichletbc(g, dofs_on(V, ends))] if others in ("no slip", "inflow") else []
    V0 = assert_mixed(V, walls, bcs, method, g, order=(-1) ** degree)
    c = V0.matrix.createVecRight()
    c.setRandom()
    member = V0.expand(c)
    assert abs(divergence(V) @ whole(member)).max() < 1e-11
    assert (V0.coefficients(member) - c).norm() < 1e-9 * c.norm()


@every_method
@pytest.mark.parametrize(("dim", "unit"), [(2, 1e-6), (2, 1e4), (3, 1.0)])
@pytest.mark.in_turn
def test_turned_problem_gives_the_turned_answer(dim, unit, method):
    V = velocities(split(block((5 - dim,) * dim), ranks="scatter"))
    bcs = conditions(V, "slip")
    sides = boundary_facets(V.mesh)
    (velocity,), _ = blocked_solution([[stokes(V)[0]]], [stokes(V)[1]], [Unknown(V, bcs, True)])
    V.mesh.geometry.x[:, :dim] = unit * V.mesh.geometry.x[:, :dim] @ tilt(dim).T
    V0 = DivFreeSpace(V, [flux_bc(V, half) for half in (sides[::2], sides[1::2])])
    u = LinearProblem(*stokes(V, tilt(dim), unit), V0, method=method, rtol=1e-11).solve()
    assert_close(whole(u).reshape(-1, dim) @ tilt(dim), velocity.reshape(-1, dim), 1e-8)


def kinked(degrees, dim=2):
    """Return the velocities in a channel that bends up by an angle at x = 0.5."""

    def ramp(x):
        x[:, 1] += np.tan(np.radians(degrees)) * np.maximum(x[:, 0] - 0.5, 0)
        return x

    return velocities(split(block((4, 4 - dim, 1)[:dim]), ramp, jiggle=0))


@pytest.mark.parametrize(
    ("degrees", "dim"), [(0.1, 2), (5, 2), (18, 2), (20, 2), (39, 2), (41, 2), (10, 3)]
)
@pytest.mark.in_turn
def test_kink_between_flat_walls_is_a_corner_at_any_angle(degrees, dim):
    V = kinked(degrees, dim)
    assert_mixed(V, fixed_facets(V.mesh, "walls"), [], "direct")


@pytest.mark.parametrize("degrees", [1e-9, 1e-5, 0.05])
def test_kink_that_is_noise_leaves_the_wall_flat_and_tight(degrees):
    V = kinked(degrees)
    V0 = DivFreeSpace(V, [flux_bc(V, fixed_facets(V.mesh, "walls"))])
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = viscous_form(V) + ufl.inner(u, v) * ufl.dx
    u = LinearProblem(a, ufl.conj(v[0]) * ufl.dx, V0).solve()
    assert norm(u - ufl.as_vector([1, 0]), V.mesh) < 1e-12 + np.radians(degrees)
    assert abs(divergence(V) @ whole(u)).max() < 1e-14


def annulus(around, dim=2, refined=False, uneven=0.0):
    """Return the split mesh of a ring between the radii 1 and 2, with ``around`` sides."""

    def bend(x):
        angle = x[0] + uneven * np.sin(3 * x[0])
        return np.array([x[1] * np.cos(angle), x[1] * np.sin(angle), *x[2:]])

    axes = [np.linspace(0, 2 * np.pi, around + 1), np.linspace(1, 2, 2 + around // 12), [0, 0.5]]
    msh = grid_mesh(axes[:dim], bend=bend)
    if refined:
        msh.topology.create_entities(1)
        msh = mesh.refine(msh)[0]
    return barycentric_refine(msh)[0]


def couette(msh, method="direct"):
    """Return the flow inside a slipping cylinder, and how far it is from the turning one's."""
    V = velocities(msh)
    dim = msh.topology.dim
    rotation = fem.Function(V)
    rotation.interpolate(lambda x: np.array([-x[1], x[0], 0 * x[0]][:dim]))
    inner = mesh.locate_entities_boundary(msh, dim - 1, lambda x: np.hypot(*x[:2]) < 1.01)
    outer = np.setdiff1d(boundary_facets(msh), inner)
    V0 = DivFreeSpace(V, [flux_bc(V, outer), fem.dirichletbc(rotation, dofs_on(V, inner))])
    u = LinearProblem(viscous_form(V, symmetric=True), None, V0, method=method).solve()
    x = ufl.SpatialCoordinate(msh)
    outside = ufl.conditional(ufl.real(x[0] ** 2 + x[1] ** 2) > 2, 1, 0)
    assert abs(outflows(outside * u, msh)).max() < 1e-13
    assert abs(divergence(V) @ whole(u)).max() < 1e-13
    return u, norm(u - rotation, msh) / norm(rotation, msh)


@every_method
@pytest.mark.parametrize(("around", "uneven"), [(10, 0), (24, 0.1)])
@pytest.mark.in_turn
def test_slipping_circle_leaves_a_rigid_rotation(around, uneven, method):
    assert couette(annulus(around, uneven=uneven), method)[1] < 1e-8


@pytest.mark.parametrize(
    ("around", "refined", "is_curve"), [(8, False, False), (18, True, False), (20, True, True)]
)
def test_polygon_is_a_curve_if_its_corners_are_mild(around, refined, is_curve):
    u = couette(annulus(around, refined=refined))[0]
    on_corners = np.isclose(np.hypot(*u.function_space.tabulate_dof_coordinates().T[:2]), 2)
    speeds = np.linalg.norm(u.x.array.reshape(-1, 2)[on_corners], axis=1)
    assert (speeds > 0.5).all() if is_curve else (speeds < 1e-13).all()


def irregular_annulus(around):
    """Return such a ring in 3D, whose vertices are moved at random along its walls."""
    layers = around // 14
    points, cells, name = voxel_arrays(block((around, layers, around // 7)), jiggle=0.25)
    angle = 2 * np.pi * points[:, 0]
    radius = 1 + np.round(points[:, 1] * layers) / layers
    points = np.c_[radius * np.cos(angle), radius * np.sin(angle), points[:, 2]]
    # The last slice of points is the first again, which closes the ring.
    num_distinct = len(points) // (around + 1) * around
    return barycentric_refine(build(points, cells % num_distinct, name))[0]


@pytest.mark.large
@pytest.mark.parametrize(("kind", "gain"), [("regular", 0.55), ("irregular", 0.75)])
@pytest.mark.in_turn
def test_flow_in_a_slipping_cylinder_converges_to_the_rotation_in_3d(kind, gain):
    """A rotation crosses each triangle of the wall by O(h), which the flow may not."""
    meshes = (annulus(n, 3) if kind == "regular" else irregular_annulus(n) for n in (14, 28))
    coarse, fine = (couette(msh, "iterative")[1] for msh in meshes)
    assert fine < gain * coarse < 0.3


@every_method
def test_given_flux_is_exact_on_each_facet_and_follows_its_data(method):
    V = velocities(annulus(16), 3)
    msh = V.mesh
    rate = constant(msh, 1.0)
    x = ufl.SpatialCoordinate(msh)
    n = ufl.FacetNormal(msh)
    well = rate * x / ufl.dot(x, x)
    for g in (well, ufl.dot(well, n)):
        V0 = DivFreeSpace(V, [flux_bc(V, boundary_facets(msh), g)])
        problem = LinearProblem(stokes(V)[0], None, V0, method=method)
        for value in (1.0, -3.0):
            rate.value = value
            assert abs(outflows(problem.solve() - well, msh)).max(initial=0) < 1e-11
            assert norm(problem.u - well, msh) < 0.02 * norm(well, msh)
    with pytest.raises(ValueError, match="do not balance"):
        DivFreeSpace(V, [flux_bc(V, boundary_facets(msh), 1.0)]).lift()


@every_method
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.in_turn
def test_lid_pushes_nothing_through_a_slip_wall_in_either_order(order, method):
    V = velocities(split(block((4, 4))))
    top = mesh.locate_entities_boundary(V.mesh, 1, lambda x: x[1] == 1)
    lid = fem.dirichletbc(constant(V.mesh, [1.0, 0]), dofs_on(V, top), V)
    if order > 0:
        bcs = [flux_bc(V, boundary_facets(V.mesh)), lid]
    else:
        bcs = [lid, flux_bc(V, np.setdiff1d(boundary_facets(V.mesh), top))]
    u = LinearProblem(viscous_form(V), None, DivFreeSpace(V, bcs), method=method).solve()
    assert abs(outflows(u, V.mesh)).max() < 1e-14
    assert abs(divergence(V) @ whole(u)).max() < 1e-14
    # At the lid's corners, the last condition holds.
    x = V.tabulate_dof_coordinates()
    corners = u.x.array[::2][np.isclose(x[:, 1], 1) & np.isclose(abs(x[:, 0] - 0.5), 0.5)]
    assert corners == pytest.approx(max(order, 0), abs=1e-14)


@every_method
def test_slip_works_beside_a_fixed_component_a_barrier_and_inactive_cells(method):
    V = velocities(split(block((4, 4)), jiggle=0, ghost=True))
    a, L = stokes(V)
    sides = fixed_facets(V.mesh, "walls")
    assert_mixed(V, sides, [slip(V, 0)], method)
    plate = mesh.locate_entities(V.mesh, 1, lambda x: (x[0] == 0.5) & (x[1] < 0.6))
    fixed = fem.dirichletbc(constant(V.mesh, 0.0), dofs_on(V.sub(0), plate), V.sub(0))
    cells = region(V.mesh, lambda x: x[0] < 0.75)[1]
    expected = LinearProblem(a, L, DivFreeSpace(V, [slip(V, 1), fixed], cells=cells)).solve()
    V0 = DivFreeSpace(V, [flux_bc(V, np.r_[sides, plate])], cells=cells)
    found = LinearProblem(a, L, V0, method=method, rtol=1e-11).solve()
    assert_close(whole(found), whole(expected), 1e-8)


@every_method
def test_navier_stokes_between_slanted_walls_gives_the_mixed_solution(method):
    V = velocities(split(block((4, 4)), lambda x: x @ tilt(2).T))
    a, L = stokes(V)
    u = fem.Function(V)
    walls = boundary_facets(V.mesh)
    F = ufl.action(a, u) + ufl.inner(ufl.grad(u) * u, ufl.TestFunction(V)) * ufl.dx - 300 * L
    u.x.array[:] = 1
    mixed = Unknown(V, [], True, rows=normal_rows(V, walls))
    (velocity,), (pressure,) = blocked_newton([F], [u], [mixed])
    problem = NonlinearProblem(F, u, DivFreeSpace(V, [flux_bc(V, walls)]), method=method)
    assert_close(whole(problem.solve()), velocity, 1e-8)
    assert_close(whole(problem.pressure()), pressure, 1e-8)


def test_turned_square_has_the_free_slip_eigenvalues():
    V = velocities(split(block((6, 6)), lambda x: x @ tilt(2).T), 3)
    mass = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
    V0 = DivFreeSpace(V, [flux_bc(V, boundary_facets(V.mesh))])
    values = EigenProblem(viscous_form(V), mass, V0).solve(3).values
    assert values / np.pi**2 == pytest.approx([2, 5, 5], rel=1e-3)


@pytest.mark.large
@pytest.mark.in_turn
def test_iteration_takes_at_most_60_steps_on_a_curved_wall():
    V = velocities(annulus(36, dim=3))
    a, L = stokes(V)
    V0 = DivFreeSpace(V, [flux_bc(V, boundary_facets(V.mesh))])
    problem = LinearProblem(a, L, V0, method="iterative")
    problem.solve()
    assert problem.report.iterations <= 60


def test_slip_needs_a_subspace_and_the_facets_of_the_parents():
    V = velocities(split("square", ghost=True))
    a, L = stokes(V)
    everywhere = mesh.locate_entities(V.mesh, 1, lambda x: x[0] < 2)
    with pytest.raises(ValueError, match="inside a split cell"):
        DivFreeSpace(V, [flux_bc(V, everywhere)])
    with pytest.raises(ValueError, match="needs a DivFreeSpace"):
        LinearProblem([[a]], [L], [V], bcs=[flux_bc(V, boundary_facets(V.mesh))])
    assert DivFreeSpace(V, [flux_bc(V, [])]).dim == DivFreeSpace(V).dim


@pytest.mark.parametrize("seed", range(3))
def test_normal_at_the_tip_of_a_cone_is_its_axis(seed):
    """Opposite facets there are over a right angle apart, as those of a barrier may be."""
    angles = np.arange(14) * 2 * np.pi / 14
    points = np.r_[[[0, 0, 2.5], [0, 0, 0]], np.c_[np.cos(angles), np.sin(angles), 0 * angles]]
    cells = np.array([[0, 1, 2 + n, 2 + (n + 1) % 14] for n in range(14)])
    V = velocities(barycentric_refine(build(points, cells, "tetrahedron", seed=seed))[0])
    V0 = DivFreeSpace(V, [flux_bc(V, boundary_facets(V.mesh))])
    c = V0.matrix.createVecRight()
    c.setRandom()
    at_tip = V0.expand(c).x.array.reshape(-1, 3)[V.tabulate_dof_coordinates()[:, 2] > 2.49]
    assert (abs(at_tip[:, 2]) < 1e-12 * np.linalg.norm(at_tip, axis=1)).all()
