"""Every way that DOLFINx offers to write a form gives the same solution.

The package runs a form's kernels by itself, so it has to treat ghost cells, subdomains and compiled
forms just as DOLFINx's assemblers do. Most tests here solve Darcy flow along a unit channel with a
unit drop in pressure. Its exact flux is uniform: 1 over the sum of the resistances on the way.
"""

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from support.darcy import forms
from support.domains import COMM, box, fixed_facets
from support.oracles import (
    assert_close,
    assert_solves_mixed_system,
    constant,
    mixed_solution,
    norm,
    whole,
)
from support.split_domains import split, velocities

from dolfinx_divfree import DivFreeSpace, LinearProblem, flux_bc
from dolfinx_divfree._fem.hooks import compat
from dolfinx_divfree._fem.hooks.fluxes import FluxDofs
from dolfinx_divfree._fem.hooks.tensors import CellMatrices

every_method = pytest.mark.parametrize("method", ["direct", "iterative"])


def facets_from_the_left(msh, position):
    """Return the owned facets on the plane ``x = position``, as their left cells see them.

    Each row is a local cell, which may be a ghost, and the facet's position in it.
    """
    dim = msh.topology.dim
    facets = mesh.locate_entities(msh, dim - 1, lambda x: np.isclose(x[0], position))
    facets = facets[facets < msh.topology.index_map(dim - 1).size_local]
    msh.topology.create_connectivity(dim, dim - 1)
    cell_facets = msh.topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)
    cells = np.arange(len(cell_facets), dtype=np.int32)
    is_left = mesh.compute_midpoints(msh, dim, cells)[:, 0] < position
    return np.argwhere(np.isin(cell_facets, facets) & is_left[:, None]).astype(np.int32)


