"""The multigrid cycle, with smoothed aggregation below the level that a caller gives."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dolfinx_divfree._arrays import SCALAR, Array, Operator, ScalarArray
from dolfinx_divfree._linalg.multigrid.smoother import Smoother
from dolfinx_divfree._linalg.multigrid.symmetric import SymmetricMatrix
from dolfinx_divfree._linalg.multigrid.transfer import Interpolation
from dolfinx_divfree._linalg.sparse import Rows
from dolfinx_divfree._parallel.exchange import Layout
from dolfinx_divfree._parallel.forest import Forest
from dolfinx_divfree._parallel.loader import load
from dolfinx_divfree._parallel.numbering import Ghosted

_STRONG = 0.25
"""The fraction of a row's strongest coupling from which another counts."""
_DAMPING = 2 / 3
_COARSEST = 1000
_CHEAP = 4
"""A level that has so many times fewer entries than the one above it is visited twice."""


class Solver(Protocol):
    """A definite approximation of a matrix's inverse.

    Attributes:
        entries: The numbers that one use reads on this rank, as a measure of its cost.
    """

    entries: float

    def apply(self, b: Array, x: Array) -> None:
        """Set the owned ``x`` to its product with ``b``. Collective."""


class Additive(Protocol):
    """What improves an iterate by a linear function of its residual, at the cost of ``entries``."""

    entries: float

    def add(self, residual: Array, x: Array) -> None:
        """Add the correction for a residual to the owned ``x``. Collective."""


class Correction:
    """An interpolation, and a solver on its coarse level. Construction is collective."""

    def __init__(
        self,
        matrix: SymmetricMatrix,
        interpolation: Interpolation,
        coarse: Rows,
        solver: Callable[[Rows], Solver] | None = None,
    ) -> None:
        """Take the two levels' matrices, and what builds any solver but :func:`multigrid`."""
        self._interpolation, self.weight = interpolation, 1.0
        comm = matrix.layout.comm
        fine, below = comm.allreduce(np.array([2 * matrix.arrays[2].size, coarse.matrix.nnz]))
        self._coarse = solver(coarse) if solver else multigrid(coarse, twice=_CHEAP * below < fine)
        self.entries: float = interpolation.entries + self._coarse.entries

    def add(self, residual: Array, x: Array) -> None:
        """Add ``weight`` times the coarse solution for a residual to ``x``. Collective."""
        coarse = self._interpolation.restrict(residual)
        correction = np.empty_like(coarse)
        self._coarse.apply(coarse, correction)
        self._interpolation.prolong(self.weight * correction, x)


class Level:
    """A sweep, a coarse correction, and a sweep back."""

    def __init__(self, smoother: Smoother, correction: Additive) -> None:
        self._smoother, self._correction = smoother, correction
        self.entries: float = 2 * smoother.entries + correction.entries

    def apply(self, b: Array, x: Array) -> None:
        """Set ``x`` to one cycle's solution. Collective."""
        workspace = self._smoother.workspace
        self._smoother.forwards(b, x, workspace)
        self._correction.add(workspace, x)
        self._smoother.backwards(b, x, workspace)


class Sequence:
    """Solvers in a symmetric order, each on the residual that the last one leaves."""

    def __init__(self, matrix: SymmetricMatrix, solvers: list[Solver]) -> None:
        self._matrix, self._solvers = matrix, solvers
        self.entries: float = sum(each.entries + matrix.entries for each in solvers)

    def apply(self, b: Array, x: Array) -> None:
        """Set ``x`` to their joint solution."""
        image, step = np.empty_like(b), np.empty_like(b)
        self._solvers[0].apply(b, x)
        for solver in self._solvers[1:]:
            self._matrix.multiply(x, image)
            solver.apply(np.subtract(b, image, out=image), step)
            x += step


