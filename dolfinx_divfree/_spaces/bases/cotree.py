"""The unknowns of a lowest-order potential, whose curl is a flux through each facet.

In 3D the potential is a circulation along each edge, and adding a gradient does not change its
curl. The tree-cotree gauge takes that freedom away: it sets the potential to zero on a spanning
tree of the graph of vertices and edges. The edges that are left are the *cotree*.

In 2D the potential is a stream function, with a value at each vertex, and there is no tree.
"""

from dataclasses import dataclass

import numpy as np

from dolfinx_divfree._arrays import BoolArray, IntArray
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._parallel.exchange import Halo, Layout
from dolfinx_divfree._parallel.spanning import Graph, component_roots, spanning_forest


@dataclass(frozen=True)
class Cotree:
    """The edges or the vertices that are not fixed, in a global numbering of their own.

    Attributes:
        layout: That numbering. It includes the edges of the tree.
        ids: The global index in ``layout`` of each local entity of the mesh, or -1 if the entity is
            fixed or in the tree.
        off_tree: Which owned entities of ``layout`` are not in the tree.
    """

    layout: Layout
    ids: IntArray
    off_tree: BoolArray


def free_vertices(complex: CellComplex, fixed: BoolArray) -> Cotree:
    """Number the local vertices that are not marked ``fixed``. None is in a tree. Collective."""
    layout, ids = complex.numbering[0].renumber(complex.in_owned_cells(0) & ~fixed)
    return Cotree(layout, ids, off_tree=np.ones(layout.size, dtype=bool))


def cotree_edges(complex: CellComplex, fixed: BoolArray) -> Cotree:
    """Return the free edges that are off a breadth-first spanning forest. Collective.

    Args:
        complex: The mesh.
        fixed: Which local edges are fixed. All their vertices count as one node of the graph, the
            ground, from which the forest grows.
    """
    edge_vertices = complex.edge_vertices
    fixed_vertices = complex.numbering[0].mark(edge_vertices[fixed])
    vertices = free_vertices(complex, fixed_vertices)
    layout, ids = complex.numbering[1].renumber(complex.in_owned_cells(1) & ~fixed)

    # A fixed vertex has the index -1, which is that of the ground.
    owned = np.flatnonzero(layout.owns(ids))
    tails, heads = vertices.ids[edge_vertices[owned]].T
    forest = spanning_forest(Graph(vertices.layout, ids[owned], tails, heads))
    off_tree = ~forest.contains(layout)
    locally_off_tree = Halo(layout, ids).pull(off_tree)
    return Cotree(layout, np.where(locally_off_tree, ids, -1), off_tree)


def joining_edges(complex: CellComplex, marked: BoolArray) -> BoolArray:
    """Return local edges that join the connected sets of some ``marked`` ones, with no cycle.

    Collective. Every vertex must be on a marked edge.
    """
    vertices, edges = complex.numbering[:2]
    ends = complex.edge_vertices[: edges.layout.size]
    tails, heads = vertices.ids[ends[marked[: len(ends)]]].T
    sets = np.sort(vertices.extend(component_roots(vertices.layout, tails, heads))[ends], axis=1)
    between = np.flatnonzero(sets[:, 0] != sets[:, 1])
    pairs, first = np.unique(sets[between], axis=0, return_index=True)
    forest = spanning_forest(Graph(vertices.layout, edges.ids[between[first]], *pairs.T))
    return edges.extend(forest.contains(edges.layout))
