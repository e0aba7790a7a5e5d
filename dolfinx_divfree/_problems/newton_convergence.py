"""When Newton's method is done, and how accurate its steps must be.

A residual that has fallen by some factor says little if the start was far off. So the default test
is on the error. If the last full step had the relative size ``s``, and the residual fell by the
factor ``q`` in it, that error is about ``s q / (1 - q)``.

But a nearly infinite Jacobian, as of a power law at rest, makes short steps far from the solution.
So the residual must also be no larger than such an error would make it, which a random change of
the iterate shows. Each step is solved only as far as it can gain: this is an inexact Newton method.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._arrays import FloatArray
from dolfinx_divfree._linalg.tolerances import FLOOR, NEWTON_NOISE, NEWTON_STEP
from dolfinx_divfree._problems.residual import PROBE

_REASONS = PETSc.SNES.ConvergedReason
_QUADRATIC_STEP, _QUADRATIC_RATE = 2e-3, 1e-2
"""A step and a rate below these show quadratic convergence, in which a Jacobian serves twice."""
_MOST_ACCURATE = 1e-6
"""The relative error of a linear solve below which the next step gains more cheaply."""
_SLOW, _STAGNANT = 0.5, 0.95
"""The rates from which round-off is suspected, and from which the residual has stopped falling."""


@dataclass(frozen=True)
class Limits:
    """The options of PETSc's own convergence test, beyond its tolerances.

    Attributes:
        growth: The factor on the first residual at which the iteration has diverged.
        evaluations: The most evaluations of the residual.
        must_step: Whether the first iterate is never accepted.
    """

    growth: float
    evaluations: float
    must_step: bool


@dataclass
class NewtonProgress:
    """The history of one solve.

    Attributes:
        start: The size of each block of the first iterate.
        limits: When to give up.
        response: Gives the norm of the residual's change, for a random relative change of ``u`` of
            a given size. Collective.
        residuals: The norm at each iterate.
        step: The size of the last full step, relative to its iterate, in its worst block.
        accuracy: The relative error that it was allowed.
        forces: The norm of the last residual before the multiplier is taken out of it.
        reason: The last verdict.
        is_lagging: Whether the present step has the Jacobian of the last.
    """

    start: FloatArray
    limits: Limits
    response: Callable[[float], float]
    residuals: list[float] = field(default_factory=list)
    step: float = 1.0
    accuracy: float = 0.0
    forces: float = 0.0
    reason: int = 0
    is_lagging: bool = False

    def note_step(self, step_sizes: FloatArray, iterate_sizes: FloatArray) -> None:
        """Take the sizes of the blocks of a full step, and of the iterate that it starts from."""
        least = 1e-30 * self.start + 1e-300
        self.step = float(
            (step_sizes / np.maximum.reduce([iterate_sizes, step_sizes, least])).max()
        )

    def rescale(self, before: float, after: float) -> None:
        """Take the norm of the next residual in the old weights of its blocks, and in new ones.

        A block that only now has terms makes the new norm far larger, and says nothing of the past.
        """
        factor = after / before if before else 1.0
        self.residuals = [min(factor * each, max(each, after)) for each in self.residuals]

    def keeps_jacobian(self) -> bool:
        """Return whether the last step was so good that its Jacobian serves for another."""
        is_quadratic = self.step < _QUADRATIC_STEP and self._rate() < _QUADRATIC_RATE
        self.is_lagging = is_quadratic and not self.is_lagging
        return self.is_lagging

    def linear_tolerance(self, goal: float, loosest: float) -> float:
        """Return the relative accuracy beyond which the next step gains nothing for a goal."""
        expected_step = 1.0
        if len(self.residuals) > 1:
            expected_step = max(self.step * min(1.0, self._rate()), 1e-300)
        # The step's own error is about its square, and none below the goal matters.
        wanted = max(0.1 * expected_step, 0.1 * goal / expected_step)
        self.accuracy = float(np.clip(wanted, _MOST_ACCURATE, loosest))
        return self.accuracy

    def verdict(self, solver: PETSc.SNES, residual: float) -> int:
        """Note a new iterate, and return PETSc's reason to stop or to go on. Collective."""
        self.residuals.append(residual)
        self.reason = int(self._judge(solver, residual))
        return self.reason

    def error(self) -> float:
        """Return about the relative error of the last iterate."""
        return self.step * min(1.0, max(self._rate(), self.accuracy))

    def reported_error(self) -> float:
        """Return the best guess at that error, with no margin; NaN if no step has given one."""
        if len(self.residuals) > 1:
            return self.step * min(1.0, self._rate())
        residual = self.residuals[0]
        return residual / (self.forces or 1.0) if residual <= NEWTON_NOISE * self.forces else np.nan

    def is_at_round_off(self, is_stuck: bool = False) -> bool:
        """Return whether it is round-off that keeps the residual from falling. Collective.

        A line search that finds no lower residual ``is_stuck``.
        """
        if self.residuals[-1] <= NEWTON_NOISE * self.forces:
            return True
        # Beside far larger terms, as where a flow dies down, round-off alone makes longer steps.
        longest = FLOOR if is_stuck or self._rate() > _STAGNANT else 10 * NEWTON_STEP
        # A residual that so short a step cannot lower need only be as small as convergence asks.
        error = NEWTON_STEP if self.step <= NEWTON_STEP else 10 * NEWTON_NOISE
        return self.step <= longest and self._is_explained_by(error)

    def _judge(self, solver: PETSc.SNES, residual: float) -> int:
        rtol, atol, stol, _ = solver.getTolerances()
        is_first = len(self.residuals) == 1
        if not np.isfinite(residual):
            return _REASONS.DIVERGED_FUNCTION_NANORINF
        if residual <= max(atol, 1e-15 * self.forces) and not (is_first and self.limits.must_step):
            return _REASONS.CONVERGED_FNORM_ABS
        if is_first:
            return _REASONS.ITERATING
        if residual <= rtol * self.residuals[0]:
            return _REASONS.CONVERGED_FNORM_RELATIVE

        rate = max(self._rate(), self.accuracy)
        # No rate is trusted to be better than quadratic convergence would make it, by far.
        is_plausible = rate < 1 and self.step**2 <= 100 * stol
        is_close = is_plausible and self.step * rate <= stol * (1 - rate)
        if stol > 0 and is_close and self._is_explained_by(max(stol, NEWTON_NOISE)):
            return _REASONS.CONVERGED_SNORM_RELATIVE
        if rate > _SLOW and self.is_at_round_off():
            return _REASONS.CONVERGED_FNORM_ABS

        if residual > self.limits.growth * self.residuals[0]:
            return _REASONS.DIVERGED_DTOL
        if solver.getFunctionEvaluations() >= self.limits.evaluations:
            return _REASONS.DIVERGED_FUNCTION_COUNT
        return _REASONS.ITERATING

    def _is_explained_by(self, error: float) -> bool:
        """Return whether a relative error of this size in ``u`` could cause the last residual."""
        residual = self.residuals[-1]
        # A solution that is zero has no forces of its own.
        if residual <= max(NEWTON_NOISE * self.forces, 1e-16 * self.residuals[0]):
            return True
        return residual <= min(1.0, error / PROBE) * self.response(max(PROBE, error))

    def _rate(self) -> float:
        """Return the factor by which the residual fell in the last step."""
        if len(self.residuals) == 1 or not self.residuals[-2]:
            return 1.0
        return self.residuals[-1] / self.residuals[-2]
