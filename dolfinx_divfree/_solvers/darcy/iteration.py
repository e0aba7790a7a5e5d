"""The iteration for Darcy flow: CG on the facet pressures, then one sweep into the subspace.

The problem is ``a(u, v) - (p, div v) = load(v)`` with ``div u = source``, on RT or BDM elements,
for a form that is Hermitian and definite in each cell. Hybridisation gives each facet a pressure,
and each cell dofs of its own. Any facet pressures then give a *broken* field ``w``, which has the
right divergence in each cell, but whose cells may disagree on a facet's flux. Averaging ``w`` and
sweeping along a tree gives a ``u`` that meets every constraint exactly.

The error of ``u`` is divergence-free, and that of ``w`` is orthogonal to all such fields. So by the
identity of Prager and Synge,

    |u - w|^2 = |u - exact|^2 + |w - exact|^2

in the energy norm. The left side is computable, and stops the iteration: the error is a bound.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import cast

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, Array, FloatArray, ScalarArray
from dolfinx_divfree._fem.hooks.tensors import CellSource, cell_matrices
from dolfinx_divfree._linalg import tolerances
from dolfinx_divfree._linalg.evidence import Evidence, accepted_answer
from dolfinx_divfree._linalg.matrices import largest
from dolfinx_divfree._linalg.network import Tree
from dolfinx_divfree._linalg.norms import inverse_root
from dolfinx_divfree._linalg.stopping import BoundTest, RunLimits
from dolfinx_divfree._parallel.messages import allreduce, anywhere
from dolfinx_divfree._solvers.darcy.cells import CellProblems
from dolfinx_divfree._solvers.darcy.preconditioner import CYCLES, CoarseLevels, FacetMultigrid
from dolfinx_divfree._solvers.darcy.set_up import set_up
from dolfinx_divfree._solvers.darcy.system import HybridSystem
from dolfinx_divfree._solvers.guess import GalerkinHistory
from dolfinx_divfree._solvers.interface import Solver, SolverContext
from dolfinx_divfree._solvers.round_off import is_noisy, require_moderate_contrast
from dolfinx_divfree._spaces.bases.sweeps import Sweeps
from dolfinx_divfree._spaces.constraints.divergence import Divergence
from dolfinx_divfree._spaces.constraints.interface import Solution, Targets

_PATIENCE = 5.0
"""The steps for each digit beyond which the next multigrid cycle takes over."""
_CYCLE_SET_UP = 10
"""The cost of building that one, in its own steps."""


@dataclass(frozen=True)
class Candidate:
    """A flux that conserves mass.

    Attributes:
        u: Its local dofs.
        broken: The field that it was averaged from, in each owned cell's reference frame.
        error: A bound on its relative error in energy, or more if the plain flux is less accurate.
        divergence: With a storage, the moments of the divergence in each owned cell.
        pressure: With a storage, the factors of the pressure in each owned cell.
    """

    u: ScalarArray
    broken: ScalarArray
    error: float
    divergence: ScalarArray | None = None
    pressure: ScalarArray | None = None


class HybridCG:
    """What Darcy flow with and without a storage share. Every method is collective.

    Inside, the equations are multiplied by the ``sign`` that makes the form positive.

    Attributes:
        flow: The constraint with no storage.
        sweeps: Those along a tree of least resistance, once there is a form.
    """

    def __init__(self, flow: Divergence, context: SolverContext) -> None:
        """Take a constraint, and a context for its KSP and its budget."""
        self.flow = flow
        self._dofs = flow.dofs
        self._context = context
        self._krylov = context.krylov
        self._history = GalerkinHistory(flow.dofs.comm)
        self._coarse_levels = CoarseLevels()
        self._tree: Tree | None = None
        self._unknowns: object = None  # The numbering of the facet pressures in the history.
        self._sufficient_residual: float | None = None

    @cached_property
    def system(self) -> HybridSystem:
        """The system on the facet pressures."""
        return HybridSystem(self._dofs, self.flow.fixed, self.flow.active, self._cell_problems())

    @property
    def step_seconds(self) -> float:
        """The cost of one of CG's steps: see ``costs.py``. Reading it sets the KSP up."""
        return self._multigrid.step_seconds if self._multigrid else 0.0

    def take_form(self, a: fem.Form) -> None:
        """Take a form's current data."""
        self.take_cells(cell_matrices(a, self._dofs))

    def take_cells(self, matrices: CellSource) -> None:
        """Take each cell's matrix. The bound does not lean on coarse levels, which may stay."""
        vars(self).pop("_multigrid", None)
        vars(self).pop("_weights", None)
        self._krylov.renew()
        self._sufficient_residual = None
        self.system.update(matrices)
        if self.system.multipliers is not self._unknowns:
            self._unknowns = self.system.multipliers
            self._history = GalerkinHistory(self._dofs.comm)
        with PETSc.Log.Event("DivFreeTree"):
            self._update_tree()

    def forces(self, u: Array) -> ScalarArray:
        """Return ``a(u, v)`` on the local dofs."""
        return self.system.forces(self._dofs.to_reference(u)) / self.system.cells.sign

    def strengthen(self) -> bool:
        """Go on to the next multigrid cycle, and return whether there was one."""
        multigrid = self._multigrid
        if multigrid is None or not multigrid.has_next_cycle():
            return False
        name = CYCLES[self._coarse_levels.cycle_index + 1]
        steps = self._krylov.steps
        self._context.note_fallback(
            f"After {steps} iterations, going on with the {name} multigrid cycle."
        )
        with PETSc.Log.Event("DivFreeSetUp"):
            multigrid.take_next_cycle()
        self._context.budget.spend(_CYCLE_SET_UP * multigrid.step_seconds)
        return True

    # What a storage changes

    def _cell_problems(self) -> CellProblems:
        return CellProblems(self._dofs, self.flow.active, self.flow.closed_roots)

    def _condensed(
        self, start: Candidate | None, source: Array, load: Array, boundary: Array
    ) -> tuple[ScalarArray, Callable[[Array], Candidate]]:
        """Return the right side for the facet pressures, and what makes a candidate of those.

        Args:
            start: A candidate that the result is added to, and that has the source already.
            source: The moments of the divergence in each owned cell.
            load: The linear form on the local dofs.
            boundary: The values of the fixed local dofs.
        """
        system = self.system
        w_0 = system.zero_pressure_field(source if start is None else None, load)

        def candidate(pressures: Array) -> Candidate:
            u, broken = self._averaged(start, system.broken_field(w_0, pressures), boundary)
            return self._swept(u, broken, source)

        return system.right_side(w_0, boundary), candidate

    def _pressure_of(self, found: Candidate, load: Array) -> ScalarArray:
        """Return the factors of a candidate's pressure in each owned cell."""
        return self.sweeps.pressure(self.system.forces(found.broken.copy()) - load)

    def _stored_energy(self, pressure: Array) -> float:
        """Return the energy that an offset of the pressure would store."""
        return 0.0

    # The solve

    def _accepted(
        self,
        targets: Targets,
        first_load: Array,
        load: Array,
        rtol: float,
        is_noise: Callable[[Candidate], bool] = lambda _: False,
    ) -> Candidate:
        """Return a candidate whose bound meets a tolerance, or raise.

        Large pressures in conductive cells set a floor to the flux's accuracy. Then the solve is
        repeated for what is left of the equations, in which those pressures no longer appear.

        Args:
            targets: The boundary values and the source.
            first_load: The load for the first run. It may differ from the true one by a gradient.
            load: The true one.
            rtol: The tolerance.
            is_noise: Says whether a candidate's error is no more than round-off in the data drives.
        """
        dofs = self._dofs
        goal = self._krylov.begin(rtol)

        def runs() -> Iterator[tuple[Candidate, Evidence]]:
            found = self._run(None, targets, first_load, goal)
            while True:
                yield found, Evidence(found.error, is_noise=found.error > rtol and is_noise(found))
                residual = load + dofs.gradient(self._pressure_of(found, load))
                residual -= self.system.forces(dofs.to_reference(found.u))
                residual[dofs.of_facets[self.flow.fixed]] = 0
                found = self._run(found, targets, residual, goal)

        _ = self._multigrid  # Bad options are refused even if there is nothing to solve.
        best, _ = accepted_answer(runs(), rtol, self._cause)
        self._krylov.accept()
        return best

    def _run(
        self, start: Candidate | None, targets: Targets, load: Array, rtol: float
    ) -> Candidate:
        """Run CG once: for the solution, or for its difference from ``start``."""
        boundary = targets.boundary if start is None else self._dofs.zeros()
        b, candidate_of = self._condensed(start, targets.source, load, boundary)

        def timed_candidate_of(pressures: Array) -> Candidate:
            # In some builds PETSc's decorator makes a cycle, which would keep the arrays alive.
            with PETSc.Log.Event("DivFreeSweep"):
                return candidate_of(pressures)

        if not anywhere(self._dofs.comm, b.any()):
            return timed_candidate_of(b)
        x = self._guess(b) if start is None else None
        first_error = 1.0 if start is None else start.error
        while True:
            has_next = self._multigrid is not None and self._multigrid.has_next_cycle()
            patience = _PATIENCE if has_next else None
            limits = RunLimits(self.step_seconds, self._context.budget, patience)
            hint, self._sufficient_residual = self._sufficient_residual, None
            test = BoundTest(timed_candidate_of, rtol, first_error, limits, hint)
            x = self._krylov.run(b, test, x)
            if not (test.forecast.is_slow and self.strengthen()):
                break
        if start is None:
            # With its true image, the error that CG has left does not spoil later guesses.
            self._history.add(x, self.system.matrix.times(x))
            self._sufficient_residual = test.sufficient_residual
        return test.answer or timed_candidate_of(x)

    def _guess(self, b: Array) -> ScalarArray | None:
        """Return facet pressures from earlier solves, if they leave a small residual."""
        if self._history.last is None:  # This spares a single solve the weights.
            return None
        guess = self._history.useful_guess(self.system.matrix.times, b, self._weights)
        return guess[0] if guess else None

    @cached_property
    def _weights(self) -> FloatArray:
        """The factors that give the facets' equations the units of an energy's root."""
        return inverse_root(self.system.matrix.scales)

    def _averaged(
        self, start: Candidate | None, broken: Array, boundary: Array
    ) -> tuple[ScalarArray, ScalarArray]:
        """Return local dofs near a broken field, and that field; both with any ``start`` added."""
        u = self.system.average(broken, boundary)
        if start is not None:
            u += start.u
            broken += self._dofs.to_reference(start.u)
        return u, broken

    def _swept(self, u: Array, broken: Array, divergence: Array) -> Candidate:
        """Give the local dofs ``u`` a divergence, in place, and return them with their bound."""
        self.sweeps.correct(u, divergence)
        norms, bounds = self.system.cells.norms(self._dofs.to_reference(u), broken).T
        # The exact solution is at least this large.
        least_norms = np.maximum(norms - bounds, np.maximum(1e-3 * bounds, 1e-300))
        in_energy, in_flux = bounds / least_norms
        return Candidate(u, broken, float(np.max([in_energy, in_flux / tolerances.FLUX_SLACK])))

    # Loads that are nearly gradients

    def _without_gradient(self, load: Array) -> tuple[ScalarArray, ScalarArray | float]:
        """Return the load less a gradient that matches it along the tree, and that one's pressure.

        An offset of the pressure, or the fluid's weight, drives no flow and only costs digits. If
        the rest is no smaller than the load, the pressure is zero.
        """
        dofs = self._dofs
        if not anywhere(dofs.comm, load.any()):
            return load, 0.0
        pressure = self.sweeps.pressure(load)
        whole = load.copy()
        rest = load - dofs.gradient(pressure)
        energies = []
        for each in (whole, rest):
            each[dofs.of_facets[self.flow.fixed]] = 0
            by_facet = self._pressure_drops(each) ** 2 / self.system.resistance
            energies.append(by_facet[: dofs.complex.facets.layout.size].sum())
        before, after = allreduce(dofs.complex.comm, np.array(energies))
        if after + self._stored_energy(pressure) <= before:
            return rest, pressure
        return whole, 0.0

    def _noise(self, best: Candidate, load: Array) -> float:
        """Return the share of the flux that the load's round-off drives through single facets."""
        fluxes = self._pressure_drops(load) / self.system.resistance if load.any() else load[:0]
        return self._round_off_share(best, fluxes)

    def _round_off_share(self, best: Candidate, fluxes: Array) -> float:
        """Return the round-off in some fluxes, over the largest flux of a solution."""
        comm = self._dofs.comm
        noise = 1e-16 * largest(comm, fluxes)
        return noise and noise / (largest(comm, self._dofs.fluxes(best.u)) or np.inf)

    def _is_noisy(self, share: float, rtol: float) -> bool:
        return is_noisy(
            self._dofs.comm, share, rtol, self.system.cells.resistances[self.flow.active]
        )

    def _pressure_drops(self, load: Array) -> FloatArray:
        """Return the size of the drop in pressure that a load puts across each free local facet."""
        unit_flux = self._dofs.reference.facet_basis[:, 0]
        drops = np.abs(np.einsum("fi,i->f", load.take(self._dofs.of_facets), unit_flux))
        drops[self.flow.fixed] = 0
        return drops

    # The set-up

    @cached_property
    def _multigrid(self) -> FacetMultigrid | None:
        """The KSP's preconditioner, unless that is PETSc's. Reading this sets the KSP up."""
        if not self.system.multipliers.layout.total:
            return None
        with PETSc.Log.Event("DivFreeSetUp"):
            return set_up(self._krylov, self._context.budget, self.system, self._coarse_levels)

    def _update_tree(self) -> None:
        """Keep a tree of least resistance, along which the sweep's flux costs least energy."""
        complex = self._dofs.complex
        facets = complex.facets.layout
        is_open = ~self.flow.fixed
        resistances = self.system.resistance[: facets.size][is_open[: facets.size]]
        if not (self._tree and self._tree.serves(resistances)):
            self._tree = Tree(complex.dual_graph(is_open), facets, resistances)
            self.sweeps = Sweeps(self._dofs, self._tree.forest)

    def _cause(self) -> str:
        require_moderate_contrast(self._dofs.comm, self.system.cells.resistances[self.flow.active])
        return 'Round-off in the data is larger than that. Raise rtol, or use method="direct".'


