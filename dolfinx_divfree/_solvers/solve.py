"""The one loop that solves a :class:`Block` by a Krylov method, to an estimated error.

1. **Guess.** Start from earlier solutions, if they give a small residual.
2. **Krylov method.** Run it on the residual until the estimate of ``estimate.py`` meets the goal.
3. **Evidence.** Make the iterate conserve mass. Its error is the larger of that estimate and of the
   preconditioner's next step. The true residual goes with it.
4. **Verdict.** ``evidence.py`` accepts the answer, or asks for another run from step 2, or raises.

Viscous flow, conductors and coupled problems are subclasses, which supply their :class:`Margins`,
their true residual and their way back to the dofs. Darcy flow has a bound in place of an estimate,
and so a loop of its own, in ``darcy/iteration.py``.
"""

import weakref
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._arrays import Array, FloatArray, ScalarArray
from dolfinx_divfree._linalg import tolerances
from dolfinx_divfree._linalg.estimate import ErrorNorms, ErrorTest
from dolfinx_divfree._linalg.evidence import Evidence, TrueResidual, accepted_answer
from dolfinx_divfree._linalg.krylov import ConvergenceRate, in_place
from dolfinx_divfree._linalg.norms import euclidean_norm, reciprocal
from dolfinx_divfree._linalg.stopping import ConvergenceTest, RunLimits
from dolfinx_divfree._parallel.messages import allreduce
from dolfinx_divfree._solvers.guess import SolutionHistory
from dolfinx_divfree._solvers.interface import Block, Solver, SolverContext
from dolfinx_divfree._solvers.reuse import SET_UP_STEPS
from dolfinx_divfree._spaces.constraints.interface import Solution, Targets

_WARM_GUESS = 1e-2
"""The residual of a guess, over that of zero, below which a short run may suffice."""
_REDUCTIONS = 1e-8, 3e-2
"""The range of the reduction of the residual at which a further run first checks its error."""


@dataclass(frozen=True)
class Margins:
    """How cautious the loop is. The factors are those of ``tolerances.py``.

    Attributes:
        safety: The factor on the estimate from the iterates.
        step_safety: The factor on the preconditioner's next step.
        steps_from_answer: Whether that step is taken from the answer, and not from the iterate.
            That costs a product, and is needed where the checks do not see all of the last sweep.
        trusts_last_solve: Whether a run from a warm guess may lean on the last one's estimate.
        is_singular: Whether the block's operator is, with consistent right-hand sides.
    """

    safety: float = tolerances.GENERAL_SAFETY
    step_safety: float = 1.0
    steps_from_answer: bool = False
    trusts_last_solve: bool = True
    is_singular: bool = False


@dataclass(frozen=True)
class Answer:
    """A vector that conserves mass, and the residual from which its error was judged."""

    x: Array
    residual: Array


