"""A bilinear form on a space and on a subspace: ``A``, and the matrix ``Z^H A Z``."""

from abc import ABC, abstractmethod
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
from dolfinx_divfree._parallel.numbering import Ghosted
from dolfinx_divfree._spaces.constraints.interface import SpaceConstraint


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


class ReducedSystem(ABC):
    """Construction and every method are collective.

    Attributes:
        matrix: The reduced matrix.
        diagonal: About the size of each owned entry on the diagonal of ``A``.
    """

    matrix: PETSc.Mat
    diagonal: FloatArray

    @abstractmethod
    def update(self) -> None:
        """Take the form's current data into :meth:`apply` and :attr:`diagonal`."""

    @abstractmethod
    def reduce(self) -> None:
        """Put the form's current data into :attr:`matrix`, which keeps its pattern."""

    @abstractmethod
    def apply(self, u: Array) -> ScalarArray:
        """Return ``A u`` on the local dofs."""

    @abstractmethod
    def restrict(self, b: Array) -> ScalarArray:
        """Return the owned part of ``Z^H b``."""

    @abstractmethod
    def expand(self, c: Array) -> ScalarArray:
        """Return the local dofs of ``Z c``."""

    @abstractmethod
    def gains(self) -> FloatArray:
        """Return the size of the terms in block ``i`` of ``A u``, for dofs of size 1 in ``j``."""

    @abstractmethod
    def unreduced_sizes(self, b: Array) -> FloatArray:
        """Return for each block the least size of a load that could restrict to ``b``."""

    def moved_by(self, b: Array) -> BoolArray:
        """Return which blocks of the solution a reduced right-hand side can move from zero."""
        return np.ones(1, dtype=bool)

    def keep(self, c: Array, blocks: BoolArray) -> Array:
        """Return reduced values with zeros but in the marked blocks. Not collective."""
        return c

    def scaling(self) -> tuple[FloatArray, FloatArray] | None:
        """Return factors on the matrix's owned rows and columns, if its blocks differ in units."""
        return None


class _OnOneSpace(ReducedSystem):
    def __init__(self, a: fem.Form, span: Span, name: str) -> None:
        self._ignored, self._a, self._name = span.ignored, a, f"the bilinear form {name}"
        self._dofs, self._Z = span.dofs, span.matrix
        self._norm = self._Z.norm(PETSc.NormType.NORM_1) or 1.0
        self.update()
        self.reduce()

    def restrict(self, b: Array) -> ScalarArray:
        return multiply(self._Z, b, transpose=True)

    def expand(self, c: Array) -> ScalarArray:
        return self._dofs.numbering.extend(multiply(self._Z, c))

    def gains(self) -> FloatArray:
        return np.array([[largest(self._dofs.comm, self.diagonal)]])

    def unreduced_sizes(self, b: Array) -> FloatArray:
        return np.array([largest(self._dofs.comm, b) / self._norm])


def reduced_system(a: fem.Form, span: Span, name: str = "a") -> ReducedSystem:
    """Return the system of a form, by the faster way where its kernels allow. Collective."""
    kind = _Assembled if why_no_tensors(a, span.dofs) else _ByElements
    return kind(a, span, name)


class _Assembled(_OnOneSpace):
    """DOLFINx assembles ``A``, and PETSc reduces it."""

    def update(self) -> None:
        with PETSc.Log.Event("DivFreeAssemble"):
            self._full = assemble_matrix(self._a, self._dofs, self._ignored, self._name)
        self.diagonal = np.abs(self._full.getDiagonal().array)

    def reduce(self) -> None:
        with PETSc.Log.Event("DivFreeReduce"):
            reduced = self._full.ptap(self._Z)
        self.matrix = reduced.copy(self.matrix, True) if "matrix" in vars(self) else reduced

    def apply(self, u: Array) -> ScalarArray:
        return self._dofs.numbering.extend(multiply(self._full, u))


