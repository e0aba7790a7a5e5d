"""Multigrid cycles for the hybrid system, from the cheapest to the most thorough."""

from functools import cached_property

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._graphs.exchange import Ghosted
from dolfinx_divfree._hooks.memory import require_memory
from dolfinx_divfree._hybrid.cell_space import cell_pressures
from dolfinx_divfree._hybrid.system import HybridSystem
from dolfinx_divfree._hybrid.vertex_space import vertex_pressures
from dolfinx_divfree._interface import Budget, NotApplicableError
from dolfinx_divfree._multigrid.cycle import Level, Sequence, Solver, aggregation_level
from dolfinx_divfree._multigrid.smoother import Clusters, Smoother
from dolfinx_divfree._multigrid.transfer import Interpolation

CYCLES = ("geometric", "algebraic", "combined")
"""The first has a small coarse space from the mesh: the vertices of simplices, or else the cells.
The second coarsens the facets along strong couplings, which follows any coefficient. The third
alternates the second with the vertices, whose linear functions follow a tilted anisotropy."""


class Preconditioner:
    """The system's matrix and a cycle, as the context of PETSc's shells. All is collective.

    Attributes:
        rung: Which of :data:`CYCLES` is in use.
    """

    def __init__(self, system: HybridSystem, budget: Budget, rung: int) -> None:
        self._system, self._matrix, heads = system, system.matrix, system.multipliers.heads
        comm, clusters = system.matrix.layout.comm, None
        self._simplices = system.dofs.complex.mesh.ufl_cell().is_simplex
        if heads is not None:
            clusters = Clusters(self._matrix, heads)
            members = np.count_nonzero(heads != np.arange(heads.size))
            work, members = comm.allreduce(np.array([clusters.work, members]))
            if not budget.allows(1e-9 * work):
                raise NotApplicableError("its smoother would take longer than a factorisation")
            budget.spend(1e-9 * work)
            size = clusters.columns.size * self._matrix.arrays[2][:1].nbytes
            require_memory(comm, size, "The smoother", "Use more machines.")
            # Where most cells are badly shaped, only cell pressures at degree 1 stand a chance.
            if members > 0.2 * self._matrix.layout.total and (
                self._simplices or self._matrix.width > 1
            ):
                rung = max(rung, 1)
        self._smoother = Smoother(self._matrix, clusters)
        self.rung, self._cycle = rung, self._build(rung)

    @property
    def step_seconds(self) -> float:
        """The cost of an iteration, in the seconds of a budget."""
        entries = self._cycle.entries + self._matrix.entries / 2
        return 5e-4 + float(self._matrix.layout.comm.allreduce(entries)) * 3e-9

    def strengthen(self) -> None:
        """Go on to the next cycle."""
        del self._cycle
        self.rung += 1
        self._cycle = self._build(self.rung)

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply the matrix."""
        self._matrix.multiply(x.array_r, y.array)

    def apply(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply the cycle."""
        self._cycle.apply(x.array_r, y.array)

    def _build(self, rung: int) -> Solver:
        if rung == 1:
            return self._algebraic
        if rung == 0 and not self._simplices:
            return Level(self._matrix, self._smoother, *cell_pressures(self._system))
        vertices = self._galerkin_level(vertex_pressures(self._system))
        if rung == 0:
            return vertices
        return Sequence(self._matrix, [self._algebraic, vertices, self._algebraic])

    @cached_property
    def _algebraic(self) -> Solver:
        matrix, size = self._matrix, self._matrix.layout.size
        if matrix.width == 1:
            return aggregation_level(matrix.as_rows(), matrix, self._smoother)
        means = Ghosted(matrix.layout, matrix.layout.owned)
        weights = np.tile(np.eye(1, matrix.width), (size, 1))
        return self._galerkin_level(
            Interpolation(matrix, means, np.arange(size + 1), means.indices, weights)
        )

    def _galerkin_level(self, interpolation: Interpolation) -> Level:
        coarse = interpolation.galerkin(self._matrix)
        return Level(self._matrix, self._smoother, interpolation, coarse)
