"""``periodic_mesh``: the quotient of a mesh by translations that map one face onto another.

The vertices of matched facets are identified, so the topology is that of a cylinder or a torus and
every function space on it is periodic, with no constraint. The geometry keeps a node on each side
of the seam. ``matching`` finds the pairs of facets; this module builds the mesh from them.
"""

import basix
import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh
from scipy import sparse
from scipy.sparse import csgraph

from dolfinx_divfree._arrays import BoolArray, FloatArray, IntArray
from dolfinx_divfree._errors import require
from dolfinx_divfree._fem.hooks import compat, geometry
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._fem.hooks.meshes import (
    input_order,
    mesh_in_place,
    original_cells,
    ranks_across,
)
from dolfinx_divfree._meshes.matching import Boundary, Match
from dolfinx_divfree._meshes.seams import Nodes
from dolfinx_divfree._meshes.tags import PERIODIC_ORIGINS
from dolfinx_divfree._parallel.calls import collective
from dolfinx_divfree._parallel.exchange import gather

_SAME_EDGE_RTOL = 0.1
"""Two edges are copies if their vectors agree to this share. Copies agree to the tolerance of the
match, and other edges with the same ends differ by a whole period."""


@collective
def periodic_mesh(mesh: Mesh, translations: npt.ArrayLike) -> Mesh:
    """Return the mesh with the facets joined that each translation maps onto each other.

    Collective. Every space on the result is periodic. Each cell keeps its place, its rank and its
    ``original_cell_index``, and there are ghost cells if ``mesh`` has them. A facet that faces no
    other stays on the boundary. :func:`transfer_meshtag` carries tags over.

    A file keeps the cells but not the join. After reading the mesh back, call this on it again.

    Args:
        mesh: Its faces must match to a millionth of an edge; the copy is moved to match exactly. It
            needs three cells along each translation.
        translations: One vector for each periodic direction, by row.
    """
    complex = CellComplex(mesh)
    shifts = _checked_translations(complex, translations)
    nodes = Nodes(complex)
    boundary = Boundary.of(complex, nodes, shifts)
    precision = float(np.finfo(nodes.x.dtype).eps)
    matches = [boundary.match(shift, precision) for shift in shifts]
    vertices = _identified_vertices(complex, nodes, boundary, matches)
    ghosted_on = _ranks_across_facets(complex, boundary, matches)
    x = nodes.x + _snap_moves(complex, nodes, boundary, matches, shifts).astype(nodes.x.dtype)
    input_nodes = mesh.geometry.input_global_indices[: len(x)]
    input_cells = original_cells(complex)
    joined = mesh_in_place(mesh, nodes.of_cells, x, ghosted_on, vertices, input_nodes, input_cells)
    joined.topology.create_connectivity(complex.dim - 1, complex.dim)
    PERIODIC_ORIGINS[joined] = compat.unwrapped(mesh.topology), input_order(joined)
    return joined


def _checked_translations(complex: CellComplex, translations: npt.ArrayLike) -> FloatArray:
    """Return rank 0's translations, shape ``(count, dim)``, or raise on all ranks. Collective."""
    try:
        shifts = np.atleast_2d(np.asarray(translations, dtype=float))
    except (TypeError, ValueError):
        shifts = np.empty((0, 0))
    dim = complex.dim
    has_right_shape = shifts.ndim == 2 and shifts.shape[1] in (dim, 3) and not shifts[:, dim:].any()
    require(
        complex.comm,
        has_right_shape and shifts.size and np.isfinite(shifts).all() and shifts.any(axis=1).all(),
        f"translations must list vectors of {dim} finite numbers, none of them zero, as in "
        f"{np.eye(dim, dtype=int)[:2].tolist()}.",
    )
    return np.asarray(complex.comm.bcast(shifts[:, :dim]))


def _identified_vertices(
    complex: CellComplex, nodes: Nodes, boundary: Boundary, matches: list[Match]
) -> IntArray:
    """Return, for each corner of each owned cell, the lowest global node that it is joined to.

    Collective. A corner of the domain is joined by several translations in turn, so the classes are
    the connected components of the graph of all matched pairs.
    """
    pairs = []
    for match in matches:
        sources = boundary.vertices[match.sources]
        images = boundary.vertices[match.images[:, None], match.image_corners]
        pairs.append([sources, images])
    seam_nodes, ends = np.unique(np.concatenate(pairs, axis=1), return_inverse=True)
    tails, heads = ends.reshape(2, -1).astype(np.int32)
    size = seam_nodes.size
    graph = sparse.csr_array((np.ones(tails.size), (tails, heads)), (size, size))
    _, component = csgraph.connected_components(graph, directed=False)
    _, first_of_component = np.unique(component, return_index=True)
    lowest = seam_nodes[first_of_component][component]

    positions = np.minimum(np.searchsorted(seam_nodes, nodes.vertices), size - 1)
    is_on_seam = seam_nodes[positions] == nodes.vertices
    vertices = np.where(is_on_seam, lowest[positions], nodes.vertices)
    _require_distinct_edges(complex, vertices, is_on_seam)
    return vertices


