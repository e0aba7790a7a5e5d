"""The iterative method for several unknowns: flexible GMRES round each part's own inverse."""

from collections.abc import Iterator

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import Array, FloatArray, ScalarArray
from dolfinx_divfree._errors import NotApplicableError
from dolfinx_divfree._fem.hooks.forms import Blocks
from dolfinx_divfree._linalg.driver import FLOOR, Evidence, StallError, TrueResidual, drive
from dolfinx_divfree._linalg.estimate import GMRES, LOOSEST, WARM, ErrorTest, Ruler
from dolfinx_divfree._linalg.history import History
from dolfinx_divfree._linalg.krylov import in_place
from dolfinx_divfree._linalg.options import require_own_solver
from dolfinx_divfree._linalg.stopping import FallTest, Pace
from dolfinx_divfree._parallel.exchange import anywhere
from dolfinx_divfree._solvers.blocks.measures import Measures
from dolfinx_divfree._solvers.blocks.parts import parts_of
from dolfinx_divfree._solvers.blocks.sweeping import Sweeping
from dolfinx_divfree._solvers.blocks.system import CoupledSystem
from dolfinx_divfree._solvers.iteration import Means
from dolfinx_divfree._solvers.round_off import SUSPECT
from dolfinx_divfree._spaces.constraints.interface import Constraint, Solution, Targets

_PATIENCE = 12.0
"""The steps for each digit beyond which the parts are asked for stronger inverses."""
_MARGIN = 4.0
"""By how much the preconditioner's next step may fall short of the error."""
_CAUSE = (
    "The blocks are coupled too strongly for an iteration that takes them in turn, or round-off "
    'swamps one of them. Raise rtol, shorten the time step, or use method="direct".'
)


