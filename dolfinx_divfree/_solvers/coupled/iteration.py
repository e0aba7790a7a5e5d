"""The solver for several unknowns: flexible GMRES on ``system.py``, in the loop of ``solve.py``.

The method must be flexible, since some blocks' approximate inverses are iterations themselves. The
equations are weighted as ``scales.py`` says, so that units do not matter, and each field's error is
judged by itself. Answers conserve mass by ``conservation.py``. One of Newton's steps goes by the
reduction of the residual alone, since Newton's own residual judges it.
"""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._arrays import Array, FloatArray, ScalarArray
from dolfinx_divfree._errors import StallError, log
from dolfinx_divfree._linalg import tolerances
from dolfinx_divfree._linalg.evidence import Evidence, TrueResidual
from dolfinx_divfree._linalg.krylov import GMRES
from dolfinx_divfree._linalg.matrices import largest
from dolfinx_divfree._linalg.options import require_own_solver
from dolfinx_divfree._linalg.stopping import ConvergenceTest, ResidualTest, RunLimits
from dolfinx_divfree._solvers.coupled.conservation import Conservation
from dolfinx_divfree._solvers.coupled.scales import Scales
from dolfinx_divfree._solvers.coupled.system import CoupledSystem
from dolfinx_divfree._solvers.field_block import FieldBlock
from dolfinx_divfree._solvers.interface import SolverContext
from dolfinx_divfree._solvers.round_off import most_noise
from dolfinx_divfree._solvers.solve import Answer, EstimatedIteration, Margins
from dolfinx_divfree._spaces.constraints.interface import Solution

_PATIENCE = 12.0
"""The steps for each digit beyond which the blocks are asked for stronger inverses."""
_NEAR_GUESS = 0.5
"""The preconditioner's step from a guess, over that guess, up to which it is taken."""
_SWEPT_GAIN = 10
"""By how much a sweep may raise the residual that one of Newton's steps leaves."""
_USE_P = (
    "Pass P=, with an estimate of a block's Schur complement in its place, such as the velocity's "
    "form with the braking by a current"
)


