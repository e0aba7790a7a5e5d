"""Solving by the factors of a reduced matrix, with iterative refinement on the whole space.

Forming ``Z^H A Z`` loses digits, and a lift is far larger than the solution. So, from a lift,

    u  <-  u - Z (Z^H A Z)^-1 Z^H (A u - load)

is repeated, with the residual taken on the space itself. Each step measures the error that was left
before it, and that is the evidence. A last sweep takes the round-off out of the divergence. The
same loop serves old factors, and a user's Krylov method in place of the factors.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._arrays import Array, FloatArray, ScalarArray
from dolfinx_divfree._errors import StallError
from dolfinx_divfree._linalg import tolerances
from dolfinx_divfree._linalg.evidence import Evidence, TrueResidual, accepted_answer
from dolfinx_divfree._solvers.direct.factors import ReducedFactors
from dolfinx_divfree._solvers.round_off import contrast_of, is_noisy
from dolfinx_divfree._spaces.constraints.interface import Solution, Targets

_MOST_STALE_STEPS = 12
"""The steps of refinement that old factors may take. New ones cost about twenty."""
_JOINT_STEPS = 3
"""The steps after which each block is solved for by itself. A sound problem needs no more."""
_LARGEST, _IN_CONDUCTORS = 0, 2
"""Two rows of the norms of each block: see :meth:`Refinement._norms`."""
_WEAK_CONDUCTOR = (
    "If a conductor's mass term is that far below the curl term, its current does not change the "
    "field: leave the term out, and gauge its cells too. Or raise rtol."
)


@dataclass(frozen=True)
class _Answer:
    """The local dofs of ``u``, and of ``a(u, v) - L(v)``."""

    u: ScalarArray
    forces: ScalarArray


class Refinement:
    """Every method is collective.

    Attributes:
        factors: Those that it solves by.
    """

    def __init__(self, factors: ReducedFactors) -> None:
        self.factors = factors
        self._constraint = factors.constraint
        self._system = factors.system
        self._stack = factors.constraint.stack
        self._has_energy = np.array([not each.is_pressure for each in self._constraint.fields])
        self._conducting = self._stack.join(
            [
                np.zeros(each.numbering.size, bool) if each.conducting is None else each.conducting
                for each in self._constraint.fields
            ]
        )

    def solve(self, targets: Targets, load: Array, rtol: float) -> Solution:
        """Return the solution by current factors: to round-off, if they are complete."""
        self.factors.steps = 0
        lift = self._constraint.lift(targets.boundary, targets)
        with PETSc.Log.Event("DivFreeSolve"):
            answer, evidence = self._swept(lift, targets, load, rtol, is_stale=False)
            return self._solution(answer, evidence, load, rtol)

    def solve_near(self, guess: Array, targets: Targets, load: Array, rtol: float) -> Solution:
        """Return the solution by old factors, as accurate as new ones would make it, or raise."""
        self.factors.steps = 0
        with PETSc.Log.Event("DivFreeSolve"), np.errstate(all="ignore"):
            start = self._constraint.conforming(guess, targets)
            answer, evidence = self._swept(start, targets, load, rtol, is_stale=True)
            if evidence.misses(self._goal(rtol)).any():
                raise StallError("The factors of earlier data do not reach round-off.")
            return self._solution(answer, evidence, load, rtol)

    def minimise(self, lift: Array) -> ScalarArray:
        """Return the local dofs of least energy in ``lift`` + the subspace."""
        return self._refined(lift, np.zeros_like(lift), 1e-8, is_stale=False)[0].u

    def _goal(self, rtol: float) -> float:
        return min(rtol, tolerances.TIGHTEST) if self.factors.factor.is_exact else rtol

    def _swept(
        self, start: Array, targets: Targets, load: Array, rtol: float, is_stale: bool
    ) -> tuple[_Answer, Evidence]:
        """Return what :meth:`_refined` does, after a last sweep that counts in the error.

        Refinement keeps the round-off in the divergence of its start, which may be far larger than
        the solution. The sweep takes that out, and moves the solution by as much. If that shows,
        the refinement goes on from there. The forces are those before the sweep, since in flat
        cells it adds large ones that no pressure balances.
        """
        goal = self._goal(rtol)

        def runs() -> Iterator[tuple[_Answer, Evidence]]:
            u = start
            while True:
                unswept, evidence = self._refined(u, load, rtol, is_stale)
                u = self._constraint.lift(unswept.u, targets)
                moved = self._norms(u - unswept.u)
                yield _Answer(u, unswept.forces), replace(evidence, errors=evidence.errors + moved)
                if (moved <= np.maximum(evidence.errors, goal / 2 * evidence.sizes)).all():
                    return

        return accepted_answer(runs(), rtol, self._cause, goal)

    def _refined(
        self, lift: Array, load: Array, rtol: float, is_stale: bool
    ) -> tuple[_Answer, Evidence]:
        """Return the solution in ``lift`` + the subspace, and its evidence."""
        goal = self._goal(rtol)
        return accepted_answer(self._steps(lift, load, goal, is_stale), rtol, self._cause, goal)

    def _steps(
        self, lift: Array, load: Array, goal: float, is_stale: bool
    ) -> Iterator[tuple[_Answer, Evidence]]:
        """Yield the answer after each step of refinement."""
        system = self._system
        factors = self.factors
        gains = system.gains()
        load_sizes = self._stack.largest(load)
        visible = self._visible_shares()
        u = lift
        defect = system.restrict(system.apply(lift) - load)
        for number in range(_MOST_STALE_STEPS) if is_stale else count():
            if number >= _JOINT_STEPS and not is_stale:
                step = factors.substitute_by_block(defect)
            else:
                step = factors.substitute(defect)
            u = u - step
            forces = system.apply(u) - load
            defect = system.restrict(forces)

            sizes = self._sizes(u)
            defects = system.unreduced_sizes(defect)
            residual = _true_residual(defects, sizes[_LARGEST], load_sizes, gains, visible)
            is_exact = factors.factor.is_exact
            evidence = Evidence(self._norms(step), sizes, residual, is_factored=is_exact)
            if number and len(self._stack) > 1 and evidence.misses(goal).any():
                evidence = replace(evidence, inherited=self._inherited_errors(residual))
            yield _Answer(u, forces), evidence

            if not is_stale:  # A finished block's round-off would swamp one that is far smaller.
                is_open = evidence.misses(max(goal, tolerances.TIGHTEST)).any(axis=0)
                defect = system.only(defect, is_open | ~residual.is_round_off())

    def _visible_shares(self) -> FloatArray:
        """Return for each block the share of its terms that a residual must be compared with.

        A Krylov method may leave an error in soft cells, whose forces are small beside the others'.
        """
        if self.factors.factor.is_exact:
            return np.ones(len(self._stack))
        contrasts = [contrast_of(self._stack.comm, each) for each in self.factors.diagonals()]
        return np.minimum(1, tolerances.VISIBLE_UNSCALED_CONTRAST / np.array(contrasts))

    def _inherited_errors(self, residual: TrueResidual) -> FloatArray | float:
        """Return the :meth:`_norms` of the error that the blocks at rest may cause in all.

        Such a block is lost in the round-off of its load, and so is whatever it alone moves.
        """
        is_lost = residual.is_lost_in_load() & (residual.load > 0)
        if not is_lost.any():
            return 0.0
        sizes = self._stack.spread(is_lost * (residual.load + residual.others))
        noise = tolerances.COUPLED_NOISE * sizes * self._random(sizes.size)
        return self._norms(self.factors.solve(noise))

    def _solution(self, answer: _Answer, evidence: Evidence, load: Array, rtol: float) -> Solution:
        """Return an accepted answer with what is known of it, unless round-off hides an error."""
        self._require_currents(evidence, rtol)
        steps = self.factors.steps
        shares = np.maximum(evidence.noise_shares(), self._load_noise(answer.u, load))
        blocks = zip(shares, self.factors.diagonals(), strict=True)
        noisy = [is_noisy(self._stack.comm, share, rtol, diagonal) for share, diagonal in blocks]
        terms = self._system.gains() @ self._stack.largest(answer.u)
        # A border's multipliers are zero but for round-off, and are no part of the answer.
        has_space = [field.space is not None for field in self._constraint.fields]
        error = replace(evidence, errors=evidence.errors * np.array(has_space)).error()
        return Solution(answer.u, lambda: answer.forces, terms, any(noisy), steps, error)

    def _require_currents(self, evidence: Evidence, rtol: float) -> None:
        """Raise unless the current in the conductors has five digits, or meets ``rtol``."""
        if not self.factors.factor.is_exact:
            return
        errors = tolerances.HIDDEN_IN_CONDUCTORS * evidence.measures[0][_IN_CONDUCTORS]
        sizes = evidence.measures[1][_IN_CONDUCTORS]
        if (errors > max(rtol, tolerances.FLOOR) * sizes).any():
            error = (errors / np.where(sizes > 0, sizes, np.inf)).max()
            raise StallError(
                f"Round-off may change a current by a relative {error:.0e}. {_WEAK_CONDUCTOR}"
            )

    def _load_noise(self, u: Array, load: Array) -> FloatArray:
        """Return the share of each block of ``u`` that the load's round-off drives, if it shows."""
        stack = self._stack
        diagonal = self._system.diagonal
        sizes = stack.largest(u)
        noise = 1e-16 * load[: diagonal.size]
        # Jacobi's method gives a cheap guess of the response, and a substitution the true one.
        counts = self._constraint.free[: diagonal.size] & (diagonal > 0)
        guess = stack.largest(noise * counts / np.where(counts, diagonal, 1))
        if (guess <= tolerances.SUSPECT_NOISE * sizes).all():
            return 0 * sizes
        response = stack.largest(self.factors.solve(noise * self._random(noise.size)))
        return response / np.where(sizes > 0, sizes, np.inf)

    def _random(self, size: int) -> FloatArray:
        return np.random.default_rng(self._stack.comm.rank).uniform(-1, 1, size)

    def _cause(self) -> str:
        if not self.factors.factor.is_exact:
            return "Leave ksp_type and pc_type at their defaults, or raise rtol."
        self.factors.blame_contrast()
        has_conductors = any(each.conducting is not None for each in self._constraint.fields)
        return (
            "Round-off in the form swamps its solution: some of its terms are too small beside the "
            "others, or the cells or the whole domain are too flat. "
            + (_WEAK_CONDUCTOR if has_conductors else "Raise rtol.")
        )

    def _norms(self, u: Array) -> FloatArray:
        """Return three norms by row, with a column for each block.

        They are its largest dof, its energy by the diagonal, and its largest dof in conductors. A
        pressure has no energy: its storage may be in a few cells alone, where the pressure is zero.
        """
        stack = self._stack
        diagonal = self._system.diagonal
        energies = stack.sums(diagonal * np.abs(u[: diagonal.size]) ** 2) * self._has_energy
        return np.array([stack.largest(u), np.sqrt(energies), stack.largest(u * self._conducting)])

    def _sizes(self, u: Array) -> FloatArray:
        """Return what the :meth:`_norms` of an error are compared with, for a solution."""
        sizes = self._norms(u)
        least = tolerances.LEAST_IN_CONDUCTORS * sizes[_LARGEST]
        sizes[_IN_CONDUCTORS] = np.maximum(sizes[_IN_CONDUCTORS], least)
        return sizes


def _true_residual(
    defects: FloatArray, u: FloatArray, load: FloatArray, gains: FloatArray, visible: FloatArray
) -> TrueResidual:
    """Return the residual's norms, from sizes for each block.

    Args:
        defects: The size of the residual.
        u: The size of the solution.
        load: The size of the load.
        gains: The size of the terms in block ``i``, for dofs of size 1 in block ``j``.
        visible: The share of the terms that the residual is compared with.
    """
    own = gains.diagonal()
    couplings = gains - np.diag(own)
    terms = own * u
    # A velocity that its constraint holds at zero is as large as its round-off, for the others.
    round_off = 1e-16 * (load + couplings @ u) / np.where(own > 0, own, np.inf)
    others = couplings @ np.maximum(u, round_off)
    return TrueResidual(defects, visible * (load + terms + others), load, terms, others)
