"""New meshes, whose cells stay on the ranks that give them."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh

from dolfinx_divfree._arrays import FloatArray, IntArray
from dolfinx_divfree._fem.hooks import compat, geometry
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._parallel.exchange import Halo, Layout, anywhere
from dolfinx_divfree._parallel.numbering import Ghosted


def require_straight_simplices(msh: mesh.Mesh, caller: str) -> None:
    """Refuse any other cells."""
    if not msh.ufl_cell().is_simplex:
        raise ValueError(
            f"{caller} needs triangles or tetrahedra, not a {msh.topology.cell_name()} mesh. Mesh "
            "the domain with those, or use an RT space."
        )
    if not geometry.is_affine(msh):
        raise ValueError(
            f"{caller} needs straight cells, and this mesh has curved ones. Create it with "
            "geometry of degree 1, or use an RT space."
        )


def mesh_in_place(
    like: mesh.Mesh,
    cells: IntArray,
    x: FloatArray,
    ghosted_on: IntArray | None = None,
    vertices: IntArray | None = None,
    node_names: IntArray | None = None,
    cell_names: IntArray | None = None,
) -> mesh.Mesh:
    """Return a mesh with the kind of cells and the ranks of another. Collective.

    Args:
        like: The other mesh.
        cells: The global nodes of this rank's cells.
        x: This rank's rows of the nodes' coordinates.
        ghosted_on: For each cell, a row of ranks. Any but this one get it as a ghost.
        vertices: On a periodic mesh, a node for each corner that stands for all joined to it.
        node_names: The ``input_global_indices`` of this rank's nodes, if not their own.
        cell_names: Likewise the ``original_cell_index`` of its cells.
    """
    comm, partitioner = like.comm, None
    if comm.size > 1:
        ranks = np.full((len(cells), 1), comm.rank)
        ranks = ranks if ghosted_on is None else np.c_[ranks, np.sort(ghosted_on, axis=1)]
        wanted = (np.diff(ranks, prepend=-1) != 0) & (ranks != comm.rank)
        wanted[:, 0] = True
        starts = np.r_[0, np.cumsum(wanted.sum(axis=1))]
        partitioner = compat.fixed_partitioner(ranks[wanted], starts)
    element = basix.ufl.element("Lagrange", like.basix_cell(), 1, shape=x.shape[1:], dtype=x.dtype)
    made = mesh.create_mesh(comm, cells if vertices is None else vertices, element, x, partitioner)
    if vertices is None and node_names is None:
        return made
    # Each cell keeps its own nodes, also where the topology is that of joined vertices.
    given = Halo(Layout.of(comm, len(cells)), made.topology.original_cell_index)
    nodes = Ghosted(Layout.of(comm, len(x)), given.pull(cells))
    numbering = compat.index_map(comm, len(x), nodes.ghost_ids, nodes.layout.owner(nodes.ghost_ids))
    names = nodes.ids if node_names is None else nodes.extend(node_names)
    arrays = np.ascontiguousarray(nodes.extend(x)), names.astype(np.int64)
    shape = mesh.create_geometry(numbering, nodes.indices, like.geometry.cmaps[0], *arrays)
    domain = ufl.Mesh(like.ufl_domain().ufl_coordinate_element())
    made = compat.mesh_of_parts(comm, made.topology, shape, domain)
    if cell_names is not None:
        compat.rename_cells(made, given.pull(cell_names))
    return made


def original_cells(complex: CellComplex) -> IntArray:
    """Return each owned cell's index in the input, if it has one, or else its own. Collective."""
    try:
        return complex.mesh.topology.original_cell_index[: complex.num_cells]
    except RuntimeError:  # A submesh has none, on any rank.
        return complex.cells.owned


def ranks_across(complex: CellComplex) -> IntArray | None:
    """Return the rank beyond each facet of each owned cell, if the mesh has ghosts. Collective."""
    if not anywhere(complex.comm, complex.numbering[-1].size > complex.num_cells):
        return None
    facets, own = complex.cell_facets[: complex.num_cells], complex.cells.owned[:, None]
    across = (complex.tails + complex.heads)[facets] - own
    return complex.cells.owner(np.where(across < 0, own, across))


def input_order(msh: mesh.Mesh) -> IntArray:
    """Return where each owned cell stood among this rank's, if the mesh was made in place."""
    cells = Layout.of(msh.comm, msh.topology.index_map(msh.topology.dim).size_local)
    return compat.unwrapped(msh.topology).original_cell_index[: cells.size] - cells.start
