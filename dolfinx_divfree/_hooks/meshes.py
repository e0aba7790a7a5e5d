"""New meshes of straight simplices, whose cells stay on the ranks that give them."""

import basix.ufl
import numpy as np
from dolfinx import mesh

from dolfinx_divfree._arrays import FloatArray, IntArray
from dolfinx_divfree._graphs.exchange import Layout
from dolfinx_divfree._hooks import compat, geometry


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
    like: mesh.Mesh, cells: IntArray, x: FloatArray, ghosted_on: IntArray | None = None
) -> mesh.Mesh:
    """Return a mesh with the cell type and the ranks of another. Collective.

    Args:
        like: The other mesh.
        cells: The global nodes of this rank's cells.
        x: This rank's rows of the nodes' coordinates.
        ghosted_on: For each cell, a rank that gets it as a ghost if that is not this one.
    """
    rank = np.full(len(cells), like.comm.rank)
    ranks = np.column_stack([rank, rank if ghosted_on is None else ghosted_on])
    wanted = (ranks != like.comm.rank) | [True, False]
    starts = np.r_[0, np.cumsum(wanted.sum(axis=1))]
    partitioner = compat.fixed_partitioner(ranks[wanted], starts) if like.comm.size > 1 else None
    element = basix.ufl.element("Lagrange", like.basix_cell(), 1, shape=x.shape[1:], dtype=x.dtype)
    return mesh.create_mesh(like.comm, cells, element, x, partitioner)


def input_order(msh: mesh.Mesh) -> IntArray:
    """Return where each owned cell stood among this rank's, if the mesh was made in place."""
    cells = Layout.of(msh.comm, msh.topology.index_map(msh.topology.dim).size_local)
    return msh.topology.original_cell_index[: cells.size] - cells.start
