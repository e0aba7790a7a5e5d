"""The belted spanning tree of a mesh's edges, and the lowest-order curl off it."""

import numpy as np

from dolfinx_divfree._arrays import Array, BoolArray
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._parallel.exchange import Halo
from dolfinx_divfree._parallel.peeling import Peeling
from dolfinx_divfree._parallel.remainder import Remainder
from dolfinx_divfree._spaces.bases.cotree import cotree_edges


class EdgeTrees:
    """A tree grown from some fixed edges. In 2D the *faces* are the cells. All is collective.

    Attributes:
        tree: Which local edges are in the spanning tree.
        belts: Which are belts.
        kept: Which are free and in neither. Their curls are independent.
    """

    def __init__(self, complex: CellComplex, fixed: BoolArray) -> None:
        faces = complex.numbering[2].layout
        edges, signs = (
            complex.curl
            if complex.dim == 3
            else (complex.cell_facets[: faces.size], complex.outward)
        )
        cotree = cotree_edges(complex, fixed)
        peeling = Peeling(faces, cotree.layout, cotree.ids[edges], signs)
        self._remainder = Remainder(peeling, faces, ~peeling.is_pivot)
        self._columns, self._size = Halo(cotree.layout, cotree.ids), cotree.layout.size
        self._owned = np.arange(fixed.size) < complex.numbering[1].layout.size
        belts = np.zeros(self._size, dtype=bool)
        belts[self._remainder.dependent_columns] = True
        self.tree: BoolArray = ~fixed & (cotree.ids < 0)
        self.belts: BoolArray = self._columns.pull(belts)
        self.kept: BoolArray = ~(fixed | self.tree | self.belts)

    def circulations(self, fluxes: Array) -> Array:
        """Return values on the kept local edges that have a curl, given on the owned faces."""
        return self._columns.pull(self._remainder.solve(fluxes))

    def circulations_transposed(self, load: Array) -> Array:
        """Return values on the owned faces that give a linear form on the kept local edges."""
        columns = self._columns.push(load * self._owned, np.zeros(self._size, dtype=load.dtype))
        return self._remainder.solve_transposed(columns)
