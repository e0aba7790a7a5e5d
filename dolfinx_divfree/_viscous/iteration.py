"""The iterative method for viscous flow: GMRES on the condensed system, then a tree's sweep."""

from collections.abc import Callable
from functools import cache, cached_property

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_divfree._algebra.krylov import Action, require_converged, shell_matrix, solve_until
from dolfinx_divfree._algebra.options import Options
from dolfinx_divfree._arrays import Array, ScalarArray
from dolfinx_divfree._interface import Budget, NotApplicableError, Solution, Targets
from dolfinx_divfree._methods.stopping import Pace
from dolfinx_divfree._viscous.accuracy import ErrorTest
from dolfinx_divfree._viscous.condensation import Condensation, Condensed
from dolfinx_divfree._viscous.saddle import SaddlePoint

_DEFAULTS = {"ksp_type": "gmres", "ksp_gmres_restart": 100, "ksp_max_it": 600}
_DEFAULTS["ksp_gmres_cgs_refinement_type"] = "refine_ifneeded"


class ViscousIteration:
    """Every method is collective."""

    def __init__(self, condense: Callable[[], Condensation], seconds: float) -> None:
        """Take what builds the condensed space, and the expected cost of a first solve."""
        self._condense, self._seconds = condense, seconds
        self._guess: tuple[ScalarArray, ScalarArray] | None = None

    def expected_seconds(self) -> float:
        """Return the cost of a first solve."""
        return 0.04 + self._seconds

    def set_up(self, a: fem.Form, solver: PETSc.KSP, options: Options, budget: Budget) -> None:
        """Take the form's current data."""
        named = any(key.startswith(("pc_", "mg_")) for key in options.given())
        if named or options.get("ksp_type", "gmres") not in ("gmres", "fgmres", "lgmres"):
            raise NotApplicableError(
                "viscous flow takes GMRES with a preconditioner of its own, and the options name "
                "another solver"
            )
        self._solver, self._options, self._budget = solver, options, budget
        self._condensation.update(a)
        with PETSc.Log.Event("DivFreeSetUp"):
            system = self._system
            system.update(options)
            solver.setOperators(shell_matrix(solver.comm, system.size, system.multiply))
            solver.getPC().setType("python")
            solver.getPC().setPythonContext(Action(system.precondition))
            with options.in_force("Setting up the solver", _DEFAULTS):
                solver.setFromOptions()

    def solve(self, targets: Targets, load: Array, rtol: float) -> Solution:
        """Return the solution. Its residual is that of the iteration's own pressures."""
        condensation, system = self._condensation, self._system
        with PETSc.Log.Event("DivFreeReduce"):
            data = condensation.condense(targets, load)
        x = self._iterate(data, min(rtol, self._options.number("ksp_rtol", rtol)), rtol)
        with PETSc.Log.Event("DivFreeSweep"):
            change, pressures = system.conserving(x, data), system.unscaled(x)[1]
            self._guess, u = (change, pressures), data.expand(change)
            unbalanced, forces = system.unbalanced(change, pressures, data), condensation.forces(u)
        rest = condensation.embed(unbalanced) - load
        return Solution(u, cache(lambda: forces() + rest))

    def apply(self, u: Array) -> ScalarArray:
        """Return ``a(u, v)`` on the local dofs."""
        return self._condensation.forces(u)()

    @cached_property
    def _condensation(self) -> Condensation:
        with PETSc.Log.Event("DivFreeSetUp"):
            return self._condense()

    @cached_property
    def _system(self) -> SaddlePoint:
        return SaddlePoint(self._condensation)

    def _iterate(self, data: Condensed, goal: float, rtol: float) -> ScalarArray:
        """Run GMRES, and again on the true residual while round-off ends it short of the goal."""
        system, steps, error = self._system, 0, np.inf
        b = residual = system.right_side(data)
        x, size = np.zeros_like(b), system.norm(b)
        if size and self._guess is not None:
            rest = b - system.multiply(guess := system.scaled(*self._guess))
            x, residual = (guess, rest) if system.norm(rest) < 0.3 * size else (x, b)
        while system.norm(residual):
            pace = Pace(system.step_seconds, self._budget, False)
            test = ErrorTest(system, data, x, goal, pace, again=steps > 0)
            x = x + self._run(residual, test)
            steps, residual = steps + self._solver.getIterationNumber(), b - system.multiply(x)
            before, error = error, test.error_for(residual, self._solver)
            # The round-off of a gradient in the load moves even a fluid at rest.
            velocity, pressure = system.norms(x)
            if error <= goal or error * velocity <= 1e-14 * pressure:
                break
            if error > before / 4:
                if error > max(10 * rtol, 1e-10) and error * velocity > 1e-11 * pressure:
                    raise NotApplicableError(
                        f"it ends at a relative error of {error:.1e}, above rtol={rtol:g}"
                    )
                break
        self._solver.setIterationNumber(steps)
        self._solver.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_RTOL)
        return x

    def _run(self, residual: Array, test: ErrorTest) -> ScalarArray:
        """Return what one run of GMRES makes of a residual."""
        solver = self._solver
        x, b = solver.getOperators()[0].createVecs()
        b.array[:] = residual
        solver.setInitialGuessNonzero(False)
        solve_until(solver, test, self._options, b, x)
        if test.objection:
            raise NotApplicableError(test.objection)
        require_converged(solver)
        return x.array.copy()
