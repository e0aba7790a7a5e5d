"""Flow in a resistor network: its weighted graph Laplacian, and its tree of least resistance.

Each node of a directed graph has a pressure ``p``, and each arc a conductance. With ``D`` the
incidence matrix and ``C`` the diagonal matrix of the conductances, the flows along the arcs are
``C D p``, and the net outflows of the nodes are ``D^T C D p``. An arc may end at the *ground*,
which is no node and has the pressure zero.

On the dual graph of a mesh, ``D^T C D`` is the two-point flux approximation of Darcy's law, which
the solvers use as a preconditioner. They use the tree to remove what is left of a flux's divergence
when an iteration stops.
"""

from functools import cached_property

from mpi4py import MPI

import numpy as np
from scipy import sparse

from dolfinx_divfree._arrays import SCALAR, Array, FloatArray
from dolfinx_divfree._linalg.matrices import largest
from dolfinx_divfree._linalg.sparse import Rows, added, sum_over_ranks
from dolfinx_divfree._parallel.exchange import Halo, Layout
from dolfinx_divfree._parallel.messages import allreduce
from dolfinx_divfree._parallel.numbering import GhostedNumbering
from dolfinx_divfree._parallel.spanning import Graph, shortest_path_forest

_BREADTH_FIRST_CONTRAST = 30
"""Below this ratio of resistances, a breadth-first search does as well as one for shortest paths,
and is faster."""
_SHORTEST_LENGTH = 1e-12
"""The least length of an arc, over the greatest. :func:`shortest_path_forest` allows no less."""
_PATH_SLACK = 10
"""The search across ranks stops once it would shorten no path by more than this factor."""
_REUSE_CONTRAST = 100
"""A tree is kept while the factors by which the resistances have changed span less than this."""


def incidence(graph: Graph) -> Rows:
    """Return the incidence matrix ``D``, with a row for each of this rank's arcs. Collective.

    ``D p`` is the pressure at each arc's tail less that at its head. ``D^T`` takes the flows along
    the arcs to the net outflow of each node.
    """
    num_arcs = graph.tails.size
    ends = GhostedNumbering(graph.nodes, np.column_stack([graph.tails, graph.heads]))
    is_node = ends.indices >= 0
    starts = np.zeros(num_arcs + 1, dtype=np.int32)
    np.cumsum(is_node[:, 0].astype(np.int32) + is_node[:, 1], out=starts[1:])
    signs = np.broadcast_to([1.0, -1.0], is_node.shape)[is_node]
    matrix = sparse.csr_array((signs, ends.indices[is_node], starts), shape=(num_arcs, ends.size))
    return Rows(ends, matrix)


def laplacian(
    drops: Rows, conductances: FloatArray, pinned: Array, leaks: FloatArray | float = 0.0
) -> tuple[Rows, FloatArray]:
    """Return the matrix ``D^T C D + G`` from the pressures to the outflows. Collective.

    The diagonal matrix ``G`` holds a conductance from each node to the ground. In a piece of the
    graph that no arc joins to the ground, the pressure is free by a constant. Pinning one node by
    such a conductance removes that, and changes no flow whose sources balance.

    Args:
        drops: ``D``, from :func:`incidence`.
        conductances: The conductance of each of this rank's arcs.
        pinned: The owned nodes to pin, as a mask or as indices. Each gets the sum of its arcs'
            conductances. A node that has no conductance at all always gets 1.
        leaks: A further conductance to the ground, for each owned node.

    Returns:
        The matrix, and the owned diagonal of ``G``.
    """
    nodes = drops.columns.layout
    weighted = drops.matrix.copy()
    weighted.data *= conductances.repeat(np.diff(weighted.indptr))
    rows = sum_over_ranks(drops.matrix.T.tocsr() @ weighted, drops.columns)

    diagonal = rows.diagonal(nodes.start)
    to_ground = leaks + np.zeros(nodes.size)
    to_ground[pinned] += diagonal[pinned]
    to_ground[diagonal + to_ground == 0] = 1
    grounded = np.flatnonzero(to_ground)
    if grounded.size:
        positions = (grounded, nodes.start + grounded)
        rows = added(rows, sparse.csr_array((to_ground[grounded], positions), rows.shape))
    return Rows.of(rows.astype(SCALAR, copy=False), nodes), to_ground


class Tree:
    """A spanning forest that joins each node to the ground by about the path of least resistance.

    A piece that does not touch the ground has a root in its place. A flow along this forest removes
    a given imbalance of the nodes at little cost in energy, since it avoids the resistive arcs.
    Construction and every method are collective.

    Attributes:
        forest: The forest.
    """

    def __init__(self, graph: Graph, arcs: Layout, resistances: FloatArray) -> None:
        """Find the forest.

        Args:
            graph: The graph.
            arcs: The global numbering that the graph's arcs are taken from. It may have further
                items, as the facets of a mesh include those that carry no flow.
            resistances: The resistance of each of the graph's arcs on this rank.
        """
        comm = arcs.comm
        self._comm = comm
        self._arcs = arcs
        self._resistances = resistances
        least = allreduce(comm, resistances.min(initial=np.inf), MPI.MIN)
        greatest = largest(comm, resistances)
        search = "bfs" if greatest < _BREADTH_FIRST_CONTRAST * least else "shortest"
        lengths = np.maximum(resistances, _SHORTEST_LENGTH * greatest)
        self.forest = shortest_path_forest(graph, lengths, _PATH_SLACK, search)

    def serves(self, resistances: FloatArray) -> bool:
        """Return whether the forest may be kept for new resistances of the same arcs."""
        change = resistances / self._resistances
        contrast = largest(self._comm, change) * largest(self._comm, 1 / change)
        return contrast < _REUSE_CONTRAST

    def drain(self, supply: Array, fluxes: Array) -> Array:
        """Add to ``fluxes`` the flow along the forest that has a given outflow at each node.

        Args:
            supply: The outflow of each owned node. A root takes up the sum over its tree.
            fluxes: A flow on the owned items of the numbering of arcs. It is changed in place,
                and returned.
        """
        flow = self.forest.direction * self.forest.sweep_to_roots(supply)
        return self._parent_arcs.push(flow, fluxes)

    @cached_property
    def _parent_arcs(self) -> Halo:
        """The exchange between each owned node and the arc to its parent."""
        return Halo(self._arcs, self.forest.parent_arc)
