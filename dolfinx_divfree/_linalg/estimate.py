"""When GMRES has the solution to a given relative error."""

from collections.abc import Callable
from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._arrays import Array, FloatArray, Operator
from dolfinx_divfree._linalg.stopping import Forecast, Pace, iterate_of

_REASONS = PETSc.KSP.ConvergedReason
_SAFETY = {True: 4.0, False: 12.0}
"""By how much the ratio of error to residual may grow from one look to the next, by whether the
form is Hermitian. With convection, the error may rest for some steps."""
PLAIN_SLACK = np.array([1.0, 10.0])
"""The multiples of ``rtol`` for the energy norm, and for the plain one. The energy hardly sees a
soft fluid beside a stiff one."""
_WINDOW = 8.0, 1e4
"""The range of the residual's fall between two iterates whose distance measures an error."""
_SETTLED = 1e-3
"""The fall at the first look. Before it, the pressure may gain while the velocity does not."""
_EXHAUSTED = 1e-15
"""A fall of the residual beyond which that of the recurrence is no longer the true one."""
_SEEN = 1e3
"""The contrast in a diagonal up to which a residual that is scaled by it shows every error."""
_FLAT = 100.0
"""The mean square of the cells' aspect ratios up to which that holds too."""
SLACK = 3.0
"""The most by which the scaled residual of a sound iterate exceeds its error."""
SINGULAR = 1e-14
"""The energy of a field, over that which the diagonal gives it, that is lost in round-off."""
WARM = 1e-2
"""The residual of a guess, over that of zero, from which it is all but the solution."""
_INHERITED = 3.0
"""The margin on the error from such a guess. It holds the errors of earlier solves, which lie in
the fields that a short run gains least on."""
LOOSEST = 1e-3
"""Above this tolerance, the error may rest while the residual falls."""
GMRES = {
    "ksp_gmres_restart": 100,
    "ksp_max_it": 600,
    "ksp_gmres_cgs_refinement_type": "refine_ifneeded",
}


def energy_norm(energy: complex, terms: float) -> float:
    """Return the root of ``u^H A u``, given also the norm of ``sqrt(diag(A)) u``.

    A rigid motion has no energy, so the result is kept well above the round-off in those terms.
    """
    return float(max(abs(energy) ** 0.5, SINGULAR**0.5 * terms))


def residual_units(
    sizes: FloatArray, terms: FloatArray, softest: float, flatness: float
) -> FloatArray:
    """Return the norms of ``r / sqrt(d)`` and ``r / d`` that go with an error as large as ``u``.

    Here ``r`` is the residual, and ``d`` the diagonal. Stiff parts may move as bodies or on hinges,
    held by soft ones alone. An error in that motion leaves small forces, at nodes whose diagonal is
    stiff. So beyond a contrast of ``_SEEN``, the second norm must be smaller by the rest of it.
    Flat cells are as stiff against all but bending, so both norms must be smaller among those.

    Args:
        sizes: The energy norm of ``u``, and its plain norm.
        terms: The norms of ``sqrt(d) u`` and of ``u``.
        softest: The largest entry of ``1 / sqrt(d)``.
        flatness: The mean square of the cells' aspect ratios.
    """
    seen = _SEEN * (terms[1] / (softest or 1.0) / terms[0]) ** 2 if terms[0] else 1.0
    return SLACK * sizes * np.array([1.0, min(1.0, seen)]) / max(1.0, flatness / _FLAT)


@dataclass(frozen=True)
class Ruler:
    """How the iterates of one run are measured. Each function is collective.

    Attributes:
        answer: Gives the answer that an iterate stands for, such as its swept velocity.
        norms: Gives some norms of the difference of two answers.
        sizes: Gives what ``rtol`` multiplies in each of those norms, for an answer.
        is_hermitian: Whether the form is.
    """

    answer: Operator
    norms: Callable[[Array], FloatArray]
    sizes: Callable[[Array], FloatArray]
    is_hermitian: bool

    def fall_for(self, goal: float, error: float) -> float:
        """Return the fall of the residual at which a further run should first look."""
        return float(np.clip(goal / error / _SAFETY[self.is_hermitian], 1e-8, 3e-2))


