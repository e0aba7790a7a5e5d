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
from dolfinx_divfree._parallel.exchange import Halo
from dolfinx_divfree._parallel.forest import GROUND, Forest
from dolfinx_divfree._parallel.messages import anywhere, send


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

    Each path is cut into *legs* that lie within one rank, and all legs are then walked at once.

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
    legs, columns = _Ladder(forest).legs(np.column_stack([sources, sinks]), columns)
    legs, columns = send(nodes.comm, nodes.owner(legs.max(axis=1)), legs, columns)

    # A walker climbs from each end of a leg, the deeper one first, until the two meet. One that has
    # left this rank is at index -1, which is less deep than any node.
    walkers = np.where(legs == GROUND, -1, legs - nodes.start)
    depth = np.append(forest.depth, -1)
    owned_parent = np.where(nodes.owns(forest.parent), forest.parent - nodes.start, -1)
    flows = []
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
        apart = walkers[:, 0] != walkers[:, 1]
    return Entries.join(flows)


class _Ladder:
    """Climbs a forest by whole fragments, in steps of powers of two. Every method is collective.

    A *hop* leads from a node to the parent of its fragment's top, or from the last fragment to the
    ground. A *place* is a pair: a global node, and the top of its fragment.
    """

    def __init__(self, forest: Forest) -> None:
        nodes = forest.nodes
        self._nodes = nodes
        self._fragments = forest.fragments
        is_top = ~nodes.owns(forest.parent)
        self._tops = forest.fragments.local.sum_ancestors(nodes.owned * is_top)
        self._hops_to_ground = forest.sweep_from_roots(is_top.astype(np.int64))

        # Item k has the place that 2^k hops reach from each owned, numbered fragment.
        self._rungs: list[IntArray] = []
        if self._fragments.layout.total:
            parents = forest.parent[self._fragments.tops]
            self._rungs.append(np.c_[parents, self._fragments.parent_nodes.pull(self._tops)])
            for jump in self._fragments.jumps:
                self._rungs.append(jump.read(self._rungs[-1], GROUND))

    def legs(self, ends: IntArray, columns: IntArray) -> tuple[IntArray, IntArray]:
        """Cut paths into legs, and return those with their columns.

        A path and a leg are each a row with a global source and sink. A leg lies in one fragment.
        If one of its ends is ``GROUND``, it runs from the other to the top and over the arc there.
        """
        meeting, hops = self._meeting(ends)
        path, side = np.nonzero(hops)
        starts = ends[path, side]
        hops_left = hops[path, side]
        # After step k, a path has the legs that start within 2^(k + 1) hops of its ends.
        for k in range(len(self._rungs)):
            further = np.flatnonzero(hops_left > 2**k)
            starts = np.r_[starts, self._climb(starts[further], k)[:, 0]]
            hops_left = np.r_[hops_left, hops_left[further] - 2**k]
            path = np.r_[path, path[further]]
            side = np.r_[side, side[further]]
        through = np.full((starts.size, 2), GROUND)
        through[np.arange(starts.size), side] = starts
        meets = meeting[:, 0] != meeting[:, 1]
        return np.vstack([meeting[meets], through]), np.r_[columns[meets], columns[path]]

    def _meeting(self, ends: IntArray) -> tuple[IntArray, IntArray]:
        """Return where both ends of each path enter their first common fragment, and their hops.

        This is the search for a lowest common ancestor by binary lifting.
        """
        at_ends = Halo(self._nodes, ends.ravel())
        places = np.stack([ends, at_ends.pull(self._tops, GROUND).reshape(-1, 2)], axis=2)
        heights = at_ends.pull(self._hops_to_ground).reshape(-1, 2)
        steps = range(len(self._rungs) + 1)

        # The lower end climbs to the level of the other.
        hops = heights - heights.min(axis=1, keepdims=True)
        for k in steps:
            moves = (hops >> k) & 1 > 0
            places[moves] = self._climb(places[moves][:, 0], k)

        # Both climb as far as they can without meeting, and then once more.
        for k, may_meet in [*((k, False) for k in reversed(steps)), (0, True)]:
            apart = np.flatnonzero(places[:, 0, 1] != places[:, 1, 1])
            above = self._climb(places[apart, :, 0].ravel(), k).reshape(-1, 2, 2)
            climbs = may_meet | (above[:, 0, 1] != above[:, 1, 1])
            places[apart[climbs]] = above[climbs]
            hops[apart[climbs]] += 2**k
        return places[..., 0], hops

    def _climb(self, ids: IntArray, k: int) -> IntArray:
        """Return the place that ``2^k`` hops reach from each of some global nodes."""
        if k == len(self._rungs):
            return np.full((ids.size, 2), GROUND)
        # The last row serves the nodes whose fragment has no number.
        places = np.vstack([self._rungs[k], [GROUND, GROUND]])
        return Halo(self._nodes, ids).pull(places[self._fragments.of_node], GROUND)
