"""Spanning forests of a distributed graph: breadth first, depth first, or of shortest paths.

An arc may end at the *ground*, a node that stands for everything outside the graph. The trees of a
connected component that reaches the ground hang from it. Any other component is *closed*, and its
tree has a root. The result is a :class:`Forest`, on which sweeps solve for flows and potentials.

No search runs across ranks. Instead:

1. Each rank finds the connected components of the subgraph on its own nodes.
2. Those components are the nodes of a quotient graph, which ``boruvka.py`` spans. For each
   component that does not touch the ground, this gives either one arc from another rank by which
   the forest enters it, or a root.
3. Each rank searches its own nodes, starting from the ground, from those arcs and from the roots.

So the forest depends on the partition. The loops are in ``graphs.c``.
"""

from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np

from dolfinx_divfree._arrays import FloatArray, IntArray
from dolfinx_divfree._errors import require
from dolfinx_divfree._parallel.boruvka import HIGHEST_PRIORITY, parents_by_contraction
from dolfinx_divfree._parallel.exchange import Halo, Layout
from dolfinx_divfree._parallel.forest import GROUND, Forest
from dolfinx_divfree._parallel.loader import load
from dolfinx_divfree._parallel.messages import anywhere, rounds_to_wait, send

_UNSEEN = -2
"""The mark of a node that a search has not reached. It equals ``UNSEEN`` in ``graphs.c``."""
_HEAP_ITEM_BYTES = 16
"""The size of a ``HeapItem`` in ``graphs.c``."""


@dataclass(frozen=True)
class Graph:
    """A directed graph. Each arc is listed on exactly one rank, which need not own its ends.

    Attributes:
        nodes: The layout of the nodes.
        arcs: The global index of each arc that this rank lists.
        tails: The global index of the node that each arc leaves, or ``GROUND``.
        heads: The global index of the node that each arc enters, or ``GROUND``.
        priorities: A closed component is rooted at its node of the highest priority. These are
            whole numbers for the owned nodes. They ascend, and no two ranks have the same one. By
            default they are the global indices.
    """

    nodes: Layout
    arcs: IntArray
    tails: IntArray
    heads: IntArray
    priorities: IntArray | None = None


def spanning_forest(graph: Graph, search: str = "bfs") -> Forest:
    """Return a spanning forest. Collective.

    Args:
        graph: The graph.
        search: The order within each rank: ``"bfs"`` for breadth first, ``"dfs"`` for depth first.
    """
    subgraph = _Subgraph(graph)
    entry_arcs, roots = subgraph.entry_arcs_and_roots()
    return subgraph.grow_forest(entry_arcs, roots, search)


def closed_roots(graph: Graph) -> IntArray:
    """Return the owned indices of the roots that :func:`spanning_forest` would choose.

    Collective. Each component that does not touch the ground has one. No forest is built.
    """
    _, roots = _Subgraph(graph).entry_arcs_and_roots()
    return roots


def component_roots(nodes: Layout, tails: IntArray, heads: IntArray) -> IntArray:
    """Return for each owned node the last node of its connected component. Collective.

    All three are global indices, and any rank may list an arc.
    """
    arcs = Layout.of(nodes.comm, tails.size).owned
    return spanning_forest(Graph(nodes, arcs, tails, heads)).spread(nodes.owned)


