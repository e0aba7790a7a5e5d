"""The ridges that are left once a spanning tree of the edges is taken out."""

from dataclasses import dataclass

import numpy as np

from dolfinx_divfree._arrays import BoolArray, IntArray
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._parallel.exchange import Halo, Layout
from dolfinx_divfree._parallel.spanning import Graph, spanning_forest


@dataclass(frozen=True)
class Cotree:
    """Free entities of one dimension, in a numbering of their own.

    Attributes:
        layout: That numbering. It includes the tree.
        ids: Global index of each local entity; -1 if it is fixed or in the tree.
        off_tree: Which owned ones, in ``layout``, are not in the tree.
    """

    layout: Layout
    ids: IntArray
    off_tree: BoolArray


def free_vertices(complex: CellComplex, fixed: BoolArray) -> Cotree:
    """Return the local vertices not marked ``fixed``: the potentials of 2D fluxes. Collective."""
    layout, ids = complex.numbering[0].renumber(complex.in_owned_cells(0) & ~fixed)
    return Cotree(layout, ids, np.ones(layout.size, dtype=bool))


def cotree_edges(complex: CellComplex, fixed: BoolArray) -> Cotree:
    """Return the edges off a breadth-first forest grown from the ``fixed`` ones. Collective."""
    ends = complex.edge_vertices
    vertices = free_vertices(complex, complex.numbering[0].mark(ends[fixed]))
    layout, ids = complex.numbering[1].renumber(complex.in_owned_cells(1) & ~fixed)
    mine = np.flatnonzero(layout.owns(ids))
    forest = spanning_forest(Graph(vertices.layout, ids[mine], *vertices.ids[ends[mine]].T))
    off_tree = ~forest.contains(layout)
    return Cotree(layout, np.where(Halo(layout, ids).pull(off_tree), ids, -1), off_tree)