class EstimatedIteration[B: Block](Solver):
    """The loop. Every method is collective.

    Attributes:
        block: The operator and its approximate inverse.
    """

    _weights: FloatArray | float = 1.0
    """The factors on the block's equations, in the residual that GMRES minimises."""
    _patience: float | None = None
    """The steps for each digit beyond which the block is asked for a stronger inverse."""

    def __init__(self, context: SolverContext, block: B) -> None:
        self.block = block
        self._context = context
        self._krylov = context.krylov
        self._history = SolutionHistory(context.comm)
        self._is_set_up = False
        self._rate = ConvergenceRate()
        # The steps for each digit, when the approximate inverse was new.
        self._new_rate: float | None = None
        # The last solve's ratios of error to residual, while its approximate inverse is kept.
        self._ratios: FloatArray | None = None

    def update(self, keep: bool) -> None:
        """Take the form's current data."""
        with np.errstate(all="ignore"):  # An unstable smoother overflows, which the block sees.
            self.block.update(keep and self._new_rate is not None)
        self.is_stale = self.block.is_stale
        if not self.is_stale:
            self._ratios = None
            self._is_set_up = False

    def apply(self, u: Array) -> ScalarArray:
        """Return ``a(u, v)`` on the local dofs."""
        return self.block.apply(u)

    def solve(self, targets: Targets, load: Array, rtol: float) -> Solution:
        """Return the solution, and note what the age of the approximate inverse has cost."""
        goal = self._krylov.begin(rtol)
        self._rate = ConvergenceRate(self._new_rate if self.is_stale else None, SET_UP_STEPS)
        self.extra_steps = SET_UP_STEPS  # A failure counts as that.
        with np.errstate(all="ignore"):
            solution = self._solve(self.block.right_side(targets, load), load, rtol, goal)
        self.extra_steps = self._rate.extra_steps()
        if not self.is_stale:
            self._new_rate = self._rate.steps_per_digit() or self._new_rate
        self._krylov.accept()
        return replace(solution, steps=self._krylov.steps)

    # What a subclass supplies

    @abstractmethod
    def _margins(self) -> Margins:
        """Return those for the present data."""

    @abstractmethod
    def _ksp_defaults(self) -> Mapping[str, object]:
        """Return the options of the Krylov method that a user's may override."""

    @abstractmethod
    def _true_residual(self, answer: Answer, b: Array) -> TrueResidual:
        """Return the norms of what an answer leaves of the right-hand side ``b``."""

    @abstractmethod
    def _solution(self, answer: Answer, evidence: Evidence, load: Array, rtol: float) -> Solution:
        """Return an accepted answer on the local dofs, or raise for round-off that it hides."""

    @abstractmethod
    def _cause(self) -> str:
        """Return why the iteration would stall, and what to do. This may raise a better error."""

    # What a subclass may change

    def _first_iterate(self, b: Array) -> tuple[ScalarArray, ScalarArray]:
        """Return a vector to start from, and its residual."""
        guess = self._history.useful_guess(self.block.multiply, b, self._weights)
        return guess or (np.zeros_like(b), b)

    def _consistent(self, residual: Array) -> Array:
        """Return a residual without the round-off for which a singular system has no solution."""
        return residual

    def _rescale(self, x: Array, residual: Array) -> None:
        """Take new weights and sizes from an iterate, if those depend on the solution."""

    def _sizes(self, x: Array) -> FloatArray:
        """Return what ``rtol`` multiplies in each norm."""
        return self.block.sizes(x)

    def _error_unit(self, x: Array) -> FloatArray | float:
        """Return the error that a weighted residual of 1 goes with, up to a lasting factor."""
        return 1.0

    def _checked(self, x: Array) -> Array:
        """Return the vector whose error stands for an iterate's, in the checks within a run."""
        return self.block.conserve_mass(x)

    def _finished(self, x: Array) -> Array:
        """Return the vector that a run's last iterate gives as its answer."""
        return self.block.conserve_mass(x)

    def _later_errors(self, x: Array) -> FloatArray | float:
        """Return the errors that the way back to the dofs adds to an answer's."""
        return 0.0

    def _as_guess(self, x: Array) -> Array:
        """Return what later solves are to remember of an answer."""
        return x

    # The loop itself

    def _solve(self, b: Array, load: Array, rtol: float, goal: float) -> Solution:
        goal = min(goal, tolerances.LOOSEST)
        answer, evidence = accepted_answer(self._runs(b, goal), rtol, self._cause, goal)
        solution = self._solution(answer, evidence, load, rtol)
        self._history.add(self._as_guess(answer.x), b)
        return replace(solution, error=evidence.error())

    def _runs(self, b: Array, goal: float) -> Iterator[tuple[Answer, Evidence]]:
        """Yield what the Krylov method makes of the data, and then of each true residual."""
        block = self.block
        margins = self._margins()
        x, residual = self._first_iterate(b)
        norms = ErrorNorms(
            lambda correction: self._checked(x + correction),
            block.norms,
            self._sizes,
            margins.safety,
        )
        ratios = self._known_ratios(x, residual, b) if margins.trusts_last_solve else None
        reduction = None  # That of the first run is the test's own.
        while True:
            test = ErrorTest(norms, goal, self._limits(), reduction, ratios, margins.is_singular)
            ratios = None
            if residual is not b:
                residual = self._consistent(residual)
            has_run = self._weighted_norm(residual) > 0
            if has_run:
                x = x + self._run(residual, test)
            if test.forecast.is_slow:
                residual = b - block.multiply(x)
                self._rescale(x, residual)
                continue

            answer, evidence = self._assess(x, b, test if has_run else None)
            self._ratios = None
            unit = self._error_unit(answer.x)
            if reduction is None and test.ratios is not None and np.all(unit):
                self._ratios = test.ratios / unit
            yield answer, evidence

            if has_run and self._krylov.is_spent:
                return
            # A sweep raises the residual, so the next run goes on from before it.
            residual = b - block.multiply(x) if margins.steps_from_answer else answer.residual
            reduction = float(np.clip(goal / evidence.worst() / margins.safety, *_REDUCTIONS))

    def _assess(self, x: Array, b: Array, test: ErrorTest | None) -> tuple[Answer, Evidence]:
        """Return an iterate's answer and its evidence, given the test of the run that led to it."""
        block = self.block
        margins = self._margins()
        finished = self._finished(x)
        residual = b - block.multiply(finished if margins.steps_from_answer else x)
        answer = Answer(finished, residual)
        self._rescale(finished, residual)
        true_residual = self._true_residual(answer, b)

        # The Krylov method's norm may not see a soft region yet, but the next step does.
        step = block.precondition(residual)
        errors = block.norms(step)
        if (true_residual.norm > tolerances.STEP_ROUND_OFF * true_residual.terms).any():
            errors = margins.step_safety * errors
        if test is not None and self._krylov.is_spent:
            errors[:] = np.inf  # The last check is long past.
        elif test is not None and margins.steps_from_answer:
            errors = np.maximum(errors, test.errors)
        elif test is not None:
            estimate = test.errors_given(finished, self._krylov_norm(residual, step))
            errors = np.maximum(errors, estimate)
        errors = errors + self._later_errors(finished)
        return answer, Evidence(errors, self._sizes(finished), true_residual)

    def _known_ratios(self, x: Array, residual: Array, b: Array) -> FloatArray | None:
        """Return the last solve's ratios of error to residual, if this one starts warm."""
        if self._ratios is None:
            return None
        is_warm = self._weighted_norm(residual) < _WARM_GUESS * self._weighted_norm(b)
        return self._error_unit(x) * self._ratios if is_warm else None

    # The Krylov method

    def _run(self, residual: Array, test: ConvergenceTest) -> ScalarArray:
        """Return one run's correction for a residual. If that was slow, strengthen the block."""
        right_side = self._ksp_right_side(residual)
        correction = self._krylov.run(right_side, test, rate=self._rate)
        if test.forecast.is_slow and not self.block.strengthen():
            self._patience = None
        return correction

    def _ksp_right_side(self, residual: Array) -> Array:
        """Prepare the KSP for the present block and weights, and return a residual in those."""
        if not self._is_set_up:
            me = weakref.proxy(self)  # The KSP must not keep this alive.
            multiply = in_place(lambda x: me._row_weights * me.block.multiply(x))
            precondition = in_place(lambda r: me.block.precondition(r * me._inverse_weights))
            with PETSc.Log.Event("DivFreeSetUp"):
                self._krylov.renew()
                self._krylov.use(self.block.size, multiply, precondition, self._ksp_defaults())
            self._is_set_up = True
        # CG needs a symmetric operator, and its norm does not depend on any weights.
        self._row_weights = 1.0 if self._krylov.solver.getType() == "cg" else self._weights
        self._inverse_weights = reciprocal(np.asarray(self._row_weights))
        return self._row_weights * residual

    def _limits(self) -> RunLimits:
        return RunLimits(self.block.step_seconds, self._context.budget, self._patience)

    def _weighted_norm(self, residual: Array) -> float:
        return euclidean_norm(self._context.comm, self._weights * residual)

    def _krylov_norm(self, residual: Array, step: Array) -> float:
        """Return the norm that the KSP would give a residual, given its preconditioned ``step``."""
        comm = self._context.comm
        norm_type = self._krylov.solver.getNormType()
        if norm_type == PETSc.KSP.NormType.NATURAL:
            return float(abs(allreduce(comm, np.vdot(step, residual))) ** 0.5)
        if norm_type == PETSc.KSP.NormType.PRECONDITIONED:
            return euclidean_norm(comm, step)
        return euclidean_norm(comm, self._row_weights * residual)
