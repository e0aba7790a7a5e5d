"""Other elements, cells and meshes, each through the span test and both methods."""

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers.grids import grid_mesh
from support.darcy import balanced_data, forms
from support.domains import COMM, boundary_facets, box, named
from support.oracles import (
    IS_COMPLEX,
    assert_solves_mixed_system,
    assert_spans_kernel,
    boundary_values,
    constant,
    function,
    integral,
)

from dolfinx_divfree import DivFreeSpace, LinearProblem, flux_bc

# The passes on odd and on even numbers of ranks share the two conditions between them.
CONDITION = "all" if COMM.size % 2 else "patches"


def assert_spans_and_solves(V, condition=CONDITION):
    """Assert that the basis spans the kernel, and that both methods give the mixed solution."""
    a, L = forms(V)
    bcs, f = balanced_data(V, condition)
    V0 = DivFreeSpace(V, bcs)
    assert_spans_kernel(V0, bcs)
    for method in ("direct", "iterative"):
        problem = LinearProblem(a, L, V0, source=f, method=method, rtol=1e-12)
        assert_solves_mixed_system(problem, a, L, bcs, f)


def curved_ring(dim, intervals=8):
    """Return an annulus between the radii 1 and 2, in cells of second order."""

    def bend(x):
        return np.array([x[1] * np.cos(x[0]), x[1] * np.sin(x[0]), *x[2:]])

    axes = [np.linspace(0, 2 * np.pi, intervals + 1), np.array([1, 1.5, 2]), np.array([0, 1])]
    return grid_mesh(axes[:dim], bend=bend, order=2)


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("name", ["two_holes", "torus"])
@pytest.mark.in_turn
def test_bdm_elements_give_the_mixed_solution(name, degree):
    assert_spans_and_solves(fem.functionspace(named(name, ghost=degree % 2), ("BDM", degree)))


@pytest.mark.parametrize(
    ("name", "degree"), [("island", 1), ("two_holes", 3), ("cavity", 1), ("two_pieces", 2)]
)
def test_quadrilaterals_and_hexahedra_give_the_mixed_solution(name, degree):
    assert_spans_and_solves(
        fem.functionspace(named(name, simplex=False, ghost=degree % 2), ("RT", degree))
    )


@pytest.mark.parametrize("dim", [2, 3])
def test_curved_cells_give_the_mixed_solution(dim):
    V = fem.functionspace(curved_ring(dim), ("RT", 2))
    assert_spans_and_solves(V)
    for basis in ("tree", "curl"):
        assert_spans_kernel(DivFreeSpace(V, basis=basis))


@pytest.mark.parametrize("variant", ["equispaced", "gll_warped", "gl_centroid"])
@pytest.mark.parametrize(("name", "degree"), [("two_holes", 3), ("torus", 2)])
@pytest.mark.in_turn
def test_other_variants(name, degree, variant):
    msh = named(name)
    element = basix.ufl.element("RT", msh.basix_cell(), degree, basix.LagrangeVariant[variant])
    V = fem.functionspace(msh, element)
    assert_spans_and_solves(V, "patches")
    for basis in ("tree", "curl"):
        assert_spans_kernel(DivFreeSpace(V, basis=basis))


@pytest.mark.parametrize("ghost", [False, True])
@pytest.mark.parametrize(("dim", "degree"), [(2, 2), (2, 3), (3, 2), (3, 3)])
def test_submesh_gives_the_mixed_solution(dim, degree, ghost):
    msh = box(dim, 6 if dim == 2 else 3, ghost=ghost)
    cells = mesh.locate_entities(msh, dim, lambda x: x[0] + x[1] < 1.45)
    assert_spans_and_solves(
        fem.functionspace(mesh.create_submesh(msh, dim, cells)[0], ("RT", degree))
    )


@pytest.mark.parametrize("name", ["two_holes", "torus"])
def test_collapsed_subspace(name):
    msh = named(name, ghost=True)
    parts = [basix.ufl.element(family, msh.basix_cell(), k) for family, k in (("P", 1), ("RT", 2))]
    V = fem.functionspace(msh, basix.ufl.mixed_element(parts)).sub(1).collapse()[0]
    assert_spans_and_solves(V)
    for basis in ("tree", "curl"):
        assert_spans_kernel(DivFreeSpace(V, basis=basis))


@pytest.mark.parametrize("name", ["two_holes", "torus"])
def test_refined_mesh_gives_the_mixed_solution(name):
    msh = named(name)
    msh.topology.create_entities(1)
    edges = mesh.locate_entities(msh, 1, lambda x: x[0] < 0.5)
    assert_spans_and_solves(fem.functionspace(mesh.refine(msh, edges)[0], ("RT", 2)))


@pytest.mark.parametrize("dim", [2, 3])
def test_flux_through_curved_facets_has_its_sign_and_size_on_each(dim):
    V = fem.functionspace(curved_ring(dim), ("RT", 2))
    msh = V.mesh
    x = ufl.SpatialCoordinate(msh)
    _, values = boundary_values(V, [flux_bc(V, boundary_facets(msh), 3 + x[0])])
    u = function(V, values)
    q = ufl.TestFunction(fem.functionspace(msh, ("DG", 0)))
    ds = ufl.ds(degree=14)
    gap = fem.form(ufl.inner(ufl.dot(u, ufl.FacetNormal(msh)) - (3 + x[0]), q) * ds)
    assert np.abs(fem.assemble_vector(gap).array).max(initial=0) < 1e-9
    assert integral(ufl.dot(u, ufl.FacetNormal(msh)) * ds).real > 50


@pytest.mark.skipif(not IS_COMPLEX, reason="needs a complex build of PETSc")
@pytest.mark.parametrize(
    ("tensor", "method"),
    [
        ([[2, 1j], [-1j, 2]], "iterative"),
        ([[2, 1j], [-1j, 2]], "direct"),
        ([[1j, 0], [0, 1 + 1j]], "auto"),
    ],
)
@pytest.mark.parametrize("basis", ["local", "tree", "curl"])
def test_complex_coefficients_and_data(basis, tensor, method):
    V = fem.functionspace(named("two_holes"), ("RT", 2))
    a, L = forms(V, tensor=tensor, drive=1 - 2j)
    f = constant(V.mesh, 3j)
    walls = mesh.locate_entities_boundary(V.mesh, 1, lambda x: x[1] < 1e-9)
    bcs = [flux_bc(V, walls, lambda x: 1j + x[0])]
    problem = LinearProblem(
        a, L, DivFreeSpace(V, bcs, basis=basis), source=3j, method=method, rtol=1e-12
    )
    assert_solves_mixed_system(problem, a, L, bcs, f)
