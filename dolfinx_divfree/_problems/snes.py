"""A nonlinear problem under a constraint, by Newton's method on PETSc's SNES.

The SNES works on the dofs of the whole space. Its residual is what no multiplier can balance, and
each step is a linear solve in the subspace, so all iterates meet the constraint.
"""

import logging
import time
import weakref
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import Array, FloatArray, ScalarArray
from dolfinx_divfree._errors import METHOD_FAILURES, MethodError, NotFiniteError, log
from dolfinx_divfree._linalg.krylov import Shells, in_place
from dolfinx_divfree._linalg.matrices import petsc_comm
from dolfinx_divfree._linalg.stopping import REPORT_SECONDS
from dolfinx_divfree._parallel.exchange import anywhere
from dolfinx_divfree._problems.freedoms import Freedoms
from dolfinx_divfree._problems.gauges import GaugeChecks
from dolfinx_divfree._problems.load_noise import LoadNoise
from dolfinx_divfree._problems.newton import STEP_TOLERANCE, Progress
from dolfinx_divfree._problems.newton_options import configure
from dolfinx_divfree._problems.posing import Posing
from dolfinx_divfree._problems.residual import Residual
from dolfinx_divfree._problems.settings import Settings
from dolfinx_divfree._problems.unknowns import Grid, Row, Unknowns
from dolfinx_divfree._solvers.choice import ChosenMethod
from dolfinx_divfree._spaces.constraints.interface import Solution, Targets
from dolfinx_divfree._spaces.soundness import Soundness


