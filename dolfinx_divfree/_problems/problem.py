"""What the linear and the nonlinear problem share: their unknowns, and the last solve's results."""

from typing import Any

from dolfinx import fem

from dolfinx_divfree._parallel.calls import collective
from dolfinx_divfree._problems.continuous import ContinuousPressure
from dolfinx_divfree._problems.layout import BlockLayout
from dolfinx_divfree._problems.settings import Settings
from dolfinx_divfree._solvers.report import Report
from dolfinx_divfree._spaces.constraints.interface import Solution, Targets


class Problem:
    """A subclass's ``solve`` sets the last solution, with its targets and its report."""

    _u: list[fem.Function]

    def __init__(self, layout: BlockLayout, settings: Settings) -> None:
        if not settings.options.prefix:
            raise ValueError("petsc_options_prefix must not be empty.")
        self._layout = layout
        self._constraint = layout.constraint
        self._last: tuple[Solution, Targets] | None = None
        self._report: Report | None = None
        self._projections: dict[int, ContinuousPressure] = {}
        # The decorator ``collective`` reads these two.
        self._comm = layout.constraint.stack.comm
        self._jit_options = settings.compiler.get("jit_options")

    def __repr__(self) -> str:
        state = self._report.summary() if self._report else "not solved yet"
        size = f"{self._constraint.dim:,} unknowns"
        return f"<{type(self).__name__} on {self._layout.describe()}: {size}, {state}>"

    @collective
    def pressure(self, block: int | None = None, *, continuous: bool = False) -> fem.Function:
        """Return the pressure of the last solve, as a new Function. Collective.

        Its mean is zero on each piece of the mesh that has no pressure boundary and no storage.

        Args:
            block: Which of a list of spaces, if more than one is a :class:`DivFreeSpace`.
            continuous: Whether to project it onto continuous linear elements, for looking at. By
                default it is the DG Function that balances the forces. That has the right means,
                but its values at the nodes may lie far outside the true range.
        """
        p = self._layout.pressure(block, *self._solved())
        if not continuous:
            return p
        flow = self._layout.flow_of(block)
        assert flow is not None
        if flow.velocity not in self._projections:
            self._projections[flow.velocity] = ContinuousPressure(
                p.function_space, flow.constraint.active, self._jit_options
            )
        return self._projections[flow.velocity](p)

    @property
    def u(self) -> Any:
        """The solution: a Function, or for a list of spaces a list."""
        return self._layout.result(self._u)

    @property
    def report(self) -> Report:
        """What the last successful solve did."""
        self._solved()
        assert self._report is not None
        return self._report

    def _solved(self) -> tuple[Solution, Targets]:
        if self._last is None:
            raise RuntimeError("There is no solution yet. Call solve() first.")
        return self._last
