"""Spanning forests of a distributed graph.

Each rank searches its own nodes. A part that cannot reach the ground within its rank is entered
from a neighbour, chosen on the small graph of such parts.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dolfinx_divfree._arrays import FloatArray, IntArray
from dolfinx_divfree._graphs.exchange import Halo, Layout, anywhere, gather, send
from dolfinx_divfree._graphs.forest import GROUND, Forest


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
    part = _Part(graph, np.ones(graph.arcs.size))
    return part.grow(*part.entrances(), search)[0]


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
    forest, step = part.grow(doors, roots, "shortest", part.door_length[doors])
    if not anywhere(graph.nodes.comm, (part.beyond != GROUND).any()):
        return forest
    distance = forest.sweep_from_roots(step)
    while True:
        offer = part.across.pull(distance) + part.door_length
        if not anywhere(graph.nodes.comm, (offer * slack < distance[part.door_node]).any()):
            return forest
        # Distances only fall, so a parent stays nearer than its child and no cycle can form.
        forest, _ = part.grow(np.arange(offer.size), roots, "shortest", offer)
        distance = part.distance


class _Part:
    """The arcs at one rank's nodes: inner ones, and *doors* to the ground or to other ranks."""

    def __init__(self, graph: Graph, lengths: FloatArray) -> None:
        nodes = self.nodes = graph.nodes
        inner = nodes.owns(graph.tails) & nodes.owns(graph.heads)
        self.arcs, self.lengths = graph.arcs[inner], lengths[inner]
        self.tails = (graph.tails[inner] - nodes.start).astype(np.int32)
        self.heads = (graph.heads[inner] - nodes.start).astype(np.int32)
        # Grouping by a transpose keeps parallel arcs apart, where SciPy would add their lengths.
        ends, others = np.r_[self.tails, self.heads], np.r_[self.heads, self.tails]
        at_node = sparse.csr_array(
            (np.tile(self.lengths, 2), ends, np.arange(ends.size + 1, dtype=np.int32)),
            shape=(ends.size, nodes.size),
        ).tocsc()
        self.adjacency = sparse.csr_array(
            (at_node.data, others[at_node.indices], at_node.indptr), shape=(nodes.size, nodes.size)
        )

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
        doors, self.door_length = send(
            nodes.comm, nodes.owner(doors[real, 0]), doors[real], np.tile(lengths[outer], 2)[real]
        )
        node, self.beyond, self.door_arc, self.door_direction = doors.T
        self.door_node = node - nodes.start
        self.across = Halo(nodes, self.beyond)

    def entrances(self) -> tuple[IntArray, IntArray]:
        """Return the doors by which the forest enters this rank, and its roots here. Collective."""
        nodes = self.nodes
        count, part = csgraph.connected_components(self.adjacency, directed=False)
        # A part is named after its last node, unless it touches the ground.
        name = np.zeros(count, dtype=np.int64)
        np.maximum.at(name, part, nodes.owned)
        to_ground = np.flatnonzero(self.beyond == GROUND)
        name[part[self.door_node[to_ground]]] = GROUND
        here, there = name[part[self.door_node]], self.across.pull(name[part], GROUND)

        doors = np.flatnonzero((here != GROUND) & (here != there))
        doors = doors[np.argsort(self.door_length[doors], kind="stable")]
        links, first = np.unique(np.column_stack([here, there])[doors], axis=0, return_index=True)
        chosen = doors[first[_in_quotient_forest(links, gather(nodes.comm, links))]]
        roots = np.setdiff1d(name[name != GROUND], here[chosen]) - nodes.start
        return np.r_[to_ground, chosen], roots

    def grow(
        self, doors: IntArray, roots: IntArray, search: str, offer: FloatArray | None = None
    ) -> tuple[Forest, FloatArray]:
        """Search from doors and roots; return the forest and the length of each parent arc.

        The search ``"shortest"`` starts at the distances ``offer``, and sets ``distance``.
        """
        size = self.nodes.size
        offer = np.ones(doors.size) if offer is None else offer
        best = np.argsort(offer, kind="stable")
        best = best[~np.isin(self.door_node[doors[best]], roots)]
        seeds, first = np.unique(self.door_node[doors[best]], return_index=True)
        doors, offer = doors[best[first]], offer[best[first]]

        # One more node, with an arc to every seed, lets a single search start from all of them.
        inner = self.adjacency
        graph = sparse.csr_array(
            (
                np.r_[inner.data, offer, np.zeros(roots.size)],
                np.r_[inner.indices, seeds, roots].astype(np.int32),
                np.r_[inner.indptr, inner.nnz + seeds.size + roots.size].astype(np.int32),
            ),
            shape=(size + 1, size + 1),
        )
        if search == "shortest":
            distance, before = csgraph.dijkstra(graph, indices=size, return_predecessors=True)
            self.distance = distance[:size]
        elif search == "bfs":
            _, before = csgraph.breadth_first_order(graph, size)
        else:
            _, before = csgraph.depth_first_order(graph, size)

        parent, arc = np.full(size, GROUND), np.full(size, -1)
        direction, step = np.zeros(size, dtype=np.int8), np.zeros(size)
        for child, other, sign in ((self.tails, self.heads, 1), (self.heads, self.tails, -1)):
            used = np.flatnonzero(before[child] == other)
            node = child[used]
            parent[node], arc[node] = other[used] + np.int64(self.nodes.start), self.arcs[used]
            direction[node], step[node] = sign, self.lengths[used]
        doors = doors[before[seeds] == size]
        node = self.door_node[doors]
        parent[node], arc[node] = self.beyond[doors], self.door_arc[doors]
        direction[node], step[node] = self.door_direction[doors], self.door_length[doors]
        return Forest(self.nodes, parent, arc, direction), step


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
