"""The basis on vector Lagrange elements spans the kernel, and bad input is refused."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers.vessels import ring
from support.domains import COMM, TOPOLOGIES, block, boundary_facets, box, named
from support.oracles import (
    assert_close,
    assert_spans_kernel,
    gathered,
    integral,
    matrix,
    norm,
    whole,
)
from support.split_domains import conditions, dofs_on, split, velocities

from dolfinx_divfree import DivFreeSpace, LinearProblem, barycentric_refine

KINDS = ("none", "all", "walls", "patches", "speckles", "slip", "some slip", "one component")


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=pytest.mark.two_ranks) if n == "knot" else n for n in TOPOLOGIES]
)
def test_basis_spans_kernel_for_every_topology_and_condition(name):
    V = velocities(split(name, ghost=len(name) % 2))
    # To save time, a large mesh takes one condition, and the others in 3D take half in each pass.
    if name in ("knot", "hollow_torus"):
        kinds = ["all"]
    elif V.mesh.topology.dim == 3:
        kinds = KINDS[COMM.size % 2 :: 2]
    else:
        kinds = KINDS
    for kind in kinds:
        bcs = conditions(V, kind)
        assert_spans_kernel(DivFreeSpace(V, bcs), bcs)


@pytest.mark.parametrize(("name", "degree"), [("two_holes", 3), ("two_holes", 4), ("torus", 4)])
@pytest.mark.parametrize("kind", ["all", "patches", "slip"])
@pytest.mark.in_turn
def test_basis_spans_kernel_at_higher_degrees_with_siblings_on_any_rank(name, degree, kind):
    V = velocities(split(name, ranks="scatter"), degree)
    bcs = conditions(V, kind)
    assert_spans_kernel(DivFreeSpace(V, bcs), bcs)


@pytest.mark.parametrize("dim", [2, 3])
def test_one_parent_leaves_ranks_empty(dim):
    points = np.vstack([np.zeros(dim), np.eye(dim)])
    cells = np.arange(dim + 1)[None]
    cell_type = "triangle" if dim == 2 else "tetrahedron"
    element = basix.ufl.element("Lagrange", cell_type, 1, shape=(dim,))
    mine = slice(None if COMM.rank == 0 else 0)
    parent = mesh.create_mesh(COMM, cells[mine], element, points[mine])
    V = velocities(barycentric_refine(parent)[0], 3)
    assert_spans_kernel(DivFreeSpace(V))
    walls = [fem.dirichletbc(fem.Function(V), dofs_on(V, boundary_facets(V.mesh)))]
    assert DivFreeSpace(V, walls).dim == 3 * (dim - 1)


def test_repr_names_the_element_and_the_dimensions():
    V = velocities(barycentric_refine(mesh.create_unit_square(COMM, 1, 1))[0], 2)
    # There are 6 vertices and 11 edges, and three equations for each of the 6 cells.
    assert repr(DivFreeSpace(V)) == (
        "<DivFreeSpace of vector Lagrange degree 2 on triangle cells, basis='local': "
        "dimension 16 of 34 dofs>"
    )


def test_inactive_cells_act_as_a_barrier_does():
    msh = split(block((4, 4)), transform=lambda x: np.rint(4 * x) / 4)
    V = velocities(msh)
    Q = fem.functionspace(msh, ("DG", 0))
    wall = mesh.locate_entities(msh, 1, lambda x: np.isclose(x[0], 0.5))
    bcs = [*conditions(V, "all"), fem.dirichletbc(fem.Function(V), dofs_on(V, wall))]
    halves = DivFreeSpace(V, bcs)
    assert_spans_kernel(halves, bcs)

    left = mesh.locate_entities(msh, 2, lambda x: x[0] < 0.501)
    half = DivFreeSpace(V, bcs[:1], cells=left)
    k = fem.Function(Q)
    k.x.array[:] = np.nan
    k.x.array[Q.dofmap.list[left]] = 1
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(msh)
    a = ufl.inner(ufl.grad(u), ufl.grad(v))
    f = ufl.conditional(ufl.real(x[0]) < 0.5, x[1], 0)
    found = LinearProblem(k * a * ufl.dx, k * ufl.inner(f, v[0]) * ufl.dx, half)
    expected = LinearProblem(a * ufl.dx, ufl.inner(f, v[0]) * ufl.dx, halves)
    assert 2 * half.dim == halves.dim
    assert_close(whole(found.solve()), whole(expected.solve()), 1e-10)
    assert_close(whole(found.pressure()), whole(expected.pressure()), 1e-10)


def test_reduce_lift_project_and_cavities_work_as_on_hdiv():
    V = velocities(split("two_holes"), 3)
    V0 = DivFreeSpace(V)
    x = ufl.SpatialCoordinate(V.mesh)
    mass = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
    M = fem.petsc.assemble_matrix(fem.form(mass))
    M.assemble()
    Z = gathered(V0.matrix)
    assert_close(gathered(V0.reduce(M)).toarray(), (Z.T @ matrix(mass) @ Z).toarray(), 1e-12)
    swirl = ufl.as_vector([x[1] ** 2, x[0] ** 3])
    assert norm(V0.project(swirl) - swirl, V.mesh) < 1e-11

    def cavity_fluxes(u):
        tags = [(n, mesh.meshtags(V.mesh, 1, facets, n)) for n, facets in enumerate(V0.cavities)]
        outflow = ufl.dot(u, ufl.FacetNormal(V.mesh))
        return [integral(outflow * ufl.ds(n, subdomain_data=each)) for n, each in tags]

    lift = V0.lift(x[0] * x[1], cavity_flux=[2, -3])
    assert norm(ufl.div(lift) - x[0] * x[1], V.mesh) < 1e-10
    assert cavity_fluxes(lift) == pytest.approx([2, -3])
    with pytest.raises(ValueError, match="not in the subspace"):
        V0.coefficients(lift)
    first = V0.harmonic_generators()[0]
    assert cavity_fluxes(first) == pytest.approx([1, 0], abs=1e-10)
    assert abs(integral(ufl.inner(first, swirl) * ufl.dx)) < 1e-10


def test_wrong_meshes_and_degrees_are_refused_with_their_cure():
    for dim in (2, 3):
        with pytest.raises(ValueError, match=r"barycentric_refine\(mesh\)"):
            DivFreeSpace(velocities(box(dim, 2)))
        fine = barycentric_refine(box(dim, 2))[0]
        with pytest.raises(ValueError, match=f"velocity in ..Lagrange., {dim},"):
            DivFreeSpace(velocities(fine, dim - 1))
        assert DivFreeSpace(velocities(fine)).dim > 0
    for build in (barycentric_refine, lambda msh: DivFreeSpace(velocities(msh))):
        with pytest.raises(ValueError, match="straight cells"):
            build(ring(1, 2)[0])
        with pytest.raises(ValueError, match="triangles or tetrahedra"):
            build(box(2, simplex=False))
    V = velocities(barycentric_refine(named("square"))[0])
    with pytest.raises(ValueError, match="for RT spaces"):
        DivFreeSpace(V, basis="tree")
    with pytest.raises(ValueError, match="only some of the children"):
        DivFreeSpace(V, cells=np.arange(min(1, V.dofmap.list.size)))
    for marker, message in [
        (lambda x: np.isclose(x[1], 0) & (x[0] < 0.28), "part of a facet"),
        (lambda x: x[0] < 0.5, "inside a split cell"),
    ]:
        bc = fem.dirichletbc(fem.Function(V), fem.locate_dofs_geometrical(V, marker))
        with pytest.raises(ValueError, match=message):
            DivFreeSpace(V, [bc])


def test_moved_mesh_is_refused():
    V = velocities(barycentric_refine(box(2))[0])
    V0 = DivFreeSpace(V)
    x = V.mesh.geometry.x
    c = V0.matrix.createVecRight()
    x[:, 0] += 0.3 * x[:, 1]
    for use in (V0.lift, lambda: V0.expand(c), lambda: V0.project((1.0, 0.0))):
        with pytest.raises(ValueError, match="has moved"):
            use()
    assert_spans_kernel(DivFreeSpace(V))
    x[:, 0] += 0.3 * x[:, 1] ** 2
    with pytest.raises(ValueError, match="split elsewhere"):
        DivFreeSpace(V)
