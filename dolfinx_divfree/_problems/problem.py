"""What the linear and the nonlinear problem share: their unknowns, and the last solution."""

from typing import Any

from dolfinx import fem

from dolfinx_divfree._parallel.calls import collective
from dolfinx_divfree._problems.continuous import ContinuousPressure
from dolfinx_divfree._problems.posing import Posing
from dolfinx_divfree._problems.settings import Settings
from dolfinx_divfree._spaces.constraints.interface import Solution, Targets


class Problem:
    """Every method is collective."""

    _u: list[fem.Function]

    def __init__(self, posing: Posing, settings: Settings) -> None:
        if not settings.options.prefix:
            raise ValueError("petsc_options_prefix must not be empty.")
        self._posing, self._constraint = posing, posing.constraint
        self._outcome: tuple[Solution, Targets] | None = None
        self._projections: dict[object, ContinuousPressure] = {}
        self._comm = posing.constraint.stack.comm
        self._jit_options = settings.compiler.get("jit_options")

    @collective
    def pressure(self, block: int | None = None, *, continuous: bool = False) -> fem.Function:
        """Return the pressure of the last solve, as a new Function.

        Its mean is zero on each piece of the mesh that has no pressure boundary and no storage.

        Args:
            block: Which of a list of spaces, if more than one is a :class:`DivFreeSpace`.
            continuous: Whether to project it onto continuous linear elements, for looking at. By
                default it is the DG Function that balances the forces. That has the right means,
                but its values at the nodes may lie far outside the true range.
        """
        p = self._posing.pressure(block, *self._solved())
        if not continuous:
            return p
        if (flow := self._posing.flow_of(block)) not in self._projections:
            self._projections[flow] = ContinuousPressure(
                p.function_space, flow.active, self._jit_options
            )
        return self._projections[flow](p)

    @property
    def u(self) -> Any:
        """The solution: a Function, or for a list of spaces a list."""
        return self._posing.result(self._u)

    def _solved(self) -> tuple[Solution, Targets]:
        if self._outcome is None:
            raise RuntimeError("There is no solution yet. Call solve() first.")
        return self._outcome
