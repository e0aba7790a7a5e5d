"""Each cell's own problem in hybridised Darcy flow, when the cell stores fluid.

``A`` is the cell's matrix of the form, and ``C`` that of the storage. The flux is a divergence-free
field, which ``cells.py`` finds, plus a field that carries the divergence. Let the columns of ``D``
be the fields of least energy with a unit moment of divergence each, and ``R = D^H A D``. For forces
``g`` and a source ``f``, a cell's divergence ``d`` and pressure ``p`` meet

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
    """The problems of all owned cells. Construction and :meth:`update` are collective."""

    def __init__(self, dofs: FluxDofs, active: BoolArray, levels: Levels) -> None:
        """Take the active owned cells, and what holds their matrices ``C``."""
        super().__init__(dofs, active, active)
        self._levels = levels

    def update(self, matrices: CellSource) -> None:
        """Take the current data of the form and of the storage."""
        super().update(matrices)
        storage = self._levels.matrices
        signs = self._dofs.complex.orientation[:, None].astype(SCALAR)
        lifts = []
        for column in np.linalg.pinv(self._dofs.reference.matrix).T:
            # Any field with this moment of divergence, less the divergence-free flow that it
            # drives.
            field = signs * column
            lifts.append(self.apply_inverse(self.multiply(field.copy()), field, -1))
        self._D_rows = np.stack(lifts, axis=1)
        forces = np.stack([self.multiply(lift) for lift in lifts], axis=2)
        self._R = self._D_rows.conj() @ forces
        inverse_of_E = np.eye(len(lifts)) + storage @ self._R
        self._E = 1 / inverse_of_E if len(lifts) == 1 else np.linalg.inv(inverse_of_E)
        self._EC = self._E @ storage
        self.capacities = self._EC[:, 0, 0].real
        self.is_pinned = self._levels.pinned_cells(self.conductances.sum(axis=1))

    def solve(self, forces: Array, source: Array | None) -> tuple[ScalarArray, ...]:
        """Return the broken flux, ``d`` and ``p``. The forces ``g`` are destroyed."""
        drives = _times(self._D_rows.conj(), forces)
        divergence = _times(self._EC, drives)
        if source is not None:
            divergence += _times(self._E, source)
            drives -= _times(self._R, source)
        pressure = -np.einsum("cji,cj->ci", self._E.conj(), drives)
        lift = np.einsum("cm,cmn->cn", divergence, self._D_rows)
        return self.apply_inverse(forces, lift), divergence, pressure

    def couplings(self, cells: slice | IntArray, scale: float) -> ScalarArray:
        """Return the facet pressures' couplings, by flow through the cells and into storage.

        With ``F`` the outflows of the columns of ``D``, the second is ``F E C F^H``.
        """
        dofs = self._dofs
        lifts = self._D_rows[cells]
        sides, width = dofs.reference.facet_dofs.shape
        moments = lifts.shape[1]
        to_facet_basis = (dofs.reference.to_facet_basis @ np.linalg.inv(dofs.frames))[
            dofs.facet_permutations[cells]
        ]
        on_facets = lifts[..., : sides * width].reshape(-1, moments, sides, width)
        outflows = np.einsum("cfab,cmfb->cfam", to_facet_basis, on_facets)
        outflows *= dofs.complex.outward[cells, :, None, None]
        outflows = outflows.reshape(-1, sides * width, moments)
        stored = outflows @ (scale * self._EC[cells]) @ outflows.conj().transpose(0, 2, 1)
        blocks = super().couplings(cells, scale)
        blocks += stored.reshape(-1, sides, width, sides, width).transpose(0, 1, 3, 2, 4)
        return blocks


def _times(matrices: Array, vectors: Array) -> ScalarArray:
    return np.asarray(np.einsum("cij,cj->ci", matrices, vectors))