def channel(ranks="scatter"):
    """Return a channel of unit resistance along x, whose walls let nothing through.

    Returns:
        The subspace, the bilinear form, the linear form, and the integrand of a membrane that adds
        a unit resistance across the facets on which it is integrated.
    """
    V = fem.functionspace(box(3, 4, jiggle=0, ghost=True, ranks=ranks), ("RT", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(V.mesh)
    n = ufl.FacetNormal(V.mesh)
    V0 = DivFreeSpace(V, [flux_bc(V, fixed_facets(V.mesh, "walls"))])
    membrane = ufl.inner(ufl.dot(u, n), ufl.dot(v, n))
    a = ufl.inner(u, v) * ufl.dx
    L = -ufl.inner((1 - x[0]) * n, v) * ufl.ds
    return V0, a, L, membrane


def assert_uniform_flux(problem, speed):
    u = problem.solve()
    msh = u.function_space.mesh
    assert norm(u - constant(msh, [speed, 0, 0]), msh) < 1e-8


@every_method
def test_membrane_on_facets_of_ghost_cells(method):
    V0, a, L, membrane = channel()
    pairs = facets_from_the_left(V0.function_space.mesh, 0.5)
    num_owned = V0.function_space.mesh.topology.index_map(3).size_local
    num_on_ghosts = COMM.allreduce((pairs[:, 0] >= num_owned).sum())
    assert num_on_ghosts > 0 or COMM.size == 1
    a += 9 * membrane * ufl.Measure("ds", subdomain_data=[(1, pairs[::-1].ravel())])(1)
    assert_uniform_flux(LinearProblem(a, L, V0, method=method), 0.1)


@every_method
def test_cell_integral_that_lists_ghost_cells(method):
    V0, a, L, _ = channel()
    V = V0.function_space
    cells = V.mesh.topology.index_map(3)
    everything = np.arange(cells.size_local + cells.num_ghosts, dtype=np.int32)
    dx = ufl.Measure("dx", subdomain_data=[(1, everything)])
    a = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * dx(1)
    assert_solves_mixed_system(LinearProblem(a, L, V0, method=method, rtol=1e-12), a, L, V0.bcs)


@every_method
def test_subdomains_that_a_rank_leaves_out(method):
    num_cells = 6 * 4**3
    # Each rank gets one slab of cells, so that some rank has no facet of a membrane.
    V0, a, L, membrane = channel(ranks=np.arange(num_cells) * COMM.size // num_cells)
    msh = V0.function_space.mesh
    membranes = {1: facets_from_the_left(msh, 0.25), 2: facets_from_the_left(msh, 1.0)}
    on_this_rank = [(tag, pairs.ravel()) for tag, pairs in membranes.items() if pairs.size]
    ds = ufl.Measure("ds", subdomain_data=on_this_rank)
    a += 3 * membrane * ds(1) + constant(msh, 6.0) * membrane * ds(2)
    assert_uniform_flux(LinearProblem(a, L, V0, method=method), 0.1)
    if COMM.size > 1:
        with pytest.raises(ValueError, match=r"leave out a subdomain.*empty array"):
            LinearProblem(fem.form(a), L, V0, method=method)


def test_compiled_point_loads_equal_those_of_ufl():
    V = velocities(split("square"))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(u, v)) * ufl.dx
    L = ufl.inner(ufl.SpatialCoordinate(V.mesh)[1], v[0]) * ufl.dP
    ridge_term = ufl.inner(u, v) * ufl.Measure("dr")
    for form in (a, a + ridge_term):
        found = LinearProblem(fem.form(form), fem.form(L), DivFreeSpace(V)).solve()
        assert_close(whole(found), mixed_solution(form, L, V)[0], 1e-9)


@every_method
def test_form_from_create_form(method):
    V0, a, L, _ = channel()
    V = V0.function_space
    compiled = fem.compile_form(COMM, 4 * a, {"scalar_type": default_scalar_type})
    created = fem.create_form(compiled, [V, V], V.mesh, {}, {}, {})
    assert_uniform_flux(LinearProblem(created, L, V0, method=method), 0.25)


def test_custom_kernel_is_left_to_the_direct_method():
    V0, a, L, _ = channel()
    V = V0.function_space
    compiled = fem.form(4 * a)
    (kernel,) = compat.kernel_addresses(compiled)[fem.IntegralType.cell]
    cells = np.arange(V.mesh.topology.index_map(3).size_local, dtype=np.int32)
    integrals = {fem.IntegralType.cell: [(0, kernel, cells, np.empty(0, np.int8))]}
    cpp_class = fem.form_cpp_class(default_scalar_type)
    spaces = [V._cpp_object, V._cpp_object]
    # The form has no coefficients, constants, facet permutations or entity maps.
    custom = fem.Form(cpp_class(spaces, integrals, [], [], False, [], V.mesh._cpp_object))
    assert_uniform_flux(LinearProblem(custom, L, V0, petsc_options={"ksp_type": "cg"}), 0.25)
    with pytest.raises(ValueError, match=r'custom kernels.*method="direct"'):
        LinearProblem(custom, L, V0, method="iterative").solve()


@every_method
def test_every_way_to_write_no_load(method):
    V = fem.functionspace(box(2), ("RT", 2))
    a, no_load = forms(V, drive=0.0)
    v = ufl.TestFunction(V)
    V0 = DivFreeSpace(V)
    expected = mixed_solution(a, no_load, V, source=constant(V.mesh, 2.0))[0]
    zero = ufl.ZeroBaseForm((v,))
    for L in (None, 0, 0.0, zero, fem.form(zero), ufl.rhs(a), 0 * v[0] * ufl.dx(V.mesh)):
        problem = LinearProblem(a, L, V0, source=2.0, method=method, rtol=1e-12)
        assert_close(whole(problem.solve()), expected, 1e-9)
    with pytest.raises(TypeError, match="linear UFL form, not int"):
        LinearProblem(a, 1, V0)
    with pytest.raises(ValueError, match="must be a linear form"):
        LinearProblem(a, constant(V.mesh, 1.0) * ufl.dx, V0)


@pytest.mark.serial
def test_cell_matrices_beyond_two_to_the_31_entries():
    msh = mesh.create_unit_cube(COMM, 40, 40, 24, mesh.CellType.hexahedron)
    V = fem.functionspace(msh, ("RT", 4))
    count = msh.topology.index_map(3).size_local
    assert count * V.element.space_dimension**2 > 2**31
    a = fem.form(ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx(degree=0))
    matrices = CellMatrices(a, FluxDofs(V, "test"))
    assert_close(matrices[slice(count - 1, count)], matrices[slice(0, 1)], 1e-12)


def test_flux_bc_fits_the_next_signature_of_dirichlet_bc(monkeypatch):
    """Mock a ``DirichletBC`` that takes its space and its values beside the C++ object."""
    V = fem.functionspace(box(2), ("RT", 1))
    cpp_class = type(flux_bc(V, [])._cpp_object)

    def initialise(self, bc, V, g):
        self._cpp_object = bc
        self.given_space = V
        self.given_values = g

    def dirichletbc(g, dofs, V=None):
        return fem.DirichletBC(cpp_class(g._cpp_object, dofs), g.function_space, g)

    with monkeypatch.context() as patch:
        patch.setattr(fem.DirichletBC, "__init__", initialise)
        patch.setattr(fem.DirichletBC, "function_space", property(lambda self: self.given_space))
        patch.setattr(fem.DirichletBC, "g", property(lambda self: self.given_values))
        patch.setattr(fem, "dirichletbc", dirichletbc)
        bcs = [flux_bc(V, fixed_facets(V.mesh, "walls"), 1.0)]
        assert bcs[0].function_space is V
        a, L = forms(V)
        assert_solves_mixed_system(LinearProblem(a, L, DivFreeSpace(V, bcs)), a, L, bcs)
