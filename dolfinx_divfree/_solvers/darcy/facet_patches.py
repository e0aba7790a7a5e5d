"""The smoother's patches for hybridised Darcy flow: facets that badly shaped cells tie together.

A flat cell couples the pressures on its top and its bottom strongly, a long one those on its sides,
and a sliver those on all four faces. Gauss-Seidel on one facet at a time cannot move such a group,
so the smoother solves each group exactly. This carries line and plane relaxation over to
unstructured meshes.

The *stiffness* of a facet in a cell is its conductance times the cell's greatest resistance. It is
about 1 in a well-shaped cell, and the square of the aspect ratio across a flat one. It comes from
the form's own cell matrix, so it sees an anisotropic coefficient, but not a scalar factor. Two
stiff facets of one cell are *linked*, and the patches are the connected components of those links.
A component that would be too costly to factor loses its weakest links.
"""

from functools import reduce

from petsc4py import PETSc

import numpy as np
from scipy import sparse

from dolfinx_divfree._arrays import FloatArray, IntArray
from dolfinx_divfree._parallel.exchange import Halo, Layout
from dolfinx_divfree._parallel.messages import anywhere, send
from dolfinx_divfree._parallel.numbering import GhostedNumbering
from dolfinx_divfree._parallel.spanning import Graph, spanning_forest

_STIFF = 3.0
"""The stiffness above which a facet is stiff. It leaves a margin above well-shaped cells."""
_GRADE_RATIO = 3.0
"""The factor in stiffness from one grade to the next."""
_MAX_LINE_WIDTH = 4.0
"""A component counts as a line if a cut through it has about this many facets or fewer."""
_MAX_WORK_PER_FACET = 8.0
"""Nested dissection factors a component in about ``width^3`` operations, where ``width`` is the
size of a cut. This bounds that work for each facet. Lines and planes pass, and volumes do not."""


def stiffness_grades(resistances: FloatArray, conductances: FloatArray) -> IntArray:
    """Return the stiffness of each facet of each cell on a logarithmic scale: 0 if it is not stiff.

    All three arrays have the shape ``(cells, facets of a cell)``. Not collective.
    """
    # On short rows, this is faster than a maximum along the axis.
    greatest_resistance = reduce(np.maximum, resistances.T)
    stiffness = conductances * greatest_resistance[:, None]
    grades = np.zeros(stiffness.shape, dtype=np.int8)
    is_stiff = stiffness > _STIFF
    grades[is_stiff] = 1 + np.log(stiffness[is_stiff] / _STIFF) / np.log(_GRADE_RATIO)
    return grades


def renumber_by_patch(
    facets: Layout, cell_facets: IntArray, grades: IntArray, allow_planes: bool
) -> tuple[Layout, IntArray, IntArray]:
    """Renumber the facets so that each patch is consecutive, and on one rank. Collective.

    Within a patch, the order is one that factors with little fill.

    Args:
        facets: The present numbering of the facets.
        cell_facets: The global index of each facet of each owned cell, or -1.
        grades: Their :func:`stiffness_grades`.
        allow_planes: Whether a patch may be wider than a line.

    Returns:
        The new layout; the new global index of each facet that was owned; and for each facet that
        is now owned, the new owned index of the first facet of its patch.
    """
    comm = facets.comm
    root, depth, wide_links = _find_patches(facets, *_links(cell_facets, grades), allow_planes)
    new_owner = _choose_owners(facets, root)
    ids, root, depth = send(comm, new_owner, facets.owned, root, depth)
    tails, heads = send(comm, Halo(facets, wide_links[0]).pull(new_owner), *wide_links)

    order = _elimination_order(ids, root, depth, tails, heads)
    layout = Layout.of(comm, ids.size)
    new_ids = Halo(facets, ids[order]).push(layout.owned, np.zeros(facets.size, dtype=np.int64))
    begins_patch = np.diff(root[order], prepend=-1) > 0
    first_of_patch = np.maximum.accumulate(np.arange(ids.size, dtype=np.int32) * begins_patch)
    return layout, new_ids, first_of_patch


def _links(cell_facets: IntArray, grades: IntArray) -> tuple[IntArray, IntArray, IntArray]:
    """Return the global indices of each two stiff facets of a cell, and the lower grade of each."""
    grades = np.where(cell_facets >= 0, grades, 0)
    num_stiff = reduce(np.add, (grades > 0).view(np.int8).T)
    cells = np.flatnonzero(num_stiff > 1)
    first, second = np.triu_indices(cell_facets.shape[1], 1)
    pair_grades = np.minimum(grades[cells][:, first], grades[cells][:, second])
    cell, pair = np.nonzero(pair_grades)
    tails = cell_facets[cells[cell], first[pair]]
    heads = cell_facets[cells[cell], second[pair]]
    return tails, heads, pair_grades[cell, pair]


