"""The belted spanning tree of a mesh's edges: the tree-cotree gauge at the lowest order.

Let ``C`` be the faces x edges incidence matrix. It takes the circulations ``a`` of a potential
along the edges to the fluxes ``C a`` of its curl through the faces. In 2D, the faces are the cells.

The kernel of ``C`` holds the gradients, which setting ``a = 0`` on a spanning tree takes out. It
also holds one field for each loop that bounds no surface, or path between two fixed parts of the
boundary. For each of those, ``a = 0`` is set on one more edge, a *belt*. The columns of ``C`` on
the edges that are left are independent. So ``C a = q`` has at most one solution on them, which
substitution finds.

See Alonso Rodriguez, Camano, De Los Santos and Rapetti, "A tree-cotree splitting for the
construction of divergence-free finite elements: the high order case".
"""

import numpy as np

from dolfinx_divfree._arrays import Array, BoolArray
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._parallel.exchange import Halo
from dolfinx_divfree._parallel.peeling import Peeling
from dolfinx_divfree._parallel.remainder import Remainder
from dolfinx_divfree._spaces.bases.cotree import cotree_edges


class BeltedTree:
    """The tree, the belts and the solver of ``C a = q``. Construction and methods are collective.

    Attributes:
        tree: Which local edges are in the spanning tree.
        belts: Which local edges are belts.
        kept: Which local edges are free, and in neither. Their curls are independent.
    """

    def __init__(self, complex: CellComplex, fixed: BoolArray) -> None:
        """Grow the tree from the local edges marked ``fixed``, on which ``a`` is zero."""
        faces = complex.numbering[2].layout
        if complex.dim == 3:
            face_edges, signs = complex.curl
        else:
            face_edges = complex.cell_facets[: faces.size]
            signs = complex.outward

        # Peeling orders most of C for substitution, and the remainder is eliminated exactly.
        cotree = cotree_edges(complex, fixed)
        peeling = Peeling(faces, cotree.layout, cotree.ids[face_edges], signs)
        self._remainder = Remainder(peeling, faces, ~peeling.is_pivot)

        # The columns of C have the cotree's numbering, which is not that of the mesh's edges.
        self._column_of_edge = Halo(cotree.layout, cotree.ids)
        self._num_owned_columns = cotree.layout.size
        self._is_owned_edge = np.arange(fixed.size) < complex.numbering[1].layout.size

        is_dependent = np.zeros(self._num_owned_columns, dtype=bool)
        is_dependent[self._remainder.dependent_columns] = True
        self.tree: BoolArray = ~fixed & (cotree.ids < 0)
        self.belts: BoolArray = self._column_of_edge.pull(is_dependent)
        self.kept: BoolArray = ~(fixed | self.tree | self.belts)

    def circulations(self, fluxes: Array) -> Array:
        """Return the ``a`` on the local edges with ``C a = q``, zero on those that are not kept.

        Args:
            fluxes: ``q``, on the owned faces. If it is no curl, only independent rows are met.
        """
        return self._column_of_edge.pull(self._remainder.solve(fluxes))

    def circulations_transposed(self, load: Array) -> Array:
        """Return an ``h`` on the owned faces with ``C^T h = load`` on the kept edges.

        This is the transpose of :meth:`circulations`. ``load`` has a value for each local edge.
        """
        on_columns = np.zeros(self._num_owned_columns, dtype=load.dtype)
        self._column_of_edge.push(load * self._is_owned_edge, on_columns)
        return self._remainder.solve_transposed(on_columns)