class ErrorTest:
    """A convergence test that looks at the answer itself, a few times in a run.

    The distance from an earlier iterate, whose residual was much larger, is that iterate's error.
    The error has since fallen about as the residual has.

    Attributes:
        errors: The estimate at the last look, in the ruler's norms.
        residual: The norm that GMRES gave the residual there.
        ratios: The errors over that norm, once they can be trusted.
        forecast: It tells whether the run ended for a stronger preconditioner.
        objection: Why the budget ended the iteration, if it did.
    """

    def __init__(
        self,
        ruler: Ruler,
        rtol: float,
        pace: Pace,
        fall: float | None = None,
        ratios: FloatArray | None = None,
    ) -> None:
        """Take the goal, and the least ``fall`` of the residual if the run corrects another.

        A start that is all but the solution comes with the ``ratios`` of an earlier run on about
        the same operator. The estimate is then no smaller than those make it, and a short run does.
        """
        self._ruler, self._fall = ruler, fall or _SETTLED
        self._rtol = rtol if ratios is None else rtol / _INHERITED
        self.ratios = self._known = ratios
        self.forecast, self._error, self.objection = Forecast(pace), 1.0, ""
        self._looks: list[tuple[float, Array]] = []
        self.errors: FloatArray = np.array(np.inf)
        self.residual = 0.0

    def __call__(self, solver: PETSc.KSP, iteration: int, residual: float) -> int:
        """Return PETSc's reason to stop, or to go on. Collective."""
        if not np.isfinite(residual):
            return int(_REASONS.DIVERGED_NANORINF)
        self.forecast.residuals.append(residual)
        if not self._looks:
            self._first, self._next_look = residual, self._fall * residual
            self._origin = self._ruler.answer(np.zeros_like(solver.getSolution().array_r))
            self._looks.append((residual, self._origin))
            if self._known is not None:
                enough = (
                    self._rtol * self._ruler.sizes(self._origin) / np.maximum(self._known, 1e-300)
                )
                self._next_look = np.clip(enough.min(), self._next_look, residual / _WINDOW[0])
            return int(_REASONS.ITERATING if residual else _REASONS.CONVERGED_ATOL)
        exhausted = residual <= _EXHAUSTED * self._first
        if exhausted or residual <= self._next_look:
            is_sure = self._look(iterate_of(solver), max(residual, _EXHAUSTED * self._first))
            if exhausted or (is_sure and self._error <= self._rtol):
                return int(_REASONS.CONVERGED_RTOL)
        goal = self._looks[-1][0] * self._rtol / max(self._error, self._rtol)
        self.objection = self.forecast.objection(solver, iteration, goal)
        gives_up = self.objection or self.forecast.is_slow
        return int(_REASONS.DIVERGED_DTOL if gives_up else _REASONS.ITERATING)

    def errors_of(self, u: Array, residual: float) -> FloatArray:
        """Return the estimate for the last answer, given GMRES's norm of their true residual.

        Round-off may have left that larger than the recurrence says. It is in the start's residual
        too, so the error is no more than all that this run has moved.
        """
        if residual <= 2 * self.residual or not self.residual:
            return self.errors
        moved = self._ruler.norms(u - self._origin)
        return np.minimum(self.errors * residual / self.residual, np.maximum(self.errors, moved))

    def _look(self, x: Array, residual: float) -> bool:
        """Estimate the error and plan the next look. Return whether the estimate can be trusted."""
        ruler, safety = self._ruler, _SAFETY[self._ruler.is_hermitian]
        u = ruler.answer(x)
        while len(self._looks) > 1 and self._looks[1][0] >= _WINDOW[0] * residual:
            del self._looks[0]
        sizes = ruler.sizes(u)
        sizes[sizes == 0] = np.inf
        before = self._looks[0][0]
        errors: FloatArray = np.zeros(sizes.size)
        for then, earlier in self._looks:  # The worst ratio of error to residual counts.
            if then == before or then > 2 * residual:
                errors = np.maximum(errors, safety * residual / then * ruler.norms(u - earlier))
        is_sure = before <= _WINDOW[1] * residual
        if before == self._first and self._known is not None:
            errors = np.maximum(errors, self._known * residual)
        elif (
            before == self._first
        ):  # The start is not settled, unless it is as good as the solution.
            moved = ruler.norms(u - self._origin)
            is_sure = bool((moved <= self._rtol / 2 * sizes).all())
            errors = moved if is_sure else errors
        if is_sure and (before < self._first or self._known is not None):
            self.ratios = errors / residual
        self._looks.append((residual, u))
        self.errors, self._error, self.residual = errors, float((errors / sizes).max()), residual
        to_go = self._rtol / max(self._error, 1e-300)
        if to_go < 1e-3:
            self._next_look = residual * 30 * to_go
        else:
            self._next_look = residual * min(to_go, 0.9 if is_sure else 1 / _WINDOW[0])
        return bool(is_sure)
