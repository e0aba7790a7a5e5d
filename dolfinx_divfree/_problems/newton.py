"""When Newton's method is done, and how accurate its steps must be."""

from dataclasses import dataclass, field

from petsc4py import PETSc

import numpy as np

_REASONS = PETSc.SNES.ConvergedReason
STEP_TOLERANCE = 1e-10


@dataclass
class Progress:
    """The history of one solve.

    A residual that has fallen by some factor says little if the start was far off. So the default
    test is on the error, which is the last step times the rate at which the residual falls.

    Attributes:
        start: The size of the first iterate.
        residuals: The norm at each iterate.
        step: The size of the last full step, relative to its iterate.
        accuracy: The relative error that it was allowed.
        forces: The norm of the last residual before the multiplier is taken out of it.
    """

    start: float
    residuals: list[float] = field(default_factory=list)
    step: float = 1.0
    accuracy: float = 0.0
    forces: float = 0.0

    def note_step(self, size: float, iterate: float) -> None:
        """Take the sizes of a full step, and of the iterate that it starts from."""
        self.step = size / max(iterate, size, 1e-30 * self.start, 1e-300)

    def linear_tolerance(self) -> float:
        """Return the relative accuracy beyond which the next step gains nothing."""
        expected = max(self.step * min(1.0, self._rate()), 1e-300) if self.residuals[1:] else 1.0
        wanted = max(0.1 * expected, 0.1 * STEP_TOLERANCE / expected)
        self.accuracy = float(np.clip(wanted, 1e-6, 1e-3))
        return self.accuracy

    def verdict(self, solver: PETSc.SNES, residual: float) -> int:
        """Note a new iterate, and return PETSc's reason to stop or to go on."""
        self.residuals.append(residual)
        rtol, atol, stol, _ = solver.getTolerances()
        if not np.isfinite(residual):
            return int(_REASONS.DIVERGED_FUNCTION_NANORINF)
        if residual <= atol or residual <= 1e-15 * self.forces:
            return int(_REASONS.CONVERGED_FNORM_ABS)
        if len(self.residuals) == 1:
            return int(_REASONS.ITERATING)
        if residual <= rtol * self.residuals[0]:
            return int(_REASONS.CONVERGED_FNORM_RELATIVE)
        rate = max(self._rate(), self.accuracy)
        close = rate < 1 and self.step**2 <= 100 * stol and self.step * rate <= stol * (1 - rate)
        if close or (rate > 0.5 and self.is_at_round_off()):
            return int(_REASONS.CONVERGED_SNORM_RELATIVE)
        return int(_REASONS.ITERATING)

    def is_at_round_off(self) -> bool:
        """Return whether it is round-off that keeps the residual from falling."""
        return self.step <= 10 * STEP_TOLERANCE or self.residuals[-1] <= 1e-13 * self.forces

    def _rate(self) -> float:
        return self.residuals[-1] / self.residuals[-2] if len(self.residuals) > 1 else 1.0
