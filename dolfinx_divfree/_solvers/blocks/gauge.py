"""A gauged potential in the block iteration."""

import numpy as np

from dolfinx_divfree._arrays import Array, FloatArray, ScalarArray
from dolfinx_divfree._errors import NotApplicableError
from dolfinx_divfree._solvers.blocks.dof_part import DofPart
from dolfinx_divfree._solvers.blocks.part import Neighbours, Plan, inverse_root
from dolfinx_divfree._solvers.maxwell.conductors import ConductorIteration
from dolfinx_divfree._solvers.maxwell.iteration import CurlIteration

_FALL = 1e-3
"""What the inner iteration gains in each outer step. The trees roughen any error that it leaves."""


class GaugePart(DofPart):
    """Its equations are those off the tree. Only the energy is judged: the rest is the gauge."""

    is_swept = True

    def __init__(self, plan: Plan, iteration: CurlIteration | ConductorIteration) -> None:
        super().__init__(plan)
        if plan.P:
            raise NotApplicableError("a gauge takes no block of P")
        self._iteration, self._fall = iteration, plan.means.krylov.options.number("ksp_rtol", _FALL)

    def expected_seconds(self) -> float:
        """Return the cost of a few inner solves."""
        return 2.5 * self._iteration.expected_seconds()

    def update(self, neighbours: Neighbours) -> None:
        """Take the form's current data."""
        assert self._plan.a is not None
        self._iteration.update(self._plan.a)
        diagonal, self.step_seconds = self._iteration.diagonal, self.expected_seconds() / 8
        self._weights, self.scale = np.sqrt(diagonal), inverse_root(diagonal)

    def forces(self, u: Array) -> ScalarArray:
        """Return ``a(u, v)`` on the local dofs."""
        return self._iteration.apply(u)

    def precondition(self, residual: Array) -> ScalarArray:
        """Return the gauged potential of a few steps."""
        return self._iteration.approximate(self._numbering.extend(residual), self._fall)[
            : self.size
        ]

    def norms(self, x: Array) -> FloatArray:
        """Return the energy norm twice."""
        return super().norms(x)[:, [0, 0]]

    def force_norms(self, residual: Array) -> FloatArray:
        """Return the norm of the scaled equations twice."""
        return super().force_norms(residual)[:, [0, 0]]

    def units(self, x: Array) -> FloatArray:
        """Return the unit of the scaled equations twice."""
        return super().units(x)[:, [0, 0]]

    def _equations(self, forces: Array) -> ScalarArray:
        return self._constraint.imbalance(forces)[: self.size]
