"""The barycentric split of a mesh, and its tags."""

import numpy as np
from dolfinx.mesh import Mesh, MeshTags, meshtags

from dolfinx_divfree._arrays import Array, IntArray
from dolfinx_divfree._errors import require
from dolfinx_divfree._graphs.exchange import Layout, anywhere
from dolfinx_divfree._hooks import geometry
from dolfinx_divfree._hooks.complex import CellComplex
from dolfinx_divfree._hooks.meshes import input_order, mesh_in_place, require_straight_simplices
from dolfinx_divfree._hooks.numbering import Numbering


def barycentric_refine(mesh: Mesh) -> tuple[Mesh, IntArray, IntArray]:
    """Split each triangle or tetrahedron at its barycentre. Collective.

    Children stay on their parent's rank, and the new mesh has ghost cells if the old one has.

    Returns:
        As ``dolfinx.mesh.refine`` does: the new mesh, and the arrays ``parent_cell`` and
        ``parent_facet`` that :func:`transfer_meshtag` takes. They list the children by
        ``topology.original_cell_index``, not by their local index.
    """
    complex = CellComplex(mesh)
    require_straight_simplices(mesh, "barycentric_refine")
    dim, count = complex.dim, complex.num_cells
    nodes = Numbering.of(mesh.comm, mesh.geometry.index_map())
    x = mesh.geometry.x[: nodes.layout.size, :dim]
    x = np.vstack([x, geometry.node_coordinates(mesh, slice(count)).mean(axis=1)])
    # Each rank's centres follow its old nodes.
    corners = nodes.ids[geometry.cell_nodes(mesh)[:count]]
    corners += complex.cells.offsets[nodes.layout.owner(corners)]
    centres = Layout.of(mesh.comm, len(x)).owned[nodes.layout.size :]
    # Child i has the centre in place of corner i, so its facet i is its parent's.
    replaced = np.eye(dim + 1, dtype=bool)
    cells = np.where(replaced, centres[:, None, None], corners[:, None]).reshape(-1, dim + 1)

    ghosted_on = None
    if anywhere(mesh.comm, complex.numbering[-1].size > count):
        facets, own = complex.cell_facets[:count], complex.cells.owned[:, None]
        across = (complex.tails + complex.heads)[facets] - own
        ghosted_on = complex.cells.owner(np.where(across < 0, own, across)).ravel()
    fine = mesh_in_place(mesh, cells, x, ghosted_on)
    fine.topology.create_connectivity(dim - 1, dim)
    parent_facet = np.tile(
        np.where(replaced, np.arange(dim + 1), -1).astype(np.int8).ravel(), count
    )
    return fine, np.repeat(np.arange(count, dtype=np.int32), dim + 1), parent_facet


def transfer_meshtag(
    meshtag: MeshTags, fine: Mesh, parent_cell: IntArray, parent_facet: IntArray | None = None
) -> MeshTags:
    """Carry cell or facet tags over to a refined mesh. Collective.

    This is ``dolfinx.mesh.transfer_meshtag`` for meshes with ghost cells too, which that refuses.

    Args:
        meshtag: Tags on the mesh that was refined.
        fine: The first result of :func:`barycentric_refine`.
        parent_cell: The second.
        parent_facet: The third, which tags on facets need.
    """
    old, dim, top, comm = meshtag.topology, meshtag.dim, fine.topology.dim, fine.comm
    if dim != top and (dim != top - 1 or parent_facet is None):
        raise ValueError("Only tags on cells can be carried over, or on facets with parent_facet.")
    order = input_order(fine)
    require(
        comm,
        np.array_equal(np.sort(order), np.arange(len(parent_cell)))
        and parent_cell.max(initial=-1) + 1 == old.index_map(top).size_local,
        "The tags, the mesh and parent_cell do not belong together. Pass tags on the mesh that "
        "was refined, and then the results of barycentric_refine.",
    )
    children, parents = np.arange(order.size), parent_cell[order]
    if dim < top and parent_facet is not None:
        sides = parent_facet.reshape(-1, top + 1)[order]
        cell, side = np.nonzero(sides >= 0)
        fine.topology.create_connectivity(dim, top)
        children = fine.topology.connectivity(top, dim).array[cell * (top + 1) + side]
        parents = old.connectivity(top, dim).array[parents[cell] * (top + 1) + sides[cell, side]]
    tagged, values = _on_all_ranks(
        Numbering.of(comm, old.index_map(dim)), meshtag.indices, meshtag.values
    )
    chosen, numbering = tagged[parents], Numbering.of(comm, fine.topology.index_map(dim))
    tagged, values = _on_all_ranks(numbering, children[chosen], values[parents[chosen]])
    tags = meshtags(fine, dim, np.flatnonzero(tagged).astype(np.int32), values[tagged])
    tags.name = meshtag.name
    return tags


def _on_all_ranks(numbering: Numbering, entities: IntArray, values: Array) -> tuple[Array, Array]:
    """Return which local entities some rank tags, and their values."""
    least = numbering.layout.comm.allgather(values.min(initial=0))
    every = np.full(numbering.size, min(least), dtype=values.dtype)
    every[entities] = values
    return numbering.mark(entities), numbering.combine(every, np.maximum)
