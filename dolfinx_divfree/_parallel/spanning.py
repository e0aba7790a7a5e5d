"""Spanning forests of a distributed graph.

Each rank searches its own nodes. A part that cannot reach the ground within its rank is entered
from a neighbour, chosen on the small graph of such parts.
"""

from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dolfinx_divfree._arrays import FloatArray, IntArray
from dolfinx_divfree._errors import require
from dolfinx_divfree._parallel.exchange import Halo, Layout, anywhere, gather, send
from dolfinx_divfree._parallel.forest import GROUND, Forest
from dolfinx_divfree._parallel.loader import load


@dataclass(frozen=True)
class Graph:
    """A directed graph. Each arc is listed on one rank, any rank.

    Attributes:
        nodes: The layout of the nodes.
        arcs: Global index of each arc.
        tails: Global index of the node that it leaves, or ``GROUND``.
        heads: Global index of the node that it enters, or ``GROUND``.
    """

    nodes: Layout
    arcs: IntArray
    tails: IntArray
    heads: IntArray


def spanning_forest(graph: Graph, search: str = "bfs") -> Forest:
    """Return a spanning forest, searched breadth first or depth first within each rank.

    Collective. A component that does not touch the ground is rooted at its last node.
    """
    part = _Part(graph)
    return part.grow(*part.entrances(), search)


def closed_roots(graph: Graph) -> IntArray:
    """Return the owned index of a spanning forest's roots, with no search. Collective."""
    return _Part(graph).entrances()[1]


def shortest_path_forest(graph: Graph, lengths: FloatArray, slack: float) -> Forest:
    """Return a forest of shortest paths to the ground, or to the roots, across all ranks.

    Collective. It takes one local search for each rank boundary that a path crosses.

    Args:
        graph: The graph.
        lengths: Positive length of each arc, spanning at most 12 orders of magnitude.
        slack: Stop once no crossing would shorten a path by more than this factor.
    """
    part = _Part(graph, lengths)
    doors, roots = part.entrances()
    forest = part.grow(doors, roots, "shortest", part.door_length[doors])
    if not anywhere(graph.nodes.comm, (part.beyond != GROUND).any()):
        return forest
    distance = forest.sweep_from_roots(part.parent_lengths())
    while True:
        offer = part.across.pull(distance) + part.door_length
        if not anywhere(graph.nodes.comm, (offer * slack < distance[part.door_node]).any()):
            return forest
        # Distances only fall, so a parent stays nearer than its child and no cycle can form.
        forest = part.grow(np.arange(offer.size), roots, "shortest", offer)
        distance = part.distance


