"""A gauged vector potential as a block of a coupled problem.

Its vector holds the potential's owned dofs, and its equations are those of the curl-curl form off
the gauge's tree. Its approximate inverse is a loose solve by the gauge's own iteration, so the
outer method must be flexible. Only the energy norm is judged: the plain one depends on the gauge.

With a block of ``P``, that iteration is for ``P``, and the form itself is assembled.
"""

from dolfinx_divfree._arrays import Array, FloatArray, ScalarArray
from dolfinx_divfree._solvers.field_block import FieldBlock
from dolfinx_divfree._solvers.interface import SolverContext
from dolfinx_divfree._solvers.maxwell.conductors import ConductorIteration
from dolfinx_divfree._solvers.maxwell.magnetostatics import Magnetostatics

_REDUCTION = 1e-3
"""What the inner iteration gains in each outer step, unless ``ksp_rtol`` says. The trees roughen
any error that it leaves."""
_OUTER_STEPS = 8
"""The steps that a coupled solve is expected to take."""
_ENERGY_TWICE = [0, 0]
"""Takes a pair of norms to that in which the energy stands for the plain one too."""


class GaugeBlock(FieldBlock):
    """Every method is collective."""

    is_swept = True

    def __init__(
        self, context: SolverContext, solver: Magnetostatics | ConductorIteration, seconds: float
    ) -> None:
        """Take the gauge's own solver on this context, and the block's expected cost in a solve."""
        super().__init__(context)
        self.step_seconds = seconds / _OUTER_STEPS
        self._solver = solver
        self._reduction = context.krylov.options.number("ksp_rtol", _REDUCTION)

    def update(self, keep: bool) -> None:
        """Take the form's current data."""
        self._solver.update(keep=False)
        if self.context.P:
            self.assembled.update()
        self.set_diagonal(self._solver.diagonal)

    def apply(self, u: Array) -> ScalarArray:
        """Return ``a(u, v)`` on the local dofs."""
        return super().apply(u) if self.context.P else self._solver.apply(u)

    def precondition(self, residual: Array) -> ScalarArray:
        """Return the gauged potential that a few steps give."""
        load = self.stack.numbering.extend(residual)
        return self._solver.approximate(load, self._reduction)[: self.size]

    def norms(self, x: Array) -> FloatArray:
        """Return the energy norm twice."""
        return super().norms(x)[_ENERGY_TWICE]

    def residual_norms(self, residual: Array) -> FloatArray:
        """Return the norm of the scaled equations twice."""
        return super().residual_norms(residual)[_ENERGY_TWICE]

    def residual_units(self, x: Array) -> FloatArray:
        """Return the unit of the scaled equations twice."""
        return super().residual_units(x)[_ENERGY_TWICE]

    def _equations(self, forces: Array) -> ScalarArray:
        return self.context.constraint.imbalance(forces)[: self.size]
