"""A convergence test that estimates the error of a Krylov method from its own iterates.

Let ``u_j`` be an earlier iterate whose residual ``r_j`` is much larger than that of the present
one, ``u_k``. Then ``|u_k - u_j|`` is about the error of ``u_j``. The error has since fallen about
as the residual has, so

    error of u_k  <=  safety * |u_k - u_j| * |r_k| / |r_j|.

Forming an iterate and its norms costs several steps. So there are only a few such *checks* in a
run, and each plans the residual at which the next is due.
"""

from collections.abc import Callable
from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._arrays import Array, FloatArray, Operator
from dolfinx_divfree._linalg import tolerances
from dolfinx_divfree._linalg.stopping import (
    EXHAUSTED,
    REASONS,
    ConvergenceTest,
    RunLimits,
    iterate_of,
)

_NEAREST, _FARTHEST = 8.0, 1e4
"""The range of ``|r_j| / |r_k|`` that gives a sound estimate. Nearer iterates have like errors, and
over a wider range the ratio of error to residual drifts."""
_FIRST_REDUCTION = 1e-3
"""The reduction of the residual at the first check. Before it, a pressure may gain while the
velocity does not."""
_DISTINCT = 2.0
"""The least ``|r_j| / |r_k|`` at which a recent check may raise the estimate."""
_FAR_FROM_GOAL, _BEFORE_GOAL = 1e-3, 30.0
"""If the error must still fall by the first factor, the next check comes early by the second. That
is between ``_NEAREST`` and ``_FARTHEST``, so it gives the last check a sound estimate."""
_LEAST_PROGRESS = 0.9
"""The residual must fall by this factor between checks, lest there be one at every step."""
_SINGULAR_RISE, _SINGULAR_DEPTH = 30, 1e-8
"""A residual that rises by the first factor, after it has fallen by the second, is round-off that
has begun to drive the null space of a singular system."""


@dataclass(frozen=True)
class ErrorNorms:
    """How the iterates of one run are measured. Each function is collective.

    Attributes:
        answer_of: Gives the answer that an iterate stands for, such as the velocity once it has
            been made divergence-free.
        norms: Gives some norms of the difference of two answers.
        sizes: Gives what ``rtol`` multiplies in each of those norms, for an answer.
        safety: The factor on the estimate.
    """

    answer_of: Operator
    norms: Callable[[Array], FloatArray]
    sizes: Callable[[Array], FloatArray]
    safety: float


@dataclass(frozen=True)
class _Check:
    """An answer that has been formed, and the Krylov method's norm of its residual."""

    answer: Array
    residual: float


