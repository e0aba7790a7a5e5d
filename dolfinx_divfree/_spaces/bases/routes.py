"""Unit flows along a forest: paths and fundamental cycles."""

import numpy as np

from dolfinx_divfree._arrays import IntArray
from dolfinx_divfree._linalg.sparse import Entries
from dolfinx_divfree._parallel.exchange import anywhere, send
from dolfinx_divfree._parallel.forest import GROUND, Forest


def fundamental_cycles(
    forest: Forest, arcs: IntArray, tails: IntArray, heads: IntArray, columns: IntArray
) -> Entries:
    """Return, in each column, a unit flow along one cotree arc and back through the forest.

    Collective. Rows are arcs. All indices are global.
    """
    return Entries.join([Entries.of(arcs, columns, 1), routes(forest, heads, tails, columns)])


def routes(forest: Forest, sources: IntArray, sinks: IntArray, columns: IntArray) -> Entries:
    """Return, in each column, the unit flow through the forest from a source to a sink.

    Collective. Rows are arcs. ``GROUND`` as an end stands for the root of the other end's tree.

    A walker climbs from each end, the deeper one first, until they meet. Two that part at a rank
    boundary climb to the root alone, and their entries above the meeting point cancel.
    """
    nodes = forest.nodes
    if not anywhere(nodes.comm, columns.size):
        return Entries.join([])
    # Index -1 is a spare last entry, for a walker that has finished or left this rank.
    depth = np.append(forest.depth, -1)
    local_parent = np.where(nodes.owns(forest.parent), forest.parent - nodes.start, -1)

    pairs = np.column_stack([sources, sinks])
    apart = (pairs != GROUND).all(axis=1) & (nodes.owner(sources) != nodes.owner(sinks))
    lone_sinks = np.column_stack([np.full(apart.sum(), GROUND), sinks[apart]])
    pairs[apart, 1] = GROUND
    pairs, columns = np.vstack([pairs, lone_sinks]), np.r_[columns, columns[apart]]

    found = []
    while anywhere(nodes.comm, columns.size):
        pairs, columns = send(nodes.comm, nodes.owner(pairs.max(axis=1)), pairs, columns)
        pairs = np.where(pairs == GROUND, -1, pairs - nodes.start)
        leaving = [np.empty((0, 3), dtype=np.int64)]
        while (walking := pairs[:, 0] != pairs[:, 1]).any():
            pairs, columns = pairs[walking], columns[walking]
            side = (depth[pairs[:, 1]] > depth[pairs[:, 0]]).astype(np.int8)
            walker = np.arange(side.size), side
            node = pairs[walker]
            flow = forest.direction[node] * (1 - 2 * side)
            found.append(Entries(forest.parent_arc[node], columns, flow).where(flow != 0))
            pairs[walker] = local_parent[node]
            out = (local_parent[node] < 0) & (forest.parent[node] != GROUND)
            leaving.append(np.column_stack([forest.parent[node[out]], side[out], columns[out]]))
        node, side, columns = np.vstack(leaving).T
        pairs = np.full((node.size, 2), GROUND)
        pairs[np.arange(node.size), side] = node
    return Entries.join(found)
