"""Newton's method with a line search in a constraint's subspace, on PETSc's SNES.

The SNES works on the owned dofs of the whole space. Its function is the weighted part of ``F(u)``
that no multiplier can balance. Its linear solver is a shell, which solves ``J step = F(u)`` in the
subspace. So if the first iterate meets the constraint, all do. ``newton_convergence.py`` says when
it is done, and how accurate each step must be.
"""

import logging
import time
import weakref
from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._arrays import Array, FloatArray, ScalarArray
from dolfinx_divfree._errors import (
    METHOD_FAILURES,
    REPORT_SECONDS,
    MethodError,
    NotFiniteError,
    log,
)
from dolfinx_divfree._linalg import tolerances
from dolfinx_divfree._linalg.krylov import Shells, in_place
from dolfinx_divfree._linalg.matrices import petsc_comm
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._parallel.messages import anywhere
from dolfinx_divfree._problems.layout import BlockLayout
from dolfinx_divfree._problems.newton_convergence import NewtonProgress
from dolfinx_divfree._problems.newton_options import configure
from dolfinx_divfree._problems.residual import Residual
from dolfinx_divfree._solvers.policy import SolverPolicy
from dolfinx_divfree._spaces.constraints.interface import Solution, Targets

_REASONS = PETSc.SNES.ConvergedReason
_LOOSEST, _LOOSEST_MIXED = 1e-3, 1e-2
"""The relative error that a step may have. With the pressure among the unknowns, no tree magnifies
that in the next residual."""
_NEAR = 0.3
"""The relative step below which the last factors are tried for the next Jacobian."""
_FAR = 0.1
"""That above which the sizes of the equations' terms are measured again."""
_UNEVEN = 100
"""The ratio of two blocks' relative steps, or of a block's earlier size to its present one, from
which that block may be all round-off."""


