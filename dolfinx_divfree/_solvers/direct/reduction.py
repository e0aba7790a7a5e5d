"""The reduced matrix ``Z^H A Z`` of a bilinear form on one space.

There are two ways to it. In general DOLFINx assembles ``A``, and PETSc forms the triple product.
Where the form's kernels give element matrices ``A_e``, it is faster to sum ``Z_e^H A_e Z_e``, with
``Z_e`` the rows of ``Z`` for that element's dofs. An *element* is a cell, or the two cells at an
interior facet. Then ``A`` is never assembled. The loops of that are in ``elements.c``.
"""

from dataclasses import dataclass
from typing import Self

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from scipy import sparse

from dolfinx_divfree._arrays import SCALAR, Array, BoolArray, FloatArray, IntArray, ScalarArray
from dolfinx_divfree._errors import require_finite
from dolfinx_divfree._fem.hooks.elements import Dofs
from dolfinx_divfree._fem.hooks.forms import assemble_matrix
from dolfinx_divfree._fem.hooks.tensors import Tensors, why_no_tensors
from dolfinx_divfree._fem.hooks.terms import CellTerms
from dolfinx_divfree._linalg.matrices import largest, matrix_from_rows, multiply, owned_rows
from dolfinx_divfree._linalg.sparse import Entries, with_ghost_rows
from dolfinx_divfree._parallel.exchange import Layout
from dolfinx_divfree._parallel.loader import load
from dolfinx_divfree._parallel.memory import require_memory
from dolfinx_divfree._parallel.numbering import GhostedNumbering
from dolfinx_divfree._solvers.direct.system import ReducedSystem
from dolfinx_divfree._spaces.constraints.interface import SpaceConstraint

type _Pattern = tuple[IntArray, IntArray]
"""The starts of the rows, and the columns, of a compressed sparse matrix."""


@dataclass(frozen=True)
class Span:
    """A subspace by a basis.

    Attributes:
        dofs: The space.
        matrix: ``Z``, whose columns are the basis.
        ignored: Local dofs that are always zero, on which a form may be undefined.
    """

    dofs: Dofs
    matrix: PETSc.Mat
    ignored: BoolArray | None

    @classmethod
    def of(cls, constraint: SpaceConstraint) -> Self:
        """Return the fields that meet a constraint with no data. Collective."""
        return cls(constraint.dofs, constraint.basis.matrix, constraint.ignored)


def reduced_system(a: fem.Form, span: Span, name: str = "a") -> ReducedSystem:
    """Return the system of a form, which errors call by a ``name``. Collective."""
    if why_no_tensors(a, span.dofs):
        return _Assembled(a, span, name)
    return _ByElements(a, span, name)


class _OnOneSpace(ReducedSystem):
    """What the two ways share: the products with ``Z``."""

    def __init__(self, a: fem.Form, span: Span, name: str) -> None:
        self._a = a
        self._name = f"the bilinear form {name}"
        self._dofs = span.dofs
        self._ignored = span.ignored
        self._Z = span.matrix
        self._norm = self._Z.norm(PETSc.NormType.NORM_1) or 1.0
        self._has_matrix = False
        self.update()
        self.reduce()

    def restrict(self, b: Array) -> ScalarArray:
        return multiply(self._Z, b, transpose=True)

    def expand(self, c: Array) -> ScalarArray:
        return self._dofs.numbering.extend(multiply(self._Z, c))

    def gains(self, adjoint: bool = False) -> FloatArray:
        return np.array([[largest(self._dofs.comm, self.diagonal)]])

    def unreduced_sizes(self, b: Array) -> FloatArray:
        return np.array([largest(self._dofs.comm, b) / self._norm])


class _Assembled(_OnOneSpace):
    """DOLFINx assembles ``A``, and PETSc reduces it."""

    def update(self) -> None:
        with PETSc.Log.Event("DivFreeAssemble"):
            self._A = assemble_matrix(self._a, self._dofs, self._ignored, self._name)
        self.diagonal = np.abs(self._A.getDiagonal().array)

    def reduce(self) -> None:
        with PETSc.Log.Event("DivFreeReduce"):
            reduced = self._A.ptap(self._Z)
        self.matrix = reduced.copy(self.matrix, True) if self._has_matrix else reduced
        self._has_matrix = True

    def apply(self, u: Array, adjoint: bool = False) -> ScalarArray:
        return self._dofs.numbering.extend(multiply(self._A, u, adjoint))


