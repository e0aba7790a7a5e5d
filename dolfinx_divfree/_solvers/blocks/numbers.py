"""A few real unknowns in the block iteration: a border of the preconditioner, solved exactly."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from scipy import linalg

from dolfinx_divfree._arrays import SCALAR, Array, FloatArray, IntArray, ScalarArray
from dolfinx_divfree._errors import NotApplicableError
from dolfinx_divfree._parallel.exchange import Layout
from dolfinx_divfree._solvers.blocks.dof_part import DofPart
from dolfinx_divfree._solvers.blocks.part import Neighbours, Plan

type Step = tuple[ScalarArray, ScalarArray]
"""A vector of all the parts' unknowns, and its image under the whole operator."""


class NumbersPart(DofPart):
    """A real space, or a null space's multipliers. All its blocks are couplings."""

    keeps_own_block = False

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self.free = plan.constraint.free[: self.size]
        self._weights, self.scale = np.ones(self.size), np.ones(self.size)
        self._judged = int(not plan.constraint.fields[0].is_border)

    def expected_seconds(self) -> float:
        """Return nothing: each number costs one step of the others."""
        return 0.0

    def update(self, neighbours: Neighbours) -> None:
        """Do nothing: :class:`Bordering` does the work."""

    def forces(self, u: Array) -> ScalarArray:
        """Return zeros."""
        return 0 * u

    def precondition(self, residual: Array) -> ScalarArray:
        """Return zeros."""
        return 0 * residual

    def norms(self, x: Array) -> FloatArray:
        """Return the Euclidean norm twice."""
        return self._by_diagonal(x)


class Bordering:
    """The Schur complement of the numbers, with the other parts' preconditioner as their inverse.

    Construction and use are collective.

    Attributes:
        scale: For each owned number, about the change that a unit residual of its equation asks.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        numbers: IntArray,
        size: int,
        multiply: Callable[[Array], ScalarArray],
        others: Callable[[Array], Step],
    ) -> None:
        """Take the owned numbers' places in a vector of a size, the operator, and that inverse."""
        self._numbers, self._layout = numbers, Layout.of(comm, numbers.size)
        self._steps, self._images = np.zeros((2, self._layout.total, size), dtype=SCALAR)
        for n, (step, image) in enumerate(zip(self._steps, self._images, strict=True)):
            step[numbers] = self._layout.owned == n
            response, its_image = others(column := multiply(step))
            step -= response
            image[:] = column - its_image
        schur = np.transpose([self._gathered(each) for each in self._images])
        # The numbers have units of their own, and a null space makes some entries huge.
        sizes = np.where(schur.diagonal() != 0, abs(schur.diagonal()), abs(schur).max(axis=1))
        self._sizes = np.where(sizes > 0, sizes, 1)
        unit = np.nan_to_num(schur / self._sizes[:, None])
        unit, (units, _) = linalg.matrix_balance(unit, permute=False, separate=True)
        if np.linalg.matrix_rank(unit, rtol=1e-14) < len(unit):
            raise NotApplicableError("the equations of the real unknowns are singular")
        self._inverse = units[:, None] * np.linalg.inv(unit) / units
        self.scale = 1 / self._sizes[self._layout.owned]

    def complete(self, residual: Array, step: Step) -> Step:
        """Return the other parts' step for a residual, changed so as to meet the numbers' rows."""
        values = self._inverse @ (self._gathered(residual - step[1]) / self._sizes)
        return step[0] + values @ self._steps, step[1] + values @ self._images

    def _gathered(self, vector: Array) -> ScalarArray:
        return np.concatenate(self._layout.comm.allgather(vector[self._numbers]))