class DarcySolver(HybridCG, Solver):
    """The solver for a given divergence. Every method is collective."""

    def __init__(self, context: SolverContext, flow: Divergence | None = None) -> None:
        """Take a context, and another constraint than its own if this is an inner solver."""
        super().__init__(flow or cast(Divergence, context.constraint), context)

    def update(self, keep: bool) -> None:
        """Take the form's current data."""
        self.take_form(self._context.form)

    def apply(self, u: Array) -> ScalarArray:
        """Return ``a(u, v)`` on the local dofs."""
        return self.forces(u)

    def solve(self, targets: Targets, load: Array, rtol: float) -> Solution:
        """Return the solution, with the residual of the cells' own fields."""
        sign = self.system.cells.sign
        load = load if sign == 1 else sign * load
        best = self._accepted(targets, self._without_gradient(load)[0], load, rtol)
        noise = self._noise(best, load)
        residual = self.system.forces(best.broken) - load
        return Solution(
            best.u,
            lambda: residual / sign,
            is_noisy=self._is_noisy(noise, rtol),
            steps=self._krylov.steps,
            error=best.error,
            is_bound=True,
            noise=noise,
        )

    def approximate(self, load: Array, reduction: float) -> ScalarArray:
        """Return the divergence-free flux after a ``reduction`` of CG's residual, unjudged."""
        load, _ = self._without_gradient(self.system.cells.sign * load)
        no_source = np.zeros(self._dofs.pressures.shape, SCALAR)
        b, candidate_of = self._condensed(None, no_source, load, self._dofs.zeros())
        _ = self._multigrid
        return candidate_of(self._krylov.reduce(b, reduction)).u
