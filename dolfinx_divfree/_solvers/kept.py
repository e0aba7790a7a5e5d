"""The direct method for a form whose data change: what is kept, and when it is renewed."""

import weakref
from collections.abc import Callable
from contextlib import suppress

from petsc4py import PETSc

from dolfinx_divfree._arrays import Array, ScalarArray
from dolfinx_divfree._errors import PrecisionError
from dolfinx_divfree._fem.hooks.forms import Blocks
from dolfinx_divfree._linalg.factor import Factor
from dolfinx_divfree._linalg.history import History
from dolfinx_divfree._linalg.krylov import Krylov, Shells, in_place, new_solver
from dolfinx_divfree._linalg.upkeep import Upkeep
from dolfinx_divfree._solvers.blocks.reduced import system_of
from dolfinx_divfree._solvers.direct import DirectMethod
from dolfinx_divfree._solvers.mixed import MixedMethod
from dolfinx_divfree._solvers.reduction import ReducedSystem
from dolfinx_divfree._spaces.constraints.interface import Constraint, Solution, Targets

_NOTHING, _OPERATOR, _MATRIX, _FACTORS = range(4)
"""The stages of the set-up. Each needs those before it."""
_OWN_STEPS = 3
"""The substitutions that a matrix's own factors take."""
_FAILURE = 10
"""A substitution in vain counts so many times, so that old factors are then tried less often."""


class KeptFactors:
    """Each stage is brought up to date when it is asked for. Every method is collective."""

    def __init__(
        self, a: Blocks, constraint: Constraint, krylov: Krylov, cholesky: bool, may_age: bool
    ) -> None:
        """Take whether to try Cholesky's factors, and whether :meth:`solve` may use old ones."""
        self._may_age, self._upkeep, self._history = (
            may_age,
            Upkeep(),
            History(constraint.stack.comm),
        )
        self._a, self._constraint, self._krylov, self._cholesky = a, constraint, krylov, cholesky
        self._system: ReducedSystem | None = None
        self._method: DirectMethod | None = None
        self._mixed: MixedMethod | None = None
        self._current, self._is_factored = _NOTHING, False  # Whether the matrix as it stands is.

    def expire(self) -> None:
        """Note that the form's data have changed."""
        self._current = _NOTHING

    def discard(self) -> None:
        """Let go of the factors."""
        self._method, self._mixed, self._current = None, None, min(self._current, _MATRIX)

    def system(self, reduced: bool = False) -> ReducedSystem:
        """Return the system with a current operator; and if ``reduced``, with a current matrix."""
        if self._system is None:
            self._system, self._current = system_of(self._a, self._constraint), _MATRIX
        if self._current < _OPERATOR:
            self._system.update()
            self._current = _OPERATOR
        if reduced and self._current < _MATRIX:
            self._system.reduce()
            self._current, self._is_factored = _MATRIX, False
        return self._system

    def solve(
        self, targets: Targets, load: Array, rtol: float, has_room: Callable[[], bool]
    ) -> Solution:
        """Return the solution by the reduced matrix, or else by the mixed one if that fits."""
        if self._mixed is not None:
            with suppress(PrecisionError):
                if self._current < _FACTORS:
                    self.system(reduced=True)
                    self._mixed.update()
                    self._current = _FACTORS
                return self._mixed.solve(targets, load, rtol)
            self.discard()
        try:
            return self._by_reduced_matrix(targets, load, rtol)
        except PrecisionError:
            self.discard()
            has_flow = any(each.is_solenoidal for each in self._constraint.factors)
            if not (has_flow and not self._krylov.options.ask_for_iteration() and has_room()):
                raise
        mixed = MixedMethod(self._a, self._constraint, self._krylov)
        solution, self._mixed, self._current = mixed.solve(targets, load, rtol), mixed, _FACTORS
        return solution

    def expose(self) -> None:
        """Leave the KSP such that a user's own solve with it inverts the current reduced matrix.

        The factors may be those of earlier data, of a scaled copy, or of the mixed matrix. The KSP
        then wears a shell, which undoes the scaling, and factors anew if it is ever applied.
        """
        method = self._method if self._current == _FACTORS else None
        if method is not None and not method.factor.is_scaled:
            self._krylov.solver.setPC(method.factor.pc)
            return
        me = weakref.proxy(self)
        self._shells = Shells()
        inverse = in_place(lambda b: me._current_factor().precondition(b))
        transpose = in_place(lambda b: me._current_factor().precondition(b, transpose=True))
        self._krylov.solver.setPC(self._shells.inverse(self.system().matrix, inverse, transpose))

    def _current_factor(self) -> Factor:
        """Return current factors, made on a KSP of their own since the user's is at work."""
        if self._method is None or self._current < _FACTORS:
            self.discard()
            self._factored(new_solver(self._constraint.stack.comm, self._krylov.options))
        return self._factored().factor

    def _by_reduced_matrix(self, targets: Targets, load: Array, rtol: float) -> Solution:
        """Return the solution, by the factors of earlier data while those are worth keeping."""
        if not self._may_age:
            return self._factored().solve(targets, load, rtol)
        owned, diagonal = (
            slice(self._constraint.stack.numbering.layout.size),
            self.system().diagonal,
        )
        data = self._constraint.confine_load(load)[owned] + diagonal * targets.boundary[owned]
        solution, is_stale = None, self._is_factored and self._current < _FACTORS
        if is_stale and self._method is not None and self._upkeep.serves():
            guess = self._history.predict(data)
            start = targets.boundary if guess is None else guess
            solution, count = self._method.solve_near(start, targets, load, rtol)
            self._upkeep.kept(count - _OWN_STEPS if solution else _FAILURE * count)
        if solution is None:
            has_changed = self._method is not None and self._current < _FACTORS
            solution = (method := self._factored()).solve(targets, load, rtol)
            self._upkeep.renewed()
            if has_changed:  # A form that is solved just once pays nothing for this.
                method.watch()
        self._history.add(solution.u, data)
        return solution

    def _factored(self, solver: PETSc.KSP | None = None) -> DirectMethod:
        """Return the method with current factors. Their ordering is kept, and so is their KSP."""
        system = self.system(reduced=True)
        method, self._method = self._method, None  # Until the factors are known to be sound.
        if method is None:
            solver, options = solver or self._krylov.renew(), self._krylov.options
            method = DirectMethod(self._constraint, system, solver, options, self._cholesky)
        elif self._current < _FACTORS:
            method.update()
        self._method, self._current, self._is_factored = method, _FACTORS, True
        return method

    def step(self, load: Array, rtol: float, is_near: bool) -> ScalarArray | None:
        """Return one of Newton's steps, by old factors if the form ``is_near`` them and they serve.

        Newton's own residual judges it. Return ``None`` if it takes a whole :meth:`solve`.
        """
        if self._mixed is not None:
            return None
        self.system()
        if is_near and self._method is not None and self._current < _FACTORS:
            if (u := self._method.step(load, rtol, is_current=False)) is not None:
                return u
        with suppress(PrecisionError):
            return self._factored().step(load, rtol, is_current=True)
        return None
