"""The iterative method: CG on the facet pressures, then one sweep into the subspace.

Any facet pressures give a broken field ``w`` that has the right divergence in each cell. Averaging
it and sweeping along a tree gives a ``u`` that meets every constraint exactly. The error of ``u``
is divergence-free, and that of ``w`` is orthogonal to all such fields, so by Prager and Synge

    |u - w|^2 = |u - exact|^2 + |w - exact|^2

in the energy norm. The left side is computable, and stops the iteration.
"""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, Array, BoolArray, FloatArray, ScalarArray
from dolfinx_divfree._errors import NotApplicableError, log
from dolfinx_divfree._fem.hooks.fluxes import FluxDofs
from dolfinx_divfree._fem.hooks.tensors import CellMatrices, CellSource, why_no_tensors
from dolfinx_divfree._linalg.driver import Evidence, drive
from dolfinx_divfree._linalg.matrices import largest
from dolfinx_divfree._linalg.network import Tree
from dolfinx_divfree._linalg.stopping import Pace, StoppingTest
from dolfinx_divfree._parallel.exchange import anywhere
from dolfinx_divfree._solvers.darcy.cells import CellProblems
from dolfinx_divfree._solvers.darcy.guess import Guesses
from dolfinx_divfree._solvers.darcy.preconditioner import CYCLES, Memory, Preconditioner
from dolfinx_divfree._solvers.darcy.set_up import set_up
from dolfinx_divfree._solvers.darcy.system import HybridSystem
from dolfinx_divfree._solvers.iteration import Means
from dolfinx_divfree._solvers.round_off import is_noisy, require_moderate_contrast
from dolfinx_divfree._spaces.bases.sweeps import Sweeps
from dolfinx_divfree._spaces.constraints.interface import Solution, Targets

