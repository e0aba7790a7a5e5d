"""The matrices of a form on groups of cells, with the structure that its terms have."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, Array, IntArray, ScalarArray
from dolfinx_divfree._fem.hooks.elements import Dofs
from dolfinx_divfree._fem.hooks.integrands import Term, pointwise_terms
from dolfinx_divfree._fem.hooks.tensors import CellMatrices
from dolfinx_divfree._parallel.exchange import Halo, anywhere, send
from dolfinx_divfree._parallel.loader import load

LEAST_FOR_TERMS = 5e6
"""The entries that a form's own kernel must have given, in all, before its terms are compiled."""
_terms: WeakKeyDictionary[fem.Form, list[Term] | None] = WeakKeyDictionary()
_entries: WeakKeyDictionary[fem.Form, int] = WeakKeyDictionary()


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

    A form's :func:`pointwise_terms` replace its cell kernel, if they agree with it on a sample.

    Attributes:
        is_scalar: Whether they do, and all act on each component alike.
    """

    def __init__(self, a: fem.Form, dofs: Dofs, groups: IntArray) -> None:
        """Take the global cells of this rank's groups, by row."""
        self._matrices, cells, self._dim = (
            CellMatrices(a, dofs),
            dofs.complex.cells,
            dofs.complex.dim,
        )
        self._cells = np.where(cells.owns(groups), groups - cells.start, -1)
        halo, tensors = Halo(cells, groups.ravel()), self._matrices.tensors
        slots, far = send(cells.comm, halo.readers, halo.slots, self._matrices[halo.served])
        self._slots, self._far = np.sort(slots), far[np.argsort(slots)]

        _entries[a] = _entries.get(a, 0) + cells.total * dofs.of_cells.shape[1] ** 2
        if a not in _terms and _entries[a] >= LEAST_FOR_TERMS:
            _terms[a] = pointwise_terms(a)
        self._library, self._tables = load(cells.comm, "tabulate"), dict[int, ScalarArray]()
        self._terms = [(term, tensors.evaluator(term)) for term in _terms.get(a) or ()]
        if self._terms and anywhere(cells.comm, self._differs(tensors.sample(8))):
            _terms[a], self._terms = None, []
        self.is_scalar = {term.shape[1] for term, _ in self._terms} == {1}
        self._has_rest = (self._cells < 0) | (not self._terms)
        self._has_rest |= np.isin(
            self._cells, np.r_[tensors.beside_facets(), self._matrices.arrived]
        )

    def __getitem__(self, groups: slice) -> Layers:
        """Return those of a range of groups, one cell after the other."""
        cells, places = self._cells[groups].ravel(), np.flatnonzero(self._has_rest[groups])
        rest = self._matrices.of(cells[places], inside=not self._terms)
        far = places[cells[places] < 0] + groups.start * self._cells.shape[1]
        rest[cells[places] < 0] = self._far[np.searchsorted(self._slots, far)]
        return Layers(self._layer(cells, 1), self._layer(cells, self._dim**2), places, rest)

    def _layer(self, cells: IntArray, blocks: int) -> ScalarArray | None:
        """Return the sum of the terms with so many blocks, flat for each cell."""
        terms = [each for each in self._terms if each[0].shape[1] == blocks]
        if not terms:
            return None
        if blocks not in self._tables:
            self._tables[blocks] = np.vstack([term.table for term, _ in terms], dtype=SCALAR)
        table, count = self._tables[blocks], cells.size * blocks
        rows = [f(cells).transpose(0, 2, 1, 3).reshape(count, len(term.table)) for term, f in terms]
        total = np.empty((cells.size, blocks * table.shape[1]), dtype=SCALAR)
        self._library.contract(count, *table.shape[::-1], np.hstack(rows), table, total)
        return total

    def _differs(self, cells: IntArray) -> bool:
        """Return whether the terms miss the kernel's cell integrals by more than round-off."""
        tensors, dim = self._matrices.tensors, self._dim
        true = tensors.on_cells(cells) - tensors.on_cells(cells, inside=False)
        nodes, scale = true.shape[1] // dim, _largest(tensors.on_cells(cells))
        left = true.reshape(-1, nodes, dim, nodes, dim).transpose(0, 2, 4, 1, 3).copy()
        if (scalar := self._layer(cells, 1)) is not None:
            left -= scalar.reshape(-1, 1, 1, nodes, nodes) * np.eye(dim)[..., None, None]
        if (blocks := self._layer(cells, dim**2)) is not None:
            left -= blocks.reshape(left.shape)
        return bool((_largest(left) > 1e-11 * scale).any())


def _largest(matrices: Array) -> Array:
    return np.asarray(np.abs(matrices).max(axis=tuple(range(1, matrices.ndim))))