class NewtonIteration:
    """The SNES with its callbacks. Construction and every method are collective.

    Attributes:
        snes: The SNES.
        progress: The history of the last run.
    """

    progress: NewtonProgress

    def __init__(
        self, layout: BlockLayout, residual: Residual, policy: SolverPolicy, options: Options
    ) -> None:
        """Take a problem's fields, its residual, and what solves with its Jacobian."""
        self._constraint = layout.constraint
        self._stack = layout.constraint.stack
        self._residual = residual
        self._policy = policy
        self._options = options
        velocities = [flow.velocity for flow in layout.flows]
        self._is_velocity = np.isin(range(len(self._stack)), velocities)
        self._has_space = [field.space is not None for field in layout.constraint.fields]
        is_mixed = any(flow.pressure is not None for flow in layout.flows)
        self._loosest = _LOOSEST_MIXED if is_mixed else _LOOSEST
        self._create_snes()

    @property
    def tolerance(self) -> float:
        """The relative error that the solution is to have."""
        return float(self.snes.getTolerances()[2] or tolerances.NEWTON_STEP)

    def run(self, start: Array, guess: Array, targets: Targets) -> Solution:
        """Return the solution, or raise.

        Args:
            start: The local dofs of the first iterate, which meets the constraint.
            guess: Those that it was made from. The way from there counts as a step.
            targets: The constraint's.
        """
        me = weakref.proxy(self)
        sizes = self._stack.largest(start)
        self.progress = NewtonProgress(sizes, self._limits, lambda change: me._response(change))
        self.progress.note_step(self._stack.largest(start - guess), sizes)
        self._targets = targets
        self._started = time.monotonic()
        self._largest_sizes = sizes
        self._least_velocities: FloatArray | None = None
        self._step_failure = ""

        self._x.array[:] = start[: self._x.getLocalSize()]
        self._residual(start)  # One that is not finite is refused here, with its own message.
        self.snes.getKSP().getPC().setFailedReason(PETSc.PC.FailedReason.NOERROR)
        with self._options.in_force("Newton's method"):
            self.snes.solve(None, self._x)
        if self.progress.reason <= 0:
            self._accept_round_off()
        forces = self._residual(self._x.array_r)  # Before the last sweep, as in the direct method.
        return Solution(self._constraint.conforming(self._residual.u, targets), lambda: forces)

    def linearise(self, x: Array, lags: bool = False) -> None:
        """Put some dofs into the Functions, and take the Jacobian there unless it ``lags``."""
        self._residual.put(x)
        if not lags:
            self._policy.update()
        self._last_step: tuple[ScalarArray, ScalarArray] | None = None

    def with_finite_jacobian[T](self, work: Callable[[], T]) -> T:
        """Return the result of some work. If the Jacobian is 0/0, do it again at a nudged point."""
        try:
            return work()
        except NotFiniteError:
            self._residual.nudge()
            self._policy.update()
            return work()

    def _create_snes(self) -> None:
        comm = petsc_comm(self._stack.comm)
        prefix = self._options.prefix
        me = weakref.proxy(self)  # A cycle through the callbacks would keep the factors alive.
        snes = self.snes = PETSc.SNES().create(comm)
        snes.setOptionsPrefix(prefix)
        self._shells = Shells()
        size = self._stack.numbering.layout.size
        jacobian = self._shells.matrix(comm, size, in_place(lambda step: me._slope(step)))
        self._x, f = jacobian.createVecs()
        snes.setFunction(lambda _, x, f: me._function(x, f), f)
        snes.setJacobian(
            lambda _, x, *__: me.linearise(x.array_r, me.progress.keeps_jacobian()), jacobian
        )
        # The user's ksp and pc options are for the solver behind this one.
        ksp = snes.getKSP()
        ksp.setOptionsPrefix(f"{prefix}newton_step_")
        ksp.setType("preonly")
        self._shells.precondition(ksp, in_place(lambda f: me._step(f)))
        self._limits = configure(snes, self._options)
        snes.setConvergenceTest(lambda _, __, norms: me._verdict(norms[2]))

    # The callbacks

    def _function(self, x: PETSc.Vec, f: PETSc.Vec) -> None:
        residual = self._residual
        try:
            with PETSc.Log.Event("DivFreeData"):
                forces = self._constraint.confine_load(residual(x.array_r))
        except NotFiniteError:
            f.array[:] = np.inf  # The line search steps back.
            return
        self.progress.forces = residual.norm(forces[: f.getLocalSize()] * residual.weights)
        f.array[:] = residual.unbalanced(forces + self._constraint.border_terms(residual.u))

    def _slope(self, step: Array) -> ScalarArray:
        """Apply the Jacobian. The line search asks this of the last step, whose image is known."""
        if self._last_step is not None:
            last, image = self._last_step
            if not anywhere(self._stack.comm, (step != last).any()):
                return image
        self._policy.update()
        return self._residual.unbalanced(self._policy.apply(self._stack.numbering.extend(step)))

    def _step(self, f: Array) -> ScalarArray:
        """Solve in the subspace. A solver's failure goes to the SNES as that of its step."""
        progress = self.progress
        weights = self._residual.weights
        load = self._stack.numbering.extend(f / np.where(weights, weights, 1))
        accuracy = progress.linear_tolerance(self.tolerance, self._loosest)
        is_near = progress.step < _NEAR
        try:
            step = self.with_finite_jacobian(lambda: self._policy.step(load, accuracy, is_near))
        except (*METHOD_FAILURES, NotFiniteError) as error:
            self._step_failure = str(error)
            self.snes.getKSP().getPC().setFailedReason(PETSc.PC.FailedReason.SUBPC_ERROR)
            return np.full(f.size, np.inf)

        u = self._residual.u
        step_sizes = self._stack.largest(step)
        sizes = self._reference_sizes(self._stack.largest(u), step_sizes)
        progress.note_step(step_sizes, sizes)
        self._largest_sizes = np.maximum(self._largest_sizes, sizes)
        if (self._largest_sizes > _UNEVEN * sizes).any():
            # The round-off that far larger iterates have left in the divergence shows by now.
            step = step + (u - self._constraint.conforming(u, self._targets))

        is_long = time.monotonic() > self._started + REPORT_SECONDS
        message = "Newton step from a residual of %.2e, of relative size %.2e"
        level = logging.INFO if is_long else logging.DEBUG
        log(self._stack.comm, level, message, progress.residuals[-1], progress.step)
        self._last_step = step[: f.size], f.copy()
        return step[: f.size]

    def _reference_sizes(self, sizes: FloatArray, step_sizes: FloatArray) -> FloatArray:
        """Return what each block's step is compared with: its size, unless it is at rest."""
        with np.errstate(over="ignore"):
            shares = step_sizes / np.where(sizes > 0, sizes, 1e-300)
        is_even = shares.max() < _UNEVEN * shares[sizes > 0].min(initial=np.inf)
        if is_even or len(self.progress.residuals) == 1:
            return sizes
        least = self._residual.least_sizes(self._policy.apply)
        self._least_velocities = least * self._is_velocity
        return np.maximum(sizes, least)

    def _verdict(self, norm: float) -> int:
        """Judge an iterate, in weights that suit it. The SNES takes the norm anew for its step."""
        progress = self.progress
        x = self._x.array_r
        is_first = not progress.residuals
        jacobian = None
        if is_first and len(self._stack) > 1 and not progress.start[self._has_space].all():
            # An unknown that starts from zero has no terms yet, but the Jacobian foretells them.
            self.linearise(x)
            jacobian = self._apply_jacobian
        has_moved = is_first or progress.step > _FAR
        if np.isfinite(norm) and self._residual.reweigh(x, has_moved, jacobian):
            f = self.snes.getFunction()[0]
            self._function(self._x, f)
            progress.rescale(norm, f.norm())
            norm = f.norm()
        return progress.verdict(self.snes, norm)

    def _apply_jacobian(self, u: Array) -> ScalarArray:
        return self.with_finite_jacobian(lambda: self._policy.apply(u))

    def _response(self, change: float) -> float:
        """Return the norm of the change in the residual when each dof changes by a fraction."""
        forces = self._residual.response(self._x.array_r, change, self._least_velocities)
        return self._residual.norm(self._residual.unbalanced(forces))

    # The end of a run that has not passed the test

    def _accept_round_off(self) -> None:
        """Raise, unless it is round-off that has stopped the line search."""
        reason = self.snes.getConvergedReason()
        # The SNES itself calls it convergence if the line search fails on a short step.
        line_search_failures = _REASONS.DIVERGED_LINE_SEARCH, _REASONS.DIVERGED_LOCAL_MIN
        is_stuck = reason > 0 or reason in line_search_failures
        if not (is_stuck and self.progress.is_at_round_off(is_stuck=True)):
            self.snes.setConvergedReason(_REASONS.DIVERGED_LINE_SEARCH if is_stuck else reason)
            raise self._failure()
        self.snes.setConvergedReason(_REASONS.CONVERGED_FNORM_ABS)

    def _failure(self) -> MethodError:
        names = {value: name for name, value in vars(_REASONS).items()}
        residuals = [f"{each:.2e}" for each in self.progress.residuals]
        if len(residuals) > 8:
            residuals[3:-5] = ["..."]
        cause = ""
        if self._step_failure:
            cause = f" A step failed: {self._step_failure}"
        elif self.progress.step < 1e-6:
            cause = (
                " The steps are short but the residual is not small, so J is nearly infinite "
                "here, as a power law's is at rest: add a larger number under its root."
            )
        return MethodError(
            f"Newton's method did not converge: {names[self.snes.getConvergedReason()]} after "
            f"{self.snes.getIterationNumber()} iterations, with the residuals "
            f"{', '.join(residuals)}.{cause} u keeps its old values. Start closer to the solution: "
            "raise the load or the Reynolds number in stages, or shorten the time step. If the "
            "residuals were still falling, raise snes_max_it in petsc_options."
        )
