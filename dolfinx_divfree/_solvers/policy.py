"""The choice between the direct and the iterative method, and every fallback.

A problem hands each linear solve to a :class:`SolverPolicy`. That takes the method that the user
has named, or else the one that ``costs.py`` expects to be faster. Each method has one solver or
two, in order: the iterative ones come from ``table.py``. A solve is one loop of attempts. After a
failure, the first of these rules that applies gives the next:

1. The solver had kept a set-up of earlier data: build that anew.
2. It ran into round-off, and may have started from earlier solutions: start afresh.
3. It ran into round-off, and the method has another solver: take that.
4. The method is ``"auto"``: take the other one.

Only the package's own ``METHOD_FAILURES`` count, since all ranks raise those together.
"""

import logging
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

from petsc4py import PETSc

from dolfinx import fem

from dolfinx_divfree._arrays import Array, ScalarArray
from dolfinx_divfree._errors import (
    METHOD_FAILURES,
    LackOfMemoryError,
    NotApplicableError,
    PrecisionError,
    detached,
    log,
    require_choice,
)
from dolfinx_divfree._fem.hooks.forms import Blocks
from dolfinx_divfree._linalg.eigen.pairs import Pairs
from dolfinx_divfree._linalg.krylov import Krylov
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._parallel.changes import ChangeDetector
from dolfinx_divfree._solvers.budget import FactorisationBudget
from dolfinx_divfree._solvers.direct.mixed import MixedSolver
from dolfinx_divfree._solvers.direct.solver import ReducedSolver
from dolfinx_divfree._solvers.interface import Solver, SolverContext
from dolfinx_divfree._solvers.report import Report, with_noise
from dolfinx_divfree._solvers.reuse import ReusePolicy, state_of
from dolfinx_divfree._solvers.table import Offer, Row, iterations_for
from dolfinx_divfree._spaces.constraints.interface import Constraint, Solution, Targets

METHODS = ("auto", "direct", "iterative")
REDUCED, MIXED = "factors of the reduced matrix", "factors of the mixed matrix"
"""The names of the direct method's two solvers."""
_RESPONSE_RTOL = 0.1
"""The accuracy of a solve that only measures how large something is."""

type _Attempt = tuple[str, str]
"""A method, and the reason for it."""


@dataclass
class _InUse:
    """The solver that has the KSP.

    Attributes:
        method: ``"direct"`` or ``"iterative"``.
        name: The name of its offer.
        solver: The solver.
        is_current: Whether it has taken the form's current data.
        set_up: As in the report, for its next solve.
        reuse: Says whether its set-up is worth keeping.
    """

    method: str
    name: str
    solver: Solver
    is_current: bool = False
    set_up: str = "new"
    reuse: ReusePolicy = field(default_factory=ReusePolicy)