def _require_distinct_edges(
    complex: CellComplex, vertices: IntArray, is_on_seam: BoolArray
) -> None:
    """Refuse a join after which two edges have the same ends, unless they are copies. Collective.

    DOLFINx knows an edge by its ends, and would merge them.

    Args:
        complex: The mesh before the join.
        vertices: The global node that stands for each corner of each owned cell after it.
        is_on_seam: Which of those corners are joined.
    """
    cells = np.flatnonzero(is_on_seam.any(axis=1))
    edge_corners = np.array(basix.topology(complex.reference.type)[1])
    ends = vertices[cells][:, edge_corners]
    x = geometry.node_coordinates(complex.mesh, cells)[:, edge_corners]
    # Each vector runs from the lower end to the higher.
    vectors = (x[:, :, 1] - x[:, :, 0]) * np.sign(ends[..., 1:] - ends[..., :1])
    touches_seam = is_on_seam[cells][:, edge_corners].any(axis=2)
    ends = gather(complex.comm, np.sort(ends)[touches_seam])
    vectors = gather(complex.comm, vectors[touches_seam])

    codes = ends @ [ends.max() + 1, 1]
    _, first, edge = np.unique(codes, return_index=True, return_inverse=True)
    differences = np.abs(vectors - vectors[first[edge]]).max(axis=1)
    has_merged_edges = (differences > _SAME_EDGE_RTOL * np.abs(vectors).max(axis=1)).any()
    has_collapsed_cell = not np.diff(np.sort(vertices[cells])).all()
    require(
        complex.comm,
        not (has_collapsed_cell or has_merged_edges),
        "The mesh is too coarse to join: two of its edges would have the same ends. It needs three "
        "cells or more along each translation. Refine it, and join it then.",
    )


def _ranks_across_facets(
    complex: CellComplex, boundary: Boundary, matches: list[Match]
) -> IntArray | None:
    """Return the rank beyond each facet of each owned cell, after the join. Collective.

    Those ranks get the cell as a ghost. If the mesh has no ghosts, this is ``None``.
    """
    ranks = ranks_across(complex)
    if ranks is None:
        return None
    for match in matches:
        for facets, opposite in ((match.sources, match.images), (match.images, match.sources)):
            is_owned = complex.cells.owns(boundary.cells[facets])
            cells = boundary.cells[facets[is_owned]] - complex.cells.start
            sides = boundary.sides[facets[is_owned]]
            ranks[cells, sides] = complex.cells.owner(boundary.cells[opposite[is_owned]])
    return ranks


def _snap_moves(
    complex: CellComplex, nodes: Nodes, boundary: Boundary, matches: list[Match], shifts: FloatArray
) -> FloatArray:
    """Return the move of each owned node that makes the faces match to round-off. Collective.

    Each corner of an image goes to that of its source, plus the translation.

    Args:
        complex: The mesh.
        nodes: Its nodes.
        boundary: Its gathered facets.
        matches: The pairs of those that each translation joins.
        shifts: The translations, by row.
    """
    dim = complex.dim
    boundary_nodes, first, corners = np.unique(
        boundary.nodes, return_index=True, return_inverse=True
    )
    corners = corners.reshape(boundary.nodes.shape)
    old_x = boundary.corners.reshape(-1, dim)[first]
    x = old_x.copy()
    for match, shift in zip(matches, shifts, strict=True):
        x[corners[match.images[:, None], match.image_corners]] = x[corners[match.sources]] + shift

    numbering = nodes.numbering
    is_owned = numbering.layout.owns(boundary_nodes)
    moves = np.zeros((numbering.size, dim))
    moves[boundary_nodes[is_owned] - numbering.layout.start] = (x - old_x)[is_owned]
    if geometry.is_affine(complex.mesh) and (x != old_x).any():
        # The centre of a split cell must stay the mean of its corners. It is an inner node with
        # dim + 1 cells round it, and each of its dim + 1 corners is in dim of those.
        cells = geometry.cell_nodes(complex.mesh)[: complex.num_cells]
        cell_moves = numbering.update(moves)[cells].sum(axis=1)
        sums = np.zeros((numbering.size, dim + 1))  # The last column counts the cells.
        np.add.at(sums, cells, np.c_[cell_moves, np.ones(len(cells))][:, None])
        num_cells = numbering.combine(sums)[:, -1]
        is_centre = (num_cells == dim + 1) & ~np.isin(numbering.ids, boundary_nodes)
        moves[is_centre] = sums[is_centre, :-1] / (dim * (dim + 1))
    return moves[: numbering.layout.size]
