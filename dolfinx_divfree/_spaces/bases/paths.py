"""Unit flows along a spanning forest of a distributed graph: paths and fundamental cycles.

A flow has a value on each arc, which is positive along the arc's direction. Two nodes of a tree are
joined by exactly one path. An arc off the tree and the path between its ends form a *fundamental
cycle*, and these cycles are a basis of the kernel of the graph's incidence matrix. On the dual
graph of a mesh, whose incidence matrix is the divergence, they are divergence-free fields.

The flows are returned as the entries of a matrix, with a row for each arc and a column for each
flow. Both indices are global, and an entry may be on any rank.
"""

import numpy as np

from dolfinx_divfree._arrays import IntArray
from dolfinx_divfree._linalg.sparse import Entries
from dolfinx_divfree._parallel.exchange import Layout, anywhere, send
from dolfinx_divfree._parallel.forest import GROUND, Forest


def fundamental_cycles(
    forest: Forest, arcs: IntArray, tails: IntArray, heads: IntArray, columns: IntArray
) -> Entries:
    """Return unit flows, each along one arc off the forest and back through the forest. Collective.

    Args:
        forest: The spanning forest.
        arcs: Global index of each arc. Each is listed on one rank, which may be any.
        tails: Global index of the node that it leaves, or ``GROUND``.
        heads: Global index of the node that it enters, or ``GROUND``.
        columns: The global column of its cycle.
    """
    along_arcs = Entries.of(arcs, columns, 1)
    way_back = tree_paths(forest, sources=heads, sinks=tails, columns=columns)
    return Entries.join([along_arcs, way_back])


def tree_paths(forest: Forest, sources: IntArray, sinks: IntArray, columns: IntArray) -> Entries:
    """Return unit flows through the forest, each from a source to a sink. Collective.

    A walker climbs from each end of a path, the deeper one first, until the two meet. Once they are
    on different ranks, each climbs to the root alone, and their entries above the meeting point
    cancel.

    Args:
        forest: The spanning forest.
        sources: Global index of the node at which each flow starts. ``GROUND`` stands for the top
            of the sink's tree.
        sinks: Global index of the node at which it ends, or likewise ``GROUND``.
        columns: The global column of each flow.
    """
    nodes = forest.nodes
    if not anywhere(nodes.comm, columns.size):
        return Entries.join([])
    # A walker that has finished or left this rank is at index -1, which is less deep than any node.
    depth = np.append(forest.depth, -1)
    owned_parent = np.where(nodes.owns(forest.parent), forest.parent - nodes.start, -1)

    # A row of walkers holds the node of the one from the source, then of the one from the sink.
    walkers, columns = _separate_across_ranks(nodes, sources, sinks, columns)
    flows = []
    while anywhere(nodes.comm, columns.size):
        walkers, columns = send(nodes.comm, nodes.owner(walkers.max(axis=1)), walkers, columns)
        walkers = np.where(walkers == GROUND, -1, walkers - nodes.start)
        leaving = [np.empty((0, 3), dtype=np.int64)]
        apart = walkers[:, 0] != walkers[:, 1]
        while apart.any():
            walkers = walkers[apart]
            columns = columns[apart]
            side = (depth[walkers[:, 1]] > depth[walkers[:, 0]]).astype(np.int8)
            deeper = (np.arange(side.size), side)
            node = walkers[deeper]

            # The flow goes up the tree on the source's side, and down on the sink's.
            flow = forest.direction[node] * (1 - 2 * side)
            flows.append(Entries(forest.parent_arc[node], columns, flow).where(flow != 0))
            walkers[deeper] = owned_parent[node]

            leaves = (owned_parent[node] < 0) & (forest.parent[node] != GROUND)
            next_node = forest.parent[node[leaves]]
            leaving.append(np.column_stack([next_node, side[leaves], columns[leaves]]))
            apart = walkers[:, 0] != walkers[:, 1]

        # A walker whose next node is on another rank goes on alone there, in the next round.
        node, side, columns = np.vstack(leaving).T
        walkers = np.full((node.size, 2), GROUND)
        walkers[np.arange(node.size), side] = node
    return Entries.join(flows)


def _separate_across_ranks(
    nodes: Layout, sources: IntArray, sinks: IntArray, columns: IntArray
) -> tuple[IntArray, IntArray]:
    """Return the global ends of some paths, shape ``(paths, 2)``, and their columns.

    A path whose ends are on different ranks becomes two in the same column: one from its source to
    the ground, and one from the ground to its sink.
    """
    ends = np.column_stack([sources, sinks])
    crosses = (ends != GROUND).all(axis=1) & (nodes.owner(sources) != nodes.owner(sinks))
    second_halves = np.column_stack([np.full(crosses.sum(), GROUND), sinks[crosses]])
    ends[crosses, 1] = GROUND
    return np.vstack([ends, second_halves]), np.r_[columns, columns[crosses]]
