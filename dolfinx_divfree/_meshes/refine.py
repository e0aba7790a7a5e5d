"""``barycentric_refine``: the Alfeld split of a mesh of simplices.

Each cell, the *parent*, is cut into ``dim + 1`` *children* that share its barycentre. Child ``i``
has the centre in place of corner ``i``, so its facet ``i`` is the parent's, and its other facets
are inside the parent. On such a mesh, the Scott-Vogelius pair is stable from degree ``dim`` on.
"""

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
from dolfinx_divfree._parallel.messages import allreduce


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
    dim = complex.dim
    nodes = Nodes(complex)
    num_old_nodes = len(nodes.x)
    original_indices = original_cells(complex)
    parents = np.argsort(original_indices).astype(np.int32)  # The owned cells, in that order.

    # Each rank lists its old nodes and then its centres.
    x = np.vstack([nodes.x, geometry.node_coordinates(mesh, parents).mean(axis=1)])
    input_nodes = mesh.geometry.input_global_indices[:num_old_nodes]
    first_centre = 1 + allreduce(mesh.comm, input_nodes.max(initial=-1), MPI.MAX)
    input_nodes = np.r_[input_nodes, first_centre + original_indices[parents]]
    input_cells = unrolled(original_indices[parents], dim + 1)
    centres = Layout.of(mesh.comm, len(x)).owned[num_old_nodes:]
    is_centre = np.eye(dim + 1, dtype=bool)  # By child and by corner.

    def children(corners: IntArray) -> IntArray:
        """Return the new global nodes of each child, given the old ones of each owned cell."""
        corners = corners[parents]
        # An old node moves up by the centres of all ranks before its owner: one for each cell.
        corners = corners + complex.cells.offsets[nodes.numbering.layout.owner(corners)]
        return np.where(is_centre, centres[:, None, None], corners[:, None]).reshape(-1, dim + 1)

    neighbour_ranks = ranks_across(complex)
    ghosted_on = None if neighbour_ranks is None else neighbour_ranks[parents].reshape(-1, 1)
    vertices = children(nodes.vertices) if nodes.is_periodic else None
    fine = mesh_in_place(
        mesh, children(nodes.of_cells), x, ghosted_on, vertices, input_nodes, input_cells
    )
    fine.topology.create_connectivity(dim - 1, dim)

    # For each facet of each child, which facet of the parent it is; -1 if it is inside.
    facets_of_children = np.where(is_centre, np.arange(dim + 1), -1).astype(np.int8)
    parent_facet = np.tile(facets_of_children.ravel(), complex.num_cells)
    return fine, parents.repeat(dim + 1), parent_facet
