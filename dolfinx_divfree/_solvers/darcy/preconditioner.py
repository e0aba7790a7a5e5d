"""Multigrid cycles for the hybrid system of Darcy flow, from the cheapest to the most thorough.

The system is a Laplace-like matrix on the facet pressures. Each cycle is an auxiliary-space method:
a sweep of block Gauss-Seidel on the facets, a Galerkin correction on a coarse space, and a sweep
back. Smoothed aggregation solves the coarse problem. A slow iteration moves on to the next of
:data:`CYCLES`.
"""

import numpy as np

from dolfinx_divfree._arrays import Array, FloatArray
from dolfinx_divfree._errors import NotApplicableError
from dolfinx_divfree._linalg.multigrid.cycle import Correction, Level, Sequence, Solver, aggregation
from dolfinx_divfree._linalg.multigrid.smoother import Smoother, SmootherPatches
from dolfinx_divfree._linalg.multigrid.transfer import Interpolation
from dolfinx_divfree._linalg.stopping import Budget
from dolfinx_divfree._parallel.memory import require_memory
from dolfinx_divfree._parallel.messages import allreduce
from dolfinx_divfree._parallel.numbering import GhostedNumbering
from dolfinx_divfree._solvers import costs
from dolfinx_divfree._solvers.darcy.cell_space import cell_pressures
from dolfinx_divfree._solvers.darcy.system import HybridSystem
from dolfinx_divfree._solvers.darcy.vertex_space import vertex_pressures
from dolfinx_divfree._solvers.reuse import common_factor

CYCLES = ("geometric", "algebraic", "combined")
"""The first has a small coarse space from the mesh: the vertices of simplices, or else the cells.
The second coarsens the facets along strong couplings, which follows any coefficient. The third
alternates the second with the vertices, whose linear functions follow a tilted anisotropy."""
_GEOMETRIC, _ALGEBRAIC, _COMBINED = range(3)
_MOSTLY_BAD = 0.2
"""The share of badly shaped cells from which the geometric cycle is not even tried."""
_OPERATION_SECONDS = 1e-9
"""The cost of one operation in factoring the smoother's patches: see ``costs.py``."""


class CoarseLevels:
    """What one preconditioner leaves to the next, for another coefficient.

    Attributes:
        cycle_index: The last of :data:`CYCLES` that was needed.
        corrections: Its coarse corrections, by the name of their space.
        is_stale: Whether those were built for other data.
    """

    def __init__(self) -> None:
        self.cycle_index = _GEOMETRIC
        self.forget()

    def forget(self) -> None:
        """Drop the corrections."""
        self.corrections: dict[str, Correction] = {}
        self.is_stale = False
        self._multipliers: object = None
        self._conductances: FloatArray = np.empty(0)

    def update(self, system: HybridSystem) -> None:
        """Keep the corrections if all cells have changed by about one factor. Collective."""
        conductances = (system.scale * system.cells.conductances)[system.active]
        if self._multipliers is system.multipliers and self.cycle_index != _COMBINED:
            factor = common_factor(system.matrix.layout.comm, self._conductances, conductances)
            if factor is not None:
                for correction in self.corrections.values():
                    correction.weight = 1 / factor
                self.is_stale = True
                return
        self.forget()
        self._multipliers = system.multipliers
        self._conductances = conductances


class FacetMultigrid:
    """A cycle for the system's present matrix. Construction and every method are collective."""

    def __init__(self, system: HybridSystem, budget: Budget, coarse: CoarseLevels) -> None:
        self._system = system
        self._matrix = system.matrix
        self._coarse = coarse
        coarse.update(system)
        cycle_index = coarse.cycle_index
        patches = self._smoother_patches(budget)
        if patches is not None and system.badly_shaped_fraction > _MOSTLY_BAD:
            cycle_index = max(cycle_index, _ALGEBRAIC)
        self._smoother = Smoother(self._matrix, patches)
        self._cycle = self._build(cycle_index)

    @property
    def step_seconds(self) -> float:
        """The cost of one of CG's steps with this cycle."""
        entries = self._cycle.entries + self._matrix.entries / 2
        return costs.multigrid_step(float(allreduce(self._matrix.layout.comm, entries)))

    def apply(self, b: Array, x: Array) -> None:
        """Set ``x`` to the cycle's solution for ``b``. Both hold the owned facet pressures."""
        self._cycle.apply(b, x)

    def has_next_cycle(self) -> bool:
        """Return whether there is a more thorough one. Not collective."""
        return self._coarse.cycle_index != _COMBINED

    def take_next_cycle(self) -> None:
        """Go on to that one."""
        del self._cycle
        if self._coarse.is_stale:
            self._coarse.forget()
        self._cycle = self._build(self._coarse.cycle_index + 1)

    def _smoother_patches(self, budget: Budget) -> SmootherPatches | None:
        """Return the groups of facets that bad cells tie together, if there are any."""
        first_of_patch = self._system.multipliers.first_of_patch
        if first_of_patch is None:
            return None
        comm = self._matrix.layout.comm
        patches = SmootherPatches(self._matrix, first_of_patch)
        seconds = _OPERATION_SECONDS * allreduce(comm, patches.work)
        if not budget.allows(seconds):
            raise NotApplicableError("its smoother would take longer than a factorisation")
        budget.spend(seconds)
        block_bytes = self._matrix.arrays[2][:1].nbytes
        needed = patches.columns.size * block_bytes
        require_memory(comm, needed, "The smoother", "Use more machines.")
        return patches

    def _build(self, cycle_index: int) -> Solver:
        """Return one of the cycles, with those corrections that are there already."""
        self._coarse.cycle_index = cycle_index
        if cycle_index == _GEOMETRIC:
            is_simplex = self._system.dofs.complex.mesh.ufl_cell().is_simplex
            spaces = ["vertices" if is_simplex else "cells"]
        else:
            spaces = ["facets"] if cycle_index == _ALGEBRAIC else ["facets", "vertices"]
        corrections = self._coarse.corrections
        for space in set(corrections) - set(spaces):
            del corrections[space]
        for space in spaces:
            if space not in corrections:
                corrections[space] = self._correction(space)
        levels: list[Solver] = [Level(self._smoother, corrections[space]) for space in spaces]
        if len(levels) == 1:
            return levels[0]
        return Sequence(self._matrix, [*levels, levels[0]])  # CG needs it symmetric.

    def _correction(self, space: str) -> Correction:
        matrix = self._matrix
        if space == "cells":
            return Correction(matrix, *cell_pressures(self._system))
        if space == "vertices":
            interpolation = vertex_pressures(self._system)
        elif matrix.width == 1:
            return aggregation(matrix.as_rows(), matrix)
        else:  # Above degree 1, the coarse space has each facet's mean pressure.
            size = matrix.layout.size
            means = GhostedNumbering(matrix.layout, matrix.layout.owned)
            weights = np.tile(np.eye(1, matrix.width), (size, 1))
            starts = np.arange(size + 1)
            interpolation = Interpolation(matrix, means, starts, means.indices, weights)
        return Correction(matrix, interpolation, interpolation.galerkin(matrix))
