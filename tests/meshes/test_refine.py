"""The barycentric split, and its tags."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from support.domains import COMM, block, box
from support.oracles import constant, integral

from dolfinx_divfree import barycentric_refine, io, periodic_mesh, transfer_meshtag, voxel_mesh


def tags_by_position(msh, dim):
    msh.topology.create_connectivity(dim, msh.topology.dim)
    owned = np.arange(msh.topology.index_map(dim).size_local, dtype=np.int32)
    values = (3 * mesh.compute_midpoints(msh, dim, owned)[:, 1]).astype(np.int32) - 1
    return mesh.meshtags(msh, dim, owned[values != 0], values[values != 0])


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("ghost", [False, True])
def test_tags_mark_the_same_places(dim, ghost):
    msh = box(dim, ghost=ghost, ranks="scatter")
    fine, *parents = barycentric_refine(msh)
    cells = [each.topology.index_map(dim) for each in (msh, fine)]
    assert cells[1].size_local == (dim + 1) * cells[0].size_local
    assert (cells[1].num_ghosts > 0) == (cells[0].num_ghosts > 0)
    transfers = [transfer_meshtag] + [mesh.transfer_meshtag] * (not ghost or COMM.size == 1)
    measures = [("dx", dim), ("ds", dim - 1)] + [("dS", dim - 1)] * (ghost or COMM.size == 1)

    def moment(on, kind, tags):
        x = ufl.SpatialCoordinate(on)[0] + constant(on, 1)
        return integral(
            ufl.avg(x) * ufl.dS(1, subdomain_data=tags)
            if kind == "dS"
            else x * ufl.Measure(kind)(1, subdomain_data=tags)
        )

    for transfer in transfers:
        for kind, size in measures:
            tags = tags_by_position(msh, size)
            expected = moment(msh, kind, tags)
            assert expected > 0
            assert moment(fine, kind, transfer(tags, fine, *parents)) == pytest.approx(expected)


def test_tags_of_another_mesh_are_refused():
    fine, parent_cell, _ = barycentric_refine(msh := box(2))
    with pytest.raises(ValueError, match="do not belong together"):
        transfer_meshtag(tags_by_position(box(2, 5), 2), fine, parent_cell)
    with pytest.raises(ValueError, match="with parent_facet"):
        transfer_meshtag(tags_by_position(msh, 1), fine, parent_cell)


MESHES = {
    "split": lambda comm: barycentric_refine(box(2, 5, ghost=True, comm=comm))[0],
    "split twice": lambda comm: barycentric_refine(barycentric_refine(box(3, comm=comm))[0])[0],
    "split and joined": lambda comm: periodic_mesh(
        barycentric_refine(box(2, 5, jiggle=0, comm=comm))[0], [[1, 0]]
    ),
    "joined and split": lambda comm: barycentric_refine(
        periodic_mesh(box(2, 5, jiggle=0, ghost=True, comm=comm), [[1, 0]])
    )[0],
    "voxels": lambda comm: voxel_mesh(block((4, 3, 3), np.s_[1, 1]), 1, True, comm=comm)[0],
    "file": lambda comm: (
        io.read_mesh(Path(__file__).parents[1] / "plates/plate_41_ascii.msh", comm).mesh
    ),
}


@pytest.mark.parametrize("name", MESHES)
@pytest.mark.in_turn
def test_cells_and_nodes_have_the_same_names_on_any_number_of_ranks(name):
    alone, shared = MESHES[name](MPI.COMM_SELF), MESHES[name](COMM)
    order = np.argsort(alone.topology.original_cell_index)
    assert np.array_equal(alone.topology.original_cell_index[order], np.arange(order.size))
    nodes = alone.geometry.dofmaps[0][order[shared.topology.original_cell_index]]
    for part in ("x", "input_global_indices"):
        expected = getattr(alone.geometry, part)[nodes]
        assert np.array_equal(getattr(shared.geometry, part)[shared.geometry.dofmaps[0]], expected)
    assert np.unique(alone.geometry.input_global_indices).size == len(alone.geometry.x)


def test_a_submesh_may_be_split():
    part = mesh.create_submesh(
        msh := box(2, 4, jiggle=0), 2, mesh.locate_entities(msh, 2, lambda x: x[0] < 0.51)
    )[0]
    fine = barycentric_refine(part)[0]
    assert fine.topology.index_map(2).size_global == 48
    assert integral(constant(fine, 1) * ufl.dx) == pytest.approx(0.5)


def test_parents_are_listed_in_the_order_of_the_childrens_names():
    fine, parent_cell, _ = barycentric_refine(msh := box(2, 5, ghost=True))
    names = np.sort(fine.topology.original_cell_index[: parent_cell.size])
    assert np.array_equal(names // 3, msh.topology.original_cell_index[parent_cell])
