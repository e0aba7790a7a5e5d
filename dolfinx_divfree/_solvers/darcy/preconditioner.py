"""Multigrid cycles for the hybrid system, from the cheapest to the most thorough."""

import numpy as np

from dolfinx_divfree._arrays import Array, FloatArray
from dolfinx_divfree._errors import NotApplicableError
from dolfinx_divfree._linalg.matrices import largest
from dolfinx_divfree._linalg.multigrid.cycle import Correction, Level, Sequence, Solver, aggregation
from dolfinx_divfree._linalg.multigrid.smoother import Clusters, Smoother
from dolfinx_divfree._linalg.multigrid.transfer import Interpolation
from dolfinx_divfree._linalg.stopping import Budget
from dolfinx_divfree._parallel.memory import require_memory
from dolfinx_divfree._parallel.numbering import Ghosted
from dolfinx_divfree._solvers.darcy.cell_space import cell_pressures
from dolfinx_divfree._solvers.darcy.system import HybridSystem
from dolfinx_divfree._solvers.darcy.vertex_space import vertex_pressures

CYCLES = ("geometric", "algebraic", "combined")
"""The first has a small coarse space from the mesh: the vertices of simplices, or else the cells.
The second coarsens the facets along strong couplings, which follows any coefficient. The third
alternates the second with the vertices, whose linear functions follow a tilted anisotropy."""


class Memory:
    """What one preconditioner leaves to the next, for another coefficient.

    Attributes:
        rung: The last of :data:`CYCLES` that was needed.
        corrections: Its coarse levels.
        is_stale: Whether those were built for other data.
    """

    def __init__(self) -> None:
        self.rung, self.corrections, self.is_stale = 0, dict[str, Correction](), False
        self._basis: tuple[object, FloatArray] | None = None

    def follow(self, system: HybridSystem) -> None:
        """Keep the coarse levels if the cells have changed by much the same factor. Collective."""
        comm, now = system.matrix.layout.comm, system.scale * system.cells.conductances
        if self._basis and self._basis[0] is system.multipliers and self.rung < 2:
            change = (now / self._basis[1])[system.active]
            most, least = largest(comm, change), 1 / largest(comm, 1 / change)
            if most < 3 * least:
                for correction in self.corrections.values():
                    correction.weight = (most * least) ** -0.5
                self.is_stale = True
                return
        self.forget()
        self._basis = system.multipliers, now

    def forget(self) -> None:
        """Drop the coarse levels."""
        self.corrections, self._basis, self.is_stale = {}, None, False


class Preconditioner:
    """A cycle for the system's present matrix. Construction and every method are collective."""

    def __init__(self, system: HybridSystem, budget: Budget, memory: Memory) -> None:
        self._system, self._matrix, heads = system, system.matrix, system.multipliers.heads
        self._kept, rung = memory, memory.rung
        memory.follow(system)
        comm, clusters = system.matrix.layout.comm, None
        self._simplices = system.dofs.complex.mesh.ufl_cell().is_simplex
        if heads is not None:
            clusters = Clusters(self._matrix, heads)
            work = comm.allreduce(clusters.work)
            if not budget.allows(1e-9 * work):
                raise NotApplicableError("its smoother would take longer than a factorisation")
            budget.spend(1e-9 * work)
            size = clusters.columns.size * self._matrix.arrays[2][:1].nbytes
            require_memory(comm, size, "The smoother", "Use more machines.")
            if system.badly_shaped > 0.2:
                rung = max(rung, 1)
        self._smoother = Smoother(self._matrix, clusters)
        self._cycle = self._build(rung)

    @property
    def step_seconds(self) -> float:
        """The cost of an iteration, in the seconds of a budget."""
        entries = self._cycle.entries + self._matrix.entries / 2
        return 5e-4 + float(self._matrix.layout.comm.allreduce(entries)) * 3.5e-9

    def strengthen(self) -> None:
        """Go on to the next cycle."""
        del self._cycle
        if self._kept.is_stale:
            self._kept.forget()
        self._cycle = self._build(self._kept.rung + 1)

    def apply(self, b: Array, x: Array) -> None:
        """Set ``x`` to the cycle's solution for ``b``."""
        self._cycle.apply(b, x)

    def _build(self, rung: int) -> Solver:
        self._kept.rung, corrections = rung, self._kept.corrections
        kinds = [["vertices" if self._simplices else "cells"], ["facets"], ["facets", "vertices"]][
            rung
        ]
        for kind in set(corrections) - set(kinds):
            del corrections[kind]
        for kind in kinds:
            corrections[kind] = corrections.get(kind) or self._correction(kind)
        levels: list[Solver] = [Level(self._smoother, corrections[kind]) for kind in kinds]
        return Sequence(self._matrix, [*levels, levels[0]]) if rung == 2 else levels[0]

    def _correction(self, kind: str) -> Correction:
        matrix, size = self._matrix, self._matrix.layout.size
        if kind == "cells":
            return Correction(matrix, *cell_pressures(self._system))
        if kind == "vertices":
            interpolation = vertex_pressures(self._system)
        elif matrix.width == 1:
            return aggregation(matrix.as_rows(), matrix)
        else:
            means = Ghosted(matrix.layout, matrix.layout.owned)
            weights = np.tile(np.eye(1, matrix.width), (size, 1))
            interpolation = Interpolation(
                matrix, means, np.arange(size + 1), means.indices, weights
            )
        return Correction(matrix, interpolation, interpolation.galerkin(matrix))
