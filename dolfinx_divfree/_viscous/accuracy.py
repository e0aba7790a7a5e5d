"""When GMRES has the velocity to a given relative error."""

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._arrays import Array
from dolfinx_divfree._methods.stopping import Forecast, Pace, iterate_of
from dolfinx_divfree._viscous.condensation import Condensed
from dolfinx_divfree._viscous.saddle import SaddlePoint

_REASONS = PETSc.KSP.ConvergedReason
_SAFETY = 4.0
"""By how much the ratio of error to residual may grow from one look to the next."""
_WINDOW = 8.0, 1e4
"""The range of the residual's fall between two iterates whose distance measures an error."""
_SETTLED = {False: 1e-3, True: 3e-2}
"""The fall at the first look, by whether the run is a further one. Before it, the pressure may gain
while the velocity does not."""
_EXHAUSTED = 1e-15
"""A fall of the residual beyond which that of the recurrence is no longer the true one."""


class ErrorTest:
    """A convergence test that looks at the swept velocity, a few times in a solve.

    The distance from an earlier iterate, whose residual was much larger, is that iterate's error.
    The error has since fallen about as the residual has.

    Attributes:
        error: The estimate at the last look, relative and in the energy norm.
        objection: Why the budget ended the iteration, if it did.
    """

    def __init__(
        self,
        system: SaddlePoint,
        data: Condensed,
        start: Array,
        rtol: float,
        pace: Pace,
        again: bool,
    ) -> None:
        """Take the vector that GMRES's iterates are added to, and whether GMRES has made it."""
        self._settled = _SETTLED[again]
        self._system, self._data, self._start = system, data, start
        self._rtol = min(rtol, 1e-3)  # Above this, the error may rest while the residual falls.
        self._forecast, self.error, self.objection = Forecast(pace), 1.0, ""
        self._looks: list[tuple[float, Array]] = []

    def __call__(self, solver: PETSc.KSP, iteration: int, residual: float) -> int:
        """Return PETSc's reason to stop, or to go on. Collective."""
        if not np.isfinite(residual):
            return int(_REASONS.DIVERGED_NANORINF)
        self._forecast.residuals.append(residual)
        if not self._looks:
            self._first, self._next_look = residual, self._settled * residual
            self._looks.append((residual, self._system.conserving(self._start, self._data)))
            return int(_REASONS.ITERATING if residual else _REASONS.CONVERGED_ATOL)
        exhausted = residual <= _EXHAUSTED * self._first
        if exhausted or residual <= self._next_look:
            is_sure = self._look(iterate_of(solver), max(residual, _EXHAUSTED * self._first))
            if exhausted or (is_sure and self.error <= self._rtol):
                return int(_REASONS.CONVERGED_RTOL)
        goal = self._looks[-1][0] * self._rtol / max(self.error, self._rtol)
        self.objection = self._forecast.objection(solver, iteration, goal)
        return int(_REASONS.DIVERGED_DTOL if self.objection else _REASONS.ITERATING)

    def error_for(self, residual: Array, solver: PETSc.KSP) -> float:
        """Return the estimate, given the true residual, which round-off may have left larger."""
        if solver.getNormType() == PETSc.KSP.NormType.PRECONDITIONED:
            residual = self._system.precondition(residual)
        excess = max(1.0, self._system.norm(residual) / (self._looks[-1][0] or 1.0))
        # Round-off is in the start's residual too, so all that this run has moved is a bound.
        moved = self._distance(self._looks[-1][1], self._system.conserving(self._start, self._data))
        return min(self.error * excess, max(self.error, moved))

    def _distance(self, u: Array, other: Array) -> float:
        size = self._system.energy(u, self._data)
        return float((self._system.energy(u - other) / size) ** 0.5) if size else 0.0

    def _look(self, x: Array, residual: float) -> bool:
        """Estimate the error and plan the next look. Return whether the estimate can be trusted."""
        system, data = self._system, self._data
        u = system.conserving(self._start + x, data)
        while len(self._looks) > 1 and self._looks[1][0] >= _WINDOW[0] * residual:
            del self._looks[0]
        before, earlier = self._looks[0]
        distance = self._distance(u, earlier)
        self.error = _SAFETY * distance * residual / before
        self._looks.append((residual, u))
        is_sure = before <= _WINDOW[1] * residual
        if before == self._first:  # The start is not settled, unless it is as good as the solution.
            is_sure = distance <= self._rtol / 2
            self.error = distance if is_sure else self.error
        to_go = self._rtol / max(self.error, 1e-300)
        if to_go < 1e-3:
            self._next_look = residual * 30 * to_go
        else:
            self._next_look = residual * min(to_go, 0.9 if is_sure else 1 / _WINDOW[0])
        return is_sure