class _Factored:
    """A small matrix, which every rank factors whole."""

    def __init__(self, rows: Rows) -> None:
        layout = self._layout = rows.columns.layout
        whole = sparse.vstack(layout.comm.allgather(rows.with_global_columns()), format="csc")
        diagonal = whole.diagonal().real
        self._scale = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
        # The coarse functions may depend on each other.
        scale = sparse.diags_array(self._scale)
        whole = scale @ whole @ scale + sparse.diags_array(np.where(diagonal > 0, 1e-14, 1))
        options = {"SymmetricMode": True}
        self._lu = (
            splu(whole.tocsc(), "MMD_AT_PLUS_A", 0, options=options) if layout.total else None
        )
        self.entries: float = 0 if self._lu is None else self._lu.nnz / layout.comm.size

    def apply(self, b: Array, x: Array) -> None:
        layout = self._layout
        if self._lu is not None:
            whole: ScalarArray = np.empty(layout.total, dtype=b.dtype)
            layout.comm.Allgatherv(b, [whole, np.diff(layout.offsets)])
            whole = self._scale * self._lu.solve(self._scale * whole)
            x[:] = whole[layout.start : layout.start + layout.size]


def multigrid(rows: Rows, twice: bool = False) -> Solver:
    """Return one cycle of smoothed aggregation or two, or a small matrix's factors. Collective."""
    if rows.columns.layout.total <= _COARSEST:
        return _Factored(rows)
    lower = SymmetricMatrix.of_rows(rows)
    level = Level(Smoother(lower), aggregation(rows, lower))
    return Sequence(lower, [level, level]) if twice else level


def cycle_of(rows: Rows, twice: bool = False) -> Operator:
    """Return :func:`multigrid` as a function of owned values, real or complex. Collective."""
    solver = multigrid(Rows(rows.columns, rows.matrix.astype(SCALAR, copy=False)), twice)

    def apply(b: Array) -> Array:
        solver.apply(np.ascontiguousarray(b, SCALAR), x := np.empty(b.size, dtype=SCALAR))
        return x if np.iscomplexobj(b) else x.real

    return apply


def aggregation(rows: Rows, matrix: SymmetricMatrix) -> Correction:
    """Return the levels of smoothed aggregation for a matrix, given in both forms. Collective."""
    interpolation = smoothed_aggregates(rows, matrix)
    return Correction(matrix, interpolation, interpolation.galerkin(matrix))


def smoothed_aggregates(rows: Rows, matrix: SymmetricMatrix) -> Interpolation:
    """Return the interpolation from aggregates, which follow strong couplings across ranks."""
    nodes, layout, arrays = rows.columns, rows.columns.layout, rows.arrays
    library, most, ids = load(layout.comm, "aggregation"), np.empty(layout.size), nodes.ids
    library.strongest(*arrays, most)
    most, parent = nodes.extend(most), np.full(layout.size, -1, dtype=np.int32)
    library.aggregate(*arrays, most, ids, _STRONG, parent, np.zeros(layout.size, dtype=bool))

    founders = parent == np.arange(layout.size)
    coarse, number = Layout.of(layout.comm, int(founders.sum())), np.zeros(layout.size)
    number[founders] = coarse.owned + 1
    above = np.where(founders | (parent < 0), -1, ids[parent])
    number = Forest(layout, above, above, np.zeros(layout.size, dtype=np.int8)).spread(number)
    aggregates = Ghosted(coarse, nodes.extend(number.astype(np.int64) - 1))

    starts = np.empty(layout.size + 1, dtype=np.int32)
    columns, weights = np.empty(rows.matrix.nnz, dtype=np.int32), np.empty(rows.matrix.nnz)
    where = np.full(aggregates.size, -1, dtype=np.int32)
    library.smooth(
        *arrays, most, _STRONG, _DAMPING, aggregates.indices, starts, columns, weights, where
    )
    return Interpolation(matrix, aggregates, starts, columns[: starts[-1]], weights[: starts[-1]])
