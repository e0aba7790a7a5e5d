"""Choosing between the direct and the iterative method, and falling back on the other."""

import logging
from contextlib import suppress
from functools import cached_property, partial

from petsc4py import PETSc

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
from dolfinx_divfree._fem.hooks.forms import Blocks, fingerprint
from dolfinx_divfree._linalg.krylov import Krylov
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._linalg.upkeep import SET_UP, Tally, Upkeep
from dolfinx_divfree._parallel.exchange import anywhere
from dolfinx_divfree._shortcuts import SIZES
from dolfinx_divfree._solvers.blocks.iteration import BlockIteration
from dolfinx_divfree._solvers.budget import FactorisationBudget
from dolfinx_divfree._solvers.iteration import Means, Solver
from dolfinx_divfree._solvers.kept import KeptFactors
from dolfinx_divfree._solvers.table import has_iteration, iteration_for
from dolfinx_divfree._spaces.constraints.interface import Constraint, Solution, Targets


class ChosenMethod:
    """The method that a user named, or the better one. Every method is collective.

    Attributes:
        solver: The KSP of whichever is in use.
        direct: The form's matrices and their factors, which are built when first needed.
        version: How often the form's data have changed. It is the same on all ranks.
    """

    def __init__(
        self,
        a: Blocks,
        constraint: Constraint,
        name: str,
        options: Options,
        P: Blocks | None = None,
        for_newton: bool = False,
    ) -> None:
        """Take the form, the user's choices, and whether the solves are Newton's steps."""
        require_choice("method", name, ("auto", "direct", "iterative"))
        self._blocks, self._constraint, self._name, self._options = a, constraint, name, options
        self._a, self._P, self._for_newton = next(iter(a.values())), P or {}, for_newton
        self._comm, self._budget = constraint.stack.comm, FactorisationBudget(constraint, a)
        self._has_blocks = bool(P) or len(constraint.factors) > 1 or not has_iteration(constraint)
        self._means = Means(Krylov(self._comm, options), self._budget)
        self.solver = self._means.krylov.solver
        # A Jacobian may be symmetric at rest alone. In 2D, LU costs little more than Cholesky, and
        # less than ordering twice.
        cholesky = not for_newton or self._a.mesh.topology.dim == 3
        may_age = constraint.dim > SIZES.kept_factors and not for_newton
        self.direct = KeptFactors(a, constraint, self._means.krylov, cholesky, may_age)
        if name == "iterative":
            _ = self._iteration
        self._fingerprint: int | None = None
        self.version = 0
        self._upkeep, self._pace = Upkeep(), 0.0  # That of the preconditioner when it was new.
        self._iteration_is_current, self._last = False, ""

    def follow_form(self) -> None:
        """Note that all is out of date, if the form's data have changed on some rank."""
        forms = *self._blocks.values(), *self._P.values()
        state = hash((*map(fingerprint, forms), self._constraint.own_state()))
        if anywhere(self._comm, state != self._fingerprint):
            self._fingerprint, self._iteration_is_current = state, False
            self.version += 1
            self.direct.expire()
            self._budget.forget()

    def solve(self, targets: Targets, load: Array, rtol: float) -> Solution:
        """Return the solution for the data that the form had at :meth:`follow_form`."""
        PETSc.garbage_cleanup(self.solver.comm)
        method, reason = self._first_choice()
        self._budget.limited = self._name == "auto" and not self._options.ask_for_iteration()
        # An iteration that the budget has ended gets another go, if the factorisation fails.
        others = {"iterative": ["direct", "iterative"], "direct": ["iterative"]}[method]
        errors: dict[str, Exception] = {}
        for attempt in [method, *others] if self._name == "auto" else [method]:
            if attempt in errors and not self._budget.has_refused:
                break
            if isinstance(errors.get("direct"), PrecisionError) and not self._has_bound():
                break  # An estimate would not see what defeats a factorisation.
            level = logging.INFO if errors or attempt != self._last else logging.DEBUG
            log(self._comm, level, "Solving by the %s method: %s", attempt, reason)
            try:
                run = self._iterate if attempt == "iterative" else self._factor_and_solve
                solution, self._last = run(targets, load, rtol), attempt
                return solution
            except METHOD_FAILURES as error:
                errors[attempt], self._budget.limited = detached(error), False
                reason = f"the {attempt} one stopped, as {getattr(error, 'reason', error)}"
                self._discard()
        if isinstance(errors.get("direct"), MemoryError) and "iterative" in errors:
            message = f"{errors['direct']} The iteration failed too: {errors['iterative']}"
            raise LackOfMemoryError(message)
        raise errors.pop("direct" if "direct" in errors else method)

    def expose(self) -> None:
        """After a direct solve, have :attr:`solver` stand for the current reduced matrix."""
        if self._last == "direct":
            self.direct.expose()

    def step(self, load: Array, rtol: float, is_near: bool) -> ScalarArray:
        """Return the solution in the subspace for one of Newton's steps, whose errors do not last.

        If the form ``is_near`` the one that was factored last, those factors are tried first.
        """
        u = self.direct.step(load, rtol, is_near) if self._last == "direct" else None
        return self.solve(self._constraint.no_targets(), load, rtol).u if u is None else u

    def response(self, load: Array) -> ScalarArray:
        """Return about the solution in the subspace. The KSP goes on reporting the last solve."""
        steps = self.solver.getIterationNumber()
        u = self.step(load, 0.1, is_near=True)
        self.solver.setIterationNumber(steps)
        return u

    def apply(self, u: Array) -> ScalarArray:
        """Return ``a(u, v)`` on the local dofs, by the method that has solved or is going to."""
        if self._has_blocks and not self._iteration_is_current:
            with suppress(*METHOD_FAILURES):  # The solve will meet that failure again.
                if self._first_choice()[0] == "iterative":
                    self._update_iteration()
        return (self._iteration if self._iteration_is_current else self.direct.system()).apply(u)

    @cached_property
    def _iteration(self) -> Solver:
        if self._has_blocks:
            forms = self._blocks, self._P
            return BlockIteration(self._constraint, *forms, self._means, self._for_newton)
        return iteration_for(self._constraint, self._a, self._means)

    def _has_bound(self) -> bool:
        try:
            return self._iteration.has_bound
        except NotApplicableError:
            return False

    def _first_choice(self) -> tuple[str, str]:
        """Options that name a solver also choose the method, so that size does not change them."""
        if self._name != "auto":
            return self._name, "it was asked for"
        if self._last == "direct":
            return "direct", "it served last time"
        if self._options.ask_for_factorisation():
            return "direct", "the options name a factorisation"
        if self._options.ask_for_iteration():
            return "iterative", "the options name an iteration"
        if self._budget.is_repaid():
            return "direct", "so many solves with one form repay a factorisation"
        try:
            if self._last or (self._budget.is_large and self._budget.prefers(self._iteration)):
                return "iterative", "it should be faster than a factorisation"
        except NotApplicableError as error:
            return "direct", f"the iterative one does not apply, as {error.reason}"
        return "direct", "the problem is small"

    def _iterate(self, targets: Targets, load: Array, rtol: float) -> Solution:
        iteration, krylov, upkeep = self._iteration, self._means.krylov, self._upkeep
        self._budget.begin()
        self._iteration_is_current &= upkeep.serves() or not iteration.is_stale
        self._update_iteration()
        tally = krylov.tally = Tally(self._pace if iteration.is_stale else None)
        try:
            solution = iteration.solve(targets, load, rtol)
        except METHOD_FAILURES as error:
            is_warm = self._last == "iterative" and not iteration.has_bound
            if tally.pace is not None:
                upkeep.kept(SET_UP)
            elif is_warm and isinstance(error, PrecisionError):
                self._discard()  # A new problem, which starts from zero, may get further.
            else:
                raise
            self._budget.forget()
            return self._iterate(targets, load, rtol)
        finally:
            krylov.tally = Tally()
        if tally.pace is None:
            self._pace = tally.own_pace() or self._pace
            upkeep.renewed()
        else:
            upkeep.kept(tally.excess())
        log(self._comm, logging.DEBUG, "Done in %d iterations", self.solver.getIterationNumber())
        return solution

    def _update_iteration(self) -> None:
        if not self._iteration_is_current:
            self.direct.discard()
            # Those with a bound keep their coarse levels by themselves, and the rest is cheap.
            keep = bool(self._pace) and self._upkeep.serves() and not self._iteration.has_bound
            self._iteration.update(self._a, keep)
            self._iteration_is_current = True

    def _factor_and_solve(self, targets: Targets, load: Array, rtol: float) -> Solution:
        if self._last != "direct":
            self._discard()
            self._means.krylov.renew()
            if self._name == "auto":
                self._budget.require_room()
        return self.direct.solve(targets, load, rtol, partial(self._budget.fits, 3))

    def _discard(self) -> None:
        """Let go of both methods, which share the KSP."""
        self._iteration_is_current, self._last = False, ""
        self._upkeep, self._pace = Upkeep(), 0.0
        vars(self).pop("_iteration", None)
        self.direct.discard()
