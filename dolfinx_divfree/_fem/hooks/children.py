"""The matrices of a form on groups of cells, with the structure that its terms have."""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import IntArray, ScalarArray
from dolfinx_divfree._fem.hooks.elements import Dofs
from dolfinx_divfree._fem.hooks.tensors import CellMatrices
from dolfinx_divfree._fem.hooks.terms import CellTerms
from dolfinx_divfree._parallel.exchange import Halo, send


@dataclass(frozen=True)
class Layers:
    """Matrices on the vector Lagrange elements of some cells, as a sum of three parts.

    Attributes:
        scalar: For each cell, any matrix on its nodes that acts on all components alike.
        blocks: For each cell, any such matrices for each pair of components.
        places: Which of the cells have a further matrix.
        rest: That matrix, on the cell's dofs.
    """

    scalar: ScalarArray | None
    blocks: ScalarArray | None
    places: IntArray
    rest: ScalarArray


class ChildMatrices:
    """The matrices of groups of cells that may be on any rank. Construction is collective.

    Attributes:
        is_scalar: Whether the cell integrals act on each component alike, and are given so.
    """

    def __init__(self, a: fem.Form, dofs: Dofs, groups: IntArray) -> None:
        """Take the global cells of this rank's groups, by row."""
        self._matrices, cells = CellMatrices(a, dofs), dofs.complex.cells
        self._cells = np.where(cells.owns(groups), groups - cells.start, -1)
        halo, tensors = Halo(cells, groups.ravel()), self._matrices.tensors
        slots, far = send(cells.comm, halo.readers, halo.slots, self._matrices[halo.served])
        self._slots, self._far = np.sort(slots), far[np.argsort(slots)]
        self._terms = CellTerms(a, dofs, tensors)
        self.is_scalar = self._terms.are_scalar
        others = np.r_[-1, tensors.beside_facets(), self._matrices.arrived]
        self._has_rest = np.isin(self._cells, others)

    def __getitem__(self, groups: slice) -> Layers:
        """Return the cell matrices of a range of groups, one cell after the other."""
        cells = self._cells[groups].ravel()
        scalar, blocks, served = self._terms.layers(cells)
        places = np.flatnonzero(self._has_rest[groups].ravel() | ~served)
        rest = self._matrices.of(cells[places], inside=not served.any())
        if served.any() and not served.all():
            rest[~served[places]] = self._matrices[cells[~served]]
        far = places[cells[places] < 0] + groups.start * self._cells.shape[1]
        rest[cells[places] < 0] = self._far[np.searchsorted(self._slots, far)]
        return Layers(scalar, blocks, places, rest)
