"""A distributed rooted forest, and the solution of systems with its incidence matrix.

Let ``D`` be the incidence matrix of a forest, with a row for each node and a column for each arc,
and let each arc point from a node to its parent. With parents ordered before their children, ``D``
is triangular. So one pass over the nodes, a *sweep*, solves either of two systems:

- ``D x = s`` asks for the flow ``x`` on the arcs that carries off a supply ``s`` at the nodes. The
  flow on a node's parent arc is the sum of ``s`` over its subtree.
- ``D^T p = d`` asks for the potential ``p`` that falls by ``d`` along each arc. It is the sum of
  ``d`` over the path from a node to its root.

On the dual graph of a mesh, the first gives a flux its divergence and the second recovers a
pressure. ``spanning.py`` builds the forests, and ``graphs.c`` holds the loops.
"""

from functools import cached_property

from mpi4py import MPI

import numpy as np

from dolfinx_divfree._arrays import Array, IntArray
from dolfinx_divfree._parallel.exchange import Halo, Layout
from dolfinx_divfree._parallel.loader import load
from dolfinx_divfree._parallel.messages import anywhere
from dolfinx_divfree._parallel.numbering import GhostedNumbering

GROUND = -1
"""The far end of an arc that leaves the graph. As in an electrical network, the ground takes any
flow, and its potential is zero."""


class Forest:
    """Trees on distributed nodes. Each tree either has a root, or hangs from the ground by an arc.

    The attributes, and the arrays that the methods take and return, have one entry for each owned
    node. A sweep costs local work and ``1 + log2(d)`` exchanges, if a path to a root crosses
    between ranks ``d`` times.

    Attributes:
        nodes: The layout of the nodes.
        parent: The global index of the parent. It is ``GROUND`` both at a root and at a node that
            hangs from the ground.
        parent_arc: The global index of the arc to the parent or to the ground; -1 at a root.
        direction: +1 where that arc, as the graph orients it, points away from the node; -1 where
            it points towards the node; 0 at a root.
    """

    def __init__(
        self, nodes: Layout, parent: IntArray, parent_arc: IntArray, direction: IntArray
    ) -> None:
        self.nodes = nodes
        self.parent = parent
        self.parent_arc = parent_arc
        self.direction = direction

    @classmethod
    def of_parents(cls, nodes: Layout, parent: IntArray) -> "Forest":
        """Return a forest that spans no graph. A node whose parent is negative is a root."""
        return cls(nodes, parent, parent, np.zeros(nodes.size, dtype=np.int8))

    @cached_property
    def fragments(self) -> "Fragments":
        """The forest, cut at the boundaries between ranks. The first reading is collective."""
        return Fragments(self.nodes, self.parent)

    def sweep_to_roots(self, supply: Array) -> Array:
        """Return the total supply of each node's subtree: the flow that leaves by its parent arc.

        Collective. This solves ``D x = supply``, leaves first. Multiply by :attr:`direction` for
        the flow along the graph's own orientation of the arc.
        """
        fragments = self.fragments
        if fragments.layout.total:
            # The extra last entry takes the nodes whose fragment has the index -1.
            outflows = np.zeros(fragments.layout.size + 1, dtype=supply.dtype)
            np.add.at(outflows, fragments.of_node, supply)
            outflows = outflows[:-1]
            for jump in fragments.jumps:
                outflows += jump.totals(outflows)
            # What leaves a fragment is a further supply at its parent node.
            supply = fragments.parent_nodes.push(outflows, supply.copy())
        return fragments.local.sum_subtrees(supply)

    def sweep_from_roots(self, step: Array) -> Array:
        """Return the sum of ``step`` over each node and all its ancestors.

        Collective. This solves ``D^T p = step``, and is the transpose of :meth:`sweep_to_roots`.
        """
        fragments = self.fragments
        sums = fragments.local.sum_ancestors(step)
        if fragments.layout.total:
            offsets = fragments.parent_nodes.pull(sums)
            for jump in fragments.jumps:
                offsets += jump.read(offsets)
            # The appended zero serves the nodes whose fragment has the index -1.
            sums += np.append(offsets, 0)[fragments.of_node]
        return sums

    def spread(self, values: Array) -> Array:
        """Return for each node the value at its root, or zero in a tree that has none.

        Collective.
        """
        return self.sweep_from_roots(np.where(self.parent_arc < 0, values, 0))

    def tree_sums(self, values: Array) -> Array:
        """Return for each node the sum over its whole tree, or zero in a tree that has no root.

        Collective.
        """
        return self.spread(self.sweep_to_roots(values))

    @cached_property
    def depth(self) -> IntArray:
        """The number of arcs between each node and its root or the ground. Collective."""
        return self.sweep_from_roots((self.parent_arc >= 0).astype(np.int64))

    def sizes_and_widths(self) -> tuple[Array, Array]:
        """Return for each node the size of its tree, and an estimate of that tree's width.

        Collective. Every tree must have a root. The width is the number of nodes at one depth. In a
        breadth-first tree, that is about the size of a cut through the graph.
        """
        size = self.tree_sums(np.ones(self.nodes.size))
        # If all depths were equally common, their number would be twice the mean depth plus one.
        num_depths = 2 * self.tree_sums(self.depth) / size + 1
        return size, size / num_depths

    def contains(self, arcs: Layout) -> Array:
        """Return for each owned arc of the graph whether it belongs to the forest. Collective."""
        marks = np.ones(self.nodes.size, dtype=bool)
        in_forest = np.zeros(arcs.size, dtype=bool)
        return Halo(arcs, self.parent_arc).push(marks, in_forest, np.logical_or)