class Nonlinear:
    """Compiled forms, a source, a method and a SNES. Construction and :meth:`solve` are collective.

    Attributes:
        solver: The SNES.
    """

    def __init__(
        self,
        F: Row,
        u: Sequence[fem.Function],
        J: Grid | None,
        P: Grid | None,
        posing: Posing,
        method: str,
        settings: Settings,
    ) -> None:
        constraint = posing.constraint
        self._u, self._constraint, self._options = u, constraint, settings.options
        self._stack, self._comm, compiler = (
            constraint.stack,
            constraint.stack.comm,
            settings.compiler,
        )
        unknowns = self._unknowns = Unknowns(constraint, **compiler)
        unknowns.check(u)
        posing.refuse_unknowns_in_data(u)
        self._bound = constraint.bind(posing.source, **compiler)
        self._residual = Residual(F, u, unknowns, constraint)
        derived = unknowns.derivative(F, u)
        if (J := derived if J is None else J) is None:
            raise TypeError("A compiled F cannot be differentiated. Pass J too, or the UFL form.")
        blocks = unknowns.bilinear(J, "J")
        guides = unknowns.diagonal(P, J)
        self._method = ChosenMethod(blocks, constraint, method, settings.options, guides, True)
        self._soundness = Soundness(constraint, blocks)
        self._freedoms, self._has_pieces = (
            Freedoms(posing, blocks, self._method),
            bool(posing.pieces),
        )
        if derived is None:
            own = [blocks.get((n, n)) for n in unknowns.blocks]
            self._gauges = GaugeChecks(constraint, own, [None] * len(u), **compiler)
        else:
            self._gauges = GaugeChecks(constraint, F, u, **compiler)
        self._step_failure = ""
        self._balances = posing.balances
        flows = posing.flows(blocks, lambda n: unknowns.functions_in_load(n, u[n]))
        self._noise = LoadNoise(constraint, self._method, flows) if flows else None
        self._is_flow = np.isin(range(len(self._stack)), list(flows))
        self._check_walls = partial(posing.check_walls, blocks, self._method)
        self._create_solver()

    def solve(self) -> tuple[Solution, Targets]:
        """Put the solution into ``u`` and return it, or raise and leave ``u`` alone."""
        before, self._started = [each.x.array.copy() for each in self._u], time.monotonic()
        residual, gauges = self._residual, self._gauges
        try:
            with PETSc.Log.Event("DivFreeData"):
                self._targets = self._bound()
            guess = self._guess()
            residual.forget()
            residual.put(guess)
            self._soundness.check()
            gauges.check_forms()
            gauges.check_load(lambda: residual(0 * guess), 0.0)
            with self._freedoms.named():
                solution = self._freedoms.settled(
                    self._solved_from, guess, residual, self._tolerance(), is_linear=False
                )
            self._freedoms.check(solution.u, residual)
            gauges.check_couplings(residual, solution.u, residual.terms)
            self._check_flows(solution)
            residual.put(solution.u)
            gauges.check_forms()  # A term may have been zero at the guess alone.
            return solution, self._targets
        except BaseException:
            for each, values in zip(self._u, before, strict=True):
                each.x.array[:] = values
            raise

    def _solved_from(self, guess: Array) -> Solution:
        """Return the solution from some dofs, with any weak piece held at the level of those."""
        self._follow_levels(guess)
        solution = self._iterate(self._first_iterate(guess), guess)
        # A storage may have been zero at the guess alone.
        is_balanced = self._freedoms.is_balanced(solution.u, self._residual)
        if not is_balanced and self._follow_levels(solution.u):
            solution = self._iterate(solution.u, solution.u)
        return replace(solution, u=self._balanced(solution.u))

    def _create_solver(self) -> None:
        comm, layout = petsc_comm(self._comm), self._stack.numbering.layout
        # A cycle through the callbacks would keep the factors alive.
        me = weakref.proxy(self)
        solver = self.solver = PETSc.SNES().create(comm)
        solver.setOptionsPrefix(self._options.prefix)
        self._shells = Shells()
        jacobian = self._shells.matrix(comm, layout.size, in_place(lambda step: me._slope(step)))
        self._x, f = jacobian.createVecs()
        solver.setFunction(lambda _, x, f: me._function(x, f), f)
        solver.setJacobian(
            lambda _, x, *__: me._linearise(x.array_r, me._progress.keeps_jacobian()), jacobian
        )
        # The user's ksp and pc options are for the method behind this one.
        steps = solver.getKSP()
        steps.setOptionsPrefix(f"{self._options.prefix}newton_step_")
        steps.setType("preonly")
        self._shells.precondition(steps, in_place(lambda f: me._step(f)))
        self._limits = configure(solver, self._options)
        solver.setConvergenceTest(lambda _, __, norms: me._verdict(norms[2]))

    def _guess(self) -> ScalarArray:
        """Return the user's local dofs, but for what is not finite, ignored or dropped."""
        constraint, u = self._constraint, self._unknowns.get(self._u)
        u[~np.isfinite(u)] = 0
        parts = []
        for field, part, free in zip(
            constraint.fields, *map(self._stack.split, (u, constraint.free)), strict=True
        ):
            if field.ignored is not None:
                part[field.ignored] = 0
            parts.append(np.where(free, field.dropped.remove(part * free), part))
        return self._stack.join(parts)

    def _follow_levels(self, u: Array) -> bool:
        """Hold the levels that the Jacobian at ``u`` leaves free. Return whether they change."""
        if not self._has_pieces:
            return False
        self._linearise(u)
        has_changed = self._with_finite_jacobian(self._freedoms.follow)
        self._residual.load = self._freedoms.holding_load(u)
        return has_changed

    def _first_iterate(self, u: Array) -> ScalarArray:
        """Return a field that meets the constraint: ``u`` if it does, or else one step from it.

        A sweep along the tree would be too rough a start. That step is the mixed form's first.
        """
        constraint, targets = self._constraint, self._targets
        near = self._conforming(u)
        if (self._stack.largest(near - u) <= 1e-8 * self._stack.largest(near)).all():
            return near
        load, lack = -self._residual(u), constraint.shortfall(u, targets)
        self._linearise(u)

        def step() -> ScalarArray:
            return self._conforming(u + self._method.solve(lack, load, 1e-3).u)

        try:
            return self._with_finite_jacobian(step)
        except MethodError as error:
            raise MethodError(
                f"The first Newton step failed, from the values in u. {error} If J is singular "
                "there alone, start from another u, such as a linear problem's solution."
            ) from None

    def _iterate(self, start: Array, before: Array) -> Solution:
        solver, x, largest = self.solver, self._x, self._stack.largest
        me, self._step_failure = weakref.proxy(self), ""
        self._progress = Progress(largest(start), self._limits, lambda change: me._response(change))
        self._progress.note_step(largest(start - before), self._progress.start)
        self._peak = self._progress.start
        self._least_flows: FloatArray | None = None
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
            if not (stuck and progress.is_at_round_off(is_stuck=True)):
                solver.setConvergedReason(reasons.DIVERGED_LINE_SEARCH if stuck else reason)
                raise self._failure()
            solver.setConvergedReason(reasons.CONVERGED_FNORM_ABS)
        residual = self._residual(x.array_r)  # Before the last sweep, as in the direct method.
        return Solution(self._conforming(self._residual.u), lambda: residual)

    def _balanced(self, u: Array) -> ScalarArray:
        """Return the solution with any mass balance of the user's met to round-off.

        Where far more is stored than flows, a sweep would spoil the flux. Then steps come first.
        """
        constraint, stack, users = self._constraint, self._stack, self._unknowns.blocks
        allowed = max(1e-8, self._tolerance(), 10 * self._progress.error())

        def residual(u: Array) -> ScalarArray:
            return self._residual(u) + constraint.own_forces(u)

        def is_near(found: Array, u: Array) -> bool:
            sizes, moves = stack.largest(u), stack.largest(found - u)
            if (moves > allowed * sizes)[users].any():  # A block may be at rest.
                sizes = np.maximum(sizes, self._residual.least_sizes(self._method.apply))
            return bool((moves <= allowed * sizes)[users].all())

        def solve(load: Array) -> ScalarArray:
            return self._method.step(constraint.confine_load(load), 1e-6, True)

        for balance in self._balances:
            for steps_left in (3, 2, 1, 0):
                found = balance.closed(constraint, u, residual, self._method.apply, solve)
                if found is not None and is_near(found, u):
                    break
                if not steps_left:
                    raise MethodError(
                        "Newton's method has converged, but no nearby velocity meets the "
                        "pressure's equation in each cell to round-off. Start closer to the "
                        "solution, or shorten the time step."
                    )
                self._linearise(u)
                u = u - solve(residual(u))
            assert found is not None
            u = found
        return u

    def _check_flows(self, solution: Solution) -> None:
        """Refuse a flow that round-off drives, or the pressure on a faceted wall."""
        if (noise := self._noise) is None:
            return
        u, forces = solution.u, self._residual(solution.u)
        if len(self._progress.residuals) == 1:  # No step has taken the Jacobian of these data.
            self._linearise(u)

        def check() -> None:
            noise.check_residual(u, forces, self._targets, self._tolerance())
            self._check_walls(solution, self._targets)

        self._with_finite_jacobian(check)

    def _tolerance(self) -> float:
        return float(self.solver.getTolerances()[2] or STEP_TOLERANCE)

    def _conforming(self, u: Array) -> ScalarArray:
        """Return local dofs with the boundary values, swept to have the source."""
        constraint, boundary = self._constraint, self._targets.boundary
        return constraint.lift(boundary + constraint.confine(u - boundary), self._targets)

    def _failure(self) -> MethodError:
        names = {value: name for name, value in vars(PETSc.SNES.ConvergedReason).items()}
        residuals = [f"{each:.2e}" for each in self._progress.residuals]
        residuals[3:-5] = ["..."] if len(residuals) > 8 else []
        cause = f" A step failed: {self._step_failure}" if self._step_failure else ""
        if self._progress.step < 1e-6 and not self._step_failure:
            cause = (
                " The steps are short but the residual is not small, so J is nearly infinite "
                "here, as a power law's is at rest: add a larger number under its root."
            )
        return MethodError(
            f"Newton's method did not converge: {names[self.solver.getConvergedReason()]} after "
            f"{self.solver.getIterationNumber()} iterations, with the residuals "
            f"{', '.join(residuals)}.{cause} u keeps its old values. Start closer to the solution: "
            "raise the load or the Reynolds number in stages, or shorten the time step. If the "
            "residuals were still falling, raise snes_max_it in petsc_options."
        )

    def _with_finite_jacobian[T](self, work: Callable[[], T]) -> T:
        try:
            return work()
        except NotFiniteError:
            self._residual.nudge()
            self._method.follow_form()
            return work()

    def _function(self, x: PETSc.Vec, f: PETSc.Vec) -> None:
        residual, constraint = self._residual, self._constraint
        try:
            with PETSc.Log.Event("DivFreeData"):
                forces = constraint.confine_load(residual(x.array_r))
        except NotFiniteError:
            f.array[:] = np.inf  # The line search steps back.
            return
        self._progress.forces = residual.norm(forces[: f.getLocalSize()] * residual.weights)
        f.array[:] = residual.unbalanced(forces + constraint.own_forces(residual.u))

    def _verdict(self, norm: float) -> int:
        """Judge an iterate, in weights that suit it. The SNES takes the norm anew for its step."""
        has_moved = self._progress.step > 0.1 or not self._progress.residuals
        x, jacobian = self._x.array_r, None
        is_cold = not self._progress.start[self._unknowns.blocks].all()
        if not self._progress.residuals and len(self._stack) > 1 and is_cold:
            self._linearise(x)
            jacobian = self._apply_jacobian
        if np.isfinite(norm) and self._residual.reweigh(x, has_moved, jacobian):
            self._function(self._x, f := self.solver.getFunction()[0])
            self._progress.rescale(norm, norm := f.norm())
        return self._progress.verdict(self.solver, norm)

    def _apply_jacobian(self, u: Array) -> ScalarArray:
        return self._with_finite_jacobian(lambda: self._method.apply(u))

    def _response(self, change: float) -> float:
        """Return the norm of the change in the residual when each dof changes by a fraction."""
        residual = self._residual
        forces = residual.response(self._x.array_r, change, self._least_flows)
        return residual.norm(residual.unbalanced(forces))

    def _linearise(self, x: Array, lags: bool = False) -> None:
        self._residual.put(x)
        if not lags:
            self._method.follow_form()
        self._last_step: tuple[ScalarArray, ScalarArray] | None = None

    def _slope(self, step: Array) -> ScalarArray:
        """Apply the Jacobian. The line search asks this of the last step, whose image is known."""
        last = self._last_step
        if last is not None and not anywhere(self._comm, (step != last[0]).any()):
            return last[1]
        self._method.follow_form()
        return self._residual.unbalanced(self._method.apply(self._stack.numbering.extend(step)))

    def _step(self, f: Array) -> ScalarArray:
        """Solve in the subspace. A method's failure goes to the SNES as that of its step."""
        residual, progress, largest = self._residual, self._progress, self._stack.largest
        load = self._stack.numbering.extend(f / np.where(residual.weights, residual.weights, 1))
        # With the pressure listed, no tree magnifies a step's error in the next residual.
        accuracy = progress.linear_tolerance(self._tolerance(), 1e-2 if self._balances else 1e-3)
        arguments = load, accuracy, progress.step < 0.3
        try:
            step = self._with_finite_jacobian(lambda: self._method.step(*arguments))
        except (*METHOD_FAILURES, NotFiniteError) as error:
            self._step_failure = str(error)
            self.solver.getKSP().getPC().setFailedReason(PETSc.PC.FailedReason.SUBPC_ERROR)
            return np.full(f.size, np.inf)
        u = residual.u
        sizes = largest(u)
        with np.errstate(over="ignore"):
            shares = largest(step) / np.where(sizes > 0, sizes, 1e-300)
        is_even = shares.max() < 100 * shares[sizes > 0].min(initial=np.inf)
        if progress.residuals[1:] and not is_even:  # A block may be at rest.
            least = residual.least_sizes(self._method.apply)
            sizes, self._least_flows = np.maximum(sizes, least), least * self._is_flow
        progress.note_step(largest(step), sizes)
        self._peak = np.maximum(self._peak, sizes)
        if (self._peak > 100 * sizes).any():  # The earlier steps' round-off is large by now.
            step = step + (u - self._conforming(u))
        message = "Newton step from a residual of %.2e, of relative size %.2e"
        is_long = time.monotonic() > self._started + REPORT_SECONDS
        level = logging.INFO if is_long else logging.DEBUG
        log(self._comm, level, message, progress.residuals[-1], progress.step)
        self._last_step = step[: f.size], f.copy()
        return step[: f.size]
