"""The direct method: factor ``Z^H A Z``."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import count

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._arrays import Array, FloatArray, ScalarArray, by_row
from dolfinx_divfree._errors import PrecisionError
from dolfinx_divfree._linalg.driver import Evidence, TrueResidual, drive
from dolfinx_divfree._linalg.factor import Factor, SingularFormError
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._linalg.upkeep import SoftFields, is_alike
from dolfinx_divfree._solvers.reduction import ReducedSystem
from dolfinx_divfree._solvers.round_off import contrast_of, load_noise, require_moderate_contrast
from dolfinx_divfree._spaces.constraints.interface import Constraint, Solution, Targets

_EXACT = 1e-10
"""The relative error that a complete factorisation aims at."""
_MOST_STALE = 12
"""The most steps of refinement that earlier factors may take."""
type _Answer = tuple[ScalarArray, ScalarArray]
"""The local dofs of ``u``, and of ``a(u, v) - L(v)``."""


class DirectMethod:
    """A factored reduced system, which must be regular. Every method is collective."""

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
        self._factor = Factor(solver, system.matrix, options, deferred=True, cholesky=cholesky)
        self.update()

    def update(self) -> None:
        """Factor the system's current matrix. The ordering is kept."""
        system, self._diagonal = self._system, self._system.diagonal
        self._watched: tuple[FloatArray, SoftFields] | None = None
        try:
            with PETSc.Log.Event("DivFreeSetUp"):
                self._factor.update(system.scaling())
                self._factor.require_regular(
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
            return self._finished(*self._refined(lift, load, rtol), targets, load, rtol)

    def watch(self) -> None:
        """Prepare the factors, while they are current, for :meth:`solve_near`."""
        if self._watched is None and self._factor.is_exact:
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
                answer, evidence = self._refined(start, load, rtol, is_stale=True)
                if not evidence.misses(min(rtol, _EXACT)).any():
                    return self._finished(answer, evidence, targets, load, rtol), self._count
        return None, self._count

    def _fits(self) -> bool:
        """Return whether the form is still near the factors, on the diagonal and on soft fields."""
        if self._watched is None or not is_alike(self._comm, self._watched[0], self._diagonal):
            return False
        return self._watched[1].are_alike(self._system.apply)

    def _finished(
        self, answer: _Answer, evidence: Evidence, targets: Targets, load: Array, rtol: float
    ) -> Solution:
        (u, residual), constraint, stack = answer, self._constraint, self._stack
        # The lift's round-off is large beside the solution. One more sweep takes it out, but would
        # put forces into the residual that no pressure balances: large ones, in flat cells.
        u = constraint.lift(u, targets)
        shares = np.maximum(evidence.shares(), self._load_noise(u, load))
        noise = max(
            map(partial(load_noise, self._comm), shares, [rtol] * len(stack), self._diagonals())
        )
        return Solution(u, lambda: residual, self._system.gains() @ stack.largest(u), noise)

    def step(self, load: Array, rtol: float, is_current: bool) -> ScalarArray | None:
        """Return a solution in the subspace that is accurate to ``rtol`` and no further.

        Factors of an earlier matrix serve if a few substitutions do; otherwise return ``None``.
        """
        system, sizes = self._system, []
        if not self._factor.is_exact:
            return None
        with PETSc.Log.Event("DivFreeSolve"):
            u = change = self._correction(system.restrict(load))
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
        if not self._factor.is_exact:
            return None
        with PETSc.Log.Event("DivFreeSolve"):
            return by_row(system.expand)(self._factor.solve_rows(by_row(system.restrict)(loads)))

    def apply(self, u: Array) -> ScalarArray:
        """Return ``a(u, v)`` on the local dofs."""
        return self._system.apply(u)

    def minimise(self, lift: Array) -> ScalarArray:
        """Return the local dofs of least energy in ``lift`` + the subspace."""
        return self._refined(lift, np.zeros_like(lift), 1e-8)[0][0]

    def _refined(
        self, lift: Array, load: Array, rtol: float, is_stale: bool = False
    ) -> tuple[_Answer, Evidence]:
        """Return the solution in ``lift`` + the subspace with ``a(u, v) - L(v)``, and the evidence.

        Forming the reduced matrix loses digits, a lift is far larger than the solution, and a
        Krylov method's residual says little about its error. So the solver is applied to the
        residual on ``V`` again and again. Each step measures the error that was left before it.
        """
        system, stack, gains = self._system, self._stack, self._system.gains()
        is_exact, own, seen = self._factor.is_exact, gains.diagonal(), np.ones(len(stack))
        goal = min(rtol, _EXACT) if is_exact else rtol
        if not is_exact:  # An error in soft cells leaves small forces beside the stiff ones'.
            seen = np.minimum(1, [1e6 / contrast_of(self._comm, d) for d in self._diagonals()])

        def runs() -> Iterator[tuple[_Answer, Evidence]]:
            u, defect = lift, system.restrict(system.apply(lift) - load)
            data = stack.largest(load)
            for run in range(_MOST_STALE) if is_stale else count():
                # At last each block goes alone, lest its round-off reach one that it cannot move.
                is_apart = run > 2 and not is_stale
                blocks = np.eye(len(stack), dtype=bool) if is_apart else [np.ones(len(stack), bool)]
                step = np.sum(
                    [self._correction(system.keep(defect, each)) for each in blocks], axis=0
                )
                u = u - step
                defect = system.restrict(forces := system.apply(u) - load)
                sizes, left = self._sizes(u), system.unreduced_sizes(defect)
                terms, others = own * sizes[0], (gains - np.diag(own)) @ sizes[0]
                # A velocity that its constraint holds at zero is as large as round-off, for that.
                least = 1e-16 * (data + others) / np.where(own > 0, own, np.inf)
                others = (gains - np.diag(own)) @ np.maximum(sizes[0], least)
                residual = TrueResidual(left, seen * (data + terms + others), data, terms, others)
                evidence = Evidence(self._sizes(step), sizes, residual, is_final=is_exact)
                yield (u, forces), evidence
                # A finished block's round-off would swamp one that is far smaller.
                if not is_stale:
                    defect = system.keep(defect, evidence.misses(max(goal, _EXACT)).any(axis=0))

        return drive(runs(), rtol, self._cause, goal)

    def _correction(self, defect: Array) -> ScalarArray:
        """Return the local dofs that solve for a reduced right-hand side, but for round-off."""
        system, found = self._system, self._factor.solve(defect, 1e-6)
        self._count += 1
        return system.expand(system.keep(found, system.moved_by(defect)))

    def _load_noise(self, u: Array, load: Array) -> FloatArray:
        """Return the share of each block of ``u`` that the load's round-off drives, if it shows."""
        stack, size, whole = self._stack, self._diagonal.size, self._stack.largest(u)
        noise, counts = 1e-16 * load[:size], self._constraint.free[:size] & (self._diagonal > 0)
        # The diagonal gives a cheap guess of the response, and a substitution the true one.
        if (
            stack.largest(noise * counts / np.where(counts, self._diagonal, 1)) <= 1e-8 * whole
        ).all():
            return 0 * whole
        noise = noise * np.random.default_rng(self._comm.rank).uniform(-1, 1, size)
        response = stack.largest(self._correction(self._system.restrict(noise)))
        return response / np.where(whole > 0, whole, np.inf)

    def _cause(self) -> str:
        if not self._factor.is_exact:
            return "Leave ksp_type and pc_type at their defaults, or raise rtol."
        self._blame_contrast()
        return (
            "Round-off in the form swamps its solution: some of its terms are too small beside the "
            "others, or the cells or the whole domain are too flat. Raise rtol."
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

    def _sizes(self, u: Array) -> Array:
        """Return each block's largest dof, and below that the energy norm of the diagonal."""
        energies = self._stack.sums(self._diagonal * np.abs(u[: self._diagonal.size]) ** 2)
        return np.array([self._stack.largest(u), np.sqrt(energies)])
