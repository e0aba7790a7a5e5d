"""The constraint ``div u + c p = source`` on an RT or BDM space.

The flux then lies in no fixed subspace, so the pressure is a second field, and the constraint is a
second row of equations: ``-B u - C p = -source``.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from scipy import sparse

from dolfinx_divfree._arrays import Array, FloatArray, ScalarArray, digest
from dolfinx_divfree._fem.data.source import Source
from dolfinx_divfree._fem.data.storage import StorageMatrices
from dolfinx_divfree._fem.data.values import Data
from dolfinx_divfree._fem.hooks.fluxes import FluxAndPressure
from dolfinx_divfree._linalg.matrices import matrix_from_entries, matrix_from_rows
from dolfinx_divfree._linalg.sparse import Entries
from dolfinx_divfree._parallel.exchange import anywhere
from dolfinx_divfree._spaces.bases.basis import Basis
from dolfinx_divfree._spaces.bases.levels import Levels
from dolfinx_divfree._spaces.bases.selection import selection
from dolfinx_divfree._spaces.bases.sweeps import Sweeps
from dolfinx_divfree._spaces.constraints.divergence import Divergence
from dolfinx_divfree._spaces.constraints.interface import (
    Constraint,
    Field,
    OwnTerms,
    Solution,
    Targets,
)

UNSWEPT = 1e-13
"""A cell's imbalance, over its source and what it stores, that is not swept. Where those far exceed
the flux, their round-off would swamp it."""


class Storage(Constraint):
    """The pressure is held as each owned cell's factors of the orthogonal polynomials.

    It lacks the level of each sealed piece (see :class:`Levels`). The source of the targets holds
    the moments that are left, and in a last column that level.

    Attributes:
        flow: The constraint with no storage.
        pair: The flux and the pressure as one array.
        levels: The storage's matrices, and the sealed pieces.
    """

    def __init__(self, flow: Divergence, data: Data, **compiler: Any) -> None:
        """Take the constraint with no storage, and ``c``."""
        self.flow, self._dofs, self._shape = flow, flow.dofs, flow.dofs.pressures.shape
        self._data = StorageMatrices(flow.dofs.pressures, data, flow.active, **compiler)
        self.levels, self._state = Levels(flow.sweeps), 0
        pair = self.pair = FluxAndPressure(flow.dofs)
        self._numbering, self._split, self._joined = pair.numbering, pair.split, pair.join
        self._active = flow.active.repeat(self._shape[1])
        self.free = self.stack.join([flow.free, self._active])
        self.dim = int(self.stack.sums(self.free).sum())
        self.follow_data()

    @property
    def fields(self) -> list[Field]:
        """The flux and the pressure."""
        return [
            Field(self._dofs.numbering, self._dofs, lambda: self._bases[0], self.flow.ignored),
            Field(self._numbering, None, lambda: self._bases[1]),
        ]

    def bind(self, source: Data | None, **compiler: Any) -> Callable[[], Targets]:
        """Return a function that evaluates the storage, the conditions and the source."""
        flow, levels = self.flow, self.levels
        bound = Source(self._dofs.pressures, source, flow.active, **compiler)

        def targets() -> Targets:
            flow.require_unmirrored()
            self.follow_data()
            u, moments = flow.boundary_values(), bound.moments()
            level = np.zeros(len(moments), dtype=moments.dtype)
            self._floating = levels.totals == 0 if levels.any_without else None
            if self._floating is not None:
                moments = flow.balanced(u, moments, bound, self._floating)
            if levels.any_sealed:
                outflow, sizes = self._dofs.outflow(u) if u.any() else (0, 0)
                level = levels.level(moments[:, 0] - outflow)
                noise = 2e-15 * levels.level(np.abs(moments).sum(axis=1) + sizes)
                moments = moments - level[:, None] * levels.matrices[:, 0]
                level[np.abs(level) <= noise] = 0
            return Targets(self._joined(u, 0 * moments), np.c_[moments, level])

        return targets

    def lift(self, start: Array, targets: Targets, sweeps: Sweeps | None = None) -> ScalarArray:
        """Return local dofs with each sealed piece's level settled, and the flux swept.

        The tree is that of the ``sweeps``, or else the constraint's own.
        """
        (u, p), source = self._split(start), targets.source[:, :-1]
        stored, present = self.levels.stored(p), self._dofs.divergence(u)
        terms = (np.abs(source) + np.abs(stored)).sum(axis=1, keepdims=True)
        wanted = source - stored
        wanted = np.where(np.abs(wanted - present) <= UNSWEPT * terms, present, wanted)
        self.levels.settle(wanted, p, *self._dofs.outflow(u))
        (sweeps or self.flow.sweeps).correct(u, wanted)
        return self._joined(u, p)

    def source_of(self, u: Array) -> ScalarArray:
        """Return the moments of ``div u + c p``, and no level."""
        flux, p = self._split(u)
        return np.pad(self._dofs.divergence(flux) + self.levels.stored(p), ((0, 0), (0, 1)))

    def multiplier(
        self, solution: Solution, targets: Targets, block: int | None = None
    ) -> fem.Function:
        """Return the pressure. Its mean is zero on each sealed piece that has no storage."""
        p = self._split(solution.u)[1]
        p[:, 0] += targets.source[:, -1]
        if self._floating is not None:
            volumes, sweeps = self._dofs.pressures.volume_moments(), self.flow.sweeps
            means = sweeps.piece_means((p * volumes).sum(axis=1), volumes[:, 0])
            p[:, 0] -= means * self._floating
        return self._dofs.pressures.function(p * self.flow.active[:, None])

    def imbalance(self, residual: Array) -> ScalarArray:
        """Return the forces on the free flux. Every iterate meets the other equations."""
        forces, others = self._split(residual)
        return self._joined(forces * self.flow.free, 0 * others)

    def own_terms(self, diagonal: FloatArray) -> OwnTerms:
        """Return the gradient, the divergence and the storage.

        In a sealed piece with next to no storage, a spring holds one cell's pressure. The operator
        leaves out what the piece's level stores, so that no flux passes that spring.
        """
        dofs, levels, complex = self._dofs, self.levels, self._dofs.complex
        flux = dofs.numbering.extend(diagonal[: dofs.numbering.layout.size])
        resistances = flux[dofs.of_facets] @ dofs.reference.modes[:, 0] ** 2
        conductances = 1 / np.where(resistances > 0, resistances, np.inf)
        conductances = conductances[complex.cell_facets[: complex.num_cells]].sum(axis=1)
        springs = levels.springs(conductances) * conductances
        is_weak = levels.sums(springs) > 0
        blocks = -levels.matrices
        blocks[:, 0, 0] -= springs
        layout, cells = self._numbering.layout, np.arange(len(blocks) + 1)
        rows = sparse.bsr_array((blocks, complex.cells.owned, cells), (layout.size, layout.total))
        matrices = self._couplings | {(1, 1): matrix_from_rows(layout, layout, rows.tocsr())}

        def apply(x: Array) -> ScalarArray:
            u, p = self._split(x)
            stored = levels.stored(p)
            stored -= (is_weak * levels.level(stored[:, 0]))[:, None] * levels.matrices[:, 0]
            stored[:, 0] += springs * p[:, 0]
            return self._joined(-dofs.gradient(p), -dofs.divergence(u) - stored)

        return OwnTerms(matrices, apply)

    def own_load(self, targets: Targets) -> ScalarArray:
        """Return minus the source."""
        return self._joined(self._dofs.zeros(), -targets.source[:, :-1])

    def own_forces(self, u: Array) -> ScalarArray:
        """Return ``-(p, div v)``."""
        p = self._split(u)[1]
        return self._joined(-self._dofs.gradient(p), 0 * p)

    def own_state(self) -> int:
        """Return a hash of the storage."""
        return self._state

    def follow_data(self) -> None:
        """Evaluate the storage."""
        matrices = self._data.current()
        if anywhere(self._dofs.comm, matrices is not self.levels.matrices):
            self.levels.update(matrices)
            self._state = digest(matrices)

    @cached_property
    def _bases(self) -> list[Basis]:
        parts = (self._dofs.numbering, self.flow.free), (self._numbering, self._active)
        return [selection(numbering.layout, free) for numbering, free in parts]

    @cached_property
    def _couplings(self) -> dict[tuple[int, int], PETSc.Mat]:
        """The matrices of ``-(p, div v)`` and of ``-(div u, q)``."""
        fluxes, pressures = self._dofs.numbering.layout, self._numbering.layout
        rows, columns, values = vars(self.pair.divergence_entries()).values()
        return {
            (0, 1): matrix_from_entries(fluxes, pressures, Entries(columns, rows, -values)),
            (1, 0): matrix_from_entries(pressures, fluxes, Entries(rows, columns, -values)),
        }
