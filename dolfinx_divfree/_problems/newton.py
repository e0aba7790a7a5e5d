"""When Newton's method is done, and how accurate its steps must be."""

from collections.abc import Callable
from dataclasses import dataclass, field

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._arrays import FloatArray
from dolfinx_divfree._linalg.driver import FLOOR

_REASONS = PETSc.SNES.ConvergedReason
STEP_TOLERANCE = 1e-10
_PROBE = 1e-5
"""The relative change of ``u`` over which the residual's stiffness is measured."""
_NOISE = 1e-13
"""A relative error of ``u`` that round-off may cause."""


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
class Progress:
    """The history of one solve.

    A residual that has fallen by some factor says little if the start was far off. So the default
    test is on the error, which is the last step times the rate at which the residual falls. But a
    nearly infinite Jacobian, as of a power law at rest, makes short steps far from the solution. So
    the residual must also be no larger than such an error would make it.

    Attributes:
        start: The size of each block of the first iterate.
        limits: When to give up.
        response: Gives the change of the residual's norm for a random relative change of ``u``.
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

    def note_step(self, sizes: FloatArray, iterate: FloatArray) -> None:
        """Take the sizes of the blocks of a full step, and of the iterate that it starts from."""
        wholes = np.maximum.reduce([iterate, sizes, 1e-30 * self.start + 1e-300])
        self.step = float((sizes / wholes).max())

    def rescale(self, before: float, after: float) -> None:
        """Take the norm of the next residual in the old weights of its blocks, and in new ones.

        A block that only now has terms makes the new norm far larger, and says nothing of the past.
        """
        factor = after / before if before else 1.0
        self.residuals = [min(factor * each, max(each, after)) for each in self.residuals]

    def keeps_jacobian(self) -> bool:
        """Return whether the last step was so good that its Jacobian serves for another."""
        self.is_lagging = not self.is_lagging and self.step < 2e-3 and self._rate() < 1e-2
        return self.is_lagging

    def linear_tolerance(self, goal: float, loosest: float) -> float:
        """Return the relative accuracy beyond which the next step gains nothing for a goal."""
        expected = max(self.step * min(1.0, self._rate()), 1e-300) if self.residuals[1:] else 1.0
        wanted = max(0.1 * expected, 0.1 * goal / expected)
        self.accuracy = float(np.clip(wanted, 1e-6, loosest))
        return self.accuracy

    def verdict(self, solver: PETSc.SNES, residual: float) -> int:
        """Note a new iterate, and return PETSc's reason to stop or to go on. Collective."""
        self.residuals.append(residual)
        self.reason = int(self._judge(solver, residual))
        return self.reason

    def error(self) -> float:
        """Return about the relative error of the last iterate."""
        return self.step * min(1.0, max(self._rate(), self.accuracy))

    def is_at_round_off(self, is_stuck: bool = False) -> bool:
        """Return whether it is round-off that keeps the residual from falling. Collective."""
        if self.residuals[-1] <= _NOISE * self.forces:
            return True
        # Beside far larger terms, as where a flow dies down, round-off alone makes longer steps.
        longest = FLOOR if is_stuck or self._rate() > 0.95 else 10 * STEP_TOLERANCE
        # A residual that so short a step cannot lower need only be as small as convergence asks.
        error = STEP_TOLERANCE if self.step <= STEP_TOLERANCE else 10 * _NOISE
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
        close = rate < 1 and self.step**2 <= 100 * stol and self.step * rate <= stol * (1 - rate)
        if stol > 0 and close and self._is_explained_by(max(stol, _NOISE)):
            return _REASONS.CONVERGED_SNORM_RELATIVE
        if rate > 0.5 and self.is_at_round_off():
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
        if residual <= max(_NOISE * self.forces, 1e-16 * self.residuals[0]):
            return True
        return residual <= min(1.0, error / _PROBE) * self.response(max(_PROBE, error))

    def _rate(self) -> float:
        if len(self.residuals) == 1 or not self.residuals[-2]:
            return 1.0
        return self.residuals[-1] / self.residuals[-2]
