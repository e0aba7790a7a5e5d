"""The iteration for Darcy flow with a storage: ``div u + c p = source``.

It is that of ``iteration.py``, with ``c`` in each cell's own problem. The cells' solutions then fix
their divergences and their pressures, and the sweep gives the flux those divergences. The bound on
the error is as before, in the energy of the flux and of what is stored.

In a closed piece, the source must sum to the outflow, and the pressure has no level: its integral
against ``c`` is zero. The caller deals with that level, as ``_spaces/bases/levels.py`` explains.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from dolfinx_divfree._arrays import Array, ScalarArray
from dolfinx_divfree._linalg import tolerances
from dolfinx_divfree._parallel.messages import allreduce
from dolfinx_divfree._solvers.darcy.iteration import Candidate, HybridCG
from dolfinx_divfree._solvers.darcy.storing_cells import StoringCells
from dolfinx_divfree._solvers.interface import SolverContext
from dolfinx_divfree._spaces.bases.levels import Levels
from dolfinx_divfree._spaces.constraints.divergence import Divergence
from dolfinx_divfree._spaces.constraints.interface import Targets


class StoringCG(HybridCG):
    """Every method is collective.

    A source is given by its moments in each owned cell, and a pressure by its polynomials' factors.

    Attributes:
        levels: It holds the storage's matrices, which must be set before each form is taken.
    """

    def __init__(self, flow: Divergence, context: SolverContext) -> None:
        super().__init__(flow, context)
        self.levels = Levels(flow.sweeps)
        self._cells = StoringCells(flow.dofs, flow.active, self.levels)

    def solve(self, targets: Targets, load: Array, rtol: float) -> tuple[Candidate, float, bool]:
        """Return the flux and the pressure for a positive form, its noise, and if that may show."""
        rest, offset = self._without_gradient(load)
        offset = self._without_level(offset)
        targets = Targets(targets.boundary, targets.source + self.levels.stored(offset))
        best = self._accepted(targets, rest, rest, rtol, partial(self._is_round_off, offset))
        noise = self._noise(best, load)
        noisy = best.error > rtol or self._is_noisy(noise, rtol)
        return replace(best, pressure=best.pressure - offset), noise, noisy

    def source_noise(self, best: Candidate, source: Array, pressure: Array) -> float:
        """Return the share of the flux that the round-off in a source drives.

        A cell that stores much keeps most of that, and passes on only what its pressure drives.
        """
        driven = np.einsum("cf,c->c", self._cells.conductances, np.abs(pressure[:, 0]))
        return self._round_off_share(best, np.minimum(np.abs(source[:, 0]), driven))

    def cycle(
        self, forces: Array, source: Array, reduction: float | None = None
    ) -> tuple[ScalarArray, ScalarArray]:
        """Return the flux and the pressure that multigrid gives, with no sweep.

        Args:
            forces: The load on the local dofs.
            source: The source. The storage takes the form's sign.
            reduction: What CG is to gain in its residual. Without it, this is one linear cycle.
        """
        system = self.system
        sign = self._cells.sign
        zero = self._dofs.zeros()
        multigrid = self._multigrid
        on_cells = system.split_load(sign * forces)
        b = system.right_side(self._cells.solve(on_cells.copy(), source)[0], zero)
        pressures = np.zeros_like(b)
        if reduction:
            pressures = self._krylov.reduce(b, reduction)
        elif multigrid is not None:
            multigrid.apply(b, pressures)
        broken, _, pressure = self._cells.solve(on_cells - system.pressure_load(pressures), source)
        return system.average(broken, zero), pressure / sign

    def _cell_problems(self) -> StoringCells:
        return self._cells

    def _condensed(
        self, start: Candidate | None, source: Array, load: Array, boundary: Array
    ) -> tuple[ScalarArray, Callable[[Array], Candidate]]:
        system = self.system
        new_source = source if start is None else None
        on_cells = system.split_load(load)

        def candidate(pressures: Array) -> Candidate:
            forces = on_cells - system.pressure_load(pressures)
            broken, divergence, pressure = self._cells.solve(forces, new_source)
            u, broken = self._averaged(start, broken, boundary)
            if start is not None:
                divergence += start.divergence
                pressure += start.pressure
            if self.levels.any_closed:
                self.levels.settle(divergence, pressure, *self._dofs.outflow(u))
            swept = self._swept(u, broken, divergence)
            return replace(swept, divergence=divergence, pressure=pressure)

        w_0 = self._cells.solve(on_cells.copy(), new_source)[0]
        return system.right_side(w_0, boundary), candidate

    def _pressure_of(self, found: Candidate, load: Array) -> ScalarArray:
        assert found.pressure is not None
        return found.pressure

    def _stored_energy(self, pressure: Array) -> float:
        pressure = self._without_level(pressure)
        energy = np.vdot(pressure, self.levels.stored(pressure)).real
        return float(allreduce(self._dofs.comm, energy))

    def _without_level(self, offset: Array | float) -> ScalarArray:
        """Return a pressure less its level in each closed piece."""
        pressure = offset + np.zeros(self._dofs.pressures.shape)
        pressure[:, 0] -= self.levels.level(self.levels.stored(pressure)[:, 0])
        return pressure

    def _is_round_off(self, offset: Array, best: Candidate) -> bool:
        """Return whether the error is no more than the pressure's round-off drives, as at rest."""
        conductances = self._cells.conductances.sum(axis=1) * self.flow.active
        means = np.abs(best.pressure - offset)[:, 0]
        # The energy norm of the flux that such pressures would drive out of each cell by itself.
        driven = allreduce(self._dofs.comm, conductances @ means**2) ** 0.5
        bound = self._cells.norms(self._dofs.to_reference(best.u), best.broken)[0, 1]
        return bool(bound <= tolerances.COUPLED_NOISE * driven)