class _Part:
    """The arcs at one rank's nodes: inner ones, and *doors* to the ground or to other ranks."""

    def __init__(self, graph: Graph, lengths: FloatArray | None = None) -> None:
        nodes = self.nodes = graph.nodes
        self._library = load(nodes.comm, "graphs")
        inner = nodes.owns(graph.tails) & nodes.owns(graph.heads)
        self.arcs, self.lengths = graph.arcs[inner], None if lengths is None else lengths[inner]
        self.ends = np.empty((self.arcs.size, 2), dtype=np.int32)
        for side, ends in enumerate((graph.tails, graph.heads)):
            np.subtract(ends[inner], nodes.start, out=self.ends[:, side], casting="unsafe")

        outer = np.flatnonzero(~inner)
        tails, heads = graph.tails[outer], graph.heads[outer]
        doors = np.column_stack(
            [
                np.r_[tails, heads],
                np.r_[heads, tails],
                np.tile(graph.arcs[outer], 2),
                np.repeat([1, -1], outer.size),
            ]
        )
        real = doors[:, 0] != GROUND
        crossing = np.ones(outer.size) if lengths is None else lengths[outer]
        doors, self.door_length = send(
            nodes.comm, nodes.owner(doors[real, 0]), doors[real], np.tile(crossing, 2)[real]
        )
        node, self.beyond, self.door_arc, self.door_direction = doors.T
        self.door_node = node - nodes.start
        self.across = Halo(nodes, self.beyond)

    def entrances(self) -> tuple[IntArray, IntArray]:
        """Return the doors by which the forest enters this rank, and its roots here. Collective."""
        nodes = self.nodes
        part = np.empty(nodes.size, dtype=np.int32)
        self._library.components(nodes.size, len(self.ends), self.ends, part)
        # A part is named after its last node, unless it touches the ground.
        name = nodes.owned
        to_ground = np.flatnonzero(self.beyond == GROUND)
        name[part[self.door_node[to_ground]]] = GROUND
        here, there = name[part[self.door_node]], self.across.pull(name[part], GROUND)

        doors = np.flatnonzero((here != GROUND) & (here != there))
        doors = doors[np.argsort(self.door_length[doors], kind="stable")]
        links, first = np.unique(np.column_stack([here, there])[doors], axis=0, return_index=True)
        chosen = doors[first[_in_quotient_forest(links, gather(nodes.comm, links))]]
        name[here[chosen] - nodes.start] = GROUND
        roots = np.flatnonzero((name != GROUND) & (part == np.arange(nodes.size, dtype=np.int32)))
        return np.r_[to_ground, chosen], roots

    def grow(
        self, doors: IntArray, roots: IntArray, search: str, offer: FloatArray | None = None
    ) -> Forest:
        """Return the forest that a search from doors and roots gives.

        The search ``"shortest"`` starts at the distances ``offer``, and sets ``distance``.
        """
        size = self.nodes.size
        offer = np.ones(doors.size) if offer is None else offer
        best = np.argsort(offer, kind="stable")
        best = best[~np.isin(self.door_node[doors[best]], roots, kind="table")]
        seeds, first = np.unique(self.door_node[doors[best]], return_index=True)
        doors, offer = doors[best[first]], offer[best[first]]

        sources, via = np.r_[seeds, roots].astype(np.int32), np.full(size, -2, dtype=np.int32)
        graph, start = (*self._adjacency, self.ends), (sources.size, sources, via)
        if search == "shortest":
            self.distance = np.full(size, np.inf)
            self.distance[seeds], self.distance[roots] = offer, 0
            room = np.empty(16 * (sources.size + len(self.ends) + 1), dtype=np.uint8)
            self._library.shortest_paths(*graph, self.lengths, *start, self.distance, room)
        elif search == "bfs":
            self._library.breadth_first(*graph, *start, np.empty_like(via))
        else:
            self._library.depth_first(*graph, *start, graph[0].copy())

        parent, arc = np.full(size, GROUND), np.full(size, -1)
        direction, inside = np.zeros(size, dtype=np.int8), via >= 0
        slots = via[inside]
        parent[inside] = self.ends.ravel()[slots] + np.int64(self.nodes.start)
        arc[inside], direction[inside] = self.arcs[slots >> 1], 2 * (slots & 1) - 1
        doors = doors[via[seeds] < 0]
        node = self.door_node[doors]
        parent[node], arc[node] = self.beyond[doors], self.door_arc[doors]
        direction[node], self._grown = self.door_direction[doors], (via, doors)
        return Forest(self.nodes, parent, arc, direction)

    def parent_lengths(self) -> FloatArray:
        """Return the length of each node's parent arc in the last forest."""
        (via, doors), step = self._grown, np.zeros(self.nodes.size)
        step[via >= 0] = np.asarray(self.lengths)[via[via >= 0] >> 1]
        step[self.door_node[doors]] = self.door_length[doors]
        return step

    @cached_property
    def _adjacency(self) -> tuple[IntArray, IntArray]:
        return positions(self.nodes.comm, self.ends, self.nodes.size)


def require_countable(comm: MPI.Comm, count: int) -> None:
    """Refuse an array that the kernels' 32-bit indices cannot span. Collective."""
    require(comm, count < 2**31, "A rank has too many cells. Use more ranks.", OverflowError)


def positions(comm: MPI.Comm, items: IntArray, size: int) -> tuple[IntArray, IntArray]:
    """Return where each index below ``size`` stands in the flattened ``items``. Collective.

    Those of index ``i`` are ``slots[starts[i]:starts[i + 1]]``. Negative items are left out.
    """
    require_countable(comm, items.size)
    starts, slots = np.zeros(size + 1, dtype=np.int32), np.empty(items.size, dtype=np.int32)
    load(comm, "graphs").positions(size, items.size, items, starts, slots)
    return starts, slots


def _in_quotient_forest(mine: IntArray, links: IntArray) -> IntArray:
    """Return the rows of ``mine`` that lie in a spanning forest of all (child, parent) links."""
    if not mine.size:
        return np.empty(0, dtype=np.int64)
    names, ends = np.unique(links, return_inverse=True)
    size = names.size
    # Before version 1.15, SciPy's searches take 32-bit indices only.
    child, parent = ends.astype(np.int32).reshape(-1, 2).T
    graph = sparse.csr_array((np.ones(child.size), (parent, child)), shape=(size, size))
    count, component = csgraph.connected_components(graph, directed=False)
    roots = np.zeros(count, dtype=np.int64)
    np.maximum.at(roots, component, np.arange(size))
    if names[0] == GROUND:
        roots[component[0]] = 0
    _, before, _ = csgraph.dijkstra(graph, indices=roots, min_only=True, return_predecessors=True)
    child, parent = np.searchsorted(names, mine).T
    return np.flatnonzero(before[child] == parent)
