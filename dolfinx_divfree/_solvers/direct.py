"""The direct method: factor ``Z^H A Z``."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import count

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._arrays import Array, FloatArray, ScalarArray, by_row
from dolfinx_divfree._errors import PrecisionError
from dolfinx_divfree._linalg.driver import FLOOR, Evidence, StallError, TrueResidual, drive
from dolfinx_divfree._linalg.factor import Factor, SingularFormError
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._linalg.upkeep import SoftFields, is_alike
from dolfinx_divfree._solvers.reduction import ReducedSystem
from dolfinx_divfree._solvers.round_off import (
    SUSPECT,
    contrast_of,
    is_noisy,
    require_moderate_contrast,
)
from dolfinx_divfree._spaces.constraints.interface import Constraint, Solution, Targets

_EXACT = 1e-10
"""The relative error that a complete factorisation aims at."""
_MOST_STALE = 12
"""The most steps of refinement that earlier factors may take."""
_HIDDEN = 40.0
"""By how much the error in a conductor may exceed the last step of refinement there. A step shows
the round-off of one product, and not that of the cell matrices, which is the same at each step."""
_LEAST_IN_CONDUCTORS = 1e-4
"""The share of the largest dof against which smaller ones in conductors are measured."""
_WEAK_CONDUCTOR = (
    "If a conductor's mass term is that far below the curl term, its current does not change the "
    "field: leave the term out, and gauge its cells too. Or raise rtol."
)

type _Answer = tuple[ScalarArray, ScalarArray]
"""The local dofs of ``u``, and of ``a(u, v) - L(v)``."""


class DirectMethod:
    """A factored reduced system, which must be regular. Every method is collective.

    Attributes:
        factor: Its solver.
    """

    _count = 0

    def __init__(
        self,
        constraint: Constraint,
        system: ReducedSystem,
        solver: PETSc.KSP,
        options: Options,
        cholesky: bool = True,
    ) -> None:
        self._constraint, self._system = constraint, system
        self._stack, self._comm = constraint.stack, constraint.stack.comm
        self._conducting = self._stack.join(
            [
                np.zeros(each.numbering.size, bool) if each.conducting is None else each.conducting
                for each in constraint.fields
            ]
        )
        self.factor = Factor(solver, system.matrix, options, deferred=True, cholesky=cholesky)
        self.update()

    def update(self) -> None:
        """Factor the system's current matrix. The ordering is kept."""
        system, self._diagonal = self._system, self._system.diagonal
        self._watched: tuple[FloatArray, SoftFields] | None = None
        try:
            with PETSc.Log.Event("DivFreeSetUp"):
                self.factor.update(system.scaling())
                self.factor.require_regular(
                    lambda c: system.restrict(system.apply(system.expand(c)))
                )
        except SingularFormError:
            self._blame_contrast()
            raise

    def solve(self, targets: Targets, load: Array, rtol: float) -> Solution:
        """Return the solution, to round-off if the solver is a complete factorisation."""
        constraint = self._constraint
        load, lift = load + constraint.own_load(targets), constraint.lift(targets.boundary, targets)
        with PETSc.Log.Event("DivFreeSolve"):
            return self._finished(*self._swept(lift, targets, load, rtol), load, rtol)

    def watch(self) -> None:
        """Prepare the factors, while they are current, for :meth:`solve_near`."""
        if self._watched is None and self.factor.is_exact:
            system, roots = self._system, np.sqrt(self._diagonal)
            # After one step, a soft field may still hide among others that are ten times as stiff.
            soft = SoftFields(
                self._comm, lambda b: self._correction(system.restrict(b)), system.apply, roots, 2
            )
            self._watched = self._diagonal, soft

    def solve_near(
        self, start: Array, targets: Targets, load: Array, rtol: float
    ) -> tuple[Solution | None, int]:
        """Refine a guess by the factors of an earlier matrix, as far as its own would go.

        Returns:
            The solution, if that has succeeded; and the number of substitutions.
        """
        constraint, self._diagonal, self._count = self._constraint, self._system.diagonal, 0
        load, boundary = load + constraint.own_load(targets), targets.boundary
        with PETSc.Log.Event("DivFreeSolve"), np.errstate(all="ignore"), suppress(PrecisionError):
            if self._fits():
                start = constraint.lift(boundary + constraint.confine(start - boundary), targets)
                answer, evidence = self._swept(start, targets, load, rtol, is_stale=True)
                if not evidence.misses(min(rtol, _EXACT)).any():
                    return self._finished(answer, evidence, load, rtol), self._count
        return None, self._count

    def _fits(self) -> bool:
        """Return whether the form is still near the factors, on the diagonal and on soft fields."""
        if self._watched is None or not is_alike(self._comm, self._watched[0], self._diagonal):
            return False
        return self._watched[1].are_alike(self._system.apply)

    def _finished(self, answer: _Answer, evidence: Evidence, load: Array, rtol: float) -> Solution:
        (u, residual), stack = answer, self._stack
        self._require_currents(evidence, rtol)
        shares = np.maximum(evidence.shares(), self._load_noise(u, load))
        blocks = zip(shares, self._diagonals(), strict=True)
        noisy = [is_noisy(self._comm, share, rtol, diagonal) for share, diagonal in blocks]
        return Solution(u, lambda: residual, self._system.gains() @ stack.largest(u), any(noisy))

    def _require_currents(self, evidence: Evidence, rtol: float) -> None:
        """Raise unless the current in the conductors has five digits, or meets ``rtol``."""
        errors, sizes = (each[2] for each in evidence.measures)
        if self.factor.is_exact and (_HIDDEN * errors > max(rtol, FLOOR) * sizes).any():
            error = _HIDDEN * (errors / np.where(sizes > 0, sizes, np.inf)).max()
            raise StallError(
                f"Round-off may change a current by a relative {error:.0e}. {_WEAK_CONDUCTOR}"
            )

    def step(self, load: Array, rtol: float, is_current: bool) -> ScalarArray | None:
        """Return a solution in the subspace that is accurate to ``rtol`` and no further.

        Factors of an earlier matrix serve if a few substitutions do; otherwise return ``None``.
        """
        system, sizes = self._system, []
        if not self.factor.is_exact:
            return None
        with PETSc.Log.Event("DivFreeSolve"):
            u = change = self._correction(system.restrict(load))
            if is_current and len(self._stack) > 1:  # A block's round-off may swamp a smaller one.
                change = self._correction(system.restrict(load - self.apply(u)))
                if (self._stack.largest(change) <= rtol * self._stack.largest(u)).all():
                    return u + change
                u = self._corrections_apart(system.restrict(load))
                return u + self._corrections_apart(system.restrict(load - self.apply(u)))
            while not is_current:
                whole = np.maximum(self._stack.largest(u), 1e-300)
                sizes.append(float((self._stack.largest(change) / whole).max()))
                rate = sizes[-1] / max(sizes[-2:][0], 1e-300)
                if sizes[-1] * max(rate, 0.1) <= rtol * (1 - rate):
                    break
                if len(sizes) > 1 and not (
                    rate < 0.5 and sizes[-1] * rate ** (8 - len(sizes)) < rtol
                ):
                    return None
                change = self._correction(system.restrict(load - self.apply(u)))
                u = u + change
        return u

    def steps(self, loads: Array) -> ScalarArray | None:
        """Return the solution in the subspace for each row, by one substitution for all.

        With no complete factorisation, return ``None``.
        """
        system = self._system
        if not self.factor.is_exact:
            return None
        with PETSc.Log.Event("DivFreeSolve"):
            return by_row(system.expand)(self.factor.solve_rows(by_row(system.restrict)(loads)))

    def apply(self, u: Array) -> ScalarArray:
        """Return ``a(u, v)`` on the local dofs."""
        return self._system.apply(u)

    def minimise(self, lift: Array) -> ScalarArray:
        """Return the local dofs of least energy in ``lift`` + the subspace."""
        return self._refined(lift, np.zeros_like(lift), 1e-8)[0][0]

    def _goal(self, rtol: float) -> float:
        return min(rtol, _EXACT) if self.factor.is_exact else rtol

    def _swept(
        self, start: Array, targets: Targets, load: Array, rtol: float, is_stale: bool = False
    ) -> tuple[_Answer, Evidence]:
        """Return what :meth:`_refined` does, after a last sweep that counts in the error.

        Refinement keeps the round-off in the divergence of its start, which may be far larger than
        the solution. The sweep takes that out, and moves the solution by as much. If that shows,
        the refinement goes on from there. The forces are those before the sweep, since in flat
        cells it adds large ones that no pressure balances.
        """
        goal = self._goal(rtol)
        # A storage's own pressure gets its level from the sweep, exactly.
        is_given = [each.space is not None for each in self._constraint.fields]

        def runs() -> Iterator[tuple[_Answer, Evidence]]:
            u = start
            while True:
                (unswept, forces), evidence = self._refined(u, load, rtol, is_stale)
                u = self._constraint.lift(unswept, targets)
                moved = self._norms(u - unswept) * is_given
                yield (u, forces), replace(evidence, errors=evidence.errors + moved)
                if (moved <= np.maximum(evidence.errors, goal / 2 * evidence.sizes)).all():
                    return

        return drive(runs(), rtol, self._cause, goal)

    def _refined(
        self, lift: Array, load: Array, rtol: float, is_stale: bool = False
    ) -> tuple[_Answer, Evidence]:
        """Return the solution in ``lift`` + the subspace with ``a(u, v) - L(v)``, and the evidence.

        Forming the reduced matrix loses digits, a lift is far larger than the solution, and a
        Krylov method's residual says little about its error. So the solver is applied to the
        residual on ``V`` again and again. Each step measures the error that was left before it.
        """
        system, stack, gains = self._system, self._stack, self._system.gains()
        is_exact, own, seen = self.factor.is_exact, gains.diagonal(), np.ones(len(stack))
        goal = self._goal(rtol)
        if not is_exact:  # An error in soft cells leaves small forces beside the stiff ones'.
            seen = np.minimum(1, [1e6 / contrast_of(self._comm, d) for d in self._diagonals()])

        def runs() -> Iterator[tuple[_Answer, Evidence]]:
            u, defect = lift, system.restrict(system.apply(lift) - load)
            data = stack.largest(load)
            for run in range(_MOST_STALE) if is_stale else count():
                is_apart = run > 2 and not is_stale
                step = self._corrections_apart(defect) if is_apart else self._correction(defect)
                u = u - step
                defect = system.restrict(forces := system.apply(u) - load)
                sizes, left = self._sizes(u), system.unreduced_sizes(defect)
                terms, others = own * sizes[0], (gains - np.diag(own)) @ sizes[0]
                # A velocity that its constraint holds at zero is as large as round-off, for that.
                least = 1e-16 * (data + others) / np.where(own > 0, own, np.inf)
                others = (gains - np.diag(own)) @ np.maximum(sizes[0], least)
                residual = TrueResidual(left, seen * (data + terms + others), data, terms, others)
                evidence = Evidence(self._norms(step), sizes, residual, is_final=is_exact)
                if run and len(stack) > 1 and evidence.misses(goal).any():
                    evidence = replace(evidence, passed_on=self._passed_on(residual))
                yield (u, forces), evidence
                # A finished block's round-off would swamp one that is far smaller.
                if not is_stale:
                    is_open = evidence.misses(max(goal, _EXACT)).any(axis=0)
                    defect = system.keep(defect, is_open | ~residual.is_round_off())

        return drive(runs(), rtol, self._cause, goal)

    def _passed_on(self, residual: TrueResidual) -> FloatArray | float:
        """Return the :meth:`_norms` of the error that the blocks at rest may cause in all.

        Such a block is lost in the round-off of its load, and so is whatever it alone moves.
        """
        if not (is_lost := residual.is_lost_in_load() & (residual.load > 0)).any():
            return 0.0
        sizes = self._stack.spread(is_lost * (residual.load + residual.others))
        noise = 1e-14 * sizes * np.random.default_rng(self._comm.rank).uniform(-1, 1, sizes.size)
        return self._norms(self._correction(self._system.restrict(noise)))

    def _correction(self, defect: Array) -> ScalarArray:
        """Return the local dofs that solve for a reduced right-hand side, but for round-off."""
        system, found = self._system, self.factor.solve(defect, 1e-6)
        self._count += 1
        return system.expand(system.keep(found, system.moved_by(defect)))

    def _corrections_apart(self, defect: Array) -> ScalarArray:
        """Return the same by a solve for each block, whose round-off then reaches fewer others."""
        blocks = np.eye(len(self._stack), dtype=bool)
        parts = [self._correction(self._system.keep(defect, each)) for each in blocks]
        return np.asarray(np.sum(parts, axis=0))

    def _load_noise(self, u: Array, load: Array) -> FloatArray:
        """Return the share of each block of ``u`` that the load's round-off drives, if it shows."""
        stack, size, whole = self._stack, self._diagonal.size, self._stack.largest(u)
        noise, counts = 1e-16 * load[:size], self._constraint.free[:size] & (self._diagonal > 0)
        # The diagonal gives a cheap guess of the response, and a substitution the true one.
        if (
            stack.largest(noise * counts / np.where(counts, self._diagonal, 1)) <= SUSPECT * whole
        ).all():
            return 0 * whole
        noise = noise * np.random.default_rng(self._comm.rank).uniform(-1, 1, size)
        response = stack.largest(self._correction(self._system.restrict(noise)))
        return response / np.where(whole > 0, whole, np.inf)

    def _cause(self) -> str:
        if not self.factor.is_exact:
            return "Leave ksp_type and pc_type at their defaults, or raise rtol."
        self._blame_contrast()
        has_conductors = any(each.conducting is not None for each in self._constraint.fields)
        return (
            "Round-off in the form swamps its solution: some of its terms are too small beside the "
            "others, or the cells or the whole domain are too flat. "
            + (_WEAK_CONDUCTOR if has_conductors else "Raise rtol.")
        )

    def _blame_contrast(self) -> None:
        """Raise if the form looks singular only because its scale varies so much in one block."""
        for diagonal in self._diagonals():
            require_moderate_contrast(self._comm, diagonal)

    def _diagonals(self) -> list[FloatArray]:
        """Return each block's diagonal on the owned dofs that count."""
        parts = zip(
            self._constraint.fields, (self._diagonal[n] for n in self._stack.owned), strict=True
        )
        return [d if f.ignored is None else d[~f.ignored[: d.size]] for f, d in parts]

    def _norms(self, u: Array) -> FloatArray:
        """Return three norms of each block, by row.

        They are its largest dof, its energy by the diagonal, and its largest dof in conductors.
        """
        stack = self._stack
        energies = stack.sums(self._diagonal * np.abs(u[: self._diagonal.size]) ** 2)
        return np.array([stack.largest(u), np.sqrt(energies), stack.largest(u * self._conducting)])

    def _sizes(self, u: Array) -> FloatArray:
        """Return what the :meth:`_norms` of an error are compared with, for a solution."""
        sizes = self._norms(u)
        sizes[2] = np.maximum(sizes[2], _LEAST_IN_CONDUCTORS * sizes[0])
        return sizes
