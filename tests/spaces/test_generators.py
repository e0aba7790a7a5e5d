"""Generators (the divergence-free fields that are no curls), harmonic fields and cavity fluxes."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support.darcy import BASES
from support.domains import COMM, block, boundary_facets, fixed_facets, named, voxels
from support.oracles import (
    assert_close,
    boundary_values,
    gathered,
    matrix,
    mixed_solution,
    norm,
    vector,
    whole,
)

from dolfinx_divfree import DivFreeSpace, flux_bc


def around_holes(msh):
    """Return the facets around the two holes of "two_holes" or "two_cavities", by position."""
    facets = boundary_facets(msh)
    x = mesh.compute_midpoints(msh, msh.topology.dim - 1, facets)[:, : msh.topology.dim]
    inside = np.abs(x - 0.5).max(axis=1) < 0.49
    return [facets[inside & (x[:, 0] < 0.5)], facets[inside & (x[:, 0] > 0.5)]]


def outflow_form(V, facets):
    """Return the linear form of the flux out of the mesh through some boundary facets."""
    tags = mesh.meshtags(V.mesh, V.mesh.topology.dim - 1, facets, 1)
    ds = ufl.Measure("ds", domain=V.mesh, subdomain_data=tags)
    return ufl.inner(ufl.FacetNormal(V.mesh), ufl.TestFunction(V)) * ds(1)


def hole_fluxes(V):
    """Return the matrix from the global dofs to the flux into each of the two holes."""
    return np.array([vector(outflow_form(V, facets)) for facets in around_holes(V.mesh)])


@pytest.mark.parametrize("basis", BASES)
@pytest.mark.parametrize("name", ["two_holes", "two_cavities"])
def test_each_generator_alone_carries_unit_flux_into_its_cavity(name, basis):
    V = fem.functionspace(named(name), ("RT", 2))
    V0 = DivFreeSpace(V, **BASES[basis])
    expected = np.zeros((2, V0.dim))
    expected[[0, 1], V0.generators] = 1
    assert_close(hole_fluxes(V) @ gathered(V0.matrix), expected, 1e-11)
    for found, facets in zip(V0.cavities, around_holes(V.mesh), strict=True):
        assert np.array_equal(np.intersect1d(found, boundary_facets(V.mesh)), facets)


@pytest.mark.parametrize("name", ["two_holes", "two_cavities"])
def test_harmonic_generators_combine_the_potential_flows_of_the_cavities(name):
    V = fem.functionspace(named(name), ("RT", 2))
    a = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
    flows = np.array([mixed_solution(a, outflow_form(V, f), V)[0] for f in around_holes(V.mesh)])
    expected = np.linalg.solve(flows @ hole_fluxes(V).T, flows)
    found = np.array([whole(h) for h in DivFreeSpace(V, basis="curl").harmonic_generators()])
    assert_close(found, expected, 1e-9)


def test_harmonic_flow_around_a_handle_is_orthogonal_to_all_curls():
    V = fem.functionspace(named("torus"), ("RT", 2))
    walls = boundary_facets(V.mesh)
    (h,) = DivFreeSpace(V, [flux_bc(V, walls)]).harmonic_generators()
    N = fem.functionspace(V.mesh, ("N1curl", 2))
    bc = fem.dirichletbc(fem.Function(N), fem.locate_dofs_topological(N, 2, walls))
    against_curls = matrix(ufl.inner(ufl.TrialFunction(V), ufl.curl(ufl.TestFunction(N))) * ufl.dx)
    products = against_curls @ whole(h)
    on_walls, _ = boundary_values(N, [bc])
    assert np.abs(products[~on_walls]).max() < 1e-12 * np.abs(products).max()
    assert norm(ufl.div(h), V.mesh) < 1e-11 < norm(h, V.mesh)


@pytest.mark.parametrize("name", ["two_holes", "two_cavities"])
def test_lift_assigns_cavity_fluxes_with_the_divergence(name):
    V = fem.functionspace(named(name), ("RT", 2))
    V0 = DivFreeSpace(V, [flux_bc(V, around_holes(V.mesh)[0][:1], 0.3)])
    u = V0.lift(2.0, cavity_flux=[1.5, -4.0])
    assert_close(hole_fluxes(V) @ whole(u), np.array([1.5, -4.0]), 1e-12)
    assert norm(ufl.div(u) - 2, V.mesh) < 1e-10
    with pytest.raises(ValueError, match="each of the 2 cavities"):
        V0.lift(cavity_flux=[1.0])


def test_lift_refuses_cavity_fluxes_that_closed_walls_forbid():
    V = fem.functionspace(named("two_cavities"), ("RT", 1))
    outer = np.setdiff1d(fixed_facets(V.mesh, "all"), np.concatenate(around_holes(V.mesh)))
    V0 = DivFreeSpace(V, [flux_bc(V, outer)])
    assert_close(hole_fluxes(V) @ whole(V0.lift(cavity_flux=[2, -2])), np.array([2, -2]), 1e-12)
    with pytest.raises(ValueError, match=r"Cavity 1 cannot take the flux 1.*leave it -2"):
        V0.lift(cavity_flux=[2, 1])


@pytest.mark.parametrize("seed", range(3))
def test_of_two_cavities_with_one_corner_the_larger_comes_first(seed):
    filled = block((7, 7), np.s_[1:6, 5], np.s_[5, 1:6], np.s_[1, 1])
    msh = voxels(filled, jiggle=0, seed=seed, ranks="scatter")
    cavities = DivFreeSpace(fem.functionspace(msh, ("RT", 1))).cavities
    owned = msh.topology.index_map(1).size_local
    assert [COMM.allreduce((each < owned).sum()) for each in cavities] == [20, 4]
