"""Choosing a method, watching it, and keeping what it has set up."""

import logging
from functools import cached_property

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._algebra.krylov import new_solver, renew
from dolfinx_divfree._algebra.options import Options
from dolfinx_divfree._arrays import Array, ScalarArray
from dolfinx_divfree._errors import log, require_choice
from dolfinx_divfree._graphs.exchange import anywhere
from dolfinx_divfree._hooks.forms import Blocks, fingerprint
from dolfinx_divfree._hooks.spaces import SCALAR
from dolfinx_divfree._interface import Constraint, Iteration, NotApplicableError, Solution, Targets
from dolfinx_divfree._methods.blocks import system_of
from dolfinx_divfree._methods.budget import FactorisationBudget
from dolfinx_divfree._methods.direct import DirectMethod
from dolfinx_divfree._methods.reduction import ReducedSystem

_FAILURES = (NotApplicableError, RuntimeError, MemoryError)


class ChosenMethod:
    """The method that a user named, or the better one. Every method is collective.

    Attributes:
        solver: The KSP of whichever is in use.
    """

    def __init__(
        self,
        a: Blocks,
        constraint: Constraint,
        name: str,
        options: Options,
        cholesky: bool = True,
    ) -> None:
        """Take the form and the user's choices, and whether a factorisation may be Cholesky's."""
        self._cholesky = cholesky
        require_choice("method", name, ("auto", "direct", "iterative"))
        self._blocks, self._constraint, self._name, self._options = a, constraint, name, options
        self._a = next(iter(a.values()))  # Where there is an iteration, there is no other block.
        if name == "iterative":
            _ = self._iteration
        self._comm = constraint.stack.comm
        self.solver = new_solver(self._comm, options)
        self._budget = FactorisationBudget(constraint, self._a)
        self._fingerprint: int | None = None
        self._system: ReducedSystem | None = None
        self._direct: DirectMethod | None = None
        self._current: set[str] = set()  # Whatever holds the form's present data.
        self._last = ""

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
            level = logging.INFO if errors or attempt != self._last else logging.DEBUG
            log(self._comm, level, "Solving by the %s method: %s", attempt, reason)
            try:
                run = self._iterate if attempt == "iterative" else self._factor_and_solve
                return run(targets, load, rtol)
            except _FAILURES as error:
                errors[attempt], self._budget.limited = error.with_traceback(None), False
                reason = f"the {attempt} one stopped, as {getattr(error, 'reason', error)}"
                self._discard(attempt)
        last = errors.get("direct", errors[method])
        if isinstance(last, MemoryError) and last is not errors.get("iterative", last):
            raise MemoryError(f"{last} The iteration failed too: {errors['iterative']}")
        raise last

    def step(self, load: Array, rtol: float, is_near: bool) -> ScalarArray:
        """Return the solution in the subspace for one of Newton's steps, whose errors do not last.

        If the form ``is_near`` the one that was factored last, those factors are tried first.
        """
        if self._direct is not None and self._last == "direct":
            self._update_system()
            u = None
            if is_near and "direct" not in self._current:
                u = self._direct.step(load, rtol, is_current=False)
            if u is None:
                u = self._factored().step(load, rtol, is_current=True)
            if u is not None:
                return u
        zero = np.zeros(self._constraint.free.size, dtype=SCALAR)
        return self.solve(Targets(zero, self._constraint.source_of(zero)), load, rtol).u

    def apply(self, u: Array) -> ScalarArray:
        """Return ``a(u, v)`` on the local dofs, by a method that has just solved if any has."""
        if "iterative" in self._current:
            return self._iteration.apply(u)
        return self._update_system().apply(u)

    def reduced_system(self) -> ReducedSystem:
        """Return the form's matrices, which an iterative method does not need."""
        system = self._update_system()
        if "matrix" not in self._current:
            system.reduce()
            self._current.add("matrix")
        return system

    def _update_system(self) -> ReducedSystem:
        if self._system is None:
            self._system = system_of(self._blocks, self._constraint)
            self._current.add("matrix")
        elif "system" not in self._current:
            self._system.update()
        self._current.add("system")
        return self._system

    @cached_property
    def _iteration(self) -> Iteration:
        return self._constraint.iteration(self._a)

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
        self._budget.begin()
        if "iterative" not in self._current:
            self._discard("direct")
            self._iteration.set_up(self._a, renew(self.solver), self._options, self._budget)
            self._current.add("iterative")
        solution = self._iteration.solve(targets, load, rtol)
        log(self._comm, logging.DEBUG, "Done in %d iterations", self.solver.getIterationNumber())
        self._last = "iterative"
        return solution

    def _factor_and_solve(self, targets: Targets, load: Array, rtol: float) -> Solution:
        solution = self._factored().solve(targets, load, rtol)
        self._last = "direct"
        return solution

    def _factored(self) -> DirectMethod:
        direct, self._direct = self._direct, None  # Until the factors are known to be sound.
        if direct is None:
            self._discard("iterative")
            solver = renew(self.solver)
            if self._name == "auto":
                self._budget.require_room()
            direct = DirectMethod(
                self._constraint, self.reduced_system(), solver, self._options, self._cholesky
            )
        elif "direct" not in self._current:
            self.reduced_system()
            direct.update()
        self._current.add("direct")
        self._direct = direct
        return direct

    def _discard(self, method: str) -> None:
        """Free one method's memory. The two share the KSP."""
        self._current.discard(method)
        self._last = "" if self._last == method else self._last
        if method == "direct":
            self._direct = None
        else:
            vars(self).pop("_iteration", None)

    def follow_form(self) -> None:
        """Note that all is out of date, if the form's data have changed on some rank."""
        state = hash((*map(fingerprint, self._blocks.values()), self._constraint.own_state()))
        if anywhere(self._comm, state != self._fingerprint):
            self._fingerprint, self._current = state, set()
            self._budget.forget()
