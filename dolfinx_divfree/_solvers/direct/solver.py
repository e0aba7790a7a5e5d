"""The direct solver: ``u = lift + Z (Z^H A Z)^-1 Z^H (load - A lift)``, for data that may change.

Its set-up has three stages, each of which needs those before it: the operator ``A``, the reduced
matrix, and that one's factors. Each is brought up to date when it is asked for. The factors of
earlier data may be kept, by the rule of ``reuse.py``, as the preconditioner of the refinement.
"""

import weakref
from contextlib import suppress
from enum import IntEnum

from petsc4py import PETSc

from dolfinx_divfree._arrays import Array, ScalarArray
from dolfinx_divfree._errors import PrecisionError
from dolfinx_divfree._linalg.factor import Factor
from dolfinx_divfree._linalg.krylov import Shells, in_place, new_solver
from dolfinx_divfree._shortcuts import SIZES
from dolfinx_divfree._solvers.direct.adjoint import AdjointFactors
from dolfinx_divfree._solvers.direct.blocked import system_of
from dolfinx_divfree._solvers.direct.factors import ReducedFactors
from dolfinx_divfree._solvers.direct.refinement import Refinement
from dolfinx_divfree._solvers.direct.system import ReducedSystem
from dolfinx_divfree._solvers.guess import SolutionHistory
from dolfinx_divfree._solvers.interface import Solver, SolverContext
from dolfinx_divfree._spaces.constraints.interface import Solution, Targets

_USUAL_SUBSTITUTIONS = 3
"""The substitutions that a matrix's own factors take."""
_WASTED = 10
"""A substitution in vain counts so many times, so that old factors are then tried less often."""


class _Stage(IntEnum):
    """The last stage of the set-up that has the form's current data."""

    NOTHING = 0
    OPERATOR = 1
    MATRIX = 2
    FACTORS = 3


