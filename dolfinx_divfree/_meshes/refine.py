"""The barycentric split of a mesh."""

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_divfree._arrays import IntArray
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._fem.hooks.meshes import (
    mesh_in_place,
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
    periodic mesh stays periodic.

    Returns:
        As ``dolfinx.mesh.refine`` does: the new mesh, and the arrays ``parent_cell`` and
        ``parent_facet`` that :func:`transfer_meshtag` takes. They list the children by
        ``topology.original_cell_index``, not by their local index.
    """
    complex = CellComplex(mesh)
    require_straight_simplices(mesh, "barycentric_refine")
    dim, count = complex.dim, complex.num_cells
    nodes = Nodes(complex)
    x = np.vstack([nodes.x, geometry.node_coordinates(mesh, slice(count)).mean(axis=1)])
    # Each rank's centres follow its old nodes.
    centres = Layout.of(mesh.comm, len(x)).owned[len(nodes.x) :]
    # Child i has the centre in place of corner i, so its facet i is its parent's.
    replaced = np.eye(dim + 1, dtype=bool)

    def children(corners: IntArray) -> IntArray:
        corners = corners + complex.cells.offsets[nodes.numbering.layout.owner(corners)]
        return np.where(replaced, centres[:, None, None], corners[:, None]).reshape(-1, dim + 1)

    across, vertices = (
        ranks_across(complex),
        children(nodes.vertices) if nodes.is_periodic else None,
    )
    ghosted_on = None if across is None else across.reshape(-1, 1)
    fine = mesh_in_place(mesh, children(nodes.of_cells), x, ghosted_on, vertices)
    fine.topology.create_connectivity(dim - 1, dim)
    parent_facet = np.tile(
        np.where(replaced, np.arange(dim + 1), -1).astype(np.int8).ravel(), count
    )
    return fine, np.repeat(np.arange(count, dtype=np.int32), dim + 1), parent_facet
