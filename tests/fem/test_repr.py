"""The public objects of the finite element layer say what they are, without communication."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support.domains import COMM, box, fixed_facets
from support.oracles import constant
from support.split_domains import split, velocities

from dolfinx_divfree import DofMapping, flux_bc


def global_size(V):
    return V.dofmap.index_map.size_global * V.dofmap.index_map_bs


def every_local_facet(msh):
    msh.topology.create_entities(msh.topology.dim - 1)
    facets = msh.topology.index_map(msh.topology.dim - 1)
    return np.arange(facets.size_local + facets.num_ghosts)


def assert_repr_on_first_rank(thing, expected):
    """Ask one rank alone, where a collective call would hang."""
    if COMM.rank == 0:
        assert repr(thing) == expected


@pytest.mark.parametrize("kind", ["moments", "weights"])
def test_dof_mapping_names_its_kind_and_space(kind):
    V = fem.functionspace(box(2), ("N1curl", 2))
    expected = f"<DofMapping to {kind}: N1curl of degree 2, {global_size(V)} dofs>"
    assert_repr_on_first_rank(DofMapping(V, kind), expected)


def test_functional_names_its_entity():
    mapping = DofMapping(fem.functionspace(box(2), ("RT", 1)))
    if mapping.matrix.getLocalSize()[0]:
        assert repr(mapping.describe(0)).startswith("Functional(dim=1, entity=")


def test_flux_condition_names_its_facets_and_space():
    V = fem.functionspace(box(2), ("BDM", 2))
    facets = every_local_facet(V.mesh)
    expected = (
        f"<FluxBC with g = 0.0 on {facets.size} local facets: "
        f"BDM of degree 2, {global_size(V)} dofs>"
    )
    assert_repr_on_first_rank(flux_bc(V, facets), expected)


def test_slip_condition_names_its_facets_and_space():
    V = velocities(split("square"))
    facets = every_local_facet(V.mesh)
    expected = (
        f"<SlipBC with g = 0.0 on {facets.size} local facets: "
        f"vector Lagrange of degree 2, {global_size(V)} dofs>"
    )
    assert_repr_on_first_rank(flux_bc(V, facets), expected)


def test_flux_condition_names_each_kind_of_data_in_a_few_words():
    V = fem.functionspace(box(2), ("RT", 1))
    walls = fixed_facets(V.mesh, "walls")
    speed = constant(V.mesh, 2.0)

    def inflow(x):
        return x[0]

    cases = [
        (1.5, "1.5"),
        (np.array([1.0, 0.0]), "[1.0, 0.0]"),
        (np.zeros(1000), "an array of shape (1000,)"),
        (speed, f"Constant({speed.value.item()})"),
        (fem.Function(V, name="wind"), "Function 'wind'"),
        (ufl.SpatialCoordinate(V.mesh)[0], "a UFL expression"),
        (inflow, "inflow(x)"),
    ]
    for g, words in cases:
        assert f"with g = {words} on " in repr(flux_bc(V, walls, g))
