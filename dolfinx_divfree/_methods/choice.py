"""Choosing a method, and keeping it while the form stays the same."""

from petsc4py import PETSc

from dolfinx import fem

from dolfinx_divfree._algebra.krylov import new_solver, renew
from dolfinx_divfree._algebra.options import Options
from dolfinx_divfree._arrays import Array
from dolfinx_divfree._errors import require_choice
from dolfinx_divfree._graphs.exchange import anywhere
from dolfinx_divfree._hooks.forms import fingerprint
from dolfinx_divfree._interface import Constraint, Method, NotApplicableError, Solution, Targets
from dolfinx_divfree._methods.direct import DirectMethod, ReducedSystem


class ChosenMethod:
    """The method that a user named, or the better one. Every method is collective.

    Attributes:
        solver: The KSP of whichever is in use.
    """

    def __init__(self, a: fem.Form, constraint: Constraint, name: str, options: Options) -> None:
        require_choice("method", name, ("auto", "direct", "iterative"))
        if name == "iterative":
            constraint.iteration()
        self._a, self._constraint, self._name, self._options = a, constraint, name, options
        self.solver = new_solver(constraint.dofs.complex.comm, options)
        self._fingerprint: int | None = None
        self._system: ReducedSystem | None = None
        self._direct: Method | None = None
        self._iterative: Method | None = None

    def solve(self, targets: Targets, load: Array, rtol: float) -> Solution:
        """Return the solution for the form's current data."""
        self._follow_form()
        PETSc.garbage_cleanup(self.solver.comm)
        if self._direct is None:
            try:
                if self._iterative is None and self._prefers_iteration():
                    iteration = self._constraint.iteration()
                    self._iterative = iteration.set_up(self._a, renew(self.solver), self._options)
                if self._iterative is not None:
                    return self._iterative.solve(targets, load, rtol)
            except NotApplicableError:
                if self._name == "iterative":
                    raise
            self._iterative = None
            self._direct = DirectMethod(self.reduced_system(), renew(self.solver), self._options)
        return self._direct.solve(targets, load, rtol)

    def reduced_system(self) -> ReducedSystem:
        """Return the form's matrices, which an iterative method does not need."""
        self._follow_form()
        if self._system is None:
            self._system = ReducedSystem(self._a, self._constraint)
        return self._system

    def _prefers_iteration(self) -> bool:
        """Options that name a solver also choose the method, so that size does not change them."""
        if self._name != "auto":
            return self._name == "iterative"
        if self._options.ask_for_factorisation():
            return False
        return self._options.ask_for_iteration() or self._constraint.iteration().is_worthwhile()

    def _follow_form(self) -> None:
        """Drop all that was computed from the form, if its data have changed on some rank."""
        state = fingerprint(self._a)
        if anywhere(self._constraint.dofs.complex.comm, state != self._fingerprint):
            self._system = self._direct = self._iterative = None
            self._fingerprint = state