class ErrorTest(ConvergenceTest):
    """Ends a run from a zero iterate when the estimate meets a tolerance in every norm.

    Attributes:
        errors: The estimate at the last check, in each of the norms.
        ratios: Those errors over the residual's norm, once they can be trusted.
    """

    def __init__(
        self,
        norms: ErrorNorms,
        rtol: float,
        limits: RunLimits,
        first_reduction: float | None = None,
        known_ratios: FloatArray | None = None,
        is_singular: bool = False,
    ) -> None:
        """Prepare for one run.

        Args:
            norms: How iterates are measured.
            rtol: The tolerance.
            limits: When to give up.
            first_reduction: The reduction of the residual at which the first check is due. It is
                given for a run that only corrects the answer of an earlier one.
            known_ratios: The ``ratios`` of an earlier run on about the same operator, if the start
                is all but the solution. The estimate is then no smaller than those make it, and a
                short run suffices.
            is_singular: Whether the system is, so that the run must end once round-off drives it.
        """
        super().__init__(limits)
        self._norms = norms
        self._rtol = rtol if known_ratios is None else rtol / tolerances.WARM_SAFETY
        self._first_reduction = first_reduction or _FIRST_REDUCTION
        self._known_ratios = known_ratios
        self._is_singular = is_singular
        self._checks: list[_Check] = []
        self._relative_error = 1.0
        self._checked_residual = 0.0
        self.errors: FloatArray = np.array(np.inf)
        self.ratios = known_ratios

    def errors_given(self, answer: Array, true_residual: float) -> FloatArray:
        """Return the estimate for the last answer, given the run's norm of its true residual.

        Round-off may leave the true residual larger than the Krylov recurrence says, and the
        estimate grows with it. But the same round-off was in the residual that this run set out to
        remove. So the error that it causes is at most the distance that the run has moved.
        """
        if true_residual <= 2 * self._checked_residual or not self._checked_residual:
            return self.errors
        moved = self._norms.norms(answer - self._start.answer)
        scaled = self.errors * true_residual / self._checked_residual
        return np.minimum(scaled, np.maximum(self.errors, moved))

    def _reason(self, solver: PETSc.KSP, step: int, residual: float) -> int:
        if not self._checks:
            self._begin(solver, residual)
            return REASONS.ITERATING if residual else REASONS.CONVERGED_ATOL
        if self._is_singular and self._has_risen(residual):
            return REASONS.DIVERGED_DTOL
        least_residual = EXHAUSTED * self._start.residual
        is_exhausted = residual <= least_residual
        if is_exhausted or residual <= self._next_check:
            is_trusted = self._check(iterate_of(solver), max(residual, least_residual))
            if is_exhausted or (is_trusted and self._relative_error <= self._rtol):
                return REASONS.CONVERGED_RTOL
        goal = self._checks[-1].residual * self._rtol / max(self._relative_error, self._rtol)
        return self.forecast.reason(solver, step, goal)

    def _begin(self, solver: PETSc.KSP, residual: float) -> None:
        """Note the start, and plan the first check."""
        zero = np.zeros_like(solver.getSolution().array_r)
        self._start = _Check(self._norms.answer_of(zero), residual)
        self._checks.append(self._start)
        self._next_check = self._first_reduction * residual
        if self._known_ratios is not None:
            allowed = self._rtol * self._norms.sizes(self._start.answer)
            sufficient = (allowed / np.maximum(self._known_ratios, 1e-300)).min()
            self._next_check = np.clip(sufficient, self._next_check, residual / _NEAREST)

    def _has_risen(self, residual: float) -> bool:
        least = min(self.forecast.residuals)
        return _SINGULAR_RISE * least < min(residual, _SINGULAR_DEPTH * self._start.residual)

    def _check(self, iterate: Array, residual: float) -> bool:
        """Estimate the error and plan the next check. Return whether the estimate is trusted."""
        answer = self._norms.answer_of(iterate)
        sizes = self._norms.sizes(answer)
        sizes[sizes == 0] = np.inf
        while len(self._checks) > 1 and self._checks[1].residual >= _NEAREST * residual:
            del self._checks[0]
        oldest = self._checks[0]
        errors = self._extrapolated_errors(answer, residual)
        is_trusted = oldest.residual <= _FARTHEST * residual

        # The start's ratio of error to residual may be unlike that of all later iterates.
        leans_on_start = oldest.residual == self._start.residual
        if leans_on_start and self._known_ratios is not None:
            # The last solve has measured that ratio, and the larger estimate counts.
            errors = np.maximum(errors, self._known_ratios * residual)
        elif leans_on_start:
            # With no ratio to go by, only a run that has hardly moved the answer may end here.
            moved = self._norms.norms(answer - self._start.answer)
            is_trusted = bool((moved <= self._rtol / 2 * sizes).all())
            errors = moved if is_trusted else errors
        if is_trusted and (self._known_ratios is not None or not leans_on_start):
            self.ratios = errors / residual

        self._checks.append(_Check(answer, residual))
        self.errors = errors
        self._relative_error = float((errors / sizes).max())
        self._checked_residual = residual
        self._next_check = residual * self._next_reduction(is_trusted)
        return bool(is_trusted)

    def _extrapolated_errors(self, answer: Array, residual: float) -> FloatArray:
        """Return the module's estimate, by the earlier check that makes it largest."""
        oldest = self._checks[0].residual
        estimates = []
        for earlier in self._checks:
            if earlier.residual == oldest or earlier.residual > _DISTINCT * residual:
                distance = self._norms.norms(answer - earlier.answer)
                estimates.append(self._norms.safety * residual / earlier.residual * distance)
        return np.asarray(np.max(estimates, axis=0))

    def _next_reduction(self, is_trusted: bool) -> float:
        """Return the reduction of the residual between this check and the next."""
        needed = self._rtol / max(self._relative_error, 1e-300)
        if needed < _FAR_FROM_GOAL:
            return _BEFORE_GOAL * needed
        return min(needed, _LEAST_PROGRESS if is_trusted else 1 / _NEAREST)
