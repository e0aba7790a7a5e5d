"""Meshes from other projects, whose topology was counted without this package."""

import pytest
from dolfinx import fem
from helpers.mesh_files import read_mesh
from support.demo_runner import run_demo
from support.domains import fixed_facets
from support.oracles import assert_spans_kernel

from dolfinx_divfree import DivFreeSpace, betti_numbers, flux_bc

BETTI = {
    "palace_cpw_wave": (1, 5, 0),
    "palace_cylinder_tet": (1, 0, 0),
    "palace_coaxial": (1, 1, 0),
    "polyfem_microstructure_P2": (1, 11, 0),
    "polyfem_corner_two_pieces": (2, 0, 0),
    "gridap_elasticFlag": (1, 1),
    "skfem_beams": (1, 1, 0),
    "skfem_annulus": (1, 1),
}


@pytest.mark.parametrize("name", BETTI)
@pytest.mark.in_turn
def test_topology_and_basis_are_right(name, data_folder):
    msh = read_mesh(data_folder / "meshes" / f"{name}.msh").mesh
    assert betti_numbers(msh) == BETTI[name]
    small = msh.topology.index_map(msh.topology.dim).size_global < 3000
    for degree, condition in ((1, "none"), (1, "all"), (1 + small, "patches")):
        V = fem.functionspace(msh, ("RT", degree))
        bcs = [flux_bc(V, fixed_facets(msh, condition))]
        assert_spans_kernel(DivFreeSpace(V, bcs), bcs)


def test_inflow_equals_outflow_between_named_ports(data_folder, folder):
    path = data_folder / "meshes" / "palace_cpw_wave.msh"
    flags = "--degree", 1, "--mesh", path, "--inlet", "port1", "--outlet", 5
    found = run_demo("darcy", folder, *flags)
    assert found["inflow"] > 0
    assert found["inflow"] == pytest.approx(found["outflow"], rel=1e-12)