def shortest_path_forest(
    graph: Graph, lengths: FloatArray, slack: float, first_search: str = "shortest"
) -> Forest:
    """Return a forest of shortest paths to the ground, or to the roots, across all ranks.

    Collective. Each rank runs Dijkstra's algorithm on its own nodes, and repeats it while paths
    through other ranks are shorter. That takes one search for each rank boundary that a path
    crosses. A path that needs more than ``rounds_to_wait`` searches may stay longer than the best.

    Args:
        graph: The graph.
        lengths: The positive length of each arc, spanning at most 12 orders of magnitude.
        slack: The searches end once no arc between ranks shortens a path by more than this factor.
        first_search: ``"bfs"`` is faster, and will do if the lengths are all about the same.
    """
    comm = graph.nodes.comm
    subgraph = _Subgraph(graph, lengths)
    external = subgraph.external
    entry_arcs, roots = subgraph.entry_arcs_and_roots()
    forest = subgraph.grow_forest(entry_arcs, roots, first_search, external.length[entry_arcs])
    if not anywhere(comm, (external.far_end != GROUND).any()):
        return forest

    distance = forest.sweep_from_roots(subgraph.parent_arc_lengths())
    for _ in range(rounds_to_wait(comm)):
        distance_by_arc = subgraph.far_ends.pull(distance) + external.length
        is_shortcut = distance_by_arc * slack < distance[external.node]
        if not anywhere(comm, is_shortcut.any()):
            break
        # Distances only fall, so a parent stays nearer than its child and no cycle can form.
        all_arcs = np.arange(distance_by_arc.size)
        forest = subgraph.grow_forest(all_arcs, roots, "shortest", distance_by_arc)
        distance = subgraph.distance
    return forest


@dataclass(frozen=True)
class _ExternalArcs:
    """The arcs that join an owned node to the ground, or to a node of another rank.

    An arc between two owned nodes is here too, once for each end, if another rank has listed it.

    Attributes:
        node: The owned index of the end on this rank.
        far_end: The global index of the other end, or ``GROUND``.
        arc: The global index of the arc.
        direction: +1 if the arc points away from ``node``, and -1 if it points towards it.
        length: The length of the arc.
    """

    node: IntArray
    far_end: IntArray
    arc: IntArray
    direction: IntArray
    length: FloatArray


def _external_arcs(graph: Graph, chosen: IntArray, lengths: FloatArray | None) -> _ExternalArcs:
    """Send some arcs to the owners of both their ends, and return those that arrive. Collective.

    Args:
        graph: The graph.
        chosen: The positions of the arcs in this rank's list.
        lengths: The length of every arc in that list. By default each is 1.
    """
    nodes = graph.nodes
    tails = graph.tails[chosen]
    heads = graph.heads[chosen]
    # Each arc gives two rows: one as its tail sees it, and one as its head does.
    rows = np.column_stack(
        [
            np.r_[tails, heads],
            np.r_[heads, tails],
            np.tile(graph.arcs[chosen], 2),
            np.repeat([1, -1], chosen.size),
        ]
    )
    row_lengths = np.tile(np.ones(chosen.size) if lengths is None else lengths[chosen], 2)
    at_node = rows[:, 0] != GROUND
    owners = nodes.owner(rows[at_node, 0])
    rows, row_lengths = send(nodes.comm, owners, rows[at_node], row_lengths[at_node])
    node, far_end, arc, direction = rows.T
    return _ExternalArcs(node - nodes.start, far_end, arc, direction, row_lengths)


