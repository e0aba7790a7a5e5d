"""``periodic_mesh``: the quotient of a mesh by translations that map one face onto another.

The vertices of matched facets are identified, so the topology is that of a cylinder or a torus and
every function space on it is periodic, with no constraint. The geometry keeps a node on each side
of the seam. ``matching`` finds the pairs of facets; this module builds the mesh from them.
"""

import basix
import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh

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
from dolfinx_divfree._meshes.matching import Facets, Match, match
from dolfinx_divfree._meshes.seams import Nodes
from dolfinx_divfree._meshes.tags import PERIODIC_ORIGINS
from dolfinx_divfree._parallel.calls import collective
from dolfinx_divfree._parallel.exchange import Halo, Layout
from dolfinx_divfree._parallel.messages import anywhere, broadcast, send
from dolfinx_divfree._parallel.numbering import GhostedNumbering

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
    boundary = Facets.of(complex, nodes, shifts)
    precision = float(np.finfo(nodes.x.dtype).eps)
    matches = [match(complex.comm, boundary, shift, precision) for shift in shifts]
    vertices = _identified_vertices(complex, nodes, matches)
    ghosted_on = _ranks_across_facets(complex, matches)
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
    return np.asarray(broadcast(complex.comm, shifts[:, :dim]))


def _identified_vertices(complex: CellComplex, nodes: Nodes, matches: list[Match]) -> IntArray:
    """Return, for each corner of each owned cell, the lowest global node that it is joined to.

    Collective. A corner of the domain is joined by several translations in turn, so the lowest node
    is passed across the matched pairs until nothing changes.
    """
    layout = nodes.numbering.layout
    pairs = [[each.sources.vertices, each.at_images(each.images.vertices)] for each in matches]
    ends = Halo(layout, np.concatenate(pairs, axis=1).ravel())
    lowest = layout.owned
    while True:
        at_ends = ends.pull(lowest).reshape(2, -1)
        if not anywhere(complex.comm, (at_ends[0] != at_ends[1]).any()):
            break
        ends.push(np.tile(at_ends.min(axis=0), 2), lowest, np.minimum)

    is_end = np.zeros(layout.size, dtype=bool)
    ends.push(np.ones(at_ends.size, dtype=bool), is_end, np.logical_or)
    corners = GhostedNumbering(layout, nodes.vertices)
    vertices = corners.read(lowest)
    is_on_seam = corners.read(is_end)
    _require_distinct_edges(complex, layout, vertices, is_on_seam)
    return vertices


def _require_distinct_edges(
    complex: CellComplex, nodes: Layout, vertices: IntArray, is_on_seam: BoolArray
) -> None:
    """Refuse a join after which two edges have the same ends, unless they are copies. Collective.

    DOLFINx knows an edge by its ends, and would merge them.

    Args:
        complex: The mesh before the join.
        nodes: The layout of its nodes.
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
    ends = np.sort(ends)[touches_seam]
    # The copies of an edge meet on the rank that owns its lower end.
    ends, vectors = send(complex.comm, nodes.owner(ends[:, 0]), ends, vectors[touches_seam])

    codes = (ends[:, 0] - nodes.start) * nodes.total + ends[:, 1]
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


def _ranks_across_facets(complex: CellComplex, matches: list[Match]) -> IntArray | None:
    """Return the rank beyond each facet of each owned cell, after the join. Collective.

    Those ranks get the cell as a ghost. If the mesh has no ghosts, this is ``None``.
    """
    ranks = ranks_across(complex)
    if ranks is None:
        return None
    owner = complex.cells.owner
    for each in matches:
        for facets, opposite in ((each.sources, each.images), (each.images, each.sources)):
            cells, sides, beyond = send(
                complex.comm, owner(facets.cells), facets.cells, facets.sides, owner(opposite.cells)
            )
            ranks[cells - complex.cells.start, sides] = beyond
    return ranks


def _snap_moves(
    complex: CellComplex, nodes: Nodes, boundary: Facets, matches: list[Match], shifts: FloatArray
) -> FloatArray:
    """Return the move of each owned node that makes the faces match to round-off. Collective.

    Each corner of an image goes to that of its source, plus the translation.

    Args:
        complex: The mesh.
        nodes: Its nodes.
        boundary: This rank's facets that may be joined.
        matches: The pairs of those that each translation joins.
        shifts: The translations, by row.
    """
    dim = complex.dim
    numbering = nodes.numbering
    layout = numbering.layout
    x = nodes.x.astype(float)
    for each, shift in zip(matches, shifts, strict=True):
        targets = Halo(layout, each.sources.nodes.ravel()).pull(x) + shift
        images = each.at_images(each.images.nodes).ravel()
        images, targets = send(complex.comm, layout.owner(images), images, targets)
        x[images - layout.start] = targets

    moves = np.zeros((numbering.size, dim))
    moves[: layout.size] = x - nodes.x
    if geometry.is_affine(complex.mesh) and anywhere(complex.comm, moves.any()):
        # The centre of a split cell must stay the mean of its corners. It is an inner node with
        # dim + 1 cells round it, and each of its dim + 1 corners is in dim of those.
        cells = geometry.cell_nodes(complex.mesh)[: complex.num_cells]
        cell_moves = numbering.update(moves)[cells].sum(axis=1)
        sums = np.zeros((numbering.size, dim + 1))  # The last column counts the cells.
        np.add.at(sums, cells, np.c_[cell_moves, np.ones(len(cells))][:, None])
        num_cells = numbering.combine(sums)[:, -1]
        on_boundary = numbering.mark(np.flatnonzero(np.isin(numbering.ids, boundary.nodes)))
        is_centre = (num_cells == dim + 1) & ~on_boundary
        moves[is_centre] = sums[is_centre, :-1] / (dim * (dim + 1))
    return moves[: numbering.layout.size]
