"""A rooted spanning forest of a distributed graph, by Boruvka's contraction.

Every node has a *priority*, and starts as a tree by itself. A tree has the priority of its root. In
each *phase*, a tree that has a neighbour of higher priority hangs itself from the highest one: it
is turned round so that a node beside that neighbour becomes its root, and that node gets a parent
there. Priorities rise along every new arc, so no cycle forms. A tree that neither hangs itself nor
takes another has a higher neighbour in the next phase. So two phases halve the number of trees.

Each phase takes a few sweeps, in which only pointer jumping reaches beyond a rank's neighbours.
``spanning.py`` applies this to the small graph of each rank's connected parts.
"""

import numpy as np

from dolfinx_divfree._arrays import BoolArray, IntArray
from dolfinx_divfree._parallel.exchange import Halo, Layout
from dolfinx_divfree._parallel.forest import Forest
from dolfinx_divfree._parallel.messages import anywhere
from dolfinx_divfree._parallel.numbering import GhostedNumbering

HIGHEST_PRIORITY = 2**52
"""Nodes of this priority stay roots, even of one component. A sweep carries it exactly."""


def parents_by_contraction(
    nodes: Layout, priorities: IntArray, near: IntArray, far: IntArray
) -> IntArray:
    """Return the global index of each owned node's parent, or -1 at a root. Collective.

    Args:
        nodes: The layout of the nodes.
        priorities: That of each owned node. They all differ, but for :data:`HIGHEST_PRIORITY`.
        near: The owned index of one end of each arc. An arc is listed at both its ends.
        far: The global index of its other end.
    """
    far_ends = GhostedNumbering(nodes, far)
    parents = np.full(nodes.size, -1)
    forest = Forest.of_parents(nodes, parents)
    while True:
        of_tree = forest.spread(priorities)
        of_far_tree = far_ends.read(of_tree)
        upward = np.flatnonzero(of_far_tree > of_tree[near])
        if not anywhere(nodes.comm, upward.size):
            return parents

        # Of a tree's arcs to its highest neighbour, one at the last node is taken.
        trees = GhostedNumbering(nodes, forest.spread(nodes.owned)[near[upward]])
        heights = of_far_tree[upward]
        is_highest = heights == trees.over_groups(heights, np.maximum)
        proposers = np.where(is_highest, nodes.start + near[upward], -1)
        chosen = upward[is_highest & (proposers == trees.over_groups(proposers, np.maximum, -1))]

        is_new_root = np.zeros(nodes.size, dtype=bool)
        is_new_root[near[chosen]] = True
        parents = _rerooted(forest, is_new_root)
        parents[near[chosen]] = far[chosen]
        forest = Forest.of_parents(nodes, parents)


def _rerooted(forest: Forest, is_new_root: BoolArray) -> IntArray:
    """Return the parents with the paths turned round from some nodes, at most one in each tree."""
    nodes = forest.nodes
    on_path = np.flatnonzero(forest.sweep_to_roots(is_new_root.astype(np.int64)))
    parents = forest.parent.copy()
    parents[on_path] = -1
    return Halo(nodes, forest.parent[on_path]).push(nodes.start + on_path, parents, np.maximum)
