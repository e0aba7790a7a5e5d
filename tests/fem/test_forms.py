"""Every way that DOLFINx offers to write a form gives the same solution."""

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


def one_side(msh, position):
    """Return (cell, facet) pairs, ghost cells included, on the left of owned facets at an x."""
    dim = msh.topology.dim
    facets = mesh.locate_entities(msh, dim - 1, lambda x: np.isclose(x[0], position))
    facets = facets[facets < msh.topology.index_map(dim - 1).size_local]
    msh.topology.create_connectivity(dim, dim - 1)
    of_cells = msh.topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)
    left = mesh.compute_midpoints(msh, dim, np.arange(len(of_cells), dtype=np.int32))[:, 0]
    return np.argwhere(np.isin(of_cells, facets) & (left < position)[:, None]).astype(np.int32)


def channel(ranks="scatter"):
    """Return a space with walls, and the forms of a unit flux along x."""
    V = fem.functionspace(box(3, 4, jiggle=0, ghost=True, ranks=ranks), ("RT", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    n = ufl.FacetNormal(V.mesh)
    V0 = DivFreeSpace(V, [flux_bc(V, fixed_facets(V.mesh, "walls"))])
    membrane = ufl.inner(ufl.dot(u, n), ufl.dot(v, n))
    return V0, ufl.inner(u, v) * ufl.dx, -ufl.inner((1 - x[0]) * n, v) * ufl.ds, membrane


def assert_uniform_flux(problem, speed):
    u = problem.solve()
    assert norm(u - constant(u.function_space.mesh, [speed, 0, 0]), u.function_space.mesh) < 1e-8


@every_method
def test_membrane_on_facets_of_ghost_cells(method):
    V0, a, L, membrane = channel()
    pairs = one_side(V0.function_space.mesh, 0.5)
    owned = V0.function_space.mesh.topology.index_map(3).size_local
    assert COMM.allreduce((pairs[:, 0] >= owned).sum()) >= (COMM.size > 1)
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
    V0, a, L, membrane = channel(ranks=np.arange(384) * COMM.size // 384)
    msh = V0.function_space.mesh
    sides = [(1, one_side(msh, 0.25).ravel()), (2, one_side(msh, 1.0).ravel())]
    ds = ufl.Measure("ds", subdomain_data=[(tag, e) for tag, e in sides if e.size])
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
    springs = ufl.inner(u, v) * ufl.Measure("dr")
    for form in (a, a + springs):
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
    V, made = V0.function_space, fem.form(4 * a)
    (kernel,) = compat.kernel_addresses(made)[fem.IntegralType.cell]
    cells = np.arange(V.mesh.topology.index_map(3).size_local, dtype=np.int32)
    integrals = {fem.IntegralType.cell: [(0, kernel, cells, np.empty(0, np.int8))]}
    arguments = [V._cpp_object] * 2, integrals, [], [], False, [], V.mesh._cpp_object
    custom = fem.Form(fem.form_cpp_class(default_scalar_type)(*arguments))
    assert_uniform_flux(LinearProblem(custom, L, V0, petsc_options={"ksp_type": "cg"}), 0.25)
    with pytest.raises(ValueError, match=r'custom kernels.*method="direct"'):
        LinearProblem(custom, L, V0, method="iterative").solve()


@every_method
def test_every_way_to_write_no_load(method):
    V = fem.functionspace(box(2), ("RT", 2))
    (a, nothing), v, V0 = forms(V, drive=0.0), ufl.TestFunction(V), DivFreeSpace(V)
    expected = mixed_solution(a, nothing, V, source=constant(V.mesh, 2.0))[0]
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
    def initialise(self, bc, V, g):
        self._cpp_object, self.parts = bc, (V, g)

    def dirichletbc(g, dofs):
        return fem.DirichletBC(released(g, dofs), g.function_space, g)

    V = fem.functionspace(box(2), ("RT", 1))
    released = type(flux_bc(V, [])._cpp_object)
    released = lambda g, dofs, kind=released: kind(g._cpp_object, dofs)  # noqa: E731
    with monkeypatch.context() as patch:
        patch.setattr(fem.DirichletBC, "__init__", initialise)
        patch.setattr(fem.DirichletBC, "function_space", property(lambda self: self.parts[0]))
        patch.setattr(fem.DirichletBC, "g", property(lambda self: self.parts[1]))
        patch.setattr(fem, "dirichletbc", dirichletbc)
        bcs = [flux_bc(V, fixed_facets(V.mesh, "walls"), 1.0)]
        assert bcs[0].function_space is V
        a, L = forms(V)
        assert_solves_mixed_system(LinearProblem(a, L, DivFreeSpace(V, bcs)), a, L, bcs)
