"""When one run of a Krylov method is done, has stalled, or is not worth going on with."""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._arrays import Array
from dolfinx_divfree._errors import log

_EXHAUSTED = 1e-15
"""A reduction of the residual beyond which CG has nothing more to give."""
REPORT_SECONDS = 10.0
_REASONS = PETSc.KSP.ConvergedReason


class Budget(Protocol):
    """What an iteration may spend before a factorisation is the better choice. Collective.

    Seconds are those of a cost model, for one core of a nominal machine.
    """

    def spend(self, seconds: float) -> None:
        """Note work that has been done."""

    def allows(self, seconds: float) -> bool:
        """Return whether so much more work is worthwhile."""


class Estimated(Protocol):
    """An approximate solution."""

    @property
    def error(self) -> float:
        """A bound on its relative error, the same on every rank."""


@dataclass(frozen=True)
class Pace:
    """The cost of an iteration, any budget for it, and whether a stronger cycle is at hand.

    That one pays if each digit takes more steps than the ``patience``.
    """

    step_seconds: float = 0.0
    budget: Budget | None = None
    can_strengthen: bool = False
    patience: float = 5.0


class Forecast:
    """The steps that an iteration has left, from its rate over the later half of those so far.

    Attributes:
        residuals: One for each step, and the first.
        is_slow: Whether a stronger preconditioner is at hand, and should take over.
    """

    def __init__(self, pace: Pace) -> None:
        self._pace, self.is_slow, self._reported = pace, False, time.monotonic()
        self.residuals: list[float] = []

    def objection(self, solver: PETSc.KSP, iteration: int, goal: float) -> str:
        """Pay for a step, and return why the budget refuses those to a residual, if it does."""
        budget, seconds = self._pace.budget, self._pace.step_seconds
        if budget:
            budget.spend(seconds)
        if iteration < 8 or iteration % 4:
            return ""
        best = np.minimum.accumulate(self.residuals)
        half = best.size // 2
        rate = np.log(best[-1 - half] / best[-1]) / half
        steps = np.log(best[-1] / goal) / max(rate, 1e-4)
        if time.monotonic() > self._reported + REPORT_SECONDS:
            self._reported = time.monotonic()
            message = "Iteration %d: residual down to %.1e, about %.0f more to go"
            log(solver.comm.tompi4py(), logging.INFO, message, iteration, best[-1] / best[0], steps)
        if self._pace.can_strengthen and rate * self._pace.patience < np.log(10) and steps > 20:
            self.is_slow = True
        # A Krylov method speeds up as it goes, so an early forecast is trusted only so far. A
        # stronger preconditioner takes fewer steps, but dearer ones.
        if not budget or budget.allows(min(steps, 100 + 2 * iteration) * seconds):
            return ""
        return (
            f"after {iteration} iterations it would need about {steps:.0f} more, "
            "which takes longer than a factorisation"
        )


def iterate_of(solver: PETSc.KSP) -> Array:
    """Return the owned part of a running solver's present iterate. Collective."""
    if solver.getType() == "cg":
        return np.asarray(solver.getSolution().array_r)
    work = solver.getSolution().duplicate()
    values = np.array(solver.buildSolution(work).array_r)
    work.destroy()
    return values


class StoppingTest[T: Estimated]:
    """A convergence test that computes the error only when the residual says that it may do.

    Attributes:
        last: The approximation at which the iteration stopped, if this test stopped it.
        sufficient: The residual that would then just have met the goal.
        objection: Why the budget ended it, if it did.
        is_slow: Whether it ended because a stronger preconditioner should take over.
    """

    def __init__(
        self,
        candidate: Callable[[Array], T],
        rtol: float,
        error: float,
        pace: Pace,
        hint: float | None = None,
    ) -> None:
        """Take the goal, the error of a start from zero, the pace, and the last ``sufficient``."""
        self._hint = hint
        self.sufficient: float | None = None
        self._candidate, self._rtol, self._gain = candidate, rtol, rtol / error
        self._forecast, self.is_slow = Forecast(pace), False
        self._residuals, self._progress = self._forecast.residuals, (np.inf, np.inf)
        self.last: T | None = None
        self.objection = ""

    def __call__(self, solver: PETSc.KSP, iteration: int, residual: float) -> int:
        """Return PETSc's reason to stop, or to go on. Collective."""
        if not np.isfinite(residual):
            return int(_REASONS.DIVERGED_NANORINF)
        if not self._residuals:
            # From a guess, the first residual does not tell how much is left to do.
            self._next_look = residual * self._gain
            if solver.getInitialGuessNonzero():
                self._next_look = max(self._next_look, self._hint or residual)
        self._residuals.append(residual)
        exhausted = residual <= _EXHAUSTED * self._residuals[0]
        if residual <= self._next_look or exhausted:
            found = self._candidate(iterate_of(solver))
            # The error falls in step with the residual, until it meets round-off.
            if found.error < self._progress[0] / 2:
                self._progress = found.error, residual
            if found.error <= self._rtol or exhausted or residual < self._progress[1] / 20:
                self.last = found
                self.sufficient = 0.8 * residual * self._rtol / found.error if found.error else None
                return int(_REASONS.CONVERGED_RTOL)
            self._next_look = residual * min(0.7, 1.2 * self._rtol / found.error)
        goal = self._next_look
        if self._progress[0] > 1:
            goal = min(goal, self._rtol * self._residuals[0])
        self.objection = self._forecast.objection(solver, iteration, goal)
        self.is_slow = self._forecast.is_slow
        return int(_REASONS.DIVERGED_DTOL if self.objection or self.is_slow else _REASONS.ITERATING)


class FallTest:
    """A convergence test on the residual alone, for a solve that an outer iteration judges.

    Attributes:
        forecast: It tells whether the run ended for a stronger preconditioner.
        objection: Why the budget ended the iteration, if it did.
    """

    def __init__(self, goal: float, pace: Pace) -> None:
        """Take the norm to which the residual is to fall."""
        self._goal, self.forecast, self.objection = goal, Forecast(pace), ""

    def __call__(self, solver: PETSc.KSP, iteration: int, residual: float) -> int:
        """Return PETSc's reason to stop, or to go on. Collective."""
        if not np.isfinite(residual):
            return int(_REASONS.DIVERGED_NANORINF)
        if residual <= self._goal:
            return int(_REASONS.CONVERGED_RTOL)
        self.forecast.residuals.append(residual)
        self.objection = self.forecast.objection(solver, iteration, self._goal)
        gives_up = self.objection or self.forecast.is_slow
        return int(_REASONS.DIVERGED_DTOL if gives_up else _REASONS.ITERATING)
