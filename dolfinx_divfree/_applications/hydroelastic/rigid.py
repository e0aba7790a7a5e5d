"""The motions of a solid that cause no strain: the null space of its stiffness matrix.

A *piece* is a set of cells that are connected through facets. Without strain, a piece can only
translate and rotate, and one with a clamped facet cannot move at all. But pieces that share only a
vertex or an edge are *hinged*, and must agree there. On a periodic mesh, a piece may also be joined
to itself across the seam, which forbids some of its rotations.

So let ``c`` hold the coefficients of the rigid motions of all free pieces, and let ``J c`` be the
differences between the displacements that they give to each shared node. The motions without strain
are the null space of ``J``, which comes from the small dense matrix ``J^T J``.
"""

import numpy as np
from dolfinx import fem
from scipy import linalg, sparse

from dolfinx_divfree._arrays import Array, FloatArray, IntArray, accumulate
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._fem.hooks.geometry import physical_points, rigid_motions
from dolfinx_divfree._meshes.seams import cell_shifts
from dolfinx_divfree._parallel.exchange import Halo, Layout
from dolfinx_divfree._parallel.forest import Forest
from dolfinx_divfree._parallel.messages import allreduce
from dolfinx_divfree._parallel.numbering import Numbering
from dolfinx_divfree._parallel.spanning import spanning_forest

_SAME_PLACE = 1e-3
"""Two copies of a node that are closer than this, in radii of their piece, are in one place. They
differ either by round-off, or by a period of the mesh."""
_NULL_EIGENVALUE = 1e-12
"""The eigenvalues of ``J^T J`` up to this share of the largest count as zero. That leaves about
four digits above their round-off."""


def strain_free_motions(
    complex: CellComplex, space: fem.FunctionSpace, nodes: Numbering, clamped_cells: IntArray
) -> FloatArray:
    """Return a basis of the motions without strain, each of size about 1. Collective.

    Args:
        complex: The solid's mesh, which has no ghost cells.
        space: The vector Lagrange space of the displacements.
        nodes: The numbering of that space's nodes.
        clamped_cells: The owned cells that have a clamped facet. They may repeat.

    Returns:
        An array of shape ``(owned dofs, motions)``.
    """
    comm = complex.comm
    forest = spanning_forest(complex.dual_graph(~complex.on_boundary))
    clamps = np.bincount(clamped_cells, minlength=complex.num_cells)
    is_free_root = (forest.parent_arc < 0) & (forest.tree_sums(clamps) == 0)
    free_pieces = Layout.of(comm, int(is_free_root.sum()))
    if not free_pieces.total:
        return np.empty((complex.dim * nodes.layout.size, 0))

    # The free pieces are numbered from 1, and piece 0 stands for all clamped ones.
    num_pieces = free_pieces.total + 1
    piece_of_root = np.zeros(complex.num_cells, dtype=np.int64)
    piece_of_root[is_free_root] = free_pieces.owned + 1

    # Each cell has a *copy* of each of its nodes. These arrays have an entry for each copy.
    cell_nodes = space.dofmap.list
    node = cell_nodes.ravel()
    piece = np.repeat(forest.spread(piece_of_root), cell_nodes.shape[1])

    # A node moves as one chosen copy does, in the first of the pieces that share it.
    node_piece = np.full(nodes.size, free_pieces.total)
    np.minimum.at(node_piece, node, piece)
    nodes.combine(node_piece, np.minimum)
    arms = _lever_arms(complex, space, forest, piece, num_pieces)
    is_in_node_piece = piece == node_piece[node]
    copies = Layout.of(comm, node.size)
    chosen_copy = np.full(nodes.size, -1)
    chosen_copy[node[is_in_node_piece]] = copies.owned[is_in_node_piece]
    node_arms = Halo(copies, nodes.combine(chosen_copy, np.maximum)).pull(arms)

    # A copy in another piece, or in another place, must move as its node does.
    is_elsewhere = np.abs(arms - node_arms[node]).max(axis=1) > _SAME_PLACE
    is_joint = ~is_in_node_piece | is_elsewhere
    joint_nodes = node[is_joint]
    jumps = _displacements(arms[is_joint], piece[is_joint], num_pieces)
    jumps -= _displacements(node_arms[joint_nodes], node_piece[joint_nodes], num_pieces)
    eigenvalues, eigenvectors = np.linalg.eigh(allreduce(comm, (jumps.T @ jumps).toarray()))
    null_space = eigenvectors[:, eigenvalues <= _NULL_EIGENVALUE * eigenvalues[-1]]

    owned = slice(nodes.layout.size)
    return _displacements(node_arms[owned], node_piece[owned], num_pieces) @ null_space


