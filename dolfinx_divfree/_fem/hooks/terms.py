"""A form's cell integrals on vector Lagrange elements, from its pointwise terms.

The terms are derived from the user's form, and so may be wrong where its own kernel is right. Each
cell's matrix is therefore multiplied by a random field, and compared with what FFCx's kernel for
the user's integrand gives on that field. A cell in which they differ takes the form's own kernel.
"""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, Array, BoolArray, IntArray, ScalarArray, chunks
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._fem.hooks.elements import Dofs
from dolfinx_divfree._fem.hooks.forms import ORIGINS, compile_form
from dolfinx_divfree._fem.hooks.integrands import Term, pointwise_terms, vectorised
from dolfinx_divfree._fem.hooks.spaces import Space
from dolfinx_divfree._fem.hooks.tensors import Tensors
from dolfinx_divfree._parallel.loader import load
from dolfinx_divfree._shortcuts import SIZES

_AGREEMENT = 1e-12
"""The difference of a cell's two products, over their largest entry, that is round-off."""


class _Probe:
    """The form's cell integrals on ``u = f d`` and ``v = q e``, for every scalar test function q.

    ``f`` is a random polynomial in each cell, and ``d`` and ``e`` are random vectors.
    No error in a cell's matrix vanishes on those but by chance, and they cost a third of a product
    with any vector field. Construction is collective.

    Attributes:
        form: The compiled linear form.
    """

    def __init__(self, a: fem.Form, dofs: Dofs) -> None:
        (form, options), mesh = ORIGINS[a], dofs.complex.mesh
        cell, family, variant = (
            mesh.basix_cell(),
            basix.ElementFamily.P,
            dofs.element.lagrange_variant,
        )
        S = fem.functionspace(
            mesh, basix.ufl.element(family, cell, dofs.degree, variant, discontinuous=True)
        )
        f, rng = fem.Function(S, dtype=SCALAR), np.random.default_rng(0)
        f.x.array[S.dofmap.list] = self._f = rng.uniform(-1, 1, dofs.element.dim)
        self._e, self._d = rng.uniform(0.5, 1.5, (2, dofs.complex.dim))
        fields = ufl.TestFunction(S) * ufl.as_vector(self._e), f * ufl.as_vector(self._d)
        inside = ufl.Form(form.integrals_by_type("cell"))
        action = ufl.replace(inside, dict(zip(form.arguments(), fields, strict=True)))
        self.form = compile_form(action, Space(S), 1, "a", **vectorised(options))

    def image(self, scalar: Array | None, blocks: Array | None) -> ScalarArray:
        """Return the form's vectors on some cells, according to their :meth:`CellTerms.layers`."""
        size, pairs, images = self._f.size, np.outer(self._e, self._d), []
        for layer, factors in ((scalar, np.array([pairs.trace()])), (blocks, pairs.ravel())):
            if layer is not None:
                products = (layer.reshape(-1, size) @ self._f).reshape(-1, factors.size, size)
                images.append(np.einsum("b,cbm->cm", factors, products))
        return np.asarray(sum(images))


@dataclass(frozen=True)
class _Compiled:
    """A form's terms, and what they are held against."""

    terms: list[Term]
    probe: _Probe


_compiled: WeakKeyDictionary[fem.Form, _Compiled | None] = WeakKeyDictionary()
_entries: WeakKeyDictionary[fem.Form, int] = WeakKeyDictionary()


