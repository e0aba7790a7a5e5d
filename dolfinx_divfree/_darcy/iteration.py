"""The iterative method: CG on the facet pressures, then one sweep into the subspace.

Any facet pressures give a broken field ``w`` that has the right divergence in each cell. Averaging
it and sweeping along a tree gives a ``u`` that meets every constraint exactly. The error of ``u``
is divergence-free, and that of ``w`` is orthogonal to all such fields, so by Prager and Synge

    |u - w|^2 = |u - exact|^2 + |w - exact|^2

in the energy norm. The left side is computable, and stops the iteration.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_divfree._algebra.krylov import require_converged, solve_until
from dolfinx_divfree._algebra.options import Options
from dolfinx_divfree._arrays import Array, BoolArray, FloatArray, ScalarArray
from dolfinx_divfree._bases.sweeps import Sweeps
from dolfinx_divfree._darcy.cells import CellProblems
from dolfinx_divfree._darcy.guess import Guesses
from dolfinx_divfree._darcy.preconditioner import CYCLES, Memory, Preconditioner
from dolfinx_divfree._darcy.set_up import set_up
from dolfinx_divfree._darcy.system import HybridSystem
from dolfinx_divfree._errors import log
from dolfinx_divfree._graphs.exchange import anywhere
from dolfinx_divfree._graphs.spanning import least_resistance_forest
from dolfinx_divfree._hooks.fluxes import FluxDofs
from dolfinx_divfree._hooks.matrices import largest
from dolfinx_divfree._hooks.tensors import CellMatrices, CellSource, why_no_tensors
from dolfinx_divfree._interface import Budget, NotApplicableError, Solution, Targets
from dolfinx_divfree._methods.contrast import require_moderate_contrast
from dolfinx_divfree._methods.stopping import Pace, StoppingTest

_FLUX_SLACK = 100.0
"""The energy norm hardly sees conductive cells, so the plain flux must be within this of rtol."""


@dataclass(frozen=True)
class Candidate:
    """A conserving field on the local dofs, and the broken one that it came from.

    Attributes:
        error: A bound on its relative error in energy, or more if the plain flux is less accurate.
        cells: With a storage, the moments of each owned cell's divergence, and its pressure.
    """

    u: ScalarArray
    broken: ScalarArray
    error: float
    cells: tuple[ScalarArray, ...] = ()


class HybridIteration:
    """The iterative method for the divergence of an RT or BDM space. Every method is collective."""

    def __init__(
        self, dofs: FluxDofs, fixed: BoolArray, active: BoolArray, closed_roots: BoolArray
    ) -> None:
        """Take the fixed local facets, the active owned cells, and one in each closed piece."""
        self._dofs, self._fixed, self._active, self._roots = dofs, fixed, active, closed_roots
        self._tree_lengths: FloatArray | None = None
        self._guesses, self._memory = Guesses(dofs.comm), Memory()
        self._last_goal: float | None = None
        self._cycle: Preconditioner | None = None

    def expected_seconds(self) -> float:
        """Return the cost of a first solve. Slivers take more and dearer steps."""
        complex = self._dofs.complex
        entries = complex.cells.total * self._dofs.reference.facet_dofs.size**2
        slivers = complex.share_of_slivers()
        return (0.02 + 2.5e-6 * complex.cells.total + 1e-7 * entries) * (1 + 5.5 * slivers)

    def set_up(self, a: fem.Form, solver: PETSc.KSP, options: Options, budget: Budget) -> None:
        """Take the form's current data, and keep what they leave valid."""
        if reason := why_no_tensors(a, self._dofs, cellwise=True):
            raise NotApplicableError(reason)
        self.take(CellMatrices(a, self._dofs), solver, options, budget)

    def take(self, cells: CellSource, solver: PETSc.KSP, options: Options, budget: Budget) -> None:
        """Set up from given cell matrices, in place of a form."""
        self._solver, self._options, self._budget = solver, options, budget
        self._cycle = self._last_goal = None
        self._guesses.follow_matrix()
        self.system.update(cells)
        with PETSc.Log.Event("DivFreeSetUp"):
            if self.system.multipliers.layout.total:
                self._cycle = set_up(solver, self.system, options, budget, self._memory)
        with PETSc.Log.Event("DivFreeTree"):
            self._follow_resistance()

    def solve(self, targets: Targets, load: Array, rtol: float) -> Solution:
        """Return the solution, with the residual of the cells' own fields."""
        best = self._refined(targets, self._without_gradient(load)[0], rtol, load)
        self._require_accuracy(best, load, rtol)
        residual = self.system.forces(best.broken) - load
        return Solution(best.u, lambda: residual)

    def apply(self, u: Array) -> ScalarArray:
        """Return ``a(u, v)`` on the local dofs."""
        return self.system.forces(self._dofs.to_reference(u))

    @cached_property
    def system(self) -> HybridSystem:
        """The system on the facet pressures."""
        return HybridSystem(self._dofs, self._fixed, self._active, self._cell_problems())

    def _cell_problems(self) -> CellProblems:
        return CellProblems(self._dofs, self._active, self._roots)

    def _refined(self, targets: Targets, first: Array, rtol: float, load: Array) -> Candidate:
        """Return the best solution for a load, given also the load that the ``first`` run takes.

        Large pressures in conductive cells set a floor to the flux's accuracy. Then the solve is
        repeated for what is left of the equations, in which those pressures no longer appear.
        """
        dofs, goal, self._steps = self._dofs, min(rtol, self._options.number("ksp_rtol", rtol)), 0
        best = self._improve(None, targets, first, goal)
        while best.error > rtol:
            rest = load + dofs.gradient(self._pressure_of(best, load))
            rest -= self.system.forces(dofs.to_reference(best.u))
            rest[dofs.of_facets[self._fixed]] = 0
            better = self._improve(best, targets, rest, goal)
            stalled = not better.error < best.error / 4
            best = min(best, better, key=lambda each: each.error)
            if stalled:
                break
        self._solver.setIterationNumber(self._steps)
        return best

    def _pressure_of(self, found: Candidate, load: Array) -> ScalarArray:
        return self._sweeps.pressure(self.system.forces(found.broken.copy()) - load)

    def _require_accuracy(self, best: Candidate, load: Array, rtol: float) -> None:
        if not best.error <= max(10 * rtol, 1e-10):
            self._blame_contrast()
            raise NotApplicableError(
                f"it ends at a relative error of {best.error:.1e}, above rtol={rtol:g}"
            )
        comm = self._dofs.comm
        noise = largest(
            comm, 1e-16 * self._drops(load) / self.system.resistance if load.any() else load[:0]
        )
        if noise and noise > 1e-5 * largest(comm, self._dofs.fluxes(best.u)):
            self._blame_contrast()

    def _condensed(
        self, start: Candidate | None, source: Array, load: Array, boundary: Array
    ) -> tuple[ScalarArray, Callable[[Array], Candidate]]:
        """Return the right side for the facet pressures, and what makes a solution of them."""
        system = self.system
        unloaded = system.unloaded_field(source if start is None else None, load)

        def candidate(pressures: Array) -> Candidate:
            u, broken = self._averaged(start, system.broken_field(unloaded, pressures), boundary)
            return self._swept(u, broken, source)

        return system.right_side(unloaded, boundary), candidate

    def _averaged(
        self, start: Candidate | None, broken: Array, boundary: Array
    ) -> tuple[ScalarArray, ScalarArray]:
        """Return local dofs near a broken field, and that; both with any ``start`` added."""
        u = self.system.average(broken, boundary)
        if start is not None:
            u += start.u
            broken += self._dofs.to_reference(start.u)
        return u, broken

    def _swept(self, u: Array, broken: Array, divergence: Array) -> Candidate:
        self._sweeps.correct(u, divergence)
        norms, bounds = self.system.cells.norms(self._dofs.to_reference(u), broken).T
        errors = bounds / np.maximum(norms - bounds, np.maximum(1e-3 * bounds, 1e-300))
        return Candidate(u, broken, float(np.max(errors / [1, _FLUX_SLACK])))

    def _improve(
        self, start: Candidate | None, targets: Targets, load: Array, rtol: float
    ) -> Candidate:
        """Run CG once: for the solution, or for its difference from ``start``."""
        solver, dofs = self._solver, self._dofs
        boundary = targets.boundary if start is None else dofs.zeros()
        right_side, candidate = self._condensed(start, targets.source, load, boundary)
        candidate = PETSc.Log.EventDecorator("DivFreeSweep")(candidate)
        if not anywhere(dofs.complex.comm, right_side.any()):
            return candidate(right_side)
        x, b = solver.getOperators()[0].createVecs()
        b.array[:] = right_side
        guess = self._guesses.guess(self._times, right_side) if start is None else None
        if warm := guess is not None:
            x.array[:] = guess
        while (test := self._run(b, x, warm, candidate, rtol, start)).is_slow:
            assert self._cycle is not None
            message = "After %d iterations, going on with the %s multigrid cycle"
            log(
                dofs.complex.comm, logging.INFO, message, self._steps, CYCLES[self._memory.rung + 1]
            )
            with PETSc.Log.Event("DivFreeSetUp"):
                self._cycle.strengthen()
            self._budget.spend(10 * self._cycle.step_seconds)
            warm = True
        if start is None:
            self._guesses.add(x.array_r)
            self._last_goal = test.sufficient
        return test.last or candidate(x.array_r)

    def _run(
        self,
        b: PETSc.Vec,
        x: PETSc.Vec,
        warm: bool,
        candidate: Callable[[Array], Candidate],
        rtol: float,
        start: Candidate | None,
    ) -> StoppingTest[Candidate]:
        """Iterate with the present cycle, and return the test that has ended that."""
        solver, cycle = self._solver, self._cycle
        can_strengthen = cycle is not None and self._memory.rung + 1 < len(CYCLES)
        pace = Pace(cycle.step_seconds if cycle else 0.0, self._budget, can_strengthen)
        test = StoppingTest(candidate, rtol, start.error if start else 1.0, pace, self._last_goal)
        self._last_goal = None
        solver.setInitialGuessNonzero(warm)
        solve_until(solver, test, self._options, b, x)
        self._steps += solver.getIterationNumber()
        if test.objection:
            raise NotApplicableError(test.objection)
        # A breakdown is round-off's doing, and the next run may get further.
        if solver.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT:
            require_converged(solver)
        return test

    def _times(self, pressures: Array) -> ScalarArray:
        self.system.matrix.multiply(pressures, image := np.empty_like(pressures))
        return image

    def _without_gradient(self, load: Array) -> tuple[ScalarArray, ScalarArray | float]:
        """Return the load less a gradient that matches it along the tree, and that one's pressure.

        An offset of the pressure, or the fluid's weight, drives no flow and only costs digits. If
        the rest is no smaller than the load, the pressure is zero.
        """
        dofs, system = self._dofs, self.system
        owned = slice(dofs.complex.facets.layout.size)
        if not anywhere(dofs.comm, load.any()):
            return load, 0.0
        pressure = self._sweeps.pressure(load)
        loads = [load.copy(), load - dofs.gradient(pressure)]
        for each in loads:
            each[dofs.of_facets[system.fixed]] = 0
        sizes = [(self._drops(each) ** 2 / system.resistance)[owned].sum() for each in loads]
        before, after = dofs.complex.comm.allreduce(np.array(sizes))
        return (loads[1], pressure) if after <= before else (loads[0], 0.0)

    def _follow_resistance(self) -> None:
        """Keep a tree of least resistance, along which the sweep's flux costs least energy."""
        complex, resistance = self._dofs.complex, self.system.resistance
        if self._tree_lengths is not None:
            change = resistance / self._tree_lengths
            if largest(complex.comm, change) * largest(complex.comm, 1 / change) < 100:
                return
        graph = complex.dual_graph(~self.system.fixed)
        lengths = resistance[graph.arcs - complex.facets.layout.start]
        self._sweeps = Sweeps(self._dofs, least_resistance_forest(graph, lengths))
        self._tree_lengths = resistance

    def _drops(self, load: Array) -> FloatArray:
        """Return the size of the drop in pressure that a load puts across each free local facet."""
        drops = np.abs(
            np.einsum("fi,i->f", load.take(self._dofs.of_facets), self._dofs.reference.modes[:, 0])
        )
        drops[self.system.fixed] = 0
        return drops

    def _blame_contrast(self) -> None:
        resistances = self.system.cells.resistances[self.system.active]
        require_moderate_contrast(self._dofs.complex.comm, resistances)