def pinned_dofs(layout: Layout, motions: FloatArray) -> IntArray:
    """Return dofs that together hold all motions without strain, one dof for each. Collective.

    The rows of ``motions`` at these dofs form a well-conditioned square matrix. Each rank proposes
    its best rows, and they meet in a tournament: of two proposals, the best rows go on.

    Args:
        layout: The layout of the dofs.
        motions: The motions, of shape ``(owned dofs, motions)``.

    Returns:
        The owned indices of those of the dofs that this rank owns.
    """

    def best_of_both(first: Array, second: Array) -> Array:
        both = np.vstack([first, second])
        return np.asarray(both[_most_independent_rows(both[:, 1:])])

    proposed = _most_independent_rows(motions)
    proposal = np.c_[layout.start + proposed, motions[proposed]]
    ids = allreduce(layout.comm, proposal, best_of_both)[:, 0].real.astype(np.int64)
    return ids[layout.owns(ids)] - layout.start


def _most_independent_rows(matrix: FloatArray) -> IntArray:
    """Return as many rows of a matrix as it has columns, at most, by QR with pivoting."""
    if not matrix.size:
        return np.empty(0, dtype=np.int64)
    _, pivots = linalg.qr(matrix.T, mode="r", pivoting=True)
    return pivots[: matrix.shape[1]]


def _lever_arms(
    complex: CellComplex, space: fem.FunctionSpace, forest: Forest, piece: IntArray, num_pieces: int
) -> FloatArray:
    """Return the place of each cell's nodes, from the centre of their piece and in its radii.

    Collective. The radius is the mean distance from the centre. A rotation then moves a piece by
    about as much as a translation does, whatever its size.

    Args:
        complex: The solid's mesh.
        space: The Lagrange space.
        forest: A spanning forest of the dual graph, with a tree for each piece.
        piece: The piece of each node of each cell, flattened.
        num_pieces: The number of pieces on all ranks.

    Returns:
        An array of shape ``(len(piece), dim)``.
    """
    comm = complex.comm
    x = physical_points(complex.mesh, slice(complex.num_cells), space.element.interpolation_points)
    # On a periodic mesh the shifts lay each piece out in one go, so a node may have several places.
    x = (x + cell_shifts(complex, forest)[:, None]).reshape(-1, complex.dim)

    counts = np.maximum(allreduce(comm, np.bincount(piece, minlength=num_pieces)), 1)
    sums = accumulate(np.zeros((num_pieces, complex.dim)), piece, x)
    centres = allreduce(comm, sums) / counts[:, None]
    distances = np.linalg.norm(x - centres[piece], axis=1)
    radii = allreduce(comm, np.bincount(piece, distances, num_pieces)) / counts
    return (x - centres[piece]) / radii[piece, None]


def _displacements(arms: FloatArray, piece: IntArray, num_pieces: int) -> sparse.csr_array:
    """Return the displacement of some points under each rigid motion of each free piece.

    Args:
        arms: The points' lever arms, of shape ``(points, dim)``.
        piece: The piece that each point moves with. Piece 0 is clamped.
        num_pieces: The number of pieces on all ranks, with piece 0.

    Returns:
        A matrix with ``dim`` rows for each point, and a column for each motion of each free piece.
    """
    blocks = rigid_motions(arms)
    motions_per_piece = blocks.shape[2]
    shape = (arms.size, motions_per_piece * num_pieces)
    matrix = sparse.bsr_array((blocks, piece, np.arange(len(arms) + 1)), shape)
    return matrix.tocsr()[:, motions_per_piece:]