class ReducedSolver(Solver):
    """Every method is collective."""

    def __init__(self, context: SolverContext) -> None:
        self._context = context
        self._krylov = context.krylov
        self._history = SolutionHistory(context.comm)
        self._stage = _Stage.NOTHING
        self._system: ReducedSystem | None = None
        self._refinement: Refinement | None = None
        # The KSP would factor again by itself, once the matrix has changed under its factors.
        self._is_matrix_factored = False
        self._keeps_factors = False
        # Newton's method has a rule of its own for old factors: see ``step``.
        self._may_keep = context.constraint.dim > SIZES.kept_factors and not context.for_newton

    @property
    def is_stale(self) -> bool:  # type: ignore[override]
        """Whether the next solve takes the factors of earlier data. Not collective."""
        return self._keeps_factors and self._has_old_factors()

    def has_current_factors(self) -> bool:
        """Return whether the form's current data are factored. Not collective."""
        return self._stage == _Stage.FACTORS

    def is_factored(self) -> bool:
        """Return whether the last solve was by complete factors, and not a user's Krylov method."""
        return self._refinement is None or self._refinement.factors.factor.is_exact

    def expire(self) -> None:
        """Note that the form's data have changed. Not collective."""
        self._stage = _Stage.NOTHING
        self._keeps_factors = False

    def discard(self) -> None:
        """Let go of the factors."""
        self._refinement = None
        self._stage = min(self._stage, _Stage.MATRIX)

    def update(self, keep: bool) -> None:
        """Decide whether old factors stay. New ones are made when they are needed."""
        self._keeps_factors = False
        if keep and self._may_keep and self._has_old_factors():
            assert self._refinement is not None
            self.system()
            self._keeps_factors = self._refinement.factors.suit_form()

    def system(self, reduced: bool = False) -> ReducedSystem:
        """Return the system with a current operator; and if ``reduced``, with a current matrix."""
        if self._system is None:
            self._system = system_of(self._context.a, self._context.constraint)
            self._stage = _Stage.MATRIX
        if self._stage < _Stage.OPERATOR:
            self._system.update()
            self._stage = _Stage.OPERATOR
        if reduced and self._stage < _Stage.MATRIX:
            self._is_matrix_factored = False
            self._system.reduce()
            self._stage = _Stage.MATRIX
        return self._system

    def apply(self, u: Array) -> ScalarArray:
        """Return ``a(u, v)`` on the local dofs."""
        return self.system().apply(u)

    def solve(self, targets: Targets, load: Array, rtol: float) -> Solution:
        """Return the solution, which is refined to round-off whatever ``rtol`` is."""
        if not self._may_keep:
            return self._factored().solve(targets, load, rtol)
        diagonal = self.system().diagonal
        owned = slice(diagonal.size)
        forces = self._context.constraint.confine_load(load)
        data = forces[owned] + diagonal * targets.boundary[owned]
        if self.is_stale:
            solution = self._by_old_factors(self._history.predict(data), targets, load, rtol)
        else:
            has_changed = self._refinement is not None and not self.has_current_factors()
            refinement = self._factored()
            solution = refinement.solve(targets, load, rtol)
            if has_changed:  # A form that is solved just once pays nothing for this.
                refinement.factors.take_snapshot()
        self._history.add(solution.u, data)
        return solution

    def solve_adjoint(self, targets: Targets, load: Array, rtol: float) -> Solution:
        """Return the solution of the adjoint equations, by complete factors and their transpose.

        Old ones serve if the last solve has kept them, or if they are those of Newton's last steps.
        """
        self.system()
        if self.is_stale or (self._context.for_newton and self._has_old_factors()):
            assert self._refinement is not None
            old = Refinement(AdjointFactors(self._refinement.factors))
            with suppress(PrecisionError):
                return old.solve_near(targets.boundary, targets, load, rtol)
        return Refinement(AdjointFactors(self._factored().factors)).solve(targets, load, rtol)

    def step(self, load: Array, rtol: float, is_near: bool) -> Solution | None:
        """Return one of Newton's steps, by old factors if the form ``is_near`` them and they serve.

        Newton's own residual judges it. Return ``None`` if it takes a whole :meth:`solve`.
        """
        self.system()
        u = None
        if is_near and self._refinement is not None and not self.has_current_factors():
            factors = self._refinement.factors
            factors.steps = 0
            if factors.factor.is_exact:
                with PETSc.Log.Event("DivFreeSolve"):
                    u = factors.step_by_old_factors(load, rtol)
        if u is None:
            with suppress(PrecisionError):
                factors = self._factored().factors
                factors.steps = 0
                if factors.factor.is_exact:
                    with PETSc.Log.Event("DivFreeSolve"):
                        u = factors.step(load, rtol)
        return None if u is None else Solution(u, lambda: 0 * load, steps=factors.steps)

    def expose(self) -> None:
        """Leave the KSP such that a user's own solve with it inverts the current reduced matrix.

        The factors may be those of earlier data, of a scaled copy, or of the mixed matrix. The KSP
        then wears a shell, which undoes the scaling, and factors anew if it is ever applied.
        """
        if self._refinement is not None and self.has_current_factors():
            factor = self._refinement.factors.factor
            if not factor.is_scaled:
                self._krylov.solver.setPC(factor.pc)
                return
        me = weakref.proxy(self)
        inverse = in_place(lambda b: me._factor_for_user().precondition(b))
        transpose = in_place(lambda b: me._factor_for_user().precondition(b, transpose=True))
        self._shells = Shells()
        self._krylov.solver.setPC(self._shells.inverse(self.system().matrix, inverse, transpose))

    def _has_old_factors(self) -> bool:
        is_factored = self._refinement is not None and self._is_matrix_factored
        return is_factored and not self.has_current_factors()

    def _by_old_factors(
        self, guess: Array | None, targets: Targets, load: Array, rtol: float
    ) -> Solution:
        assert self._refinement is not None
        factors = self._refinement.factors
        start = targets.boundary if guess is None else guess
        try:
            solution = self._refinement.solve_near(start, targets, load, rtol)
        except PrecisionError:
            self.extra_steps = _WASTED * factors.steps
            raise
        self.extra_steps = factors.steps - _USUAL_SUBSTITUTIONS
        return solution

    def _factor_for_user(self) -> Factor:
        """Return current factors, made on a KSP of their own since the user's is at work."""
        if not self.has_current_factors():
            self.discard()
            self._factored(new_solver(self._context.comm, self._krylov.options))
        return self._factored().factors.factor

    def _factored(self, ksp: PETSc.KSP | None = None) -> Refinement:
        """Return the refinement with current factors. Their ordering is kept, and their KSP."""
        context = self._context
        system = self.system(reduced=True)
        refinement = self._refinement
        self._refinement = None  # Until the factors are known to be sound.
        if refinement is None:
            # A Jacobian may be symmetric at rest alone. In 2D, LU costs little more than Cholesky,
            # and less than ordering twice.
            dim = next(iter(context.a.values())).mesh.topology.dim
            cholesky = not context.for_newton or dim == 3
            ksp = ksp or self._krylov.renew()
            options = self._krylov.options
            refinement = Refinement(
                ReducedFactors(context.constraint, system, ksp, options, cholesky)
            )
        elif not self.has_current_factors():
            refinement.factors.update()
        self._refinement = refinement
        self._stage = _Stage.FACTORS
        self._is_matrix_factored = True
        return refinement