def _find_patches(
    facets: Layout, tails: IntArray, heads: IntArray, grades: IntArray, allow_planes: bool
) -> tuple[IntArray, IntArray, IntArray]:
    """Return the patches that some links make. Collective.

    Each round accepts the components that are cheap to factor. The others lose their links of the
    lowest grade, and go on to the next round.

    Args:
        facets: The numbering of the facets.
        tails: The global facet at one end of each of this rank's links.
        heads: That at the other end.
        grades: The grade of each link.
        allow_planes: Whether a patch may be wider than a line.

    Returns:
        For each owned facet, the global root of its patch's breadth-first tree, and its depth in
        that tree. Then the links of the patches that are wider than lines, of shape ``(2, links)``.
    """
    # A facet that no round accepts stays a patch of its own.
    root = facets.owned
    depth = np.zeros(facets.size, dtype=np.int64)
    wide_links: list[IntArray] = [np.empty((2, 0), dtype=np.int64)]
    lowest_grade = 1
    while anywhere(facets.comm, tails.size):
        linked, graph = _graph_of_links(facets, tails, heads)
        forest = spanning_forest(graph)
        size, width = forest.sizes_and_widths()
        # Links of the first grade are not worth any fill.
        if allow_planes and lowest_grade > 1:
            is_accepted = width**3 <= _MAX_WORK_PER_FACET * size
        else:
            is_accepted = width <= _MAX_LINE_WIDTH
        root[linked[is_accepted]] = forest.spread(facets.start + linked)[is_accepted]
        depth[linked[is_accepted]] = forest.depth[is_accepted]

        # Each link learns whether its component is rejected (-1), a line (0), or wider (1).
        outcome = np.where(is_accepted, width > _MAX_LINE_WIDTH, -1)
        link_outcome = Halo(graph.nodes, graph.tails).pull(outcome)
        wide_links.append(np.array([tails, heads])[:, link_outcome > 0])
        lowest_grade += 1
        remains = (link_outcome < 0) & (grades >= lowest_grade)
        tails = tails[remains]
        heads = heads[remains]
        grades = grades[remains]
    return root, depth, np.hstack(wide_links)


def _graph_of_links(facets: Layout, tails: IntArray, heads: IntArray) -> tuple[IntArray, Graph]:
    """Return the owned facets that have a link, and the graph of the links on those. Collective.

    Few facets may have links, so the graph numbers them by themselves, in the same order.
    """
    ends = GhostedNumbering(facets, np.array([tails, heads]))
    is_linked = np.zeros(ends.size, dtype=bool)
    is_linked[ends.indices] = True
    linked = np.flatnonzero(ends.reduce(is_linked, np.logical_or))
    nodes = Layout.of(facets.comm, linked.size)
    node_of_facet = np.empty(facets.size, dtype=np.int64)
    node_of_facet[linked] = nodes.owned
    node_tails, node_heads = ends.extend(node_of_facet)[ends.indices]
    return linked, Graph(nodes, np.zeros_like(tails), node_tails, node_heads)


def _choose_owners(facets: Layout, root: IntArray) -> IntArray:
    """Return the rank that gets each owned facet's patch, given that patch's root. Collective.

    Each facet draws a random ticket that encodes its rank, and the highest ticket of a patch wins.
    So a rank's chance is its share of the patch's facets, which keeps the ranks balanced.
    """
    comm = facets.comm
    if comm.size == 1:
        return np.zeros(facets.size, dtype=np.int64)
    draws = np.random.default_rng(comm.rank).integers(2**31, size=facets.size)
    tickets = draws * comm.size + comm.rank
    to_root = Halo(facets, root)
    highest = to_root.push(tickets, np.zeros(facets.size, dtype=np.int64), np.maximum)
    return to_root.pull(highest) % comm.size


def _elimination_order(
    ids: IntArray, root: IntArray, depth: IntArray, tails: IntArray, heads: IntArray
) -> IntArray:
    """Return the permutation that sorts some facets by patch, and each patch for little fill.

    A line or a tree has no fill if its leaves come first. A wider patch takes nested dissection.

    Args:
        ids: The global index of each facet.
        root: The global root of its patch.
        depth: Its depth below that root.
        tails: The global facet at one end of each link of the wide patches.
        heads: That at the other end.
    """
    priority = -depth
    if tails.size:
        wide_ids, ends = np.unique(np.r_[tails, heads], return_inverse=True)
        dissected_ids = wide_ids[_nested_dissection(*ends.reshape(2, -1))]
        by_id = np.argsort(ids, kind="stable")
        dissected = by_id[np.searchsorted(ids[by_id], dissected_ids)]
        priority[dissected] = np.arange(wide_ids.size)
    # One key sorts by the root first, and then by the priority.
    key = (root << 32) | (priority - priority.min(initial=0))
    return np.argsort(key, kind="stable")


def _nested_dissection(tails: IntArray, heads: IntArray) -> IntArray:
    """Return the nodes of a graph on one rank, numbered from 0, in PETSc's nested dissection."""
    nodes = np.arange(max(tails.max(), heads.max()) + 1)
    rows = np.r_[tails, heads, nodes]
    columns = np.r_[heads, tails, nodes]
    graph = sparse.csr_array((np.ones(rows.size, dtype=PETSc.ScalarType), (rows, columns)))
    graph.sum_duplicates()
    csr = (graph.indptr.astype(PETSc.IntType), graph.indices.astype(PETSc.IntType), graph.data)
    matrix = PETSc.Mat().createAIJ(graph.shape, csr=csr, comm=PETSc.COMM_SELF)
    row_order, _ = matrix.getOrdering("nd")
    return row_order.getIndices()
