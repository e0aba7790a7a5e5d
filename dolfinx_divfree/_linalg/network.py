"""Flow on the arcs of a graph: its two-point Laplacian, and its tree of least resistance."""

from functools import cached_property

import numpy as np
from scipy import sparse

from dolfinx_divfree._arrays import SCALAR, Array, FloatArray
from dolfinx_divfree._linalg.matrices import largest
from dolfinx_divfree._linalg.sparse import Rows, summed
from dolfinx_divfree._parallel.exchange import Halo, Layout
from dolfinx_divfree._parallel.numbering import Ghosted
from dolfinx_divfree._parallel.spanning import Graph, shortest_path_forest, spanning_forest


def incidence(graph: Graph) -> Rows:
    """Return the matrix from owned pressures to their drop along each arc. Collective.

    The ground has the pressure zero. The transpose gives the net flux out of each node.
    """
    ends = Ghosted(graph.nodes, np.column_stack([graph.tails, graph.heads]))
    inside, starts = ends.indices >= 0, np.zeros(graph.tails.size + 1, dtype=np.int32)
    np.cumsum(inside[:, 0].astype(np.int32) + inside[:, 1], out=starts[1:])
    arrays = np.broadcast_to([1.0, -1.0], inside.shape)[inside], ends.indices[inside], starts
    return Rows(ends, sparse.csr_array(arrays, shape=(graph.tails.size, ends.size)))


def laplacian(
    drops: Rows, conductances: FloatArray, pinned: Array, leaks: FloatArray | float = 0.0
) -> tuple[Rows, FloatArray]:
    """Return the matrix from pressures to outflows, and each owned node's tie to the ground.

    Collective. In a piece with no way out, the pressure is free by a constant. Tying one node to
    the ground takes that away, and changes no solution whose sources balance.

    Args:
        drops: The graph's :func:`incidence`.
        conductances: Those of the arcs.
        pinned: Owned nodes to tie as strongly as all their arcs do. A lone node is always tied.
        leaks: The conductance of any further tie, for each owned node.
    """
    weighted, nodes = drops.matrix.copy(), drops.columns.layout
    weighted.data *= conductances.repeat(np.diff(weighted.indptr))
    rows = summed(drops.matrix.T.tocsr() @ weighted, drops.columns)
    diagonal, ties = rows.diagonal(nodes.start), leaks + np.zeros(nodes.size)
    ties[pinned] += diagonal[pinned]
    ties[diagonal + ties == 0] = 1
    if (tied := np.flatnonzero(ties)).size:
        rows = rows + sparse.csr_array((ties[tied], (tied, nodes.start + tied)), rows.shape)
    return Rows.of(rows.astype(SCALAR, copy=False), nodes), ties


class Tree:
    """A spanning forest along which a flow costs about the least energy. All is collective.

    Attributes:
        forest: The forest.
    """

    def __init__(self, graph: Graph, arcs: Layout, resistances: FloatArray) -> None:
        """Take the graph, the numbering of which its arcs are some, and their resistances."""
        self._comm, self._resistances = arcs.comm, resistances
        ends = arcs.comm.allgather((resistances.min(initial=np.inf), resistances.max(initial=0)))
        least, most = min(each[0] for each in ends), max(each[1] for each in ends)
        if most < 30 * least and arcs.comm.size == 1:  # Breadth first does as well, and faster.
            self.forest = spanning_forest(graph)
        else:
            lengths = np.maximum(resistances, 1e-12 * most)
            self.forest = shortest_path_forest(graph, lengths, slack=10)
        self._arcs = arcs

    def serves(self, resistances: FloatArray) -> bool:
        """Return whether new resistances are so like the old that the forest may stay."""
        change = resistances / self._resistances
        return largest(self._comm, change) * largest(self._comm, 1 / change) < 100

    def drain(self, supply: Array, fluxes: Array) -> Array:
        """Add the flow that carries each owned node's supply to its root to the owned arcs."""
        flow = self.forest.direction * self.forest.sweep_to_roots(supply)
        return self._parents.push(flow, fluxes)

    @cached_property
    def _parents(self) -> Halo:
        return Halo(self._arcs, self.forest.parent_arc)