class SolverPolicy:
    """Solves with one form, whose data may change. Construction and every method are collective.

    Arrays hold the constraint's local dofs.

    Attributes:
        ksp: The KSP, which all solvers share.
        direct: The direct solver. It holds the form's matrices, whichever method is in use, and
            builds them when they are first needed.
        version: How often the form's data have changed. It is the same on all ranks.
    """

    _in_use: _InUse | None
    _served: str
    """The method of the last solve, if that has succeeded."""
    _reason: str
    """Why that method was taken."""
    _attempted: str
    """The name of the solver that was last given data."""
    _given_up: set[str]
    """The names of the solvers that the third rule has ruled out."""
    _was_stale: bool
    """Whether the present attempt has a set-up of earlier data."""
    _must_renew: bool
    """Whether the next one must not."""
    _report: Report | None

    def __init__(
        self,
        a: Blocks,
        constraint: Constraint,
        method: str,
        options: Options,
        P: Blocks | None = None,
        for_newton: bool = False,
    ) -> None:
        """Take the form and the user's choices.

        Args:
            a: The form's blocks, by row and column among the constraint's fields.
            constraint: The constraint of all the unknowns.
            method: One of :data:`METHODS`.
            options: The user's, for PETSc.
            P: Diagonal blocks to precondition with.
            for_newton: Whether the solves are Newton's steps.
        """
        require_choice("method", method, METHODS)
        comm = constraint.stack.comm
        self._named = method
        self._options = options
        self._budget = FactorisationBudget(constraint, a)
        krylov = Krylov(comm, options)
        self._context = SolverContext(constraint, a, P or {}, krylov, self._budget, (), for_newton)
        self._changes = ChangeDetector(comm)
        self.ksp = krylov.solver
        self.direct = ReducedSolver(self._context)
        self.version = 0
        self._discard()
        self.begin_report()
        if method == "iterative":
            self._build_iteration()  # One that cannot apply is refused at once.

    def update(self) -> None:
        """Note that all is out of date, if the form's data have changed on some rank."""
        context = self._context
        forms = [*context.a.values(), *context.P.values()]
        if self._changes.has_changed(state_of(forms), context.constraint.border_state()):
            self._changes.confirm()
            self.version += 1
            self.direct.expire()
            self._budget.forget()
            if self._in_use:
                self._in_use.is_current = False

    def solve(self, targets: Targets, load: Array, rtol: float) -> Solution:
        """Return the solution, for the data that the form had at :meth:`update`."""
        PETSc.garbage_cleanup(self.ksp.comm)
        self._budget.is_limiting = self._named == "auto" and not self._options.names_iteration()
        errors: dict[str, Exception] = {}
        attempt: _Attempt | None = self._first_choice()
        while attempt is not None:
            method, reason = attempt
            level = logging.DEBUG if method == self._served and not errors else logging.INFO
            log(self._context.comm, level, "Solving by the %s method: %s", method, reason)
            try:
                return self._attempt(method, reason, targets, load, rtol)
            except METHOD_FAILURES as error:
                errors[method] = detached(error)
            attempt = self._fallback(method, reason, errors)
        self._discard()
        raise _final_error(errors)

    def step(self, load: Array, rtol: float, is_near: bool) -> ScalarArray:
        """Return the solution in the subspace for one of Newton's steps, whose errors do not last.

        If the form ``is_near`` the one that was factored last, those factors are tried first.
        """
        in_use = self._in_use
        if self._served == "direct" and in_use and in_use.solver is self.direct:
            step = self.direct.step(load, rtol, is_near)
            if step is not None:
                set_up = "new" if self.direct.has_current_factors() else "kept"
                self._record(in_use, self._reason, set_up, step)
                return step.u
        return self.solve(self._context.constraint.no_targets(), load, rtol).u

    def has_factors(self) -> bool:
        """Return whether complete factors of the reduced matrix made the last solve."""
        is_direct = self._in_use is not None and self._in_use.solver is self.direct
        return is_direct and self._served == "direct" and self.direct.is_factored()

    def solve_adjoint(self, targets: Targets, load: Array, rtol: float) -> Solution:
        """Return the solution of the adjoint equations, if the policy :meth:`has_factors`."""
        assert self._in_use is not None
        were_current = self.direct.has_current_factors()
        solution = self.direct.solve_adjoint(targets, load, rtol)
        set_up = "new" if self.direct.has_current_factors() else "kept"
        self._record(self._in_use, self._reason, "unchanged" if were_current else set_up, solution)
        return solution

    def response(self, load: Array) -> ScalarArray:
        """Return about the solution in the subspace. The KSP and the report do not count it."""
        ksp_steps = self.ksp.getIterationNumber()
        report = self._report
        u = self.step(load, _RESPONSE_RTOL, is_near=True)
        self.ksp.setIterationNumber(ksp_steps)
        self._report = report
        return u

    def apply(self, u: Array, sets_up: bool = False) -> ScalarArray:
        """Return ``a(u, v)``, by the solver that has solved or is going to.

        A problem with several fields asks this before it solves, and should not pay for a matrix
        that its iteration never forms. Any other caller that does so ``sets_up`` that iteration.
        """
        is_coupled = len(self._context.constraint.fields) > 1 or bool(self._context.P)
        if (is_coupled or sets_up) and not self._has_current_iteration():
            with suppress(*METHOD_FAILURES):  # The solve will meet that failure again.
                if self._first_choice()[0] == "iterative":
                    self._bring_up_to_date("iterative")
        if self._in_use and self._in_use.is_current:
            return self._in_use.solver.apply(u)
        return self.direct.apply(u)

    def expose(self) -> None:
        """After a direct solve, have :attr:`ksp` stand for the current reduced matrix."""
        if self._served == "direct":
            self.direct.expose()

    def begin_report(self) -> None:
        """Start to count the work of one of the user's solves, which may take several here."""
        self._context.fallbacks.clear()
        self._report = None

    def report(self, seconds: float, noise: float = 0.0) -> Report:
        """Return what was done since :meth:`begin_report`, with the last linear solve's error.

        Args:
            seconds: The time that all of it took.
            noise: Any share of the flow that the load's round-off was measured to drive.
        """
        report = self._report
        if report is None:  # Newton's first guess was the solution.
            method, reason = self._first_choice()
            report = Report(method, "none was needed", reason, "unchanged", 0, 0.0, False)
        report = with_noise(report, noise)
        return replace(report, fallbacks=tuple(self._context.fallbacks), seconds=seconds)

    def _record(self, in_use: _InUse, reason: str, set_up: str, solution: Solution) -> None:
        """Add a linear solve to the report."""
        steps = solution.steps
        earlier = self._report
        if earlier is not None:
            steps += earlier.iterations
            reason = earlier.reason if earlier.method == in_use.method else reason
            set_up = "new" if earlier.set_up == "new" else set_up
        name = in_use.name
        if name == REDUCED and not self.direct.is_factored():
            name = "the options' Krylov method on the reduced matrix"
        report = Report(
            in_use.method, name, reason, set_up, steps, solution.error, solution.is_bound
        )
        self._report = with_noise(report, solution.noise)

    # The choice

    def _first_choice(self) -> _Attempt:
        """Return ``"direct"`` or ``"iterative"``, and the reason."""
        if self._named != "auto":
            return self._named, "it was asked for"
        if self._served == "direct":
            return "direct", self._reason
        # Options that name a solver also choose the method, so that size does not change them.
        if self._options.names_factorisation():
            return "direct", "the options name a factorisation"
        if self._options.names_iteration():
            return "iterative", "the options name an iteration"
        if self._budget.is_repaid():
            return "direct", "so many solves with one form repay a factorisation"
        if self._served:
            return "iterative", self._reason
        if not self._budget.is_large:
            return "direct", "the problem is small"
        try:
            if self._is_iteration_faster():
                return "iterative", "it should be faster than a factorisation"
        except NotApplicableError as error:
            return "direct", f"the iterative one does not apply, as {error.reason}"
        return "direct", "it should be faster than an iteration"

    def _is_iteration_faster(self) -> bool:
        offer = self._build_iteration()
        return self._budget.is_dearer_than(offer.seconds(self._context))

    def _build_iteration(self) -> Offer[Solver]:
        """Build the most general iteration, unless one is in use. Return its offer."""
        offer = self._offers("iterative")[-1]
        if self._in_use is None:
            self._in_use = _InUse("iterative", offer.name, offer.build(self._context))
        return offer

    def _offers(self, method: str) -> list[Offer[Solver]]:
        """Return a method's solvers that have not been given up, in the order of trial."""
        if method == "iterative":
            offers = [row.solver for row in self._iterations if row.solver]
        else:
            direct = self.direct
            offers = [Offer(REDUCED, lambda _: direct, lambda _: 0.0)]
            has_flow = any(each.is_solenoidal for each in self._context.constraint.factors)
            if has_flow and not self._options.names_iteration():
                offers.append(Offer(MIXED, MixedSolver, lambda _: 0.0))
        return [each for each in offers if each.name not in self._given_up]

    @cached_property
    def _iterations(self) -> list[Row]:
        return iterations_for(self._context)

    # One attempt

    def _attempt(
        self, method: str, reason: str, targets: Targets, load: Array, rtol: float
    ) -> Solution:
        self._was_stale = False
        if method == "iterative":
            self._budget.begin()
        in_use = self._bring_up_to_date(method)
        solver = in_use.solver
        self._was_stale = solver.is_stale
        solution = solver.solve(targets, load, rtol)

        if self._was_stale:
            in_use.reuse.note_kept(solver.extra_steps)
        else:
            in_use.reuse.note_renewed()
        self._served = method
        self._reason = reason
        set_up = "kept" if self._was_stale else in_use.set_up
        in_use.set_up = "new" if self._was_stale else "unchanged"
        self._record(in_use, reason, set_up, solution)
        if method == "iterative":
            log(self._context.comm, logging.DEBUG, "Done in %d iterations", solution.steps)
        return solution

    def _bring_up_to_date(self, method: str) -> _InUse:
        """Return the first of a method's solvers that applies to the form's current data."""
        if self._in_use and self._in_use.method != method:
            self._discard()
        if method == "direct" and self._named == "auto" and self._in_use is None:
            self._budget.require_room()
        last = self._in_use
        keep = last is not None and last.reuse.should_keep() and not self._must_renew
        self._must_renew = False
        if last and last.is_current and (keep or not last.solver.is_stale):
            return last
        if last:
            last.is_current = False
        *special, general = self._offers(method)
        for offer in special:
            with suppress(NotApplicableError):
                return self._take_data(method, offer, keep)
        return self._take_data(method, general, keep)

    def _take_data(self, method: str, offer: Offer[Solver], keep: bool) -> _InUse:
        """Update an offer's solver, and make it the one in use if that succeeds."""
        self._attempted = offer.name
        in_use = self._in_use
        if in_use is None or in_use.name != offer.name:
            in_use = _InUse(method, offer.name, offer.build(self._context))
        in_use.solver.update(keep and in_use is self._in_use)
        in_use.is_current = True
        in_use.set_up = "new"
        self._in_use = in_use
        return in_use

    def _has_current_iteration(self) -> bool:
        return bool(self._in_use and self._in_use.method == "iterative" and self._in_use.is_current)

    # The fallbacks

    def _fallback(self, method: str, reason: str, errors: dict[str, Exception]) -> _Attempt | None:
        """Return the attempt that follows a failure of a method, by the module's four rules."""
        error = errors[method]
        cause = _cause_of(error)
        is_round_off = isinstance(error, PrecisionError)
        if self._was_stale and self._in_use:
            self._in_use.reuse.note_kept(self._in_use.solver.extra_steps)
            self._must_renew = True
            message = "The set-up of earlier data did not serve, and was renewed."
        elif is_round_off and self._served == method:
            self._discard()
            message = f"The solve was started afresh, as {cause}"
        elif is_round_off and self._has_other_solver(method):
            failed = self._attempted
            given_up = self._given_up | {failed}
            self._discard()
            self._given_up = given_up
            message = f"The solver ({failed}) was given up, as {cause}"
        else:
            self._discard()
            self._budget.is_limiting = False
            if not self._may_try_other_method(method, errors):
                return None
            reason = f"the {method} one stopped, as {cause}"
            self._context.fallbacks.append(f"The {method} method stopped, as {cause}")
            return _other(method), reason
        del errors[method]
        self._budget.forget()
        self._context.note_fallback(message)
        return method, reason

    def _has_other_solver(self, method: str) -> bool:
        if self._attempted == self._offers(method)[-1].name:
            return False
        return method == "iterative" or self._budget.has_spare_room()

    def _may_try_other_method(self, method: str, errors: dict[str, Exception]) -> bool:
        if self._named != "auto":
            return False
        if method == "iterative":
            return "direct" not in errors
        # An iteration that only the budget has ended gets another go.
        if "iterative" in errors and not self._budget.has_refused:
            return False
        if not isinstance(errors["direct"], PrecisionError):
            return True
        try:  # An estimate would not see the round-off that defeats a factorisation.
            return all(row.has_bound for row in self._iterations)
        except NotApplicableError:
            return False

    def _discard(self) -> None:
        """Let go of the solver in use, and of all that is known from earlier solves."""
        self._in_use = None
        self._served = self._reason = self._attempted = ""
        self._given_up = set()
        self._was_stale = self._must_renew = False
        vars(self).pop("_iterations", None)
        self.direct.discard()


