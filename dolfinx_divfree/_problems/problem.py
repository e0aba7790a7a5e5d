"""What the linear and the nonlinear problem share: their unknowns, and the last solution."""

from typing import Any

from dolfinx import fem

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

    def pressure(self, block: int | None = None) -> fem.Function:
        """Return the pressure of the last solve, as a new DG Function.

        Its mean is zero on each piece of the mesh that has no pressure boundary and no storage.

        Args:
            block: Which of a list of spaces, if more than one is a :class:`DivFreeSpace`.
        """
        return self._posing.pressure(block, *self._solved())

    @property
    def u(self) -> Any:
        """The solution: a Function, or for a list of spaces a list."""
        return self._posing.result(self._u)

    def _solved(self) -> tuple[Solution, Targets]:
        if self._outcome is None:
            raise RuntimeError("There is no solution yet. Call solve() first.")
        return self._outcome
