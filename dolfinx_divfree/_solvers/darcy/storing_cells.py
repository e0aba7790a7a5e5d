"""Each cell's own problem, when it stores fluid.

Let the columns of ``D`` be the fields of least energy with a unit moment of divergence each, and
``R = D^H A D``. For forces ``g`` and a source ``f``, a cell's divergence ``d`` and pressure
``p`` meet

    R d - p = D^H g,    d + C p = f.

With ``E = (I + C R)^-1`` that is ``d = E (f + C D^H g)`` and ``p = E^H (R f - D^H g)``. Neither
inverts ``C`` or takes a difference of large terms, so they hold for any storage from zero up.
"""

import numpy as np

from dolfinx_divfree._arrays import SCALAR, Array, BoolArray, IntArray, ScalarArray
from dolfinx_divfree._fem.hooks.fluxes import FluxDofs
from dolfinx_divfree._fem.hooks.tensors import CellSource
from dolfinx_divfree._solvers.darcy.cells import CellProblems
from dolfinx_divfree._spaces.bases.levels import Levels


class StoringCells(CellProblems):
    """Its arrays hold the rows of ``D^T``, and ``R``, ``E`` and ``E C``, for each owned cell."""

    def __init__(self, dofs: FluxDofs, active: BoolArray, levels: Levels) -> None:
        super().__init__(dofs, active, active)
        self._levels = levels

    def update(self, matrices: CellSource) -> None:
        """Take the current data of the form and of the storage."""
        super().update(matrices)
        dofs, storage = self._dofs, self._levels.matrices
        signs = dofs.complex.orientation[:, None].astype(SCALAR)
        bases = [signs * column for column in np.linalg.pinv(dofs.reference.matrix).T]
        lifts = [self.respond(self.stiffen(base.copy()), base, -1) for base in bases]
        self._lifts = np.stack(lifts, axis=1)
        self._energies = self._lifts.conj() @ np.stack(list(map(self.stiffen, lifts)), axis=2)
        whole = np.eye(len(lifts)) + storage @ self._energies
        self._kept = 1 / whole if len(lifts) == 1 else np.linalg.inv(whole)
        self._taken = self._kept @ storage
        self.capacities = self._taken[:, 0, 0].real
        self.springs = self._levels.springs(self.conductances.sum(axis=1))

    def solve(self, forces: Array, source: Array | None) -> tuple[ScalarArray, ...]:
        """Return the broken field, its divergence and the pressure. The forces are destroyed."""
        pushes = _times(self._lifts.conj(), forces)
        divergence = _times(self._taken, pushes)
        if source is not None:
            divergence += _times(self._kept, source)
            pushes -= _times(self._energies, source)
        pressure = -np.einsum("cji,cj->ci", self._kept.conj(), pushes)
        base = np.einsum("cm,cmn->cn", divergence, self._lifts)
        return self.respond(forces, base), divergence, pressure

    def couplings(self, cells: slice | IntArray, scale: float) -> ScalarArray:
        """Return the facet pressures' couplings, by flow through the cells and into storage."""
        dofs, lifts = self._dofs, self._lifts[cells]
        (sides, width), count = dofs.reference.facet_dofs.shape, lifts.shape[1]
        modes = (dofs.reference.to_modes @ np.linalg.inv(dofs.frames))[dofs.turns[cells]]
        on_facets = lifts[..., : sides * width].reshape(-1, count, sides, width)
        outflows = np.einsum("cfab,cmfb->cfam", modes, on_facets)
        outflows *= dofs.complex.outward[cells, :, None, None]
        outflows = outflows.reshape(-1, sides * width, count)
        stored = outflows @ (scale * self._taken[cells]) @ outflows.conj().transpose(0, 2, 1)
        stored = stored.reshape(-1, sides, width, sides, width).transpose(0, 1, 3, 2, 4)
        blocks = super().couplings(cells, scale)
        blocks += stored
        return blocks


def _times(matrices: Array, vectors: Array) -> ScalarArray:
    return np.asarray(np.einsum("cij,cj->ci", matrices, vectors))