def solve_for_modes(
    solve: Callable[[str], tuple[Pairs, str, int]],
    named: str,
    constraint: Constraint,
    a: fem.Form,
    iteration_seconds: Callable[[], float],
    options: Options,
) -> tuple[Pairs, Report]:
    """Return eigenpairs by the better method, with a report. Collective.

    Under ``"auto"``, the direct method takes over from an iteration that fails.

    Args:
        solve: Gives the pairs by a method, with the name of its solver and its iterations.
        named: The user's method.
        constraint: The constraint of the unknown.
        a: The form that would be factored.
        iteration_seconds: Gives the iteration's cost, or raises :class:`NotApplicableError`.
        options: The user's. Under ``"auto"``, any option is for the direct method.
    """
    comm = constraint.stack.comm
    method, reason = named, "it was asked for"
    if named == "auto":
        method, reason = _choice_for_modes(constraint, a, iteration_seconds, options)
    fallbacks: tuple[str, ...] = ()
    while True:
        log(comm, logging.INFO, "Finding the modes by the %s method: %s", method, reason)
        try:
            pairs, solver, steps = solve(method)
            return pairs, Report(
                method, solver, reason, "new", steps, pairs.error, False, fallbacks
            )
        except METHOD_FAILURES as error:
            if named != "auto" or method == "direct":
                raise
            cause = _cause_of(error)
        method, reason = "direct", f"the iterative one stopped, as {cause}"
        fallbacks = (f"The iterative method stopped, as {cause}",)