FLUX_SLACK = 100.0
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
    """The iterative method for the divergence of an RT or BDM space. Every method is collective.

    Attributes:
        sweeps: Those along a tree of least resistance, once there is a form.
    """

    has_bound, is_stale = True, False

    def __init__(
        self, dofs: FluxDofs, fixed: BoolArray, active: BoolArray, roots: BoolArray, means: Means
    ) -> None:
        """Take the fixed local facets, the active owned cells, and one in each closed piece."""
        self._dofs, self._fixed, self._active, self._roots = dofs, fixed, active, roots
        self._means, self._krylov = means, means.krylov
        self._guesses, self._memory = Guesses(dofs.comm), Memory()
        self._tree: Tree | None = None
        self._last_goal: float | None = None

    def expected_seconds(self) -> float:
        """Return the cost of a first solve. Slivers take more and dearer steps."""
        complex = self._dofs.complex
        entries = complex.cells.total * self._dofs.reference.facet_dofs.size**2
        slivers = complex.share_of_slivers()
        return (0.02 + 2.5e-6 * complex.cells.total + 1e-7 * entries) * (1 + 5.5 * slivers)

    def update(self, a: fem.Form, keep: bool = False) -> None:
        """Take the form's current data."""
        if reason := why_no_tensors(a, self._dofs, cellwise=True):
            raise NotApplicableError(reason)
        self.take(CellMatrices(a, self._dofs), keep)

    def take(self, cells: CellSource, keep: bool) -> None:
        """Take cell matrices in place of a form. PETSc's own preconditioners are never kept."""
        system, self._last_goal = self.system, None
        known = system.multipliers if keep and vars(self).get("_cycle") else None
        if known is None:
            self._release()
        self._guesses.follow_matrix()
        system.update(cells)
        if known not in (None, system.multipliers):
            self._release()
        with PETSc.Log.Event("DivFreeTree"):
            self._follow_resistance()

    def apply(self, u: Array) -> ScalarArray:
        """Return ``a(u, v)`` on the local dofs."""
        return self.system.forces(self._dofs.to_reference(u)) / self.system.cells.sign

    def approximate(self, load: Array, fall: float) -> ScalarArray:
        """Return the divergence-free flux that a few steps on the facet pressures give."""
        load = self._without_gradient(self.system.cells.sign * load)[0]
        return self._approximate(load, np.zeros(self._dofs.pressures.shape, SCALAR), fall).u

    def solve(self, targets: Targets, load: Array, rtol: float) -> Solution:
        """Return the solution, with the residual of the cells' own fields."""
        sign = self.system.cells.sign
        load = load if sign == 1 else sign * load
        best = self._refined(targets, self._without_gradient(load)[0], rtol, load)
        noisy = self._is_noisy(best, load, rtol)
        residual = self.system.forces(best.broken) - load
        return Solution(best.u, lambda: residual / sign, is_noisy=noisy)

    @property
    def step_seconds(self) -> float:
        """The cost of one of CG's steps, in the seconds of a budget."""
        return self._cycle.step_seconds if self._cycle else 0.0

    def strengthen(self) -> bool:
        """Go on to the next multigrid cycle, and return whether there was one."""
        if (cycle := self._cycle) is None or self._memory.rung + 1 == len(CYCLES):
            return False
        message = "After %d iterations, going on with the %s multigrid cycle"
        log(
            self._dofs.comm,
            logging.INFO,
            message,
            self._krylov.steps,
            CYCLES[self._memory.rung + 1],
        )
        with PETSc.Log.Event("DivFreeSetUp"):
            cycle.strengthen()
        self._means.budget.spend(10 * cycle.step_seconds)
        return True

    @cached_property
    def system(self) -> HybridSystem:
        """The system on the facet pressures."""
        return HybridSystem(self._dofs, self._fixed, self._active, self._cell_problems())

    def _cell_problems(self) -> CellProblems:
        return CellProblems(self._dofs, self._active, self._roots)

    @cached_property
    def _cycle(self) -> Preconditioner | None:
        """The approximate inverse on the facet pressures, unless it is PETSc's. It is the KSP's."""
        if not self.system.multipliers.layout.total:
            return None
        with PETSc.Log.Event("DivFreeSetUp"):
            return set_up(self._means, self.system, self._memory)

    def _release(self) -> None:
        vars(self).pop("_cycle", None)
        self._krylov.renew()

    def _approximate(self, load: Array, source: Array, fall: float) -> Candidate:
        (b, candidate), _ = self._condensed(None, source, load, self._dofs.zeros()), self._cycle
        return candidate(self._krylov.reduce(b, fall))

    def _refined(
        self,
        targets: Targets,
        first: Array,
        rtol: float,
        load: Array,
        is_noise: Callable[[Candidate], bool] = lambda _: False,
    ) -> Candidate:
        """Return the solution for a load, given also the load that the ``first`` run takes.

        Large pressures in conductive cells set a floor to the flux's accuracy. Then the solve is
        repeated for what is left of the equations, in which those pressures no longer appear.
        """
        dofs, krylov, _ = self._dofs, self._krylov, self._cycle
        goal, krylov.steps = min(rtol, krylov.options.number("ksp_rtol", rtol)), 0

        def runs() -> Iterator[tuple[Candidate, Evidence]]:
            found = self._improve(None, targets, first, goal)
            while True:
                yield found, Evidence(found.error, is_noise=found.error > rtol and is_noise(found))
                rest = load + dofs.gradient(self._pressure_of(found, load))
                rest -= self.system.forces(dofs.to_reference(found.u))
                rest[dofs.of_facets[self._fixed]] = 0
                found = self._improve(found, targets, rest, goal)

        best = drive(runs(), rtol, self._cause)[0]
        krylov.accept()
        return best

    def _pressure_of(self, found: Candidate, load: Array) -> ScalarArray:
        return self.sweeps.pressure(self.system.forces(found.broken.copy()) - load)

    def _is_noisy(self, best: Candidate, load: Array, rtol: float) -> bool:
        """Return :func:`is_noisy`, from the flux that round-off drives through single facets."""
        comm, system = self._dofs.comm, self.system
        drops = self._drops(load) / system.resistance if load.any() else load[:0]
        if not (noise := 1e-16 * largest(comm, drops)):
            return False
        share = noise / (largest(comm, self._dofs.fluxes(best.u)) or np.inf)
        return is_noisy(comm, share, rtol, system.cells.resistances[system.active])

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
        self.sweeps.correct(u, divergence)
        norms, bounds = self.system.cells.norms(self._dofs.to_reference(u), broken).T
        errors = bounds / np.maximum(norms - bounds, np.maximum(1e-3 * bounds, 1e-300))
        return Candidate(u, broken, float(np.max(errors / [1, FLUX_SLACK])))

    def _improve(
        self, start: Candidate | None, targets: Targets, load: Array, rtol: float
    ) -> Candidate:
        """Run CG once: for the solution, or for its difference from ``start``."""
        dofs, boundary = self._dofs, targets.boundary if start is None else self._dofs.zeros()
        b, untimed = self._condensed(start, targets.source, load, boundary)

        def candidate(pressures: Array) -> Candidate:
            # In some builds PETSc's decorator makes a cycle, which would keep the arrays alive.
            with PETSc.Log.Event("DivFreeSweep"):
                return untimed(pressures)

        if not anywhere(dofs.comm, b.any()):
            return candidate(b)
        x, cycle = self._guesses.guess(self._times, b) if start is None else None, self._cycle
        while True:
            can_strengthen = cycle is not None and self._memory.rung + 1 < len(CYCLES)
            pace = Pace(self.step_seconds, self._means.budget, can_strengthen)
            test = StoppingTest(candidate, rtol, start.error if start else 1, pace, self._last_goal)
            x, self._last_goal = self._krylov.run(b, test, x), None
            if test.objection:
                raise NotApplicableError(test.objection)
            if not (test.is_slow and self.strengthen()):
                break
        if start is None:
            self._guesses.add(x)
            self._last_goal = test.sufficient
        return test.last or candidate(x)

    def _times(self, pressures: Array) -> ScalarArray:
        self.system.multiply(pressures, image := np.empty_like(pressures))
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
        pressure = self.sweeps.pressure(load)
        loads = [load.copy(), load - dofs.gradient(pressure)]
        for each in loads:
            each[dofs.of_facets[system.fixed]] = 0
        sizes = [(self._drops(each) ** 2 / system.resistance)[owned].sum() for each in loads]
        before, after = dofs.complex.comm.allreduce(np.array(sizes))
        return (loads[1], pressure) if after + self._stored(pressure) <= before else (loads[0], 0.0)

    def _stored(self, pressure: Array) -> float:
        """Return the energy that an offset of the pressure would store."""
        return 0.0

    def _follow_resistance(self) -> None:
        """Keep a tree of least resistance, along which the sweep's flux costs least energy."""
        complex, facets = self._dofs.complex, self._dofs.complex.facets.layout
        resistances = self.system.resistance[: facets.size][~self._fixed[: facets.size]]
        if not (self._tree and self._tree.serves(resistances)):
            self._tree = Tree(complex.dual_graph(~self._fixed), facets, resistances)
            self.sweeps = Sweeps(self._dofs, self._tree.forest)

    def _drops(self, load: Array) -> FloatArray:
        """Return the size of the drop in pressure that a load puts across each free local facet."""
        drops = np.abs(
            np.einsum("fi,i->f", load.take(self._dofs.of_facets), self._dofs.reference.modes[:, 0])
        )
        drops[self.system.fixed] = 0
        return drops

    def _cause(self) -> str:
        require_moderate_contrast(self._dofs.comm, self.system.cells.resistances[self._active])
        return 'Round-off in the data is larger than that. Raise rtol, or use method="direct".'