class _Subgraph:
    """One rank's nodes, with the *inner* arcs between them and the *external* arcs that leave them.

    Construction is collective.

    Attributes:
        external: The external arcs.
        far_ends: Reads values at the far ends of the external arcs.
        distance: After a search for shortest paths, the length of each owned node's path.
    """

    def __init__(self, graph: Graph, lengths: FloatArray | None = None) -> None:
        nodes = graph.nodes
        self._nodes = nodes
        self._priorities = graph.priorities
        self._library = load(nodes.comm, "graphs")

        is_inner = nodes.owns(graph.tails) & nodes.owns(graph.heads)
        self._inner_arcs = graph.arcs[is_inner]
        self._inner_lengths = None if lengths is None else lengths[is_inner]
        # Row k holds the owned indices of the tail and the head of inner arc k.
        self._ends = np.empty((self._inner_arcs.size, 2), dtype=np.int32)
        for side, ends in enumerate((graph.tails, graph.heads)):
            np.subtract(ends[is_inner], nodes.start, out=self._ends[:, side], casting="unsafe")

        self.external = _external_arcs(graph, np.flatnonzero(~is_inner), lengths)
        self.far_ends = Halo(nodes, self.external.far_end)

    def entry_arcs_and_roots(self) -> tuple[IntArray, IntArray]:
        """Return where a spanning forest starts on this rank. Collective.

        Returns:
            The positions in :attr:`external` of the arcs by which the forest may enter, which
            include all arcs to the ground; and the owned indices of its roots.
        """
        nodes = self._nodes
        external = self.external
        last_node = np.empty(nodes.size, dtype=np.int32)
        self._library.components(nodes.size, len(self._ends), self._ends, last_node)

        # A component is named by its last node, which has its highest priority.
        component = last_node[external.node]
        to_ground = np.flatnonzero(external.far_end == GROUND)
        is_entered = np.zeros(nodes.size, dtype=bool)
        is_entered[component[to_ground]] = True

        # The nodes of the quotient graph are the components that have arcs to others.
        crossing = np.flatnonzero(external.far_end != GROUND)
        linked, near = np.unique(component[crossing], return_inverse=True)
        quotient = Layout.of(nodes.comm, linked.size)
        from_other_ranks = crossing[:0]
        if quotient.total:
            of_node = np.empty(nodes.size, dtype=np.int64)
            of_node[external.node[crossing]] = quotient.start + near
            far = self.far_ends.pull(of_node)[crossing]
            priorities = nodes.owned if self._priorities is None else self._priorities
            priorities = np.where(is_entered[linked], HIGHEST_PRIORITY, priorities[linked])
            parents = parents_by_contraction(quotient, priorities, near, far)
            is_entered[linked[parents >= 0]] = True

            # The forest enters a component by the shortest arc from its parent.
            to_parent = crossing[far == parents[near]]
            to_parent = to_parent[np.argsort(external.length[to_parent], kind="stable")]
            _, shortest = np.unique(component[to_parent], return_index=True)
            from_other_ranks = to_parent[shortest]

        is_last_node = last_node == np.arange(nodes.size, dtype=np.int32)
        return np.r_[to_ground, from_other_ranks], np.flatnonzero(is_last_node & ~is_entered)

    def grow_forest(
        self,
        entry_arcs: IntArray,
        roots: IntArray,
        search: str,
        entry_distances: FloatArray | None = None,
    ) -> Forest:
        """Return the forest that a search of the owned nodes gives. Collective.

        Args:
            entry_arcs: The positions in :attr:`external` of the arcs by which the search enters.
            roots: The owned indices of the roots, from which it starts too.
            search: ``"bfs"``, ``"dfs"`` or ``"shortest"``. The last sets :attr:`distance`.
            entry_distances: The distance of each entry arc's owned end, by way of that arc.
        """
        if entry_distances is None:
            entry_distances = np.ones(entry_arcs.size)
        # A node keeps the nearest of its entry arcs, and a root keeps none.
        order = np.argsort(entry_distances, kind="stable")
        order = order[~np.isin(self.external.node[entry_arcs[order]], roots, kind="table")]
        entry_nodes, first = np.unique(self.external.node[entry_arcs[order]], return_index=True)
        nearest = order[first]

        seeds = np.r_[entry_nodes, roots].astype(np.int32)
        if search == "shortest":
            self.distance = np.full(self._nodes.size, np.inf)
            self.distance[entry_nodes] = entry_distances[nearest]
            self.distance[roots] = 0
        self._parent_slot = self._search(seeds, search)
        # An entry arc is not used if the search has given its node a parent on this rank.
        self._used_entry_arcs = entry_arcs[nearest][self._parent_slot[entry_nodes] < 0]
        return self._last_forest()

    def parent_arc_lengths(self) -> FloatArray:
        """Return the length of each owned node's parent arc in the last forest; zero at a root."""
        lengths = np.zeros(self._nodes.size)
        has_inner_parent = self._parent_slot >= 0
        inner_arcs = self._parent_slot[has_inner_parent] >> 1
        lengths[has_inner_parent] = np.asarray(self._inner_lengths)[inner_arcs]
        used = self._used_entry_arcs
        lengths[self.external.node[used]] = self.external.length[used]
        return lengths

    def _search(self, seeds: IntArray, search: str) -> IntArray:
        """Search along the inner arcs from the owned nodes ``seeds``. Collective.

        Returns:
            For each owned node, the position of its parent in the flattened ``_ends``. That is
            ``2 k`` if the parent is the tail of inner arc ``k``, and ``2 k + 1`` if it is the head.
            It is negative if the node has no parent on this rank.
        """
        starts, slots = self._adjacency
        graph = (starts, slots, self._ends)
        parent_slot = np.full(self._nodes.size, _UNSEEN, dtype=np.int32)
        if search == "shortest":
            heap = np.empty(_HEAP_ITEM_BYTES * (seeds.size + len(self._ends) + 1), dtype=np.uint8)
            self._library.shortest_paths(
                *graph, self._inner_lengths, seeds.size, seeds, parent_slot, self.distance, heap
            )
        elif search == "bfs":
            queue = np.empty_like(parent_slot)
            self._library.breadth_first(*graph, seeds.size, seeds, parent_slot, queue)
        else:
            cursor = starts.copy()
            self._library.depth_first(*graph, seeds.size, seeds, parent_slot, cursor)
        return parent_slot

    def _last_forest(self) -> Forest:
        """Return the result of the last search, in global indices."""
        size = self._nodes.size
        parent = np.full(size, GROUND)
        parent_arc = np.full(size, -1)
        direction = np.zeros(size, dtype=np.int8)

        has_inner_parent = self._parent_slot >= 0
        slots = self._parent_slot[has_inner_parent]
        parent[has_inner_parent] = self._ends.ravel()[slots] + np.int64(self._nodes.start)
        parent_arc[has_inner_parent] = self._inner_arcs[slots >> 1]
        # At an odd slot the parent is the head, so the arc points away from the node.
        direction[has_inner_parent] = 2 * (slots & 1) - 1

        used = self._used_entry_arcs
        entry_nodes = self.external.node[used]
        parent[entry_nodes] = self.external.far_end[used]
        parent_arc[entry_nodes] = self.external.arc[used]
        direction[entry_nodes] = self.external.direction[used]
        return Forest(self._nodes, parent, parent_arc, direction)

    @cached_property
    def _adjacency(self) -> tuple[IntArray, IntArray]:
        """The positions of each owned node in the flattened ``_ends``. Collective."""
        return positions(self._nodes.comm, self._ends, self._nodes.size)


def require_int32_indices(comm: MPI.Comm, count: int) -> None:
    """Refuse an array of ``count`` entries if the kernels' 32-bit indices cannot span it.

    Collective.
    """
    require(comm, count < 2**31, "A rank has too many cells. Use more ranks.", OverflowError)


def positions(comm: MPI.Comm, items: IntArray, size: int) -> tuple[IntArray, IntArray]:
    """Return the positions at which each index stands in the flattened array ``items``.

    Collective. This is a counting sort. It transposes a table: from the ends of each arc, say, it
    gives the arcs at each node.

    Args:
        comm: The communicator.
        items: A contiguous array of 32-bit indices below ``size``. Negative ones are left out.
        size: The number of possible indices.

    Returns:
        The arrays ``starts`` and ``slots``, as in the CSR format. The positions of index ``i`` are
        ``slots[starts[i]:starts[i + 1]]``, in ascending order.
    """
    require_int32_indices(comm, items.size)
    starts = np.zeros(size + 1, dtype=np.int32)
    slots = np.empty(items.size, dtype=np.int32)
    load(comm, "graphs").positions(size, items.size, items, starts, slots)
    return starts, slots