def _choice_for_modes(
    constraint: Constraint, a: fem.Form, iteration_seconds: Callable[[], float], options: Options
) -> _Attempt:
    if options.given():
        return "direct", "there are options for it"
    try:
        seconds = iteration_seconds()
    except NotApplicableError as error:
        return "direct", f"the iterative one does not apply, as {error.reason}"
    budget = FactorisationBudget(constraint, {(0, 0): a})
    if not budget.is_large:
        return "direct", "the problem is small"
    if budget.is_dearer_than(seconds):
        return "iterative", "it should be faster than a factorisation"
    return "direct", "it should be faster than an iteration"


def _cause_of(error: Exception) -> str:
    """Return a failure's cause as a clause, without the cure that follows it in the message."""
    cause = str(getattr(error, "reason", error)).partition(". ")[0].removesuffix(".")
    return re.sub(r"^(The|A)\b", lambda article: article[0].lower(), cause)


def _other(method: str) -> str:
    return "direct" if method == "iterative" else "iterative"


def _final_error(errors: dict[str, Exception]) -> Exception:
    """Return the error to raise when all has failed. It is taken out, lest it close a cycle."""
    if isinstance(errors.get("direct"), MemoryError) and "iterative" in errors:
        message = f"{errors['direct']} The iteration failed too: {errors['iterative']}"
        return LackOfMemoryError(message)
    return errors.pop("direct" if "direct" in errors else "iterative")
