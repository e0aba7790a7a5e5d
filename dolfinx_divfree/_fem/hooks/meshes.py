"""Creating a mesh from another without repartitioning, so that each cell stays on its rank.

Barycentric refinement, the mesh of the parents and periodic meshes are all made in this way, *in
place*. Data on the old cells then carry over to the new ones without communication.
"""

from collections.abc import Callable
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh

from dolfinx_divfree._arrays import FloatArray, IntArray
from dolfinx_divfree._fem.hooks import compat, geometry
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._parallel.exchange import Halo, Layout
from dolfinx_divfree._parallel.messages import anywhere
from dolfinx_divfree._parallel.numbering import GhostedNumbering


def require_straight_simplices(msh: mesh.Mesh, caller: str) -> None:
    """Refuse a mesh unless it has straight triangles or tetrahedra. The error names ``caller``."""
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
    """Return a new mesh in which each rank owns the cells that it passes. Collective.

    Args:
        like: A mesh whose communicator and type of cells the new one takes.
        cells: The global geometry nodes of this rank's cells, by row.
        x: This rank's rows of the nodes' coordinates. The nodes are numbered in rank order.
        ghosted_on: For each cell, a row of ranks. Any but this one get the cell as a ghost.
        vertices: For a periodic mesh, an array like ``cells`` that gives the topology. In it, one
            node stands for all that are joined to it across the seams.
        node_names: The ``input_global_indices`` of this rank's nodes, if not their global indices.
        cell_names: The ``original_cell_index`` of this rank's cells, if not their global indices.
            It is used only together with ``vertices`` or ``node_names``.
    """
    comm = like.comm
    partitioner = None
    if comm.size > 1:
        partitioner = _partitioner_in_place(comm.rank, len(cells), ghosted_on)
    element = basix.ufl.element("Lagrange", like.basix_cell(), 1, shape=x.shape[1:], dtype=x.dtype)
    cell_vertices = cells if vertices is None else vertices
    new_mesh = mesh.create_mesh(comm, cell_vertices, element, x, partitioner)
    if vertices is None and node_names is None:
        return new_mesh

    # The geometry is built anew, so that each cell keeps its own nodes where vertices are joined.
    input_cells = Halo(Layout.of(comm, len(cells)), new_mesh.topology.original_cell_index)
    nodes = GhostedNumbering(Layout.of(comm, len(x)), input_cells.pull(cells))
    node_map = compat.index_map(comm, len(x), nodes.ghost_ids, nodes.layout.owner(nodes.ghost_ids))
    input_indices = nodes.ids if node_names is None else nodes.extend(node_names)
    local_x = np.ascontiguousarray(nodes.extend(x))
    new_geometry = mesh.create_geometry(
        node_map, nodes.indices, like.geometry.cmaps[0], local_x, input_indices.astype(np.int64)
    )
    domain = ufl.Mesh(like.ufl_domain().ufl_coordinate_element())
    new_mesh = compat.mesh_of_parts(comm, new_mesh.topology, new_geometry, domain)
    if cell_names is not None:
        compat.set_original_cell_index(new_mesh, input_cells.pull(cell_names))
    return new_mesh


def original_cells(complex: CellComplex) -> IntArray:
    """Return each owned cell's index in the input, or on a submesh its global index. Collective."""
    try:
        return complex.mesh.topology.original_cell_index[: complex.num_cells]
    except RuntimeError:  # A submesh has none, on any rank.
        return complex.cells.owned


def ranks_across(complex: CellComplex) -> IntArray | None:
    """Return the rank that owns the neighbour across each facet of each owned cell. Collective.

    On the boundary that is this rank. The result is ``None`` if no rank has ghost cells, so it
    serves as the ``ghosted_on`` that gives a new mesh ghosts just if the old one has them.
    """
    has_ghosts = complex.numbering[-1].size > complex.num_cells
    if not anywhere(complex.comm, has_ghosts):
        return None
    facets = complex.cell_facets[: complex.num_cells]
    own_cells = complex.cells.owned[:, None]
    # A cell is either the tail or the head of its facet. The outside has a negative index.
    neighbours = (complex.tails + complex.heads)[facets] - own_cells
    return complex.cells.owner(np.where(neighbours < 0, own_cells, neighbours))


def input_order(msh: mesh.Mesh) -> IntArray:
    """Return each owned cell's row in the ``cells`` that :func:`mesh_in_place` took. Collective."""
    cells = Layout.of(msh.comm, msh.topology.index_map(msh.topology.dim).size_local)
    return compat.unwrapped(msh.topology).original_cell_index[: cells.size] - cells.start


def _partitioner_in_place(
    rank: int, num_cells: int, ghosted_on: IntArray | None
) -> Callable[..., Any]:
    """Return a partitioner that keeps every cell on this rank, and ghosts it on any others."""
    ranks = np.full((num_cells, 1), rank)
    if ghosted_on is not None:
        ranks = np.c_[ranks, np.sort(ghosted_on, axis=1)]
    # Each row lists the owner first, and then every other rank once.
    is_listed = (np.diff(ranks, prepend=-1) != 0) & (ranks != rank)
    is_listed[:, 0] = True
    starts = np.r_[0, np.cumsum(is_listed.sum(axis=1))]
    return compat.fixed_partitioner(ranks[is_listed], starts)
