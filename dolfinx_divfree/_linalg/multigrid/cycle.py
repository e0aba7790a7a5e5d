"""Multigrid cycles, as preconditioners for a Hermitian positive definite matrix ``A``.

With a Gauss-Seidel sweep ``S`` and an interpolation ``P`` from a coarse level, one cycle for
``A x = b`` is

    x  = S b                        (forward sweep)
    x += P C P^T (b - A x)          (coarse-grid correction)
    x += S^H (b - A x)              (backward sweep)

where ``C`` approximates the inverse of the coarse matrix, which is usually ``P^T A P``. The cycle
is a Hermitian operator, so it may precondition CG.

:func:`multigrid` and :func:`multigrid_operator` build all levels from the matrix, by smoothed
aggregation. A caller that knows a better first coarse space, from a mesh, puts it into a
:class:`Correction` and that into a :class:`Level`. The levels below it then come from smoothed
aggregation.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from dolfinx_divfree._arrays import SCALAR, Array, Operator
from dolfinx_divfree._linalg.multigrid.aggregation import smoothed_aggregates
from dolfinx_divfree._linalg.multigrid.coarsest import RedundantLU
from dolfinx_divfree._linalg.multigrid.smoother import Smoother
from dolfinx_divfree._linalg.multigrid.symmetric import SymmetricMatrix
from dolfinx_divfree._linalg.multigrid.transfer import Interpolation
from dolfinx_divfree._linalg.sparse import Rows
from dolfinx_divfree._parallel.messages import allreduce

_MAX_COARSEST_SIZE = 1000
"""A matrix of at most so many rows is cheap enough for every rank to factor it whole."""
_W_CYCLE_RATIO = 4
"""A level that has this many times fewer entries than the one above it is visited twice, as in a
W-cycle. Both visits together then cost less than half as much as the level above."""
_MOST_VISITS = 8
"""No level is visited more often in one cycle. Each visit takes its rounds of communication, which
would otherwise grow like a power of the mesh. Meshes of a few million cells stay below this."""


class Solver(Protocol):
    """A positive definite approximation of a matrix's inverse.

    Attributes:
        entries: How many matrix entries one application reads on this rank. It measures the cost.
    """

    entries: float

    def apply(self, b: Array, x: Array) -> None:
        """Set ``x`` to the approximate solution for ``b``. Both are owned values. Collective."""


class SubspaceCorrection(Protocol):
    """A subspace correction, which improves an iterate by a linear function of its residual.

    Attributes:
        entries: How many matrix entries one application reads on this rank. It measures the cost.
    """

    entries: float

    def add(self, residual: Array, x: Array) -> None:
        """Add the correction for ``residual`` to ``x``. Both are owned values. Collective."""


class Correction:
    """The coarse-grid correction ``x += weight P C P^T r``, for a residual ``r``.

    Attributes:
        weight: It starts as 1. A caller that keeps the correction for a multiple of the matrix
            sets it to the inverse of that multiple.
        entries: The cost, as for :class:`SubspaceCorrection`.
    """

    def __init__(
        self,
        matrix: SymmetricMatrix,
        interpolation: Interpolation,
        coarse: Rows,
        solver: Callable[[Rows], Solver] | None = None,
        visits: int = 1,
    ) -> None:
        """Build the solver on the coarse level. Collective.

        Args:
            matrix: The matrix of the fine level.
            interpolation: ``P``.
            coarse: The matrix of the coarse level.
            solver: Builds ``C`` from that matrix. By default ``C`` is one cycle of
                :func:`multigrid`, or two if they are cheap.
            visits: How often a whole cycle comes to the fine level.
        """
        self._interpolation = interpolation
        self.weight = 1.0
        # The fine matrix stores only one of its triangles.
        counts = np.array([2 * matrix.arrays.blocks.size, coarse.matrix.nnz])
        fine_entries, coarse_entries = allreduce(matrix.layout.comm, counts)
        if solver:
            self._coarse_solver = solver(coarse)
        else:
            is_cheap = _W_CYCLE_RATIO * coarse_entries < fine_entries
            self._coarse_solver = multigrid(coarse, is_cheap and visits < _MOST_VISITS, visits)
        self.entries: float = interpolation.entries + self._coarse_solver.entries

    def add(self, residual: Array, x: Array) -> None:
        """Add the correction for ``residual`` to ``x``. Both are owned values. Collective."""
        coarse_residual = self._interpolation.restrict(residual)
        coarse_solution = np.empty_like(coarse_residual)
        self._coarse_solver.apply(coarse_residual, coarse_solution)
        self._interpolation.prolong(self.weight * coarse_solution, x)


class Level:
    """The :class:`Solver` that makes a forward sweep, a correction, and a backward sweep."""

    def __init__(self, smoother: Smoother, correction: SubspaceCorrection) -> None:
        self._smoother = smoother
        self._correction = correction
        self.entries: float = 2 * smoother.entries + correction.entries

    def apply(self, b: Array, x: Array) -> None:
        """Set ``x`` to the result of one cycle from zero, for the owned ``b``. Collective."""
        residual = self._smoother.workspace
        self._smoother.forward_sweep(b, x, residual)
        self._correction.add(residual, x)
        self._smoother.backward_sweep(b, x, workspace=residual)


class Sequence:
    """The multiplicative combination of solvers: each acts on the residual that is left to it.

    The result is Hermitian if the list of solvers reads the same in both directions.
    """

    def __init__(self, matrix: SymmetricMatrix, solvers: list[Solver]) -> None:
        self._matrix = matrix
        self._solvers = solvers
        self.entries: float = sum(solver.entries + matrix.entries for solver in solvers)

    def apply(self, b: Array, x: Array) -> None:
        """Set ``x`` to the result of all solvers in turn, for the owned ``b``. Collective."""
        residual = np.empty_like(b)
        step = np.empty_like(b)
        self._solvers[0].apply(b, x)
        for solver in self._solvers[1:]:
            self._matrix.multiply(x, residual)
            np.subtract(b, residual, out=residual)
            solver.apply(residual, step)
            x += step


def multigrid(rows: Rows, twice: bool = False, visits: int = 1) -> Solver:
    """Return a cycle of smoothed aggregation for a matrix, or a direct solver if it is small.

    Collective. With ``twice``, the solver makes two cycles. An outer one calls it ``visits`` times.
    """
    if rows.columns.layout.total <= _MAX_COARSEST_SIZE:
        return RedundantLU(rows)
    matrix = SymmetricMatrix.of_rows(rows)
    cycle = Level(Smoother(matrix), aggregation(rows, matrix, visits * (1 + twice)))
    return Sequence(matrix, [cycle, cycle]) if twice else cycle


def multigrid_operator(rows: Rows, twice: bool = False) -> Operator:
    """Return :func:`multigrid` as a function from an owned right-hand side to the owned solution.

    Both this call and the function are collective. The matrix and the vectors may be real in a
    complex build of PETSc, and a real right-hand side then gives a real solution.
    """
    solver = multigrid(Rows(rows.columns, rows.matrix.astype(SCALAR, copy=False)), twice)

    def apply(b: Array) -> Array:
        x = np.empty(b.size, dtype=SCALAR)
        solver.apply(np.ascontiguousarray(b, SCALAR), x)
        return x if np.iscomplexobj(b) else x.real

    return apply


def aggregation(rows: Rows, matrix: SymmetricMatrix, visits: int = 1) -> Correction:
    """Return the coarse-grid correction of smoothed aggregation, with all levels. Collective.

    Args:
        rows: The matrix, with both of its triangles.
        matrix: The same matrix, with blocks of width 1.
        visits: How often a whole cycle comes to this level.
    """
    interpolation = smoothed_aggregates(rows, matrix)
    return Correction(matrix, interpolation, interpolation.galerkin(matrix), visits=visits)
