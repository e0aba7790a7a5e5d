"""The cell matrices of a form on a barycentric split, collected by parent.

The viscous solver for Lagrange velocities eliminates the dofs inside each parent, and so needs the
matrices of all its children together. A child may be owned by another rank than its parent's.

The matrices keep the structure that ``terms.py`` finds in the form. In particular, a part that acts
on all components alike stays one scalar matrix, which is ``dim**2`` times smaller.
"""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import IntArray, ScalarArray
from dolfinx_divfree._fem.hooks.elements import Dofs
from dolfinx_divfree._fem.hooks.tensors import CellMatrices
from dolfinx_divfree._fem.hooks.terms import CellTerms
from dolfinx_divfree._parallel.exchange import Halo
from dolfinx_divfree._parallel.messages import send

_REMOTE = -1
"""The local index that stands for a cell of another rank."""


@dataclass(frozen=True)
class Layers:
    """The matrices of some cells on vector Lagrange elements, each as a sum of three parts.

    For nodes ``m, n`` and components ``i, j``, a cell's entry is
    ``scalar[m, n] delta_ij + blocks[i, j, m, n] + rest[m * dim + i, n * dim + j]``.

    Attributes:
        scalar: The first part, with one flattened row for each cell, or ``None`` if it is zero.
        blocks: The second part, likewise.
        places: The positions, among these cells, of those that have a third part.
        rest: That part, with shape ``(places, dofs of a cell, dofs of a cell)``.
    """

    scalar: ScalarArray | None
    blocks: ScalarArray | None
    places: IntArray
    rest: ScalarArray


class ChildMatrices:
    """The matrices of the children of this rank's parents. Only construction is collective.

    Those of children on other ranks are received once and stored. The others are computed on
    demand.

    Attributes:
        is_scalar: Whether the cell integrals act on each component alike, and are given so.
    """

    def __init__(self, a: fem.Form, dofs: Dofs, children: IntArray) -> None:
        """Take the form's current data.

        Args:
            a: The compiled bilinear form.
            dofs: Its vector Lagrange space on the split mesh.
            children: The global cells of each of this rank's parents, by row.
        """
        self._matrices = CellMatrices(a, dofs)
        cells = dofs.complex.cells
        self._children = np.where(cells.owns(children), children - cells.start, _REMOTE)

        # A position is an index into the flattened ``children`` of the rank that asks.
        halo = Halo(cells, children.ravel())
        positions, received = send(
            cells.comm, halo.readers, halo.slots, self._matrices[halo.served]
        )
        self._remote_positions = np.sort(positions)
        self._remote_matrices = received[np.argsort(positions)]

        tensors = self._matrices.tensors
        self._terms = CellTerms(a, dofs, tensors)
        self.is_scalar = self._terms.are_scalar
        # The terms cover this rank's own cell integrals, and nothing else.
        beyond_terms = np.r_[
            _REMOTE, tensors.cells_with_facet_integrals(), self._matrices.receiving_cells
        ]
        self._has_rest = np.isin(self._children, beyond_terms)

    def __getitem__(self, parents: slice) -> Layers:
        """Return the matrices of the children of a range of parents, parent by parent."""
        cells = self._children[parents].ravel()
        scalar, blocks, by_terms = self._terms.layers(cells)
        with_rest = np.flatnonzero(self._has_rest[parents].ravel() | ~by_terms)

        # Where the terms do not give a cell's integrals, the rest is that cell's whole matrix.
        rest = self._matrices.of(cells[with_rest], cell_integrals=not by_terms.any())
        if by_terms.any() and not by_terms.all():
            rest[~by_terms[with_rest]] = self._matrices[cells[~by_terms]]

        is_remote = cells[with_rest] == _REMOTE
        positions = with_rest[is_remote] + parents.start * self._children.shape[1]
        rest[is_remote] = self._remote_matrices[np.searchsorted(self._remote_positions, positions)]
        return Layers(scalar, blocks, with_rest, rest)
