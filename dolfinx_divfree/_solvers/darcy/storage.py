"""The iteration for Darcy flow with a storage.

The cells' own solutions now fix their divergences and pressures, and the sweep gives the flux those
divergences. The bound on the error is as before, in the energy of the flux and of what is stored.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from dolfinx_divfree._arrays import Array, BoolArray, ScalarArray
from dolfinx_divfree._errors import NotApplicableError
from dolfinx_divfree._fem.hooks.fluxes import FluxAndPressure
from dolfinx_divfree._solvers.darcy.iteration import Candidate, HybridIteration
from dolfinx_divfree._solvers.darcy.storing_cells import StoringCells
from dolfinx_divfree._solvers.iteration import Means
from dolfinx_divfree._spaces.bases.levels import Levels
from dolfinx_divfree._spaces.constraints.interface import Solution, Targets


class StorageIteration(HybridIteration):
    """Its dofs are those of the flux and of the pressure, stacked."""

    def __init__(
        self,
        state: FluxAndPressure,
        fixed: BoolArray,
        active: BoolArray,
        levels: Levels,
        means: Means,
    ) -> None:
        dofs, self._split, self._joined = state.dofs, state.split, state.join
        super().__init__(dofs, fixed, active, active, means)
        self._levels, self._cells = levels, StoringCells(dofs, active, levels)

    def solve(self, targets: Targets, load: Array, rtol: float) -> Solution:
        """Return the flux and the pressure."""
        self.require_positive()
        levels, boundary = self._levels, self._split(targets.boundary)[0]
        forces = self._split(load)[0]
        rest, offset = self._without_gradient(forces)
        offset = self._levelled(offset)
        source = targets.source[:, :-1] + levels.stored(offset)
        is_noise = partial(self._is_round_off, offset=offset)
        best = self._refined(Targets(boundary, source), rest, rtol, rest, is_noise)
        noisy = best.error > rtol or self._is_noisy(best, forces, rtol)
        u = self._joined(best.u, best.cells[1] - offset)
        return Solution(u, lambda: self.apply(u) - load, is_noisy=noisy)

    def require_positive(self) -> None:
        """Refuse a form whose sign is not that of the storage."""
        if self._cells.sign != 1:
            raise NotApplicableError("with a storage, the form must be positive: check its sign")

    def apply(self, u: Array) -> ScalarArray:
        """Return the forces of the flux and of the pressure, and minus their source."""
        dofs, (flux, pressure) = self._dofs, self._split(u)
        forces = super().apply(flux) - dofs.gradient(pressure)
        return self._joined(forces, -dofs.divergence(flux) - self._levels.stored(pressure))

    def approximate(self, load: Array, fall: float) -> ScalarArray:
        """Return the flux and the pressure that a few steps give, for forces and minus a source."""
        forces, sink = self._split(load)
        found = self._approximate(forces, -sink, fall)
        return self._joined(found.u, found.cells[1])

    def cycle(
        self, forces: Array, source: Array, fall: float | None = None
    ) -> tuple[ScalarArray, ScalarArray]:
        """Return the flux and the pressure that multigrid gives, with no sweep.

        One cycle is linear in the forces on the local dofs and in the moments of the source. With
        a ``fall``, CG reduces its residual by that factor. The storage takes the form's sign.
        """
        system, zero, cycle, sign = self.system, self._dofs.zeros(), self._cycle, self._cells.sign
        shared = system.shared_load(sign * forces)
        b = system.right_side(self._cells.solve(shared.copy(), source)[0], zero)
        pressures = np.zeros_like(b)
        if fall:
            pressures = self._krylov.reduce(b, fall)
        elif cycle is not None:
            cycle.apply(b, pressures)
        broken, _, pressure = self._cells.solve(shared - system.pressure_load(pressures), source)
        return system.average(broken, zero), pressure / sign

    def _cell_problems(self) -> StoringCells:
        return self._cells

    def _levelled(self, offset: Array | float) -> ScalarArray:
        """Return a pressure less the level of each sealed piece."""
        pressure = offset + np.zeros(self._dofs.pressures.shape)
        pressure[:, 0] -= self._levels.level(self._levels.stored(pressure)[:, 0])
        return pressure

    def _stored(self, pressure: Array) -> float:
        pressure = self._levelled(pressure)
        return float(
            self._dofs.comm.allreduce(np.vdot(pressure, self._levels.stored(pressure)).real)
        )

    def _pressure_of(self, found: Candidate, load: Array) -> ScalarArray:
        return found.cells[1]

    def _condensed(
        self, start: Candidate | None, source: Array, load: Array, boundary: Array
    ) -> tuple[ScalarArray, Callable[[Array], Candidate]]:
        system, given = self.system, source if start is None else None
        forces = system.shared_load(load)

        def candidate(pressures: Array) -> Candidate:
            broken, *cells = self._cells.solve(forces - system.pressure_load(pressures), given)
            u, broken = self._averaged(start, broken, boundary)
            for new, old in zip(cells, start.cells if start else (), strict=False):
                new += old
            if self._levels.any_sealed:
                self._levels.settle(cells[0], cells[1], *self._dofs.outflow(u))
            return replace(self._swept(u, broken, cells[0]), cells=tuple(cells))

        unloaded = self._cells.solve(forces.copy(), given)[0]
        return system.right_side(unloaded, boundary), candidate

    def _is_round_off(self, best: Candidate, offset: Array) -> bool:
        """Return whether the error is no more than the pressure's round-off drives, as at rest."""
        conductances = self._cells.conductances.sum(axis=1) * self._active
        noise = (
            self._dofs.comm.allreduce(conductances @ np.abs(best.cells[1] - offset)[:, 0] ** 2)
            ** 0.5
        )
        bound = self._cells.norms(self._dofs.to_reference(best.u), best.broken)[0, 1]
        return bool(bound <= 1e-14 * noise)