class CellTerms:
    """The terms replace the form's own cell kernel, in the cells where they agree with it.

    Construction is collective.

    Attributes:
        are_scalar: Whether there are terms, and they act on each component alike.
    """

    def __init__(self, a: fem.Form, dofs: Dofs, tensors: Tensors) -> None:
        """Take the form's present data, in its tensors."""
        self._tensors, self._dim = tensors, dofs.complex.dim
        self._nodes = dofs.of_cells.shape[1] // self._dim
        self._library = load(dofs.comm, "tabulate")
        compiled = _compiled_once_it_pays(a, dofs)
        self._terms = [(t, tensors.evaluator(t)) for t in (compiled.terms if compiled else ())]
        self._tables: dict[int, ScalarArray] = {}
        self.are_scalar = {term.shape[1] for term, _ in self._terms} == {1}
        if compiled:
            self._probe, self._images = compiled.probe, Tensors(compiled.probe.form, dofs)
            # A last entry is for the index -1, which stands for a cell of another rank.
            self._is_checked, self._agrees = np.zeros((2, len(dofs.of_cells) + 1), dtype=bool)

    def layers(self, cells: IntArray) -> tuple[ScalarArray | None, ScalarArray | None, BoolArray]:
        """Return the integrals over some local cells, as far as the terms give them.

        Returns:
            Any matrices on the nodes that act on all components alike, a flat one for each cell;
            any such matrices for each pair of components; and the cells for which these are right.
            In the others they are zero.
        """
        if not self._terms:
            return None, None, np.zeros(cells.size, dtype=bool)
        scalar, blocks = self._layer(cells, 1), self._layer(cells, self._dim**2)
        if not self._is_checked[cells].all():
            self._agrees[cells] = self._agree(cells, scalar, blocks)
            self._is_checked[cells] = True
        served = self._agrees[cells]
        for layer in (scalar, blocks):
            if layer is not None:
                layer[~served] = 0
        return scalar, blocks, served

    def on_cells(self, cells: IntArray) -> ScalarArray:
        """Return what :meth:`Tensors.on_cells` does."""
        if not self._terms:
            return self._tensors.on_cells(cells)
        tensors, dim, nodes = self._tensors.on_cells(cells, inside=False), self._dim, self._nodes
        for part in chunks(cells.size, (dim * nodes) ** 2):
            scalar, blocks, served = self.layers(cells[part])
            by_block = tensors[part].reshape(-1, nodes, dim, nodes, dim).transpose(0, 2, 4, 1, 3)
            if scalar is not None:
                for axis in range(dim):
                    by_block[:, axis, axis] += scalar.reshape(-1, nodes, nodes)
            if blocks is not None:
                by_block += blocks.reshape(-1, dim, dim, nodes, nodes)
            if not served.all():
                tensors[part][~served] = self._tensors.on_cells(cells[part][~served])
        return tensors

    def _layer(self, cells: IntArray, blocks: int) -> ScalarArray | None:
        """Return for some local cells the sum of any terms with so many blocks, flat."""
        terms = [each for each in self._terms if each[0].shape[1] == blocks]
        if not terms:
            return None
        if blocks not in self._tables:
            self._tables[blocks] = np.vstack([term.table for term, _ in terms], dtype=SCALAR)
        table, count = self._tables[blocks], cells.size * blocks
        rows = [f(cells).transpose(0, 2, 1, 3).reshape(count, len(term.table)) for term, f in terms]
        total = np.empty((cells.size, blocks * table.shape[1]), dtype=SCALAR)
        factors = np.ascontiguousarray(np.hstack(rows))  # One cell's come in the other order.
        self._library.contract(count, *table.shape[::-1], factors, table, total)
        return total

    def _agree(
        self, cells: IntArray, scalar: ScalarArray | None, blocks: ScalarArray | None
    ) -> BoolArray:
        """Return in which cells the layers act on the random field as the form does."""
        true = self._images.on_cells(cells)
        with np.errstate(all="ignore"):  # A form may be undefined in inactive cells.
            gap = true - self._probe.image(scalar, blocks)
        return np.asarray(np.abs(gap).max(axis=1) <= _AGREEMENT * np.abs(true).max(axis=1))


def _compiled_once_it_pays(a: fem.Form, dofs: Dofs) -> _Compiled | None:
    """Count one more assembly of a form, and return its terms if it has any by now. Collective."""
    complex = dofs.complex
    _entries[a] = _entries.get(a, 0) + complex.cells.total * dofs.of_cells.shape[1] ** 2
    if a not in _compiled and _entries[a] >= SIZES.terms:
        suits = dofs.V.dofmap.bs == complex.dim and geometry.is_affine(complex.mesh)
        _compiled[a] = None
        if terms := suits and pointwise_terms(a):
            _compiled[a] = _Compiled(terms, _Probe(a, dofs))
    return _compiled.get(a)