class _ByElements(_OnOneSpace):
    """Each element's matrix is kept, and reduced by itself.

    The elements come in two groups, cells and pairs of cells, and each list has an entry for both.
    """

    def update(self) -> None:
        dofs = self._dofs
        with PETSc.Log.Event("DivFreeAssemble"):
            form = Tensors(self._a, dofs)
            cells = np.arange(form.cell_stop, dtype=np.int32)
            self._cells: list[IntArray] = [cells[:, None], form.pairs]
            self._tensors: list[Array] = []  # The old ones go first.
            entries = (cells.size + 4 * len(form.pairs)) * dofs.of_cells.shape[1] ** 2
            needed = entries * np.dtype(SCALAR).itemsize
            cure = "Lower the degree, or use fewer cells."
            require_memory(dofs.complex.comm, needed, f"Tabulating {self._name}", cure)
            self._tensors = [CellTerms(self._a, dofs, form).on_cells(cells), form.on_pairs()]
            self._finish_tensors()

    def reduce(self) -> None:
        with PETSc.Log.Event("DivFreeReduce"):
            if not self._has_matrix:
                self._find_pattern()
                self.matrix = self._empty_matrix()
                self._has_matrix = True
            self._fill_matrix()

    def apply(self, u: Array, adjoint: bool = False) -> ScalarArray:
        product = self._dofs.zeros()
        x = np.ascontiguousarray(u.conj() if adjoint else u, SCALAR)
        for elements, tensors in zip(self._elements, self._tensors, strict=True):
            self._library.apply(*elements, tensors, int(adjoint), x, product)
        return self._dofs.numbering.combine(product.conj() if adjoint else product)

    def _finish_tensors(self) -> None:
        """Put zeros on the ignored dofs, refuse what is not finite, and sum the diagonal."""
        dofs = self._dofs
        diagonal = np.zeros(dofs.numbering.size)
        checksum = 0.0
        for cells, tensors in zip(self._cells, self._tensors, strict=True):
            indices = dofs.of_cells[cells].reshape(tensors.shape[:2])
            if self._ignored is not None:
                is_ignored = self._ignored[indices]
                tensors[is_ignored] = 0
                tensors.transpose(0, 2, 1)[is_ignored] = 0
            entries = np.abs(np.einsum("eii->ei", tensors))
            diagonal += np.bincount(indices.ravel(), entries.ravel(), diagonal.size)
            checksum += abs(tensors.sum())
        require_finite(dofs.complex.comm, np.array(checksum), self._name)
        self.diagonal = dofs.numbering.combine(diagonal)[: dofs.numbering.layout.size]

    def _find_pattern(self) -> None:
        """Find the columns of ``Z`` that each element touches, and so the matrix's pattern.

        Both are in a local numbering of the columns: the owned ones, and then the others.
        """
        dofs = self._dofs
        numbering = dofs.numbering
        width = dofs.of_cells.shape[1]
        self._library = load(dofs.comm, "elements")
        # The first arguments of each kernel.
        self._elements = [
            (*cells.shape, cells, width, dofs.of_cells, *dofs.reference_frames)
            for cells in self._cells
        ]

        ghosts = numbering.size - numbering.layout.size
        Z = with_ghost_rows(owned_rows(self._Z), numbering.ghosts, ghosts)
        self._columns = GhostedNumbering(Layout.of(dofs.comm, self._Z.getLocalSize()[1]), Z.indices)
        self._global_columns = self._columns.ids.astype(PETSc.IntType)
        self._basis = Z.indptr.astype(np.int64), self._columns.indices, Z.data

        groups = [dofs.of_cells[each].reshape(-1, each.shape[1] * width) for each in self._cells]
        counts = np.repeat([each.shape[1] for each in groups], [len(each) for each in groups])
        of_elements = np.r_[0, np.cumsum(counts)], np.concatenate([each.ravel() for each in groups])
        self._touched = self._product(of_elements, self._basis[:2])
        touching = _transposed(self._touched, self._columns.size)
        self._pattern = self._product(touching, self._touched)

    def _empty_matrix(self) -> PETSc.Mat:
        """Return a matrix with that pattern. The rows of others' columns go to their owners."""
        layout = self._columns.layout
        starts, columns = self._pattern
        count = starts[layout.size]
        owned_columns = self._global_columns[columns[:count]]
        arrays = np.ones(count, np.int8), owned_columns, starts[: layout.size + 1]
        rows = sparse.csr_array(arrays, shape=(layout.size, layout.total))
        if layout.comm.size > 1:
            ids = self._columns.ids
            ghost_rows = np.repeat(ids[layout.size :], np.diff(starts[layout.size :]))
            entries = Entries.of(ghost_rows, ids[columns[count:]], 1.0)
            rows = rows.sorted_indices() + entries.owned_rows(layout, layout.total)
        return matrix_from_rows(layout, layout, rows)

    def _fill_matrix(self) -> None:
        starts, touched = self._touched
        values = np.zeros(self._pattern[1].size, dtype=SCALAR)
        most_touched = int(np.diff(starts).max(initial=0))
        room = (2 * self._dofs.of_cells.shape[1] + 1) * most_touched
        work = np.empty(self._columns.size, np.int32), np.empty(room), np.empty(room, SCALAR)
        for elements, tensors in zip(self._elements, self._tensors, strict=True):
            arguments = *self._basis, starts, touched, *self._pattern, values, *work
            self._library.reduce(*elements, tensors, *arguments)
            starts = starts[len(tensors) :]
        self.matrix.zeroEntries()
        row_starts = self._pattern[0].astype(PETSc.IntType)
        columns = self._global_columns[self._pattern[1]]
        self.matrix.setValuesIJV(
            row_starts, columns, values, addv=True, rowmap=self._global_columns
        )
        self.matrix.assemble()

    def _product(self, left: _Pattern, right: tuple[IntArray, ...]) -> _Pattern:
        """Return the sorted pattern of a product whose columns are those of ``Z``."""
        count = left[0].size - 1
        width = self._columns.size
        starts = np.empty(count + 1, dtype=np.int64)
        # The first pass only counts the entries.
        self._library.unite(count, *left, *right, starts, None, np.full(width, -1))
        columns = np.empty(starts[-1], dtype=np.int32)
        self._library.unite(count, *left, *right, starts, columns, np.full(width, -1))
        return _transposed(_transposed((starts, columns), width), count)


def _transposed(pattern: _Pattern, width: int) -> _Pattern:
    """Return the transpose of a pattern with so many columns. Its rows come sorted."""
    starts, columns = pattern
    starts = starts.astype(np.int32 if columns.size < 2**31 else np.int64)
    arrays = np.ones(columns.size, dtype=np.int8), columns, starts
    transpose = sparse.csr_array(arrays, shape=(starts.size - 1, width)).tocsc()
    return transpose.indptr.astype(np.int64), transpose.indices.astype(np.int32, copy=False)
