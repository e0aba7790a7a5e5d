"""The iterative method: CG on the facet pressures, then one sweep into the subspace.

Any facet pressures give a broken field ``w`` that has the right divergence in each cell. Averaging
it and sweeping along a tree gives a ``u`` that meets every constraint exactly. The error of ``u``
is divergence-free, and that of ``w`` is orthogonal to all such fields, so by Prager and Synge

    |u - w|^2 = |u - exact|^2 + |w - exact|^2

in the energy norm. The left side is computable, and stops the iteration.
"""

from collections.abc import Callable
from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_divfree._algebra.krylov import require_converged
from dolfinx_divfree._algebra.options import Options
from dolfinx_divfree._arrays import Array, BoolArray, ScalarArray
from dolfinx_divfree._bases.sweeps import Sweeps
from dolfinx_divfree._graphs.spanning import shortest_path_forest
from dolfinx_divfree._hooks.fluxes import FluxDofs
from dolfinx_divfree._hooks.matrices import largest
from dolfinx_divfree._hybrid import multigrid
from dolfinx_divfree._hybrid.system import HybridSystem
from dolfinx_divfree._interface import Method, NotApplicableError, Solution, Targets

_EXHAUSTED = 1e-15
"""A reduction of the residual beyond which CG has nothing more to give."""


@dataclass(frozen=True)
class HybridIteration:
    """The iterative method for the divergence of an RT or BDM space.

    Attributes:
        dofs: The space.
        fixed: Which local facets have a given flux.
        closed_roots: Marks one owned cell in each closed piece.
        dim: The dimension of the subspace.
    """

    dofs: FluxDofs
    fixed: BoolArray
    closed_roots: BoolArray
    dim: int

    def is_worthwhile(self) -> bool:
        """Return whether the problem is large enough for iterations to beat a factorisation."""
        return self.dim > (30_000 if self.dofs.complex.dim == 3 else 100_000)

    def set_up(self, a: fem.Form, solver: PETSc.KSP, options: Options) -> Method:
        """Return the method for a form. Collective."""
        return IterativeSolver(a, self, solver, options)


@dataclass(frozen=True)
class _Candidate:
    """A conserving field, the broken one it came from, its norm and a bound on its error."""

    u: ScalarArray
    broken: ScalarArray
    norm: float
    bound: float

    def meets(self, rtol: float) -> bool:
        return self.bound <= rtol * (self.norm - self.bound)


class IterativeSolver:
    """All that an iterative solve keeps while the form is unchanged. Every method is collective."""

    def __init__(
        self, a: fem.Form, space: HybridIteration, solver: PETSc.KSP, options: Options
    ) -> None:
        dofs, fixed = space.dofs, space.fixed
        self._solver, self._options = solver, options
        self._system = HybridSystem(a, dofs, fixed, space.closed_roots)
        with PETSc.Log.Event("DivFreeSetUp"):
            if self._system.multipliers.layout.total:
                multigrid.set_up(solver, self._system, options)
        with PETSc.Log.Event("DivFreeTree"):
            # Flux that the sweep adds costs least energy along paths of least resistance.
            graph = dofs.complex.dual_graph(~fixed)
            lengths = self._system.resistance[graph.arcs - dofs.complex.facets.layout.start]
            lengths = np.maximum(lengths, 1e-12 * largest(dofs.complex.comm, lengths))
            self._sweeps = Sweeps(dofs, shortest_path_forest(graph, lengths, slack=10))

    def solve(self, targets: Targets, load: Array, rtol: float) -> Solution:
        """Return the solution, with the residual of the cells' own fields."""
        boundary, source = targets.boundary, targets.source
        system, solver = self._system, self._solver
        x, b = system.matrix.createVecs()
        b.array[:] = system.right_side(boundary, source, load)

        def candidate(pressures: PETSc.Vec) -> _Candidate:
            with PETSc.Log.Event("DivFreeSweep"):
                broken = system.broken_field(pressures.array_r)
                u = system.average(broken, boundary)
                self._sweeps.correct(u, source)
                conforming = system.dofs.to_reference(u)
                return _Candidate(
                    u, broken, system.norm(conforming), system.norm(conforming - broken)
                )

        test = _StoppingTest(
            candidate, x.duplicate(), min(rtol, self._options.number("ksp_rtol", rtol))
        )
        if b.norm():
            solver.setConvergenceTest(test)
            try:
                with (
                    PETSc.Log.Event("DivFreeSolve"),
                    self._options.in_force("The solve"),
                ):
                    solver.solve(b, x)
            finally:
                solver.setConvergenceTest(None)
            require_converged(solver)
        best = test.accepted or candidate(x)
        # Round-off sets a floor. A flux that is itself at that floor, as at rest, is right too.
        noise = (
            1e-10 * system.norm(system.broken_field(0 * x.array_r)) if not best.meets(rtol) else 0
        )
        if not (best.meets(max(10 * rtol, 1e-10)) or best.norm <= noise):
            raise NotApplicableError(
                f"it ends at a relative error of {best.bound / best.norm:.1e}, above rtol={rtol:g}"
            )
        return Solution(best.u, system.residual(best.broken, load))


class _StoppingTest:
    """A convergence test that computes the bound only when the residual says that it may hold."""

    def __init__(
        self, candidate: Callable[[PETSc.Vec], _Candidate], work: PETSc.Vec, rtol: float
    ) -> None:
        self._candidate, self._work, self._rtol = candidate, work, rtol
        self.accepted: _Candidate | None = None

    def __call__(self, solver: PETSc.KSP, iteration: int, residual: float) -> int:
        reasons = PETSc.KSP.ConvergedReason
        if not np.isfinite(residual):
            return int(reasons.DIVERGED_NANORINF)
        if iteration == 0:
            self._first, self._next_look = residual, self._rtol * residual
        if residual <= _EXHAUSTED * self._first:
            return int(reasons.CONVERGED_ATOL)
        if residual <= self._next_look:
            found = self._candidate(solver.buildSolution(self._work))
            if found.meets(self._rtol):
                self.accepted = found
                return int(reasons.CONVERGED_RTOL)
            # The bound falls in step with the residual.
            self._next_look = residual * min(0.8, self._rtol * found.norm / found.bound)
        return int(reasons.ITERATING)
