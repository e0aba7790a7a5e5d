"""A nonlinear problem under a constraint, by Newton's method on PETSc's SNES.

The SNES works on the dofs of the whole space. Its residual is what no multiplier can balance, and
each step is a linear solve in the subspace, so all iterates meet the constraint.
"""

import logging
import time
import weakref
from collections.abc import Callable

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_divfree._algebra.krylov import Action, shell_matrix
from dolfinx_divfree._arrays import Array, ScalarArray
from dolfinx_divfree._data.values import Data
from dolfinx_divfree._errors import NotFiniteError, log
from dolfinx_divfree._graphs.exchange import anywhere
from dolfinx_divfree._hooks.forms import AnyForm, assemble_vector, compile_form
from dolfinx_divfree._hooks.matrices import largest, petsc_comm
from dolfinx_divfree._interface import Constraint
from dolfinx_divfree._methods.choice import ChosenMethod
from dolfinx_divfree._methods.stopping import REPORT_SECONDS
from dolfinx_divfree._problems.newton import Progress
from dolfinx_divfree._problems.newton_options import configure
from dolfinx_divfree._problems.settings import Settings

_FAILURES = (ValueError, RuntimeError, MemoryError)


class Nonlinear:
    """Compiled forms, a source, a method and a SNES. Construction and :meth:`solve` are collective.

    Attributes:
        solver: The SNES.
    """

    def __init__(
        self,
        F: AnyForm,
        u: fem.Function,
        J: AnyForm | None,
        constraint: Constraint,
        source: Data | None,
        method: str,
        settings: Settings,
    ) -> None:
        self._u, self._constraint, self._options = u, constraint, settings.options
        dofs, self._comm = constraint.dofs, constraint.dofs.complex.comm
        self._dofs, self._bound = dofs, constraint.bind(source, **settings.compiler)
        self._F = compile_form(F, dofs, 1, "F", **settings.compiler)
        derived = _derivative(F, u, required=J is None)
        J = derived if J is None else J
        jacobian = compile_form(J, dofs, 2, "J", **settings.compiler)
        # A Jacobian may be symmetric at rest alone. In 2D, LU costs little more than Cholesky, and
        # less than ordering twice.
        cholesky = dofs.complex.dim == 3
        self._method = ChosenMethod(jacobian, constraint, method, settings.options, cholesky)
        checked = (jacobian, None) if derived is None else (F, u)
        self._check_form = constraint.dropped.bind_form(*checked, **settings.compiler)
        self._error: Exception | None = None
        self._create_solver()

    def solve(self) -> ScalarArray:
        """Put the solution into ``u`` and return its residual, or raise and leave ``u`` alone."""
        values = self._u.x.array
        before, self._started = values.copy(), time.monotonic()
        try:
            with PETSc.Log.Event("DivFreeData"):
                self._targets = self._bound()
            guess = self._guess()
            self._put(guess)
            self._check_form()
            self._constraint.dropped.check_load(lambda: self._residual(0 * guess), 0.0)
            residual = self._iterate(self._first_iterate(guess), guess)
            self._check_form()  # A term may have been zero at the guess alone.
            return residual
        except BaseException:
            values[:] = before
            raise

    def _create_solver(self) -> None:
        comm, layout = petsc_comm(self._comm), self._dofs.numbering.layout
        # A cycle through the callbacks would keep the factors alive.
        me = weakref.proxy(self)
        solver = self.solver = PETSc.SNES().create(comm)
        solver.setOptionsPrefix(self._options.prefix)
        jacobian = shell_matrix(comm, layout.size, lambda step: me._slope(step))
        self._x, f = jacobian.createVecs()
        solver.setFunction(lambda _, x, f: me._function(x, f), f)
        solver.setJacobian(
            lambda _, x, *__: me._linearise(x.array_r, me._progress.keeps_jacobian()), jacobian
        )
        # The user's ksp and pc options are for the method behind this one.
        steps = solver.getKSP()
        steps.setOptionsPrefix(f"{self._options.prefix}newton_step_")
        steps.setType("preonly")
        steps.getPC().setType("python")
        steps.getPC().setPythonContext(Action(lambda f: me._step(f)))
        self._limits = configure(solver, self._options)
        solver.setConvergenceTest(lambda snes, _, norms: me._progress.verdict(snes, norms[2]))

    def _guess(self) -> ScalarArray:
        """Return the user's local dofs, but for what is not finite, ignored or dropped."""
        constraint, u = self._constraint, self._dofs.values(self._u, "u")
        u[~np.isfinite(u)] = 0
        if constraint.ignored is not None:
            u[constraint.ignored] = 0
        return np.where(constraint.free, constraint.dropped.remove(u * constraint.free), u)

    def _first_iterate(self, u: Array) -> ScalarArray:
        """Return a field that meets the constraint: ``u`` if it does, or else one step from it.

        A sweep along the tree would be too rough a start. That step is the mixed form's first.
        """
        constraint, targets = self._constraint, self._targets
        near = self._conforming(u)
        if largest(self._comm, near - u) <= 1e-8 * largest(self._comm, near):
            return near
        load, lack = -self._residual(u), constraint.shortfall(u, targets)
        self._linearise(u)

        def step() -> ScalarArray:
            return self._conforming(u + self._method.solve(lack, load, 1e-3).u)

        try:
            return self._with_finite_jacobian(step)
        except RuntimeError as error:
            raise RuntimeError(
                f"The first Newton step failed, from the values in u. {error} If J is singular "
                "there alone, start from another u, such as a linear problem's solution."
            ) from None

    def _iterate(self, start: Array, before: Array) -> ScalarArray:
        solver, x = self.solver, self._x
        me, self._error = weakref.proxy(self), None
        self._progress = Progress(
            largest(self._comm, start), self._limits, lambda change: me._response(change)
        )
        self._progress.note_step(largest(self._comm, start - before), self._progress.start)
        x.array[:] = start[: x.getLocalSize()]
        self._residual(start)
        solver.getKSP().getPC().setFailedReason(PETSc.PC.FailedReason.NOERROR)
        with self._options.in_force("Newton's method"):
            solver.solve(None, x)
        reasons = PETSc.SNES.ConvergedReason
        reason, progress = solver.getConvergedReason(), self._progress
        if progress.reason <= 0:
            # The SNES itself calls it convergence if the line search fails on a short step.
            stuck = reason > 0 or reason in (
                reasons.DIVERGED_LINE_SEARCH,
                reasons.DIVERGED_LOCAL_MIN,
            )
            if not (stuck and progress.is_at_round_off()):
                solver.setConvergedReason(reasons.DIVERGED_LINE_SEARCH if stuck else reason)
                raise self._failure() from self._error
            solver.setConvergedReason(reasons.CONVERGED_FNORM_ABS)
        residual = self._residual(x.array_r)  # Before the last sweep, as in the direct method.
        self._put(self._conforming(self._u.x.array))
        return residual

    def _conforming(self, u: Array) -> ScalarArray:
        """Return local dofs with the boundary values, swept to have the source."""
        u = np.where(self._constraint.free, u, self._targets.boundary)
        return self._constraint.lift(u, self._targets)

    def _failure(self) -> RuntimeError:
        names = {value: name for name, value in vars(PETSc.SNES.ConvergedReason).items()}
        residuals = [f"{each:.2e}" for each in self._progress.residuals]
        residuals[3:-5] = ["..."] if len(residuals) > 8 else []
        cause = f" A step failed: {self._error}" if self._error else ""
        if self._progress.step < 1e-6 and not self._error:
            cause = (
                " The steps are short but the residual is not small, so J is nearly infinite "
                "here, as a power law's is at rest: add a larger number under its root."
            )
        return RuntimeError(
            f"Newton's method did not converge: {names[self.solver.getConvergedReason()]} after "
            f"{self.solver.getIterationNumber()} iterations, with the residuals "
            f"{', '.join(residuals)}.{cause} u keeps its old values. Start closer to the solution: "
            "raise the load or the Reynolds number in stages, or shorten the time step. If the "
            "residuals were still falling, raise snes_max_it in petsc_options."
        )

    def _put(self, x: Array) -> None:
        self._u.x.array[:] = self._dofs.numbering.extend(x)

    def _nudge(self) -> None:
        """Move ``u`` off zero, where ``|u| u`` and the like evaluate to 0/0, by next to nothing."""
        self._u.x.array[:] += 1e-50 * np.sin(1.0 + self._dofs.numbering.ids)

    def _residual(self, x: Array) -> ScalarArray:
        self._put(x)
        arguments = self._F, self._dofs, self._constraint.ignored, "the residual F"
        with PETSc.Log.Event("DivFreeData"):
            try:
                return assemble_vector(*arguments)
            except NotFiniteError:
                self._nudge()
                residual = assemble_vector(*arguments)
                self._put(x)
                return residual

    def _with_finite_jacobian[T](self, work: Callable[[], T]) -> T:
        try:
            return work()
        except NotFiniteError:
            self._nudge()
            self._method.follow_form()
            return work()

    def _function(self, x: PETSc.Vec, f: PETSc.Vec) -> None:
        try:
            residual = self._residual(x.array_r) * self._constraint.free
        except NotFiniteError:
            f.array[:] = np.inf  # The line search steps back.
            return
        self._progress.forces = self._norm(residual)
        f.array[:] = self._constraint.imbalance(residual)[: f.getLocalSize()]

    def _response(self, change: float) -> float:
        """Return the norm of the change in the residual when each dof changes by a fraction."""
        x, free = self._x.array_r, self._constraint.free
        noise = np.random.default_rng(self._comm.rank).uniform(-change, change, x.size)
        try:
            difference = self._residual(x * (1 + noise * free[: x.size])) - self._residual(x)
        except NotFiniteError:
            self._put(x)
            return 0.0
        return self._norm(self._constraint.imbalance(difference * free))

    def _norm(self, values: Array) -> float:
        owned = values[: self._x.getLocalSize()]
        return float(self._comm.allreduce(np.vdot(owned, owned).real) ** 0.5)

    def _linearise(self, x: Array, lags: bool = False) -> None:
        self._put(x)
        if not lags:
            self._method.follow_form()
        self._last_step: tuple[ScalarArray, ScalarArray] | None = None

    def _slope(self, step: Array) -> ScalarArray:
        """Apply the Jacobian. The line search asks this of the last step, whose image is known."""
        last = self._last_step
        if last is not None and not anywhere(self._comm, (step != last[0]).any()):
            return last[1]
        self._method.follow_form()
        image = self._method.apply(self._dofs.numbering.extend(step))
        return self._constraint.imbalance(image)[: step.size]

    def _step(self, f: Array) -> ScalarArray:
        """Solve in the subspace. An exception cannot pass through PETSc, so it waits here."""
        load, progress = self._dofs.numbering.extend(f), self._progress
        arguments = load, progress.linear_tolerance(), progress.step < 0.3
        try:
            step = self._with_finite_jacobian(lambda: self._method.step(*arguments))
        except _FAILURES as error:
            self._error = error.with_traceback(None)
            self.solver.getKSP().getPC().setFailedReason(PETSc.PC.FailedReason.SUBPC_ERROR)
            return np.full(f.size, np.inf)
        u = self._u.x.array
        progress.note_step(largest(self._comm, step), size := largest(self._comm, u))
        if progress.start > 100 * size:  # The round-off of the first steps is large by now.
            step = step + (u - self._conforming(u))
        message = "Newton step from a residual of %.2e, of relative size %.2e"
        is_long = time.monotonic() > self._started + REPORT_SECONDS
        level = logging.INFO if is_long else logging.DEBUG
        log(self._comm, level, message, progress.residuals[-1], progress.step)
        self._last_step = step[: f.size], f.copy()
        return step[: f.size]


def _derivative(F: AnyForm, u: fem.Function, required: bool) -> ufl.Form | None:
    if not isinstance(F, ufl.Form):
        if required:
            raise TypeError("A compiled F cannot be differentiated. Pass J too, or the UFL form.")
        return None
    if u not in F.coefficients():
        raise ValueError(
            "F does not depend on u. Write it with the Function u in place of a trial function."
        )
    return ufl.derivative(F, u, ufl.TrialFunction(u.function_space))