class CoupledIteration(EstimatedIteration[CoupledSystem]):
    """Every method is collective."""

    _patience = _PATIENCE

    def __init__(self, context: SolverContext, blocks: Sequence[FieldBlock]) -> None:
        """Take the blocks, in the order in which they are to be solved for."""
        super().__init__(context, CoupledSystem(context, blocks))

    def update(self, keep: bool) -> None:
        """Take the current data of all blocks."""
        require_own_solver(self._krylov.options, ("fgmres", "gcr"), "a problem with blocks")
        super().update(keep)

    def _solve(self, b: Array, load: Array, rtol: float, goal: float) -> Solution:
        if self._context.for_newton:
            self._scales = Scales(self.block, b, goal)
            return Solution(self.block.solution(self._newton_step(b, goal)), lambda: 0 * load)
        self._scales = Scales(self.block, b, min(goal, tolerances.LOOSEST))
        self._conservation = Conservation(self.block, b)
        return super()._solve(b, load, rtol, goal)

    def _newton_step(self, b: Array, reduction: float) -> ScalarArray:
        """Return a member of the subspaces whose residual has fallen by a factor."""
        system = self.block
        x, residual = self._first_iterate(b)
        if any(block.is_swept for block in system.blocks):
            reduction /= _SWEPT_GAIN
        goal = reduction * min(self._weighted_norm(b), 1.0)
        while self._weighted_norm(residual) > goal:
            test = ResidualTest(goal, self._limits())
            x = x + self._run(residual, test)
            if test.forecast.is_slow:
                residual = b - system.multiply(x)
            elif self._krylov.solver.getConvergedReason() > 0:
                break
            else:
                raise StallError(f"The solver does not reach a step's accuracy. {self._cause()}")
        return system.conserve_mass(x)

    def _first_iterate(self, b: Array) -> tuple[ScalarArray, ScalarArray]:
        """Return a vector to start from and its residual, and take the scales from it."""
        start = self._from_history(b)
        if start is None:
            self._ratios = None
            return self._from_preconditioner(b)
        return start

    def _from_history(self, b: Array) -> tuple[ScalarArray, ScalarArray] | None:
        """Return a guess from earlier solutions, if it is near in every field."""
        system = self.block
        if self._history.last is None:
            return None
        self._rescale(self._history.last, 0 * b)
        guess, residual = self._history.guess(system.multiply, b, self._weights) or (0 * b, b)
        step = system.step(residual)
        self._rescale(guess, residual)
        is_near = system.norms(step.x) <= _NEAR_GUESS * self._sizes(guess)
        if not is_near[::2].all():  # The energy norms decide.
            return None
        if self._weighted_norm(residual - step.image) < self._weighted_norm(residual):
            return guess + step.x, residual - step.image
        return guess, residual

    def _from_preconditioner(self, b: Array) -> tuple[ScalarArray, ScalarArray]:
        """Return what a few steps make of ``b``, if that gains. They give each block a size."""
        system = self.block
        comm = self._context.comm
        x = 0 * b
        residual = b
        moved = 0
        while True:  # A block that only a later one moves has no size after one step.
            step = system.step(residual)
            x = x + step.x
            residual = residual - step.image
            before = moved
            moved = sum(largest(comm, np.r_[x[own], residual[own]]) > 0 for own in system.slices)
            if moved in (before, len(system.blocks)):
                break
        self._rescale(x, residual)
        if self._weighted_norm(residual) < self._weighted_norm(b):
            return x, residual
        return 0 * b, b

    def _margins(self) -> Margins:
        return Margins(step_safety=tolerances.COUPLED_STEP_SAFETY, steps_from_answer=True)

    def _ksp_defaults(self) -> Mapping[str, object]:
        return GMRES | {"ksp_type": "fgmres"}

    def _rescale(self, x: Array, residual: Array) -> None:
        self._scales.update(x, residual)
        self._weights = self._scales.weights

    def _sizes(self, x: Array) -> FloatArray:
        return self._scales.sizes(x)

    def _error_unit(self, x: Array) -> FloatArray:
        return self._sizes(x)  # The weights have divided the residual by those.

    def _checked(self, x: Array) -> Array:
        return self._conservation.roughly(x, self._scales.terms)

    def _finished(self, x: Array) -> Array:
        return self._conservation.exactly(x)

    def _true_residual(self, answer: Answer, b: Array) -> TrueResidual:
        norms = self.block.residual_norms(answer.residual)
        terms = self.block.residual_norms(self._scales.terms)  # Those hold the load too.
        return TrueResidual(norms, self._scales.residual_units(answer.x), 0 * norms, terms)

    def _solution(self, answer: Answer, evidence: Evidence, load: Array, rtol: float) -> Solution:
        system = self.block
        # Round-off of 1e-17 of a field's terms moves it by that over its relative energy.
        system.require_held(answer.x, 1e-17 / most_noise(rtol))
        for block, own in system.split(answer.x):
            block.require_digits(own, rtol)
        with PETSc.Log.Event("DivFreeSweep"):
            u = system.solution(answer.x)
        forces = system.multiplier_forces(answer.x, answer.residual, u, load)
        terms = self._scales.largest_terms(len(self._context.constraint.fields))
        noisy = bool(self._scales.noise_shares(answer.x).max() > tolerances.SUSPECT_NOISE)
        return Solution(u, forces, terms, noisy)

    def _limits(self) -> RunLimits:
        return replace(super()._limits(), gives_up=True)

    def _run(self, residual: Array, test: ConvergenceTest) -> ScalarArray:
        could_strengthen = self._patience is not None
        correction = super()._run(residual, test)
        steps = self._krylov.steps
        if test.forecast.is_stalled:
            raise StallError(f"The iteration stalls after {steps} steps. {self._cause()}")
        if could_strengthen and self._patience is None and not self._context.P:
            message = "The iteration on blocks is slow after %d steps. %s."
            log(self._context.comm, logging.INFO, message, steps, _USE_P)
        return correction

    def _cause(self) -> str:
        cure = "P may be too unlike the form: try another, or none" if self._context.P else _USE_P
        return (
            "The blocks are coupled too strongly for an iteration that takes them in turn, or "
            f"round-off swamps one of them. {cure}. Or raise rtol or ksp_max_it, or use "
            'method="direct".'
        )
