"""The level of the pressure in sealed pieces of a mesh, which storage alone determines.

With ``e`` the pressure 1 in such a piece and ``C`` the storage, the constraint sums to
``e.C p = source - outflow``. Where ``C`` is small, that level is huge or lost in round-off. So it
is found first, and the solvers see the rest of the pressure, for which ``e.C p = 0``.
"""

import numpy as np

from dolfinx_divfree._arrays import Array, BoolArray, FloatArray, ScalarArray
from dolfinx_divfree._parallel.exchange import anywhere
from dolfinx_divfree._parallel.numbering import Ghosted
from dolfinx_divfree._spaces.bases.sweeps import Sweeps

WEAK = 1e-11
"""The storage of a sealed piece, over its cells' conductances, below which a solver that sees it
alone cannot hold the level against round-off."""


class Levels:
    """Arrays have a row for each owned cell. Construction and every method are collective.

    Attributes:
        any_sealed: Whether there is such a piece.
        any_without: Whether one has no storage, once that is known.
        matrices: ``C``, once :meth:`update` has been called.
        totals: The storage of each cell's piece if that is sealed, and otherwise zero.
    """

    def __init__(self, sweeps: Sweeps) -> None:
        cells = sweeps.complex.cells
        names = sweeps.piece_sums((1 + cells.owned) * sweeps.closed_roots) - 1
        self._is_one = not anywhere(
            cells.comm, (names != max(cells.comm.allgather(names.max(initial=0)))).any()
        )
        self._pieces, self._sealed = Ghosted(cells, names), names >= 0
        self.any_sealed = anywhere(cells.comm, self._sealed.any())
        self.matrices: FloatArray = np.empty(0)

    def update(self, matrices: FloatArray) -> None:
        """Take the storage's matrices."""
        self.matrices, self.totals = matrices, self.sums(matrices[:, 0, 0])
        self.any_without = anywhere(
            self._pieces.layout.comm, (self._sealed & (self.totals == 0)).any()
        )

    def stored(self, pressure: Array) -> ScalarArray:
        """Return the moments of ``c p``. Not collective."""
        return np.asarray(np.einsum("cij,cj->ci", self.matrices, pressure))

    def sums(self, values: Array, combine: np.ufunc = np.add) -> Array:
        """Return the sum over each cell's piece if that is sealed, and otherwise zero."""
        if not self.any_sealed:
            return np.zeros_like(values)
        if self._is_one:
            parts = self._pieces.layout.comm.allgather(combine.reduce(values, initial=0))
            return np.broadcast_to(combine.reduce(parts), values.shape)
        pieces, totals = self._pieces, np.zeros(self._pieces.size, dtype=values.dtype)
        combine.at(totals, pieces.indices[self._sealed], values[self._sealed])
        return np.append(pieces.extend(pieces.reduce(totals, combine)), 0)[pieces.indices]

    def level(self, amounts: Array) -> ScalarArray:
        """Return the uniform pressure at which each sealed piece stores the sum of some amounts."""
        return self.sums(amounts) * (self.totals > 0) / np.where(self.totals > 0, self.totals, 1)

    def settle(self, divergence: Array, pressure: Array, outflow: Array, sizes: FloatArray) -> None:
        """Shift the pressure of each sealed piece, and take what that stores off its divergence.

        Both change in place. The divergence then sums to the cells' ``outflow``, whose terms have
        the given ``sizes``. That is ``e.C p = 0`` too, and the sum with smaller terms decides.
        """
        if not self.any_sealed:
            return
        stored = np.einsum("cj,cj->c", self.matrices[:, 0], pressure)
        by_flux = self.sums(np.abs(stored) - np.abs(divergence[:, 0]) - sizes) > 0
        shift = self.level(np.where(by_flux, divergence[:, 0] - outflow, -stored))
        pressure[:, 0] += shift
        divergence -= shift[:, None] * self.matrices[:, 0]

    def springs(self, conductances: FloatArray) -> BoolArray:
        """Mark the most conductive cell of each sealed piece whose storage is too weak, or none."""
        if not self.any_sealed:
            return self._sealed
        is_weak = self._sealed & (self.totals <= WEAK * self.sums(conductances))
        best = is_weak & (conductances >= self.sums(conductances, np.maximum))
        names = best * (1 + self._pieces.layout.owned)
        return best & (names == self.sums(names, np.maximum))
