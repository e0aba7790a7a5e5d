"""Fast cell matrices on vector Lagrange elements, checked against the form's own kernel.

``integrands.py`` writes a bilinear form as a sum of *pointwise terms*. A term's cell matrix is the
product of the form's coefficients at the quadrature points with a fixed table of the reference
cell. This module evaluates those products, which takes far less time than FFCx's kernel does.

The terms are derived from the user's form, and so may be wrong where its own kernel is right. Each
cell's matrix is therefore multiplied by a random field, and compared with what FFCx's kernel for
the user's integrand gives on that field, as in Freivalds' test of a matrix product. A cell in which
they differ takes the form's own kernel.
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
from dolfinx_divfree._fem.hooks.integrands import Term, pointwise_terms, with_vectorisation
from dolfinx_divfree._fem.hooks.spaces import Space
from dolfinx_divfree._fem.hooks.tensors import Tensors
from dolfinx_divfree._parallel.loader import load
from dolfinx_divfree._shortcuts import SIZES

_AGREEMENT_TOLERANCE = 1e-12
"""A cell's two products agree if they differ by at most this fraction of their largest entry.

They sum in different orders, so this allows some thousands of times the machine precision.
"""


class _RandomProbe:
    """The form's cell integrals on ``u = f d`` and ``v = q e``, for every scalar test function q.

    ``f`` is one random polynomial, the same in each cell, and ``d`` and ``e`` are random vectors.
    No error in a cell's matrix vanishes on those but by chance, and they cost a third of a product
    with any vector field. Construction is collective.

    Attributes:
        form: The compiled linear form ``q -> a(f d, q e)``.
    """

    def __init__(self, a: fem.Form, dofs: Dofs) -> None:
        form, options = ORIGINS[a]
        mesh = dofs.complex.mesh
        element = basix.ufl.element(
            basix.ElementFamily.P,
            mesh.basix_cell(),
            dofs.degree,
            dofs.element.lagrange_variant,
            discontinuous=True,
        )
        scalars = fem.functionspace(mesh, element)

        rng = np.random.default_rng(0)
        self._f = rng.uniform(-1, 1, dofs.element.dim)
        # No component is near zero, so that every pair of components is tested.
        self._e, self._d = rng.uniform(0.5, 1.5, (2, dofs.complex.dim))
        f = fem.Function(scalars, dtype=SCALAR)
        f.x.array[scalars.dofmap.list] = self._f

        v = ufl.TestFunction(scalars) * ufl.as_vector(self._e)
        u = f * ufl.as_vector(self._d)
        cell_integrals = ufl.Form(form.integrals_by_type("cell"))
        action = ufl.replace(cell_integrals, dict(zip(form.arguments(), (v, u), strict=True)))
        self.form = compile_form(action, Space(scalars), 1, "a", **with_vectorisation(options))

    def predicted_vectors(self, scalar: Array | None, blocks: Array | None) -> ScalarArray:
        """Return the cell vectors that :attr:`form` has if these cell matrices are right.

        The arguments are as :meth:`CellTerms.layers` returns them, and the result has the shape
        ``(cells, nodes)``.
        """
        direction_products = np.outer(self._e, self._d)
        vectors = []
        if scalar is not None:
            vectors.append(self._times_f(scalar, np.array([direction_products.trace()])))
        if blocks is not None:
            vectors.append(self._times_f(blocks, direction_products.ravel()))
        return np.asarray(sum(vectors))

    def _times_f(self, matrices: Array, block_weights: Array) -> ScalarArray:
        """Multiply each block of each cell by ``f``, and return the weighted sum over blocks."""
        num_nodes = self._f.size
        products = matrices.reshape(-1, num_nodes) @ self._f
        products = products.reshape(-1, block_weights.size, num_nodes)
        return np.einsum("b,cbm->cm", block_weights, products)


@dataclass(frozen=True)
class _CompiledTerms:
    """A form's pointwise terms, and the probe that they are checked against."""

    terms: list[Term]
    probe: _RandomProbe


_compiled_terms: WeakKeyDictionary[fem.Form, _CompiledTerms | None] = WeakKeyDictionary()
"""The terms of each form for which they have been sought; ``None`` if it has none."""

_entries_assembled: WeakKeyDictionary[fem.Form, int] = WeakKeyDictionary()
"""The entries of cell matrices that each form has been asked for so far, on all ranks."""