class Fragments:
    """A distributed forest, cut at the arcs that cross between ranks. Construction is collective.

    A *fragment* is a part of a tree that is connected within one rank. Those whose top node has its
    parent on another rank are numbered globally. They form a forest of their own, which is swept by
    *pointer jumping*: if ``J`` takes each fragment to its parent, the sum over its ancestors is::

        I + J + J^2 + ... = (I + J) (I + J^2) (I + J^4) ...

    If no arc crosses between ranks, the last two attributes are not set.

    Attributes:
        local: The forest of the owned nodes, without the arcs to other ranks.
        tops: The owned index of the top node of each owned, numbered fragment.
        layout: The numbering of the fragments.
        jumps: Item ``k`` has as its indices the fragment ``2^k`` levels above each owned one, or
            -1. The list ends when no fragment has such an ancestor.
        of_node: The owned index of each owned node's fragment, or -1 if that has no number.
        parent_nodes: The exchange between each owned fragment and the parent of its top.
    """

    def __init__(self, nodes: Layout, parent: IntArray) -> None:
        comm = nodes.comm
        parent_is_owned = nodes.owns(parent)
        self.local = _SerialForest(comm, np.where(parent_is_owned, parent - nodes.start, -1))
        self.tops = np.flatnonzero(~parent_is_owned & (parent >= 0))
        self.layout = Layout.of(comm, self.tops.size)
        self.jumps: list[GhostedNumbering] = []
        if not self.layout.total:
            return

        # Only a top has a label, so the sum over a node's ancestors is the label of its top.
        label = np.zeros(nodes.size, dtype=np.int64)
        label[self.tops] = 1 + np.arange(self.tops.size)
        self.of_node = self.local.sum_ancestors(label) - 1
        self.parent_nodes = Halo(nodes, parent[self.tops])

        above = self.parent_nodes.pull(self.of_node)
        above = np.where(above < 0, -1, above + self.layout.offsets[nodes.owner(parent[self.tops])])
        while anywhere(comm, (above >= 0).any()):
            self.jumps.append(GhostedNumbering(self.layout, above))
            above = self.jumps[-1].read(above, -1)


class _SerialForest:
    """A forest that one rank holds whole.

    Construction is collective, since it may compile the kernels. The sums are not.

    Attributes:
        size: The number of nodes.
    """

    def __init__(self, comm: MPI.Comm, parent: IntArray) -> None:
        """Take the index of each node's parent, or -1 if it has none."""
        self.size = parent.size
        self._library = load(comm, "graphs")
        self._parent = parent.astype(np.int32)
        order = np.empty(self.size, dtype=np.int32)
        is_listed = np.zeros(self.size, dtype=bool)
        num_listed = self._library.parents_first(self.size, self._parent, order, is_listed)
        self._order = order[:num_listed]

    def sum_subtrees(self, values: Array) -> Array:
        """Return the sum over each node and its descendants."""
        return self._sweep(values, to_roots=True)

    def sum_ancestors(self, values: Array) -> Array:
        """Return the sum over each node and its ancestors."""
        return self._sweep(values, to_roots=False)

    def _sweep(self, values: Array, to_roots: bool) -> Array:
        # One kernel serves all types. Counts and indices are exact in double precision, and a
        # complex number is a pair of doubles.
        sums = values.astype(np.result_type(values, np.float64))
        doubles = sums.view(np.float64)
        width = sums.itemsize // doubles.itemsize
        self._library.sweep(self._order.size, self._order, self._parent, to_roots, width, doubles)
        return sums.astype(values.dtype, copy=False)