class BlockIteration:
    """Every method is collective."""

    has_bound = is_stale = False

    def __init__(
        self, constraint: Constraint, a: Blocks, P: Blocks, means: Means, for_newton: bool
    ) -> None:
        """Take the forms, and whether the solves are Newton's steps, which its residual judges."""
        self._system = CoupledSystem(constraint, a, P, parts_of(constraint, a, P, means))
        self._stack, self._comm = constraint.stack, constraint.stack.comm
        self._for_newton = for_newton
        self._krylov, self._budget, self._can_strengthen = means.krylov, means.budget, True
        self._history, self._guess = History(self._comm), np.empty(0)
        self._ratios: FloatArray | None = None  # Of the relative errors to the weighted residual.
        self._cause = _CAUSE + " Or P may be too unlike the form: try it without." * bool(P)

    def expected_seconds(self) -> float:
        """Return the cost of a first solve."""
        return 0.05 + sum(each.expected_seconds() for each in self._system.parts)

    def update(self, a: fem.Form, keep: bool = False) -> None:
        """Take the current data of all blocks, whichever is given."""
        require_own_solver(self._krylov.options, ("fgmres", "gcr"), "a problem with blocks")
        with np.errstate(all="ignore"):
            self._system.update(keep)
        self.is_stale = any(each.is_stale for each in self._system.parts)
        self._ratios = self._ratios if self.is_stale else None

    def apply(self, u: Array) -> ScalarArray:
        """Return ``a(u, v)`` on the local dofs."""
        return self._system.forces(u)

    def solve(self, targets: Targets, load: Array, rtol: float) -> Solution:
        """Return the solution. Its residual is that of the iteration's own pressures."""
        system, krylov = self._system, self._krylov
        goal, krylov.steps = min(rtol, krylov.options.number("ksp_rtol", rtol)), 0
        goal = goal if self._for_newton else min(goal, LOOSEST)
        with np.errstate(all="ignore"):  # An unstable smoother overflows, which the driver sees.
            measures = Measures(system, b := system.begin(targets, load), goal)
            if self._for_newton:
                return Solution(system.solution(self._step(b, measures, goal)), lambda: 0 * load)
            (x, rest), _ = drive(self._runs(b, measures, goal), rtol, lambda: self._cause, goal)
        system.require_held(x, 1e-17 / max(10 * rtol, FLOOR))  # Round-off moves so soft a field.
        for part, own in system.split(x):
            part.require_digits(own, rtol)
        krylov.accept()
        with PETSc.Log.Event("DivFreeSweep"):
            self._guess, u = x, system.solution(x)
        self._history.add(x, b)
        noisy = bool(measures.shares(x).max() > SUSPECT)
        return Solution(u, system.gradient(x, rest, u, load), measures.terms(self._stack), noisy)

    def _runs(
        self, b: Array, measures: Measures, goal: float
    ) -> Iterator[tuple[tuple[Array, Array], Evidence]]:
        """Yield what GMRES makes of the data, and then of each true residual; with its own."""
        system, fall, sweeping = self._system, None, Sweeping(self._system, b)
        x, rest = self._start(b, measures)
        ruler = Ruler(
            lambda step: sweeping.roughly(x + step, measures.forces),
            measures.norms,
            measures.sizes,
            False,
        )
        ratios = None
        if self._ratios is not None and measures.weighed(rest) < WARM * measures.weighed(b):
            ratios = measures.sizes(x) * self._ratios
        while True:
            test, ratios = ErrorTest(ruler, goal, self._pace(), fall, ratios), None
            if is_inexact := measures.weighed(rest) > 0:
                x = x + self._run(rest, measures.weights, test)
            if test.forecast.is_slow:
                measures.follow(x, rest := b - system.multiply(x))
                continue
            answer = sweeping.exactly(x)
            measures.follow(answer, rest := b - system.multiply(answer))
            left, terms = measures.force_norms(rest), measures.force_norms(measures.forces)
            # GMRES's norm may not see a soft region yet, but the next step does. From a residual
            # that is round-off, that step is no part of a larger error.
            margin = _MARGIN if (left > 2e-15 * terms).any() else 1.0
            errors = margin * measures.norms(system.step(rest)[0])
            errors = np.maximum(errors, test.errors if is_inexact else 0)
            if is_spent := is_inexact and self._krylov.is_spent:
                errors[:] = np.inf  # The last look is long past.
            residual = TrueResidual(left, measures.units(answer), 0 * left, terms)
            evidence = Evidence(errors, measures.sizes(answer), residual)
            self._ratios = None
            if test.ratios is not None and fall is None and np.all(evidence.sizes):
                self._ratios = test.ratios / evidence.sizes
            yield (answer, rest), evidence
            if is_spent:
                return
            # The sweep has raised the residual, so the next run goes on from before it.
            fall, rest = ruler.fall_for(goal, evidence.worst()), b - system.multiply(x)

    def _step(self, b: Array, measures: Measures, fall: float) -> ScalarArray:
        """Return a member of the subspaces whose residual has fallen by a factor."""
        system, (x, rest) = self._system, self._start(b, measures)
        fall /= 10 if any(each.is_swept for each in system.parts) else 1
        goal, weights = fall * min(measures.weighed(b), 1.0), measures.weights
        while measures.weighed(rest) > goal:
            x = x + self._run(rest, weights, test := FallTest(goal, self._pace()))
            if test.forecast.is_slow:
                rest = b - system.multiply(x)
            elif self._krylov.solver.getConvergedReason() > 0:
                break
            else:
                raise StallError(f"The solver does not reach a step's accuracy. {self._cause}")
        self._krylov.accept()
        return system.conserving(x)

    def _start(self, b: Array, measures: Measures) -> tuple[ScalarArray, ScalarArray]:
        """Return a first iterate and its residual, and take the parts' sizes from that.

        It is a guess from the last solutions if that is near, or else what the preconditioner
        makes of ``b``.
        """
        system, guess = self._system, self._guess
        if not anywhere(self._comm, guess.size != b.size):
            measures.follow(guess, 0 * b)
            guess, rest = self._history.guess(system.multiply, b, measures.weights) or (0 * b, b)
            step, image = system.step(rest)
            measures.follow(guess, rest)
            if (measures.norms(step) <= 0.5 * measures.sizes(guess))[::2].all():
                gains = measures.weighed(rest - image) < measures.weighed(rest)
                return (guess + step, rest - image) if gains else (guess, rest)
        self._ratios = None
        x, rest, moved = 0 * b, b, 0
        while True:  # A part that only a later one moves has no size after one step.
            step, image = system.step(rest)
            x, rest, before = x + step, rest - image, moved
            if (moved := measures.count_moved(x, rest)) in (before, len(system.parts)):
                break
        measures.follow(x, rest)
        return (x, rest) if measures.weighed(rest) < measures.weighed(b) else (0 * b, b)

    def _pace(self) -> Pace:
        seconds = sum(each.step_seconds for each in self._system.parts)
        return Pace(seconds, self._budget, self._can_strengthen, _PATIENCE)

    def _run(self, residual: Array, weights: FloatArray, test: ErrorTest | FallTest) -> ScalarArray:
        """Return GMRES's correction for weighted equations. If it is slow, strengthen the parts."""
        system, comm, last = self._system, self._comm, [np.empty(0), np.empty(0)]
        inverse = (weights > 0) / np.where(weights > 0, weights, 1)

        def precondition(residual: Array) -> ScalarArray:
            last[:] = system.step(residual * inverse)
            return last[0]

        def multiply(x: Array) -> ScalarArray:
            is_new = anywhere(comm, not np.array_equal(x, last[0]))
            return weights * (system.multiply(x) if is_new else last[1])

        self._krylov.renew()
        defaults = GMRES | {"ksp_type": "fgmres"}
        self._krylov.use(weights.size, in_place(multiply), in_place(precondition), defaults)
        correction = self._krylov.run(weights * residual, test)
        if test.objection:
            raise NotApplicableError(test.objection)
        if test.forecast.is_slow:
            self._can_strengthen = system.strengthen()
        return correction
