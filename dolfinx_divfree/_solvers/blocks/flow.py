"""A velocity and its pressure side by side in the block iteration, with a cycle for the pair."""

from functools import cached_property
from typing import Protocol

from petsc4py import PETSc

from dolfinx import fem

from dolfinx_divfree._arrays import Array, FloatArray, ScalarArray
from dolfinx_divfree._fem.hooks.couplings import Coupling
from dolfinx_divfree._fem.hooks.geometry import flatness
from dolfinx_divfree._linalg.estimate import SLACK
from dolfinx_divfree._linalg.matrices import multiply
from dolfinx_divfree._solvers.blocks.dof_part import DofPart
from dolfinx_divfree._solvers.blocks.part import Neighbours, Plan, coupling_of


class FlowCycle(Protocol):
    """An approximate inverse of ``a(u, v) - (p, div v)`` and ``div u + c p``. All is collective.

    A source is given by its moments in each owned cell, and a pressure by its polynomials' factors.

    Attributes:
        sign: The factor of modulus 1 that makes the form positive, and that ``c`` has too.
        diagonal: The size of the form's diagonal on the owned dofs.
        compliances: About the outflow that a unit pressure in each owned cell alone drives.
        step_seconds: The cost of :meth:`solve` and of :meth:`forces`, for a budget.
        is_viscous: Whether the form holds derivatives.
    """

    sign: complex
    diagonal: FloatArray
    compliances: FloatArray
    step_seconds: float
    is_viscous: bool

    def expected_seconds(self) -> float:
        """Return the flow's share of the cost of a first solve."""

    def update(self, a: fem.Form, storage: FloatArray | None, may_keep: bool) -> bool:
        """Take the form's current data, and the size of ``c`` in each owned cell.

        Return whether the approximate inverse of earlier data has stayed, as it ``may_keep``.
        """

    def forces(self, u: Array) -> ScalarArray:
        """Return ``a(u, v)`` on the local dofs."""

    def solve(self, forces: Array, source: Array) -> tuple[ScalarArray, ScalarArray]:
        """Return the local dofs and the pressure for a source that balances in closed pieces."""

    def strengthen(self) -> bool:
        """Come nearer to the exact inverse, and return whether that was possible."""

    def sweep(self, source: Array) -> ScalarArray:
        """Return local dofs that have exactly such a source, and no boundary values."""


class FlowPart(DofPart):
    """The cycle is built on the user's ``P`` if there is one, and ``a`` is then assembled."""

    def __init__(self, plan: Plan, cycle: FlowCycle) -> None:
        super().__init__(plan)
        self.cycle, self._velocity = cycle, plan.constraint.fields[0]
        assert self._velocity.space is not None
        self._mesh, self.may_be_free = self._velocity.space.V.mesh, cycle.is_viscous

    def expected_seconds(self) -> float:
        """Return the cycle's cost."""
        return self.cycle.expected_seconds()

    def strengthen(self) -> bool:
        """Strengthen the cycle."""
        return self.cycle.strengthen()

    def units(self, x: Array) -> FloatArray:
        """Return the plain sizes where the diagonal stands for the form: for all but viscosity."""
        units = SLACK * self.sizes(x)
        if self.cycle.is_viscous:
            units[0] = super().units(x)[0]
        return units

    def softness(self, x: Array) -> tuple[float, float]:
        """Return a viscous velocity's two energies."""
        if not self.cycle.is_viscous:
            return super().softness(x)
        return abs(self._energy(x)), self._by_diagonal(x)[0, 0] ** 2

    def _update_flow(self, storage: FloatArray | None, neighbours: Neighbours) -> None:
        form = self._plan.P or self._plan.a
        assert form is not None
        self.is_stale = self.cycle.update(form, storage, neighbours.may_keep)
        self.step_seconds = self.cycle.step_seconds
        if self.cycle.is_viscous:
            self.flatness = flatness(self._mesh)
        if self._assembled:
            with PETSc.Log.Event("DivFreeAssemble"):
                self._assembled.update()

    def _flow_forces(self, u: Array) -> ScalarArray:
        """Return ``a(u, v)`` on the velocity's local dofs."""
        if self._assembled:
            return self._velocity.numbering.extend(multiply(self._assembled.matrix, u))
        return self.cycle.forces(u)

    @cached_property
    def _assembled(self) -> Coupling | None:
        plan = self._plan
        return plan.P and plan.a and coupling_of(plan.a, self._velocity, self._velocity)
