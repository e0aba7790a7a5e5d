"""Convergence tests for one run of a Krylov method: by a bound on the error, or by the residual.

A test is what PETSc calls at each step. It ends the run when that is done, or has stalled, or is
not worth going on with. For the last, a :class:`Forecast` extrapolates the rate of convergence, and
holds the steps that are left against a budget. The test for an estimated error is in
``estimate.py``.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._arrays import Array
from dolfinx_divfree._errors import Progress

REASONS = PETSc.KSP.ConvergedReason
EXHAUSTED = 1e-15
"""A reduction of the residual beyond which that of the recurrence is no longer the true one."""
_FIRST_FORECAST, _FORECAST_PERIOD = 8, 4
"""The steps before the first forecast, and between two. Fewer give no steady rate."""
_WORTH_STRENGTHENING = 20
"""The steps that must be left for a stronger preconditioner to repay its set-up."""
_STEADY = 100
"""The steps after which GMRES has restarted, and so is no longer expected to speed up."""
_STAGNANT = 20
"""The reduction of the residual over which a bound must halve, or else has met round-off."""


class Budget(Protocol):
    """What an iteration may spend before a factorisation is the better choice. Collective.

    Seconds are those of a cost model, for one core of a nominal machine.
    """

    def spend(self, seconds: float) -> None:
        """Note work that has been done."""

    def allows(self, seconds: float) -> bool:
        """Return whether so much more work is worthwhile."""


@dataclass(frozen=True)
class RunLimits:
    """What may end a run before it has converged.

    Attributes:
        step_seconds: The cost of a step.
        budget: What pays for the steps, if anything limits them.
        patience: The steps for each digit beyond which a stronger preconditioner is to take over.
            It is ``None`` if there is no stronger one.
        gives_up: Whether to end a run that is not expected to converge within the KSP's limit.
    """

    step_seconds: float = 0.0
    budget: Budget | None = None
    patience: float | None = None
    gives_up: bool = False


class Forecast:
    """The steps that a run has left, from its rate over the later half of those so far.

    Attributes:
        residuals: The residual's norm at each step.
        is_slow: Whether a stronger preconditioner should take over.
        is_stalled: Whether the run has been given up, as it would reach the KSP's limit.
        objection: Why the budget refuses the steps that are left, if it does.
    """

    def __init__(self, limits: RunLimits) -> None:
        self._limits = limits
        self._progress = Progress()
        self.residuals: list[float] = []
        self.is_slow = False
        self.is_stalled = False
        self.objection = ""

    def reason(self, solver: PETSc.KSP, step: int, goal: float) -> int:
        """Pay for a step, and return PETSc's reason to give up or to go on. Collective.

        Args:
            solver: The running KSP.
            step: Its count of steps.
            goal: The residual at which it is expected to end.
        """
        if self._limits.budget:
            self._limits.budget.spend(self._limits.step_seconds)
        if step >= _FIRST_FORECAST and not step % _FORECAST_PERIOD:
            self._look_ahead(solver, step, goal)
        must_end = self.objection or self.is_slow or self.is_stalled
        return REASONS.DIVERGED_DTOL if must_end else REASONS.ITERATING

    def _look_ahead(self, solver: PETSc.KSP, step: int, goal: float) -> None:
        limits = self._limits
        least = np.minimum.accumulate(self.residuals)
        half = least.size // 2
        rate = np.log(least[-1 - half] / least[-1]) / half
        steps_left = np.log(least[-1] / goal) / max(rate, 1e-4)
        message = "Iteration %d: residual down to %.1e, about %.0f more to go"
        self._progress.log(solver.comm.tompi4py(), message, step, least[-1] / least[0], steps_left)
        if limits.patience is not None and steps_left > _WORTH_STRENGTHENING:
            self.is_slow = rate * limits.patience < np.log(10)
        if limits.gives_up and step >= _STEADY:
            self.is_stalled = step + steps_left > solver.max_it
        # A Krylov method speeds up as it goes, so an early forecast is trusted only so far.
        trusted_steps = min(steps_left, 100 + 2 * step)
        if limits.budget and not limits.budget.allows(trusted_steps * limits.step_seconds):
            self.objection = (
                f"after {step} iterations it would need about {steps_left:.0f} more, "
                "which takes longer than a factorisation"
            )


class ConvergenceTest(ABC):
    """The test of one run. Calling it is collective.

    Attributes:
        forecast: It tells why the run has given up, if it has.
    """

    def __init__(self, limits: RunLimits) -> None:
        self.forecast = Forecast(limits)

    def __call__(self, solver: PETSc.KSP, step: int, residual: float) -> int:
        """Return PETSc's reason to stop or to go on, given its norm of the residual."""
        if not np.isfinite(residual):
            return int(REASONS.DIVERGED_NANORINF)
        self.forecast.residuals.append(residual)
        return int(self._reason(solver, step, residual))

    @abstractmethod
    def _reason(self, solver: PETSc.KSP, step: int, residual: float) -> int:
        """Do the same for a residual that is finite, and is the last of the forecast's."""


