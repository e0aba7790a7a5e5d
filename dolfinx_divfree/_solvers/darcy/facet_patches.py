"""Groups of facets whose pressures a badly shaped cell ties together.

A flat cell ties its top to its bottom, a long one its sides, and a sliver all four faces. No sweep
that takes one facet at a time can move such a group, so the smoother solves each as a whole. The
measure of shape is the form's own, and does not see a scalar factor in it.
"""

from functools import reduce

from petsc4py import PETSc

import numpy as np
from scipy import sparse

from dolfinx_divfree._arrays import FloatArray, IntArray
from dolfinx_divfree._parallel.exchange import Halo, Layout, anywhere, send
from dolfinx_divfree._parallel.numbering import Ghosted
from dolfinx_divfree._parallel.spanning import Graph, spanning_forest

_STIFF = 3.0
"""A well-shaped cell has a stiffness of about 1, and a flat one its aspect ratio squared."""
_AFFORDABLE = 8.0
"""Bounds the work of factoring a cluster, for each of its facets. Lines and planes pass."""
_NARROW = 4.0
_STEP = 3.0


def stiffness_grades(resistances: FloatArray, conductances: FloatArray) -> IntArray:
    """Return how stiff each facet of each cell is beside the cell's softest: 0 if hardly."""
    stiffness = conductances * reduce(np.maximum, resistances.T)[:, None]
    grades = np.zeros(stiffness.shape, dtype=np.int8)
    stiff = stiffness > _STIFF
    grades[stiff] = 1 + np.log(stiffness[stiff] / _STIFF) / np.log(_STEP)
    return grades


def cluster(
    nodes: Layout, of_cells: IntArray, grades: IntArray, planes: bool
) -> tuple[Layout, IntArray, IntArray]:
    """Renumber facets so that each cluster is on one rank, in an order that factors well.

    Collective.

    Args:
        nodes: The layout of the facets.
        of_cells: Global index of each facet of each owned cell, or -1.
        grades: Their grades of stiffness.
        planes: Whether a cluster may be wider than a line.

    Returns:
        The new layout, the new global index of each owned facet, and for each facet that is now
        owned, the first owned one of its cluster.
    """
    comm, owned = nodes.comm, nodes.owned
    root, depth, wide_links = _components(nodes, *_links(of_cells, grades), planes)
    # A cluster goes to one of its ranks, by lot in proportion to their shares.
    rank = np.zeros(nodes.size, dtype=np.int64)
    if comm.size > 1:
        lots = np.random.default_rng(comm.rank).integers(2**31, size=nodes.size) * comm.size
        members = Halo(nodes, root)
        rank = members.pull(members.push(lots + comm.rank, rank, np.maximum)) % comm.size
    ids, root, depth = send(comm, rank, owned, root, depth)
    tails, heads = send(comm, Halo(nodes, wide_links[0]).pull(rank), *wide_links)

    # Leaves first leaves no fill in a line or a tree. The wide clusters are dissected.
    key = -depth
    if tails.size:
        wide, ends = np.unique(np.r_[tails, heads], return_inverse=True)
        by_id = np.argsort(ids, kind="stable")
        key[by_id[np.searchsorted(ids[by_id], wide[_dissection(*ends.reshape(2, -1))])]] = (
            np.arange(wide.size)
        )
    order = np.argsort(root << 32 | key - key.min(initial=0), kind="stable")
    layout, root = Layout.of(comm, ids.size), root[order]
    renumbered = Halo(nodes, ids[order]).push(layout.owned, np.zeros(nodes.size, dtype=np.int64))
    firsts = np.arange(root.size, dtype=np.int32) * (np.diff(root, prepend=-1) > 0)
    return layout, renumbered, np.maximum.accumulate(firsts)


def _links(of_cells: IntArray, grades: IntArray) -> tuple[IntArray, IntArray, IntArray]:
    """Return each pair of stiff facets in a cell, and the lower of their grades."""
    grades = np.where(of_cells >= 0, grades, 0)
    cells = np.flatnonzero(reduce(np.add, (grades > 0).view(np.int8).T) > 1)
    first, second = np.triu_indices(of_cells.shape[1], 1)
    lower = np.minimum(grades[cells][:, first], grades[cells][:, second])
    cell, pair = np.nonzero(lower)
    return (
        of_cells[cells[cell], first[pair]],
        of_cells[cells[cell], second[pair]],
        lower[cell, pair],
    )


def _components(
    nodes: Layout, tails: IntArray, heads: IntArray, grades: IntArray, planes: bool
) -> tuple[IntArray, IntArray, IntArray]:
    """Return each owned facet's root and its depth below it, and the links of the wide clusters.

    A component that is too dear to factor loses its weakest links, until its parts are not.
    """
    root, depth = nodes.owned, np.zeros(nodes.size, dtype=np.int64)
    wide_links: list[IntArray] = [np.empty((2, 0), dtype=np.int64)]
    lowest = 1
    while anywhere(nodes.comm, tails.size):
        # Few facets may be linked, so those are numbered apart.
        ends = Ghosted(nodes, np.array([tails, heads]))
        is_linked = np.zeros(ends.size, dtype=bool)
        is_linked[ends.indices] = True
        linked = np.flatnonzero(ends.reduce(is_linked, np.logical_or))
        few, number = Layout.of(nodes.comm, linked.size), np.empty(nodes.size, dtype=np.int64)
        number[linked] = few.owned
        arcs = ends.extend(number)[ends.indices]

        forest = spanning_forest(Graph(few, np.zeros_like(tails), *arcs))
        size, width = forest.sizes_and_widths()
        # The mildest links are not worth any fill.
        taken = width**3 <= _AFFORDABLE * size if planes and lowest > 1 else width <= _NARROW
        root[linked[taken]] = forest.spread(nodes.start + linked)[taken]
        depth[linked[taken]] = forest.depth[taken]
        verdict = Halo(few, arcs[0]).pull(np.where(taken, width > _NARROW, -1))
        wide_links.append(np.array([tails, heads])[:, verdict > 0])
        lowest += 1
        left = (verdict < 0) & (grades >= lowest)
        tails, heads, grades = tails[left], heads[left], grades[left]
    return root, depth, np.hstack(wide_links)


def _dissection(tails: IntArray, heads: IntArray) -> IntArray:
    """Return the nodes of a graph in the order of nested dissection."""
    nodes = np.arange(max(tails.max(), heads.max()) + 1)
    ends = np.r_[tails, heads, nodes], np.r_[heads, tails, nodes]
    graph = sparse.csr_array((np.ones(ends[0].size, dtype=PETSc.ScalarType), ends))
    graph.sum_duplicates()
    csr = graph.indptr.astype(PETSc.IntType), graph.indices.astype(PETSc.IntType), graph.data
    matrix = PETSc.Mat().createAIJ(graph.shape, csr=csr, comm=PETSc.COMM_SELF)
    return matrix.getOrdering("nd")[0].getIndices()