class _ByElements(_OnOneSpace):
    """Each cell's and each facet's tensor is reduced by itself, and ``A`` is never assembled."""

    def update(self) -> None:
        dofs, ignored = self._dofs, self._ignored
        with PETSc.Log.Event("DivFreeAssemble"):
            form = Tensors(self._a, dofs)
            cells: list[IntArray] = [np.arange(form.last_cell, dtype=np.int32)[:, None], form.pairs]
            self._tensors: list[Array] = []  # The old ones go first.
            entries = (form.last_cell + 4 * len(form.pairs)) * dofs.of_cells.shape[1] ** 2
            size, cure = (
                entries * np.dtype(SCALAR).itemsize,
                "Lower the degree, or use fewer cells.",
            )
            require_memory(dofs.complex.comm, size, f"Tabulating {self._name}", cure)
            self._tensors = [
                CellTerms(self._a, dofs, form).on_cells(cells[0][:, 0]),
                form.on_pairs(),
            ]
            diagonal, total = np.zeros(dofs.numbering.size), 0.0
            for members, tensors in zip(cells, self._tensors, strict=True):
                indices = dofs.of_cells[members].reshape(tensors.shape[:2])
                if ignored is not None:
                    tensors[ignored[indices]] = tensors.transpose(0, 2, 1)[ignored[indices]] = 0
                entries = np.abs(np.einsum("eii->ei", tensors))
                diagonal += np.bincount(indices.ravel(), entries.ravel(), diagonal.size)
                total += abs(tensors.sum())
            require_finite(dofs.complex.comm, np.array(total), self._name)
            self.diagonal = dofs.numbering.combine(diagonal)[: dofs.numbering.layout.size]
        self._cells = cells

    def reduce(self) -> None:
        with PETSc.Log.Event("DivFreeReduce"):
            if "matrix" not in vars(self):
                self._prepare(self._cells)
            self._reduce()

    def apply(self, u: Array) -> ScalarArray:
        product = self._dofs.zeros()
        for elements, tensors in zip(self._elements, self._tensors, strict=True):
            self._library.apply(*elements, tensors, np.ascontiguousarray(u, SCALAR), product)
        return self._dofs.numbering.combine(product)

    def _prepare(self, cells: list[IntArray]) -> None:
        """Find the columns of ``Z`` that each element touches, and so the matrix's pattern."""
        dofs, numbering = self._dofs, self._dofs.numbering
        comm, self._library = numbering.layout.comm, load(numbering.layout.comm, "elements")
        frames = dofs.of_cells.shape[1], dofs.of_cells, *dofs.reference_frames
        self._elements = [(*members.shape, members, *frames) for members in cells]

        layout = Layout.of(comm, self._Z.getLocalSize()[1])
        Z = owned_rows(self._Z)
        Z = with_ghost_rows(Z, numbering.ghosts, numbering.size - numbering.layout.size)
        self._columns = Ghosted(layout, Z.indices)
        self._basis = Z.indptr.astype(np.int64), self._columns.indices, Z.data

        members = [dofs.of_cells[each].reshape(-1, each.shape[1] * frames[0]) for each in cells]
        sizes = np.repeat([each.shape[1] for each in members], [len(each) for each in members])
        flat = np.concatenate([each.ravel() for each in members])
        self._touched = self._product((np.r_[0, np.cumsum(sizes)], flat), self._basis[:2])
        self._pattern = self._product(_transposed(self._touched, self._columns.size), self._touched)

        starts, columns = self._pattern
        ids, owned = self._columns.ids, starts[layout.size]
        self._ids = ids.astype(PETSc.IntType)
        rows = sparse.csr_array(
            (np.ones(owned, np.int8), self._ids[columns[:owned]], starts[: layout.size + 1]),
            shape=(layout.size, layout.total),
        )
        if comm.size > 1:
            far = np.repeat(ids[layout.size :], np.diff(starts[layout.size :]))
            far = Entries.of(far, ids[columns[owned:]], 1.0).owned_rows(layout, layout.total)
            rows = rows.sorted_indices() + far
        self.matrix = matrix_from_rows(layout, layout, rows)

    def _product(
        self, left: tuple[IntArray, ...], right: tuple[IntArray, ...]
    ) -> tuple[IntArray, IntArray]:
        """Return the sorted pattern of a product whose columns are those of ``Z``."""
        starts, size = np.empty(left[0].size, dtype=np.int64), self._columns.size
        self._library.unite(starts.size - 1, *left, *right, starts, None, np.full(size, -1))
        items = np.empty(starts[-1], dtype=np.int32)
        self._library.unite(starts.size - 1, *left, *right, starts, items, np.full(size, -1))
        return _transposed(_transposed((starts, items), size), starts.size - 1)

    def _reduce(self) -> None:
        (starts, touched), values = self._touched, np.zeros(self._pattern[1].size, dtype=SCALAR)
        room = (2 * self._dofs.of_cells.shape[1] + 1) * int(np.diff(starts).max(initial=0))
        work = np.empty(self._columns.size, np.int32), np.empty(room), np.empty(room, SCALAR)
        for elements, tensors in zip(self._elements, self._tensors, strict=True):
            arguments = *self._basis, starts, touched, *self._pattern, values, *work
            self._library.reduce(*elements, tensors, *arguments)
            starts = starts[len(tensors) :]
        self.matrix.zeroEntries()
        rows, columns = self._pattern[0].astype(PETSc.IntType), self._ids[self._pattern[1]]
        self.matrix.setValuesIJV(rows, columns, values, addv=True, rowmap=self._ids)
        self.matrix.assemble()


def _transposed(pattern: tuple[IntArray, IntArray], width: int) -> tuple[IntArray, IntArray]:
    starts, items = pattern
    starts = starts.astype(np.int32 if items.size < 2**31 else np.int64)
    arrays = np.ones(items.size, dtype=np.int8), items, starts
    transpose = sparse.csr_array(arrays, shape=(starts.size - 1, width)).tocsc()
    return transpose.indptr.astype(np.int64), transpose.indices.astype(np.int32, copy=False)