class ResidualTest(ConvergenceTest):
    """Ends a run at a given norm of the residual. It is for a solve that an outer one judges."""

    def __init__(self, goal: float, limits: RunLimits) -> None:
        super().__init__(limits)
        self._goal = goal

    def _reason(self, solver: PETSc.KSP, step: int, residual: float) -> int:
        if residual <= self._goal:
            return REASONS.CONVERGED_RTOL
        return self.forecast.reason(solver, step, self._goal)


class HasError(Protocol):
    """An approximate solution."""

    @property
    def error(self) -> float:
        """A bound on its relative error, the same on every rank."""


class BoundTest[T: HasError](ConvergenceTest):
    """Ends a run when a computable bound on the error meets a tolerance.

    The bound costs several steps. It falls about as the residual does, so it is computed only when
    the residual says that it may do.

    Attributes:
        answer: The approximation at which this test has ended the run, if it has.
        sufficient_residual: The residual that would then just have met the tolerance.
    """

    def __init__(
        self,
        answer_of: Callable[[Array], T],
        rtol: float,
        first_error: float,
        limits: RunLimits,
        hint: float | None = None,
    ) -> None:
        """Prepare for one run.

        Args:
            answer_of: Gives the approximation that an owned iterate stands for. Collective.
            rtol: The tolerance for its error.
            first_error: The error of a zero iterate.
            limits: When to give up.
            hint: The ``sufficient_residual`` of an earlier solve with the same matrix.
        """
        super().__init__(limits)
        self._answer_of = answer_of
        self._rtol = rtol
        self._reduction = rtol / first_error
        self._hint = hint
        # The error when it last halved, and the residual then.
        self._halved_error = self._halved_residual = np.inf
        self.answer: T | None = None
        self.sufficient_residual: float | None = None

    def _reason(self, solver: PETSc.KSP, step: int, residual: float) -> int:
        first_residual = self.forecast.residuals[0]
        if len(self.forecast.residuals) == 1:
            self._next_check = residual * self._reduction
            if solver.getInitialGuessNonzero():
                # From a guess, the first residual does not tell how much is left to do.
                self._next_check = max(self._next_check, self._hint or residual)
        is_exhausted = residual <= EXHAUSTED * first_residual
        if residual <= self._next_check or is_exhausted:
            answer = self._answer_of(iterate_of(solver))
            if answer.error < self._halved_error / 2:
                self._halved_error = answer.error
                self._halved_residual = residual
            is_stagnant = residual < self._halved_residual / _STAGNANT
            if answer.error <= self._rtol or is_exhausted or is_stagnant:
                self.answer = answer
                if answer.error:
                    self.sufficient_residual = 0.8 * residual * self._rtol / answer.error
                return REASONS.CONVERGED_RTOL
            self._next_check = residual * min(0.7, 1.2 * self._rtol / answer.error)
        goal = self._next_check
        if self._halved_error > 1:  # No bound has yet said anything.
            goal = min(goal, self._rtol * first_residual)
        return self.forecast.reason(solver, step, goal)


def iterate_of(solver: PETSc.KSP) -> Array:
    """Return the owned part of a running solver's present iterate. Collective."""
    if solver.getType() == "cg":
        return np.asarray(solver.getSolution().array_r)
    work = solver.getSolution().duplicate()
    values = np.array(solver.buildSolution(work).array_r)
    work.destroy()
    return values
