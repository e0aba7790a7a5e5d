"""The factors of a reduced matrix, as an approximate inverse of the form on the subspace.

One *substitution* maps a load ``r`` to ``Z (Z^H A Z)^-1 Z^H r``. That is exact but for round-off,
of which forming the reduced matrix adds much. It is also a preconditioner for a later ``A`` that is
like the factored one.
"""

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._arrays import Array, FloatArray, ScalarArray, by_row
from dolfinx_divfree._linalg.factor import Factor, SingularFormError
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._solvers.direct.system import ReducedSystem
from dolfinx_divfree._solvers.reuse import FormSnapshot
from dolfinx_divfree._solvers.round_off import require_moderate_contrast
from dolfinx_divfree._spaces.constraints.interface import Constraint

_KRYLOV_REDUCTION = 1e-6
"""What a substitution gains, if the user's options put a Krylov method in place of the factors."""
_SLOWEST_RATE, _MOST_SUBSTITUTIONS = 0.5, 8
"""The limits on old factors in one of Newton's steps. Beyond them, new ones are faster."""


class ReducedFactors:
    """A factored system, which must be regular. Construction and every method are collective.

    Attributes:
        constraint: The constraint of the unknowns.
        system: The form. Its data may be newer than the factors.
        factor: The solver for its reduced matrix.
        steps: The substitutions since the caller last set this to zero. Where a Krylov method
            stands for the factors, they are its iterations.
    """

    def __init__(
        self,
        constraint: Constraint,
        system: ReducedSystem,
        ksp: PETSc.KSP,
        options: Options,
        cholesky: bool = True,
    ) -> None:
        """Factor the system on a KSP. Unless ``cholesky`` may be tried, that is by LU."""
        self.constraint = constraint
        self.system = system
        self.factor = Factor(ksp, system.matrix, options, deferred=True, cholesky=cholesky)
        self.steps = 0
        self._ksp = ksp
        self.update()

    def update(self) -> None:
        """Factor the system's current matrix. The ordering is kept."""
        system = self.system
        self._snapshot: FormSnapshot | None = None
        try:
            with PETSc.Log.Event("DivFreeSetUp"):
                self.factor.update(system.scaling())
                self.factor.require_regular(
                    lambda c: system.restrict(system.apply(system.expand(c)))
                )
        except SingularFormError:
            self.blame_contrast()
            raise

    def take_snapshot(self) -> None:
        """Prepare the factors, while they are current, for :meth:`suit_form`."""
        if self._snapshot is None and self.factor.is_exact:
            comm = self.constraint.stack.comm
            roots = np.sqrt(self.system.diagonal)
            # After one step, a soft field may still hide among others that are ten times as stiff.
            self._snapshot = FormSnapshot(comm, self.solve, self._apply_columns, roots, steps=2)

    def suit_form(self) -> bool:
        """Return whether the system's current data are like those of the snapshot."""
        if self._snapshot is None:
            return False
        with np.errstate(all="ignore"):
            return self._snapshot.is_like(self._apply_columns, np.sqrt(self.system.diagonal))

    def _apply_columns(self, columns: Array) -> Array:
        return by_row(self.system.apply)(np.ascontiguousarray(columns.T)).T

    def solve(self, load: Array) -> ScalarArray:
        """Return one substitution's solution for a load. Both are on the local dofs."""
        return self.substitute(self.system.restrict(load))

    def substitute(self, reduced: Array) -> ScalarArray:
        """Return the local dofs that solve for a reduced right-hand side, but for round-off."""
        system = self.system
        coefficients = self._coefficients(reduced)
        self.steps += 1 if self.factor.is_exact else self._ksp.getIterationNumber()
        return system.expand(system.only(coefficients, system.moved_by(reduced)))

    def _coefficients(self, reduced: Array) -> ScalarArray:
        return self.factor.solve(reduced, _KRYLOV_REDUCTION)

    def substitute_by_block(self, reduced: Array) -> ScalarArray:
        """Return the same by a solve for each block, whose round-off then reaches fewer others."""
        blocks = np.eye(len(self.constraint.stack), dtype=bool)
        parts = [self.substitute(self.system.only(reduced, block)) for block in blocks]
        return np.asarray(np.sum(parts, axis=0))

    def solve_rows(self, loads: Array) -> ScalarArray:
        """Return the solution for each row of loads, reading the factors once for all."""
        with PETSc.Log.Event("DivFreeSolve"):
            coefficients = self.factor.solve_rows(by_row(self.system.restrict)(loads))
            return by_row(self.system.expand)(coefficients)

    def step(self, load: Array, rtol: float) -> ScalarArray:
        """Return one of Newton's steps by current factors, with no judgement of its error."""
        system = self.system
        stack = self.constraint.stack
        u = self.solve(load)
        if len(stack) == 1:
            return u
        change = self.solve(load - system.apply(u))
        if (stack.largest(change) <= rtol * stack.largest(u)).all():
            return u + change
        # One block's round-off has swamped a smaller block.
        u = self.substitute_by_block(system.restrict(load))
        return u + self.substitute_by_block(system.restrict(load - system.apply(u)))

    def step_by_old_factors(self, load: Array, rtol: float) -> ScalarArray | None:
        """Return such a step to about ``rtol`` by Richardson's iteration, unless that is slow."""
        largest = self.constraint.stack.largest
        u = change = self.solve(load)
        sizes: list[float] = []  # Of each change, relative to the solution.
        while True:
            sizes.append(float((largest(change) / np.maximum(largest(u), 1e-300)).max()))
            rate = sizes[-1] / max(sizes[-2:][0], 1e-300)
            # The error is the rest of a geometric series, whose rate may yet rise.
            if sizes[-1] * max(rate, 0.1) <= rtol * (1 - rate):
                return u
            if len(sizes) > 1:
                steps_left = _MOST_SUBSTITUTIONS - len(sizes)
                if not (rate < _SLOWEST_RATE and sizes[-1] * rate**steps_left < rtol):
                    return None
            change = self.solve(load - self.system.apply(u))
            u = u + change

    def diagonals(self) -> list[FloatArray]:
        """Return each block's diagonal on the owned dofs that are not ignored. Not collective."""
        diagonals = []
        for field, owned in zip(self.constraint.fields, self.constraint.stack.owned, strict=True):
            diagonal = self.system.diagonal[owned]
            if field.ignored is not None:
                diagonal = diagonal[~field.ignored[: diagonal.size]]
            diagonals.append(diagonal)
        return diagonals

    def blame_contrast(self) -> None:
        """Raise if the form looks singular only because its scale varies so much in one block."""
        for diagonal in self.diagonals():
            require_moderate_contrast(self.constraint.stack.comm, diagonal)
