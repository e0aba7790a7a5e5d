"""The barycentric split of a mesh."""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_divfree._arrays import IntArray, unrolled
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._fem.hooks.meshes import (
    mesh_in_place,
    original_cells,
    ranks_across,
    require_straight_simplices,
)
from dolfinx_divfree._meshes.seams import Nodes
from dolfinx_divfree._parallel.calls import collective
from dolfinx_divfree._parallel.exchange import Layout


@collective
def barycentric_refine(mesh: Mesh) -> tuple[Mesh, IntArray, IntArray]:
    """Split each triangle or tetrahedron at its barycentre. Collective.

    Children stay on their parent's rank, and the new mesh has ghost cells if the old one has. A
    periodic mesh stays periodic. Child ``i`` of the cell whose ``original_cell_index`` is ``n`` has
    the index ``(dim + 1) n + i``, on any number of ranks. Likewise the nodes keep their
    ``input_global_indices``, and the centres follow them.

    Returns:
        As ``dolfinx.mesh.refine`` does: the new mesh, and the arrays ``parent_cell`` and
        ``parent_facet`` that :func:`transfer_meshtag` takes. They list this rank's children in
        ascending order of ``topology.original_cell_index``, not by their local index.
    """
    complex = CellComplex(mesh)
    require_straight_simplices(mesh, "barycentric_refine")
    dim, count = complex.dim, complex.num_cells
    nodes = Nodes(complex)
    parents = np.argsort(originals := original_cells(complex)).astype(np.int32)
    x = np.vstack([nodes.x, geometry.node_coordinates(mesh, parents).mean(axis=1)])
    node_names = mesh.geometry.input_global_indices[: len(nodes.x)]
    first_centre = 1 + mesh.comm.allreduce(node_names.max(initial=-1), MPI.MAX)
    node_names = np.r_[node_names, first_centre + originals[parents]]
    cell_names = unrolled(originals[parents], dim + 1)
    # Each rank's centres follow its old nodes.
    centres = Layout.of(mesh.comm, len(x)).owned[len(nodes.x) :]
    # Child i has the centre in place of corner i, so its facet i is its parent's.
    replaced = np.eye(dim + 1, dtype=bool)

    def children(corners: IntArray) -> IntArray:
        corners = corners[parents]
        corners = corners + complex.cells.offsets[nodes.numbering.layout.owner(corners)]
        return np.where(replaced, centres[:, None, None], corners[:, None]).reshape(-1, dim + 1)

    across, vertices = (
        ranks_across(complex),
        children(nodes.vertices) if nodes.is_periodic else None,
    )
    ghosted_on = None if across is None else across[parents].reshape(-1, 1)
    fine = mesh_in_place(
        mesh, children(nodes.of_cells), x, ghosted_on, vertices, node_names, cell_names
    )
    fine.topology.create_connectivity(dim - 1, dim)
    parent_facet = np.tile(
        np.where(replaced, np.arange(dim + 1), -1).astype(np.int8).ravel(), count
    )
    return fine, parents.repeat(dim + 1), parent_facet