class CellTerms:
    """A form's cell matrices: from its pointwise terms where those agree with its own kernel.

    A form has no terms until it has been assembled enough to pay for compiling them, and some forms
    never have any. Only construction is collective.

    Attributes:
        are_scalar: Whether there are terms, and they all act on each component alike.
    """

    def __init__(self, a: fem.Form, dofs: Dofs, tensors: Tensors) -> None:
        """Take a bilinear form, its space, and the tensors that hold its current data."""
        self._tensors = tensors
        self._dim = dofs.complex.dim
        self._nodes_per_cell = dofs.of_cells.shape[1] // self._dim
        self._library = load(dofs.comm, "tabulate")
        compiled = _terms_if_worthwhile(a, dofs)
        terms = compiled.terms if compiled else []
        self._evaluators = [(term, tensors.term_evaluator(term)) for term in terms]
        self._stacked_tables: dict[int, ScalarArray] = {}
        self.are_scalar = {term.num_blocks for term in terms} == {1}
        if compiled:
            self._probe = compiled.probe
            self._probe_tensors = Tensors(compiled.probe.form, dofs)
            # A last entry is for the index -1, which stands for a cell of another rank.
            self._is_checked = np.zeros(len(dofs.of_cells) + 1, dtype=bool)
            self._agrees = np.zeros(len(dofs.of_cells) + 1, dtype=bool)

    def layers(self, cells: IntArray) -> tuple[ScalarArray | None, ScalarArray | None, BoolArray]:
        """Return the cell integrals over some local cells, as far as the terms give them.

        Returns:
            Three arrays with a row for each cell. The first is the part that acts on all components
            alike, flattened from the shape ``(nodes, nodes)``. The second is the other part,
            flattened from ``(dim, dim, nodes, nodes)``. Either is ``None`` if the form has no such
            terms. The third marks the cells in which the two are right; in the others they are
            zero.
        """
        if not self._evaluators:
            return None, None, np.zeros(cells.size, dtype=bool)
        scalar = self._sum_of_terms(cells, num_blocks=1)
        blocks = self._sum_of_terms(cells, num_blocks=self._dim**2)
        if not self._is_checked[cells].all():
            self._agrees[cells] = self._agrees_with_kernel(cells, scalar, blocks)
            self._is_checked[cells] = True
        by_terms = self._agrees[cells]
        for part in (scalar, blocks):
            if part is not None:
                part[~by_terms] = 0
        return scalar, blocks, by_terms

    def on_cells(self, cells: IntArray) -> ScalarArray:
        """Return the matrices of some local cells, just as :meth:`Tensors.on_cells` does."""
        if not self._evaluators:
            return self._tensors.on_cells(cells)
        dim = self._dim
        nodes = self._nodes_per_cell
        matrices = self._tensors.on_cells(cells, cell_integrals=False)
        for chunk in chunks(cells.size, (dim * nodes) ** 2):
            scalar, blocks, by_terms = self.layers(cells[chunk])
            # This is a view of the matrices, with the shape (cells, dim, dim, nodes, nodes).
            by_block = matrices[chunk].reshape(-1, nodes, dim, nodes, dim).transpose(0, 2, 4, 1, 3)
            if scalar is not None:
                for axis in range(dim):
                    by_block[:, axis, axis] += scalar.reshape(-1, nodes, nodes)
            if blocks is not None:
                by_block += blocks.reshape(-1, dim, dim, nodes, nodes)
            if not by_terms.all():
                matrices[chunk][~by_terms] = self._tensors.on_cells(cells[chunk][~by_terms])
        return matrices

    def _sum_of_terms(self, cells: IntArray, num_blocks: int) -> ScalarArray | None:
        """Return the sum of the terms with so many blocks, as one flat row for each local cell.

        The terms' tables are stacked, so that one matrix product sums over all terms and points.
        The result is ``None`` if there are no such terms.
        """
        evaluators = [
            (term, evaluate) for term, evaluate in self._evaluators if term.num_blocks == num_blocks
        ]
        if not evaluators:
            return None
        if num_blocks not in self._stacked_tables:
            tables = [term.table for term, _ in evaluators]
            self._stacked_tables[num_blocks] = np.vstack(tables, dtype=SCALAR)
        table = self._stacked_tables[num_blocks]
        depth, entries_per_block = table.shape

        # Each block of each cell is one row, with a column for each row of the table.
        num_rows = cells.size * num_blocks
        values = [
            evaluate(cells).transpose(0, 2, 1, 3).reshape(num_rows, len(term.table))
            for term, evaluate in evaluators
        ]
        total = np.empty((cells.size, num_blocks * entries_per_block), dtype=SCALAR)
        # For a single cell, NumPy may return the stack in Fortran's order.
        coefficients = np.ascontiguousarray(np.hstack(values))
        self._library.contract(num_rows, entries_per_block, depth, coefficients, table, total)
        return total

    def _agrees_with_kernel(
        self, cells: IntArray, scalar: ScalarArray | None, blocks: ScalarArray | None
    ) -> BoolArray:
        """Return in which local cells these matrices act on the random field as the form does."""
        expected = self._probe_tensors.on_cells(cells)
        with np.errstate(all="ignore"):  # A form may be undefined in inactive cells.
            difference = expected - self._probe.predicted_vectors(scalar, blocks)
        errors = np.abs(difference).max(axis=1)
        return np.asarray(errors <= _AGREEMENT_TOLERANCE * np.abs(expected).max(axis=1))


def _terms_if_worthwhile(a: fem.Form, dofs: Dofs) -> _CompiledTerms | None:
    """Count one more assembly of a form, and return its terms if it has any by now. Collective.

    They are compiled once the form's assemblies add up to about the work of compiling them.
    """
    complex = dofs.complex
    entries = complex.cells.total * dofs.of_cells.shape[1] ** 2
    _entries_assembled[a] = _entries_assembled.get(a, 0) + entries
    if a not in _compiled_terms and _entries_assembled[a] >= SIZES.terms:
        _compiled_terms[a] = None
        is_vector_space = dofs.V.dofmap.bs == complex.dim
        if is_vector_space and geometry.is_affine(complex.mesh):
            terms = pointwise_terms(a)
            if terms:
                _compiled_terms[a] = _CompiledTerms(terms, _RandomProbe(a, dofs))
    return _compiled_terms.get(a)
