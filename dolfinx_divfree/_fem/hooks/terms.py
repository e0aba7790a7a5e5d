"""A form's cell integrals on vector Lagrange elements, from its pointwise terms."""

from weakref import WeakKeyDictionary

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, Array, IntArray, ScalarArray, chunks
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._fem.hooks.elements import Dofs
from dolfinx_divfree._fem.hooks.integrands import Term, pointwise_terms
from dolfinx_divfree._fem.hooks.tensors import Tensors
from dolfinx_divfree._parallel.exchange import anywhere
from dolfinx_divfree._parallel.loader import load

LEAST_FOR_TERMS = 5e6
"""The entries that a form's own kernel must have given, in all, before its terms are compiled."""
_terms: WeakKeyDictionary[fem.Form, list[Term] | None] = WeakKeyDictionary()
_entries: WeakKeyDictionary[fem.Form, int] = WeakKeyDictionary()


class CellTerms:
    """The terms replace the form's own cell kernel, if they agree with it on a sample of cells.

    Construction is collective.

    Attributes:
        serve: Whether they do.
        are_scalar: Whether they also act on each component alike.
    """

    def __init__(self, a: fem.Form, dofs: Dofs, tensors: Tensors) -> None:
        """Take the form's present data, in its tensors."""
        complex, self._tensors, self._dim = dofs.complex, tensors, dofs.complex.dim
        self._nodes, self._library = (
            dofs.of_cells.shape[1] // self._dim,
            load(dofs.comm, "tabulate"),
        )
        _entries[a] = _entries.get(a, 0) + complex.cells.total * dofs.of_cells.shape[1] ** 2
        if a not in _terms and _entries[a] >= LEAST_FOR_TERMS:
            suits = dofs.V.dofmap.bs == self._dim and geometry.is_affine(complex.mesh)
            _terms[a] = pointwise_terms(a) if suits else None
        self._terms = [(term, tensors.evaluator(term)) for term in _terms.get(a) or ()]
        self._tables: dict[int, ScalarArray] = {}
        self.serve = bool(self._terms)
        if self.serve and anywhere(dofs.comm, self._differ(tensors.sample(8))):
            _terms[a], self._terms, self.serve = None, [], False
        self.are_scalar = {term.shape[1] for term, _ in self._terms} == {1}

    def layer(self, cells: IntArray, blocks: int) -> ScalarArray | None:
        """Return for some local cells the sum of any terms with so many blocks, flat."""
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

    def on_cells(self, cells: IntArray) -> ScalarArray:
        """Return what :meth:`Tensors.on_cells` does."""
        tensors, dim, nodes = self._tensors.on_cells(cells, not self.serve), self._dim, self._nodes
        for part in chunks(cells.size, (dim * nodes) ** 2) if self.serve else ():
            by_block = tensors[part].reshape(-1, nodes, dim, nodes, dim).transpose(0, 2, 4, 1, 3)
            if (scalar := self.layer(cells[part], 1)) is not None:
                for axis in range(dim):
                    by_block[:, axis, axis] += scalar.reshape(-1, nodes, nodes)
            if (blocks := self.layer(cells[part], dim**2)) is not None:
                by_block += blocks.reshape(-1, dim, dim, nodes, nodes)
        return tensors

    def _differ(self, cells: IntArray) -> bool:
        true = self._tensors.on_cells(cells)
        return bool((_largest(self.on_cells(cells) - true) > 1e-11 * _largest(true)).any())


def _largest(matrices: Array) -> Array:
    return np.asarray(np.abs(matrices).max(axis=(1, 2)))
