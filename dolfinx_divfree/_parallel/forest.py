"""A distributed rooted forest, and sweeps along it."""

from functools import cached_property

from mpi4py import MPI

import numpy as np

from dolfinx_divfree._arrays import Array, IntArray
from dolfinx_divfree._parallel.exchange import Halo, Layout, gather
from dolfinx_divfree._parallel.loader import load

GROUND = -1
"""The far end of an arc that leaves the graph. It takes any flow, and its potential is zero."""


class Forest:
    """Trees on distributed nodes. Each hangs from the ground by an arc, or has a root.

    All arrays have one entry per owned node. The part of a tree that is connected within one rank
    is a *fragment*. A sweep is local work on the fragments and one gather of a number for each
    fragment whose parent is on another rank.

    Attributes:
        nodes: The layout of the nodes.
        parent: Global index of the parent; ``GROUND`` at a root and next to the ground.
        parent_arc: Global index of the arc to the parent or to the ground; -1 at a root.
        direction: +1 where that arc points away from the node, -1 towards it, 0 at a root.
    """

    def __init__(
        self, nodes: Layout, parent: IntArray, parent_arc: IntArray, direction: IntArray
    ) -> None:
        self.nodes = nodes
        self.parent = parent
        self.parent_arc = parent_arc
        self.direction = direction

    @cached_property
    def _fragments(self) -> "_Fragments":
        return _Fragments(self.nodes, self.parent)

    def sweep_to_roots(self, supply: Array) -> Array:
        """Return the total supply of each node's subtree: the flow that leaves by its parent arc.

        Collective. This solves ``D_tree x = supply``, up to ``direction``.
        """
        parts = self._fragments
        if parts.above.size:
            supply = supply.copy()
            totals = np.zeros(parts.above.size + 1, dtype=supply.dtype)
            np.add.at(totals, parts.of_node, supply)
            totals = parts.above.sum_subtrees(gather(self.nodes.comm, totals[parts.mine]))
            np.add.at(supply, parts.hooks, totals[parts.hooked])
        return parts.local.sum_subtrees(supply)

    def sweep_from_roots(self, step: Array) -> Array:
        """Return the sum of ``step`` over each node and all its ancestors.

        Collective. This is the transpose of :meth:`sweep_to_roots`.
        """
        parts = self._fragments
        sums = parts.local.sum_ancestors(step)
        if parts.above.size:
            offsets = np.empty(parts.above.size, dtype=step.dtype)
            offsets[parts.hook_order] = gather(self.nodes.comm, sums[parts.hooks])
            sums += np.append(parts.above.sum_ancestors(offsets), 0)[parts.of_node]
        return sums

    def spread(self, values: Array) -> Array:
        """Return the value at each node's root; zero in trees on the ground. Collective."""
        return self.sweep_from_roots(np.where(self.parent_arc < 0, values, 0))

    def tree_sums(self, values: Array) -> Array:
        """Return the sum over each node's tree; zero in trees on the ground. Collective."""
        return self.spread(self.sweep_to_roots(values))

    @cached_property
    def depth(self) -> IntArray:
        """Number of arcs between each node and its root or the ground. Collective."""
        return self.sweep_from_roots((self.parent_arc >= 0).astype(np.int64))

    def sizes_and_widths(self) -> tuple[Array, Array]:
        """Return the size of each node's rooted tree, and about that of its levels. Collective.

        In a breadth-first tree, a level is as large as a cut through the graph.
        """
        size = self.tree_sums(np.ones(self.nodes.size))
        return size, size / (2 * self.tree_sums(self.depth) / size + 1)

    def contains(self, arcs: Layout) -> Array:
        """Return which owned arcs belong to the forest. Collective."""
        marks = np.ones(self.nodes.size, dtype=bool)
        return Halo(arcs, self.parent_arc).push(marks, np.zeros(arcs.size, bool), np.logical_or)


class _Fragments:
    """The fragments with a parent on another rank, as a forest that every rank holds.

    Attributes:
        local: The forest of the owned nodes, cut at the top of each fragment.
        of_node: Each owned node's fragment, or -1 if that has no parent.
        mine: The fragments on this rank.
        above: The forest of the fragments.
        hooked: The fragments whose parent node is on this rank.
        hooks: Owned index of those parent nodes.
        hook_order: ``hooked`` of all ranks, in rank order.
    """

    def __init__(self, nodes: Layout, parent: IntArray) -> None:
        near = nodes.owns(parent)
        self.local = _Trees(nodes.comm, np.where(near, parent - nodes.start, -1))
        tops = np.flatnonzero(~near & (parent >= 0))
        fragments = Layout.of(nodes.comm, tops.size)
        self.mine = fragments.owned
        above = np.empty(fragments.total, dtype=np.int64)
        if fragments.total:
            label = np.zeros(nodes.size, dtype=np.int64)
            label[tops] = self.mine + 1
            self.of_node = self.local.sum_ancestors(label) - 1
            parents = gather(nodes.comm, parent[tops])
            self.hooked = np.flatnonzero(nodes.owns(parents))
            self.hooks = parents[self.hooked] - nodes.start
            self.hook_order = np.argsort(nodes.owner(parents), kind="stable")
            above[self.hook_order] = gather(nodes.comm, self.of_node[self.hooks])
        self.above = _Trees(nodes.comm, above)


class _Trees:
    """A forest that one rank holds, given by each node's parent or -1. Collective to build."""

    def __init__(self, comm: MPI.Comm, parent: IntArray) -> None:
        self._library, self._parent = load(comm, "graphs"), parent.astype(np.int32)
        order = np.empty(parent.size, dtype=np.int32)
        done = np.zeros(parent.size, dtype=bool)
        self._order = order[: self._library.parents_first(parent.size, self._parent, order, done)]
        self.size = parent.size

    def sum_subtrees(self, values: Array) -> Array:
        """Return the sum over each node and its descendants."""
        return self._sweep(values, subtrees=True)

    def sum_ancestors(self, values: Array) -> Array:
        """Return the sum over each node and its ancestors."""
        return self._sweep(values, subtrees=False)

    def _sweep(self, values: Array, subtrees: bool) -> Array:
        # Counts and indices are exact in double precision.
        sums = values.astype(np.result_type(values, np.float64))
        width, numbers = sums.itemsize // 8, sums.view(np.float64)
        self._library.sweep(self._order.size, self._order, self._parent, subtrees, width, numbers)
        return sums.astype(values.dtype, copy=False)
